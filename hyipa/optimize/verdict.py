"""The evidence for "converged": on fresh paths, how much could still be gained near a point.

Slopes at the point and around it give a quadratic model. What its best step gains, and what the noise in the slopes
could hide, must be too little to matter. The costs themselves are compared along that step, along each parameter, and
along any saddle or crease, each for as far as they do not rise.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hyipa.errors import SimulationError
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.comparisons import Comparisons, Gains, error_of
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Row
from hyipa.optimize.sources import Sample, seed_for
from hyipa.optimize.survey import Survey

_MATTERS, _MATTERS_IF_EXACT = 5e-3, 1e-6
"""The share of the cost that matters."""

_FEWEST_REPLICATIONS = 16
"""Fewer may look flat by luck."""

_FEWEST_RARE_EVENTS, _REDRAWS = 5, 4

_NARROWER = 0.6
"""The verdict's differences beside the search's, whose bias it would otherwise share."""

_WIDTH, _EXACT_WIDTH = 0.5, 1e-4
"""In lengths, how far off the slopes around the point are taken."""

_RESOLUTION = 1e-11
"""A shorter length, as a share of the parameter, would be lost in rounding."""

_RUNGS = 4.0 ** np.arange(1, -11, -1)
"""The multiples of a step at which costs are compared, for as long as the gain that it promises matters."""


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
    """On about that many paths."""
    problem = dataclasses.replace(survey, narrowing=_NARROWER * survey.narrowing).applied(problem)
    lengths = np.maximum(survey.lengths, _RESOLUTION * np.abs(x))
    trial = _Trial(problem.rescaled(lengths), problem.region.rounded(x), seed, paths)
    with contextlib.suppress(OutOfBudget, SimulationError):
        trial.run(survey)
    return trial.verdict


class _Trial:
    def __init__(self, problem: Problem, x: np.ndarray, seed: int, paths: float) -> None:
        self._problem, self._x, self._seed, self._paths = problem, x, seed, paths
        self._region, self._source = problem.region, problem.source
        self.verdict = Verdict()
        self._limits: list[Row] = []
        self._suspected = 0.0
        """The most that a point gained twice over, whether or not that was significant."""

    def run(self, survey: Survey) -> None:
        x, verdict = self._x, self.verdict
        here = self._source.sample(x, self._seed, self._count(0.45, self._source.price, fewest=4))
        values, slopes = here.values.mean(axis=0), here.slopes.mean(axis=0)
        verdict.slopes = here.slopes[:, 0]
        verdict.tolerance = self._tolerance(here.values[:, 0], survey.first_cost)
        is_exact = not self._source.is_random or not np.ptp(here.slopes, axis=0).any()
        self._limits = self._problem.limit_rows(x, values, slopes)
        curvature, saddles = self._curvature(here, _EXACT_WIDTH if is_exact else _WIDTH)
        step, predicted = self._best_step(values, slopes, curvature)
        hidden = 0.0 if len(here.values) == 1 else max(self._gain_with_noise(here, curvature) - predicted, 0)
        slope = slopes[0] * self._region.scale
        along_step = self._compare_along(step, slope)
        if is_exact and predicted > verdict.tolerance and not verdict.is_refuted:
            along_step = max(along_step, self._compare_along(self._along_crease(slope), slope))
        gains = self._compare_both_ways([*np.eye(len(x)), *saddles])
        shows_rare_events = all(_varies(gains[column]) for column in np.flatnonzero(survey.rare))
        has_enough = len(here.values) >= _FEWEST_REPLICATIONS and not any(map(_may_be_flat_by_luck, gains))
        # At a kink the model promises what no step delivers. Along a curved limit no straight step is allowed.
        if not self._source.is_random or (has_enough and shows_rare_events):
            promised = predicted if self._region.limits else min(predicted, along_step)
            verdict.gain = max(2 * hidden + promised, self._suspected)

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

    def _curvature(self, here: Sample, width: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the Lagrangian where the constraints leave room, made positive; and the way off a saddle, if any."""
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
        saddles = [axes[:, 0] / np.abs(axes[:, 0]).max()] if sizes[0] < -least and len(x) > 1 else []
        return np.asarray(axes * np.maximum(np.abs(sizes), least) @ axes.T), saddles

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

    def _along_crease(self, slope: np.ndarray) -> np.ndarray:
        """A step that is downhill on every side of a kink, by gradient sampling (Burke, Lewis and Overton, 2005)."""
        region, x = self._region, self._x
        rows = [*region.rows(x), *self._limits]
        walls = [(a, max(-gap, 0)) for a, gap, _ in rows] + [
            (-a, 0) for a, _, is_equality in rows if is_equality
        ]
        rooms = np.clip((np.array([region.low, region.high]) - x) / region.scale, -1, 1) * ~region.whole
        slopes, unit = [slope], np.abs(slope).max() or 1.0
        for _ in range(2 * len(x) + 2):
            # The unknowns are the step and the worst of its slopes.
            solved = optimize.linprog(
                np.append(np.zeros(len(x)), 1),
                [*(np.append(each / unit, -1) for each in slopes), *(np.append(a, 0) for a, _ in walls)],
                [0] * len(slopes) + [room for _, room in walls],
                bounds=[*rooms.T, (None, 0)],
            )
            if not solved.success or -solved.fun * unit <= self.verdict.tolerance:
                return np.zeros(len(x))
            step = solved.x[:-1]
            ahead = self._source.sample(self._point(_EXACT_WIDTH * step), self._seed, self._count(0, 1))
            slopes.append(ahead.slopes[:, 0].mean(axis=0) * region.scale)
            if slopes[-1] @ step < solved.fun * unit / 2:
                break
        return np.asarray(step)

    def _compare_along(self, step: np.ndarray, slope: np.ndarray) -> float:
        """The most that any multiple of this step may gain."""
        if not step.any():
            return 0.0
        rungs = _RUNGS[: max(3, (_RUNGS * -(slope @ step) > self.verdict.tolerance).sum())]
        around = self._comparisons(0.2, len(rungs))
        gains = around.at(rung * step for rung in rungs)
        most = max([0.0, *(gain.mean + 2 * error_of(gain) for gain in gains.values())])
        means = [gain.mean for gain in gains.values()]
        if means and means[0] == max(means) > 0:
            gains |= around.beyond(rungs[0] * step)
        self._confirm(around, gains, 0.2)
        return most

    def _compare_both_ways(self, directions: list[np.ndarray]) -> list[Gains]:
        """For each direction, the gains within a length of x. A flat stretch is followed to its end."""
        around = self._comparisons(0.25, 7 * len(directions))
        nearby, further = [Gains() for _ in directions], Gains()
        for gains, direction in zip(nearby, directions, strict=True):
            for step in (direction, -direction):
                ends = around.at([step / 4, step])
                gains |= ends | around.nearer(step / 4, ends)
                if ends and not any(map(around.is_worse, ends.values())):
                    further |= around.beyond(step, is_flat=all(map(around.is_level, ends.values())))
        self._confirm(
            around, further | {point: gain for gains in nearby for point, gain in gains.items()}, 0.25
        )
        return nearby

    def _comparisons(self, share: float, points: int) -> Comparisons:
        count, matters = self._count(0.6 * share, points + 1, fewest=2), self.verdict.tolerance / 10
        return Comparisons(self._problem, self._x, seed_for(self._seed, 3), count, matters, self._limits)

    def _confirm(self, around: Comparisons, gains: Gains, share: float) -> None:
        """The best point is tried again, and noted if it is surely better."""
        verdict = self.verdict
        promising = {point: gain for point, gain in gains.items() if gain.mean > verdict.better_by}
        if found := around.retried(promising, self._count(0.4 * share, 2, _FEWEST_REPLICATIONS)):
            point, gain = found
            if gain.mean > error_of(gain):
                self._suspected = max(self._suspected, gain.mean)
            if gain.mean > max(2 * error_of(gain), verdict.better_by):
                verdict.better, verdict.better_by = point, gain.mean


def _may_be_flat_by_luck(gains: Gains) -> bool:
    samples = [gain.samples for gain in gains.values()]
    return bool(samples) and len(samples[0]) < _FEWEST_REPLICATIONS and not np.any(samples)


def _varies(gains: Gains) -> bool:
    """Whether, at some point, enough paths gained other than what the usual one did."""
    unusual = (~np.isclose(gain.samples, np.median(gain.samples), atol=0) for gain in gains.values())
    return not gains or any(paths.sum() >= _FEWEST_RARE_EVENTS for paths in unusual)
