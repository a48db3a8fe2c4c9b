"""The choice of a step, on samples whose mean is known."""

import functools

import numpy as np
import pytest
from scipy import stats

from hyipa.gradients.stencils import Axis, differentiate
from hyipa.gradients.step_search import StepSearch

COUNT = 20_000


def chance_below(law, seed):
    draws = law.rvs(COUNT, random_state=seed)
    return functools.cache(lambda value, count: (draws[:count, None] < value) * 1.0)


def covers(law, axis, seed):
    plan = StepSearch(chance_below(law, seed + 1000), axis, COUNT, 500).best()
    samples, (allowance,), _ = differentiate(chance_below(law, seed), plan.stencil, COUNT)
    error = np.hypot(samples.std() / np.sqrt(COUNT), allowance)
    assert error < 0.15 * law.pdf(axis.value)
    return abs(samples.mean() - law.pdf(axis.value)) < 1.96 * error


@pytest.mark.parametrize("seed", range(12))
def test_intervals_cover_the_slope_at_any_place_and_scale(seed):
    random = np.random.default_rng(seed)
    family = [stats.norm, stats.uniform, stats.expon, stats.laplace][seed % 4]
    law = family(random.choice([0, 1, -300]), 10 ** random.uniform(-3, 2))
    value = law.ppf(random.uniform(0.15, 0.85))
    assert sum(covers(law, Axis(value, -np.inf, np.inf, abs(value)), trial) for trial in range(30)) >= 23


def test_a_step_of_the_mean_at_the_value_itself_is_not_resolved():
    def sample(value, count):
        return np.full((count, 1), float(value > 5))

    assert not StepSearch(sample, Axis(5.0, -np.inf, np.inf, 5.0), 1000, 24).best().is_resolved
