"""The printed estimator lists the cases that can occur: none that cannot, and all that can."""

import random
import re

import pytest
import sympy as sp

import hyipa as hy
from printed_models import lot_machine
from printed_rules import Printed, Run

DEMAND = ([0.5, 2.0, 2.6], [[-1, 0.5, 0.5], [1, -2, 1], [1, 1, -2]])


def assert_true_on_a_path(model, text, horizon=14.37):
    printed, path = Printed(model, text), hy.simulate(model, horizon, rng=2)
    assert any(path.gradient["J"].values())
    for parameter, slope in path.gradient["J"].items():
        assert Run(printed, path, parameter).gradient("J") == pytest.approx(slope, rel=1e-3, abs=1e-5)


def test_a_hedging_point_with_modulated_demand_and_a_cost_kinked_on_it():
    model = hy.Automaton("hedging")
    z, d, x = model.parameter("z", 0.9), model.signal("d", hy.MarkovModulated(*DEMAND)), model.state("x", 0.3)
    model.flow(x, sp.Piecewise((2.2, x < z), (0, True)) - d)
    model.cost("J", rate=sp.Abs(x - z) + x * sp.Max(x - z, 0))
    text = hy.derive(model).to_text()
    assert "The regions that can occur are x < z and x = z." in text
    assert "dJ′/dt = 1 - x′\n" in text
    assert_true_on_a_path(model, text)


def test_rounding_in_a_sliding_flow_rules_out_no_region():
    """In floating point 1.9 · (d/1.9) is not d, but the state does rest on the cost's kink at b."""
    model = hy.Automaton("order up to")
    b, x = model.parameter("b", 2.3), model.state("x", 0.5)
    d = model.signal("d", hy.Jumps(hy.Uniform(0, 2.4), every=hy.Exponential(mean=1)))
    model.flow(x, sp.Piecewise((1.9, x < b), (0, True)) - d)
    model.cost("J", rate=sp.Min(sp.Max(x, 0), b))
    estimator = hy.derive(model)
    text = estimator.to_text()
    assert "x = b" in re.search("The regions.*", text)[0]
    assert_true_on_a_path(model, text)
    agreement = estimator.compare(lambda log, end: estimator.run(log, end).gradient, 10, paths=2, rng=1)
    assert agreement
    assert "sliding" not in str(agreement)


def test_the_share_of_time_below_a_level_is_a_plain_fraction():
    model = hy.Automaton("relay")
    a, x = model.parameter("a", 1.1), model.state("x")
    d = model.signal("d", hy.Jumps(hy.Uniform(0, 2.4), every=hy.Exponential(mean=1)))
    model.flow(x, 1.5 * sp.sign(a - x) + 1.2 - d)
    model.cost("J", rate=d * hy.indicator(x < a))
    assert not re.search(r"\d{6}|e\+\d", hy.derive(model).to_text())


def test_a_saturation_has_three_regions():
    model = hy.Automaton("saturated")
    gain, limit, y = model.parameter("K", 2.0), model.parameter("U", 1.0), model.state("y")
    r = model.signal("r", hy.Jumps(hy.Uniform(-1.5, 1.5), every=hy.Exponential(mean=1)))
    model.flow(y, (sp.Max(-limit, sp.Min(limit, gain * (r - y))) - y) / 3)
    model.cost("J", rate=y, final=y)
    text = hy.derive(model).to_text()
    assert "are K·(r - y) < -U, -U < K·(r - y) < U and K·(r - y) > U." in text
    assert "No event changes a derivative." in text
    assert "where J′ leaves out the final cost" in text
    assert_true_on_a_path(model, text)


def set_ups(length):
    model, x, y, _ = lot_machine("set-ups", size=3.0, speed=2.6, first_setup=1, later_setups=length)
    model.cost("J", rate=x + y)
    return model


@pytest.mark.parametrize(("length", "induced"), [(1, []), (0, ["serving"])])
def test_a_backlog_is_empty_after_a_set_up_only_if_that_takes_no_time(length, induced):
    text = hy.derive(model := set_ups(length)).to_text()
    assert re.findall(r"^in (\w+).* induced +\{ τ′ₘ", text, re.MULTILINE) == induced
    if length:
        assert_true_on_a_path(model, text)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_transition_on_a_kink_is_one_event(goes_on):
    model = hy.Automaton("alarm")
    b, x = model.parameter("b", 1.3), model.state("x", 0.2)
    rising, other = model.mode("rising", {x: 0.7}), model.mode("other", {x: 2 if goes_on else -2})
    wait = model.timer("wait")
    model.transition(rising, other, when=x >= b, start={wait: 0.4}, name="trips")
    model.transition(other, rising, on=wait, reset={x: 0.1}, name="resets")
    model.cost("J", rate=x + 3 * hy.indicator(x >= b))
    text = hy.derive(model).to_text()
    assert len(re.findall("^in rising", text, re.MULTILINE)) == 1
    assert "another event" not in text
    assert_true_on_a_path(model, text)


def test_an_agent_changes_only_the_target_that_it_leaves_or_reaches():
    model = hy.Automaton("patrol")
    levels, trip = [model.state(name, 2.0 + i) for i, name in enumerate("ABC")], model.timer("trip")
    at, roads = ([model.mode(f"{word}{each}") for each in levels] for word in ("at", "from"))
    for i, level in enumerate(levels):
        floor = model.parameter(f"floor{level}", 0.5)
        model.transition(at[i], roads[i], when=level <= floor, start={trip: 1}, name=f"leaves{level}")
        model.transition(roads[i], at[(i + 1) % 3], on=trip, name=f"passes{level}")
        net = 1 - 6 * model.output(f"here{level}", {at[i]: 1})
        model.flow(level, sp.Piecewise((0, (level <= 0) & (net <= 0)), (net, True)))
    model.cost("J", rate=sum(levels))
    text = hy.derive(model).to_text()
    assert re.findall(r"([ABC])′\(τ⁺\)", text[text.index("leavesA") : text.index("passesA")]) == ["A"]
    assert "sliding" not in text
    assert_true_on_a_path(model, text)


def test_the_flows_of_a_ring_are_printed_once():
    model = hy.Automaton("ring")
    rate, xs = model.parameter("k", 0.1), [model.state(f"x{i}", i) for i in range(1, 31)]
    for i, x in enumerate(xs):
        model.flow(x, rate * (xs[i - 1] + xs[(i + 1) % 30] - 2 * x))
    model.cost("J", rate=sum(x**2 for x in xs))
    text = hy.derive(model).to_text()
    assert "dxᵢ′/dt" in text
    assert text.count("/dt") <= 4


def test_the_exported_code_names_its_allowance_for_rounding():
    model = hy.Automaton("refill")
    period, x = model.parameter("T", 1.0), model.state("x", 1.0)
    model.flow(x, -0.5)
    clock = model.timer("clock", initial=period)
    review = model.transition(on=clock, start={clock: period}, name="review")
    model.cost("J", on={review: sp.Max(0.3 - x, 0)})
    estimator = hy.derive(model)
    code = estimator.to_python()
    assert len(re.findall(r"\d{12}", code)) == 1
    assert "ROUNDING * (" in code
    # Reviews 2 and 3 find a shortfall of kT/2 - 0.7.
    assert estimator.run(hy.simulate(model, 3.5).to_pandas(), 3.5).gradient["J"]["T"] == pytest.approx(2.5)


def random_policy(seed):
    pick, model = random.Random(seed).choice, hy.Automaton("policy")
    a, b, x = model.parameter("a", 1.1), model.parameter("b", 2.3), model.state("x", 0.35)
    d = model.signal("d", pick([hy.MarkovModulated(*DEMAND), hy.Jumps(hy.Uniform(0, 2.4), every=0.83)]))
    two_levels = sp.Piecewise((pick([2.9, 3.5]), x < a), (pick([1.25, 2.3]), x < b), (0, True)) - d
    one = model.mode("one", {x: pick([two_levels, 2.7 - d])})
    other, wait = model.mode("other", {x: pick([-1, 2.2 - d])}), model.timer("wait")
    model.transition(one, other, when=x >= pick([a, a + 0.3]), start={wait: pick([b, 1])}, name="leaves")
    model.transition(other, one, on=wait, reset=pick([{}, {x: 0.1}, {x: x / 10}]), name="returns")
    model.cost("J", rate=x + pick([sp.Abs(x), sp.Max(x - a, 0), 3 * hy.indicator(x >= a)]))
    return model


@pytest.mark.parametrize("seed", [3, 12])
def test_random_policies(seed):
    assert_true_on_a_path(model := random_policy(seed), hy.derive(model).to_text())
