"""The likelihood ratio against closed forms, and the models on which it must not be offered."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, stats

import hyipa as hy
from hyipa import blocks
from hyipa.gradients import choice, coupled_differences, likelihood_ratio
from hyipa.gradients.offers import Wanted
from hyipa.runtime.arguments import prepare
from hyipa.sampling.runs import runner


def wanted_of(model, horizon, paths=2000, seed=1):
    job = prepare(model, horizon, seed, None, None, None, 1e-12, 10**7)
    return Wanted(job, paths, {parameter: np.array([0]) for parameter in job.wrt}, runner(1, None), 10.0)


def offered(model, horizon, **options):
    offers = likelihood_ratio.offers(wanted_of(model, horizon, **options))
    return {parameter.name: offer for parameter, offer in offers.items()}


def assert_slopes(model, horizon, **exact):
    offers = offered(model, horizon)
    assert offers.keys() == exact.keys()
    for name, offer in offers.items():
        (entry,) = offer.deliver()
        assert entry.method == "likelihood-ratio"
        assert abs(entry.mean - exact[name]) < 3.5 * entry.stderr < 0.3 * abs(exact[name])
        assert entry.stderr < 2 * offer.errors[0] + 0.002 * abs(exact[name])


def slope(function, x):
    return (function(x + 1e-5) - function(x - 1e-5)) / 2e-5


def react(model, name, rate, reset=None):
    clock = model.timer(name, rate=rate, initial=hy.Exponential(mean=1))
    return model.transition(on=clock, reset=reset, start={clock: hy.Exponential(mean=1)})


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda a, b: hy.Normal(a, b), lambda a, b: stats.norm(a, b)),
        (lambda a, b: hy.LogNormal(a, b), lambda a, b: stats.lognorm(b, scale=math.exp(a))),
        (lambda a, b: hy.Weibull(a, b), lambda a, b: stats.weibull_min(a, scale=b)),
        (lambda a, b: hy.Gamma(a, b), lambda a, b: stats.gamma(a, scale=b)),
        (lambda a, b: hy.Exponential(mean=a * b), lambda a, b: stats.expon(scale=a * b)),
    ],
)
def test_the_chance_that_a_draw_is_small(draw, law):
    model = hy.Automaton()
    x = model.state("x", draw(model.parameter("a", 1.5), model.parameter("b", 1.2)))
    model.cost("c", final=hy.indicator(x < 0.7))
    assert_slopes(
        model, 1, a=slope(lambda a: law(a, 1.2).cdf(0.7), 1.5), b=slope(lambda b: law(1.5, b).cdf(0.7), 1.2)
    )


def test_a_chain_at_a_date():
    model = hy.Automaton()
    up, down = model.parameter("up", 1.0), model.parameter("down", 2.0)

    def generator(up, down):
        return [[-up - 1, up, 1], [down, -down, 0], [0, 0, 0]]

    def chance(up, down):
        return linalg.expm(np.array(generator(up, down)))[0, 1]

    model.cost("c", final=model.signal("s", hy.MarkovModulated([0, 1, 0], generator(up, down))))
    assert_slopes(model, 1, up=slope(lambda u: chance(u, 2), 1), down=slope(lambda d: chance(1, d), 2))


def test_what_is_smooth_is_added_pathwise():
    """Deaths among 10, each priced at the rate itself, and a rate that passes through an output."""
    model = hy.Automaton()
    rate, alive = model.parameter("rate", 0.5), model.state("alive", 10)
    dies = react(model, "dies", model.output("hazard", rate * alive), {alive: alive - 1})
    model.cost("c", on={dies: rate})
    assert_slopes(model, 2, rate=slope(lambda r: 10 * r * (1 - math.exp(-2 * r)), 0.5))


def test_a_rate_that_moves_in_time_and_a_draw_that_thins():
    model = hy.Automaton()
    growth, kept = model.parameter("growth", 0.5), model.parameter("kept", 0.3)
    count = model.state("count")
    react(model, "comes", sp.exp(growth * hy.t), {count: count + hy.Bernoulli(kept)})
    model.cost("c", final=hy.indicator(count > 0))

    def chance(growth, kept):
        return 1 - math.exp(-kept * math.expm1(2 * growth) / growth)

    assert_slopes(
        model, 2, growth=slope(lambda g: chance(g, 0.3), 0.5), kept=slope(lambda k: chance(0.5, k), 0.3)
    )


def test_a_clock_that_is_cancelled_and_a_path_that_stops():
    """The chance of a failure before a repair that comes at time 1."""
    model = hy.Automaton()
    life = model.timer("life", initial=hy.Exponential(mean=model.parameter("mean", 2.0)))
    model.transition(on=model.timer("repair", initial=1), cancel=[life])
    model.cost("c", on={model.transition(on=life, stop=True): 1})
    assert_slopes(model, 5, mean=-math.exp(-0.5) / 4)


def test_a_count_is_exact_but_for_an_allowance():
    model = hy.Automaton()
    comes = blocks.arrivals(model, "source", hy.Exponential(rate=model.parameter("rate", 2.0)))
    model.cost("c", on={comes: 1})
    (entry,) = offered(model, 10)["rate"].deliver()
    assert entry.low < 10 < entry.high < 10.02


def separate_queues(count):
    model = hy.Automaton()
    queues = []
    for number in range(count):
        service = hy.Exponential(rate=model.parameter(f"mu{number}", 1.0))
        queues.append(blocks.Queue(model, f"queue{number}", service=service, size=1))
        queues[-1].receive(blocks.arrivals(model, f"source{number}", hy.Exponential(rate=1)))
    model.cost("c", final=sum(queue.lost for queue in queues))
    return model


def test_one_run_serves_many_parameters_and_spares_the_pilots_of_differences():
    piloted = []

    def differences(wanted):
        piloted.extend(wanted.costs)
        return coupled_differences.offers(wanted)

    offers = choice.best_offers(
        wanted_of(separate_queues(6), 3, paths=500), (likelihood_ratio.offers, differences)
    )
    exact = slope(lambda mu: (3 + math.expm1(-3 * (1 + mu)) / (1 + mu)) / (1 + mu), 1)
    assert (len(offers), len(piloted)) == (6, 3)
    for offer in offers.values():
        (entry,) = offer.deliver()
        assert entry.method == "likelihood-ratio"
        assert abs(entry.mean - exact) < 3.5 * entry.stderr < 0.15


def test_intervals_cover():
    model = hy.Automaton()
    count = model.state("count")
    react(model, "comes", model.parameter("rate", 1.0), {count: count + 1})
    model.cost("c", final=hy.indicator(count >= 5))
    offers = [offered(model, 2, paths=100, seed=seed) for seed in range(60)]
    entries = [each["rate"].deliver()[0] for each in offers if each]
    assert sum(each.low < 2 * stats.poisson.pmf(4, 2) < each.high for each in entries) >= 53


@pytest.mark.parametrize(
    ("value", "rate"),
    [
        (0.0, lambda theta, count: theta),
        (0.0, lambda theta, count: theta * (1 + count)),
        (1.0, lambda theta, count: theta - 1),
        (1e-9, lambda theta, count: theta),
        (3.0, lambda theta, count: theta - count),
        (3.0, lambda theta, count: sp.Max(theta - count, 0)),
        (1.0, lambda theta, count: theta * hy.indicator(hy.t < theta)),
    ],
)
def test_no_offer_where_a_rate_may_leave_zero(value, rate):
    model = hy.Automaton()
    theta, count = model.parameter("theta", value), model.state("count")
    react(model, "comes", rate(theta, count), {count: count + 1})
    model.cost("c", final=count, on={react(model, "other", theta + 1): 1})
    assert not offered(model, 2)


@pytest.mark.parametrize(
    ("value", "draw"),
    [
        (0.0, lambda theta: hy.Bernoulli(theta)),
        (1.0, lambda theta: hy.Bernoulli(theta)),
        (1e-9, lambda theta: hy.Bernoulli(theta)),
        (0.0, lambda theta: hy.Exponential(mean=theta)),
        (0.0, lambda theta: hy.Normal(0, theta)),
        (1.0, lambda theta: hy.Normal(theta, 0)),
        (1.0, lambda theta: hy.Uniform(0, theta)),
        (0.5, lambda theta: hy.Pareto(2, theta)),
        (0.5, lambda theta: theta + hy.Exponential(mean=theta)),
    ],
)
def test_no_offer_where_a_support_moves(value, draw):
    model = hy.Automaton()
    x = model.state("x", draw(model.parameter("theta", value)) + hy.Uniform(-1, 1))
    model.cost("c", final=hy.indicator(x > 0.7))
    assert not offered(model, 1)


def test_no_offer_for_a_chain_with_a_rate_of_zero():
    model = hy.Automaton()
    rate = model.parameter("rate", 0.0)
    chain = hy.MarkovModulated([0, 1, 2], [[-1 - rate, 1, rate], [1 + rate, -1 - rate, 0], [1, 0, -1]])
    model.cost("c", final=model.signal("s", chain))
    assert not offered(model, 1)


def test_nothing_is_compiled_for_a_parameter_that_moves_an_event():
    model = hy.Automaton()
    theta, count = model.parameter("theta", 1.0), model.state("count")
    react(model, "comes", theta, {count: count + 1})
    model.transition(on=model.timer("end", initial=theta), stop=True)
    model.cost("c", final=count)
    wanted = wanted_of(model, 2)
    assert not likelihood_ratio.offers(wanted)
    assert not wanted.job.program._variants
