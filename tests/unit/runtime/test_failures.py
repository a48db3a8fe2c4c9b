"""Paths that cannot go on, and gradients that are in doubt."""

import math
import re

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


@pytest.fixture
def model():
    return hy.Automaton()


@pytest.mark.parametrize(
    ("flow", "start", "time", "message"),
    [
        (lambda x: x**2, 1, 1, "'x'.*blows up"),
        (lambda x: sp.exp(x), 0, 1, "'x'.*blows up"),
        (lambda x: 1 + x**2, 0, math.pi / 2, "'x'.*blows up"),
        (lambda x: 1000 * x, 1, 0.7, "'x'.*blows up"),
        (lambda x: sp.sqrt(x), -1, 0, "'x'.*NaN"),
        (lambda x: sp.sqrt(1 - hy.t), 0, 1, "'x'.*NaN"),
        (lambda x: sp.log(1 - hy.t), 0, 1, "'x'.*NaN"),
        (lambda x: -1 / x, 1, 0.5, "'x'.*NaN"),
        (lambda x: -1 - sp.sqrt(x), 1, 2 - 2 * math.log(2), "'x'.*NaN"),
        (lambda x: sp.Piecewise((1, x < 2)), 0, 2, "'x'.*NaN"),
    ],
)
def test_a_flow_that_ends_says_how_and_when(model, flow, start, time, message):
    x = model.state("x", start)
    model.mode("going", {x: flow(x)})
    with pytest.raises(hy.SimulationError, match=message) as raised:
        hy.simulate(model, 5, max_events=50_000)
    assert not isinstance(raised.value, hy.ZenoError)
    assert raised.value.time == approx(time, rel=2e-2 if time == 0.7 else 1e-9)
    assert raised.value.path.time == raised.value.time
    assert raised.value.path.state("x", 0) == start


def test_two_tanks_and_one_hose_are_zeno(model):
    x, y = model.state("x", 1), model.state("y", 1)
    left, right = model.mode("left", {x: 0.5, y: -1}), model.mode("right", {x: -1, y: 0.5})
    model.transition(left, right, when=y <= 0)
    model.transition(right, left, when=x <= 0)
    with pytest.raises(hy.ZenoError, match="ever faster") as raised:
        hy.simulate(model, 9)
    assert raised.value.time == approx(4)


def test_a_timer_that_halves_its_period_is_zeno(model):
    period, timer = model.state("period", 0.5), model.timer("timer", initial=1)
    model.transition(on=timer, start={timer: period}, reset={period: period / 2})
    with pytest.raises(hy.ZenoError, match="ever faster") as raised:
        hy.simulate(model, 9)
    assert raised.value.time == approx(2)


def test_a_guard_that_stays_true_is_told_to_be_an_edge(model):
    n = model.state("n")
    model.transition(when=hy.t >= 1, reset={n: n + 1}, name="counts")
    with pytest.raises(hy.ZenoError, match=r"'counts'.*hy.rises"):
        hy.simulate(model, 9)


def swinging(model):
    """x = a sin t."""
    x, v = model.state("x"), model.state("v", model.parameter("a", 2.0))
    model.mode("swinging", flow={x: v, v: -x})
    return x, v, model.state("peak")


def test_a_running_maximum_is_not_told_to_be_an_edge_of_its_guard(model):
    x, _, peak = swinging(model)
    model.transition(when=x > peak, reset={peak: x})
    with pytest.raises(hy.ZenoError, match=r"running maximum.*Max\(peak, x\) on=hy.falls\(v\)") as raised:
        hy.simulate(model, 9)
    assert "rises" not in str(raised.value)


@pytest.mark.parametrize(("horizon", "height"), [(1, float(sp.sin(1))), (4, 1), (11, 1)])
def test_the_advice_on_a_running_maximum_is_right(model, horizon, height):
    x, v, peak = swinging(model)
    model.transition(on=hy.falls(v), reset={peak: sp.Max(peak, x)})
    model.cost("highest", final=sp.Max(peak, x))
    path = hy.simulate(model, horizon)
    assert (path.costs["highest"], path.gradient["highest"]["a"]) == approx((2 * height, height))


def test_the_advice_on_a_running_maximum_is_right_across_jumps(model):
    x = model.state("x", 1)
    peak, kick = model.state("peak", x), model.parameter("kick", 3.0)
    model.flow(x, -1)
    model.transition(on=model.timer("once", initial=1), reset={x: x + kick, peak: sp.Max(peak, x, x + kick)})
    model.cost("highest", final=sp.Max(peak, x))
    assert hy.simulate(model, 0.5).costs["highest"] == 1
    path = hy.simulate(model, 2)
    assert (path.costs["highest"], path.gradient["highest"]["kick"]) == approx((3, 1))


def test_a_timer_that_restarts_at_zero_is_named_as_the_cause(model):
    timer = model.timer("timer", initial=1)
    model.transition(on=timer, start={timer: 0})
    with pytest.raises(hy.ZenoError, match="started at 0"):
        hy.simulate(model, 9)


def test_the_limit_on_events_can_be_raised(model):
    timer = model.timer("timer", initial=1)
    model.cost("count", on={model.transition(on=timer, start={timer: 1}): 1})
    with pytest.raises(hy.SimulationError, match=r"limit of 50 events.*max_events"):
        hy.estimate(model, 99.5, paths=2, max_events=50)
    assert hy.estimate(model, 99.5, paths=2, max_events=99).costs["count"].mean == 99


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failure_among_many_paths_can_be_replayed(model, workers):
    x = model.state("x")
    model.mode("walking", {x: model.signal("u", hy.Jumps(hy.Normal(0, 1), every=1))}, invariant=x <= 60)
    with pytest.raises(hy.SimulationError) as among_many:
        hy.estimate(model, 300.5, paths=50_000, rng=7, workers=workers)
    number = int(re.search(r"rng=7, path=(\d+)", str(among_many.value))[1])
    with pytest.raises(hy.SimulationError) as alone:
        hy.simulate(model, 300.5, rng=7, path=number)
    assert alone.value.time == among_many.value.time
    assert hy.estimate(model, 300.5, paths=number, rng=7).paths == number


def thrown_at_a_ceiling(model, height):
    h, v = model.state("h"), model.state("v", model.parameter("v0", 3.0))
    model.mode("flying", {h: v, v: -9.81})
    model.transition(when=h >= height, stop=True)
    model.cost("time", final=hy.t)


def test_touching_a_guard_warns(model):
    thrown_at_a_ceiling(model, 9 / (2 * 9.81))
    with pytest.warns(hy.IPAWarning, match="grazes"):
        hy.simulate(model, 1)
    with pytest.warns(hy.IPAWarning, match="grazes"):
        hy.estimate(model, 1, paths=3)
    assert hy.simulate(model, 1, wrt=[]).time == 1


@pytest.mark.parametrize(("share", "time"), [(1 + 1e-8, 1), (1 - 1e-8, 3 / 9.81 * (1 - 1e-4))])
def test_nearly_touching_does_not(model, share, time):
    thrown_at_a_ceiling(model, share * 9 / (2 * 9.81))
    assert hy.simulate(model, 1).time == approx(time)


def test_a_smooth_wave_that_touches_a_guard_warns(model):
    x = model.state("x")
    model.flow(x, model.parameter("a", 1.0) * sp.cos(hy.t))
    model.transition(when=x >= 1, stop=True)
    with pytest.warns(hy.IPAWarning, match="grazes"):
        hy.simulate(model, 3)


def test_a_race_that_ends_level_warns(model):
    racing, first, second = model.mode("racing"), model.mode("first"), model.mode("second")
    model.transition(racing, first, on=model.timer("a", initial=model.parameter("p", 2.0)))
    model.transition(racing, second, on=model.timer("b", initial=2))
    with pytest.warns(hy.IPAWarning, match="tie"):
        assert hy.simulate(model, 3).state("mode") == "first"


def test_an_input_that_jumps_as_a_guard_is_reached_warns(model):
    x = model.state("x")
    model.flow(x, model.signal("u", hy.Trace([0, 2], [1, 3])))
    model.transition(on=hy.rises(x - model.parameter("p", 2.0)), reset={x: 0})
    for call in (hy.simulate, hy.estimate):
        with pytest.warns(hy.IPAWarning, match="tie"):
            call(model, 2.5)


def test_a_parameter_on_a_corner_warns(model):
    model.cost("total", rate=sp.Max(model.parameter("p", 1.0), 1))
    for call in (hy.simulate, hy.estimate):
        with pytest.warns(hy.IPAWarning, match="exactly on"):
            call(model, 2)
    assert hy.simulate(model, 2, parameters={"p": 1.5}).gradient["total"]["p"] == 2


def test_a_rounded_draw_warns_if_a_parameter_moves_it(model):
    mean, weight = model.parameter("mean", 0.4), model.parameter("weight", 2.0)
    model.cost("count", final=weight * model.state("n", sp.floor(hy.Exponential(mean=mean))))
    hy.estimate(model, 1, paths=10, rng=1, wrt=[weight])
    with pytest.warns(hy.IPAWarning, match="rounds a draw"):
        hy.estimate(model, 1, paths=10, rng=1)


def test_a_draw_compared_with_a_parameter_warns(model):
    model.cost("hit", final=model.state("y", hy.indicator(hy.Uniform(0, 1) < model.parameter("p", 0.3))))
    with pytest.warns(hy.IPAWarning, match="Bernoulli"):
        hy.estimate(model, 1, paths=10, method="ipa")


def test_an_infinite_derivative_warns(model):
    model.cost("root", final=sp.sqrt(model.parameter("p", 0.0)))
    with pytest.warns(hy.IPAWarning, match="infinite"):
        hy.estimate(model, 1, paths=2)


def test_a_tie_that_keeps_a_transition_from_firing_warns(model):
    x, u = model.state("x"), model.signal("u", hy.Jumps(1, every=2))
    before, after = model.mode("before", {x: 1}), model.mode("after")
    model.transition(before, after, when=x >= model.parameter("p", 2.0))
    model.transition(before, on=u, reset={x: 0})
    with pytest.warns(hy.IPAWarning, match="tie"):
        hy.simulate(model, 3)


def test_an_edge_as_its_mode_is_entered_warns(model):
    x = model.state("x")
    model.flow(x, 1)
    before, after = model.mode("before"), model.mode("after")
    model.transition(before, after, on=model.timer("wait", initial=2))
    model.transition(after, on=hy.rises(x - model.parameter("p", 2.0)), stop=True)
    with pytest.warns(hy.IPAWarning, match="tie"):
        hy.simulate(model, 3)


def test_resting_on_a_surface_by_coincidence_warns(model):
    x = model.state("x")
    model.flow(x, model.parameter("p", 1.0) - 1)
    model.cost("positive", rate=hy.indicator(x > 0))
    for call in (hy.simulate, hy.estimate):
        with pytest.warns(hy.IPAWarning, match="exactly on"):
            call(model, 2)
