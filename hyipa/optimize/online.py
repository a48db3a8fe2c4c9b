"""Moves parameters while one path goes on: to lower a cost, or to hold it at a set point."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.errors import IPAWarning, ModelWarning, refuse, warn_user
from hyipa.model.automaton import Automaton
from hyipa.model.checks import as_bounds, check_bounds
from hyipa.model.values import as_number
from hyipa.model.walks import symbols_in
from hyipa.optimize.held_values import HeldOnPath
from hyipa.optimize.problem import cost_name, job_region
from hyipa.optimize.region import Region
from hyipa.optimize.results import Run
from hyipa.optimize.searches import StepRule, averaged
from hyipa.optimize.side_paths import SidePaths, check_gradient
from hyipa.optimize.sources import named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare, refuse_integers
from hyipa.runtime.frozen_rates import warn_of_frozen_rates
from hyipa.runtime.job import Job
from hyipa.sampling.continuing import ContinuingPath
from hyipa.storage import stored

_TRIES = 100

Decision = Callable[[Region, np.ndarray, float, np.ndarray], np.ndarray]
"""Gives the next parameters from the present ones, and the cost and its gradient there."""


@stored
class Regulator:
    """The integrator whose gain is 1 / (dy/du): it moves an input u to hold an output y at `set_point`.

    With the slope from IPA, each update is a Newton step (Wardi, Cassandras and Cao, 2018). `gain` scales it.

    Attributes
    ----------
    value
        The input to apply now.
    set_point
        It may be changed at any time.
    """

    def __init__(
        self, set_point: float, start: float, *, bounds: tuple[Any, Any] | None = None, gain: float = 1.0
    ) -> None:
        self.set_point, self.value = as_number(set_point, "the set point"), as_number(start, "the start")
        self._bounds, self._gain, self._slope = (
            as_bounds(bounds, "the input"),
            as_number(gain, "`gain`"),
            math.inf,
        )
        check_bounds("the start", self.value, self._bounds)

    def update(self, output: float, slope: float) -> float:
        """Take the output measured at `value` and its slope there, and return the next input.

        A slope of 0 says nothing of how far to go, so the last one that was not is used.
        """
        error, self._slope = (
            self.set_point - as_number(output, "the output"),
            as_number(slope, "the slope") or self._slope,
        )
        self.value = min(max(self.value + self._gain * error / self._slope, self._bounds[0]), self._bounds[1])
        return self.value


def _require_tunable(job: Job) -> None:
    for symbol, state in job.program.declared.states.items():
        if stuck := [each for each in symbols_in(state.initial) if each in job.wrt]:
            fix = "Leave it out of `wrt`, or read the parameter itself where the state is read."
            raise refuse(
                f"parameter {stuck[0].name!r}",
                f"sets {symbol.name!r} at time 0, which a running path is past. {fix}",
            )
    if job.horizon == 0:
        raise refuse("the interval", "is 0. Give the time between updates.")


def _drive(
    job: Job, cost: Any, region: Region, iterations: int, gradient: str, decide: Decision
) -> tuple[list[list[float]], np.ndarray]:
    """Rows of parameters, cost per unit of time and end time; and the last parameters decided."""
    _require_tunable(job)
    check_gradient(gradient)
    path = ContinuingPath(job)
    column = list(path.job.program.core.costs).index(cost_name(job, cost))
    if path.costs.has_one_off_charge[column]:
        problem = f"Cost {cost_name(job, cost)!r} has a final charge, made once, which adds nothing per unit of time."
        warn_user(f"{problem} If it recurs, write it in `rate`.", ModelWarning)
    x, accrued, rows = np.array([job.settings[each] for each in job.wrt]), 0.0, list[list[float]]()
    held = HeldOnPath(path)
    parts = list(itertools.compress(path.job.program.core.costs, path.costs.sources[column]))
    side = SidePaths(path.job, parts, region) if gradient == "auto" else None
    for _ in range(as_count(iterations, "iterations")):
        began = path.now
        outcome = path.advance(began + job.horizon, forget=True)
        if side is None and outcome.derivatives[0, -1].any() and not rows:
            warn_user(
                "A probability depends on a parameter, which a running path's gradient leaves out.",
                IPAWarning,
            )
        rates, slopes = (outcome.costs[0] - accrued) / job.horizon, outcome.derivatives[0, :-1] / job.horizon
        if side is not None:
            slopes, region = side.mended(x, rates, slopes), side.region
        costs, slopes = path.costs.whole(rates, slopes)
        rows.append([*x, float(costs[column]), path.now])
        if np.isfinite(slopes[column]).all() and np.isfinite(costs[column]):
            x = decide(region, x, float(costs[column]), slopes[column])
        settings = dict(zip(job.wrt, x.tolist(), strict=True))
        # A threshold must not jump over the state, so the update waits for a moment at which it does not.
        for _ in range(_TRIES):
            if path.can_take(settings):
                break
            outcome = path.advance(path.now + job.horizon / 20)
        held.note_interval(job.horizon)
        path.take(settings)
        accrued = outcome.costs[0]
    held.warn()
    if side is not None:
        side.warn_if_unlike()
    warn_of_frozen_rates(job.changed(horizon=path.now))
    return rows, x


def minimize_online(
    model: Automaton,
    cost: Any,
    interval: float,
    *,
    iterations: int = 500,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    bounds: Mapping[Any, tuple[Any, Any]] | None = None,
    constraints: Iterable[Any] = (),
    maximize: bool = False,
    step: float | Callable[[int], Any] | None = None,
    clip: float | None = None,
    average: bool = True,
    gradient: str = "auto",
) -> Run:
    """Lower a cost per unit of time along one path that is never restarted, with an update after each `interval`.

    Derivatives start from zero in each interval, so make it long beside the system's memory. Where a probe finds
    IPA biased, "auto" takes differences of further paths of one interval, and "ipa" runs none. The other
    parameters are those of `minimize` with "robbins-monro".
    """
    job = prepare(model, interval, rng, parameters, signals, wrt, RTOL, MAX_EVENTS)
    refuse_integers(job.program.declared, job.wrt, "an on-line search")
    region, memory = job_region(job, bounds, constraints), dict[str, Any]()
    if region.limits:
        raise refuse(f"the constraint {region.limits[0].text!r}", "limits a cost, which needs hy.minimize.")
    steps = StepRule(region, step, clip)

    def decide(scaled: Region, x: np.ndarray, _: float, slope: np.ndarray) -> np.ndarray:
        following, updated = dataclasses.replace(steps, region=scaled).take(
            x, -slope if maximize else slope, memory
        )
        memory.update(updated)
        return following

    start = dict(zip(job.wrt, region.start.tolist(), strict=True))
    rows, x = _drive(
        job.changed(settings={**job.settings, **start}), cost, region, iterations, gradient, decide
    )
    answer = named(region.names, averaged(rows, x.tolist()) if average else x, region.whole)
    return Run(job.program.core.name, cost_name(job, cost), answer, rows, "time", job.seed)


def regulate(
    model: Automaton,
    cost: Any,
    interval: float,
    *,
    set_point: float,
    iterations: int = 100,
    gain: float = 1.0,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Any = None,
    gradient: str = "auto",
) -> Run:
    """Hold a cost per unit of time at `set_point` along one path, by a `Regulator` on one parameter.

    `gradient` is as in `minimize_online`.
    """
    job = prepare(model, interval, rng, parameters, signals, wrt, RTOL, MAX_EVENTS)
    refuse_integers(job.program.declared, job.wrt, "a regulator")
    if len(job.wrt) != 1:
        raise refuse("the regulator", f"has {len(job.wrt)} parameters to move. Name one with `wrt`.")
    (parameter,) = job.wrt
    regulator = Regulator(
        set_point, job.settings[parameter], bounds=job.program.core.settings[parameter].bounds, gain=gain
    )
    rows, x = _drive(
        job,
        cost,
        job_region(job),
        iterations,
        gradient,
        lambda _, x, output, slope: np.array([regulator.update(output, slope[0])]),
    )
    return Run(
        job.program.core.name,
        cost_name(job, cost),
        {parameter.name: float(x[0])},
        rows,
        "time",
        job.seed,
        regulator.set_point,
    )
