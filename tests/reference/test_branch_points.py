"""Derivatives with an integrable singularity, against Leibniz's rule."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.integrate import quad

import hyipa as hy

EDGE, HORIZON = 0.7, 1.2
LAWS = {
    "0.01": lambda u: u**0.01,
    "0.2": lambda u: u**0.2,
    "root": sp.sqrt,
    "1.5": lambda u: u**1.5,
    "two powers": lambda u: u**0.05 + sp.cos(u) * u**0.1,
    "logarithm": lambda u: 1 / sp.log(u / 9),
    "entropy": lambda u: u * sp.log(u),
    "arccosine": lambda u: sp.acos(1 - u) ** 0.25,
}


def slope(model, **options):
    return hy.simulate(model, HORIZON, max_events=100_000, **options).gradient["total"]["edge"]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("name", LAWS)
def test_a_rate_that_starts_or_ends_at_a_branch_point(name, side):
    model = hy.Automaton()
    u = side * (hy.t - model.parameter("edge", EDGE))
    model.cost("total", rate=sp.Piecewise((LAWS[name](u), u > 0), (0, True)))
    right = -side * float(LAWS[name](sp.Float(HORIZON - EDGE if side > 0 else EDGE)))
    assert slope(model) == approx(right, rel=1e-6)
    assert slope(model, rtol=1e-4) == approx(right, rel=1e-2)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("power", [0.03, 0.3])
def test_a_state_that_passes_a_cusp(power, stiff):
    # With x = exp(t), the total is the integral of |x - e^edge|^power in x.
    model = hy.Automaton()
    x, total = model.state("x", 1), model.state("gathered")
    model.flow(x, x)
    model.flow(total, x * abs(x - sp.exp(model.parameter("edge", EDGE))) ** power)
    if stiff:
        follower = model.state("follower")
        model.flow(follower, 1e7 * (total - follower))
    model.cost("total", final=total)
    level = math.exp(EDGE)
    right = level * ((level - 1) ** power - (math.exp(HORIZON) - level) ** power)
    assert slope(model) == approx(right, abs=1e-7)


@pytest.mark.parametrize("way", [1, -1])
def test_a_branch_point_in_a_state_s_own_flow(way):
    # The time to go from 0 to the end is the integral of 1 / speed.
    model = hy.Automaton()
    x, edge = model.state("x"), model.parameter("edge", EDGE)
    model.flow(x, 1 + sp.Max(way * (x - edge), 0) ** 0.05)
    model.transition(when=x >= 1, stop=True)
    model.cost("total", final=hy.t)
    far = 1 - EDGE if way > 0 else EDGE
    assert slope(model) == approx(way * (1 - 1 / (1 + far**0.05)), rel=1e-6)


def test_a_branch_point_at_the_start_of_the_path():
    model = hy.Automaton()
    x = model.state("x", model.parameter("edge", 0.0))
    model.flow(x, 1)
    model.cost("total", rate=x**0.05)
    assert slope(model) == approx(HORIZON**0.05, rel=1e-6)


def test_a_branch_point_that_a_timer_opens():
    model = hy.Automaton()
    edge = model.parameter("edge", EDGE)
    waiting, open_ = model.mode("waiting"), model.mode("open")
    model.transition(waiting, open_, on=model.timer("opens", initial=edge))
    model.cost("total", rate={open_: (hy.t - edge) ** 0.05})
    assert slope(model) == approx(-((HORIZON - EDGE) ** 0.05), rel=1e-6)


def accelerating(power):
    model = hy.Automaton()
    x = model.state("x")
    model.flow(x, sp.Max(hy.t - model.parameter("edge", EDGE), 0))
    model.cost("total", rate=x**power)
    return model


def test_a_base_that_leaves_zero_with_no_speed_is_right_or_loud():
    assert slope(accelerating(0.5)) == approx(-(HORIZON - EDGE) / math.sqrt(2), rel=1e-6)
    with pytest.warns(hy.IPAWarning, match="Keep the base from 0"):
        slope(accelerating(0.02))


def test_a_base_that_touches_zero_is_loud():
    model = hy.Automaton()
    model.cost("total", rate=(1 - sp.cos(hy.t - model.parameter("edge", EDGE))) ** 0.05)
    with pytest.warns(hy.IPAWarning, match="Keep the base from 0"):
        slope(model)


def test_a_branch_point_on_a_fixed_event_is_loud():
    model = hy.Automaton()
    model.cost(
        "total", rate=sp.Piecewise(((model.parameter("edge", 1.0) - hy.t) ** 0.05, hy.t < 1), (0, True))
    )
    with pytest.warns(hy.IPAWarning, match="Keep the base from 0"):
        slope(model)


def test_leaving_a_branch_point_by_a_rounding_error_is_no_blow_up():
    model = hy.Automaton()
    model.cost("excess", rate=sp.Max(0, sp.sin(hy.t / 3) - model.constant("level", 0.1)) ** 1.5)
    for level in np.linspace(0.05, 0.6, 40):
        area, _ = quad(lambda t, low: (math.sin(t / 3) - low) ** 1.5, 3 * math.asin(level), 4, args=(level,))
        assert hy.simulate(model, 4, parameters={"level": level}).costs["excess"] == pytest.approx(
            area, rel=1e-8
        )
