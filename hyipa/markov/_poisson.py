"""Solves the balance and Poisson equations of any finite generator, without a dense n by n matrix.

One state of each closed class is pinned. Every other state reaches a pin, so the rest of the generator is
invertible, and one factorisation of it gives the stationary laws, the Cesaro limit and all the biases.
LU factors come first, for speed. Where they lose digits, states are eliminated without subtraction.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from hyipa.errors import refuse
from hyipa.markov._elimination import Elimination
from hyipa.markov._factors import Factors, factor
from hyipa.markov._inputs import Sparse, off_diagonal

_SPLIT = "Some states almost never lead to the rest. Raise the rare chances, or set them to 0."


def _in_range(values: np.ndarray) -> np.ndarray:
    if not abs(values).max(initial=0) < 1e300:
        raise refuse("the chain", f"has potentials past the range of floating point. {_SPLIT}")
    return values.astype(float, copy=False)


def closed_classes(graph: Sparse) -> np.ndarray:
    """Each state's closed class, numbered in order of their first states, or -1 if it is transient."""
    from scipy.sparse.csgraph import connected_components

    count, parts = connected_components(graph, connection="strong")
    tails, heads = (parts[ends] for ends in graph.nonzero())
    closed = np.setdiff1d(np.arange(count), tails[tails != heads])
    firsts = np.unique(parts, return_index=True)[1]
    labels = np.full(count, -1)
    labels[closed[firsts[closed].argsort()]] = np.arange(len(closed))
    return labels[parts]


class Poisson:
    """The long run of a generator G.

    Attributes
    ----------
    labels, count
        The result of `closed_classes`, and how many there are.
    weights
        Each state's stationary probability within its class.
    """

    _solver: Factors | Elimination | None

    def __init__(self, generator: Sparse) -> None:
        self.labels = closed_classes(generator)
        self.count = int(self.labels.max()) + 1
        self._generator, self._recurrent = generator, np.flatnonzero(self.labels >= 0)
        self._pin(self._likely_states(generator))
        weights = self._weights()
        if weights.max() > 1e3:
            # Potentials that are measured from a rare state would cancel.
            self._pin(self._heaviest(weights[self._recurrent]))
            weights = self._weights()
        self.weights = _in_range(weights)
        self.weights /= self._class_sums(self.weights)[self.labels]

    def _pin(self, pins: np.ndarray) -> None:
        self._pins, self._free = pins, np.delete(np.arange(len(self.labels)), pins)
        self._into_pins = self._generator[:, pins][self._free]
        self._solver = None

    def _weights(self) -> np.ndarray:
        """Stationary probabilities, relative to the pin of their class."""
        found = self._solve(self._generator[self._pins].sum(axis=0)[self._free], transposed=True)
        weights = np.ones(len(self.labels), found.dtype)
        weights[self._free] = found
        return np.where(self.labels >= 0, weights.clip(0), 0)

    def _likely_states(self, generator: Sparse) -> np.ndarray:
        """A much visited state of each class. Times to reach a rare pin would overflow."""
        from scipy import sparse

        states = self._recurrent
        inner = generator[states][:, states]
        rates = np.where(inner.diagonal() < 0, -inner.diagonal(), 1)
        jumps = sparse.diags_array(1 / rates) @ inner
        # Visits during about 1e13 jumps from everywhere.
        visits = factor(1e-13 * sparse.eye_array(len(states)) - jumps)(np.ones(len(states)), True)
        return self._heaviest(visits)

    def _heaviest(self, weights: np.ndarray) -> np.ndarray:
        """The state of each class that has the greatest of these weights of the recurrent states."""
        labels = self.labels[self._recurrent]
        order = np.lexsort((-weights, labels))
        return self._recurrent[order[np.unique(labels[order], return_index=True)[1]]]

    def _class_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels[self._recurrent], values[self._recurrent], self.count)

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not right.any():
            return np.zeros(len(right))
        with np.errstate(all="ignore"), contextlib.suppress(FloatingPointError):
            self._solver = self._solver or Factors(self._generator, self._free)
            if np.isfinite(answer := self._solver.solve(right, transposed)).all():
                return answer
        self._solver, answer = self._eliminate(lambda solver: solver.solve(right, transposed))
        return answer

    def _eliminate(
        self, use: Callable[[Elimination], np.ndarray], pairs: Sparse | None = None
    ) -> tuple[Elimination, np.ndarray]:
        """An elimination in the first type whose range is enough for this use, and the result."""
        moves = off_diagonal(self._generator)
        for precision in (float, np.longdouble):
            with np.errstate(all="ignore"), contextlib.suppress(FloatingPointError):
                solver = Elimination(moves.astype(precision), self._pins, pairs)
                if np.isfinite(answer := use(solver)).all():
                    return solver, answer
        raise refuse("the chain", f"cannot be solved in floating point. {_SPLIT}")

    def limit(self, values: np.ndarray) -> np.ndarray:
        """P* f: the long-run average from each state."""
        means = self._class_sums(self.weights * values)
        result = means[self.labels]
        if self.count > 1 and (transient := self.labels[self._free] < 0).any():
            result[self._free[transient]] = self._solve(self._into_pins @ means)[transient]
        return result

    def _excess(self, values: np.ndarray) -> np.ndarray:
        """f - P* f at the free states. Measured from a pin, it keeps what rare states add to the average."""
        centred = values - values[self._pins][self.labels]
        excess = centred - self._class_sums(self.weights * centred)[self.labels]
        if self.count > 1:
            excess = np.where(self.labels < 0, values - self.limit(values), excess)
        return excess[self._free]

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """The h with -G h = f - P* f and P* h = 0."""
        result = np.zeros(len(values))
        result[self._free] = _in_range(self._solve(self._excess(values)))
        return result - self.limit(result)

    def drift(self, rows: Sparse, values: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows @ h`, where h is `deviation(values)`, and the size of what was rounded on the way.

        The rows are those of one or more generators, stacked, or of a change in one. They sum to 0, so only
        the steps of h matter. Where h is too large to hold its steps, they are solved for directly.
        """
        from scipy import sparse

        size, count = len(h), rows.shape[0]
        entries = rows.tocoo()
        moving = entries.row % size != entries.col
        row, heads, rates = entries.row[moving], entries.col[moving], entries.data[moving]
        tails = row % size

        def total(terms: np.ndarray) -> np.ndarray:
            return np.bincount(row, terms, count)

        steps = h[heads] - h[tails]
        rounded = total(abs(rates) * (abs(h[heads]) + abs(h[tails])))
        if (rounded / 1e7 > total(abs(rates * steps)) + abs(values).max()).any():
            pairs = sparse.csr_array((np.ones(len(row), bool), (tails, heads)), (size, size))
            right, at_pins = self._excess(values), h[np.sort(self._pins)]
            _, found = self._eliminate(lambda solver: solver.steps(right, at_pins)[heads, tails], pairs)
            steps = _in_range(found)
            rounded = 1e3 * total(abs(rates * steps))
        return total(rates * steps), rounded
