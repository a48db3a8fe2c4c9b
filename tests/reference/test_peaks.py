"""Running maxima, against closed forms, a Markov chain, and dense samples of independent solutions."""

import functools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import integrate, linalg

import hyipa as hy
from hyipa import blocks

t, A = hy.t, 1.3

FORMULAS = {
    "summits": (lambda a: a * sp.sin(t), A, 1),
    "summits that move": (lambda a: sp.sin(a * t), 1, 0),
    "flat summit": (lambda a: a - (t - a) ** 4, A, 1),
    "below zero": (lambda a: -((t - 2) ** 2) - a**2, -(A**2), -2 * A),
    "corner": (lambda a: sp.Min(a * t, 6 - t), 6 * A / (A + 1), 6 / (A + 1) ** 2),
    "plateaus": (lambda a: sp.Min(a, 2 * sp.sin(t)), A, 1),
    "before a jump": (lambda a: sp.Piecewise((t**2, t < a), (1 - t, True)), A**2, 2 * A),
    "after a jump": (lambda a: sp.Piecewise((t, t < a), (9 - t**2, True)), 9 - A**2, -2 * A),
    "teeth": (lambda a: sp.Mod(t, a), A, 1),
    "narrow pulse": (lambda a: a * sp.exp(-1e4 * (t - 5) ** 2) + sp.exp(-(t**2)), A, 1),
    "at the horizon": (lambda a: a * t, 9 * A, 9),
}


@functools.cache
def path_of_formulas():
    model = hy.Automaton()
    a = model.parameter("a", A)
    for name, (formula, _, _) in FORMULAS.items():
        model.cost(name, final=model.peak(name, formula(a)))
    return hy.simulate(model, 9)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_maximum_of_a_formula(name):
    path, (_, value, slope) = path_of_formulas(), FORMULAS[name]
    assert (path.costs[name], path.gradient[name]["a"]) == approx((value, slope), abs=1e-9)


def test_flows_and_other_peaks_read_a_peak():
    model = hy.Automaton()
    a, x = model.parameter("a", A), model.state("x")
    high = model.peak("high", 2 * x + sp.cos(t))
    model.flow(x, a * t * sp.cos(t) - high / 10)
    model.cost("drawdown", final=model.peak("drawdown", high - 2 * x - sp.cos(t)))
    model.cost("area", rate=high)
    model.cost("at a record", rate=hy.indicator(2 * x + sp.cos(t) >= high))
    times = np.linspace(0, 13, 26_001)

    def by_small_steps(a):
        pushed = a * (times * np.sin(times) + np.cos(times) - 1)
        highs = np.ones_like(times)
        for _ in range(30):  # Picard's iteration
            quantity = 2 * (pushed - integrate.cumulative_trapezoid(highs, times, initial=0) / 10) + np.cos(
                times
            )
            highs = np.maximum.accumulate(quantity)
        return highs, np.array([(highs - quantity).max(), integrate.trapezoid(highs, times)]), quantity

    path, (highs, costs, quantity) = hy.simulate(model, 13), by_small_steps(A)
    slopes = (by_small_steps(A + 1e-3)[1] - by_small_steps(A - 1e-3)[1]) / 2e-3
    assert path.state("high", times) == approx(highs, abs=1e-5)
    assert [path.costs["drawdown"], path.costs["area"]] == approx(costs, rel=1e-6)
    assert [path.gradient[cost]["a"] for cost in ("drawdown", "area")] == approx(slopes, rel=1e-4)
    assert path.costs["at a record"] == approx(13 * np.mean(quantity == highs), abs=2e-3)


def test_a_guard_reads_a_peak_and_its_transition_forgets_it():
    """x climbs from 0 to a at first, and from -1 after that."""
    model = hy.Automaton()
    a, x = model.parameter("a", A), model.state("x")
    model.flow(x, 1)
    high = model.peak("high", x)
    drops = model.transition(when=high >= a, reset={x: -1, high: -sp.oo})
    model.cost("times", on={drops: t})
    model.cost("high", final=high)
    path = hy.simulate(model, 4)
    assert path.costs == approx({"times": 3 * A + 1, "high": 2 - 2 * A})
    assert [path.gradient[cost]["a"] for cost in path.costs] == approx([3, -2])


def test_a_bill_takes_no_reading_from_the_next_period():
    loads = np.array([1.0, 3, 2, 7, 4, 5, 2, 1, 0.5])
    model = hy.Automaton()
    scale, load = model.parameter("scale", 2.0), model.signal("load", hy.Trace(range(9), loads))
    high, period = model.peak("high", scale * load), model.timer("period", initial=3)
    model.cost("bill", on={model.transition(on=period, start={period: 3}, reset={high: 0}): high})
    path, total = hy.simulate(model, 9), loads.reshape(3, 3).max(axis=1).sum()
    assert (path.costs["bill"], path.gradient["bill"]["scale"]) == approx((2 * total, total))
    assert path.state("high", [2.5, 3, 6.5]) == approx([6, 14, 4])


def test_a_value_that_a_transition_undoes_at_once_is_no_record():
    model = hy.Automaton()
    rate = model.parameter("rate", A)
    inflow = blocks.source(model, "inflow", hy.Trace([0, 1, 2], [4, 0, 9]))
    buffer = blocks.Buffer(model, "buffer", inflow, rate)
    idle, busy = model.mode("idle"), model.mode("busy")
    model.transition(idle, busy, when=inflow > rate)
    model.transition(busy, idle, when=inflow < rate)
    model.cost("by modes", final=model.peak("by modes", {idle: inflow, busy: rate}))
    model.cost("by a block", final=model.peak("by a block", buffer.outflow))
    path = hy.simulate(model, 3)
    assert list(path.costs.values()) == approx([A, A])
    assert [row["rate"] for row in path.gradient.values()] == approx([1, 1])


def test_jobs_that_leave_as_others_come_are_no_record():
    """Two jobs come every a and stay for a, so both leave as the next two come."""
    model = hy.Automaton()
    a = model.parameter("a", A)
    queue, comes = blocks.Queue(model, "queue", a, servers=2), blocks.arrivals(model, "source", a)
    queue.receive(comes)
    queue.receive(comes)
    model.cost("most", final=model.peak("most", queue.jobs))
    assert hy.simulate(model, 6).costs["most"] == 2


def test_a_value_that_a_timer_of_no_duration_undoes_is_no_record():
    model = hy.Automaton()
    x, at_once = model.state("x"), model.timer("at once")
    clock = model.timer("clock", initial=model.parameter("a", A))
    model.transition(on=clock, reset={x: 100}, start={at_once: 0})
    model.transition(on=at_once, reset={x: 9})
    model.cost("high", final=model.peak("high", x - t**2))
    path = hy.simulate(model, 3)
    assert (path.costs["high"], path.gradient["high"]["a"]) == approx((9 - A**2, -2 * A))


def test_the_jump_that_stops_a_path_counts():
    model = hy.Automaton()
    gap, x = model.parameter("gap", A), model.state("x")
    clock = model.timer("clock", initial=gap)
    model.transition(on=clock, start={clock: gap}, reset={x: x + t})
    model.transition(when=x > 5, stop=True)
    model.cost("high", final=model.peak("twice", model.output("charge", 2 * model.peak("high", x))))
    path = hy.simulate(model, 30)
    assert (path.costs["high"], path.gradient["high"]["gap"], path.state("high")) == approx(
        (12 * A, 12, 6 * A)
    )


def test_the_peak_of_a_relay_that_slides_is_that_of_its_mean():
    model = hy.Automaton()
    a, x = model.parameter("a", A), model.state("x", 1)
    push = model.output("push", sp.Piecewise((3, x < 0), (-3, True)))
    model.flow(x, push + a * sp.sin(t))
    model.cost("high", final=model.peak("high", push))
    path = hy.simulate(model, 7)
    assert (path.costs["high"], path.gradient["high"]["a"]) == approx((A, 1))


def test_an_output_may_change_its_derivative_and_keep_its_value():
    model = hy.Automaton()
    speed = model.output(
        "speed", sp.Piecewise((model.parameter("a", 2), t < 1), (model.parameter("b", 2), True))
    )
    for stage in range(25):  # Written out, this would double in size at each stage.
        speed = model.output(f"stage {stage}", sp.log(sp.sinh(speed) + sp.cosh(speed)))
    model.cost("high", final=model.peak("high", speed * (t - 1) ** 2))
    assert hy.simulate(model, 3).gradient["high"] == approx({"a": 0, "b": 4})


def test_a_distance_may_start_at_zero():
    model = hy.Automaton()
    a, x, y = model.parameter("a", A), model.state("x"), model.state("y")
    model.mode("circling", flow={x: a * sp.cos(t), y: a * sp.sin(t)})
    model.cost("high", final=model.peak("high", sp.sqrt(x**2 + y**2) + t / 10))
    path, half_angle = hy.simulate(model, 5), math.acos(-0.1 / A)
    assert path.costs["high"] == approx(2 * A * math.sin(half_angle) + half_angle / 5)
    assert path.gradient["high"]["a"] == approx(2 * math.sin(half_angle))


@pytest.mark.parametrize(
    "formula", [lambda a: sp.sin(t) + (a - A) * t, lambda a: sp.Piecewise((a, t < 1), (0, t < 2), (A, True))]
)
def test_maxima_that_a_parameter_would_part_give_a_warning(formula):
    model = hy.Automaton()
    model.cost("high", final=model.peak("high", formula(model.parameter("a", A))))
    with pytest.warns(hy.IPAWarning, match="peak 'high'.* two maxima of one height"):
        hy.simulate(model, 9)


def test_the_longest_queue_gets_its_gradient_by_default():
    model = hy.Automaton()
    rate, jobs = model.parameter("rate", 1.5), model.state("jobs")
    model.transition(rate=1, reset={jobs: jobs + 1})
    model.transition(rate=rate, when=jobs > 0, reset={jobs: jobs - 1})
    model.cost("longest", final=model.peak("longest", jobs))

    def mean(rate):
        """The sum over n of the chance that n is reached by time 5."""
        moves = np.diag(np.ones(24), 1) + np.diag(np.full(24, rate), -1)
        generator = moves - np.diag(moves.sum(axis=1))
        return sum(1 - linalg.expm(5 * generator[:n, :n])[0].sum() for n in range(1, 25))

    result = hy.estimate(model, 5, paths=4000, rng=1, workers=1)
    cost, slope = result.costs["longest"], result.gradient["longest"]["rate"]
    assert cost.mean == approx(mean(1.5), abs=3.5 * cost.stderr)
    assert slope.mean == approx((mean(1.501) - mean(1.499)) / 0.002, abs=3.5 * slope.stderr)
    assert slope.stderr < 0.05


@functools.cache
def billed():
    """Each period pays the greatest of three uniform loads, whose mean is 3/4, times 4 / size, and the size."""
    model = hy.Automaton("demand charge")
    size = model.parameter("size", 1.0, bounds=(0.5, 5))
    load = model.signal("load", hy.Jumps(hy.Uniform(0, 1), every=1))
    high, period = model.peak("high", 4 * load / size), model.timer("period", initial=3)
    bill = model.transition(on=period, start={period: 3}, reset={high: 0})
    model.cost("bill", on={bill: high + size})
    return model


def test_the_long_run_a_check_and_a_search():
    long_run = hy.steady_state(billed(), 30_000, rng=1)
    assert long_run.costs["bill"].mean == approx(4 / 3, rel=0.01)
    assert long_run.gradient["bill"]["size"].mean == approx(-2 / 3, rel=0.02)
    assert "consistent" in str(hy.check(billed(), 10, paths=200, rng=1))
    assert hy.minimize(billed(), "bill", 10, rng=1).parameters["size"] == approx(math.sqrt(3), rel=0.02)


def test_a_pickle_and_an_executor_give_the_same_paths():
    expected = hy.estimate(billed(), 10, paths=50, rng=1).to_pandas()
    with ThreadPoolExecutor(2) as executor:
        result = hy.estimate(pickle.loads(pickle.dumps(billed())), 10, paths=50, rng=1, executor=executor)
    assert result.to_pandas().equals(expected)


def test_pictures_name_it_and_derive_refuses_it():
    assert "running maximum of" in billed().to_dot()
    assert "running maximum of" in billed()._repr_markdown_()
    with pytest.raises(hy.ModelError, match=r"peak 'high'.* no events of a log"):
        hy.derive(billed())


def test_what_a_peak_cannot_do():
    model = hy.Automaton()
    later = model.output("later")
    high = model.peak("high", later)
    with pytest.raises(hy.ModelError, match="takes no flow"):
        model.flow(high, 1)
    with pytest.raises(hy.ModelError, match="uses the peak 'high', which has no value yet"):
        model.state("x", high)
    with pytest.raises(hy.ModelError, match="contains the draw"):
        model.peak("random", hy.Uniform(0, 1))
    model.define(later, t - high)
    with pytest.raises(hy.ModelError, match="algebraic loop"):
        hy.simulate(model, 1)
