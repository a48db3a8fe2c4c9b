"""Closed Jackson networks: realization factors, and policy iteration on service rates."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.arrays import as_floats, bad_data, refuse_first, whole
from hyipa.errors import refuse
from hyipa.markov._caching import cached
from hyipa.markov._chain import Chain
from hyipa.markov._inputs import Sparse, as_square, as_table, balanced, check_sums, frozen, limit_size
from hyipa.markov._policies import TIE, warn_of_cycle
from hyipa.markov._product_form import ProductForm
from hyipa.storage import stored

MOST_STATES, MOST_JOBS, MOST_CHOICES = 20_000, 10_000, 2_000_000
_POSITIVE = "Give a finite rate above 0."


@stored
@dataclass(frozen=True, repr=False, eq=False)
class RateSolution:
    """The best rates `policy[state, server]`, their cost `per_completion`, their `network`, and the `history`."""

    policy: np.ndarray
    per_completion: float
    network: ClosedNetwork
    history: list[float]

    def __repr__(self) -> str:
        with np.printoptions(threshold=60):
            title = f"Cost per completion {self.per_completion:.7g} at iteration {len(self.history)}"
            return f"{title}, with rates\n{self.policy}"


@stored
class ClosedNetwork:
    """Jobs that circulate among exponential servers (Xia and Cao, 2013).

    `throughput` and `queue_lengths` come from the product form where it holds. The rest lists the states,
    of which there may be 20,000, or 5,000 with more than four servers.

    Parameters
    ----------
    routing
        `routing[i, j]` is the chance of going to server j after server i.
    rates
        A rate for each server; or `rates[server, k - 1]` when it holds k jobs; or a function from the
        state n, an array of the jobs at each server, to all the rates.
    jobs
        How many jobs there are.
    cost
        `cost(n, rates)` per unit of time, where an idle server's rate is 0. By default 1.
    """

    def __init__(self, routing: Any, rates: Any, jobs: int, cost: Callable[..., float] | None = None) -> None:
        self._routing = as_square("routing", routing).toarray()
        refuse_first("routing", self._routing, self._routing < 0, "Give a probability.")
        check_sums("routing", self._routing, 1, "No job leaves a closed network.")
        self._servers, self._jobs = len(self._routing), whole("jobs", jobs, 1)
        limit_size("the network", self._jobs, "jobs", MOST_JOBS, "Use fewer.")
        route = Chain(self._routing, np.zeros(self._servers))
        if self._servers < 2 or len(route.classes[0]) < self._servers:
            raise bad_data("routing", "must let jobs go from each of two or more servers to every other.")
        if not (cost is None or callable(cost)):
            raise refuse("`cost`", f"is {cost!r}. Give a function of the state and the rates.")
        self._cost, self._rule, self._product = cost, rates, None
        if not callable(rates):
            table = as_floats("rates", rates)
            if table.shape not in (shapes := ((self._servers,), (self._servers, self._jobs))):
                raise bad_data(
                    "rates", f"has shape {table.shape}. Give {shapes[0]}, {shapes[1]} or a function."
                )
            refuse_first("rates", table, ~(np.isfinite(table) & (table > 0)), _POSITIVE)
            table = np.broadcast_to(table.reshape(self._servers, -1), shapes[1]).copy()
            self._rule = table
            self._product = ProductForm(route.stationary, table)

    @cached
    def states(self) -> np.ndarray:
        """The jobs at each server, a row for each state, in lexical order."""
        places, bars = self._jobs + self._servers - 1, self._servers - 1
        fix = "Use fewer jobs or servers. With a table of rates, `throughput` and `queue_lengths` need no states."
        # The factors of the generator fill in quickly as servers are added.
        most = MOST_STATES if self._servers <= 4 else MOST_STATES // 4
        limit_size("the network", math.comb(places, bars), "states", most, fix)
        cuts = np.array(list(itertools.combinations(range(places), bars)))
        return frozen(np.diff(cuts, prepend=-1, append=places) - 1)

    @cached
    def _rates(self) -> np.ndarray:
        table = np.zeros(self.states.shape)
        for row, n in zip(table, self.states, strict=True):
            name = f"rates({n.tolist()})"
            row[:] = np.where(n > 0, as_table(name, self._rates_in(n), n.shape, "server"), 0)
            refuse_first(name, row, (n > 0) & (row <= 0), _POSITIVE)
        return frozen(table)

    def _rates_in(self, n: np.ndarray) -> Any:
        return self._rule(n) if callable(self._rule) else self._rule[np.arange(self._servers), n - 1]

    @cached
    def _moves(self) -> list[Sparse]:
        """For each server, the chances of the state after it completes a service."""
        from scipy import sparse

        index = {n.tobytes(): k for k, n in enumerate(self.states)}
        unit, moves = np.eye(self._servers, dtype=self.states.dtype), []
        for i, chances in enumerate(self._routing):
            busy, targets = np.flatnonzero(self.states[:, i]), np.flatnonzero(chances)
            after = [index[n.tobytes()] for j in targets for n in self.states[busy] - unit[i] + unit[j]]
            entries = np.repeat(chances[targets], len(busy)), (np.tile(busy, len(targets)), after)
            moves.append(sparse.csr_array(entries, shape=(len(index), len(index))))
        return moves

    def _price(self, n: np.ndarray, rates: np.ndarray) -> float:
        value = 1.0 if self._cost is None else self._cost(n, rates)
        if isinstance(value, float | int | np.integer) and math.isfinite(value):
            return float(value)
        value = 1.0 * value if isinstance(value, np.bool_) else value
        return float(as_table(f"cost({n.tolist()}, {rates.tolist()})", value, (), ""))

    @cached
    def chain(self) -> Chain:
        """The chain on `states` in continuous time. Its `derivative` and `difference` are of `average`."""
        from scipy import sparse

        flows = sum(
            sparse.diags_array(rates) @ moves for rates, moves in zip(self._rates.T, self._moves, strict=True)
        )
        return Chain._of(flows, np.array(list(map(self._price, self.states, self._rates))), continuous=True)

    @property
    def stationary(self) -> np.ndarray:
        """The probability of each of `states`."""
        return self._product.law(self.states) if self._product else self.chain.stationary

    @property
    def throughput(self) -> np.ndarray:
        """Each server's completions per unit of time."""
        return self._product.throughput.copy() if self._product else self.stationary @ self._rates

    @property
    def queue_lengths(self) -> np.ndarray:
        """The mean number of jobs at each server."""
        return self._product.queue_lengths() if self._product else self.stationary @ self.states

    @property
    def average(self) -> float:
        """The cost per unit of time, η."""
        return float(self.stationary @ self.chain._cost)

    @property
    def per_completion(self) -> float:
        """The cost per completion at any server, η_C."""
        return self.average / float(self.throughput.sum())

    @property
    def realization(self) -> np.ndarray:
        """c[state, server]: the total cost that a delay of that server adds, per unit of delay.

        With G h = -(f - η_C μ(n)), where μ(n) is the total rate, c(n, i) = μ_i(n) [η_C + h(n) - E h(n')],
        and n' follows a completion at i. This holds for state-dependent rates, where the linear equations
        (7.7) to (7.9) of Xia and Cao do not.
        """
        from scipy import sparse

        mean = self.per_completion
        solved, excess = self.chain._poisson, self.chain._cost - mean * self._rates.sum(axis=1)
        completions = sparse.csr_array(sparse.vstack([balanced(moves) for moves in self._moves]))
        drifts, _ = solved.drift(completions, excess, solved.deviation(excess))
        return self._rates * (mean - drifts.reshape(self._servers, -1).T)

    @property
    def _worth(self) -> np.ndarray:
        """c / μ, or 0 at an idle server."""
        return self.realization / np.where(self._rates > 0, self._rates, 1)

    def _brackets(self, other: ClosedNetwork) -> np.ndarray:
        if not isinstance(other, ClosedNetwork):
            raise refuse("`other`", f"is of type {type(other).__name__}. Give a ClosedNetwork.")
        if other._jobs != self._jobs or not np.array_equal(other._routing, self._routing):
            raise refuse("`other`", "has other jobs or routing. Change only the rates and the cost.")
        return other.chain._cost - (other._rates * self._worth).sum(axis=1)

    def derivative(self, other: ClosedNetwork) -> float:
        """The derivative of `per_completion` as each state's rates and cost move in a line to the other's."""
        return float(self._brackets(other) @ self.stationary / self.throughput.sum())

    def difference(self, other: ClosedNetwork) -> float:
        """η_C' - η_C = π' [f' - sum_i c(n, i) μ_i' / μ_i] / (total throughput)'."""
        return float(self._brackets(other) @ other.stationary / other.throughput.sum())

    def _with_rates(self, rates: np.ndarray) -> ClosedNetwork:
        other = copy.copy(self)
        vars(other).pop("chain", None)
        vars(other).update(_rates=frozen(rates), _product=None)
        return other

    def policy_iteration(self, choices: Any) -> RateSolution:
        """Choose each busy server's rate in each state from `choices`, to minimise `per_completion`.

        It starts from the choices nearest the present rates. Each state takes the rates that minimise the
        bracket of `difference`, and keeps its own on ties. The bracket is linear in the rates but for the
        cost, so if that is linear or concave in them, only the least and greatest choices are needed.
        """
        levels = np.atleast_1d(as_floats("choices", choices))
        if levels.ndim != 1 or not len(levels):
            raise bad_data("choices", f"has shape {levels.shape}. Give one row of rates.")
        refuse_first("choices", levels, ~(np.isfinite(levels) & (levels > 0)), _POSITIVE)
        count = sum(len(levels) ** busy for busy in (self.states > 0).sum(axis=1).tolist())
        limit_size("the search", count, "pairs of a state and its rates", MOST_CHOICES, "Give fewer choices.")
        menus = [np.array(list(itertools.product(*(levels if k else [0.0] for k in n)))) for n in self.states]
        prices = [
            np.array([self._price(n, each) for each in menu])
            for n, menu in zip(self.states, menus, strict=True)
        ]
        picks = [
            int(abs(menu - now).sum(axis=1).argmin()) for menu, now in zip(menus, self._rates, strict=True)
        ]
        tried, history = [], []
        while picks not in tried:
            tried.append(picks.copy())
            network = self._with_rates(np.array([menu[k] for menu, k in zip(menus, picks, strict=True)]))
            history.append(network.per_completion)
            for state, worth in enumerate(network._worth):
                brackets, own = prices[state] - menus[state] @ worth, picks[state]
                error = TIE * (abs(prices[state][own]) + menus[state][own] @ abs(worth))
                if brackets.min() < brackets[own] - error:
                    picks[state] = int(brackets.argmin())
        if picks != tried[-1]:
            warn_of_cycle()
        return RateSolution(network._rates, history[-1], network, history)

    def __repr__(self) -> str:
        return f"Closed network of {self._servers:,} servers and {self._jobs:,} jobs"
