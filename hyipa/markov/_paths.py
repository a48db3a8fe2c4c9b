"""Potentials, derivatives and policy iteration from an observed path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hyipa.arrays import as_floats, bad_data, whole
from hyipa.display.text import summary
from hyipa.errors import IPAWarning, refuse, warn_user
from hyipa.markov._chain import Chain
from hyipa.markov._inputs import Sparse, as_indices, as_random, as_square, as_table, check_sums
from hyipa.markov._policies import TIE, Decisions, Solution
from hyipa.statistics import BatchMean, jackknife
from hyipa.storage import stored

_FEW_VISITS = 30


@stored
class ChainEstimate:
    """The result of `estimate_chain`. Each number has `.mean`, `.stderr`, `.low` and `.high` (95%).

    Attributes
    ----------
    average, potentials
        As in `Chain`; the potentials are a list by state.
    visits
        How many steps left each state.
    """

    def __init__(self, chains: list[Chain], visits: np.ndarray) -> None:
        """The first chain is fitted to the whole path, and each other to all but one batch."""
        self._chains, self.visits = chains, visits
        self.average = self._measure(lambda chain: chain.average)
        table = np.array([chain.potentials for chain in chains])
        self.potentials = [jackknife(column[0], column[1:]) for column in table.T]

    def _measure(self, of: Callable[[Chain], float]) -> BatchMean:
        values = np.array([of(chain) for chain in self._chains])
        return jackknife(values[0], values[1:])

    def derivative(self, other: Any) -> BatchMean:
        """The derivative of the average towards a `Chain`, or along a matrix dP/dθ whose rows sum to 0."""
        if isinstance(other, Chain):
            return self._measure(lambda chain: chain.derivative(other))
        change = as_square("other", other, len(self.visits))
        check_sums("other", change, 0, "Give the change in P, or a Chain.")
        return self._measure(lambda chain: chain._slope(change, 0, change))

    def __repr__(self) -> str:
        rows = [(str(i), f"{self.visits[i]:,}", repr(each)) for i, each in enumerate(self.potentials[:10])]
        title = f"{self.visits.sum():,} steps in {len(self.visits):,} states: average {self.average}"
        return summary(title, ("state", "visits", "potential"), rows)


def estimate_chain(path: Any, cost: Any, *, batches: int = 20) -> ChainEstimate:
    """Estimate the average, the potentials and derivatives from one path, without knowing P.

    The Poisson equation is solved for the observed frequencies of moves, so no sum is cut short. Intervals
    come from the jackknife, leaving out one batch of consecutive steps at a time.

    Parameters
    ----------
    path
        The states at successive steps, numbered from 0. It must come back to every state.
    cost
        The cost of each state.
    """
    costs = as_table("cost", cost, (as_floats("cost", cost).size,), "state")
    found = _fit(as_indices("path", path, None, len(costs), "states"), costs, whole("batches", batches, 2))
    _warn_of_few(found.visits)
    return found


def _warn_of_few(visits: np.ndarray) -> None:
    if visits.min() < _FEW_VISITS:
        message = (
            f"State {visits.argmin()} was left only {visits.min()} times, so intervals may be too narrow."
        )
        warn_user(f"{message} Use a longer path.", IPAWarning)


def _fit(path: np.ndarray, cost: np.ndarray, batches: int) -> ChainEstimate:
    from scipy import sparse

    fix = "Use a longer path, or merge or drop the rare and the transient states."
    if len(path) <= batches:
        raise bad_data("path", f"has {len(path)} states, too few for {batches} batches. Use a longer path.")

    def count(moves: np.ndarray) -> Sparse:
        return sparse.csr_array((np.ones(len(moves)), tuple(moves.T)), shape=(len(cost), len(cost)))

    def fitted(counts: Sparse) -> Chain:
        visits = counts.sum(axis=1)
        if not visits.all():
            raise bad_data("path", f"leaves state {visits.argmin()} in fewer than 2 of its batches. {fix}")
        chain = Chain._of(sparse.diags_array(1 / visits) @ counts, cost)
        if chain._poisson.count > 1 or chain._poisson.labels.min() < 0:
            state = np.flatnonzero(chain._poisson.labels)[0]
            raise bad_data("path", f"comes back to state {state} too seldom. {fix}")
        return chain

    moves = np.column_stack((path[:-1], path[1:]))
    total = count(moves)
    chains = [fitted(total), *(fitted(total - count(part)) for part in np.array_split(moves, batches))]
    return ChainEstimate(chains, np.bincount(path[:-1], minlength=len(cost)))


def sampled_policy_iteration(
    P: Any, cost: Any, steps: int, *, start: Any = None, rng: Any = None
) -> Solution:
    """Policy iteration with the potentials estimated along one simulated path.

    The path runs for `steps` under each policy, and must keep visiting every state. A state changes its
    action only if f + P g falls by more than two standard errors, so smaller gains are missed. The search
    ends when no state changes, or before it would repeat a policy.

    The other parameters are those of `policy_iteration`. In the result, `.average` and `.history` have
    intervals, and `.chain` is what `estimate_chain` gives.
    """
    process, random, batches = Decisions(P, cost), as_random(rng), 20
    policy, state, seen, history = process.first(start), 0, set(), []
    if whole("steps", steps, 1) < batches * len(policy):
        raise refuse(
            "`steps`", f"is {steps}. Give at least {batches * len(policy)}, {batches} for each state."
        )
    while True:
        chain = process.chain(policy)
        path = chain.simulate(steps, start=state, rng=random)
        found, state = _fit(path, chain._cost, batches), path[-1]
        seen.add(policy.tobytes())
        history.append(found.average)
        values = np.array([process.cost + process.drift(each.bias(1)) for each in found._chains])
        gains = values[:, policy, process.states][:, None] - values
        error = 2 * np.sqrt((batches - 1) * gains[1:].var(axis=0)) + TIE * abs(values[0])
        sure = np.where(process.allowed & (gains[0] > error), gains[0], 0)
        better = np.where(sure.any(axis=0), sure.argmax(axis=0), policy)
        if better.tobytes() in seen:
            _warn_of_few(found.visits)
            if (better != policy).any():
                warn_user(
                    "Noise led back to an earlier policy, so the search stopped. Raise `steps`.", IPAWarning
                )
            return Solution(policy, found.average, found, history)
        policy = better
