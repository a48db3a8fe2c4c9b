"""The default search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from hyipa.errors import SimulationError
from hyipa.optimize.problem import Problem
from hyipa.optimize.searches import EFFORT, SearchState, beyond_noise, is_worse
from hyipa.optimize.sources import Sample, seed_for

_MOST_PATHS = 1 << 17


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

    def overshot(self, change: np.ndarray) -> bool:
        """Whether it began downhill but, by the trapezoid rule on the slopes at its ends, ended higher."""
        return bool(self.descent < 0 < self.descent + change.mean(axis=0) @ self.step / 2)


@dataclass(frozen=True)
class Adaptive:
    """A trust-region quasi-Newton method that steers by gradients, and doubles its paths as noise takes over.

    Both ends of a step are sampled on common random numbers, which gives its curvature and whether it overshot.
    """

    problem: Problem
    seed: int
    iterations: int | None
    paths: int | None

    def step(self, state: SearchState) -> SearchState:
        region, source = self.problem.region, self.problem.source
        x, memory = np.array(state.x), dict(state.memory)
        count, radius = memory.get("paths", max(self.paths or 0, source.fewest)), memory.get("radius", 0.2)
        seed = seed_for(self.seed, len(state.history))
        here = source.sample(region.rounded(x), seed, count)
        slope = here.slopes[:, 0].mean(axis=0) * region.scale
        first_guess = np.eye(len(x)) * (np.abs(slope).max() / (2 * radius) or 1e-100)
        curvature = np.array(memory.get("curvature", first_guess))
        move = self._propose(x, here, slope, curvature, radius)
        following, effort = move.end, here.effort
        try:
            there = source.sample(region.rounded(move.end), seed, count) if move.length else here
        except SimulationError:
            following, radius = x, move.length / 4
        else:
            effort += there.effort
            change = self._lagrangian(there, move.multipliers) - move.gradients
            curvature = _learn_curvature(curvature, move, change, memory)
            if not move.is_repairing and (move.overshot(change) or self._climbed(here, there)):
                following, radius = x, move.length / 2
            else:
                radius = _next_radius(radius, move, change)
        is_short = self._is_short(x, move)
        calm = memory.get("calm", 0) + 1 if is_short and radius <= memory.get("radius", radius) else 0
        memory |= {"paths": self._next_count(count, move, is_short, effort), "radius": radius, "calm": calm}
        if slope.any() or "curvature" in memory:
            memory["curvature"] = curvature.tolist()
        settled, done = self._status(state, move, calm, effort)
        cost = here.values[:, 0].mean()
        return state.after(following, cost, len(here.values), effort, memory, converged=settled, done=done)

    def _propose(
        self, x: np.ndarray, here: Sample, slope: np.ndarray, curvature: np.ndarray, radius: float
    ) -> _Move:
        """The best step of the quadratic model within the radius."""
        region = self.problem.region
        limits = self.problem.limit_rows(x, here.values.mean(axis=0), here.slopes.mean(axis=0))
        # A limit that is out of reach is approached as far as the radius allows.
        reachable = [(a, min(b, 0.5 * radius * np.abs(a).max()), equal) for a, b, equal in limits]
        is_out_of_reach = any(b > 0.5 * radius * np.abs(a).max() for a, b, _ in limits)
        end = region.project(x + region.best_step(x, slope, curvature, radius, reachable) * region.scale)
        step = (end - x) / region.scale
        length = float(np.abs(step).max())
        multipliers = self._multipliers(end, step, slope + curvature @ step, reachable)
        gradients = self._lagrangian(here, multipliers)
        is_repairing = is_out_of_reach and length > 0.25 * radius
        is_clear = beyond_noise(gradients @ step) or is_repairing
        return _Move(end, step, length, multipliers, gradients, is_repairing, is_clear)

    def _is_short(self, x: np.ndarray, move: _Move) -> bool:
        region = self.problem.region
        size = np.where(region.whole, 20.0, np.maximum(np.abs(x), 1e-3 * region.scale))
        tolerance = 2e-3 if self.problem.source.is_random else 1e-7
        return bool((np.abs(move.step) * region.scale <= tolerance * size).all())

    def _next_count(self, count: int, move: _Move, is_short: bool, effort: float) -> int:
        needs_precision = self.problem.source.is_random and (is_short or not move.is_clear)
        is_affordable = 16 * effort <= EFFORT
        return min(2 * count, max(_MOST_PATHS, count)) if needs_precision and is_affordable else count

    def _status(self, state: SearchState, move: _Move, calm: int, effort: float) -> tuple[bool, bool]:
        """Whether the search has settled, and whether it ends, after `calm` short steps in a row."""
        converged = calm >= (5 if self.problem.source.is_random else 2)
        is_last = len(state.history) + 1 >= (self.iterations or 400)
        is_costly = self.iterations is None and state.effort + effort > EFFORT and len(state.history) >= 25
        spent = is_last or is_costly
        return converged or (spent and move.length < 0.01), converged or spent

    def _climbed(self, here: Sample, there: Sample) -> bool:
        """The slopes at its ends miss a hill or a jump within a step. A limit or a rounding may force a rise."""
        region = self.problem.region
        return not (region.limits or region.whole.any()) and is_worse(there.values[:, 0], here.values[:, 0])

    def _multipliers(
        self,
        x: np.ndarray,
        step: np.ndarray,
        residual: np.ndarray,
        limits: list[tuple[np.ndarray, float, bool]],
    ) -> np.ndarray:
        """Those of the limits on costs, by least squares over all the constraints that bind."""
        region = self.problem.region
        if not limits:
            return np.zeros(0)
        moved = [(a, b + a @ step, equal) for a, b, equal in limits]
        walls = [
            (sign * unit, 0.0, False)
            for sign, end in ((-1, region.low), (1, region.high))
            for unit in np.eye(len(x))[np.abs(x - end) < 1e-9 * region.scale]
        ]
        rows = [*moved, *region.rows(x), *walls]
        sizes = np.array([np.abs(a).max() or 1.0 for a, _, _ in rows])
        normals = np.array(
            [a * (b > -1e-7 * size) / size for (a, b, _), size in zip(rows, sizes, strict=True)]
        )
        floor, unit = [-np.inf if equal else 0.0 for _, _, equal in rows], np.abs(residual).max() or 1.0
        return (optimize.lsq_linear(normals.T, -residual / unit, (floor, np.inf), "bvls").x * unit / sizes)[
            : len(limits)
        ]

    def _lagrangian(self, sample: Sample, multipliers: np.ndarray) -> np.ndarray:
        """[replication, parameter]: its gradient in scaled units."""
        region, total = self.problem.region, sample.slopes[:, 0]
        for multiplier, limit in zip(multipliers, region.limits, strict=True):
            weights = np.array([0.0, *(limit.costs.get(name, 0.0) for name in self.problem.limited)])
            total = total + multiplier * (limit.parameters + weights @ sample.slopes)
        return total * region.scale

    def answer(self, state: SearchState) -> np.ndarray:
        return np.array(state.x)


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
