"""Draws that stand in several places of one expression, and draws at the ends of their ranges."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import special

import hyipa as hy


def charged(amount):
    """Pays amount(p, x) once, with x uniform on (-1, 1)."""
    model = hy.Automaton()
    p, x = model.parameter("p", 0.3), model.state("x", hy.Uniform(-1, 1))
    rings = model.transition(on=model.timer("clock", initial=1))
    model.cost("paid", on={rings: amount(p, x)})
    return model


def in_three_branches(p, x):
    coin = hy.Bernoulli(p)
    return sp.Piecewise((coin, x > 0.5), (7, x > 0), (2 * coin, x > -0.5), (5 * coin, True))


def in_a_branch_and_a_later_condition(p, x):
    coin = hy.Bernoulli(p)
    return sp.Piecewise((coin, x > 0), (4 * coin + 1, coin > 0.5), (0, True))


def within_another_draw(p, x):
    coin = hy.Bernoulli(p)
    wait = hy.Exponential(mean=1 + coin)
    return sp.Piecewise((wait, x > 0.5), (coin, x > 0), (3 * wait, True))


def in_a_branch_and_outside(p, x):
    coin = hy.Bernoulli(p)
    return sp.Piecewise((coin, x > 0), (0, True)) + sp.exp(coin)


@pytest.mark.parametrize(
    ("amount", "slope"),
    [
        (in_three_branches, 2),
        (in_a_branch_and_a_later_condition, 3),
        (within_another_draw, 2),
        (in_a_branch_and_outside, math.e - 0.5),
    ],
)
def test_a_discrete_draw_is_scored_once(amount, slope):
    found = hy.estimate(charged(amount), 2, paths=100_000, rng=3, workers=1).gradient["paid"]["p"]
    assert found.mean == approx(slope, abs=4 * found.stderr)
    assert found.stderr < 0.05


def test_a_requirement_holds_in_every_branch():
    model = hy.Automaton()
    mean, x = model.parameter("mean", -1.0), model.state("x", -1)
    wait = hy.Exponential(mean=mean)
    model.state("y", sp.Piecewise((wait, x > 0), (2 * wait, True)))
    with pytest.raises(hy.SimulationError, match="must not be negative"):
        hy.simulate(model, 1, rng=1)


def test_a_sequence_advances_once_in_whichever_branch_uses_it():
    model = hy.Automaton()
    count, clock = model.state("count"), model.timer("clock", initial=1)
    rings = model.transition(on=clock, start={clock: 1}, reset={count: count + 1})
    price = hy.Sequence([1, 10, 100])
    model.cost("paid", on={rings: sp.Piecewise((price, count < 1), (0, count < 2), (2 * price, True))})
    assert hy.simulate(model, 4.5).costs["paid"] == 221
    assert hy.estimate(model, 4.5, paths=2, workers=1).costs["paid"].mean == 221


@pytest.mark.parametrize("shape", [1e-2, 1e-3, 1e-4])
def test_a_gamma_draw_of_small_shape_has_the_slope_of_its_mean(shape):
    model = hy.Automaton()
    model.cost("drawn", final=model.state("x", hy.Gamma(model.parameter("shape", shape), 2)))
    found = hy.estimate(model, 1, paths=int(40 / shape), rng=2, workers=1).gradient["drawn"]["shape"]
    assert found.mean == approx(2, abs=4 * found.stderr)
    assert found.stderr < 0.4


def test_the_slope_of_a_small_gamma_draw_keeps_its_probability_fixed():
    shape, step = 1e-3, 1e-8
    model = hy.Automaton()
    model.cost("drawn", final=model.state("x", hy.Gamma(model.parameter("shape", shape))))
    for seed in range(30):
        path = hy.simulate(model, 1, rng=seed)
        tail = special.gammaincc(shape, path.costs["drawn"])
        lower, upper = special.gammainccinv([shape - step, shape + step], tail)
        assert path.gradient["drawn"]["shape"] == approx((upper - lower) / (2 * step), rel=1e-4, abs=1e-250)


@pytest.mark.parametrize(
    "wait",
    [
        lambda rate: hy.Exponential(rate=rate),
        lambda rate: hy.Exponential(mean=2 / rate) + 1,
        lambda rate: hy.Uniform(1, 2) / rate,
        lambda rate: sp.Min(hy.Exponential(rate=rate), 9),
    ],
)
def test_a_rate_of_minus_zero_means_never(wait):
    model = hy.Automaton()
    k, x = model.parameter("k", 1.0), model.state("x", 0)
    fires = model.transition(on=model.timer("clock", initial=wait(-k * x)))
    model.cost("count", on={fires: 1})
    assert hy.simulate(model, 5, rng=1).costs["count"] == 0
    found = hy.estimate(model, 5, paths=4, rng=1, workers=1)
    assert np.array([found.costs["count"].mean, found.gradient["count"]["k"].mean]) == approx(0)
