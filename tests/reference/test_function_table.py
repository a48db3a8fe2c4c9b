"""Walks the table of functions, and holds each use of each entry against mpmath."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from hyipa.model.functions import FUNCTIONS, Routine, Smooth

FIRST_ARGUMENTS = {"atan2": [(3,)], "polygamma": [(0,), (2,)]}
STRETCHES = [(0.3, 0.9), (1.2, 1.9)]


def cases():
    """Each function with its reference, on the first stretch where that is real."""
    for function in FUNCTIONS:
        name = function.__name__
        for first in FIRST_ARGUMENTS.get(name, [()]):

            def f(u, function=function, first=first):
                return function(*first, u)

            def exact(u, name=name, first=first):
                return getattr(mpmath, name)(*first, u)

            low, high = next(each for each in STRETCHES if mpmath.im(exact(each[0])) == 0)
            yield pytest.param(f, exact, low, high, id=f"{name}{''.join(map(str, first))}")


EVERY = list(cases())
FAR = [
    pytest.param(sp.gamma, mpmath.gamma, -3.9, -3.2, id="gamma between poles"),
    pytest.param(sp.gamma, mpmath.gamma, 2.0, 40.0, id="large gamma"),
    pytest.param(sp.loggamma, mpmath.loggamma, 0.01, 1e4, id="large loggamma"),
    pytest.param(sp.trigamma, lambda u: mpmath.psi(1, u), -1.8, -1.1, id="trigamma between poles"),
    pytest.param(sp.acot, mpmath.acot, -1e6, -3.0, id="negative acot"),
    pytest.param(sp.asec, mpmath.asec, -4.0, -1.1, id="negative asec"),
]


def close(number, rel=1e-9):
    return approx(float(number), rel=rel)


def integral(f, *points):
    return mpmath.quad(f, points, method="gauss-legendre")


def slopes(result, cost):
    return result.gradient[cost]["p"]


def sweep(f, low, high):
    """u runs from low to high in one unit of time, at the speed p."""
    model = hy.Automaton()
    p, u = model.parameter("p", high - low), model.state("u", low)
    model.flow(u, p)
    model.cost("area", rate=f(u))
    return model, u


@pytest.mark.parametrize(("f", "exact", "low", "high"), EVERY + FAR)
def test_in_a_flow_a_reset_a_final_cost_an_output_and_a_replay(f, exact, low, high):
    model, u = sweep(f, low, high)
    kept, speed, middle = model.state("kept"), high - low, (low + high) / 2
    before, after = model.mode("before"), model.mode("after")
    model.transition(before, after, when=hy.t >= 0.5, reset={kept: f(u)})
    model.output("shown", f(u))
    model.cost("reset", final=kept)
    model.cost("final", final=f(u))
    path = hy.simulate(model, 1)
    area = mpmath.quad(exact, [low, middle, high]) / speed
    expected = {
        "area": (area, (exact(high) - area) / speed),
        "reset": (exact(middle), mpmath.diff(exact, middle) / 2),
        "final": (exact(high), mpmath.diff(exact, high)),
    }
    replayed = hy.derive(model).run(path.to_pandas(), 1)
    for cost, (value, slope) in expected.items():
        assert path.costs[cost] == close(value)
        assert slopes(path, cost) == close(slope)
        assert slopes(replayed, cost) == close(slope, 1e-7)
    times = np.array([0.1, 0.7])
    points = low + speed * times
    assert list(path.state("shown", times)) == [close(exact(x)) for x in points]
    along = [close(time * mpmath.diff(exact, x)) for time, x in zip(times, points, strict=True)]
    assert list(path.sensitivity("shown", "p", times)) == along


@pytest.mark.parametrize(("f", "exact", "low", "high"), EVERY)
def test_in_a_guard_and_in_a_narrow_pulse(f, exact, low, high):
    # The pulse is a bell in f(u), a thousandth of the stretch wide, and the guard fires at its top.
    top = low + 0.77 * (high - low)
    level, steepness = float(exact(top)), float(mpmath.diff(exact, top))
    width = 1e-3 * (high - low)
    model, u = sweep(lambda u: sp.exp(-(((f(u) - level) / (steepness * width)) ** 2)), low, high)
    before, after = model.mode("before"), model.mode("after")
    model.transition(before, after, on=hy.crosses(f(u) - level))
    model.cost("wait", rate={before: 1})
    path = hy.simulate(model, 1)

    def bell(x):
        return mpmath.exp(-(((exact(x) - level) / (steepness * width)) ** 2))

    area = integral(bell, top - 8 * width, top, top + 8 * width) / (high - low)
    assert path.costs["area"] == close(area, 1e-8)
    assert slopes(path, "area") == close(-area / (high - low), 1e-6)
    assert path.costs["wait"] == close(0.77)
    assert slopes(path, "wait") == close(-0.77 / (high - low))


def test_the_reciprocal_of_gamma_is_a_pulse_that_comes_out_of_overflow():
    model = hy.Automaton()
    model.cost("area", rate=model.parameter("p", 1.0) / sp.gamma(1 + ((hy.t - 37) / 0.01) ** 2))
    area = 0.02 * mpmath.quad(lambda u: mpmath.rgamma(1 + u**2), [0, 1, 2, 4, 8])
    assert slopes(hy.simulate(model, 90), "area") == close(area, 1e-7)


def test_the_jump_of_acot_is_an_event():
    model, _ = sweep(sp.acot, -1, 2)
    area = mpmath.quad(mpmath.acot, [-1, 0, 2]) / 3
    path = hy.simulate(model, 1)
    assert path.costs["area"] == close(area)
    for result in (path, hy.derive(model).run(path.to_pandas(), 1)):
        assert slopes(result, "area") == close((mpmath.acot(2) - area) / 3)


@pytest.mark.parametrize(
    ("f", "low", "high"),
    [
        (sp.gamma, 0.7, -0.4),
        (sp.gamma, -20.5, -21.5),
        (sp.factorial, -1.5, -2.5),
        (sp.digamma, -0.5, -1.5),
        (sp.loggamma, -1.8, -1.2),
        (sp.asec, 2, -2),
        (sp.acoth, 2, -2),
    ],
)
def test_a_flow_through_a_pole_or_out_of_the_domain_fails(f, low, high):
    with pytest.raises(hy.SimulationError):
        hy.simulate(sweep(f, low, high)[0], 1, max_events=2000)


def test_a_replay_through_a_pole_is_refused():
    with pytest.raises(hy.DataError):
        hy.derive(sweep(sp.gamma, -20.5, -21.5)[0]).online().gradient(1)


@pytest.mark.parametrize(("f", "at"), [(sp.gamma, -2.0), (sp.digamma, -2.0), (sp.loggamma, -1.5)])
def test_a_value_at_a_pole_or_out_of_the_domain_fails(f, at):
    model = hy.Automaton()
    model.cost("c", final=f(model.parameter("p", at)))
    with pytest.raises(hy.SimulationError):
        hy.simulate(model, 1)


def test_an_order_must_be_a_fixed_whole_number():
    model = hy.Automaton()
    with pytest.raises(hy.ModelError, match="order"):
        model.cost("c", final=sp.polygamma(model.parameter("n", 1.0), hy.t))


def test_exported_code_needs_only_the_standard_library():
    source = hy.derive(sweep(sp.gamma, 0.5, 3)[0]).to_python()
    source += "print(Estimator().gradient(1)['area']['p'])"
    done = subprocess.run(
        [sys.executable, "-S", "-"], input=source, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == close((2 - mpmath.quad(mpmath.gamma, [0.5, 3]) / 2.5) / 2.5, 1e-8)


def test_one_entry_is_all_that_a_function_needs(monkeypatch):
    class expm1(sp.Function):
        pass

    entry = Smooth(Routine("expm1", np.expm1, "math.expm1({0})"), slope=sp.exp, saturates=True)
    monkeypatch.setitem(FUNCTIONS, expm1, entry)
    test_in_a_flow_a_reset_a_final_cost_an_output_and_a_replay(expm1, mpmath.expm1, 0.2, 0.9)
