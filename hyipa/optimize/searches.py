"""What all searches share, and the two plain ones. Each iterates from a state that a checkpoint can hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from hyipa.errors import refuse
from hyipa.model.values import as_number
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Region, Row
from hyipa.optimize.scale_free import scale_free_step
from hyipa.optimize.sources import seed_for
from hyipa.storage import stored


@dataclass(frozen=True)
class SearchState:
    x: list[float]
    history: list[list[float]] = field(default_factory=list)
    """For each iteration: the parameters that it began with, the cost seen there, and the paths."""
    memory: dict[str, Any] = field(default_factory=dict)
    survey: dict[str, Any] | None = None
    paths: int = 0
    effort: float = 0.0
    settled: bool = False
    """Whether the search ended because it had stopped moving."""
    done: bool = False

    def changed(self, **fields: Any) -> SearchState:
        return dataclasses.replace(self, **fields)

    def after(
        self, x: np.ndarray, cost: float, paths: int, memory: dict[str, Any], **flags: bool
    ) -> SearchState:
        history = [*self.history, [*self.x, float(cost), paths]]
        return self.changed(x=x.tolist(), history=history, memory=memory, **flags)


def beyond_noise(samples: np.ndarray, errors: float = 2) -> bool:
    return len(samples) == 1 or abs(samples.mean()) > errors * samples.std(ddof=1) / np.sqrt(len(samples))


def is_worse(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether costs on common random numbers rose by more than noise and rounding explain."""
    return bool((new - old).mean() > 1e-9 * np.abs(old).mean() and beyond_noise(new - old, 3))


@stored
@dataclass(frozen=True)
class StepRule:
    """The steps of stochastic approximation: the user's, or by default ones that need no scale."""

    region: Region
    size: Callable[[int], Any] | float | None
    clip: float | None

    def __post_init__(self) -> None:
        for name, value in (("step", self.size), ("clip", self.clip)):
            if value is not None and not callable(value) and not as_number(value, f"`{name}`") > 0:
                raise refuse(f"`{name}`", f"is {value}. Give a positive number.")

    def take(
        self, x: np.ndarray, gradient: np.ndarray, memory: dict[str, Any], widths: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if self.size is None:
            move, memory = scale_free_step(self.region, x, gradient, memory, widths=widths)
        else:
            memory = {**memory, "count": memory.get("count", 0) + 1}
            size = self.size(memory["count"]) if callable(self.size) else self.size
            move = -np.asarray(size, float) * gradient
        clipped = move if self.clip is None else np.clip(move, -self.clip, self.clip)
        return self.region.project(x + clipped), memory


def averaged(history: list[list[float]], x: list[float]) -> np.ndarray:
    """The mean of the later half of the iterates (Polyak and Juditsky, 1992)."""
    return np.mean([*(row[: len(x)] for row in history[len(history) // 2 + 1 :]), x], axis=0)


@dataclass(frozen=True)
class RobbinsMonro:
    seed: int
    iterations: int | None
    """With none, it goes on until the budget is spent."""
    paths: int
    steps: StepRule
    average: bool

    def step(self, problem: Problem, state: SearchState) -> SearchState:
        x, seed = np.array(state.x), seed_for(self.seed, len(state.history))
        here = problem.source.sample(problem.region.rounded(x), seed, self.paths)
        steps = self.steps if self.steps.size else dataclasses.replace(self.steps, region=problem.region)
        following, memory = steps.take(x, here.slopes[:, 0].mean(axis=0), state.memory, problem.source.widths)
        done = len(state.history) + 1 >= (self.iterations or np.inf)
        return state.after(following, here.values[:, 0].mean(), self.paths, memory, done=done)

    def answer(self, state: SearchState) -> np.ndarray:
        return averaged(state.history, state.x) if self.average else np.array(state.x)


@dataclass(frozen=True)
class FixedSample:
    """SciPy's SLSQP on one fixed set of paths, a few of its iterations at a time."""

    seed: int
    iterations: int
    paths: int | None

    def step(self, problem: Problem, state: SearchState) -> SearchState:
        region, x = problem.region, np.array(state.x)
        count = state.memory.get("paths") or self._count(problem)
        seen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def means(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if z.tobytes() not in seen:
                sample = problem.source.sample(
                    np.clip(x + z * region.scale, region.low, region.high), seed_for(self.seed, 0), count
                )
                seen[z.tobytes()] = sample.values.mean(axis=0), sample.slopes.mean(axis=0)
            return seen[z.tobytes()]

        def rows(z: np.ndarray) -> list[Row]:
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
        reached, is_spent = [origin], False
        try:
            solved = optimize.minimize(
                lambda z: (
                    (means(z)[0][0] - means(origin)[0][0]) / unit,
                    means(z)[1][0] * region.scale / unit,
                ),
                origin,
                jac=True,
                method="SLSQP",
                bounds=optimize.Bounds((region.low - x) / region.scale, (region.high - x) / region.scale),
                constraints=constraints,
                callback=lambda z: reached.append(z.copy()),
                options={"maxiter": 10 + 2 * len(x), "ftol": 1e-12},
            )
            reached.append(solved.x)
        except OutOfBudget:
            is_spent = True
        settled = not is_spent and bool(np.abs(reached[-1]).max() < 1e-6)
        done = settled or is_spent or len(state.history) + 1 >= self.iterations
        following = region.project(x + reached[-1] * region.scale)
        return state.after(
            following, means(origin)[0][0], count, {"paths": count}, settled=settled, done=done
        )

    def _count(self, problem: Problem) -> int:
        source = problem.source
        if self.paths or not source.is_random:
            return self.paths or 1
        evaluations = 20 + 2 * len(problem.region.names)
        return int(max(min(problem.ledger.left / source.price / evaluations, 1000), source.least))

    def answer(self, state: SearchState) -> np.ndarray:
        return np.array(state.x)
