"""Where costs and gradients come from: IPA, finite differences, or the user's function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from hyipa.engine import codes
from hyipa.errors import SimulationError, refuse
from hyipa.gradients.differences import bracket, half_widths, moved, unit_step
from hyipa.gradients.pathwise import gradient_samples
from hyipa.gradients.undefined import Filling, counts_by_name, warn_of_undefined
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
    effort: float


class Source(Protocol):
    is_random: bool
    fewest: int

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
    _has_warned = False

    def __init__(
        self,
        job: Job,
        run: Runner,
        objective: str | Risk,
        limited: list[str],
        sign: float,
        gradient: Any,
        whole: np.ndarray,
    ) -> None:
        self.job, self.run, self.sign, self.gradient, self.whole = job, run, sign, gradient, whole
        self.risk = objective if isinstance(objective, Risk) else None
        costs = list(job.program.core.costs)
        self.columns = [costs.index(name) for name in (str(getattr(objective, "cost", objective)), *limited)]
        self.is_random = bool(job.program.core.streams) or callable(gradient)
        self.fewest = self.risk._fewest_paths() if self.risk else 16 if self.is_random else 1

    def at(self, x: np.ndarray, seed: int) -> Job:
        return self.job.changed(
            settings={**self.job.settings, **dict(zip(self.job.wrt, x.tolist(), strict=True))}, seed=seed
        )

    def sample(self, x: np.ndarray, seed: int, count: int, slopes: bool = True) -> Sample:
        """The model runs at whole values of its integers only. Between them, the cost is interpolated."""
        if not self.job.integers:
            return self._in_real_parameters(self.at(x, seed), x, count, slopes)
        is_integer = np.array(list(map(self.job.is_integer, self.job.wrt)))
        nearest = np.where(is_integer, np.round(x), x)
        job = self.at(nearest, seed)
        here = self._in_real_parameters(job.without_integers(), nearest, count, slopes)
        values, effort = here.values.copy(), here.effort
        gradient = np.zeros((*values.shape, len(x)))
        if slopes:
            gradient[..., ~is_integer | callable(self.gradient)] = here.slopes
        for column in np.flatnonzero(is_integer & (slopes | (x != nearest))):
            parameter, offset = job.wrt[column], x[column] - nearest[column]
            direction = -1 if offset < 0 or unit_step(job, parameter)[0] < nearest[column] else 1
            other = self._reduced(self.run(moved(job, parameter, nearest[column] + direction, False), count))
            difference = direction * (other.values - here.values)
            values, effort = values + offset * difference, effort + other.effort
            if not callable(self.gradient):
                gradient[..., column] = difference
        return Sample(values, gradient, effort)

    def _in_real_parameters(self, job: Job, x: np.ndarray, count: int, slopes: bool) -> Sample:
        if slopes and self.gradient == "ipa":
            return self._reduced(self.run(job, count))
        plain = self._reduced(self.run(job.changed(wrt=()), count))
        if not slopes or not (job.wrt or callable(self.gradient)):
            return plain
        if callable(self.gradient):
            names = [symbol.name for symbol in self.job.wrt]
            calls = [
                self.gradient(named(names, x, self.whole), np.random.default_rng(seed_for(job.seed, i)))
                for i in range(len(plain.values))
            ]
            given = np.array([as_vector(each, names, "the result of `gradient`") for each in calls])
            return Sample(plain.values, self.sign * given[:, None], plain.effort + CALL_EFFORT * len(calls))
        columns, widths = [], half_widths(job, None)
        for parameter in job.wrt:
            is_whole = self.whole[self.job.wrt.index(parameter)]
            ends = bracket(
                job, parameter, 1 if is_whole else widths[parameter] * (3 if self.is_random else 1)
            )
            below, above = (
                self._reduced(self.run(moved(job, parameter, end, False), count)).values for end in ends
            )
            columns.append((above - below) / (ends[1] - ends[0]))
        return Sample(plain.values, np.stack(columns, axis=-1), plain.effort * (1 + 2 * len(columns)))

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
        if not self._has_warned:
            self._has_warned = True
            warn_of_undefined(counts_by_name(job, filling.undefined), len(reference.rows), " in this search")
        return filling.filled(outcomes)

    def _reduced(self, outcomes: Outcomes) -> Sample:
        outcomes = self._defined(outcomes)
        values, slopes = outcomes.costs[:, self.columns], gradient_samples(outcomes)[:, self.columns]
        if self.risk is not None:
            derivatives = outcomes.derivatives
            measure = self.risk._samples(values[:, 0], derivatives[:, self.columns[0]], derivatives[:, -1])
            values, slopes = (
                np.array([part.mean(axis=0) for part in np.array_split(each, len(measure))])
                for each in (values, slopes)
            )
            values[:, 0], slopes[:, 0] = measure[:, 0], measure[:, 1:]
        values[:, 0], slopes[:, 0] = self.sign * values[:, 0], self.sign * slopes[:, 0]
        return Sample(values, slopes, float(outcomes.rows[:, codes.EFFORT].sum()) + 10 * len(outcomes.rows))


class FunctionSource:
    is_random, fewest = True, 2

    def __init__(
        self, function: Callable[..., Any], names: list[str], sign: float, whole: np.ndarray
    ) -> None:
        self.function, self.names, self.sign, self.whole = function, names, sign, whole

    def sample(self, x: np.ndarray, seed: int, count: int, slopes: bool = True) -> Sample:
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
        return Sample(table[:, :1], table[:, None, 1:], CALL_EFFORT * count)
