"""Measures the length over which each parameter acts, since its size only says where its zero lies."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem

_MOST_TRIES, _MOST_WIDENINGS = 16, 8


def measure_lengths(
    problem: Problem, x: np.ndarray, seed: int, earlier: tuple[np.ndarray, float] | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The lengths, [column, parameter] whether a cost moved over them, and the first cost that was ever seen.

    `earlier` holds the last lengths and that cost. A length stays as guessed where the paths run out.
    """
    region, source = problem.region, problem.source
    count = int(np.clip(problem.ledger.left / (4 * len(x) + 1), 3, 256)) if source.is_random else 1
    count = max(min(count, max(int(problem.ledger.left) // 16, 3)), source.least)
    ruler = _Ruler(problem, x, seed, count, earlier and earlier[1])
    lengths = region.scale / 4 if earlier is None else earlier[0].copy()
    moves_cost = np.zeros((ruler.centre.shape[1], len(x)), bool)
    with contextlib.suppress(OutOfBudget):
        for column in np.flatnonzero(region.high > region.low):
            guess = min(lengths[column] * (2 if earlier else 1), (region.high - region.low)[column] / 4)
            for lengths[column] in ruler.tries(column, guess):
                moves_cost[:, column] |= ruler.moved
    return np.where(region.whole, np.maximum(lengths, 1), lengths), moves_cost, ruler.first_cost


class _Ruler:
    """Compares the costs at x with those on either side, on common random numbers."""

    def __init__(
        self, problem: Problem, x: np.ndarray, seed: int, count: int, first_cost: float | None
    ) -> None:
        self._problem, self._x, self._seed, self._count = problem, x, seed, count
        self.centre = self._values(x)
        means, self._spreads = self.centre.mean(axis=0), self.centre.std(axis=0)
        self.first_cost = float(means[0]) if first_cost is None else first_cost
        self.moved = np.zeros(len(means), bool)
        # A bend is held against a cost's noise, or against the cost itself if it has none.
        sizes = np.abs(means)
        sizes[0] = max(sizes[0], 1e-5 * abs(self.first_cost - means[0]))
        for limit in problem.region.limits:
            for name, weight in limit.costs.items():
                column = 1 + problem.limited.index(name)
                sizes[column] = max(sizes[column], abs(limit.offset / (weight or 1)))
        self._harmless = np.where(self._spreads > 1e-9 * sizes, self._spreads / 4, sizes / 10)
        self._matters = np.full(len(means), problem.misses(x, self.centre).any())
        self._matters[0] = True

    def tries(self, column: int, length: float) -> Iterator[float]:
        """Ever better lengths: wider while nothing moves, and then narrower while the costs bend."""
        region, widenings = self._problem.region, 0
        span, least = (region.high - region.low)[column], 1e-11 * abs(self._x[column])
        guess = length
        for _ in range(_MOST_TRIES):
            try:
                bend = self._bend(column, length)
            except SimulationError:
                bend, self.moved = 16.0, np.ones_like(self.moved)
            if not self.moved[self._matters].any() and widenings < _MOST_WIDENINGS and length < span:
                length, widenings = min(4 * length, span), widenings + 1
                continue
            if not self.moved.any() and widenings:
                yield guess
                return
            if bend <= 1 or widenings or length < max(least, 2 * region.whole[column]):
                yield length
                return
            length *= np.clip(bend**-0.5, 1 / 8, 1 / 2)
            yield length
            if bend < 4:
                return
            widenings = 0
            span = 0

    def _bend(self, column: int, length: float) -> float:
        """How far the costs lie off a straight line beyond doubt, where 1 is as far as is harmless."""
        region, x = self._problem.region, self._x
        move = length * (np.arange(len(x)) == column)
        low, high = (region.project(region.short_of_bounds(x, x + each)) for each in (-move, move))
        below, above = self._values(low), self._values(high)
        middle = (low + high) / 2
        is_central = np.allclose(middle - x, 0, atol=1e-6 * length)
        between = self.centre if is_central else self._values(middle)
        changes = np.maximum(np.abs(above - self.centre), np.abs(below - self.centre)).max(axis=0)
        self.moved = changes > np.maximum(1e-3 * self._spreads, 1e-13 * np.abs(self.centre).max(axis=0))
        bends = (below + above) / 2 - between
        errors = bends.std(axis=0) / np.sqrt(max(len(bends) - 1, 1))
        harmless = np.maximum(self._harmless, (above - below).std(axis=0) / 2)
        excess = np.abs(bends.mean(axis=0)) - 2 * errors
        return float(np.max(excess / np.where(harmless > 0, harmless, np.inf)))

    def _values(self, point: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.source.sample(
            problem.region.rounded(point), self._seed, self._count, slopes=False
        ).values
