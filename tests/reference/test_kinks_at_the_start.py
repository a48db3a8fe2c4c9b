"""What the set-up reads of signals with kinks: their values just after time 0."""

import math

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

t = hy.t


def assert_cost(model, horizon, value, slope):
    """In the engine, and in the express loop where the model is fit for it."""
    path = hy.simulate(model, horizon, rng=1)
    assert (path.costs["c"], path.gradient["c"]["k"]) == approx((value, slope))
    found = hy.estimate(model, horizon, paths=2, rng=1, workers=1)
    assert (found.costs["c"].mean, found.gradient["c"]["k"].mean) == approx((value, slope))


@pytest.mark.parametrize(
    ("signal", "value", "slope"),
    [
        (lambda k: sp.Piecewise((3 * k, t < 4), (50, True)), 4.5, 3),
        (lambda k: sp.Max(1 + t, k**2) + sp.Abs(t - k), 3.75, 4),
        (lambda k: sp.Min(k, 2), 1.5, 1),
        (lambda k: k * sp.floor(t + 2.5) + sp.Mod(t + 4 * k, 4), 5, 6),
        (lambda k: sp.Piecewise((k, t > 0), (50, True)), 1.5, 1),
        (lambda k: sp.Piecewise((50, sp.cos(t) >= 1), (k, True)), 1.5, 1),
        (lambda k: k * sp.Heaviside(t) + sp.sign(-t), 0.5, 1),
        (lambda k: k * sp.ceiling(t) + sp.Mod(-t, 3), 4.5, 1),
        (lambda k: k * sp.sign(sp.Abs(t) - t / 2), 1.5, 1),
    ],
)
def test_an_initial_state_reads_a_signal_of_time(signal, value, slope):
    model = hy.Automaton()
    u = model.signal("u", signal(model.parameter("k", 1.5)))
    model.cost("c", final=model.state("x", u))
    assert_cost(model, 0.7, value, slope)


def with_a_step():
    model = hy.Automaton()
    return model, model.signal("u", sp.Piecewise((model.parameter("k", 1.5), t < 1), (-9, True)))


def test_a_first_timer_and_the_arguments_of_a_draw():
    model, u = with_a_step()
    rings = model.transition(on=model.timer("clock", initial=hy.Uniform(2 * u, 2 * u)))
    model.cost("c", on={rings: t})
    assert_cost(model, 5, 3, 2)


def test_the_first_value_and_holding_time_of_a_process():
    model, u = with_a_step()
    model.cost("c", rate=model.signal("held", hy.OnOff(u, 0, on=u, off=100)))
    assert_cost(model, 5, 2.25, 3)


@pytest.mark.parametrize(("speed", "push", "value"), [(2, -1, 3), (-2, 1, 7.5), (0, 1, 3), (0, -1, 7.5)])
def test_a_signal_of_a_state_on_a_jump_follows_a_flow_that_reads_a_later_state(speed, push, value):
    model = hy.Automaton()
    k, x = model.parameter("k", 1.5), model.state("x", 0)
    y = model.state("y", model.signal("u", sp.Piecewise((2 * k, x > 0), (5 * k, True))))
    v = model.state("v", speed)
    model.mode("m", {x: v, v: push})
    model.cost("c", final=y)
    assert_cost(model, 1, value, value / 1.5)


def test_a_state_whose_flow_reads_what_is_set_from_its_side():
    def model_from(start):
        model = hy.Automaton()
        k, x = model.parameter("k", 1.5), model.state("x", start)
        y = model.state("y", model.signal("u", k * sp.sign(x)))
        model.mode("m", {x: y * x + y})
        model.cost("c", final=x)
        return model

    assert_cost(model_from(1), 1, 2 * math.exp(1.5) - 1, 2 * math.exp(1.5))
    with pytest.raises(hy.SimulationError, match="exactly on a jump"):
        hy.simulate(model_from(0), 1)


def test_a_corner_that_a_parameter_moves_off_time_0_warns():
    model = hy.Automaton()
    u = model.signal("u", sp.Max(model.parameter("k", 0.0), t))
    model.cost("c", final=model.state("x", u))
    with pytest.warns(hy.IPAWarning, match="exactly at one of its kinks"):
        hy.simulate(model, 1)
