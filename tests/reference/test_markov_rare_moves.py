"""Chains whose parts almost never meet, against exact fractions and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import sparse, special
from sympy.polys.matrices import DomainMatrix

import hyipa as hy
from hyipa import markov


def generator(moves):
    moves = sparse.csr_array(moves)
    return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))


def exact(moves, cost, change):
    """The stationary law, the potentials, and the slope of the average as the moves go along `change`."""

    def balance(rates):
        table = np.array([[Fraction(each) for each in row] for row in rates])
        return table - np.diag(table.sum(axis=1))

    def solve(matrix, right):
        a, b = (DomainMatrix.from_list(each.tolist(), sp.QQ) for each in (matrix, right[:, None]))
        return np.array([Fraction(x.numerator, x.denominator) for (x,) in a.lu_solve(b).to_list()])

    G, cost = balance(moves), np.array([Fraction(each) for each in cost])
    law = solve((1 - G).T, np.ones(len(cost), int))
    potentials = solve(law - G, cost)
    return law.astype(float), potentials.astype(float), float(law @ balance(change) @ potentials)


def clusters(rng, rare, count=3, size=4):
    cluster = rng.permutation(np.repeat(np.arange(count), size))
    scales = np.where(cluster[:, None] == cluster, 1, rare * 0.01 ** cluster[:, None])
    return scales * rng.integers(1, 9, scales.shape) / 128 * (1 - np.eye(count * size))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("rare", [1e-4, 1e-8, 1e-12, 1e-17, 1e-40])
def test_weakly_linked_clusters(rare, continuous):
    rng = np.random.default_rng(1)
    moves, cost = clusters(rng, rare), rng.random(12)
    other = moves * rng.uniform(0.5, 1.5, moves.shape)
    chain, moved = (
        markov.Chain(generator(each).toarray() + (not continuous) * np.eye(12), cost, continuous=continuous)
        for each in (moves, other)
    )
    law, potentials, slope = exact(moves, cost, other - moves)
    assert chain.stationary == approx(law, rel=1e-10, abs=0)
    assert chain.potentials == approx(potentials, rel=1e-9)
    assert chain.derivative(moved) == approx(slope, rel=1e-7, abs=0)
    assert chain.difference(moved) == approx(moved.average - chain.average, rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_rates_of_thirty_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    links = (rng.random((5, 5)) < 0.2) | np.roll(np.eye(5, dtype=bool), 1, axis=1)
    moves, cost = links * (1 - np.eye(5)) * 10 ** rng.uniform(-30, 0, (5, 5)), rng.random(5)
    other = moves * rng.uniform(0.5, 1.5, (5, 5))
    chain, moved = (markov.Chain(generator(each), cost, continuous=True) for each in (moves, other))
    law, potentials, slope = exact(moves, cost, other - moves)
    assert chain.stationary == approx(law, rel=1e-10, abs=0)
    assert chain.potentials == approx(potentials, abs=1e-10 * abs(potentials).max())
    assert chain.derivative(moved) == approx(slope, rel=1e-7, abs=0)


def downhill(energy, links):
    """Metropolis' rates, whose stationary law is exp(-energy)."""
    tails, heads = links.nonzero()
    return sparse.csr_array((np.exp(-(energy[heads] - energy[tails]).clip(0)), (tails, heads)))


def line(size):
    return sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size))


@pytest.mark.parametrize("barrier", [20, 60, 300])
@pytest.mark.parametrize("links", [line(3000), sparse.kronsum(line(30), line(30))], ids=["line", "grid"])
def test_wells_in_a_sparse_chain(links, barrier):
    rng = np.random.default_rng(2)
    place = np.linspace(0, 1, links.shape[0])
    energy = barrier * np.sin(2 * np.pi * place) ** 2 + rng.random(len(place))
    moves, faster = downhill(energy, links), rng.random(len(place))
    chain = markov.Chain(generator(moves), place, continuous=True)
    law = special.softmax(-energy)
    assert chain.stationary == approx(law, rel=1e-10, abs=0)
    # Leaving a state faster divides its weight by as much.
    other = markov.Chain(generator(sparse.diags_array(1 + faster) @ moves), place, continuous=True)
    assert chain.derivative(other) == approx(-law @ (faster * (place - law @ place)), rel=1e-7)


def test_a_barrier_past_the_range_of_floats_is_right_or_refused():
    energy = 1500 * np.sin(np.linspace(0, np.pi, 400)) ** 2
    chain = markov.Chain(generator(downhill(energy, line(400))), np.arange(400), continuous=True)
    with pytest.raises(hy.ModelError, match="floating point"):
        _ = chain.potentials
    if np.finfo(np.longdouble).maxexp > 1024:
        assert chain.stationary == approx(special.softmax(-energy), rel=1e-9, abs=1e-300)


def test_rare_ways_out_of_a_transient_loop():
    moves = np.zeros((4, 4))
    moves[0, 1], moves[1, 0], moves[0, 2], moves[1, 3] = 1, 1, 1e-30, 3e-30
    chain = markov.Chain(generator(moves), [0, 0, 4, 8], continuous=True)
    assert chain.average == approx([7, 7, 4, 8])


def test_a_gradient_within_one_of_two_clusters():
    a, rare = sp.symbols("a rare")
    rates = sp.Matrix([[-a, a, 0], [1, -1 - rare, rare], [0, rare, -rare]])
    chain = markov.Chain(rates, [1, 0, 0], continuous=True, parameters={"a": 2, "rare": 1e-25})
    assert (chain.average, chain.gradient["a"]) == approx((1 / 5, -2 / 25))


def slippery(width, height, slip):
    """Each action tries one direction and may slip into any other. The last cell is the goal."""
    x, y = np.divmod(np.arange(width * height), height)
    ways = [(-1, 0), (1, 0)] + [(0, -1), (0, 1)] * (height > 1)
    heads = [(x + dx).clip(0, width - 1) * height + (y + dy).clip(0, height - 1) for dx, dy in ways]
    steps = [sparse.eye_array(len(x), format="csr")[np.append(each[:-1], len(x) - 1)] for each in heads]
    P = [(1 - slip) * step + slip * (sum(steps) - step) / (len(ways) - 1) for step in steps]
    cost = np.ones((len(x), len(ways)))
    cost[-1] = 0
    return P, cost


@pytest.mark.parametrize(("width", "height"), [(25, 1), (200, 1), (241, 1), (1000, 1), (25, 25), (300, 3)])
def test_a_first_policy_that_almost_never_arrives(width, height):
    P, cost = slippery(width, height, 0.05)
    best = markov.policy_iteration(P, cost)
    values = np.zeros(len(cost))
    for _ in range(2 * (width + height) + 100):
        values = np.min([cost[:, 0] + each @ values for each in P], axis=0)
    assert best.chain.potentials == approx(values, rel=1e-8)


def test_the_best_action_inside_a_cluster_that_is_almost_never_left():
    rng = np.random.default_rng(3)
    moves = [clusters(rng, 1e-22, 2, 3)]
    moves.append(moves[0] * rng.uniform(0.2, 2, (6, 6)))
    cost = rng.random((6, 2))
    policies = np.array(list(np.ndindex(*[2] * 6)))
    tried = [(np.array(moves)[each, range(6)], cost[range(6), each]) for each in policies]
    averages = [exact(rates, paid, rates)[0] @ paid for rates, paid in tried]
    best = markov.policy_iteration([generator(each) for each in moves], cost, continuous=True)
    assert best.average == approx(min(averages), rel=1e-12)
