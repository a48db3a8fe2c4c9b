"""Delay equations, against the method of steps and closed forms."""

import functools
import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import integrate, optimize

import hyipa as hy
from dsl_models import load
from hyipa import blocks
from method_of_steps import solve, value_and_gradient

t = hy.t


def assert_agrees(path, cost, value, gradient, tolerance=1e-8):
    assert path.costs[cost] == approx(value, rel=tolerance)
    assert {name: path.gradient[cost][name] for name in gradient} == approx(
        gradient, rel=tolerance, abs=1e-10
    )


def read(past, time, index=0, before=0.0):
    return before if time < 0 else past(time)[index]


def test_a_logistic_equation_with_its_rate_its_lag_and_its_past():
    settings = {"rate": 1.6, "lag": 1.1, "before": 0.3}
    model = hy.Automaton()
    rate, lag, before = (model.parameter(*each) for each in settings.items())
    x = model.state("x", 0.5)
    model.flow(x, rate * x * (1 - model.delayed("earlier", x, lag, before)))
    model.cost("x", final=x)

    def by_steps(rate, lag, before):
        def flow(t, x, past):
            return rate * x * (1 - read(past, t - lag, 0, before))

        return solve(flow, [0.5], 5, [lag])(5)[0]

    assert_agrees(hy.simulate(model, 5), "x", *value_and_gradient(by_steps, settings))


def test_resets_come_back_as_jumps_that_guards_resets_and_costs_read():
    settings = {"level": 1.0, "lag": 0.83}
    model = hy.Automaton()
    level, lag = (model.parameter(*each) for each in settings.items())
    x = model.state("x", 0.1)
    earlier = model.delayed("earlier", sp.sin(x), lag)
    model.flow(x, 1 + earlier / 2 - x / 3)
    fires = model.transition(when=x + earlier / 10 >= level, reset={x: earlier / 4})
    model.cost("all", rate=earlier**2, on={fires: earlier}, final=x + earlier)

    def by_steps(level, lag):
        def earlier(t, past):
            return math.sin(read(past, t - lag))

        def flow(t, x, past):
            return [1 + earlier(t, past) / 2 - x[0] / 3, earlier(t, past) ** 2]

        def guard(t, x, past):
            return x[0] + earlier(t, past) / 10 - level

        def reset(t, x, past):
            return [earlier(t, past) / 4, x[1] + earlier(t, past)]

        past = solve(flow, [0.1, 0], 3, [lag], [(guard, 1, reset)])
        return sum(past(3)) + earlier(3, past)

    path = hy.simulate(model, 3)
    assert_agrees(path, "all", *value_and_gradient(by_steps, settings, 2e-4))
    arrivals = [event for event in path.events if event.name == "earlier jumps"]
    assert arrivals[0].time == approx(0.83)
    assert arrivals[0].kind == "induced"


def test_tcp_whose_round_trip_moves_with_its_queue():
    settings = {"slope": 1e-4, "threshold": 50.0, "propagation": 0.2}

    def by_steps(slope, threshold, propagation):
        def trip(x):
            return propagation + x[1] / 3750

        def flow(t, x, past):
            then = past(max(t - trip(x), 0))
            marks = x[3] * max(slope * (then[1] - threshold), 0) * then[0] / trip(then)
            return [1 / trip(x) - x[0] * marks / 2, 60 * x[0] / trip(x) - 3750, x[1] / 3750, 0]

        first_mark = (lambda t, x, _: 1 if x[3] else t - trip(x), 1, lambda t, x, _: [*x[:3], 1])
        return solve(flow, [14, 100, 0, 0], 2, [], [first_mark], stride=0.15)(2)[2]

    assert_agrees(hy.simulate(load("tcp"), 2), "waiting", *value_and_gradient(by_steps, settings))


def test_a_stiff_state_that_follows_a_delayed_zero_and_then_a_wave():
    """With k the stiffness, x is y − ẏ / k + … once its transient has passed."""
    model = hy.Automaton()
    lag, x = model.parameter("lag", 0.9), model.state("x", 1)
    model.flow(x, 1e8 * (sp.cos(t) + model.delayed("y", sp.sin(t), lag) - x))
    model.cost("x", final=x)
    value = math.cos(3) + math.sin(2.1) + 1e-8 * (math.sin(3) - math.cos(2.1))
    slope = -math.cos(2.1) - 1e-8 * math.sin(2.1)
    assert_agrees(hy.simulate(model, 3, max_events=20_000), "x", value, {"lag": slope})


A = 0.6

LAGS = {
    "fixed": lambda a, t: a,
    "from zero": lambda a, t: a * t,
    "touches zero": lambda a, t: a * (t - 3) ** 2 / 4,
    "outruns time": lambda a, t: 1 + 1.5 * a * sp.sin(3 * t),
    "back before the start": lambda a, t: a * t**2 / 2,
}


def ramp_with_a_step(a, t):
    return sp.Piecewise((sp.cos(a * t), t < a), (t + 2, True))


@functools.cache
def path_of_lags():
    model = hy.Automaton()
    a = model.parameter("a", A)
    for name, lag in LAGS.items():
        model.cost(name, rate=model.delayed(name, ramp_with_a_step(a, t), lag(a, t), before=-a))
    return hy.simulate(model, 5)


@pytest.mark.parametrize("name", LAGS)
def test_any_lag_carries_a_jump_either_way(name):
    def by_quadrature(a):
        then, source = sp.lambdify(t, t - LAGS[name](a, t)), sp.lambdify(t, ramp_with_a_step(a, t), "math")
        grid = itertools.pairwise(np.linspace(1e-9, 5, 500))
        breaks = [
            optimize.brentq(lambda t, level=level: then(t) - level, low, high, xtol=1e-15)
            for (low, high), level in itertools.product(grid, (0, a))
            if (then(low) - level) * (then(high) - level) < 0
        ]
        return integrate.quad(lambda t: -a if then(t) < 0 else source(then(t)), 0, 5, points=breaks)[0]

    assert_agrees(path_of_lags(), name, *value_and_gradient(by_quadrature, {"a": A}, 2e-4))


@functools.cache
def linear_feedback():
    model = hy.Automaton()
    gain, lag = model.parameter("gain", 0.7), model.parameter("lag", 0.9, bounds=(0, 2))
    share, x = model.constant("share", 0), model.state("x", 1)
    model.flow(x, -gain * model.delayed("y", x, lag + share * t, before=1))
    model.cost("x", final=x)
    return model


@pytest.mark.parametrize("lag", [0, 1e-7, 1e-3, 0.07, 0.9])
def test_linear_feedback_down_to_no_lag(lag):
    """By steps, x is the sum of (−gain)^k (t − (k − 1) lag)^k / k! over the terms that have begun."""
    gain, d = sp.symbols("gain lag")
    x = sum((-gain * (3 - (k - 1) * d)) ** k / math.factorial(k) for k in range(30) if (k - 1) * lag < 3)
    at = {gain: 0.7, d: lag}
    gradient = {str(each): float(x.diff(each).xreplace(at)) for each in at}
    path = hy.simulate(linear_feedback(), 3, parameters={"lag": lag}, max_events=10_000)
    assert_agrees(path, "x", float(x.xreplace(at)), gradient)


def test_the_pantograph_equation():
    terms = [(-0.7 * 3) ** k * 0.5 ** (k * (k - 1) / 2) / math.factorial(k) for k in range(30)]
    slope = sum(k * term / 0.7 for k, term in enumerate(terms))
    path = hy.simulate(linear_feedback(), 3, parameters={"lag": 0, "share": 0.5})
    assert_agrees(path, "x", sum(terms), {"gain": slope})


def test_a_delay_of_a_delay_a_peak_of_one_and_one_by_mode():
    model = hy.Automaton()
    a, b = model.parameter("a", 0.7), model.parameter("b", 0.4)
    once = model.delayed("once", sp.exp(-t), a)
    model.cost("twice", rate=model.delayed("twice", once, b))
    model.cost("peak", final=model.peak("peak", once * t / 2 + once))
    early, late = model.mode("early"), model.mode("late")
    model.transition(early, late, when=t >= 2 * a)
    model.cost("by mode", rate=model.delayed("by mode", {early: t}, {early: b, late: 2 * b}))
    path, rest = hy.simulate(model, 4), math.exp(1.1 - 4)
    assert_agrees(path, "twice", 1 - rest, {"a": -rest, "b": -rest})
    assert_agrees(path, "peak", 1.35, {"a": 0.5, "b": 0})
    # The times from 2a − 2b to 2a − b are read twice.
    assert_agrees(path, "by mode", (1.4**2 + 1 - 0.6**2) / 2, {"a": 3.6, "b": 0.2})


def test_a_neutral_equation():
    """With u = ẋ, u(t) = 1 + gain u(t − lag) climbs by a power of the gain at each lag."""
    model = hy.Automaton()
    gain, lag, u = model.parameter("gain", 0.5), model.parameter("lag", 1.1), model.output("u")
    model.define(u, 1 + gain * model.delayed("earlier", u, lag))
    model.cost("x", rate=u)
    assert_agrees(hy.simulate(model, 3), "x", 3 + 0.5 * 1.9 + 0.25 * 0.8, {"gain": 1.9 + 0.8, "lag": -1})


def test_a_pipe_whose_time_moves_delivers_all_of_a_smooth_flow():
    """The fluid inside, integrated over time, is each part's amount times its own delay."""
    model = hy.Automaton()
    lag, swing, inside = model.parameter("lag", 0.9), model.parameter("swing", 0.4), model.state("inside")
    flow = sp.sin(t) * hy.indicator(t < math.pi)
    model.flow(inside, flow - blocks.delay(model, "pipe", flow, lag + swing * sp.sin(t)))
    model.cost("left", final=inside)
    model.cost("held", rate=inside)
    path = hy.simulate(model, 6)
    assert path.costs["left"] == approx(0, abs=1e-10)
    assert_agrees(path, "held", 2 * 0.9 + 0.4 * math.pi / 2, {"lag": 2, "swing": math.pi / 2})
    with pytest.raises(hy.SimulationError, match="overtake"):
        hy.simulate(model, 6, parameters={"lag": 2, "swing": 1.5})
    with pytest.raises(hy.ModelError, match="needs the whole past"):
        hy.derive(model)


@functools.cache
def alarms():
    """A count at a rate that follows a noisy level late. Its mean is gain × (horizon − lag)."""
    model = hy.Automaton()
    gain, lag = model.parameter("gain", 1.5), model.parameter("lag", 0.9)
    level = model.signal("level", hy.Jumps(hy.Uniform(0, 2), every=hy.Exponential(mean=1)))
    model.cost("count", on={model.transition(rate=gain * model.delayed("seen", level, lag)): 1})
    return model


def test_the_default_gradient_of_a_count_behind_a_delay():
    gradient = hy.estimate(alarms(), 3, paths=1000, rng=1).gradient["count"]
    for name, truth in {"gain": 2.1, "lag": -1.5}.items():
        assert gradient[name].method != "ipa"
        assert abs(gradient[name].mean - truth) < 4 * gradient[name].stderr < 0.5 * abs(truth)


def test_check_minimize_and_steady_state():
    assert set(hy.check(linear_feedback(), 3, rng=1).verdict["x"].values()) == {"consistent"}
    model = hy.Automaton()
    gain, lag = model.parameter("gain", 0.7), model.parameter("lag", 0.9, bounds=(0, 3))
    miss = gain * model.delayed("y", sp.sin(t), lag) - sp.sin(t - 1.3)
    model.cost("miss", rate=hy.indicator(t > 3) * miss**2)
    assert hy.minimize(model, "miss", 9, rng=1).parameters == approx({"gain": 1, "lag": 1.3}, abs=1e-5)
    slopes = hy.steady_state(model, 3000, rng=1).gradient["miss"]
    assert slopes["gain"].mean == approx(0.7 - math.cos(0.4), abs=1e-3)
    assert slopes["lag"].mean == approx(-0.7 * math.sin(0.4), abs=1e-3)


def test_pickles_executors_traces_and_pictures():
    path = pickle.loads(pickle.dumps(hy.simulate(alarms(), 5, rng=1)))
    times = np.linspace(0, 4, 9)
    assert path.state("seen", times + 0.91) == approx(path.state("level", times + 0.01))
    assert hy.simulate(pickle.loads(pickle.dumps(alarms())), 5, rng=1).costs == path.costs
    here = functools.partial(hy.estimate, alarms(), 5, paths=20, rng=1, method="ipa")
    with ThreadPoolExecutor(2) as pool:
        assert here(executor=pool).costs["count"].mean == here().costs["count"].mean
    assert "delayed(level, by lag)" in alarms().to_dot()


def test_a_jump_that_ties_with_the_horizon_is_doubted():
    with pytest.warns(hy.IPAWarning, match="'seen'"):
        hy.simulate(alarms(), 0.9, rng=1)


def test_a_reset_that_reads_a_delayed_value_on_its_kink_is_doubted():
    model = hy.Automaton()
    seen = model.delayed("seen", sp.Abs(t - 1), model.parameter("lag", 1.0))
    model.cost("reading", on={model.transition(on=model.timer("clock", initial=2)): seen})
    with pytest.warns(hy.IPAWarning, match="tie.*'seen'"):
        hy.simulate(model, 3)


@pytest.mark.filterwarnings("ignore::hyipa.IPAWarning")
def test_a_cusp_arrives_with_all_of_its_derivative():
    model = hy.Automaton()
    at, lag = model.parameter("at", 0.7), model.parameter("lag", 0.9)
    model.cost("area", rate=model.delayed("y", sp.Abs(t - at) ** 0.2, lag))
    gradient = {"at": 0.7**0.2 - 1.4**0.2, "lag": -(1.4**0.2)}
    assert_agrees(hy.simulate(model, 3), "area", (0.7**1.2 + 1.4**1.2) / 1.2, gradient, 1e-6)


def test_what_a_delay_cannot_do_is_an_error():
    with pytest.raises(hy.SimulationError, match="cannot read the future"):
        hy.simulate(linear_feedback(), 5, parameters={"share": -0.3})
    with pytest.raises(hy.ModelError, match="needs the whole past"):
        hy.derive(linear_feedback())
    model = hy.Automaton()
    with pytest.raises(hy.ModelError, match="0 or more"):
        model.delayed("ahead", t, -1)
    u, lag = model.output("u"), model.parameter("lag", 0.0)
    model.define(u, sp.sin(50 * t) + model.delayed("y", u, lag + 450 * sp.Max(0, t - 500)) / 2)
    with pytest.raises(hy.SimulationError, match="has a time of 0"):
        hy.simulate(model, 1)
    with pytest.raises(hy.SimulationError, match="further back"):
        hy.simulate(model, 501, parameters={"lag": 1.1})
