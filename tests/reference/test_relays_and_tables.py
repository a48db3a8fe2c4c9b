"""Functions of a relay's output while it slides, and long tables of a state, against closed forms."""

import math

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


def relay(declared_as="output", drift=0.5):
    """From x = 0 it slides, and u is k for the share 1/2 + drift / (2 k) of the time, else -k."""
    model = hy.Automaton()
    k, x = model.parameter("k", 2.0), model.state("x", 0)
    u = k * sp.sign(x) if declared_as == "inline" else getattr(model, declared_as)("u", k * sp.sign(x))
    model.flow(x, drift - u)
    return model, k, u


def mixture(function):
    """The mean of function(u) and its slope in k."""
    k = sp.Symbol("k", positive=True)
    share = sp.Rational(1, 2) + 1 / (4 * k)
    mean = share * function(k) + (1 - share) * function(-k)
    step = sp.Rational(1, 10**9)
    return float(mean.subs(k, 2)), float((mean.subs(k, 2 + step) - mean.subs(k, 2 - step)) / (2 * step))


FUNCTIONS = [
    sp.Abs,
    lambda u: sp.Max(u, 1) * u,
    lambda u: u**2 + u * sp.Abs(u - 1),
    lambda u: sp.Piecewise((3 * u, u > 1), (7, True)),
    lambda u: sp.Abs(sp.Min(u, 1) + 0.25),
    lambda u: sp.floor(u + 0.5) ** 2,
]


@pytest.mark.parametrize("declared_as", ["output", "signal", "inline"])
def test_functions_of_a_relay_take_the_mixture(declared_as):
    model, _, u = relay(declared_as)
    for index, function in enumerate(FUNCTIONS):
        total = model.state(f"total {index}")
        model.flow(total, model.output(f"shaping {index}", function(u)))
        model.cost(f"flow {index}", final=total)
        model.cost(f"rate {index}", rate=function(u))
        model.cost(f"final {index}", final=model.output(f"read {index}", function(u)))
    path = hy.simulate(model, 1)
    found = hy.estimate(model, 1, paths=2, workers=1)
    for index, function in enumerate(FUNCTIONS):
        for cost in (f"flow {index}", f"rate {index}", f"final {index}"):
            assert (path.costs[cost], path.gradient[cost]["k"]) == approx(mixture(function)), cost
            assert found.gradient[cost]["k"].mean == approx(mixture(function)[1])
        assert path.state(f"read {index}") == approx(mixture(function)[0])


@pytest.mark.parametrize(("function", "time", "slope"), [(sp.Abs, 2, 1), (lambda u: u**2, 4, 4)])
def test_a_guard_sees_the_mixture(function, time, slope):
    model, _, u = relay()
    model.transition(when=hy.t >= function(u), stop=True)
    model.cost("time", rate=1)
    path = hy.simulate(model, 10)
    assert (path.costs["time"], path.gradient["time"]["k"]) == approx((time, slope))


def test_a_kink_of_a_relay_and_time_while_the_weight_moves():
    model, _, u = relay(drift=hy.t / 2)
    model.cost("c", rate=sp.Max(u, hy.t))
    path = hy.simulate(model, 3)
    k, t = sp.symbols("k t")
    share = sp.Rational(1, 2) + t / (4 * k)
    exact = sp.integrate(share * (k - t), (t, 0, k)) + sp.Rational(9, 2)
    assert (path.costs["c"], path.gradient["c"]["k"]) == approx((exact.subs(k, 2), exact.diff(k).subs(k, 2)))


def test_a_relay_that_acts_through_a_kink_of_its_output():
    model = hy.Automaton()
    k, x = model.parameter("k", 2.0), model.state("x", 1)
    heating = model.output("heating", sp.Piecewise((k, model.output("u", sp.sign(x)) < 0), (0, True)))
    model.flow(x, heating - 0.5)
    model.cost("c", rate=heating**2)
    path = hy.simulate(model, 5)
    # From t = 2 on it heats for the share 1 / (2 k) of the time.
    assert (path.costs["c"], path.gradient["c"]["k"], path.state("x")) == approx((3, 1.5, 0))


def test_two_coupled_relays_that_read_kinks_of_each_other():
    model = hy.Automaton()
    k, x, y = model.parameter("k", 2.0), model.state("x", 0.1), model.state("y", 0.1)
    u, v = model.output("u", k * sp.sign(x)), model.output("v", sp.sign(y))
    model.mode("m", {x: sp.Max(v, 0) - u, y: sp.Abs(u) / 4 - v})
    model.cost("c", final=u)
    path = hy.simulate(model, 1)
    # The mean of v is k / 4, and that of u is the share of time in which v is 1.
    assert (path.costs["c"], path.gradient["c"]["k"]) == approx((0.75, 0.125))


LAYOUTS = {
    "below": lambda x, j, width: x < (j + 1) * width,
    "between": lambda x, j, width: (j * width <= x) & (x < (j + 1) * width),
    "scaled": lambda x, j, width: x / width < j + 1,
}


def table(rows, row_value, layout="below", start=0.5):
    model = hy.Automaton()
    k, width, x = model.parameter("k", 1.0), model.parameter("width", 1.0), model.state("x", start)
    pieces = [(row_value(x, j), LAYOUTS[layout](x, j, width)) for j in range(rows)]
    rate = model.output("rate", sp.Piecewise(*pieces, (row_value(x, rows), True), evaluate=False))
    model.flow(x, k * rate)
    model.cost("x", final=x)
    return model, rate


@pytest.mark.parametrize(("rows", "layout"), [(40, "between"), (40, "scaled"), (100, "below")])
def test_a_table_slides_where_its_rows_turn_negative(rows, layout):
    turn = rows - 7
    model, rate = table(rows, lambda x, j: j + 1 if j < turn else -2, layout)
    model.cost("square", rate=rate**2)
    path = hy.simulate(model, 9)
    arrival = sum(1 / (j + 1) for j in range(turn)) - 0.5
    on_the_way = turn * (turn + 1) / 2 - 0.5
    assert (path.costs["x"], path.gradient["x"]["width"], path.gradient["x"]["k"]) == approx((turn, turn, 0))
    # Sliding between the rates a and -b, the mean square is a b.
    assert path.costs["square"] == approx(on_the_way + 2 * turn * (9 - arrival))
    assert path.gradient["square"]["k"] == approx(2 * turn * arrival - on_the_way)


def test_a_table_that_interpolates():
    model, _ = table(40, lambda x, j: (j + 1) ** 2 + (2 * j + 3) * (x - j), start=0)
    # The rate goes from (j + 1)² to (j + 2)² along row j, exponentially in time.
    horizon = sum(2 * math.log((j + 2) / (j + 1)) / (2 * j + 3) for j in range(30)) + 1e-4
    path = hy.simulate(model, horizon)
    rate = 31**2 * math.exp(63e-4)
    assert (path.costs["x"], path.gradient["x"]["k"]) == approx((30 + (rate - 31**2) / 63, horizon * rate))


def test_a_state_slides_on_one_row_after_another():
    model = hy.Automaton()
    k, x = model.parameter("k", 1.0), model.state("x", 0.5)
    model.flow(x, k * hy.t - sp.Piecewise(*[(j, x < j + 1) for j in range(12)], (12, True)))
    model.cost("x", final=x)
    # Row j is crossed at speed k t - j, from t = j / k for a time √(2 / k), and then x waits.
    path = hy.simulate(model, 22, parameters={"k": 0.25})
    assert (path.costs["x"], path.gradient["x"]["k"]) == approx((5.5, 42))


def test_a_state_slides_on_a_level_that_a_sliding_relay_switches():
    model, _, u = relay()
    y = model.state("y", 0)
    model.flow(y, -4 * sp.sign(y - u))
    model.cost("area", rate=y)
    path = hy.simulate(model, 3)
    # Between -k and k it rises at the mean speed 2 / k, and it stays at k from t = k² / 2 on.
    assert (path.state("y"), path.costs["area"], path.gradient["area"]["k"]) == approx((2, 4, 0))


@pytest.mark.parametrize("function", [sp.Abs, lambda u: u**2, lambda u: sp.Max(u, 1)])
def test_an_event_reads_a_function_of_a_sliding_relay_as_a_whole(function):
    model, _, u = relay()
    held = model.state("held", 0)
    samples = model.transition(on=model.timer("clock", initial=1), reset={held: function(u)})
    model.cost("reset", final=held)
    model.cost("charged", on={samples: function(u)})
    model.cost("final", final=function(u))
    path = hy.simulate(model, 2)
    replayed = hy.derive(model).run(path.to_pandas(), 2)
    value, slope = mixture(function)
    for cost in ("reset", "charged", "final"):
        assert path.costs[cost] == approx(value)
        assert [path.gradient[cost]["k"], replayed.gradient[cost]["k"]] == approx([slope, slope])


def stairs(x, rows):
    return sp.Piecewise(*[(row + 1, x < row + 1) for row in range(rows)], (rows + 1, True))


def test_a_table_of_eleven_rows_replays():
    """Row j takes the time 1 / (k j), so x ends on row 7, at 6 + 7 (k T - 2.45)."""
    model = hy.Automaton()
    k, x = model.parameter("k", 1.0), model.state("x", 0)
    model.flow(x, k * stairs(x, 11))
    model.cost("end", final=x)
    log = hy.simulate(model, 2.5).to_pandas()
    assert hy.derive(model).run(log, 2.5).gradient["end"]["k"] == approx(7 * 2.5)


def test_a_reset_across_rows_of_a_table_replays():
    """It rests on the level 1 until it is put at 3.5, at time k, and then falls at the speeds 2.5 and 1.5."""
    model = hy.Automaton()
    k, x = model.parameter("k", 3.0), model.state("x", 0.5)
    model.flow(x, 1.5 - stairs(x, 3))
    model.transition(on=model.timer("clock", initial=k), reset={x: 3.5})
    model.cost("end", final=x)
    log = hy.simulate(model, 3.5).to_pandas()
    assert hy.derive(model).run(log, 3.5).gradient["end"]["k"] == approx(1.5)
