"""Event-based optimisation: the action may depend on the event, but not on the state behind it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hyipa.arrays import as_floats, bad_data
from hyipa.errors import ModelWarning, refuse, warn_user
from hyipa.markov._caching import cached
from hyipa.markov._chain import Chain
from hyipa.markov._inputs import as_chances, as_generator, as_indices, as_matrices, as_table
from hyipa.markov._policies import TIE, Solution, warn_of_cycle
from hyipa.storage import stored

_MOST_ENUMERATED = 64


@stored
class EventModel:
    """A chain in which each step draws an event, and then takes the action chosen for it (Xia and Cao, 2013).

    A policy is an action for each event, or the chances `policy[event, action]`. Each must leave one
    closed class.

    Parameters
    ----------
    chance
        `chance[state, event]`. Rows sum to 1, so include an event for the steps with no decision.
    P
        `P[event, action, state, next]`, or nested lists of dense or sparse matrices. A row may be zero
        where the event cannot happen.
    cost
        `cost[state, event, action]`.
    """

    def __init__(self, chance: Any, P: Any, cost: Any) -> None:
        from scipy import sparse

        shape = as_floats("cost", cost).shape
        if len(shape) != 3 or 0 in shape:
            raise bad_data("cost", f"has shape {shape}. Give cost[state, event, action].")
        size, self._events, self._actions = shape
        self._chance = as_chances("chance", chance, shape[:2], "state, event")
        self._cost = as_table("cost", cost, shape, "state, event, action")
        # Each row is weighted by the chance of its event.
        moves = [
            [
                sparse.diags_array(self._chance[:, e])
                @ as_generator(f"P[{e}][{a}]", matrix, False, size, self._chance[:, e] > 0)
                for a, matrix in enumerate(as_matrices(f"P[{e}]", matrices, self._actions, "action"))
            ]
            for e, matrices in enumerate(as_matrices("P", P, self._events, "event"))
        ]
        self._stacked = sparse.csr_array(sparse.vstack(list(itertools.chain(*moves))))
        self._decisions = (self._chance * np.ptp(self._cost, axis=2)).any(axis=0)
        self._decisions |= [any((each != row[0]).nnz for each in row) for row in moves]
        self._uniform = np.full(shape[1:], 1 / self._actions)

    def _mixture(self, policy: Any, name: str = "policy") -> np.ndarray:
        if as_floats(name, policy).ndim == 2:
            return as_chances(name, policy, self._uniform.shape, "event, action")
        return np.eye(self._actions)[as_indices(name, policy, self._events, self._actions, "actions")]

    def chain(self, policy: Any) -> Chain:
        """The chain under a policy. Its `derivative` and `difference` compare two policies."""
        from scipy import sparse

        mixture = self._mixture(policy)
        mix = sparse.kron(mixture.reshape(1, -1), sparse.eye_array(len(self._cost)), format="csr")
        return Chain._of(mix @ self._stacked, np.einsum("ie,iea,ea->i", self._chance, self._cost, mixture))

    def _joint(self, chain: Chain) -> np.ndarray:
        """π(i, e)."""
        if (count := chain._poisson.count) > 1:
            raise refuse("a policy", f"leaves {count} closed classes. Link them, or model each by itself.")
        return chain.stationary[:, None] * self._chance

    def _weighted(self, chain: Chain, weights: np.ndarray) -> np.ndarray:
        """The sum over states i of weights(i) chance(e | i) [f(i, e, a) + sum_j p(j | i, e, a) g(j) - g(i)].

        No action changes g(i), which can be large enough to hide the rest. The size of the rounding comes second.
        """
        drifts, rounded = np.reshape(chain._drift(self._stacked), (2, *self._uniform.shape, -1)) @ weights
        costs = np.einsum("i,ie,iea->ea", weights, self._chance, self._cost)
        return np.array([drifts + costs, abs(costs) + rounded / 1000])

    def _factors(self, chain: Chain, weighing: Chain) -> np.ndarray:
        rates = self._joint(weighing).sum(axis=0)
        return self._weighted(chain, weighing.stationary) / np.where(rates > 0, rates, np.nan)[:, None]

    def q_factors(self, policy: Any) -> np.ndarray:
        """Q[e, a] = sum_i π(i|e) [f(i, e, a) + sum_j p(j | i, e, a) g(j)]; NaN if e dies out."""
        chain = self.chain(policy)
        joint = self._joint(chain)
        rates = joint.sum(axis=0)
        present = chain.potentials @ joint / np.where(rates > 0, rates, np.nan)
        return self._factors(chain, chain)[0] + present[:, None]

    @cached
    def _explorer(self) -> Chain:
        """It sees every event that any policy does."""
        return self.chain(self._uniform)

    def _rivals(self, policy: np.ndarray) -> Iterator[np.ndarray]:
        """All policies if they are few, and else those within one change of the given one."""
        events, actions = np.flatnonzero(self._decisions), range(self._actions)
        few = self._actions ** len(events) <= _MOST_ENUMERATED
        for group in [events] if few else events[:, None]:
            for choice in itertools.product(actions, repeat=len(group)):
                rival = policy.copy()
                rival[group] = choice
                yield rival

    def _check_condition(self, tried: list[np.ndarray]) -> bool:
        usual = self._joint(self._explorer)
        for policy in itertools.chain(tried, self._rivals(tried[-1])):
            joint = self._joint(self.chain(policy))
            for event in np.flatnonzero(self._decisions & joint.any(axis=0) & usual.any(axis=0)):
                here, there = joint[:, event], usual[:, event]
                if (gap := abs(here / here.sum() - there / there.sum()).max()) > 1e-8:
                    warn_user(
                        f"The law of the state at event {event} depends on the policy (by {gap:.2g} under "
                        f"{policy}), so policy iteration may miss the optimum. Use `gradient_descent`.",
                        ModelWarning,
                    )
                    return False
        return True

    def policy_iteration(self, start: Any = None) -> Solution:
        """Give each event its action of least Q-factor, keeping ties, until none changes.

        This is optimal if π(i|e) is the same under all policies, for each event whose action matters. That is
        checked for all policies if there are at most 64, and else for those tried and the last one's
        neighbours. If it fails, there is a `ModelWarning` and the result is the best policy tried.
        """
        events = np.arange(self._events)
        policy = as_indices(
            "start", 0 * events if start is None else start, self._events, self._actions, "actions"
        )
        tried: list[np.ndarray] = []
        history = []
        while not any((policy == each).all() for each in tried):
            chain = self.chain(policy)
            tried.append(policy)
            history.append(chain.average)
            factors = self._factors(chain, chain)
            # An event that has died out may come back after this step, and needs its best action then.
            factors, rounded = np.nan_to_num(
                np.where(np.isnan(factors), self._factors(chain, self._explorer), factors)
            )
            gains = factors[events, policy] - factors.min(axis=1)
            moves = self._decisions & (gains > TIE * (abs(factors) + rounded).max(axis=1))
            policy = np.where(moves, factors.argmin(axis=1), policy)
        if not self._check_condition(tried):
            policy = tried[int(np.argmin(history))]
        elif moves.any():
            warn_of_cycle()
        chain = self.chain(policy)
        return Solution(policy, chain.average, chain, history)

    def gradient_descent(self, start: Any = None) -> Solution:
        """Find a local optimum among random policies, by SLSQP with the exact gradient π(e) Q[e, a].

        It needs no condition on π(i|e). It starts from equal chances by default, and `.policy` holds the
        chances `[event, action]`.
        """
        from scipy import optimize

        first = self._uniform if start is None else self._mixture(start, "start")

        def chances(x: np.ndarray) -> np.ndarray:
            table = x.reshape(first.shape).clip(0)
            return table / table.sum(axis=1, keepdims=True)

        def measure(x: np.ndarray) -> tuple[float, np.ndarray]:
            chain = self.chain(chances(x))
            slopes, _ = self._weighted(chain, self._joint(chain).sum(axis=1))
            return chain.average, (slopes - slopes.mean(axis=1, keepdims=True)).ravel()

        # SLSQP's tolerance is absolute, so the cost is put in units of its slope.
        level, slopes = measure(first)
        unit = max(abs(slopes).max(), abs(measure(self._uniform)[1]).max(), 1e-6 * abs(level)) or 1.0
        history = []

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            average, slopes = measure(x)
            history.append(average)
            return (average - level) / unit, slopes / unit

        found = optimize.minimize(
            scaled,
            first.ravel(),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(
                np.repeat(np.eye(self._events), self._actions, axis=1), 1, 1
            ),
            options={"ftol": 1e-12, "maxiter": 500},
        )
        if not found.success:
            warn_user(
                f"The descent stopped early: {found.message}. Start again from its policy.", ModelWarning
            )
        chain = self.chain(chances(found.x))
        return Solution(chances(found.x), chain.average, chain, history)

    def __repr__(self) -> str:
        return f"Event model of {len(self._cost):,} states, {self._events:,} events and {self._actions:,} actions"
