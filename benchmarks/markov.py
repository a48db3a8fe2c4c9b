"""A million-state banded chain, and policy iteration beside pymdptoolbox. Run `python benchmarks/markov.py`."""

import resource
import sys
import time

import numpy as np
from mdptoolbox.mdp import RelativeValueIteration
from scipy import sparse

from hyipa import markov
from timing import heading, microseconds, row


def banded(size, chances):
    """A walk that stays put when a move would leave the range."""
    reach = len(chances) // 2
    moves = sparse.diags_array(chances, offsets=range(-reach, reach + 1), shape=(size, size))
    return sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1)))


def million():
    heading("Potentials of 1,000,000 states", "chain", "seconds", "peak GB so far", "relative residual")
    cost = np.linspace(0, 1, 1_000_000)
    for name, chances in (
        ("3 diagonals, drifting up", [0.3, 0.2, 0.5]),
        ("3 diagonals, no drift", [0.4, 0.2, 0.4]),
        ("5 diagonals, drifting down", [0.2, 0.3, 0.2, 0.2, 0.1]),
    ):
        P = banded(len(cost), chances)
        began = time.perf_counter()
        chain = markov.Chain(P, cost)
        g = chain.potentials
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        row(
            name,
            f"{seconds:.1f}",
            f"{peak:.2f}",
            f"{abs(g - P @ g + chain.average - cost).max() / abs(g).max():.0e}",
        )
        del chain


def models():
    rng = np.random.default_rng(1)
    for size in (50, 1000):
        # pymdptoolbox wants rows that sum to 1 almost exactly, as binary fractions do.
        P = rng.multinomial(2**20, rng.dirichlet(np.ones(size), (4, size))) / 2**20
        yield f"random, {size:,} states", P, rng.random((size, 4))
    for size in (100, 1000):
        speeds = np.array([0.25, 0.35, 0.45, 0.55])
        P = np.array([banded(size, [speed, 0.69 - speed, 0.31]).toarray() for speed in speeds])
        yield f"queue, {size:,} states", P, 0.1 * np.arange(size)[:, None] + 10 * speeds**2


def beside(name, P, cost):
    def theirs():
        solver = RelativeValueIteration(P, -cost, epsilon=1e-6, max_iter=1_000_000)
        solver.run()
        found["theirs"] = solver

    found, repeats = {}, 3 if "random" in name else 1
    times = [
        microseconds(run, repeats=repeats) / 1000
        for run in (lambda: markov.policy_iteration(P, cost), theirs)
    ]
    ours, solver = markov.policy_iteration(P, cost), found["theirs"]
    gap = abs(ours.average + solver.average_reward)
    assert gap < 1e-5 and (ours.policy == solver.policy).all(), f"The solvers disagree on {name}."
    row(name, f"{times[0]:,.1f}", len(ours.history), f"{times[1]:,.1f}", f"{solver.iter:,}", f"{gap:.0e}")


if __name__ == "__main__":
    million()
    heading("Four actions", "model", "hyipa, ms", "policies", "pymdptoolbox, ms", "sweeps", "gap in average")
    for each in models():
        beside(*each)
