"""Measures the length over which each parameter acts, since its size only says where its zero lies."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem

_MOST_TRIES, _MOST_WIDENINGS = 16, 6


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
        for column in np.flatnonzero(region.high > region.low).tolist():
            lengths[column], moves_cost[:, column] = ruler.measure(
                column, lengths[column], earlier is not None
            )
    return np.where(region.whole, np.maximum(lengths, 1), lengths), moves_cost, ruler.first_cost


class _Bend(NamedTuple):
    """Bounds on how far the costs lie off a straight line, where 1 is as far as is harmless."""

    least: float
    most: float
    moved: np.ndarray
    """[column]: whether that cost changed at all."""


class _Ruler:
    """Compares the costs at x with those on either side, on common random numbers."""

    def __init__(
        self, problem: Problem, x: np.ndarray, seed: int, count: int, first_cost: float | None
    ) -> None:
        self._problem, self._x, self._seed, self._count = problem, x, seed, count
        self.centre = self._values(x)
        means, self._spreads = self.centre.mean(axis=0), self.centre.std(axis=0)
        self.first_cost = float(means[0]) if first_cost is None else first_cost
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

    def measure(self, column: int, guess: float, may_grow: bool) -> tuple[float, np.ndarray]:
        """The length, and which costs move over it. It widens while nothing moves, and narrows while a cost bends."""
        region = self._problem.region
        span, length = (region.high - region.low)[column], guess
        first = bend = self._bend(column, length)
        for _ in range(_MOST_WIDENINGS):
            if bend.moved[self._matters].any() or length >= span or not self._has_paths():
                break
            length = min(max(2, length / guess) * length, span)
            bend = self._bend(column, length)
        if length > guess:
            return (length, bend.moved) if bend.moved[self._matters].any() else (guess, first.moved)
        if may_grow and bend.most < 1 / 4:
            return max(min(2 * length, span / 4), length), bend.moved
        shortest = max(1e-11 * abs(self._x[column]), 2 * region.whole[column])
        for _ in range(_MOST_TRIES):
            if bend.least <= 1 or length < shortest:
                break
            length *= np.clip(bend.least**-0.5, 1 / 8, 1 / 2)
            if bend.least < 4 or not self._has_paths():
                break
            bend = self._bend(column, length)
        return length, first.moved

    def _has_paths(self) -> bool:
        return self._problem.ledger.left >= 3 * self._count

    def _bend(self, column: int, length: float) -> _Bend:
        region, x = self._problem.region, self._x
        move = length * (np.arange(len(x)) == column)
        low, high = (region.project(region.short_of_bounds(x, x + each)) for each in (-move, move))
        middle = (low + high) / 2
        is_central = np.allclose(middle - x, 0, atol=1e-6 * length)
        try:
            below, above = self._values(low), self._values(high)
            between = self.centre if is_central else self._values(middle)
        except SimulationError:
            return _Bend(16.0, np.inf, np.ones_like(self._matters))
        changes = np.maximum(np.abs(above - self.centre), np.abs(below - self.centre)).max(axis=0)
        moved = changes > np.maximum(1e-3 * self._spreads, 1e-13 * np.abs(self.centre).max(axis=0))
        bends = (below + above) / 2 - between
        errors = bends.std(axis=0) / np.sqrt(max(len(bends) - 1, 1))
        sizes, harmless = np.abs(bends.mean(axis=0)), np.where(self._harmless > 0, self._harmless, np.inf)
        return _Bend(((sizes - 2 * errors) / harmless).max(), ((sizes + 2 * errors) / harmless).max(), moved)

    def _values(self, point: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.source.sample(
            problem.region.rounded(point), self._seed, self._count, slopes=False
        ).values
