"""The evidence for "converged": on fresh paths, how much could still be gained near a point.

Slopes at the point and around it give a quadratic model. What its best step gains, and what the noise in the slopes
could hide, must be too little to matter. The costs themselves are compared along that step and along each parameter.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Row
from hyipa.optimize.sources import Sample, seed_for
from hyipa.optimize.survey import Survey
from hyipa.statistics import Statistic

_MATTERS, _MATTERS_IF_EXACT = 5e-3, 1e-6
"""The share of the cost that matters."""

_FEWEST_REPLICATIONS = 16
"""Fewer may look flat by luck."""

_REDRAWS = 4
_RUNGS, _EXACT_RUNGS = (1 / 4, 1, 4), tuple(4.0 ** np.arange(-10, 4))
"""The multiples of the model's step at which costs are compared."""


@dataclass
class Verdict:
    slopes: np.ndarray | None = None
    """[replication, parameter]: of the objective."""
    tolerance: float = 0.0
    gain: float = math.inf
    """How much lower the cost may lie nearby. It is infinite if the paths did not suffice to tell."""
    better: np.ndarray | None = None
    better_by: float = 0.0
    """A point that is significantly better, and by how much."""

    @property
    def is_refuted(self) -> bool:
        return self.better_by > self.tolerance

    @property
    def is_optimal(self) -> bool:
        return not self.is_refuted and self.gain <= self.tolerance


def judge(problem: Problem, survey: Survey, x: np.ndarray, seed: int, paths: float) -> Verdict:
    """On about that many paths. `problem` is one to which the survey has been applied."""
    trial = _Trial(problem.rescaled(np.array(survey.lengths)), problem.region.rounded(x), seed, paths)
    with contextlib.suppress(OutOfBudget, SimulationError):
        trial.run(survey.first_cost)
    return trial.verdict


class _Trial:
    def __init__(self, problem: Problem, x: np.ndarray, seed: int, paths: float) -> None:
        self._problem, self._x, self._seed, self._paths = problem, x, seed, paths
        self._region, self._source = problem.region, problem.source
        self.verdict = Verdict()
        self._limits: list[Row] = []

    def run(self, first_cost: float) -> None:
        x, verdict = self._x, self.verdict
        here = self._source.sample(x, self._seed, self._count(0.45, self._source.price, fewest=4))
        verdict.slopes, verdict.tolerance = here.slopes[:, 0], self._tolerance(here.values[:, 0], first_cost)
        is_exact = not self._source.is_random or not np.ptp(here.slopes, axis=0).any()
        self._limits = self._problem.limit_rows(x, here.values.mean(axis=0), here.slopes.mean(axis=0))
        curvature = self._curvature(here, 1e-4 if is_exact else 0.5)
        step, predicted = self._best_step(here.values.mean(axis=0), here.slopes.mean(axis=0), curvature)
        hidden = 0.0 if len(here.values) == 1 else max(self._gain_with_noise(here, curvature) - predicted, 0)
        along_step = self._compare([rung * step for rung in (_EXACT_RUNGS if is_exact else _RUNGS)], 0.2)
        axes = np.eye(len(x))
        self._compare([share * axis for axis in axes for share in (-1, -1 / 4, 1 / 4, 1)], 0.15)
        is_flat = (
            np.abs(here.slopes[:, 0].mean(axis=0) * self._region.scale) + np.diag(curvature)
            < verdict.tolerance
        )
        self._compare(
            [step for column in np.flatnonzero(is_flat).tolist() for step in self._far_steps(column)], 0.1
        )
        # At a kink the model promises what no step delivers. Along a curved limit no straight step is allowed.
        if is_exact or len(here.values) >= _FEWEST_REPLICATIONS:
            verdict.gain = 2 * hidden + (predicted if self._region.limits else min(predicted, along_step))

    def _far_steps(self, column: int) -> list[np.ndarray]:
        """A flat stretch is no minimum if it ends in a slope, however far off."""
        region, axis = self._region, np.arange(len(self._x)) == column
        rooms = (np.array([region.low[column], region.high[column]]) - self._x[column]) / region.scale[column]
        return [
            axis * (share * room if math.isfinite(room) else math.copysign(lengths, room))
            for room in rooms
            for share, lengths in ((0.5, 2), (0.7, 4), (0.85, 16), (0.95, 64))
        ]

    def _count(self, share: float, points: int, fewest: int = 1) -> int:
        if not self._source.is_random:
            return 1
        return max(int(share * self._paths / points), fewest, self._source.least)

    def _tolerance(self, costs: np.ndarray, first_cost: float) -> float:
        """A share of the cost, within bounds that do not depend on where the cost's zero lies."""
        size, progress = abs(costs.mean()), abs(first_cost - costs.mean())
        exact = _MATTERS_IF_EXACT * min(size, progress) + 1e-12 * max(size, progress)
        noise = costs.std() * math.sqrt(max(self._source.least / len(costs), self._source.price - 1, 1))
        if self._region.limits and self._source.is_random:
            noise = max(noise, size / 10)
        tolerance = max(float(np.clip(_MATTERS * size, _MATTERS * noise, 0.1 * noise)), exact)
        return tolerance * (2 if self._region.limits else 1)

    def _point(self, step: np.ndarray) -> np.ndarray:
        region = self._region
        return region.rounded(region.project(self._x + step * region.scale))

    def _curvature(self, here: Sample, width: float) -> np.ndarray:
        """Of the Lagrangian, in the directions that the constraints leave open, and made positive."""
        problem, region, x = self._problem, self._region, self._x
        slopes = here.slopes.mean(axis=0)
        binding = [(a, b + 0.25 * np.abs(a).max(), equal) for a, b, equal in self._limits]
        multipliers = problem.multipliers(x, slopes[0] * region.scale, binding)
        count, seed = self._count(0.2, 2 * len(x) * self._source.price), seed_for(self._seed, 1)
        moves, changes = [], []
        for move in np.diag(
            np.where(region.whole, np.maximum(width * region.scale, 1), width * region.scale)
        ):
            ends = [
                region.rounded(region.project(region.short_of_bounds(x, x + each))) for each in (-move, move)
            ]
            below, above = (self._source.sample(end, seed, count).slopes for end in ends)
            moves.append((ends[1] - ends[0]) / region.scale)
            changes.append(
                (problem.lagrangian(above, multipliers) - problem.lagrangian(below, multipliers)).mean(0)
            )
        inverse = np.linalg.pinv(moves, rcond=1e-4)
        curvature = inverse @ changes @ (inverse @ moves)
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        least = 1e-9 * max(np.abs(sizes).max(), np.abs(slopes[0] * region.scale).max()) or 1e-100
        return np.asarray(axes * np.maximum(np.abs(sizes), least) @ axes.T)

    def _best_step(
        self, values: np.ndarray, slopes: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Within one length, with its gain. To meet a limit may cost instead, which counts the same."""
        region, x = self._region, self._x
        slope, limits = slopes[0] * region.scale, self._problem.limit_rows(x, values, slopes)
        steps = [region.best_step(x, slope, curvature, np.where(region.whole, 0.0, 1.0), limits)]
        if region.whole.any() and not limits:
            end = self._point(region.best_step(x, slope, curvature, 1.0))
            steps += [(end - x) / region.scale] if region.allows(end) else []
        gains = [-(slope @ step + step @ curvature @ step / 2) for step in steps]
        return steps[np.argmax(gains)], abs(max(gains))

    def _gain_with_noise(self, here: Sample, curvature: np.ndarray) -> float:
        """The mean gain when as much noise again is added to the slopes and the limits."""
        count, gains = len(here.values), []
        for noise in np.random.default_rng([self._seed, 2]).standard_normal((_REDRAWS, count)):
            for sign in (-1, 1):
                weights = 1 / count + sign * (noise - noise.mean()) / (count - 1)
                redrawn = weights @ here.values, np.tensordot(weights, here.slopes, 1)
                gains.append(self._best_step(*redrawn, curvature)[1])
        return float(np.mean(gains))

    def _seems_allowed(self, point: np.ndarray) -> bool:
        """A few paths can miss that a limit is passed, so its slope is asked too."""
        step = (point - self._x) / self._region.scale
        return self._region.allows(point) and all(
            gap + slope @ step <= max(gap, 0) for slope, gap, _ in self._limits
        )

    def _compare(self, steps: list[np.ndarray], share: float) -> float:
        """The most that any of these steps may gain. The best is tried again, and noted if it is surely better."""
        points = {tuple(point): point for point in map(self._point, steps) if self._seems_allowed(point)}
        points.pop(tuple(self._x), None)
        if not points:
            return 0.0
        count = self._count(0.6 * share, len(points) + 1, fewest=2)
        gains = self._gains(list(points.values()), seed_for(self._seed, 3), count)
        best = max(gains, key=lambda point: gains[point].mean, default=None)
        worthwhile = max(self.verdict.tolerance / 10, self.verdict.better_by)
        if best is not None and gains[best].mean > worthwhile:
            again = self._gains(
                [np.array(best)], seed_for(self._seed, 4), self._count(0.4 * share, 2, fewest=8)
            )
            gain = again.get(best)
            if gain and gain.mean > max(worthwhile, 3 * _error(gain)):
                self.verdict.better, self.verdict.better_by = np.array(best), gain.mean
        return max([0.0, *(gain.mean + 2 * _error(gain) for gain in gains.values())])

    def _gains(self, points: list[np.ndarray], seed: int, count: int) -> dict[tuple[float, ...], Statistic]:
        """On common random numbers, at those points where the model runs and the limits are no worse."""
        own, gains = self._source.sample(self._x, seed, count, slopes=False).values, {}
        for point in points:
            with contextlib.suppress(SimulationError):
                other = self._source.sample(point, seed, count, slopes=False).values
                if (self._problem.misses(point, other) <= self._problem.misses(self._x, own)).all():
                    gains[tuple(point)] = Statistic(own[:, 0] - other[:, 0])
        return gains


def _error(gain: Statistic) -> float:
    """Half of its interval's half-width, which allows for a small sample."""
    return (gain.high - gain.mean) / 2 if len(gain.samples) > 1 else 0.0
