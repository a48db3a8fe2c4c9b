"""No pulse is stepped over, by either stepper and at any `rtol`. Areas are closed forms."""

import math

import pytest
import sympy as sp
from pytest import approx
from scipy.special import beta, i0e

import hyipa as hy

CENTRE, WIDTH, HORIZON = 37.0, 0.01, 90.0


def logistic(u):
    return 1 / (1 + sp.exp(-u))


PULSES = {
    "sech squared": (lambda u: sp.sech(u) ** 2, 2),
    "one over cosh": (lambda u: 1 / sp.cosh(u), math.pi),
    "high power of sech": (lambda u: sp.sech(u) ** 120, beta(60, 0.5)),
    "gaussian": (lambda u: sp.exp(-(u**2)), math.sqrt(math.pi)),
    "super-gaussian": (lambda u: sp.exp(-(u**8)), 2 * math.gamma(9 / 8)),
    "power of a lorentzian": (lambda u: (1 + u**2) ** -3, beta(2.5, 0.5)),
    "lorentzian that underflows": (lambda u: (1 + u**2) ** -200, beta(199.5, 0.5)),
    "real power of a lorentzian": (lambda u: (1 + u**2) ** -90.3, beta(89.8, 0.5)),
    "hill that overflows": (lambda u: 1 / (1 + u**100), 2 * (math.pi / 100) / math.sin(math.pi / 100)),
    "tanh": (lambda u: sp.tanh(u + 1) - sp.tanh(u - 1), 4),
    "erf": (lambda u: sp.erf(u + 1) - sp.erf(u - 1), 4),
    "logistic density": (lambda u: sp.exp(-u) / (1 + sp.exp(-u)) ** 2, 1),
    "ratio of hyperbolics": (lambda u: sp.sinh(u) ** 2 / sp.cosh(u) ** 4, 2 / 3),
    "logistics": (lambda u: logistic(u + 1) - logistic(u - 1), 2),
}


def driven(rate, stiff, of_state=False):
    """x gathers gain × rate(time). A stiff follower of x puts the implicit stepper in charge."""
    model = hy.Automaton()
    x, clock = model.state("x", 1), model.state("clock")
    model.flow(clock, 1)
    model.flow(x, model.parameter("gain", 1.0) * rate(clock if of_state else hy.t, model))
    if stiff:
        follower = model.state("follower", 1)
        model.flow(follower, 1e7 * (x - follower))
    model.cost("x", final=x)
    return model


def assert_area(model, area):
    for rtol, accuracy in ((1e-14, 1e-6), (1e-3, 1e-2)):
        path = hy.simulate(model, HORIZON, rtol=rtol, max_events=200_000)
        assert (path.costs["x"] - 1, path.gradient["x"]["gain"]) == approx((area, area), rel=accuracy)


@pytest.mark.parametrize(("stiff", "of_state"), [(False, False), (True, True)])
@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_has_its_area(name, stiff, of_state):
    shape, area = PULSES[name]

    def rate(time, model):
        return shape((time - model.parameter("centre", CENTRE)) / WIDTH)

    assert_area(driven(rate, stiff, of_state), area * WIDTH)


TURN = 2 * math.pi / HORIZON
OTHERS = {
    "von mises": (lambda s: sp.exp(1e5 * (sp.cos(TURN * s - 2) - 1)), HORIZON * i0e(1e5)),
    "power of a sine": (lambda s: sp.sin(TURN * s) ** 4000, HORIZON * beta(2000.5, 0.5) / math.pi),
    "after a branch point": (lambda s: sp.exp(-1e6 * (sp.sqrt(s) - 5) ** 2), math.sqrt(math.pi) / 100),
    "hills": (
        lambda s: 1 / (1 + (s / 31) ** 200) - 1 / (1 + (s / 30) ** 200),
        (math.pi / 200) / math.sin(math.pi / 200),
    ),
    "nearly from the top": (lambda s: sp.exp(-((s - 1e-5) ** 8)), math.gamma(9 / 8) + 1e-5),
    "arctangents": (
        lambda s: sp.atan(1e4 * (s - 44.9)) - sp.atan(1e4 * (s - 45.1)),
        0.4 * math.atan(45e4),
    ),
}


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_other_sharp_rates(name, stiff):
    rate, area = OTHERS[name]
    assert_area(driven(lambda time, _: rate(time), stiff), area)


@pytest.mark.parametrize("rtol", [1e-14, 1e-3])
@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    ("shape", "half_width"), [(sp.sech, math.acosh(2)), (lambda u: (1 + u**2) ** -4, (2**0.25 - 1) ** 0.5)]
)
def test_a_pulse_in_a_guard_fires(shape, half_width, stiff, rtol):
    model = hy.Automaton()
    width, level = model.parameter("width", WIDTH), model.state("level", 1)
    model.flow(level, (1e7 if stiff else 1) * (0.5 - level))
    model.transition(when=shape((hy.t - CENTRE) / width) >= level, stop=True)
    model.cost("time", final=hy.t)
    path = hy.simulate(model, HORIZON, rtol=rtol, max_events=200_000)
    assert path.gradient["time"]["width"] == approx(-half_width, rel=1e-6)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("jump", [1e-2, 1e-5])
def test_a_loose_rtol_keeps_a_small_jump_of_the_flow(jump, stiff):
    model = hy.Automaton()
    x = model.state("x", 1)
    slow, fast = model.mode("slow", {x: -(x**2)}), model.mode("fast", {x: -(1 + jump) * x**2})
    model.transition(slow, fast, on=model.timer("switch", initial=model.parameter("wait", 1.0)))
    if stiff:
        follower = model.state("follower", 1)
        model.flow(follower, 1e7 * (x - follower))
    model.cost("x", final=x)
    slope = hy.simulate(model, 3, rtol=1e-3).gradient["x"]["wait"]
    assert slope == approx(jump / (4 + 2 * jump) ** 2, rel=0.02)


def test_a_loose_rtol_keeps_close_guards_apart():
    model = hy.Automaton()
    x = model.state("x", 1)
    model.flow(x, x)
    before, between, after = (model.mode(name) for name in ("before", "between", "after"))
    model.transition(before, between, when=x >= 2)
    model.transition(between, after, when=x >= model.parameter("top", 2.0001))
    model.cost("time", rate={between: 1})
    path = hy.simulate(model, 2, rtol=1e-3)
    assert (path.costs["time"], path.gradient["time"]["top"]) == approx((math.log(1.00005), 1 / 2.0001))


def oscillator_with_a_wall(wall):
    """x = size sin t, and the time that it spends beyond the wall."""
    model = hy.Automaton()
    x, v = model.state("x", 0), model.state("v", model.parameter("size", 1.0))
    model.flow(x, v)
    model.flow(v, -x)
    inside, beyond = model.mode("inside"), model.mode("beyond")
    model.transition(inside, beyond, when=x > wall)
    model.transition(beyond, inside, when=x < wall)
    model.cost("time", rate={beyond: 1})
    return model


@pytest.mark.parametrize("rtol", [1e-12, 1e-9, 1e-6, 1e-3])
def test_a_loose_rtol_finds_every_crossing(rtol):
    path = hy.simulate(oscillator_with_a_wall(0.99), 40 * math.pi, rtol=rtol)
    assert len(path.events) == 40
    accuracy = 1000 * min(rtol, 1e-6)
    assert path.costs["time"] == approx(40 * math.acos(0.99), rel=accuracy)
    assert path.gradient["time"]["size"] == approx(40 * 0.99 / math.sqrt(1 - 0.99**2), rel=accuracy)


def test_a_loose_rtol_takes_fewer_steps_under_a_guard():
    model = oscillator_with_a_wall(2)
    assert hy.simulate(model, 150, rtol=1e-6, max_events=70).costs["time"] == 0
    with pytest.raises(hy.SimulationError, match="steps"):
        hy.simulate(model, 150, max_events=70)


def test_a_crossing_within_the_error_of_loose_steps_is_doubted():
    model = oscillator_with_a_wall(1 - 5e-7)
    assert hy.simulate(model, 3).gradient["time"]["size"] == approx(2000, rel=1e-5)
    with pytest.warns(UserWarning, match="graz"):
        hy.simulate(model, 3, rtol=1e-6)


def test_a_power_of_rounding_noise_does_not_hold_back_a_stiff_flow():
    model = hy.Automaton()
    x, follower = model.state("x", 1), model.state("follower", 1)
    model.mode("running", {x: sp.cos(hy.t) - x + (x - follower) ** 5, follower: 1e9 * (x - follower)})
    right = (math.cos(9) + math.sin(9) + math.exp(-9)) / 2
    assert hy.simulate(model, 9, max_events=5000).state("x") == approx(right)
