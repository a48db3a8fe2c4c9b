"""Looks for a better point by the costs alone, where slopes cannot see one: beyond a plateau, or off a saddle."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Row
from hyipa.optimize.sources import ModelSource, Source, seed_for
from hyipa.statistics import Statistic

Gains = dict[tuple[float, ...], Statistic]
"""How much lower the cost is at each of some points, path by path."""

_STRIDES = (2.1, 4.3, 8.7, 30, 200, 3e3, 1e5, 3e6, 1e8)
"""The multiples of a direction that a walk reaches. None is round, since costs often tie at round distances."""

_TOWARDS_BOUND, _MOST_TOWARDS_BOUND = 0.6, 3
"""The share of the way to a bound that a stride may cover, and how many such strides a walk takes."""

_BISECTIONS = 7

_NEARER = (1, -1, 1 / 3, -1 / 3, 1 / 10, -1 / 10, 1 / 30, -1 / 30)
"""Where a dip is sought that the first stride may have passed over."""


class Comparisons:
    """Of the cost at x with that at other points, on `count` common paths. Steps are in the problem's scale.

    A change of the cost below `matters` counts as none. `limits` are the limits on costs, linearised at x.
    """

    def __init__(
        self,
        problem: Problem,
        x: np.ndarray,
        seed: int,
        count: int,
        matters: float,
        limits: Sequence[Row] = (),
    ) -> None:
        self._problem, self._x, self._seed, self._count = problem, x, seed, count
        self._matters, self._limits = matters, limits
        effort = problem.ledger.effort
        self._own = problem.source.sample(x, seed, count, slopes=False).values
        self._leashed: Source = problem.source
        if isinstance(problem.source, ModelSource):
            self._leashed = problem.source.leashed((problem.ledger.effort - effort) / count)

    def at(self, steps: Iterable[np.ndarray]) -> Gains:
        """At the ends of these steps, where the model runs and the limits are no worse."""
        region = self._problem.region
        points = {tuple(self._allowed(self._x + step * region.scale)): None for step in steps}
        points.pop(tuple(self._x), None)
        gains = {point: self._gain(np.array(point), self._problem.source) for point in points}
        return {point: gain for point, gain in gains.items() if gain is not None}

    def beyond(self, step: np.ndarray, is_flat: bool = False) -> Gains:
        """Walks on from the end of a step until the cost rises. A flat stretch may dip just before that."""
        region, gains, best = self._problem.region, Gains(), 0.0
        near, strides_to_bound = self._x, 0
        for stride in _STRIDES:
            target = self._x + stride * step * region.scale
            within = np.clip(
                target, *(near + _TOWARDS_BOUND * (end - near) for end in (region.low, region.high))
            )
            strides_to_bound += not np.array_equal(target, within)
            far = self._allowed(within)
            if strides_to_bound > _MOST_TOWARDS_BOUND or (
                np.array_equal(far, near) and not region.whole.any()
            ):
                break
            gain = self._gain(far, self._leashed)
            if gain is None or self.is_worse(gain, best):
                return gains | self._between(near, far) if is_flat and best <= self._matters else gains
            if (
                tuple(near) in gains
                and gain.samples.any()
                and (gain.samples == gains[tuple(near)].samples).all()
            ):
                break
            gains[tuple(far)], near, best = gain, far, max(best, gain.mean)
        return gains

    def nearer(self, step: np.ndarray, ends: Gains) -> Gains:
        """Where the cost is the same at all these ends, it may have levelled off within this step."""
        samples = [gain.samples for gain in ends.values()]
        has_levelled = len(samples) > 1 and all(np.array_equal(each, samples[0]) for each in samples)
        return self.at(step / 4**power for power in (1, 2, 3)) if has_levelled else {}

    def is_worse(self, gain: Statistic, than: float = 0.0) -> bool:
        return bool(gain.mean + 2 * np.nan_to_num(gain.stderr) < than - self._matters)

    def is_level(self, gain: Statistic) -> bool:
        return bool(np.median(np.abs(gain.samples)) <= self._matters)

    def _between(self, near: np.ndarray, far: np.ndarray) -> Gains:
        gains = Gains()
        for _ in range(_BISECTIONS):
            middle = self._allowed((near + far) / 2)
            gain = self._gain(middle, self._leashed)
            if gain is None or self.is_worse(gain):
                far = middle
                continue
            gains[tuple(middle)], near = gain, middle
            if gain.mean > self._matters:
                break
        return gains

    def _allowed(self, point: np.ndarray) -> np.ndarray:
        region = self._problem.region
        return region.rounded(region.project(point))

    def _gain(self, point: np.ndarray, source: Source) -> Statistic | None:
        problem, step = self._problem, (point - self._x) / self._problem.region.scale
        # A few paths can miss that a limit is passed, so its slope is asked too.
        if not problem.region.allows(point) or any(
            gap + a @ step > max(gap, 0) for a, gap, _ in self._limits
        ):
            return None
        try:
            other = source.sample(point, self._seed, self._count, slopes=False).values
        except SimulationError:
            return None
        if (problem.misses(point, other) > problem.misses(self._x, self._own)).any():
            return None
        return Statistic(self._own[:, 0] - other[:, 0])

    def retried(self, gains: Gains, count: int) -> tuple[np.ndarray, Statistic] | None:
        """The best of the points, if its gain matters, and that gain on `count` further paths."""
        best = max(gains, key=lambda point: gains[point].mean, default=None)
        if best is None or gains[best].mean <= self._matters:
            return None
        further = Comparisons(self._problem, self._x, seed_for(self._seed, 1), count, self._matters)
        gain = further._gain(np.array(best), self._problem.source)
        return (np.array(best), gain) if gain and gain.mean > self._matters else None


def error_of(gain: Statistic) -> float:
    """Half of its interval's half-width, which allows for a small sample."""
    return (gain.high - gain.mean) / 2 if len(gain.samples) > 1 else 0.0


def off_plateaus(
    problem: Problem, x: np.ndarray, columns: np.ndarray, is_flat: list[bool], seed: int, matters: float
) -> np.ndarray:
    """x, moved in each of these parameters in turn to where a walk along it finds a lower cost."""
    source, ledger = problem.source, problem.ledger
    with contextlib.suppress(OutOfBudget, SimulationError):
        for done, column in enumerate(columns.tolist()):
            count = (
                max(int(ledger.left / (24 * (len(columns) - done))), 4, source.least)
                if source.is_random
                else 1
            )
            axis = 1.0 * (np.arange(len(x)) == column)
            around = Comparisons(problem, x, seed_for(seed, column), count, matters)
            gains = around.beyond(axis, is_flat=True) | around.beyond(-axis, is_flat=True)
            if not any(gain.samples.any() for gain in gains.values()):
                gains = around.at(share * axis for share in _NEARER)
            # There is little to lose by leaving a point that has no slope, so there slight evidence will do.
            found = around.retried(gains, 2 * count if source.is_random else 1)
            if found and found[1].mean > error_of(found[1]) * (0.5 if is_flat[column] else 2):
                x = found[0]
    return x
