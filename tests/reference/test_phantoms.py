"""Phantoms against closed forms and matrix exponentials."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, stats

import hyipa as hy
from hyipa import blocks
from phantom_offers import assert_estimates, offers, slope


def clock(model, name, rate, **effects):
    timer = model.timer(name, rate=rate, initial=hy.Exponential(mean=1))
    return model.transition(on=timer, start={timer: hy.Exponential(mean=1)}, **effects)


def small_queue():
    model = hy.Automaton()
    queue = blocks.Queue(model, "q", service=hy.Exponential(mean=model.parameter("service", 0.8)), size=3)
    queue.receive(blocks.arrivals(model, "a", hy.Exponential(rate=model.parameter("arrival", 1.1))))
    model.cost("lost", final=queue.lost)
    model.cost("area", rate=queue.jobs)
    return model


def small_queue_costs(arrival, service):
    generator = np.zeros((6, 6))
    moves = np.diag([arrival] * 3, 1) + np.diag([1 / service] * 3, -1)
    generator[:4, :4] = moves - np.diag(moves.sum(axis=1))
    generator[3, 4], generator[:4, 5] = arrival, range(4)
    return linalg.expm(20 * generator)[0, 4:]


def test_a_finite_queue():
    found = offers(small_queue(), 20)
    assert_estimates(found["arrival"], *slope(lambda rate: small_queue_costs(rate, 0.8), 1.1))
    assert_estimates(found["service"], *slope(lambda mean: small_queue_costs(1.1, mean), 0.8))


def test_they_are_chosen_and_give_the_same_bits_wherever_they_run():
    model = small_queue()
    with ThreadPoolExecutor(2) as executor:
        results = [
            hy.estimate(model, 20, paths=600, rng=2, **where).gradient["lost"]["service"]
            for where in ({"workers": 1}, {"workers": 3}, {"executor": executor})
        ]
    assert results[0].method == "phantoms"
    assert all(np.array_equal(results[0].samples, other.samples) for other in results[1:])


def test_two_parameters_in_one_rate_and_one_in_the_cost_as_well():
    model = hy.Automaton()
    a, b, n = model.parameter("a", 2.0), model.parameter("b", 1.5), model.state("n")
    clock(model, "birth", a * b**2, reset={n: n + 1})
    clock(model, "death", n, reset={n: n - 1})
    model.cost("c", rate=a * n, final=n**2 + b)

    def mean(a, b):
        last = a * b**2 * (1 - math.exp(-2))
        return a * (2 * a * b**2 - last) + last + last**2 + b

    found = offers(model, 2)
    assert_estimates(found["a"], slope(lambda x: mean(x, 1.5), 2.0))
    assert_estimates(found["b"], slope(lambda x: mean(2.0, x), 1.5))


@pytest.mark.parametrize("spelling", ["paced", "drawn", "chain"])
def test_a_rate_of_zero(spelling):
    model = hy.Automaton()
    rate = model.parameter("rate", 0.0, bounds=(0, 5))
    if spelling == "chain":
        down = model.signal("down", hy.MarkovModulated([0, 1], [[-rate, rate], [2, -2]]))
    else:
        down, repair = model.state("down"), model.timer("repair")
        life = hy.Exponential(mean=1) if spelling == "paced" else hy.Exponential(rate=rate)
        failure = model.timer("failure", rate=rate if spelling == "paced" else 1, initial=life)
        model.transition(on=failure, reset={down: 1}, start={repair: hy.Exponential(rate=2)})
        model.transition(on=repair, reset={down: 0}, start={failure: life})
    model.cost("c", rate=down)
    assert_estimates(offers(model, 3)["rate"], 3 / 2 - (1 - math.exp(-6)) / 4)


def test_a_rate_that_moves_in_time():
    model = hy.Automaton()
    a, k, n = model.parameter("a", 0.5), model.parameter("k", 0.3), model.state("n")
    clock(model, "call", 1 + a * sp.sin(hy.t) + sp.exp(-k * hy.t), reset={n: n + 1})
    model.cost("c", final=n**2)

    def mean(a, k):
        calls = 4 + a * (1 - math.cos(4)) + (1 - math.exp(-4 * k)) / k
        return calls + calls**2

    found = offers(model, 4)
    assert_estimates(found["a"], slope(lambda x: mean(x, 0.3), 0.5))
    assert_estimates(found["k"], slope(lambda x: mean(0.5, x), 0.3))


@pytest.mark.parametrize("chance", [0.0, 0.3])
def test_bernoulli_draws_at_the_start_and_at_fixed_times_up_to_the_horizon(chance):
    model = hy.Automaton()
    p = model.parameter("p", chance, bounds=(0, 1))
    n, day = model.state("n", hy.Bernoulli(p)), model.timer("day", initial=0.1)
    model.transition(on=day, reset={n: n + hy.Bernoulli(p)}, start={day: 0.1})
    model.cost("c", final=n**2)
    assert_estimates(offers(model, 0.7)["p"], 8 + 2 * 56 * chance)


def test_a_chain_with_several_exits():
    def generator(a):
        return [[-a - 1, a, 1], [1, -1 - a, a], [2, 0, -2]]

    model = hy.Automaton()
    model.cost(
        "c", rate=model.signal("s", hy.MarkovModulated([0, 4, 9], generator(model.parameter("a", 0.7))))
    )

    def mean(a):
        return linalg.expm(5 * np.block([[np.array(generator(a)), np.c_[[0, 4, 9]]], [np.zeros((1, 4))]]))[
            0, 3
        ]

    assert_estimates(offers(model, 5, 20_000)["a"], slope(mean, 0.7))


def test_a_transition_with_a_rate():
    model = hy.Automaton()
    up, down = model.mode("up"), model.mode("down")
    model.transition(up, down, rate=model.parameter("wear", 0.5))
    model.transition(down, up, rate=2)
    model.cost("c", rate={down: 1})

    def mean(wear):
        return wear / (wear + 2) * (6 - (1 - math.exp(-6 * (wear + 2))) / (wear + 2))

    assert_estimates(offers(model, 6)["wear"], slope(mean, 0.5))


def test_a_ratio_of_counts():
    model = hy.Automaton()
    good, bad = model.state("good"), model.state("bad")
    clock(model, "passes", model.parameter("rate", 2.0), reset={good: good + 1})
    clock(model, "fails", 1, reset={bad: bad + 1})
    model.cost("c", final=good / (1 + bad))
    assert_estimates(offers(model, 3)["rate"], 1 - math.exp(-3))


def test_a_path_that_stops():
    model = hy.Automaton()
    n = model.state("n")
    clock(model, "shock", model.parameter("rate", 1.5), reset={n: n + 1})
    model.transition(when=n >= 3, stop=True)
    model.cost("c", rate=1, final=hy.t)

    def mean(rate):
        return 2 * stats.poisson.sf(range(3), 4 * rate).sum() / rate

    assert_estimates(offers(model, 4)["rate"], slope(mean, 1.5))


def test_a_holding_time_keeps_the_rate_that_it_started_with():
    model = hy.Automaton()
    level, lit = model.state("level", model.parameter("rate", 0.4)), model.state("lit")
    model.transition(on=model.timer("fuse", initial=hy.Exponential(rate=level)), reset={lit: 1})
    model.transition(on=model.timer("change", initial=hy.Uniform(0, 1)), reset={level: 5 * level})
    model.cost("c", final=lit)
    assert_estimates(offers(model, 2)["rate"], 2 * math.exp(-0.8))


def test_a_parameter_that_also_moves_a_random_time_or_a_branch_is_not_served():
    model = hy.Automaton()
    rate, limit, delay, step = (model.parameter(name, 1.5) for name in ("rate", "limit", "delay", "step"))
    n = model.state("n")
    clock(model, "call", rate * limit * delay * step, reset={n: n + 1}, when=n < 9 * limit)
    model.transition(on=model.timer("flush", initial=hy.Uniform(0, delay)), reset={n: 0})
    model.cost("c", final=n + hy.indicator(n > step))
    assert offers(model, 2).keys() == {"rate"}


def test_a_timer_whose_remaining_time_is_read_is_no_clock():
    model = hy.Automaton()
    model.cost("c", final=model.timer("wait", initial=hy.Exponential(rate=model.parameter("rate", 1.0))))
    assert not offers(model, 2)


def test_a_long_run_rate_and_a_ratio():
    model = hy.Automaton()
    queue = blocks.Queue(model, "q", service=hy.Exponential(rate=model.parameter("rate", 1.3)), size=3)
    arrival = blocks.arrivals(model, "a", hy.Exponential(rate=1))
    queue.receive(arrival)
    served, offered = model.cost("served", on={queue.leaves: 1}), model.cost("offered", on={arrival: 2})
    model.cost("share", final=served / offered)
    gradient = hy.steady_state(model, 1e5, rng=1).gradient
    exact = slope(lambda rate: 1 - 1 / sum(rate**k for k in range(4)), 1.3)
    for cost, value in {"served": exact, "share": exact / 2}.items():
        entry = gradient[cost]["rate"]
        assert entry.method == "phantoms"
        assert abs(entry.mean - value) < 4 * entry.stderr < 0.02 * value
