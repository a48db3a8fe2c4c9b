"""Each draw's moments and reparameterised derivatives, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

PATHS = 20_000
a, b = sp.symbols("a b")
VALUES = {a: 2.5, b: 0.4}

# name: (the draw, its mean, its variance)
LAWS = {
    "uniform": (lambda a, b: hy.Uniform(b, a), (a + b) / 2, (a - b) ** 2 / 12),
    "exponential by mean": (lambda a, b: hy.Exponential(mean=a), a, a**2),
    "exponential by rate": (lambda a, b: hy.Exponential(rate=a), 1 / a, 1 / a**2),
    "normal": (hy.Normal, a, b**2),
    "lognormal": (hy.LogNormal, sp.exp(a + b**2 / 2), (sp.exp(b**2) - 1) * sp.exp(2 * a + b**2)),
    "weibull": (
        hy.Weibull,
        b * sp.gamma(1 + 1 / a),
        b**2 * (sp.gamma(1 + 2 / a) - sp.gamma(1 + 1 / a) ** 2),
    ),
    "gamma": (hy.Gamma, a * b, a * b**2),
    "gamma with shape below one": (lambda a, b: hy.Gamma(b, a), a * b, b * a**2),
    "triangular": (lambda a, b: hy.Triangular(0, b, a), (a + b) / 3, (a**2 + b**2 - a * b) / 18),
    "triangular by its low end": (
        lambda a, b: hy.Triangular(b, a, 3),
        (a + b + 3) / 3,
        (a**2 + b**2 + 9 - a * b - 3 * a - 3 * b) / 18,
    ),
    "pareto": (
        lambda a, b: hy.Pareto(4 * a, b),
        4 * a * b / (4 * a - 1),
        4 * a * b**2 / ((4 * a - 1) ** 2 * (4 * a - 2)),
    ),
    "bernoulli": (lambda a, b: a * hy.Bernoulli(0.3), 0.3 * a, 0.21 * a**2),
    "choice": (lambda a, b: hy.Choice([a, b], [0.2, 0.8]), 0.2 * a + 0.8 * b, 0.16 * (a - b) ** 2),
    "even choice": (lambda a, b: hy.Choice([a, b]), (a + b) / 2, (a - b) ** 2 / 4),
    "empirical": (lambda a, b: a * hy.Empirical([1, 1, 4]), 2 * a, 2 * a**2),
}


@pytest.mark.parametrize("law", LAWS)
def test_moments_and_their_derivatives(law):
    draw, mean, variance = LAWS[law]
    model = hy.Automaton()
    x = model.state("x", draw(*(model.parameter(s.name, value) for s, value in VALUES.items())))
    model.cost("first", final=x)
    model.cost("second", final=(x - float(mean.subs(VALUES))) ** 2)
    result = hy.estimate(model, 1, paths=PATHS, rng=3)
    for cost, moment in (("first", mean), ("second", variance)):
        pairs = [(result.costs[cost], moment)]
        pairs += [(result.gradient[cost][s.name], moment.diff(s)) for s in VALUES]
        for statistic, expected in pairs:
            assert statistic.mean == approx(float(expected.subs(VALUES)), abs=4 * statistic.stderr + 1e-12)


@pytest.mark.parametrize(
    ("draw", "slope"),
    [
        (lambda p: hy.Uniform(p, 5), lambda x: (5 - x) / 3),
        (lambda p: hy.Exponential(mean=p), lambda x: x / 2),
        (lambda p: hy.Exponential(rate=p), lambda x: -x / 2),
        (lambda p: hy.Normal(1, p), lambda x: (x - 1) / 2),
        (lambda p: hy.LogNormal(0, p), lambda x: x * np.log(x) / 2),
        (lambda p: hy.Weibull(p, 1), lambda x: -x * np.log(x) / 2),
        (lambda p: hy.Pareto(p, 1), lambda x: -x * np.log(x) / 2),
        (lambda p: hy.Gamma(3, p), lambda x: x / 2),
        (lambda p: hy.Triangular(0, p, 5), lambda x: np.where(x < 2, x / 4, (5 - x) / 6)),
    ],
    ids=["uniform", "mean", "rate", "normal", "lognormal", "weibull", "pareto", "gamma", "triangular"],
)
def test_sample_derivative_holds_the_quantile_fixed(draw, slope):
    model = hy.Automaton()
    model.cost("x", final=model.state("x", draw(model.parameter("p", 2.0))))
    result = hy.estimate(model, 1, paths=200, rng=1)
    assert result.gradient["x"]["p"].samples == approx(slope(result.costs["x"].samples))


def ticking():
    model = hy.Automaton()
    return model, model.signal("tick", hy.Jumps(0, every=1)), model.state("x")


def test_two_draws_of_one_law_are_independent():
    model = hy.Automaton()
    model.cost("gap", final=model.state("x", hy.Normal(0, 1) - hy.Normal(0, 1)) ** 2)
    gap = hy.estimate(model, 1, paths=PATHS, rng=1).costs["gap"]
    assert gap.mean == approx(2, abs=4 * gap.stderr)


def test_one_draw_is_drawn_afresh_in_each_declaration():
    model = hy.Automaton()
    noise = hy.Normal(0, 1)
    model.cost("product", final=model.state("x", noise) * model.state("y", noise))
    product = hy.estimate(model, 1, paths=PATHS, rng=1).costs["product"]
    assert product.mean == approx(0, abs=4 / PATHS**0.5)


def test_reset_draws_afresh_at_each_firing():
    model, tick, x = ticking()
    model.transition(on=tick, reset={x: hy.Uniform(0, 1)})
    values = hy.simulate(model, 2000, rng=1).state("x", np.arange(1, 2001))
    assert len(set(values)) == 2000
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == approx(0, abs=4 / 2000**0.5)


def test_arguments_may_depend_on_state():
    model = hy.Automaton()
    x = model.state("x", model.parameter("p", 2.0))
    model.transition(on=model.signal("tick", hy.Jumps(0, every=1)), reset={x: hy.Exponential(mean=x)})
    path = hy.simulate(model, 5.5, rng=1)
    assert path.state("x") != 2
    assert path.sensitivity("x", "p") == approx(path.state("x") / 2)


def test_draw_in_a_cost_is_fresh_at_each_firing():
    model, tick, _ = ticking()
    p = model.parameter("p", 2.0)
    model.cost("sum", on={model.transition(on=tick): hy.Exponential(mean=p)})
    result = hy.estimate(model, 10.5, paths=PATHS, rng=1)
    samples = result.costs["sum"].samples
    assert (samples.mean(), samples.var()) == approx((20, 40), rel=0.05)
    assert result.gradient["sum"]["p"].samples == approx(samples / 2)


def test_empirical_draws_only_its_samples():
    model = hy.Automaton()
    model.cost("x", final=model.state("x", hy.Empirical(np.array([0.5, -3, 7]))))
    assert set(hy.estimate(model, 1, paths=200, rng=1).costs["x"].samples) == {0.5, -3, 7}


def test_sequence_gives_its_values_in_order_on_every_path():
    model, tick, x = ticking()
    p = model.parameter("p", 2.0)
    model.transition(on=tick, reset={x: 10 * x + hy.Sequence([3, p, 4])})
    model.cost("digits", final=x)
    result = hy.estimate(model, 3.5, paths=5, rng=1)
    assert result.costs["digits"].samples.tolist() == [324] * 5
    assert result.gradient["digits"]["p"].samples.tolist() == [10] * 5


def test_sequence_may_repeat():
    model, tick, x = ticking()
    model.transition(on=tick, reset={x: 10 * x + hy.Sequence([1, 2], repeat=True)})
    assert hy.simulate(model, 5.5).state("x") == 12121


def test_sequence_that_runs_out_is_an_error():
    model, tick, x = ticking()
    model.transition(on=tick, reset={x: hy.Sequence([1, 2])})
    with pytest.raises(hy.SimulationError, match=r"t = 3.*test_draws.py, line \d+.*repeat"):
        hy.simulate(model, 5)


def test_argument_that_leaves_its_range_during_a_run_is_an_error():
    model, tick, x = ticking()
    model.transition(on=tick, reset={x: hy.Normal(0, 2.5 - hy.t)})
    with pytest.raises(hy.SimulationError, match=r"t = 3.*standard deviation must not be negative"):
        hy.simulate(model, 5, rng=1)
