"""Walks the table of laws, and holds each entry against SciPy."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import stats

import hyipa as hy
from hyipa.model.draws import _draw
from hyipa.model.laws import LAWS, Law

# name: (the draw, SciPy's law), both in the arguments a and b
REFERENCES = {
    "Uniform": (lambda a, b: hy.Uniform(b, a), lambda a, b: stats.uniform(b, a - b)),
    "Exponential": (lambda a, b: hy.Exponential(mean=a * b), lambda a, b: stats.expon(scale=a * b)),
    "Normal": (hy.Normal, stats.norm),
    "LogNormal": (hy.LogNormal, lambda a, b: stats.lognorm(b, scale=np.exp(a))),
    "Weibull": (hy.Weibull, lambda a, b: stats.weibull_min(a, scale=b)),
    "Gamma": (hy.Gamma, lambda a, b: stats.gamma(a, scale=b)),
    "Pareto": (lambda a, b: hy.Pareto(4 * a, b), lambda a, b: stats.pareto(4 * a, scale=b)),
    "Triangular": (lambda a, b: hy.Triangular(0, b, a), lambda a, b: stats.triang(b / a, scale=a)),
    "Beta": (hy.Beta, stats.beta),
    "Distribution": (
        lambda a, b: a + b * hy.Distribution(stats.invgauss(0.5)),
        lambda a, b: stats.invgauss(0.5, loc=a, scale=b),
    ),
    "Poisson": (lambda a, b: hy.Poisson(a * b), lambda a, b: stats.poisson(a * b)),
    "Binomial": (lambda a, b: hy.Binomial(9, a * b / 1.5), lambda a, b: stats.binom(9, a * b / 1.5)),
    "Geometric": (lambda a, b: hy.Geometric(b / a), lambda a, b: stats.geom(b / a)),
    "Choice": (lambda a, b: hy.Choice([a, a + 1], [1 - b, b]), lambda a, b: stats.bernoulli(b, loc=a)),
    "Empirical": (lambda a, b: hy.Empirical([a, a + 1, a + 2]), lambda a, b: stats.randint(0, 3, loc=a)),
    "Sequence": (lambda a, b: hy.Sequence([a, b]), lambda a, b: stats.bernoulli(0, loc=a)),
}
A, B, STEP = 2.5, 0.4, 1e-6


def assert_mean_and_gradient(draw, law):
    model = hy.Automaton()
    model.cost("c", final=model.state("x", draw(model.parameter("a", A), model.parameter("b", B))))
    found = hy.estimate(model, 1, paths=20_000, rng=1)
    expected = [
        (found.costs["c"], law(A, B).mean()),
        (found.gradient["c"]["a"], (law(A + STEP, B).mean() - law(A - STEP, B).mean()) / (2 * STEP)),
        (found.gradient["c"]["b"], (law(A, B + STEP).mean() - law(A, B - STEP).mean()) / (2 * STEP)),
    ]
    for estimate, exact in expected:
        assert estimate.mean == approx(exact, abs=4 * estimate.stderr + 1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_mean_and_gradient(name):
    assert_mean_and_gradient(*REFERENCES[name])


@pytest.mark.parametrize("name", sorted(LAWS.keys() - {"Beta"}))
def test_a_continuous_law_whose_support_stays_has_its_log_density(name):
    draw, law = REFERENCES[name]
    is_due = hasattr(law(A, B).dist, "pdf") and law(A, B).support() == law(2 * A, 2 * B).support()
    assert (LAWS[name].log_density is not None) == is_due
    for x in law(A, B).ppf([1e-6, 0.3, 0.999]) if is_due else ():
        found = LAWS[name].log_density(sp.Float(x), *draw(A, B).arguments)
        assert float(found) == approx(law(A, B).logpdf(x), rel=1e-12)


@pytest.mark.parametrize("name", sorted(LAWS.keys() - {"Distribution"}))
def test_a_law_said_to_be_never_negative_is_not(name):
    draw, law = REFERENCES[name]
    assert (LAWS[name].signed_by(*draw(A, B).arguments) is not None) == (law(A, B).support()[0] >= 0)


def test_one_entry_is_all_that_a_law_needs(monkeypatch):
    gumbel = Law(variate=lambda source, mode, scale: mode - scale * sp.log(source.exponential()))
    monkeypatch.setitem(LAWS, "Gumbel", gumbel)
    assert_mean_and_gradient(lambda a, b: _draw("Gumbel", a, b), stats.gumbel_r)
