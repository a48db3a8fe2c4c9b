"""Input processes, and their replacement for one call."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


def integral_of(make_process, p=2.0):
    model = hy.Automaton()
    model.cost("total", rate=model.signal("u", make_process(model.parameter("p", p))))
    return model


def test_jumps_redraws_after_each_holding_time():
    model = integral_of(lambda p: hy.Jumps(hy.Sequence([5, 7, 1]), every=hy.Sequence([1, 2, 9])))
    path = hy.simulate(model, 4)
    assert [(event.time, event.name) for event in path.events] == [(1, "u"), (3, "u")]
    assert path.state("u", [0, 0.9, 1, 3]).tolist() == [5, 5, 7, 1]
    assert path.costs["total"] == approx(20)


def test_holding_time_may_be_a_parameter():
    model = integral_of(lambda p: hy.Jumps(hy.Sequence([5, 7, 1]), every=p))
    path = hy.simulate(model, 5)
    assert [event.time_gradient["p"] for event in path.events] == approx([1, 2])
    assert path.gradient["total"]["p"] == approx(5 + 7 - 2)


def test_exponential_holding_times_give_poisson_counts():
    model = hy.Automaton()
    u = model.signal("u", hy.Jumps(hy.Uniform(0, 1), every=hy.Exponential(rate=2)))
    model.cost("jumps", on={model.transition(on=u): 1})
    counts = hy.estimate(model, 5, paths=10_000, rng=1).costs["jumps"].samples
    assert (counts.mean(), counts.var()) == approx((10, 10), rel=0.06)


def test_on_off_starts_on_and_alternates():
    path = hy.simulate(integral_of(lambda p: hy.OnOff(3 * p, 1, on=p, off=1)), 6.5)
    assert path.state("u", [0, 2, 3, 5, 6]).tolist() == [6, 1, 6, 1, 6]
    # Two whole off periods: 3 p (6.5 - 2) + 2.
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx((29, 13.5))


@pytest.mark.parametrize(
    "process",
    [
        lambda p: hy.OnOff(1, 0, on=hy.Exponential(rate=2), off=hy.Exponential(rate=p)),
        lambda p: hy.MarkovModulated([1, 0], [[-2, 2], [p, -p]]),
    ],
    ids=["on-off", "markov"],
)
def test_two_state_source_matches_its_mean_time_on(process):
    p = sp.Symbol("p")
    expected = 3 * p / (p + 2) + 2 * (1 - sp.exp(-3 * (p + 2))) / (p + 2) ** 2
    result = hy.estimate(integral_of(process, p=1.0), 3, paths=20_000, rng=1)
    total, slope = result.costs["total"], result.gradient["total"]["p"]
    assert total.mean == approx(float(expected.subs(p, 1)), abs=4 * total.stderr)
    assert slope.mean == approx(float(expected.diff(p).subs(p, 1)), abs=4 * slope.stderr)


def test_markov_source_spends_its_stationary_share_in_each_state():
    generator = np.array([[-4, 1, 3], [1, -1, 0], [1, 0, -1]])
    path = hy.simulate(integral_of(lambda p: hy.MarkovModulated([0, 1, 2], generator)), 20_000, rng=1)
    values = path.state("u", np.arange(20_000))
    assert np.bincount(values.astype(int)) / 20_000 == approx([0.2, 0.2, 0.6], abs=0.02)


def test_markov_source_stays_in_an_absorbing_state():
    path = hy.simulate(integral_of(lambda p: hy.MarkovModulated([1, 7], [[-1, 1], [0, 0]])), 1000, rng=1)
    assert (len(path.events), path.state("u")) == (1, 7)


def test_trace_holds_each_value_from_its_time_on():
    path = hy.simulate(integral_of(lambda p: hy.Trace([0, 1, 2.5], [4, -1, 2])), 10)
    assert path.state("u", [0, 0.99, 1, 2.5, 10]).tolist() == [4, 4, -1, 2, 2]
    assert [(event.time, event.kind) for event in path.events] == [(1, "exogenous"), (2.5, "exogenous")]
    assert path.costs["total"] == approx(17.5)


def test_long_trace_jumps_exactly_at_its_times():
    generator = np.random.default_rng(1)
    times, values = np.append(0, np.sort(generator.random(4999))), generator.random(5000)
    path = hy.simulate(integral_of(lambda p: hy.Trace(times, values)), 1)
    assert np.array_equal(path.state("u", times), values)
    assert path.costs["total"] == approx(values @ np.diff(times, append=1), rel=1e-12)


def test_smooth_input_is_an_expression_in_time():
    path = hy.simulate(integral_of(lambda p: sp.cos(p * hy.t)), 3)
    assert path.costs["total"] == approx(math.sin(6) / 2)
    assert path.gradient["total"]["p"] == approx(3 * math.cos(6) / 2 - math.sin(6) / 4)
    assert not path.events


def test_signals_replaces_an_input_for_one_call():
    model = hy.Automaton()
    p, u = model.parameter("p", 2.0), model.signal("u", hy.Jumps(1, every=10))
    model.cost("total", rate=u)
    assert hy.simulate(model, 3, signals={"u": hy.Trace([0, 1], [2, 5])}).costs["total"] == approx(12)
    assert hy.simulate(model, 3, signals={u: p * hy.t}).gradient["total"]["p"] == approx(4.5)
    assert hy.estimate(model, 3, paths=2, signals={u: 4}).costs["total"].mean == approx(12)
    assert hy.simulate(model, 3).costs["total"] == approx(3)


def test_transition_on_a_signal_sees_the_new_value_and_does_not_fire_at_the_start():
    model = hy.Automaton()
    u, digits = model.signal("u", hy.Trace([0, 1, 2], [9, 3, 4])), model.state("digits")
    model.transition(on=u, reset={digits: 10 * digits + u})
    assert hy.simulate(model, 3).state("digits") == 34


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "time 1 at position 2.*Sort"),
        ([0, 1], [1], "2 times and 1 values.*as many"),
        ([1, 2], [1, 2], "starts at time 1.*Add a value at time 0"),
        ([0, 1], [1, math.nan], "nan at position 1.*replace"),
        ([0, 1], ["low", "high"], "not numbers.*Give numbers"),
    ],
)
def test_bad_trace_is_a_data_error(times, values, message):
    with pytest.raises(hy.DataError, match=rf"test_signals.py, line \d+.*{message}"):
        hy.Trace(times, values)
