"""Risk measures of a cost: weighted sums of its ordered samples, and their gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.errors import SimulationError, refuse
from hyipa.gradients.coupled_differences import couplings
from hyipa.gradients.derivative import DIFFERENCES, Derivative
from hyipa.gradients.differences import axis_of
from hyipa.gradients.offers import Wanted
from hyipa.gradients.stencils import Sampler, differentiate
from hyipa.gradients.step_search import StepSearch
from hyipa.model.values import as_number
from hyipa.runtime.job import Job
from hyipa.runtime.running import Runner
from hyipa.statistics import Statistic
from hyipa.storage import stored

SECTIONS = 20

UNDEFINED_RISK = (
    "needs a cost that is defined on every path, but it is 0/0 on some. Give those a value with Piecewise."
)


@stored
class Risk:
    """A measure of one cost's distribution. Give it to `Estimate.risk`, or to `minimize` as the cost."""

    cost: Any

    def _survival_weight(self, chance: np.ndarray, count: int) -> np.ndarray:
        """The distortion g, in a measure that is the integral of g(P(cost > x)). `count` is the sample's size."""
        raise NotImplementedError

    def _fewest_paths(self) -> int:
        return 5 * SECTIONS

    def _ranked(self, costs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The paths in order of cost and, in that order, each one's weight and its influence on the measure."""
        order = np.argsort(costs, kind="stable")
        weights = -np.diff(self._survival_weight(np.linspace(1, 0, len(costs) + 1), count))
        influence = np.cumsum(weights * np.diff(costs[order], prepend=costs[order[0]]))
        return order, weights, influence - influence.mean()

    def _apply(self, costs: np.ndarray, slopes: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
        order, weights, influence = self._ranked(costs, count)
        return np.append(weights @ costs[order], weights @ slopes[order] + influence @ scores[order])

    def _pseudovalues(self, costs: np.ndarray, count: int) -> np.ndarray:
        """One for each path. Their mean is the measure, and they vary as if it were a mean of independent samples."""
        order, weights, influence = self._ranked(costs, count)
        values = np.empty(len(costs))
        values[order] = weights @ costs[order] + len(costs) * influence
        return values

    def _samples(self, costs: np.ndarray, slopes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """[section, 1 + parameter]: the spread of the sections, around the whole sample's value."""
        count = len(costs)
        if count < self._fewest_paths():
            raise refuse(repr(self), f"needs {self._fewest_paths()} paths, and has {count}. Run more.")
        parts = zip(*(np.array_split(each, SECTIONS) for each in (costs, slopes, scores)), strict=True)
        sections = np.array([self._apply(a, b, c, count) for a, b, c in parts])
        return sections - sections.mean(axis=0) + self._apply(costs, slopes, scores, count)


class _AtLevel(Risk):
    def __init__(self, cost: Any, level: float) -> None:
        self.cost, self.level = cost, as_number(level, "the level")
        if not 0 < self.level < 1:
            raise refuse(
                "the level", f"is {level}. Give a probability strictly between 0 and 1, such as 0.95."
            )

    def _fewest_paths(self) -> int:
        return max(super()._fewest_paths(), round(SECTIONS / min(self.level, 1 - self.level)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.cost)!r}, {self.level:g})"


class Quantile(_AtLevel):
    """The value that `cost` stays below with probability `level`.

    Its gradient is the mean derivative of the paths nearest the quantile (Hong, 2009), in a window that
    narrows as paths are added.
    """

    def _survival_weight(self, chance: np.ndarray, count: int) -> np.ndarray:
        tail = min(self.level, 1 - self.level)
        half_width = 0.5 * tail * (tail * count) ** -0.25
        return np.clip((chance - (1 - self.level)) / (2 * half_width) + 0.5, 0, 1)


class TailMean(_AtLevel):
    """The mean of `cost` beyond its `level` quantile, also called CVaR."""

    def _survival_weight(self, chance: np.ndarray, count: int) -> np.ndarray:
        return np.minimum(chance / (1 - self.level), 1)


class Distorted(Risk):
    """The integral over x of g(P(`cost` > x)), where g, the `distortion`, rises from 0 at 0 to 1 at 1."""

    def __init__(self, cost: Any, distortion: Callable[[float], float]) -> None:
        self.cost, self.distortion = cost, distortion
        shape = self._survival_weight(np.linspace(0, 1, 101), 0) if callable(distortion) else np.zeros(2)
        if not (abs(shape[0]) < 1e-9 and abs(shape[-1] - 1) < 1e-9 and (np.diff(shape) >= -1e-12).all()):
            raise refuse(
                "the distortion", f"is {distortion!r}. Give a function that rises from 0 at 0 to 1 at 1."
            )

    def _survival_weight(self, chance: np.ndarray, count: int) -> np.ndarray:
        return np.vectorize(self.distortion, otypes=[float])(chance)

    def __repr__(self) -> str:
        return f"Distorted({str(self.cost)!r}, {getattr(self.distortion, '__name__', 'g')})"


@stored
@dataclass(frozen=True)
class RiskEstimate:
    """The result of `Estimate.risk`: `value` and `gradient[parameter]`, each with its interval.

    Each entry of the gradient has the `.method` that gave it, and the `.reason`.
    """

    value: Statistic
    gradient: dict[str, Derivative]


def differenced(
    measure: Risk, job: Job, cost: int, column: int, of_mean: Derivative, run: Runner
) -> Derivative:
    """The derivative of a measure, by its differences on common random numbers. `of_mean` is that of the mean."""
    if not (job.influence.reaches[cost, column] and job.influence.is_random[cost]):
        return of_mean
    parameter, count, why = job.wrt[column], len(of_mean.samples), of_mean.reason.partition(";")[0]
    wanted = Wanted(job, count, {parameter: np.array([cost])}, run, 0.0)
    coupled = couplings(wanted)[-1].job

    def sampler(seed: int, paths: int) -> Sampler:
        """A measure is ranked among all the paths, however few samples are asked for."""

        @functools.cache
        def pseudovalues(value: float) -> np.ndarray:
            costs = run(coupled.changed(seed=seed).at(parameter, value), paths).costs[:, cost]
            if np.isnan(costs).any():
                raise SimulationError(f"The cost is 0/0 on some paths with {parameter.name} = {value:g}.")
            return measure._pseudovalues(costs, count)[:, None]

        return lambda value, samples: pseudovalues(value)[:samples]

    sample = sampler(job.seed, count)
    if of_mean._treads is not None:
        low, high = of_mean._treads
        return Derivative((sample(high, count) - sample(low, count))[:, 0] / (high - low), DIFFERENCES, why)
    pilot_count = max(count // 4, measure._fewest_paths())
    pilot = sampler(wanted.pilot_seed, pilot_count)
    plan = StepSearch(pilot, axis_of(job, parameter), count, pilot_count).best()
    samples, allowances, stencil = differentiate(sample, plan.stencil, count)
    low, high = stencil.ends
    reason = f"{why}; differences of the measure from {low:.6g} to {high:.6g}, less their curvature"
    return Derivative(samples[:, 0], DIFFERENCES, reason, float(allowances[0]))
