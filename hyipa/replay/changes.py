"""What a finite change of parameters would have done, found by running the model again on a log's inputs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hyipa.calculus.given_draws import LACKS
from hyipa.errors import DataError, SimulationError
from hyipa.model.checks import Checker
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol
from hyipa.named import Named
from hyipa.replay.follower import Follower
from hyipa.replay.inputs import Sighting
from hyipa.replay.midrun import Midrun
from hyipa.replay.reproducing import Undetermined, rows_reproduced
from hyipa.replay.rerun import Measure, rerun_program
from hyipa.replay.running import Gradient, Run
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, chosen_settings
from hyipa.runtime.job import Job
from hyipa.sampling.path import Path
from hyipa.sampling.runs import run_or_explain

_LEAST_COVERED = 0.5
"""The share of the log's time over which the other path must be determined."""
_TWINS, _SAFETY = 4, 3.0
_INSTANT = 1e-11
"""Relative. The runs end so much late, since rounding may put the last event past the horizon."""
_OVERTIME = 100
"""Where a transition stopped the logged path, the other may take so many times as long."""


class Change(NamedTuple):
    declared: Declarations
    before: dict[ModelSymbol, float]
    after: dict[ModelSymbol, float]

    @classmethod
    def of(cls, declared: Declarations, before: dict[ModelSymbol, float], given: Any) -> Change:
        check = Checker(declared)
        keys = check.mapping(given, "`change`", "{'theta': 2.5}")
        named = [check.symbol(key, "`change`", "parameter", "constant") for key in keys]
        values = chosen_settings(declared, given)
        return cls(declared, before, before | {symbol: values[symbol] for symbol in named})

    @property
    def changed(self) -> list[ModelSymbol]:
        return [symbol for symbol, value in self.after.items() if value != self.before[symbol]]

    def refusal(self, reason: str, gradient: Gradient) -> DataError:
        steps = {symbol.name: self.after[symbol] - self.before[symbol] for symbol in self.changed}
        guesses = [
            f"{cost!r} by {sum(row[name] * step for name, step in steps.items()) + 0.0:.6g}"
            for cost, row in gradient.items()
            if steps.keys() <= row.keys()
        ]
        guess = f" To first order only, the slopes would change {', '.join(guesses)}." * bool(guesses)
        return DataError(f"The log does not determine what the change would have done: {reason}.{guess}")


def answer(
    change: Change, run: Run, horizon: float, is_open_ended: bool, gradient: Gradient
) -> tuple[dict[str, Any], str]:
    """`Replay.change`, and a caution if it ends early."""
    try:
        if isinstance(run, Midrun):
            raise Undetermined("it begins mid-run, so the other path has no known state to start from")
        return _answer(change, run.follower, horizon, is_open_ended, list(gradient))
    except Undetermined as reason:
        raise change.refusal(str(reason), gradient) from None


def _answer(
    change: Change, follower: Follower, horizon: float, is_open_ended: bool, costs: list[str]
) -> tuple[dict[str, Any], str]:
    for name in follower.fit.unlogged:
        raise Undetermined(f"{name!r} jumps with no row, so its course is not known. Add a row for each jump")
    runs = _Runs(change, follower, horizon, costs, _as_logged)
    is_open_ended &= follower.has_stopped
    limit = horizon * (_OVERTIME if is_open_ended else 1 + _INSTANT)
    (logged, other), lacks = zip(*(runs.path(each, limit) for each in change[1:]), strict=True)
    ends = [(path.time, lack) for path, lack in zip((logged, other), lacks, strict=True) if lack]
    until, caution = max(logged.time, other.time) if is_open_ended else horizon, ""
    if ends:
        until, lack = min(ends)
        if until < _LEAST_COVERED * horizon:
            raise Undetermined(f"at t = {until:.10g} of {horizon:.10g}, the path needs {lack}")
        limit = until * (1 - _INSTANT)
        logged, other = (runs.path(each, limit)[0] for each in change[1:])
        caution = f"The change is known only up to t = {until:.10g}, where the path needs {lack}."
    elif is_open_ended and other.time >= limit:
        raise Undetermined("the changed path does not stop as the logged one did. Give a horizon")
    reproduced, rows = rows_reproduced(logged, follower, min(limit, horizon))
    difference = np.array([other.costs[cost] - logged.costs[cost] for cost in costs])
    twins = list(_twins(change, follower, horizon, costs, limit))
    spread = _SAFETY * np.abs(np.array(twins) - difference).max(axis=0) if twins else np.zeros(len(costs))
    figures = {
        "before": [logged.costs[cost] for cost in costs],
        "after": [other.costs[cost] for cost in costs],
        "difference": difference.tolist(),
        "uncertainty": spread.tolist(),
    }
    return {
        "parameters": {symbol.name: change.after[symbol] for symbol in change.changed},
        "until": until,
        **{key: Named("cost", zip(costs, each, strict=True)) for key, each in figures.items()},
        "rows": rows,
        "reproduced": reproduced,
    }, caution


class _Runs:
    def __init__(
        self, change: Change, follower: Follower, end: float, costs: list[str], measure: Measure
    ) -> None:
        self._program = rerun_program(change.declared, follower, end, change.changed, costs, measure)

    def path(self, settings: dict[ModelSymbol, float], horizon: float) -> tuple[Path, str]:
        """As far as it is determined, and then what it lacks."""
        job = Job(self._program, settings, (), horizon, 0, RTOL, MAX_EVENTS, express=False)
        try:
            return Path(run_or_explain(job, 0, 1), 0), ""
        except SimulationError as error:
            if LACKS not in (text := str(error)):
                raise Undetermined(f"the model cannot be run on its inputs. {text.rstrip('.')}") from None
            assert error.path is not None
            return error.path, text.partition(LACKS)[2].partition(". ")[0].rstrip(".")


def _as_logged(sightings: list[Sighting]) -> np.ndarray:
    return np.array([each.value for each in sightings])


def _twins(
    change: Change, follower: Follower, horizon: float, costs: list[str], limit: float
) -> Iterator[list[float]]:
    """The differences that come of further errors in the times and the values."""
    precision, chance = follower.state.precision, np.random.default_rng(0)
    times = np.unique([0.0, horizon, *(mark.values[0] for mark in follower.state.marks())])
    for _ in range(_TWINS * precision.is_rough):
        moved = np.sort(
            np.clip(times + precision.resolution * chance.uniform(-0.5, 0.5, len(times)), 0, horizon)
        )
        moved[[0, -1]] = times[[0, -1]]

        def measure(sightings: list[Sighting], moved: np.ndarray = moved) -> np.ndarray:
            spans = np.array([(each.state[0], each.end) for each in sightings]).reshape(-1, 2)
            old, new = (np.diff(each).ravel() for each in (spans, np.interp(spans, times, moved)))
            sizes = np.array([precision.tolerances.get(x.column, 0.0) * math.isnan(x.end) for x in sightings])
            stretched = _as_logged(sightings) * np.divide(new, old, out=np.ones(len(old)), where=old > 0)
            return stretched + sizes * chance.uniform(-1, 1, len(sizes)) * (stretched != 0)

        runs, end = _Runs(change, follower, horizon, costs, measure), limit
        try:
            pair = [runs.path(each, end) for each in change[1:]]
            if ends := [path.time for path, lack in pair if lack]:
                pair = [runs.path(each, min(ends) * (1 - _INSTANT)) for each in change[1:]]
        except Undetermined:
            yield [math.inf] * len(costs)
        else:
            yield [pair[1][0].costs[cost] - pair[0][0].costs[cost] for cost in costs]
