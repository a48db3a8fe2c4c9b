"""The optimisers. Each takes one iteration from a state that a checkpoint can hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from hyipa.errors import SimulationError, refuse
from hyipa.model.values import as_number
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Region
from hyipa.optimize.sources import Sample, seed_for

EFFORT = 6e7
"""The events and steps that a search may spend by default: some seconds."""

_MOST_PATHS = 1 << 17


@dataclass(frozen=True)
class SearchState:
    x: list[float]
    history: list[list[float]] = field(default_factory=list)
    """For each iteration: the parameters that it began with, the cost seen there, and the paths."""
    memory: dict[str, Any] = field(default_factory=dict)
    effort: float = 0.0
    converged: bool = False
    done: bool = False

    def after(
        self, x: np.ndarray, cost: float, paths: int, effort: float, memory: dict[str, Any], **flags: bool
    ) -> SearchState:
        history = [*self.history, [*self.x, float(cost), paths]]
        return dataclasses.replace(
            self, x=x.tolist(), history=history, memory=memory, effort=self.effort + effort, **flags
        )


def _beyond_noise(samples: np.ndarray, errors: float = 2) -> bool:
    return len(samples) == 1 or abs(samples.mean()) > errors * samples.std(ddof=1) / np.sqrt(len(samples))


def is_worse(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether costs on common random numbers rose by more than noise and rounding explain."""
    return bool((new - old).mean() > 1e-9 * np.abs(old).mean() and _beyond_noise(new - old, 3))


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
        problem, region, source = self.problem, self.problem.region, self.problem.source
        x, memory = np.array(state.x), dict(state.memory)
        count, radius = memory.get("paths", max(self.paths or 0, source.fewest)), memory.get("radius", 0.2)
        seed = seed_for(self.seed, len(state.history))
        here = source.sample(region.rounded(x), seed, count)
        slope = here.slopes[:, 0].mean(axis=0) * region.scale
        curvature = np.array(
            memory.get("curvature", np.eye(len(x)) * (np.abs(slope).max() / (2 * radius) or 1e-100))
        )
        limits = problem.limit_rows(x, here.values.mean(axis=0), here.slopes.mean(axis=0))
        # A limit that is out of reach is approached as far as the radius allows.
        reachable = [(a, min(b, 0.5 * radius * np.abs(a).max()), equal) for a, b, equal in limits]
        step = region.best_step(x, slope, curvature, radius, reachable)
        trial = region.project(x + step * region.scale)
        step = (trial - x) / region.scale
        length, effort = float(np.abs(step).max()), here.effort
        weights = self._multipliers(trial, step, slope + curvature @ step, reachable)
        before = self._lagrangian(here, weights)
        is_repairing = (
            any(b > 0.5 * radius * np.abs(a).max() for a, b, _ in limits) and length > 0.25 * radius
        )
        is_clear = _beyond_noise(before @ step) or is_repairing
        try:
            there = source.sample(region.rounded(trial), seed, count) if length else here
        except SimulationError:
            trial, radius = x, length / 4
        else:
            effort += there.effort
            change = self._lagrangian(there, weights) - before
            if length and _beyond_noise(change @ step) and change.mean(axis=0) @ step > 0:
                curvature = _updated(curvature, step, change.mean(axis=0), "learnt" not in memory)
                memory["learnt"] = True
            elif is_clear:
                curvature = curvature / 2
            descent = before.mean(axis=0) @ step
            if is_repairing:
                radius *= 2
            elif descent < 0 < descent + change.mean(axis=0) @ step / 2 or self._climbed(here, there):
                trial, radius = x, length / 2
            elif descent + change.mean(axis=0) @ step > 0 or not is_clear:
                radius = max(min(radius, 2 * length) * 0.7, radius / 4)
            elif length > 0.9 * radius:
                radius *= 2
        size = np.where(region.whole, 20.0, np.maximum(np.abs(x), 1e-3 * region.scale))
        is_short = bool((np.abs(step) * region.scale <= (2e-3 if source.is_random else 1e-7) * size).all())
        calm = memory.get("calm", 0) + 1 if is_short and radius <= memory.get("radius", radius) else 0
        if source.is_random and (is_short or not is_clear) and 16 * effort <= EFFORT:
            count = min(2 * count, max(_MOST_PATHS, count))
        memory |= {"paths": count, "radius": radius, "calm": calm}
        if slope.any() or "curvature" in memory:
            memory["curvature"] = curvature.tolist()
        converged = calm >= (5 if source.is_random else 2)
        spent = len(state.history) + 1 >= (self.iterations or 400) or (
            self.iterations is None and state.effort + effort > EFFORT and len(state.history) >= 25
        )
        cost, settled = here.values[:, 0].mean(), converged or (spent and length < 0.01)
        return state.after(
            trial, cost, len(here.values), effort, memory, converged=settled, done=converged or spent
        )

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


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray, is_first: bool) -> np.ndarray:
    """BFGS with Powell's damping (Nocedal and Wright, 2006)."""
    if is_first:
        curvature = np.eye(len(step)) * (change @ step) / (step @ step)
    image = curvature @ step
    if change @ step < 0.2 * (expected := step @ image):
        share = 0.8 * expected / (expected - change @ step)
        change = share * change + (1 - share) * image
    return curvature - np.outer(image, image / expected) + np.outer(change, change / (change @ step))


@dataclass(frozen=True)
class StepRule:
    """The steps of stochastic approximation: the user's, or by default ones that need no scale.

    The default divides by the recent size of the gradient, and shrinks each time that it turns round (Kesten, 1958).
    """

    region: Region
    size: Callable[[int], Any] | float | None
    clip: float | None

    def __post_init__(self) -> None:
        for name, value in (("step", self.size), ("clip", self.clip)):
            if value is not None and not callable(value) and not as_number(value, f"`{name}`") > 0:
                raise refuse(f"`{name}`", f"is {value}. Give a positive number.")

    def take(
        self, x: np.ndarray, gradient: np.ndarray, memory: dict[str, Any]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        memory = {**memory, "count": memory.get("count", 0) + 1}
        if self.size is not None:
            move = (
                -np.asarray(self.size(memory["count"]) if callable(self.size) else self.size, float)
                * gradient
            )
        else:
            slope = gradient * self.region.scale
            typical = memory.get("typical") or float(np.linalg.norm(slope))
            memory["turns"] = memory.get("turns", 0) + int(slope @ memory.get("last", slope) < 0)
            memory["last"], memory["typical"] = (
                slope.tolist(),
                0.9 * typical + 0.1 * min(float(np.linalg.norm(slope)), 10 * typical),
            )
            direction = slope / (max(typical, np.linalg.norm(slope) / 5) or 1.0)
            move = -0.05 / (1 + memory["turns"]) ** 0.6 * direction * self.region.scale
        return self.region.project(
            x + (move if self.clip is None else np.clip(move, -self.clip, self.clip))
        ), memory


def averaged(history: list[list[float]], x: list[float]) -> np.ndarray:
    """The mean of the later half of the iterates (Polyak and Juditsky, 1992)."""
    return np.mean([*(row[: len(x)] for row in history[len(history) // 2 + 1 :]), x], axis=0)


@dataclass(frozen=True)
class RobbinsMonro:
    problem: Problem
    seed: int
    iterations: int
    paths: int
    steps: StepRule
    average: bool

    def step(self, state: SearchState) -> SearchState:
        x, seed = np.array(state.x), seed_for(self.seed, len(state.history))
        here = self.problem.source.sample(self.problem.region.rounded(x), seed, self.paths)
        following, memory = self.steps.take(x, here.slopes[:, 0].mean(axis=0), state.memory)
        done = len(state.history) + 1 >= self.iterations
        return state.after(
            following, here.values[:, 0].mean(), self.paths, here.effort, memory, done=done, converged=done
        )

    def answer(self, state: SearchState) -> np.ndarray:
        return averaged(state.history, state.x) if self.average else np.array(state.x)


@dataclass(frozen=True)
class FixedSample:
    """SciPy's SLSQP on one fixed set of paths, a few of its iterations at a time."""

    problem: Problem
    seed: int
    iterations: int
    paths: int

    def step(self, state: SearchState) -> SearchState:
        problem, region, x = self.problem, self.problem.region, np.array(state.x)
        seen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def means(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if z.tobytes() not in seen:
                sample = problem.source.sample(
                    np.clip(x + z * region.scale, region.low, region.high), seed_for(self.seed, 0), self.paths
                )
                seen[z.tobytes()] = sample.values.mean(axis=0), sample.slopes.mean(axis=0)
            return seen[z.tobytes()]

        def rows(z: np.ndarray) -> list[tuple[np.ndarray, float, bool]]:
            return [*region.rows(x + z * region.scale), *problem.limit_rows(x + z * region.scale, *means(z))]

        origin = np.zeros(len(x))
        unit = np.abs(means(origin)[1][0] * region.scale).max() or 1.0
        sizes = [np.abs(a).max() or 1.0 for a, _, _ in rows(origin)]
        constraints = [
            {
                "type": "eq" if equal else "ineq",
                "fun": lambda z, i: -rows(z)[i][1] / sizes[i],
                "jac": lambda z, i: -rows(z)[i][0] / sizes[i],
                "args": (i,),
            }
            for i, (_, _, equal) in enumerate(rows(origin))
        ]
        solved = optimize.minimize(
            lambda z: ((means(z)[0][0] - means(origin)[0][0]) / unit, means(z)[1][0] * region.scale / unit),
            origin,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds((region.low - x) / region.scale, (region.high - x) / region.scale),
            constraints=constraints,
            options={"maxiter": 10 + 2 * len(x), "ftol": 1e-12},
        )
        converged = bool(np.abs(solved.x).max() < 1e-6)
        done = converged or len(state.history) + 1 >= self.iterations
        following = region.project(x + solved.x * region.scale)
        return state.after(
            following, means(origin)[0][0], self.paths, 0.0, {}, converged=converged, done=done
        )

    def answer(self, state: SearchState) -> np.ndarray:
        return np.array(state.x)
