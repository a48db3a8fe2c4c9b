"""Kinks become events, so costs that contain them have the right gradient."""

import math

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

P, T = 1.3, 3.0

# name: (a rate in x = t and p, its integral up to T, the derivative of that in p)
RATES = {
    "indicator": (lambda x, p: 5 * hy.indicator(x >= p), 5 * (T - P), -5),
    "and": (lambda x, p: hy.indicator((x > p) & (x < 2 * p)), P, 1),
    "or": (lambda x, p: hy.indicator((x < p) | (x > 2 * p)), T - P, -1),
    "xor": (lambda x, p: hy.indicator((x > p) ^ (x > 2 * p)), P, 1),
    "heaviside": (lambda x, p: sp.Heaviside(x - p), T - P, -1),
    "sign": (lambda x, p: sp.sign(x - p), T - 2 * P, -2),
    "abs": (lambda x, p: sp.Abs(x - p), (P**2 + (T - P) ** 2) / 2, 2 * P - T),
    "min": (lambda x, p: sp.Min(x, p), P * T - P**2 / 2, T - P),
    "max": (lambda x, p: sp.Max(x, p), (P**2 + T**2) / 2, P),
    "min of three": (lambda x, p: sp.Min(x, p, T - x), P * (T - P), T - 2 * P),
    "piecewise": (lambda x, p: sp.Piecewise((x, x < p), (4, x < 2 * p), (0, True)), P**2 / 2 + 4 * P, P + 4),
    "floor": (lambda x, p: sp.floor(x / p), 2 * T - 3 * P, -3),
    "falling floor": (lambda x, p: sp.floor(-x / p), 3 * P - 3 * T, 3),
    "ceiling": (lambda x, p: sp.ceiling(x / p), 3 * T - 3 * P, -3),
    "mod": (lambda x, p: sp.Mod(x, p), P**2 + (T - 2 * P) ** 2 / 2, 2 * P - 2 * (T - 2 * P)),
    "mod of a negative": (
        lambda x, p: sp.Mod(-x, p),
        P * T - P**2 - (T - 2 * P) ** 2 / 2,
        T - 2 * P + 2 * (T - 2 * P),
    ),
    # The angle is p x, less a turn once that passes pi.
    "atan2": (
        lambda x, p: sp.atan2(sp.sin(p * x), sp.cos(p * x)),
        P * T**2 / 2 - 2 * math.pi * (T - math.pi / P),
        T**2 / 2 - 2 * math.pi**2 / P**2,
    ),
    "abs in max": (lambda x, p: sp.Max(0, p / 2 - sp.Abs(x - p)), P**2 / 4, P / 2),
    "abs in indicator": (lambda x, p: hy.indicator(sp.Abs(x - 1.5) < p), 2 * P, 2),
    "mod in indicator": (lambda x, p: hy.indicator(sp.Mod(x, p) < p / 2), T - P, -1),
    "guarded root": (
        lambda x, p: sp.Piecewise((sp.log(x - p + 1), x > p), (0, True)),
        (T - P + 1) * math.log(T - P + 1) - (T - P),
        -math.log(T - P + 1),
    ),
    "square wave": (lambda x, p: sp.sign(sp.sin(p * x)), 2 * math.pi / P - T, -2 * math.pi / P**2),
}


@pytest.mark.parametrize("place", ["cost", "flow", "output"])
@pytest.mark.parametrize("kink", RATES)
def test_integral_of_a_kink(kink, place):
    make_rate, value, slope = RATES[kink]
    model = hy.Automaton()
    p, x, y = model.parameter("p", P), model.state("x"), model.state("y")
    rate = make_rate(x, p)
    running = model.mode("running", flow={x: 1, y: rate if place == "flow" else 0})
    if place == "output":
        rate = model.output("kinked", {running: rate})
    model.cost("total", rate=0 if place == "flow" else rate, final=y)
    path = hy.simulate(model, T)
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx((value, slope), rel=1e-9)


def ramp():
    model = hy.Automaton()
    p, x = model.parameter("p", P), model.state("x")
    model.mode("running", flow={x: 2})
    return model, p, x


def test_kink_is_listed_as_an_event():
    model, p, x = ramp()
    model.cost("total", rate=sp.Max(x, p))
    (event,) = hy.simulate(model, T).events
    assert (event.time, event.time_gradient["p"]) == approx((P / 2, 0.5))
    assert event.kind == "endogenous"


def test_kink_in_a_states_own_flow():
    model = hy.Automaton()
    p, x = model.parameter("p", 2.0), model.state("x", 1)
    model.mode("growing", flow={x: sp.Min(x, p)})
    path = hy.simulate(model, T)
    assert path.state("x") == approx(2 * (1 + T - math.log(2)))
    assert path.sensitivity("x", "p") == approx(T - math.log(2))


def test_kink_in_a_timer_rate():
    model, p, x = ramp()
    work = model.timer("work", rate=1 + 3 * hy.indicator(x > p), initial=5)
    model.transition(on=work, stop=True)
    model.cost("duration", final=hy.t)
    path = hy.simulate(model, T)
    assert path.time == approx(P / 2 + (5 - P / 2) / 4)
    assert path.gradient["duration"]["p"] == approx(3 / 8)


def test_kinks_in_a_guard_a_reset_and_a_final_cost():
    model, p, x = ramp()
    y = model.state("y")
    model.transition(when=sp.Abs(x - 1) >= p, reset={y: sp.Max(x**2, 1)}, stop=True)
    model.cost("total", final=sp.Abs(1 - y))
    path = hy.simulate(model, T)
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx(((1 + P) ** 2 - 1, 2 * (1 + P)))


def test_kink_crossed_by_a_jump_moves_with_that_jump():
    model = hy.Automaton()
    p, x = model.parameter("p", P), model.state("x")
    model.transition(on=model.timer("wait", initial=p**2), reset={x: 5})
    model.cost("total", rate=sp.floor(x / 2) + hy.indicator(x > 1))
    path = hy.simulate(model, T)
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx((3 * (T - P**2), -6 * P))


def test_kink_in_parameters_alone_follows_each_call():
    model = hy.Automaton()
    model.cost("total", rate=sp.Abs(model.parameter("p", 1.0)))
    slopes = [hy.simulate(model, T, parameters={"p": p}).gradient["total"]["p"] for p in (1, -1)]
    assert slopes == approx([T, -T])


def test_brief_excursion_is_not_missed():
    model = hy.Automaton()
    p = model.parameter("p", 1e-4)
    model.cost("inside", rate=hy.indicator((hy.t - 7) ** 2 < p**2))
    path = hy.simulate(model, 100)
    assert (path.costs["inside"], path.gradient["inside"]["p"]) == approx((2e-4, 2), rel=1e-5)


def test_root_of_a_kink_is_integrable():
    model = hy.Automaton()
    model.cost("total", rate=sp.sqrt(sp.Abs(hy.t - model.parameter("p", 1.3))))
    assert hy.simulate(model, 3, wrt=[]).costs["total"] == approx((1.3**1.5 + 1.7**1.5) / 1.5)


def test_root_of_a_kink_has_its_gradient():
    model = hy.Automaton()
    model.cost("total", rate=sp.sqrt(sp.Abs(hy.t - model.parameter("p", 1.3))))
    assert hy.simulate(model, 3).gradient["total"]["p"] == approx(1.3**0.5 - 1.7**0.5, rel=1e-5)


def test_step_in_time_alone_is_exogenous():
    model = hy.Automaton()
    model.cost("total", rate=sp.floor(hy.t))
    assert {event.kind for event in hy.simulate(model, 2.5).events} == {"exogenous"}
