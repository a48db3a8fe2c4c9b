"""Smooth functions in flows, against closed forms."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.integrate import quad

import hyipa as hy

NAMES = "exp log sqrt cbrt sin cos tan cot sec csc asin acos atan sinh cosh tanh coth sech csch asinh atanh"
FUNCTIONS = {
    **{name: getattr(sp, name) for name in (*NAMES.split(), "erf", "erfc")},
    "acosh": lambda u: sp.acosh(1 + u),
    "reciprocal": lambda u: 1 / u,
    "seventh power": lambda u: u**7,
    "real power": lambda u: u**-1.7,
    "power of two": lambda u: 2**u,
    "own power": lambda u: u**u,
    "named numbers": lambda u: sp.pi * u + sp.E,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_of_a_moving_state(name):
    # u runs from 0.2 to 0.9 at speed p, so y = (1 / p) times the integral of f over that range.
    f = FUNCTIONS[name]
    model = hy.Automaton()
    p, u, y = model.parameter("p", 0.35), model.state("u", 0.2), model.state("y")
    model.mode("running", flow={u: p, y: f(u)})
    path = hy.simulate(model, 2)
    value = quad(lambda s: float(f(sp.Float(s))), 0.2, 0.9, epsabs=1e-13, epsrel=1e-13)[0] / 0.35
    assert path.state("y") == approx(value, rel=1e-10)
    assert path.sensitivity("y", "p") == approx((2 * float(f(sp.Float(0.9))) - value) / 0.35, rel=1e-10)


t, k = sp.symbols("t k")
SOLUTIONS = {
    "decay": (lambda x, k: -k * x, sp.exp(-k * t)),
    "logistic": (lambda x, k: k * x * (1 - x), 1 / (1 + 3 * sp.exp(-k * t))),
    "gompertz": (lambda x, k: -k * x * sp.log(x), sp.exp(-sp.exp(-k * t))),
    "draining tank": (lambda x, k: -k * sp.sqrt(x), (2 - k * t / 2) ** 2),
    "pendulum": (lambda x, k: k * sp.sin(x), 2 * sp.atan(sp.exp(k * t))),
    "forced": (lambda x, k: x * sp.cos(k * hy.t), sp.exp(sp.sin(k * t) / k)),
    "exponent": (lambda x, k: x**k, (1 + (1 - k) * t) ** (1 / (1 - k))),
    "flat start": (lambda x, k: k * hy.t**30 / 3**30, k * t**31 / (31 * 3**30)),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_state_and_sensitivity_at_any_time(name):
    flow, solution = SOLUTIONS[name]
    model = hy.Automaton()
    x = model.state("x", float(solution.subs({t: 0, k: 0.7})))
    model.mode("running", flow={x: flow(x, model.parameter("k", 0.7))})
    path, times = hy.simulate(model, 4), np.linspace(0, 4, 23)
    assert path.state("x", times) == approx(sp.lambdify((t, k), solution)(times, 0.7), rel=1e-10)
    slopes = sp.lambdify((t, k), solution.diff(k))(times, 0.7)
    assert path.sensitivity("x", "k", times) == approx(slopes, rel=1e-10)


def test_oscillator_keeps_its_phase_over_many_turns():
    model = hy.Automaton()
    w, x, v = model.parameter("w", 3.0), model.state("x", 1), model.state("v")
    model.mode("swinging", flow={x: v, v: -(w**2) * x})
    model.cost("position", final=x)
    path = hy.simulate(model, 200)
    assert path.costs["position"] == approx(math.cos(600), rel=1e-10)
    assert path.gradient["position"]["w"] == approx(-200 * math.sin(600), rel=1e-9)
    assert hy.simulate(model, 200, rtol=1e-7).costs["position"] == approx(math.cos(600), abs=1e-4)


def test_sensitivity_is_accurate_while_the_state_rests_at_an_equilibrium():
    model = hy.Automaton()
    x = model.state("x", model.parameter("start", 0.0))
    model.mode("running", flow={x: -sp.sin(x)})
    assert hy.simulate(model, 20).sensitivity("x", "start") == approx(math.exp(-20), rel=1e-8, abs=0)


def test_blow_up_is_an_error_at_its_time():
    model = hy.Automaton()
    x = model.state("x", 1)
    model.mode("running", flow={x: x**2})
    with pytest.raises(hy.SimulationError, match=r"'x'.*test_smooth_flows.py, line \d+") as raised:
        hy.simulate(model, 2)
    assert raised.value.time == approx(1)
