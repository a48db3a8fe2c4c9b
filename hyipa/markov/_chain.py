"""A finite Markov chain with a cost: its potentials, and what follows from them."""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.arrays import MOST_STEPS, whole
from hyipa.display.text import listing
from hyipa.errors import refuse
from hyipa.markov._caching import cached
from hyipa.markov._inputs import (
    MOST_DENSE_ENTRIES,
    Sparse,
    as_generator,
    as_random,
    as_square,
    as_table,
    balanced,
    check_sums,
    frozen,
    limit_size,
)
from hyipa.markov._poisson import Poisson, closed_classes
from hyipa.markov._symbolic import Formulas, is_symbolic
from hyipa.storage import stored


@stored
class Chain:
    """A finite Markov chain with a cost f in each state (Xia and Cao, 2013).

    With one closed class, long-run measures are floats. With several, they are arrays by starting state.

    Parameters
    ----------
    P
        The transition matrix: dense, SciPy sparse or SymPy. In continuous time, the generator, which then
        stands for P - I in every formula.
    cost
        The cost of each state, per step or per unit of time.
    continuous
        Whether time is continuous.
    parameters
        The value of each SymPy symbol in `P` and `cost`, by name or by symbol.
    """

    _formulas: Formulas | None = None

    def __init__(
        self, P: Any, cost: Any, *, continuous: bool = False, parameters: Mapping[Any, float] | None = None
    ) -> None:
        if parameters is not None or is_symbolic(P) or is_symbolic(cost):
            self._formulas = Formulas(P, cost, {} if parameters is None else parameters)
            P, cost = self._formulas.values()
        self._generator, self._continuous = as_generator("P", P, continuous), bool(continuous)
        self._cost = as_table("cost", cost, self._generator.shape[:1], "state")

    @classmethod
    def _of(
        cls, generator: Sparse, cost: np.ndarray, continuous: bool = False, is_balanced: bool = False
    ) -> Chain:
        """From parts that need no checking."""
        chain = cls.__new__(cls)
        chain._generator = generator if is_balanced else balanced(generator)
        chain._cost, chain._continuous = cost, continuous
        return chain

    @cached
    def _poisson(self) -> Poisson:
        return Poisson(self._generator)

    @cached
    def _biases(self) -> list[np.ndarray]:
        return [frozen(self._poisson.limit(self._cost))]

    def _by_start(self, values: np.ndarray) -> Any:
        return float(values[0]) if self._poisson.count == 1 else values

    @property
    def classes(self) -> list[np.ndarray]:
        """The states of each closed class. All others are transient."""
        labels = closed_classes(self._generator)
        order = labels.argsort(kind="stable")
        return np.split(order, np.searchsorted(labels[order], np.arange(labels.max() + 1)))[1:]

    @property
    def stationary(self) -> np.ndarray:
        """The π with π P = π. With several closed classes, a row for each."""
        solved = self._poisson
        if solved.count == 1:
            return solved.weights.copy()
        entries = solved.count * len(self._cost)
        limit_size("`stationary`", entries, "entries", MOST_DENSE_ENTRIES, "Make a Chain of one class.")
        return solved.weights * (solved.labels == np.arange(solved.count)[:, None])

    @property
    def average(self) -> Any:
        """The long-run average cost η = π f."""
        return self._by_start(self.bias(0))

    @property
    def potentials(self) -> np.ndarray:
        """The g with (I - P + e π) g = f, so that π g = η. In general e π is the Cesaro limit P*."""
        return self.bias(0) + self.bias(1)

    @property
    def realization(self) -> np.ndarray:
        """The dense matrix D[i, j] = g[j] - g[i]: what a jump from i to j adds to the total cost."""
        fix = "Take differences of `potentials`."
        limit_size("`realization`", len(self._cost) ** 2, "entries", MOST_DENSE_ENTRIES, fix)
        return self.potentials - self.potentials[:, None]

    def bias(self, order: int = 1) -> np.ndarray:
        """The n-th bias: g_0 = P* f, g_1 = (Z - P*) f and g_{n+1} = -Z g_n, where Z = (I - P + P*)^-1."""
        order, known = whole("order", order, 0), self._biases
        while len(known) <= order:
            known.append(frozen(self._poisson.deviation(self._source(len(known)))))
        return known[order]

    def _source(self, order: int) -> np.ndarray:
        """What the bias of this order is the deviation of."""
        return self._cost if order == 1 else -self.bias(order - 1)

    def _drift(self, rows: Sparse, order: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`rows @ self.bias(order)` for rows that sum to 0, and the size of what was rounded."""
        return self._poisson.drift(rows, self._source(order), self.bias(order))

    def _variance_cost(self, cost: np.ndarray) -> np.ndarray:
        """The cost whose average is the variance, for one cost or for a row of them for each action."""
        excess = cost - self.bias(0)
        return 2 * excess * self.bias(1) - (0 if self._continuous else excess**2)

    @property
    def variance(self) -> Any:
        """The limit of Var(total cost over L) / L, which is π [2 (f - η) g - (f - η)²].

        Continuous time has no squared term. It is infinite from a state that may end in classes of
        different averages.
        """
        limit = self._poisson.limit
        variance = limit(self._variance_cost(self._cost)).clip(0)
        centred = self.bias(0) - self.bias(0).mean()
        noise = 1e-13 * (centred**2).max() + (1e-12 * abs(self._cost).max()) ** 2
        variance[(self._poisson.labels < 0) & (limit(centred**2) - centred**2 > noise)] = np.inf
        return self._by_start(variance)

    def _change_to(self, other: Chain) -> tuple[Sparse, np.ndarray]:
        if not isinstance(other, Chain):
            raise refuse("`other`", f"is of type {type(other).__name__}. Give a Chain(P, cost).")
        if len(other._cost) != len(self._cost):
            raise refuse("`other`", f"has {len(other._cost)} states. Give a chain of {len(self._cost)}.")
        if other._continuous != self._continuous:
            raise refuse("`other`", "has the other kind of time. Give both chains the same `continuous`.")
        return other._generator - self._generator, other._cost - self._cost

    def _slope(self, change: Sparse, cost_change: Any, new_links: Sparse) -> Any:
        solved = self._poisson
        slope = solved.limit(self._drift(change)[0] + cost_change)
        if solved.count == 1:
            return float(slope[0])
        if closed_classes(abs(self._generator) + abs(new_links)).max() + 1 != solved.count:
            problem = "opens a closed class, so the average can jump and has no derivative."
            raise refuse("the change", f"{problem} Use `difference`.")
        return slope + solved.deviation(change @ self.bias(0))

    def derivative(self, other: Chain) -> Any:
        """dη/dδ at 0 along (1 - δ) self + δ other: π [(P' - P) g + f' - f]."""
        change, cost_change = self._change_to(other)
        return self._slope(change, cost_change, change)

    def difference(self, other: Chain) -> Any:
        """η' - η = π' [(P' - P) g + f' - f]. It is an array if either chain has several closed classes."""
        change, cost_change = self._change_to(other)
        difference = other._poisson.limit(self._drift(change)[0] + cost_change)
        if self._poisson.count == 1:
            return other._by_start(difference)
        return difference + other._poisson.limit(self.bias(0)) - self.bias(0)

    @property
    def gradient(self) -> dict[str, Any]:
        """dη/dθ = π [(dP/dθ) g + df/dθ] for each SymPy symbol θ, by name."""
        if self._formulas is None:
            raise refuse("the chain", "has no parameters. Write it in SymPy, or use `derivative(other)`.")
        gradient = {}
        for name in self._formulas.symbols:
            slopes, cost_slopes = self._formulas.slopes(name)
            change = as_square(f"dP/d{name}", slopes)
            check_sums(f"dP/d{name}", change, 0, f"The rows of P must keep their sum as {name} moves.")
            cost_change = as_table(f"dcost/d{name}", cost_slopes, self._cost.shape, "state")
            gradient[name] = self._slope(
                change, cost_change, as_square("P", 1.0 * self._formulas.varies(name))
            )
        return gradient

    def simulate(self, steps: int, *, start: int = 0, rng: Any = None) -> np.ndarray:
        """The `steps + 1` states of one path in discrete time."""
        from scipy import sparse

        if self._continuous:
            raise refuse("the chain", "is in continuous time. Simulate I + P / r, with r above every rate.")
        state, size = whole("start", start, 0), len(self._cost)
        if state >= size:
            raise refuse("`start`", f"is {start}. The states are numbered from 0 to {size - 1}.")
        matrix = sparse.csr_array(self._generator + sparse.eye_array(size))
        rows: dict[int, tuple[list[float], list[int]]] = {}
        path = [state]
        for draw in as_random(rng).random(whole("steps", steps, 1, MOST_STEPS)).tolist():
            if state not in rows:
                row = slice(*matrix.indptr[state : state + 2])
                rows[state] = matrix.data[row].cumsum()[:-1].tolist(), matrix.indices[row].tolist()
            edges, targets = rows[state]
            state = targets[bisect.bisect(edges, draw)]
            path.append(state)
        return np.array(path)

    def __repr__(self) -> str:
        size, count = len(self._cost), self._poisson.count
        title = f"Chain of {size:,} states" + " in continuous time" * self._continuous
        if count == 1:
            title, column = f"{title}: average {self.average:.10g}", {"stationary": self.stationary}
        else:
            title, column = f"{title}: {count:,} closed classes", {"average": self.average}
        return listing(title, {"state": np.arange(size), **column, "potential": self.potentials})
