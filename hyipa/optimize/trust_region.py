"""The quasi-Newton part of the default search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.limits import TOWARDS_BOUND
from hyipa.optimize.problem import Problem
from hyipa.optimize.searches import SearchState, beyond_noise, is_worse
from hyipa.optimize.sources import Sample

_MOST_PATHS, _FIRST_RADIUS = 1 << 17, 0.2

_STEPS_IN_HAND = 5
"""The paths double only while this many steps of the new size can still be paid for."""


@dataclass(frozen=True)
class _Move:
    """A step on trial. Only `end` is in the parameters' own units; the rest is scaled."""

    end: np.ndarray
    step: np.ndarray
    length: float
    multipliers: np.ndarray
    gradients: np.ndarray
    """[replication, parameter]: that of the Lagrangian where the step begins."""
    is_repairing: bool
    """Whether it heads for a limit that is still out of reach."""
    is_clear: bool
    """Whether its direction is more than noise."""

    @property
    def descent(self) -> float:
        return self.gradients.mean(axis=0) @ self.step

    @property
    def is_noisy(self) -> bool:
        """Whether noise is much of its descent. A step that was fitted to pure noise seems to descend too."""
        return not beyond_noise(self.gradients @ self.step, 3 + 2 * np.sqrt(len(self.step)))

    def overshot(self, change: np.ndarray) -> bool:
        """Whether it began downhill but, by the trapezoid rule on the slopes at its ends, ended higher."""
        return bool(self.descent < 0 < self.descent + change.mean(axis=0) @ self.step / 2)


@dataclass(frozen=True)
class TrustRegion:
    """A trust-region quasi-Newton method that steers by gradients, and doubles its paths as noise takes over.

    Both ends of a step are sampled on common random numbers, which gives its curvature and whether it overshot.
    """

    problem: Problem
    count: int
    """The paths of its first step."""
    lengths: np.ndarray
    """A step is short beside these."""

    def step(self, state: SearchState, seed: int) -> SearchState:
        """Its memory says whether it has `settled`, and how many of its steps were `noisy`."""
        region, source = self.problem.region, self.problem.source
        x, memory = np.array(state.x), dict(state.memory)
        count, radius = memory.get("paths", self.count), memory.get("radius", _FIRST_RADIUS)
        here = source.sample(region.rounded(x), seed, count)
        slope = here.slopes[:, 0].mean(axis=0) * region.scale
        first_guess = np.eye(len(x)) * (np.abs(slope).max() / (2 * radius) or 1e-100)
        curvature = np.array(memory.get("curvature", first_guess))
        move = self._propose(x, here, slope, curvature, radius)
        following = move.end
        try:
            there = source.sample(region.rounded(move.end), seed, count) if move.length else here
        except SimulationError:
            following, radius = x, move.length / 4
        else:
            change = self.problem.lagrangian(there.slopes, move.multipliers) - move.gradients
            curvature = _learn_curvature(curvature, move, change, memory)
            if (
                self._is_lost(move, self.problem.gaps(x, here.values.mean(axis=0)), there)
                or self._climbed(x, move, here, there)
                or (not move.is_repairing and move.overshot(change))
            ):
                following, radius = x, move.length / 2
            else:
                radius = _next_radius(radius, move, change)
        is_short = self._is_short(x, move)
        calm = memory.get("calm", 0) + 1 if is_short and radius <= memory.get("radius", radius) else 0
        memory |= {"paths": self._next_count(count, move, is_short), "radius": radius, "calm": calm}
        if slope.any() or "curvature" in memory:
            memory["curvature"] = curvature.tolist()
        memory["settled"] = calm >= (5 if source.is_random else 2)
        memory["noisy"] = memory.get("noisy", 0) + bool(move.length and move.is_noisy)
        return state.after(following, here.values[:, 0].mean(), len(here.values), memory)

    def _propose(
        self, x: np.ndarray, here: Sample, slope: np.ndarray, curvature: np.ndarray, radius: float
    ) -> _Move:
        """The best step of the quadratic model within the radius."""
        region = self.problem.region
        limits = self.problem.limit_rows(x, here.values.mean(axis=0), here.slopes.mean(axis=0))
        # A limit that is out of reach is approached as far as the radius allows.
        reachable = [(a, min(b, 0.5 * radius * np.abs(a).max()), equal) for a, b, equal in limits]
        is_out_of_reach = any(b > 0.5 * radius * np.abs(a).max() for a, b, _ in limits)
        end = x + region.best_step(x, slope, curvature, radius, reachable) * region.scale
        if self.problem.source.is_random and self.problem.misses(x, here.values).any():
            end = region.short_of_bounds(x, end, TOWARDS_BOUND)
        end = region.project(end)
        step = (end - x) / region.scale
        length = float(np.abs(step).max())
        moved = [(a, b + a @ step, equal) for a, b, equal in reachable]
        multipliers = self.problem.multipliers(end, slope + curvature @ step, moved)
        gradients = self.problem.lagrangian(here.slopes, multipliers)
        is_repairing = is_out_of_reach and length > 0.25 * radius
        is_clear = beyond_noise(gradients @ step) or is_repairing
        return _Move(end, step, length, multipliers, gradients, is_repairing, is_clear)

    def _is_short(self, x: np.ndarray, move: _Move) -> bool:
        region = self.problem.region
        share = 4e-3 if self.problem.source.is_random else 1e-8
        tolerance = np.where(region.whole, 0.04, share * self.lengths + 1e-15 * np.abs(x))
        return bool((np.abs(move.step) * region.scale <= tolerance).all())

    def _next_count(self, count: int, move: _Move, is_short: bool) -> int:
        source, ledger = self.problem.source, self.problem.ledger
        needs_precision = source.is_random and (is_short or not move.is_clear)
        is_affordable = _STEPS_IN_HAND * 4 * count * source.price <= ledger.allowance - ledger.paths
        return min(2 * count, max(_MOST_PATHS, count)) if needs_precision and is_affordable else count

    def _climbed(self, x: np.ndarray, move: _Move, here: Sample, there: Sample) -> bool:
        """The slopes at its ends miss a hill or a jump. Only a rounding, or a limit that is neared, excuses a rise."""
        problem = self.problem
        nears_limit = (problem.misses(move.end, there.values) < problem.misses(x, here.values)).any()
        is_excused = nears_limit or problem.region.whole.any()
        return not is_excused and is_worse(there.values[:, 0], here.values[:, 0])

    def _is_lost(self, move: _Move, gaps_before: np.ndarray, there: Sample) -> bool:
        """Whether it passed a limit by more than a step back would mend, which its slope did not foretell."""
        problem, values = self.problem, there.values
        rows = problem.limit_rows(move.end, values.mean(axis=0), there.slopes.mean(axis=0))
        return not move.is_repairing and any(
            gap > 0.25 * move.length * np.abs(slope).sum() and beyond_noise(gaps, 3) and gap > 2 * abs(before)
            for (slope, gap, _), gaps, before in zip(
                rows, problem.gaps(move.end, values).T, gaps_before, strict=True
            )
        )


def _learn_curvature(
    curvature: np.ndarray, move: _Move, change: np.ndarray, memory: dict[str, Any]
) -> np.ndarray:
    """From the change of the gradients along a move. It notes in `memory` that the first guess is gone."""
    mean_change = change.mean(axis=0)
    if move.length and beyond_noise(change @ move.step) and mean_change @ move.step > 0:
        is_first = "learnt" not in memory
        memory["learnt"] = True
        return _updated(curvature, move.step, mean_change, is_first)
    return curvature / 2 if move.is_clear else curvature


def _next_radius(radius: float, move: _Move, change: np.ndarray) -> float:
    """After a move that is kept."""
    if move.is_repairing:
        return 2 * radius
    passed_the_minimum = move.descent + change.mean(axis=0) @ move.step > 0
    if passed_the_minimum or not move.is_clear:
        return max(min(radius, 2 * move.length) * 0.7, radius / 4)
    return 2 * radius if move.length > 0.9 * radius else radius


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray, is_first: bool) -> np.ndarray:
    """BFGS with Powell's damping (Nocedal and Wright, 2006)."""
    if is_first:
        curvature = np.eye(len(step)) * (change @ step) / (step @ step)
    image = curvature @ step
    if change @ step < 0.2 * (expected := step @ image):
        share = 0.8 * expected / (expected - change @ step)
        change = share * change + (1 - share) * image
    return curvature - np.outer(image, image / expected) + np.outer(change, change / (change @ step))
