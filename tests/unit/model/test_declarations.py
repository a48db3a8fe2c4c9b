"""What each declaration means: settings, states, modes and outputs."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


def test_declared_quantities_are_ordinary_sympy_symbols():
    model = hy.Automaton()
    symbols = [
        model.parameter("p", 1.0),
        model.constant("c", 1.0),
        model.state("x"),
        model.signal("u", hy.Jumps(1, every=1)),
        model.output("y", 1),
        model.timer("clock"),
        model.cost("total"),
        hy.t,
    ]
    for symbol in symbols:
        assert isinstance(symbol, sp.Symbol)
        assert sp.diff(symbol**3, symbol) == 3 * symbol**2


def test_parameters_are_differentiated_and_constants_are_not():
    model = hy.Automaton()
    p, c = model.parameter("p", 3.0), model.constant("c", 5.0)
    model.cost("total", rate=c * p**2)
    path = hy.simulate(model, 2)
    assert path.costs == approx({"total": 90})
    assert path.gradient["total"] == approx({"p": 60})


def test_state_starts_at_zero_and_stays_put_without_a_mode():
    model = hy.Automaton()
    model.state("x")
    assert hy.simulate(model, 2).state("x", [0, 1, 2]).tolist() == [0, 0, 0]


def test_empty_model_runs_to_the_horizon():
    path = hy.simulate(hy.Automaton(), 2)
    assert (path.time, path.costs, list(path.events)) == (2, {}, [])


def test_initial_value_may_use_parameters_draws_and_earlier_states():
    model = hy.Automaton()
    p = model.parameter("p", 3.0)
    x = model.state("x", p * hy.Uniform(1, 2))
    model.state("y", x**2)
    path = hy.simulate(model, 1, rng=1)
    drawn = path.state("x", 0)
    assert 3 < drawn < 6
    assert path.state("y", 0) == approx(drawn**2)
    assert path.sensitivity("x", "p", 0) == approx(drawn / 3)
    assert path.sensitivity("y", "p", 0) == approx(2 * drawn**2 / 3)


def rise_then_hold():
    """x rises at speed 2 until it reaches p = 3, at time p / 2."""
    model = hy.Automaton()
    p, x = model.parameter("p", 3.0), model.state("x")
    rising, holding = model.mode("rising", flow={x: 2}), model.mode("holding")
    model.transition(rising, holding, when=x >= p, name="arrives")
    return model, p, x, rising, holding


def test_state_stays_put_in_a_mode_that_gives_it_no_flow():
    path = hy.simulate(rise_then_hold()[0], 4)
    assert path.state("x", [1, 2, 4]) == approx([2, 3, 3])
    assert path.sensitivity("x", "p", [1, 2, 4]) == approx([0, 1, 1])
    assert path.state("mode", [1, 2]).tolist() == ["rising", "holding"]


def test_start_chooses_the_initial_mode():
    model, _, _, rising, holding = rise_then_hold()
    model.transition(holding, rising, on=model.timer("wait", initial=1))
    model.start(holding)
    assert hy.simulate(model, 2).state("x", [0.5, 2]) == approx([0, 2])


def test_mode_active_is_a_condition():
    model, _, _, rising, holding = rise_then_hold()
    model.cost("held", rate=hy.indicator(holding.active))
    model.cost("late rise", rate=hy.indicator(~holding.active & (hy.t > 1)))
    model.cost("either", rate=hy.indicator(rising.active | holding.active))
    path = hy.simulate(model, 4)
    assert path.costs == approx({"held": 2.5, "late rise": 0.5, "either": 4})
    assert [path.gradient[name]["p"] for name in path.costs] == approx([-0.5, 0.5, 0])


def test_output_is_zero_in_modes_not_listed():
    model, p, x, rising, _ = rise_then_hold()
    y = model.output("y", {rising: p * x})
    model.cost("total", rate=y)  # p^3 / 4
    path = hy.simulate(model, 4)
    assert path.state("y", [1, 2]) == approx([6, 0])
    assert path.sensitivity("y", "p", [1, 2]) == approx([2, 0])
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx((27 / 4, 27 / 4))


def test_outputs_may_feed_outputs_guards_and_flows():
    model, p, x, _, holding = rise_then_hold()
    later = model.output("later")
    twice = model.output("twice", 2 * later)
    model.define(later, {holding: x})
    z = model.state("z")
    model.flow(z, twice)
    model.transition(when=z + later >= 9, stop=True)  # 2 p (t - p / 2) + p = 9
    path = hy.simulate(model, 10)
    assert path.time == approx(2.5)
    assert path.events[-1].time_gradient[p] == approx(0.5 - 9 / (2 * 3**2))


def test_source_may_be_a_list_or_any_and_target_may_be_left_out():
    model = hy.Automaton()
    tick = model.signal("tick", hy.Jumps(0, every=1))
    laps = model.state("laps")
    a, b, c = (model.mode(name) for name in "abc")
    model.transition([a, b], c, on=tick, when=laps >= 2)
    model.transition(a, b, on=tick)
    model.transition(None, None, on=tick, reset={laps: laps + 1})
    path = hy.simulate(model, 5.5)
    times = np.arange(6) + 0.5
    assert "".join(path.state("mode", times)) == "abbbcc"
    assert path.state("laps", times).tolist() == [0, 0, 1, 2, 2, 3]


def test_random_target_follows_its_probabilities():
    model = hy.Automaton()
    waiting, left, right = (model.mode(name) for name in ("waiting", "left", "right"))
    model.transition(waiting, {left: 0.3, right: 0.7}, on=model.timer("wait", initial=1))
    model.cost("left", rate={left: 1})
    model.cost("right", rate={right: 1})
    costs = hy.estimate(model, 2, paths=10_000, rng=1).costs
    assert costs["left"].mean == approx(0.3, abs=4 * math.sqrt(0.21 / 10_000))
    assert costs["left"].samples + costs["right"].samples == approx(np.ones(10_000))


def test_declaring_more_after_a_run_changes_the_next_run_only():
    model, _, x, _, _ = rise_then_hold()
    before = hy.simulate(model, 4)
    model.transition(when=x >= 1, stop=True)
    assert hy.simulate(model, 4).time == approx(0.5)
    assert before.state("x", 4) == approx(3)


@pytest.mark.parametrize("name", ["t", "lambda", "θ", "a b", "x.y", "E", "mode", "time"])
def test_any_printable_text_is_a_name(name):
    model = hy.Automaton()
    x = model.state(name, model.parameter("p", 2.0))
    model.mode("running", flow={x: hy.t})
    path = hy.simulate(model, 2)
    assert (path.state(name, 2), path.sensitivity(name, "p", 2)) == approx((4, 1))
