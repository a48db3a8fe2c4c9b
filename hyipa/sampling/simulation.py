"""`simulate`: one path with its sample derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hyipa.model.automaton import Automaton
from hyipa.sampling.diagnosis import explain_failure, warn_of_doubts
from hyipa.sampling.frozen_rates import warn_of_frozen_rates
from hyipa.sampling.path import Path
from hyipa.sampling.program import MAX_EVENTS, RTOL, Job, as_count, prepare
from hyipa.sampling.remote import run_remotely
from hyipa.sampling.running import Outcomes, PathFailed, run_paths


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
    outcome = run_or_explain(job, number, 1, says_how_to_replay=False)
    warn_of_doubts(outcome)
    return Path(outcome, number)


def run_or_explain(
    job: Job,
    first: int,
    count: int,
    workers: int = 1,
    report: Callable[[float], None] | None = None,
    says_how_to_replay: bool = True,
    executor: Any = None,
) -> Outcomes:
    try:
        if executor is not None:
            outcomes = run_remotely(executor, job, first, count, report)
        else:
            outcomes = run_paths(job, first, count, workers, report)
        warn_of_frozen_rates(job, first, count)
        return outcomes
    except PathFailed as failed:
        error = explain_failure(job.program, failed.machine)
        error.path = Path(failed.outcome, failed.number)
        if says_how_to_replay:
            declared = job.program.core.settings
            changed = {s.name: value for s, value in job.settings.items() if value != declared[s].value}
            overrides = f", parameters={changed}" if changed else ""
            error.args = (
                f"{error} This is path {failed.number} of seed {job.seed}: replay it with "
                f"hy.simulate(model, {job.horizon!r}, rng={job.seed}, path={failed.number}{overrides}), "
                f"or with hyipa simulate --seed {job.seed} --path {failed.number}.",
            )
    # Raised out here, so that its context holds no machine, which cannot be pickled.
    raise error
