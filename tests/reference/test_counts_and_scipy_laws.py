"""Counts and tabulated laws, against SciPy and closed forms."""

import pickle

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import special, stats

import hyipa as hy
from hyipa.model.quantiles import tabulate


def drawing(draw, value=1.0):
    model = hy.Automaton()
    model.cost("c", final=model.state("x", draw(model.parameter("p", value))))
    return model


def assert_follows(samples, law):
    """Kolmogorov's test, which is cautious on a discrete law."""
    values, counts = np.unique(samples, return_counts=True)
    assert np.abs(np.cumsum(counts) / len(samples) - law.cdf(values)).max() < 1.9 / len(samples) ** 0.5


def assert_near(entry, exact, error):
    assert entry.mean == approx(exact, abs=4 * entry.stderr + 1e-9)
    assert entry.stderr < error


@pytest.mark.parametrize(
    ("draw", "law", "values"),
    [
        (hy.Poisson, stats.poisson, [0, 0.01, 3, 100, 1e5]),
        (lambda p: hy.Binomial(12, p), lambda p: stats.binom(12, p), [0, 0.2, 0.5, 0.999, 1]),
        (lambda n: hy.Binomial(n, 0.7), lambda n: stats.binom(n, 0.7), [0, 1, 81, 10**5]),
        (hy.Geometric, stats.geom, [1e-12, 0.3, 0.999]),
        (lambda a: hy.Beta(a, 0.5), lambda a: stats.beta(a, 0.5), [0.02, 2, 500]),
    ],
)
def test_draws_follow_their_law(draw, law, values):
    model = drawing(draw)
    for value in values:
        found = hy.estimate(model, 1, paths=4000, rng=1, wrt=[], parameters={"p": value})
        assert_follows(found.costs["c"].samples, law(value))


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(0.05),
        stats.cauchy(),
        stats.levy(),
        stats.pareto(0.05),
        stats.truncnorm(-1, 2, loc=5),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
    ],
)
def test_tabulated_quantiles_are_right_and_stay_in_the_support(law):
    edges, coefficients = tabulate(law)
    u = np.append(np.random.default_rng(1).random(5000), [1e-15, 1e-11, 1 - 1e-11, 1 - 1e-15])
    pieces = np.searchsorted(edges, u, "right") - 1
    values = np.polynomial.polynomial.polyval(u - edges[pieces], coefficients[pieces].T, tensor=False)
    assert law.cdf(values) == approx(u, abs=2e-9)
    assert law.support()[0] <= values.min() and values.max() <= law.support()[1]


@pytest.mark.parametrize(
    "law",
    [
        stats.t(3, loc=-1),
        stats.nbinom(3, 0.1, loc=2),
        stats.skellam(3, 4),
        stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.5, 0.3])),
        stats.randint(4, 5),
        stats.geom(1e-6),
    ],
)
def test_a_scipy_law_is_drawn_from_after_pickling(law):
    model = pickle.loads(pickle.dumps(drawing(lambda p: hy.Distribution(law))))
    assert_follows(hy.estimate(model, 1, paths=4000, rng=1).costs["c"].samples, law)


def test_a_discrete_law_may_have_a_tail_with_no_mean():
    model = drawing(lambda p: hy.Distribution(stats.zipf(1.5)))
    samples = hy.estimate(model, 1, paths=100_000, rng=1, wrt=[]).costs["c"].samples
    assert (samples == np.floor(samples)).all()
    for least in (2, 3, 10, 10**4, 10**6):
        chance = special.zeta(1.5, least) / special.zeta(1.5)
        assert (samples >= least).mean() == approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 100_000))


def test_a_branching_process_whose_mean_reads_the_state():
    model = hy.Automaton()
    offspring, survival = model.parameter("offspring", 1.5), model.parameter("survival", 0.6)
    alive, year = model.state("alive", 3), model.timer("year", initial=1)
    born = hy.Poisson(offspring * alive)
    model.transition(on=year, start={year: 1}, reset={alive: hy.Binomial(born, survival)})
    model.cost("alive at the end", final=alive)
    gradient = hy.estimate(model, 4.5, paths=20_000, rng=1).gradient["alive at the end"]
    assert_near(gradient["offspring"], 3 * 4 * 0.9**3 * 0.6, 0.3)
    assert_near(gradient["survival"], 3 * 4 * 0.9**3 * 1.5, 0.6)


def test_a_scipy_law_times_a_clock_and_replays():
    model = hy.Automaton()
    scale, x = model.parameter("scale", 2.0), model.state("x")
    clock = model.timer("clock", initial=scale * hy.Distribution(stats.invgauss(0.5)))
    model.transition(model.mode("runs", flow={x: 1}), model.mode("rests"), on=clock, name="rings")
    model.cost("c", final=x)
    assert_near(hy.estimate(model, 100, rng=1).gradient["c"]["scale"], 0.5, 0.02)
    path = hy.simulate(model, 100, rng=1)
    replayed = hy.derive(model).run(path.to_pandas(), horizon=100)
    assert replayed.gradient["c"]["scale"] == approx(path.costs["c"] / 2)


@pytest.mark.parametrize("chance", [0, 1e-7, 1e-3])
@pytest.mark.parametrize("draw", [hy.Bernoulli, hy.Poisson])
def test_an_outcome_that_few_paths_draw_still_has_its_slope(draw, chance):
    model = hy.Automaton()
    model.cost("c", on={model.transition(rate=1): draw(model.parameter("p", chance))})
    entry = hy.estimate(model, 5, rng=1).gradient["c"]["p"]
    assert entry.reason.startswith("an outcome is too rare")
    assert_near(entry, 5, 0.8)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: hy.Poisson(-1), "mean must not be negative"),
        (lambda: hy.Poisson(1e13), "at most 1e12"),
        (lambda: hy.Binomial(2.5, 0.5), "must be whole"),
        (lambda: hy.Binomial(2, 1.5), "between 0 and 1"),
        (lambda: hy.Geometric(0), "must be positive"),
        (lambda: hy.Beta(0, 1), "must be positive"),
        (lambda: hy.Distribution(stats.gamma), "frozen SciPy law"),
        (lambda: hy.Distribution(stats.norm(0, -1)), "cannot evaluate norm"),
        (lambda: hy.Distribution(stats.norm([1, 2])), "one valid number for each"),
        (lambda: hy.Distribution(stats.norm(sp.Symbol("m"))), "scale or shift the draw"),
    ],
)
def test_what_is_no_law_is_refused(declare, message):
    with pytest.raises(hy.ModelError, match=message):
        declare()


@pytest.mark.parametrize(("value", "message"), [(2.5, "must be whole"), (1e300, "at most"), (-1, "negative")])
def test_trials_that_go_wrong_on_a_path_end_it(value, message):
    with pytest.raises(hy.SimulationError, match=message):
        hy.simulate(drawing(lambda n: hy.Binomial(n, 0.3), value), 1, rng=1)


def test_the_derived_estimator_says_that_it_misses_a_chance():
    model = hy.Automaton()
    mean, size = model.state("mean", model.parameter("demand", 3.0)), model.parameter("size", 2.0)
    model.cost("c", final=size * model.state("count", hy.Poisson(mean)))
    assert "The chances of a draw move with demand." in str(hy.derive(model))
    assert "chances" not in str(hy.derive(model, wrt=["size"]))


def test_an_exponential_draw_prints_its_keyword():
    assert str(hy.Exponential(mean=2)) == "Exponential(mean=2)"
    assert str(hy.Exponential(rate=sp.Symbol("r"))) == "Exponential(rate=r)"
    assert str(hy.Exponential(rate=0.3 * sp.Symbol("r"))) == "Exponential(rate=0.3*r)"
