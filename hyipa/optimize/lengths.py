"""Measures the length over which each parameter acts, since its size only says where its zero lies."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Region
from hyipa.statistics import student_quantile

_MOST_TRIES, _MOST_WIDENINGS, _MOST_GROWTH = 16, 8, 64
_FEWEST_FOR_SHAPE = 24
"""The paths with which bends over two lengths can be told apart."""


class Lengths(NamedTuple):
    lengths: np.ndarray
    moves_cost: np.ndarray
    """[column, parameter]: whether a cost moved over the length."""
    is_quiet: np.ndarray
    """[parameter]: whether it left the objective all but unchanged on most paths, on either side."""
    first_cost: float
    """The first that the search ever saw."""
    harmless: float
    """A change of the objective that is small beside its noise, or beside itself if it has none."""


def measure_lengths(
    problem: Problem, x: np.ndarray, seed: int, earlier: tuple[np.ndarray, float] | None, is_rare: np.ndarray
) -> Lengths:
    """`earlier` holds the last lengths and the first cost. A length stays as guessed where the paths run out.

    `is_rare` marks the parameters of a chance or a rate near 0.
    """
    region, source = problem.region, problem.source
    count = int(np.clip(problem.ledger.left / (4 * len(x) + 1), 3, 256)) if source.is_random else 1
    count = max(min(count, max(int(problem.ledger.left) // (8 if earlier else 16), 3)), source.least)
    ruler = _Ruler(problem, x, seed, count, earlier and earlier[1])
    lengths = _first_guesses(problem.region, x) if earlier is None else earlier[0].copy()
    moves_cost, is_quiet = np.zeros((ruler.centre.shape[1], len(x)), bool), np.zeros(len(x), bool)
    with contextlib.suppress(OutOfBudget):
        for column in np.flatnonzero(region.high > region.low).tolist():
            lengths[column], bend = ruler.measure(
                column, lengths[column], earlier is not None, is_rare[column]
            )
            moves_cost[:, column], is_quiet[column] = bend.moved, bend.is_quiet
    lengths = np.where(region.whole, np.maximum(lengths, 1), lengths)
    return Lengths(lengths, moves_cost, is_quiet, ruler.first_cost, float(ruler.harmless[0]))


def _first_guesses(region: Region, x: np.ndarray) -> np.ndarray:
    """The way to a lone bound, unlike a parameter's size, does not depend on where its zero lies."""
    room = np.minimum(x - region.low, region.high - x)
    is_lone = np.isinf(region.high - region.low) & (room > 0)
    return np.where(is_lone, np.minimum(room, region.scale), region.scale) / 4


class _Bend(NamedTuple):
    """Bounds on how far the costs lie off a straight line, where 1 is as far as is harmless."""

    least: float
    most: float
    moved: np.ndarray
    """[column]: whether that cost changed at all."""
    is_felt: bool = True
    """Whether, on some path, one that matters changed by more than is harmless."""
    is_quiet: bool = False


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
        self.harmless = np.where(self._spreads > 1e-9 * sizes, self._spreads / 4, sizes / 10)
        self._matters = np.full(len(means), problem.misses(x, self.centre).any())
        self._matters[0] = True

    def measure(self, column: int, guess: float, may_grow: bool, is_rare: bool) -> tuple[float, _Bend]:
        """The length, and what moves over it. It widens while nothing moves, and narrows while a cost bends."""
        region = self._problem.region
        span, first = (region.high - region.low)[column], self._bend(column, guess)
        if not self._shows(first, is_rare):
            length, bend = self._widened(column, guess, first, is_rare)
            return length, bend._replace(is_quiet=first.is_quiet)
        length, bend = guess, first
        while self._count >= _FEWEST_FOR_SHAPE and bend.least <= 1 and self._has_paths():
            # A cost that has levelled off within the length bends no more over all of it than over a part.
            inner = self._bend(column, length / 4)
            if inner.least <= max(bend.most / 3, 1e-3) or (region.whole[column] and length < 4):
                break
            length, bend = length / 4, inner
        if may_grow and length == guess and bend.most < 1 / 4:
            return max(min(2 * length, span / 4), length), first
        shortest = max(1e-11 * abs(self._x[column]), 2 * region.whole[column])
        for _ in range(_MOST_TRIES):
            if bend.least <= 1 or length < shortest:
                break
            length *= np.clip(bend.least**-0.5, 1 / 8, 1 / 2)
            if bend.least < 4 or not self._has_paths():
                break
            bend = self._bend(column, length)
        return length, first

    def _shows(self, bend: _Bend, is_rare: bool) -> bool:
        """A slight change may be only the price of a chance or a rate, without the events that it buys."""
        return bend.is_felt if is_rare else bool(bend.moved[self._matters].any())

    def _widened(self, column: int, guess: float, first: _Bend, is_rare: bool) -> tuple[float, _Bend]:
        """About the least length over which a cost moves, or the guess if none is found."""
        span = (self._problem.region.high - self._problem.region.low)[column]
        short = length = guess
        bend = first
        for _ in range(_MOST_WIDENINGS):
            if self._shows(bend, is_rare) or length >= span or not self._has_paths():
                break
            growth = _MOST_GROWTH if is_rare else np.clip(length / guess, 2, _MOST_GROWTH)
            short, length = length, min(growth * length, span)
            bend = self._bend(column, length)
        if not self._shows(bend, is_rare):
            return length if is_rare else guess, first
        while length > 3 * short and self._has_paths():
            middle = math.sqrt(short * length)
            if self._shows(inner := self._bend(column, middle), is_rare):
                length, bend = middle, inner
            else:
                short = middle
        return length, bend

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
        changes = np.maximum(np.abs(above - self.centre), np.abs(below - self.centre))
        moved = changes.max(axis=0) > np.maximum(
            1e-3 * self._spreads, 1e-13 * np.abs(self.centre).max(axis=0)
        )
        is_felt = bool((changes.max(axis=0) > self.harmless)[self._matters].any())
        sides = [values for end, values in ((low, below), (high, above)) if end[column] != x[column]]
        is_quiet = any(
            np.median(np.abs(side - self.centre)[:, 0]) <= 4e-3 * self.harmless[0] for side in sides
        )
        bends = (below + above) / 2 - between
        if not is_central and high[column] > low[column]:
            # Near a bound the cost may bend most about x itself, far from the middle.
            share = (x - low)[column] / (high - low)[column]
            own = below + share * (above - below) - self.centre
            bends = np.where(np.abs(own.mean(axis=0)) > np.abs(bends.mean(axis=0)), own, bends)
        freedom = max(len(bends) - 1, 1)
        doubts = max(student_quantile(0.95, freedom), 2) * bends.std(axis=0) / math.sqrt(freedom)
        sizes = np.abs(bends.mean(axis=0))
        # A cost that was 0 on all these paths has only its changes to be held against.
        harmless = np.where(self.harmless > 0, self.harmless, np.where(moved, changes.max(axis=0), np.inf))
        least, most = (((sizes + sign * doubts) / harmless).max() for sign in (-1, 1))
        return _Bend(least, most, moved, is_felt, is_quiet)

    def _values(self, point: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.source.sample(
            problem.region.rounded(point), self._seed, self._count, slopes=False
        ).values
