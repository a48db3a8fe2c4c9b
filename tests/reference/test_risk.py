"""Gradients of risk measures where the sample cost jumps."""

import pickle

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import optimize, stats

import hyipa as hy


def penalised(level=0.3):
    """The cost is a normal variable times `scale`, and 2 more with the chance `level`."""
    model = hy.Automaton()
    is_late = hy.indicator(model.state("u", hy.Uniform()) < model.parameter("level", level))
    model.cost("c", final=model.parameter("scale", 1.0) * model.state("z", hy.Normal()) + 2 * is_late)
    return model


def survival(x, level):
    return (1 - level) * stats.norm.sf(x) + level * stats.norm.sf(x - 2)


def quantile(level):
    return optimize.brentq(lambda x: survival(x, level) - 0.2, -9, 9)


def tail_mean(level):
    grid = np.linspace(quantile(level), 12, 20_001)
    return grid[0] + survival((grid[1:] + grid[:-1]) / 2, level).sum() * (grid[1] - grid[0]) / 0.2


def mean_of_the_larger_of_two(level):
    grid = np.linspace(-10, 12, 22_001)
    return -10 + (1 - (1 - survival(grid, level)) ** 2).sum() * 1e-3


@pytest.mark.parametrize("method", ["auto", "finite-difference"])
@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (hy.Quantile("c", 0.8), quantile),
        (hy.TailMean("c", 0.8), tail_mean),
        (hy.Distorted("c", lambda chance: 1 - (1 - chance) ** 2), mean_of_the_larger_of_two),
    ],
)
def test_a_measure_moves_with_a_threshold(measure, exact, method):
    slope = hy.estimate(penalised(), 1, paths=10_000, rng=1, method=method).risk(measure).gradient["level"]
    assert slope.mean == approx((exact(0.301) - exact(0.299)) / 0.002, abs=4 * slope.stderr)
    assert (slope.method, slope.stderr < 0.1 * slope.mean) == ("finite-difference", True)


def test_the_entries_that_ipa_gives_stay_as_they_are():
    chosen, plain = (
        hy.estimate(penalised(), 1, rng=1, method=method).risk(hy.TailMean("c", 0.8))
        for method in ("auto", "ipa")
    )
    assert chosen.gradient["scale"].method == plain.gradient["level"].method == "ipa"
    assert np.array_equal(chosen.gradient["scale"].samples, plain.gradient["scale"].samples)
    assert np.array_equal(chosen.value.samples, plain.value.samples)


def test_a_pickled_estimate_gives_the_same_risk():
    result, measure = hy.estimate(penalised(), 1, rng=1), hy.TailMean("c", 0.8)
    before, after = (each.risk(measure) for each in (result, pickle.loads(pickle.dumps(result))))
    assert pickle.loads(pickle.dumps(after)).gradient["level"].mean == before.gradient["level"].mean > 1


def test_a_measure_that_moves_in_steps_has_its_slope_between_treads():
    model = hy.Automaton()
    model.cost("c", final=sp.floor(model.parameter("size", 3.2)) * model.state("x", hy.Uniform()))
    slope = hy.estimate(model, 1, rng=1).risk(hy.TailMean("c", 0.8)).gradient["size"]
    assert slope.mean == approx(0.9, abs=4 * slope.stderr)
    assert slope.stderr < 0.02
