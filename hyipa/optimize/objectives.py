"""A cost and its gradient as a plain function, for other optimisers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.gradients.differences import half_widths, unit_step
from hyipa.gradients.methods import gradient_of
from hyipa.gradients.soundness import FEWEST_PATHS
from hyipa.model.automaton import Automaton
from hyipa.optimize.budget import Ledger
from hyipa.optimize.problem import Problem, job_region, model_problem
from hyipa.optimize.sources import ModelSource, as_vector
from hyipa.optimize.survey import survey
from hyipa.optimize.wide_differences import WideDifferences
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.sampling.runs import runner
from hyipa.storage import stored


@stored
class Objective:
    """The result of `objective`: call it with an array of values to get the mean cost and its gradient.

    Attributes
    ----------
    names, start, bounds
        The parameters in order, their declared values, and their bounds as pairs.
    """

    def __init__(self, problem: Problem, seed: int, paths: int) -> None:
        self._problem, self._seed, self._paths = problem, seed, paths
        region = problem.region
        self.names, self.start = region.names, region.start
        self.bounds = list(zip(region.low.tolist(), region.high.tolist(), strict=True))

    def __call__(self, x: Any) -> tuple[float, np.ndarray]:
        """The model runs at whole values of its integers only. Between them, the cost is interpolated."""
        source, x = self._problem.source, as_vector(x, self.names, "the point")
        assert isinstance(source, ModelSource)
        is_integer = np.array(list(map(source.job.is_integer, source.job.wrt)))
        nearest = np.where(is_integer, np.round(x), x)
        own, gradient = self._in_real_parameters(source, nearest, is_integer)
        cost, job = own, source.at(nearest, self._seed)
        for column in np.flatnonzero(is_integer):
            offset = x[column] - nearest[column]
            direction = -1 if offset < 0 or unit_step(job, job.wrt[column])[0] < nearest[column] else 1
            difference = direction * (self._cost(nearest + direction * (np.arange(len(x)) == column)) - own)
            cost += offset * difference
            gradient[column] = gradient[column] if callable(source.gradient) else difference
        return float(cost), gradient

    def _cost(self, x: np.ndarray) -> float:
        return float(
            self._problem.source.sample(x, self._seed, self._paths, slopes=False).values[:, 0].mean()
        )

    def _in_real_parameters(
        self, source: ModelSource, x: np.ndarray, is_integer: np.ndarray
    ) -> tuple[float, np.ndarray]:
        job = source.at(x, self._seed)
        is_wide = np.full(len(x), source.gradient == "finite-difference")
        if source.gradient == "auto" and source.is_random:
            if source.risk is None and self._paths >= FEWEST_PATHS and not is_integer.all():
                wanted = np.arange(len(job.program.core.costs)) == source.columns[0]
                found = gradient_of(job.without_integers(), self._paths, source.run, "auto", costs=wanted)
                slopes = np.zeros(len(x))
                slopes[~is_integer] = [entry.mean for entry in found.derivatives[source.columns[0]]]
                return float(source.reduced(found.outcomes).values[:, 0].mean()), slopes
            is_wide = survey(self._problem, x, self._seed, max(self._paths / 2, 200), None).is_rough
        if (is_wide := is_wide & ~is_integer).any():
            widths = is_wide * list(half_widths(job, None).values()) * (3 if source.is_random else 1)
            source = source.with_differences(WideDifferences(self._problem.region, widths), job)
        sample = source.sample(x, self._seed, self._paths)
        cost = self._cost(x) if is_wide.any() else float(sample.values[:, 0].mean())
        return cost, sample.slopes[:, 0].mean(axis=0)


def objective(
    model: Automaton,
    cost: Any,
    horizon: float,
    *,
    paths: int = 1000,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    gradient: str = "auto",
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    workers: int | None = None,
    executor: Any = None,
) -> Objective:
    """A cost and its gradient on one fixed set of paths, for any optimiser.

    With SciPy: `scipy.optimize.minimize(f, f.start, jac=True, bounds=f.bounds)`. The parameters are those
    of `minimize`. With "auto", each call chooses its estimators as `estimate` does.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    problem = model_problem(
        job, runner(workers, executor), Ledger(), cost, job_region(job), gradient, maximize=False
    )
    return Objective(problem, job.seed, as_count(paths, "paths") if problem.source.is_random else 1)
