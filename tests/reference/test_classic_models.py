"""Classic models in dsl/. Their means and default gradients are held against chains, formulas and a simulator."""

import itertools
import math

import numpy as np
from pytest import approx
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply

import hyipa as hy
from dsl_models import load, load_edited


def assert_agrees(entry, expected, share, error=0.0):
    """Within its noise and the reference's `error`, and that noise is below a share of the value."""
    noise = math.hypot(entry.stderr, error)
    assert entry.mean == approx(expected, abs=3.5 * noise)
    assert noise < share * abs(expected)


def slope(mean, values, name):
    above, below = (mean(**{**values, name: values[name] + step}) for step in (1e-4, -1e-4))
    return (above - below) / 2e-4


def chain_means(states, moves, rates, horizon):
    """The law at the horizon and the integrals of `rates`, for a chain that starts in the first state."""
    index = {state: i for i, state in enumerate(states)}
    entries = [(rate, index[to], index[at]) for at in states for to, rate in moves(*at) if to in index]
    values, rows, columns = zip(*entries, strict=True)
    flows = sparse.csr_array((values, (rows, columns)), shape=(len(states),) * 2, dtype=float)
    charges = sparse.csr_array(np.array([rates(*state) for state in states], float).T)
    generator = sparse.vstack([flows - sparse.diags_array(flows.sum(axis=0)), charges]).tocsr()
    generator.resize((generator.shape[0],) * 2)
    end = expm_multiply(horizon * generator, np.eye(1, generator.shape[0])[0])
    return end[: len(states)], end[len(states) :]


def test_a_line_of_two_machines_and_the_gain_from_one_more_place():
    def output_and_stock(places):
        def moves(parts, first_is_up, second_is_up):
            if first_is_up and parts < places:
                yield from (((parts + 1, 1, second_is_up), 1.3), ((parts, 0, second_is_up), 0.05))
            if second_is_up and parts > 0:
                yield from (((parts - 1, first_is_up, 1), 1.0), ((parts, first_is_up, 0), 0.05))
            yield from (((parts, 1, second_is_up), 1 / 2), ((parts, first_is_up, 1), 1 / 6))

        states = list(itertools.product(range(places + 1), (1, 0), (1, 0)))
        return chain_means(states, moves, lambda parts, _, is_up: (is_up and parts > 0, parts), 50)[1]

    model = load_edited("whole_part_line", (", 1.1, 1.5]", "]"), (", 5.0, 1.0]", "]"))
    result, means = hy.estimate(model, 50, paths=1000, rng=1), output_and_stock(4)
    for cost, mean, gain in zip(("output", "stock"), means, output_and_stock(5) - means, strict=True):
        assert_agrees(result.costs[cost], mean, 0.02)
        assert_agrees(result.gradient[cost]["places1"], gain, 0.05)


def test_the_inventory_in_the_long_run():
    def cost(s, S):
        """Stock is the position of one lead time ago, less the demand since."""
        customers = np.arange(1, 40)
        chances = stats.poisson(3).pmf(customers)

        def holding(position):
            tails = stats.gamma.sf(position, customers), stats.gamma.sf(position, customers + 1)
            return position - 3 + 10 * chances @ (customers * tails[1] - position * tails[0])

        # A cycle has one customer at S, and one on average for each unit from there down to s.
        return (2 * 20 + holding(S) + integrate.fixed_quad(np.vectorize(holding), s, S, n=12)[0]) / (
            1 + S - s
        )

    values, result = {"s": 3.0, "S": 8.0}, hy.steady_state(load("inventory"), 40_000, rng=1)
    assert_agrees(result.costs["cost"], cost(**values), 0.01)
    for name in values:
        assert_agrees(result.gradient["cost"][name], slope(cost, values, name), 0.1)


def test_the_hedging_point_in_the_long_run():
    def cost(hedge, capacity):
        """The stock is more than y below the hedge with the chance `short` times exp(-decay y)."""
        decay, short = 0.6 - 0.2 / (capacity - 1), capacity / (capacity - 1) * 0.2 / 0.8
        return hedge - short / decay + 11 * short * math.exp(-decay * hedge) / decay

    values, result = {"hedge": 2.0, "capacity": 2.5}, hy.steady_state(load("hedging_point"), 400_000, rng=1)
    assert_agrees(result.costs["cost"], cost(**values), 0.02)
    for name in values:
        assert_agrees(result.gradient["cost"][name], slope(cost, values, name), 0.05)


def test_the_gene_network_follows_its_master_equation():
    states = list(itertools.product(range(25), range(22)))

    def costs(strength):
        def moves(u, v):
            yield (u + 1, v), strength / (1 + (v / 3) ** 2)
            yield (u, v + 1), 8 / (1 + (u / 3) ** 2)
            yield from (((u - 1, v), u), ((u, v - 1), v))

        law, (lead,) = chain_means(states, moves, lambda u, v: [u > v], 3)
        return np.array([law @ [u for u, _ in states], lead])

    result = hy.estimate(load("gene_network"), 3, paths=3000, rng=1, wrt=["strength"])
    for cost, mean, change in zip(
        result.costs, costs(10), slope(costs, {"strength": 10}, "strength"), strict=True
    ):
        assert_agrees(result.costs[cost], mean, 0.02)
        assert_agrees(result.gradient[cost]["strength"], change, 0.15)


def waiting_at_the_light(horizon, longest, long_queue, paths):
    """Each path goes from one event to the next. Arrays are [road, path], and every call has the same traffic."""
    random, each = np.random.default_rng(1), np.arange(paths)
    rates = random.uniform(0, 1, (2, paths, 30)) * np.array([0.9, 0.6])[:, None, None]
    changes = random.exponential(10, (2, paths, 30)).cumsum(axis=2)
    roads, longest, long_queue = np.array([[0], [1]]), np.array(longest), np.array(long_queue)[:, None]
    queues, spell, green = np.zeros((2, paths)), np.zeros((2, paths), int), np.zeros(paths, int)
    now, age, waiting = np.zeros((3, paths))
    while (now < horizon).any():
        speeds = rates[roads, each, spell] - (roads == green)
        speeds[(queues < 1e-12) & (speeds < 0)] = 0
        with np.errstate(all="ignore"):
            waits = [*(-queues / speeds), *((long_queue - queues) / speeds), 8 - age, longest[green] - age]
        waits = np.array([*waits, *(changes[roads, each, spell] - now)])
        step = np.minimum(np.where(waits > 0, waits, np.inf).min(axis=0) + 1e-9, np.maximum(horizon - now, 0))
        waiting += step * (queues + speeds * step / 2).sum(axis=0)
        queues, now, age = np.maximum(queues + speeds * step, 0), now + step, age + step
        spell += changes[roads, each, spell] <= now
        is_long = queues >= long_queue
        ends = (age >= longest[green]) | (age >= 8) & ~is_long[green, each] & is_long[1 - green, each]
        green, age = green ^ ends, age * ~ends
    return waiting


def test_the_traffic_light_agrees_with_a_plain_simulator():
    def mean_and_error(samples):
        return samples.mean(), samples.std() / math.sqrt(len(samples))

    result = hy.estimate(load("traffic_light"), 60, paths=4000, rng=1, wrt=["side_long_queue"])
    mean, error = mean_and_error(waiting_at_the_light(60, (23, 23), (4, 4), 10_000))
    assert_agrees(result.costs["waiting"], mean, 0.01, error)
    above, below = (waiting_at_the_light(60, (23, 23), (4, level), 10_000) for level in (4.2, 3.8))
    mean, error = mean_and_error((above - below) / 0.4)
    assert_agrees(result.gradient["waiting"]["side_long_queue"], mean, 0.15, error)
