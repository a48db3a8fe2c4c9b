"""Replay between events, against closed forms and mpmath's quadrature. No engine runs here."""

import math
import subprocess
import sys

import mpmath
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

t = hy.t


def slope(model, horizon, **settings):
    return hy.derive(model, parameters=settings).online().gradient(horizon)["c"]["theta"]


def cascade():
    """theta fills x, which leaks at the rate a into y, which leaks at the rate b."""
    model = hy.Automaton()
    theta, a, b = model.parameter("theta", 1.0), model.constant("a", 1.0), model.constant("b", 2.0)
    x, y = model.state("x"), model.state("y")
    model.mode("only", {x: theta - a * x, y: x - b * y})
    model.cost("c", rate=x**2 + y)
    return model


def cascade_slope(a, b, horizon):
    with mpmath.workdps(250):
        a, b, end = mpmath.mpf(a) + 1e-40, mpmath.mpf(b) + 2e-40, mpmath.mpf(horizon)

        def decay(rate):
            return -mpmath.expm1(-rate * end) / rate

        squares = (end - 2 * decay(a) + decay(2 * a)) / a**2
        return float(2 * squares + ((end - decay(b)) / b - (decay(a) - decay(b)) / (b - a)) / a)


@pytest.fixture(scope="module")
def exported_cascade():
    return hy.derive(cascade()).to_python()


@pytest.mark.parametrize("horizon", [1e-9, 1e-3, 5.5, 1e9])
@pytest.mark.parametrize(
    ("a", "b"),
    [(1, 2), (1e-7, 3), (2e-4, 5e-4), (1, 1 + 1e-9), (1, 1.001), (3, 3), (0, 1), (0, 0), (1e6, 1e-6)],
)
def test_closed_forms_do_not_cancel(exported_cascade, a, b, horizon):
    module = {}
    exec(exported_cascade, module)
    module["SETTINGS"].update(a=a, b=b)
    found = module["Estimator"]().gradient(horizon)["c"]["theta"]
    assert found == approx(cascade_slope(a, b, horizon), rel=1e-9, abs=0)


def test_a_rate_that_is_zero_when_derived_may_be_tuned():
    online = hy.derive(cascade(), parameters={"a": 0}).online()._continued({"a": 0.5}, restarted=True)
    assert online.gradient(3)["c"]["theta"] == approx(cascade_slope(0.5, 2, 3), rel=1e-9)


@pytest.mark.parametrize("leak", [0, 1e-12, 1e-5, 2])
def test_a_leak_that_is_measured(leak):
    model = hy.Automaton()
    x, rate = model.state("x"), model.signal("rate", hy.Jumps(hy.Uniform(0, 1), every=100))
    model.mode("only", {x: model.parameter("theta", 1.0) - rate * x})
    model.cost("c", final=x)
    found = hy.derive(model).online().gradient(4, **{"rate initial": leak})["c"]["theta"]
    assert found == approx(-math.expm1(-4 * leak) / leak if leak else 4, rel=1e-10)


@pytest.mark.parametrize("leak", [0, 1])
def test_a_power_of_a_small_difference_is_not_multiplied_out(leak):
    model = hy.Automaton()
    x = model.state("x", 1e5)
    model.mode("only", {x: model.parameter("theta", 1.0) - leak * (x - 1e5)})
    model.cost("c", rate=(x - 1e5) ** 4)
    right = mpmath.quad(lambda s: 4 * (-mpmath.expm1(-s) if leak else s) ** 4, [0, 2])
    assert slope(model, 2) == approx(float(right), rel=1e-7)


def logistic(u):
    return 1 / (1 + sp.exp(-u))


WIDTH = 1e-3
PULSES = {
    "sech": (lambda u: sp.sech(u) ** 2, 2),
    "gaussian": (lambda u: sp.exp(-(u**2)), math.sqrt(math.pi)),
    "lorentzian": (lambda u: 1 / (1 + u**2) ** 2, math.pi / 2),
    "flat top": (lambda u: 1 / (1 + u**80), math.pi / 40 / math.sin(math.pi / 80)),
    "logistic": (lambda u: logistic(u) * logistic(-u), 1),
    "tanh": (lambda u: sp.tanh(u + 1) - sp.tanh(u - 1), 4),
    "erf": (lambda u: sp.erf(u + 1) - sp.erf(u - 1), 4),
    "gumbel": (lambda u: sp.exp(-u - sp.exp(-u)), 1),
    "power": (lambda u: 2 ** -(u**2), math.sqrt(math.pi / math.log(2))),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("of_state", [False, True])
def test_no_pulse_is_stepped_over(name, of_state):
    model, (shape, area) = hy.Automaton(), PULSES[name]
    theta, x = model.parameter("theta", 1.0), model.state("x")
    model.mode("only", {x: theta if of_state else 0})
    model.cost("c", rate=theta * (1 + shape(((x if of_state else t) - 37.3) / WIDTH) / WIDTH))
    # A state that moves at the speed theta spends 1 / theta as long in the pulse.
    assert slope(model, 100) == approx(100 if of_state else 100 + area, rel=1e-7)


@pytest.mark.parametrize("power", [16, 1000, 10**6])
def test_nor_a_high_power_of_a_sine(power):
    model = hy.Automaton()
    model.cost("c", rate=model.parameter("theta", 1.0) * (1 + sp.sin(t) ** power))
    area = float(mpmath.beta(0.5, (power + 1) / 2))
    assert slope(model, 3 * math.pi) - 3 * math.pi == approx(3 * area, rel=1e-7)


def test_a_stiff_flow():
    model, k = hy.Automaton(), 1e8
    x = model.state("x")
    model.mode("only", {x: k * (model.parameter("theta", 1.0) * sp.cos(t) - x)})
    model.cost("c", final=x)
    assert slope(model, 20) == approx(math.cos(20) + math.sin(20) / k, rel=1e-9)


def test_a_small_term_beside_a_large_one():
    model = hy.Automaton()
    theta, x, y = model.parameter("theta", 1.0), model.state("x", 1e9), model.state("y")
    model.mode("only", {x: theta * x * sp.cos(t), y: 1e-30 * theta * x})
    model.cost("c", final=y)
    right = mpmath.quad(lambda s: (1 + mpmath.sin(s)) * mpmath.exp(mpmath.sin(s)), [0, 2, 4, 6])
    assert slope(model, 6) == approx(1e-21 * float(right), rel=1e-9, abs=0)


def onset(power, start=0.5):
    model = hy.Automaton()
    model.cost("c", rate=sp.Max(t - model.parameter("theta", start), 0) ** power)
    online = hy.derive(model).online()
    online.observe(start, "t > theta")
    return online.gradient(start + 1)["c"]["theta"]


@pytest.mark.parametrize("power", [1.05, 1.5, 2.5])
def test_an_onset_with_a_finite_slope(power):
    assert onset(power) == approx(-1, rel=1e-9)


@pytest.mark.parametrize("late", [-1e-12, 0, 1e-12])
def test_a_root_that_ends_at_an_event_whose_time_is_rounded(late):
    model = hy.Automaton()
    x = model.state("x", model.parameter("theta", 0.7))
    model.mode("only", {x: -1})
    model.cost("c", rate=sp.Max(x, 0) ** 1.5)
    online = hy.derive(model).online()
    online.observe(0.7 + late, "x < 0", x=0)
    assert online.gradient(2)["c"]["theta"] == approx(0.7**1.5, rel=1e-9)


def test_a_power_of_time_from_zero_in_its_exponent():
    model = hy.Automaton()
    model.cost("c", rate=t ** model.parameter("theta", 0.5))
    assert slope(model, 1) == approx(-1 / 1.5**2, rel=1e-9)


def test_an_onset_with_an_infinite_slope_is_refused():
    with pytest.raises(hy.DataError, match="singular"):
        onset(0.05)


@pytest.mark.parametrize(
    "flow",
    [
        lambda x, theta: (t + theta - 1 + 1e-17) ** 0.05,
        lambda x, theta: ((t - theta) ** 2 + 1e-60) ** 0.025,
        lambda x, theta: theta / (t - 1.3),
        lambda x, theta: theta * (1 - t) ** 0.3,
        lambda x, theta: theta + 4 * x**2,
    ],
)
def test_a_singularity_with_no_event_is_refused(flow):
    model = hy.Automaton()
    x = model.state("x")
    model.mode("only", {x: flow(x, model.parameter("theta", 1.0))})
    model.cost("c", final=x)
    with pytest.raises(hy.DataError, match="singular"):
        slope(model, 2)


def test_the_integrator_needs_only_the_standard_library(exported_cascade):
    use = "print(Estimator().gradient(1e-4)['c']['theta'])"
    done = subprocess.run(
        [sys.executable, "-S", "-E"], input=(exported_cascade + use).encode(), capture_output=True
    )
    assert float(done.stdout) == approx(cascade_slope(1, 2, 1e-4), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda z: 1 / (1 + sp.exp(-z - 1)) - 1 / (1 + sp.exp(1 - z)), 2),
        (lambda z: 2 ** -(z**2), math.sqrt(math.pi / math.log(2))),
    ],
)
def test_a_pulse_with_long_decimals_in_its_exponent_derives_and_replays(shape, area):
    model = hy.Automaton()
    height, x = model.parameter("height", 1.0), model.state("x", 0)
    model.flow(x, height * shape((hy.t - 0.7) / 0.003) / 0.003)
    model.cost("end", final=x)
    log = hy.simulate(model, 2).to_pandas()
    assert hy.derive(model).run(log, 2).gradient["end"]["height"] == pytest.approx(area)


def test_a_stiff_state_fed_by_a_pulse_whose_tails_cancel_replays():
    """All of the pulse, of area 4, flows out. In its tails the cost's rate is nothing but rounding."""
    model = hy.Automaton()
    height, x, z = model.parameter("height", 1.0), model.state("x", 0), (hy.t - 0.7) / 0.003
    model.flow(x, height * (sp.erf(z + 1) - sp.erf(z - 1)) / 0.003 - 1e6 * x)
    model.cost("outflow", rate=1e6 * x)
    assert hy.derive(model).online().gradient(2)["outflow"]["height"] == pytest.approx(4)
