"""`check` says "consistent" only of a bias that it has shown to be small."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import hyipa as hy


def finding(model, horizon=1, **options):
    return hy.check(model, horizon, rng=2, costs="c", **options).evidence["c"]["a"]


def with_cost(cost, value, law):
    model = hy.Automaton()
    model.cost("c", final=cost(model.parameter("a", value), model.state("x", law)))
    return model


@pytest.mark.parametrize("slope", [0, 3])
@pytest.mark.parametrize("level", [-2e-7, 0.0, 4000.0])
def test_the_bracket_follows_the_jumps_and_not_the_parameter(level, slope):
    model = with_cost(lambda a, x: slope * (a - level) + hy.indicator(x < a), level, hy.Normal(level, 0.5))
    found = finding(model)
    assert found.verdict == "biased"
    assert found.bias.mean == pytest.approx(-stats.norm.pdf(0, scale=0.5), abs=4 * found.bias.stderr + 0.1)


def test_jumps_that_lie_aside_are_no_bias():
    model = with_cost(lambda a, x: a + 50 * hy.indicator(x < a), 100.0, hy.Uniform(103, 104))
    assert finding(model).verdict == "consistent"


def test_a_ramp_too_steep_to_sample_is_not_consistent():
    model = with_cost(lambda a, x: a + sp.Min(sp.Max(1e7 * (a - x), 0), 1), 2.0, hy.Uniform(1, 3))
    assert finding(model).verdict == "biased"


def test_a_discrete_draw_hides_no_jump():
    model = hy.Automaton()
    a, x = model.parameter("a", 0.4), model.state("x", hy.Uniform())
    model.cost("c", final=model.state("prize", 200 * hy.Bernoulli(a)) + hy.indicator(x < a))
    found = finding(model)
    assert found.verdict == "biased"
    assert found.bias.mean == pytest.approx(-1, abs=4 * found.bias.stderr)
    assert found.witness.jump == pytest.approx(1)


def test_a_draw_whose_chance_depends_on_the_state_is_not_called_biased():
    model = hy.Automaton()
    x = model.state("x", model.parameter("a", 0.5))
    ends = model.transition(on=model.timer("end", initial=0.5))
    model.cost("c", on={ends: hy.Bernoulli(sp.exp(-x))})
    found = finding(model)
    assert found.verdict != "biased"
    assert found.ipa.mean == pytest.approx(-np.exp(-0.5), abs=4 * found.ipa.stderr)


def test_a_heavy_tail_is_inconclusive():
    model = with_cost(
        lambda a, x: sp.Piecewise(((a - x) ** 0.3, x < a), (0, True)), 1.0, hy.Exponential(mean=1)
    )
    found = finding(model)
    assert (found.verdict, "heavy" in found.advice) == ("inconclusive", True)


def test_a_cost_that_no_path_incurs_is_inconclusive():
    model = with_cost(lambda a, x: hy.indicator(x > a), 40.0, hy.Exponential(mean=1))
    found = finding(model, paths=2000)
    assert (found.verdict, "too few" in found.advice) == ("inconclusive", True)


def test_a_sound_gradient_of_zero_is_consistent():
    found = finding(with_cost(lambda a, x: abs(x - a), 1.0, hy.Normal(1, 1)))
    assert found.verdict == "consistent"
    assert max(-found.bias.low, found.bias.high) < 0.02
