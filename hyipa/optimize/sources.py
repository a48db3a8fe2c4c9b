"""Where costs and gradients come from: IPA, differences, or the user's function."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from hyipa.errors import SimulationError, refuse
from hyipa.gradients.pathwise import gradient_samples
from hyipa.gradients.undefined import Filling, counts_by_name, warn_of_undefined
from hyipa.optimize.budget import Ledger, OutOfBudget
from hyipa.optimize.wide_differences import WideDifferences
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner
from hyipa.sampling.risk import UNDEFINED_RISK, Risk

OWN_COST = "cost"
CALL_EFFORT = 15_000
"""How many events a call of the user's function counts for."""


_REFERENCE_PATHS = 1000


class Sample(NamedTuple):
    """Independent replications. Column 0 is the objective, and the others are the costs that are limited."""

    values: np.ndarray
    slopes: np.ndarray
    """[replication, column, parameter]"""


class Source(Protocol):
    is_random: bool
    fewest: int
    """The least count that shows the noise."""
    least: int
    """The least count that it can sample."""
    price: int
    """The paths that a sample with slopes runs, for each of its count."""
    widths: np.ndarray | float
    """[parameter]: the half-width of its differences, or 0 if it has another estimator."""

    def sample(self, x: np.ndarray, seed: int, count: int, slopes: bool = True) -> Sample: ...


def seed_for(seed: int, *counters: int) -> int:
    return int(np.random.SeedSequence([seed, *counters]).generate_state(1, np.uint64)[0] >> 1)


def as_vector(gradient: Any, names: list[str], subject: str) -> np.ndarray:
    try:
        listed = (
            [gradient[name] for name in names]
            if isinstance(gradient, Mapping)
            else np.ravel(np.array(gradient, object))
        )
        vector = np.array([float(each) for each in listed])
    except (KeyError, TypeError, ValueError):
        vector = np.empty(0)
    if len(vector) != len(names) or not np.isfinite(vector).all():
        raise refuse(
            subject, f"is {gradient!r}. Give a finite number for each of {names}, as a dict or in that order."
        )
    return vector


def named(names: list[str], x: np.ndarray, whole: np.ndarray) -> dict[str, float]:
    return {
        name: int(value) if integer else float(value)
        for name, value, integer in zip(names, x, whole, strict=True)
    }


class ModelSource:
    """By IPA or the user's `gradient`, and in some parameters by differences."""

    def __init__(
        self,
        job: Job,
        run: Runner,
        ledger: Ledger,
        objective: str | Risk,
        limited: list[str],
        sign: float,
        gradient: Any,
        whole: np.ndarray,
    ) -> None:
        self.job, self.run, self.sign, self.gradient, self.whole = job, run, sign, gradient, whole
        self.risk = objective if isinstance(objective, Risk) else None
        self.costs = [str(getattr(objective, "cost", objective)), *limited]
        self.columns = [list(job.program.core.costs).index(name) for name in self.costs]
        self.is_random = bool(job.program.core.streams) or callable(gradient)
        self.least = self.risk._fewest_paths() if self.risk else 1
        self.fewest = max(self.least, 16 if self.is_random else 1)
        self.price, self.warned = 1, set[str]()
        self._ledger, self._coupled, self._central_paths = ledger, job, 1
        self.widths: np.ndarray | float = 0.0
        self._differences: WideDifferences | None = None

    def asking(self, gradient: Any) -> ModelSource:
        twin = copy.copy(self)
        twin.gradient, twin.is_random = gradient, bool(self.job.program.core.streams)
        return twin

    def leashed(self, effort: float) -> ModelSource:
        """A far move may make a model run away. Its paths fail once they take much more than this effort."""
        twin = copy.copy(self)
        twin.job = self.job.changed(max_events=min(self.job.max_events, int(30 * effort) + 1000))
        return twin

    def with_differences(self, differences: WideDifferences, coupled: Job) -> ModelSource:
        twin = copy.copy(self)
        twin._differences, twin._coupled, twin.widths = differences, coupled, differences.widths
        # The values around a point do for its cost, but a limit must be met at the point itself.
        if len(self.columns) > 1:
            twin._central_paths = differences.pairs if self.is_random else 1
        else:
            twin._central_paths = int(not (self.is_random and differences.widths.all()))
        twin.price = 2 * differences.pairs + twin._central_paths
        return twin

    def at(self, x: np.ndarray, seed: int, job: Job | None = None) -> Job:
        job = job or self.job
        moved = dict(zip(self.job.wrt, x.tolist(), strict=True))
        return job.changed(settings={**job.settings, **moved}, seed=seed)

    def sample(self, x: np.ndarray, seed: int, count: int, slopes: bool = True) -> Sample:
        job = self.at(x, seed)
        if not slopes:
            return self.reduced(self.run(job.changed(wrt=()), count))
        if callable(self.gradient):
            return self._by_function(job, x, count)
        if self._differences is None:
            return self.reduced(self.run(job, count))
        return self._by_differences(self._differences, job, x, count)

    def _by_function(self, job: Job, x: np.ndarray, count: int) -> Sample:
        values = self.reduced(self.run(job.changed(wrt=()), count)).values
        names = [symbol.name for symbol in job.wrt]
        calls = [
            self.gradient(named(names, x, self.whole), np.random.default_rng(seed_for(job.seed, i)))
            for i in range(len(values))
        ]
        self._ledger.charge(0, CALL_EFFORT * len(calls))
        given = np.array([as_vector(each, names, "the result of `gradient`") for each in calls])
        return Sample(values, self.sign * given[:, None])

    def _by_differences(self, differences: WideDifferences, job: Job, x: np.ndarray, count: int) -> Sample:
        def values_at(point: np.ndarray, pair: int) -> np.ndarray:
            moved = self.at(point, job.seed, self._coupled).changed(wrt=())
            return self.reduced(self.run(moved, count, pair * count)).values

        if self.price * count > self._ledger.left:
            raise OutOfBudget
        values, secants = differences.sample(x, job.seed, values_at)
        slopes = np.zeros((*values.shape, len(x)))
        slopes[..., differences.columns] = secants
        if self._central_paths:
            others = np.flatnonzero(differences.widths == 0)
            central = job.changed(wrt=tuple(job.wrt[column] for column in others))
            outcomes = self.run(central, self._central_paths * count)
            values, slopes[..., others] = (_grouped(each, len(values)) for each in self.reduced(outcomes))
        return Sample(values, slopes)

    def _defined(self, outcomes: Outcomes) -> Outcomes:
        """With the costs that are 0/0 filled in, from further paths if a batch has no other."""
        if not np.isnan(outcomes.costs[:, self.columns]).any():
            return outcomes
        if self.risk is not None:
            raise refuse("a risk measure", UNDEFINED_RISK)
        job, reference = outcomes.job, outcomes
        if np.isnan(outcomes.costs[:, self.columns]).all(axis=0).any():
            reference = self.run(job, _REFERENCE_PATHS if self.is_random else 1)
        filling = Filling(self.run, reference)
        if filling.is_never_defined[self.columns].any():
            at = {symbol.name: job.settings[symbol] for symbol in self.job.wrt}
            raise SimulationError(
                f"At {at}, the cost is 0/0 on every path. Narrow the bounds, or use Piecewise."
            )
        if "undefined" not in self.warned:
            self.warned.add("undefined")
            warn_of_undefined(counts_by_name(job, filling.undefined), len(reference.rows), " in this search")
        return filling.filled(outcomes)

    def reduced(self, outcomes: Outcomes) -> Sample:
        outcomes = self._defined(outcomes)
        values, slopes = outcomes.costs[:, self.columns], gradient_samples(outcomes)[:, self.columns]
        if self.risk is not None:
            derivatives = outcomes.derivatives
            measure = self.risk._samples(values[:, 0], derivatives[:, self.columns[0]], derivatives[:, -1])
            values, slopes = _grouped(values, len(measure)), _grouped(slopes, len(measure))
            values[:, 0], slopes[:, 0] = measure[:, 0], measure[:, 1:]
        values[:, 0], slopes[:, 0] = self.sign * values[:, 0], self.sign * slopes[:, 0]
        return Sample(values, slopes)


def _grouped(samples: np.ndarray, groups: int) -> np.ndarray:
    """The means of that many runs of consecutive samples."""
    starts = np.arange(groups + 1) * len(samples) // groups
    sizes = np.diff(starts).reshape(-1, *[1] * (samples.ndim - 1))
    return np.asarray(np.add.reduceat(samples, starts[:-1]) / sizes)


class FunctionSource:
    """Each call counts as a path."""

    is_random, fewest, least, price = True, 2, 1, 1
    widths: np.ndarray | float = 0.0

    def __init__(
        self, function: Callable[..., Any], ledger: Ledger, names: list[str], sign: float, whole: np.ndarray
    ) -> None:
        self.function, self.names, self.sign, self.whole = function, names, sign, whole
        self._ledger = ledger

    def sample(self, x: np.ndarray, seed: int, count: int, slopes: bool = True) -> Sample:
        self._ledger.charge(count, CALL_EFFORT * count)
        rows = []
        for i in range(count):
            result = self.function(named(self.names, x, self.whole), np.random.default_rng(seed_for(seed, i)))
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise refuse(
                    "the function", f"returned {result!r}. Return a pair: the cost and its gradient."
                )
            rows.append(
                [
                    *as_vector([result[0]], [OWN_COST], "the cost"),
                    *as_vector(result[1], self.names, "the gradient"),
                ]
            )
        table = self.sign * np.array(rows)
        return Sample(table[:, :1], table[:, None, 1:])
