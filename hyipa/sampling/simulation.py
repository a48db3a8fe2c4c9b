"""`simulate`: one path with its sample derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from hyipa.errors import IPAWarning, warn_user
from hyipa.gradients.differences import unit_step
from hyipa.model.automaton import Automaton
from hyipa.named import Named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.diagnosis import warn_of_doubts
from hyipa.runtime.job import Job
from hyipa.sampling.path import Path
from hyipa.sampling.runs import run_or_explain


def simulate(
    model: Automaton,
    horizon: float,
    *,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    path: int = 0,
) -> Path:
    """Simulate one path of a model, with the derivatives of its costs, states and event times.

    Parameters
    ----------
    model, horizon
        The path runs from time 0 to `horizon`, or until a transition stops it.
    rng
        An integer seed, a `numpy.random.Generator`, or None for fresh entropy. Calls with one integer
        share their random numbers.
    parameters
        Values for parameters and constants, by name or symbol. They need no recompiling.
    signals
        Processes that replace those declared for signals.
    wrt
        The parameters to differentiate in: all by default, none if empty.
    rtol
        The relative error allowed in one step of a flow that is not polynomial in time.
    max_events
        The most events, and the most steps, that a path may take.
    path
        Which path of the seed: `estimate` runs paths 0, 1, 2 and so on.

    Raises
    ------
    SimulationError
        If the path cannot be continued. The error holds the path up to there.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events).changed(express=False)
    number = as_count(path, "path", least=0)
    outcome = run_or_explain(job.without_integers(), number, 1, says_how_to_replay=False)
    warn_of_doubts(outcome)
    result = Path(outcome, number)
    if job.integers:
        _add_unit_differences(result, job, number)
    for cost in (name for name, value in result.costs.items() if math.isnan(value)):
        result.gradient[cost].update(dict.fromkeys(result.gradient[cost], math.nan))
        warn_user(
            f"Cost {cost!r} is 0/0 on this path, so it is NaN. Give it a value with Piecewise.", IPAWarning
        )
    return result


def _add_unit_differences(path: Path, job: Job, number: int) -> None:
    for parameter in job.integers:
        ends = (job.changed(wrt=()).at(parameter, value) for value in unit_step(job, parameter))
        below, above = (run_or_explain(end, number, 1).costs[0] for end in ends)
        for row, change in zip(path.gradient.values(), (above - below).tolist(), strict=True):
            row[parameter.name] = change
    for cost, row in path.gradient.items():
        path.gradient[cost] = Named("parameter", ((symbol.name, row[symbol.name]) for symbol in job.wrt))
