"""`minimize`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.display.progress import progress_bar
from hyipa.errors import SimulationError, refuse, suggest
from hyipa.model.automaton import Automaton
from hyipa.optimize import searches
from hyipa.optimize.adaptive import Adaptive
from hyipa.optimize.budget import Ledger, OutOfBudget
from hyipa.optimize.checkpoints import Checkpoint
from hyipa.optimize.conclusion import conclude, reserve
from hyipa.optimize.problem import (
    Problem,
    function_problem,
    job_region,
    model_problem,
    read_region,
    start_values,
)
from hyipa.optimize.results import Optimum
from hyipa.optimize.searches import SearchState
from hyipa.optimize.sources import ModelSource, seed_for
from hyipa.optimize.survey import Survey, survey
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, as_seed, prepare
from hyipa.sampling.runs import runner

SEARCHES = ("adaptive", "robbins-monro", "fixed-sample")

Search = Adaptive | searches.RobbinsMonro | searches.FixedSample


def minimize(
    model: Automaton | Callable[..., Any],
    cost: Any = None,
    horizon: float | None = None,
    *,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    bounds: Mapping[Any, tuple[Any, Any]] | None = None,
    constraints: Iterable[Any] = (),
    integers: Iterable[Any] = (),
    maximize: bool = False,
    method: str = "adaptive",
    gradient: str | Callable[..., Any] = "auto",
    budget: int | None = None,
    iterations: int | None = None,
    paths: int | None = None,
    step: float | Callable[[int], Any] | None = None,
    clip: float | None = None,
    average: bool | None = None,
    check: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Optimum:
    """Find the parameters at which the mean of a cost is least, locally. Ctrl-C returns the best so far.

    Parameters
    ----------
    model, cost, horizon
        A model and one of its costs, or a risk measure such as `TailMean(cost, 0.95)`. Or, with no cost and no
        horizon, a function `f(parameters, rng)` that returns one sample of a cost and of its gradient.
    parameters, wrt, bounds
        Where to start, which parameters move (all by default), and bounds within those declared.
    constraints
        Linear comparisons of parameters and of the means of costs, as SymPy or as text: "a + b <= 24".
    integers
        The parameters that must be whole numbers, besides those declared with `integer=True`.
    method
        "adaptive" needs no tuning. "robbins-monro" takes `step` (a number, or a function of the iteration from
        1), `clip` and `average`. "fixed-sample" gives one set of paths to SciPy, for a smooth cost.
    gradient
        "auto" takes IPA where a probe finds it sound, and differences elsewhere. Or "ipa", "finite-difference",
        or a function `g(parameters, rng)` that returns one sample of it.
    budget
        The most paths in all, probes and the closing estimate included. A call of `f` counts as a path.
    iterations, paths
        The most iterations, and the paths in each; for "adaptive", in the first.
    check
        Whether a probe warns of bias, where `gradient` is "ipa".
    checkpoint
        A file that keeps the state. If it exists, the run goes on from it, to the very same result.

    The other parameters are those of `estimate`.
    """
    ledger = Ledger(None if budget is None else as_count(budget, "budget"))
    if callable(model):
        region = read_region(start_values(parameters), {}, {}, [], bounds, constraints, integers)
        problem, seed = function_problem(model, ledger, region, maximize), as_seed(rng)
    else:
        job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
        region, seed = job_region(job, bounds, constraints, integers), job.seed
        problem = model_problem(job, runner(workers, executor), ledger, cost, region, gradient, maximize)
    counts = [
        None if value is None else as_count(value, name)
        for name, value in (("iterations", iterations), ("paths", paths))
    ]
    steps = searches.StepRule(region, step, clip)
    _require_enough(problem, 1 + 2 * problem.source.least)
    # The path that tells one model from another always runs, so that a checkpoint changes no result.
    probe, store = _probe(problem), None
    state = SearchState(region.start.tolist(), paths=ledger.paths, effort=ledger.effort)
    if checkpoint is not None:
        store = Checkpoint(checkpoint, _task(problem, method, gradient, counts, steps, average), probe)
        seed, state = store.read(None if rng is None else seed) or (seed, state)
    ledger.paths, ledger.effort = state.paths, state.effort
    _require_enough(problem, ledger.paths + max(problem.source.least, 2))
    search = _search(problem, seed, method, counts[0], counts[1], steps, average)
    try:
        with (
            progress_bar(100, shown=progress, unit="percent") as report,
            ledger.at_most(ledger.left - reserve(problem)),
        ):
            while not state.done:
                state = _advanced(problem, search, state, check)
                if store is not None:
                    store.write(seed, state, now=state.done)
                if report is not None:
                    share = (
                        len(state.history) / search.iterations
                        if search.iterations
                        else state.paths / ledger.allowance
                    )
                    report(100 * min(share, 1))
        return conclude(problem, state, search.answer(state), seed, interrupted=False)
    except KeyboardInterrupt:
        if store is not None:
            store.write(seed, state, now=True)
        if ledger.left < max(problem.source.least, 2):
            raise
        return conclude(problem, state, search.answer(state), seed, interrupted=True)


def _require_enough(problem: Problem, least: int) -> None:
    if (budget := problem.ledger.budget) is not None and budget < least:
        raise refuse("`budget`", f"is {budget}, which leaves no room for an estimate. Give {least} or more.")


def _advanced(problem: Problem, search: Search, state: SearchState, check: bool) -> SearchState:
    """After one more step or survey."""
    ledger, last = problem.ledger, Survey(**state.survey) if state.survey else None
    try:
        if _needs_survey(problem, search, state, last):
            seed = seed_for(search.seed, len(state.history), 6)
            found = survey(problem, np.array(state.x), seed, _survey_paths(problem), last, warns=check)
            state = state.changed(survey=dataclasses.asdict(dataclasses.replace(found, paths=ledger.paths)))
        else:
            state = search.step(last.applied(problem) if last else problem, state)
    except OutOfBudget:
        state = state.changed(done=True)
    is_done = state.done or problem.region.has_run_away(np.array(state.x)).any()
    return state.changed(paths=ledger.paths, effort=ledger.effort, done=bool(is_done))


def _needs_survey(problem: Problem, search: Search, state: SearchState, last: Survey | None) -> bool:
    """At the start, and whenever the paths have tripled or the search has gone far, since soundness can change."""
    if (
        isinstance(search, searches.RobbinsMonro)
        and search.steps.size
        and not isinstance(problem.source, ModelSource)
    ):
        return False
    if last is None:
        return True
    if not (problem.source.is_random or any(last.flat)):
        return last.paths == 0
    is_ready = not isinstance(search, Adaptive) or search.is_ready_for_survey(state)
    growth = 2 if "size" in state.memory else 3  # A round is long, and must not begin on an old survey.
    is_due = state.paths >= growth * last.paths or last.is_left_behind(state.x)
    return is_ready and is_due and problem.ledger.left > state.paths / 2


def _survey_paths(problem: Problem) -> float:
    ledger, for_lengths = problem.ledger, 40 * len(problem.region.names) + 60
    if ledger.budget is not None:
        return max(min(ledger.budget / 10, for_lengths + 200), min(ledger.paths / 8, ledger.left / 10))
    return max(min(for_lengths + 200, ledger.allowance / 10), ledger.paths / 8)


def _search(
    problem: Problem,
    seed: int,
    method: str,
    iterations: int | None,
    paths: int | None,
    steps: searches.StepRule,
    average: bool | None,
) -> Search:
    source, region = problem.source, problem.region
    if method not in SEARCHES:
        raise refuse("`method`", f"is {method!r}. {suggest(method, SEARCHES)}")
    if method == "robbins-monro":
        if region.limits:
            raise refuse("`method`", 'is "robbins-monro", which cannot limit a cost. Use "adaptive".')
        return searches.RobbinsMonro(
            seed,
            iterations or (500 if problem.ledger.budget is None else None),
            paths or max(source.least, (problem.ledger.budget or 0) // 2000),
            steps,
            steps.size is None if average is None else average,
        )
    if steps.size is not None or steps.clip is not None or average is not None:
        raise refuse(
            "`step`, `clip` or `average`",
            f'is given, but {method!r} has no use for it. Add method="robbins-monro".',
        )
    if method == "adaptive":
        return Adaptive(seed, iterations, paths)
    if region.whole.any():
        raise refuse(
            "`method`", 'is "fixed-sample", which needs a smooth cost. Use "adaptive" with `integers`.'
        )
    return searches.FixedSample(seed, iterations or 20, paths)


def _probe(problem: Problem) -> dict[str, float]:
    source = problem.source
    if not isinstance(source, ModelSource):
        return {}
    job = source.job.changed(seed=0, wrt=())
    try:
        return dict(zip(job.program.core.costs, source.run(job, 1).costs[0].tolist(), strict=True))
    except SimulationError:
        return {}


def _task(
    problem: Problem,
    method: str,
    gradient: Any,
    counts: list[int | None],
    steps: searches.StepRule,
    average: bool | None,
) -> dict[str, Any]:
    region = problem.region
    task = {
        "model": problem.title,
        "cost": ("-" if problem.sign < 0 else "") + problem.label,
        "start": dict(zip(region.names, region.start.tolist(), strict=True)),
        "bounds": [
            [str(low), str(high)] for low, high in zip(region.low.tolist(), region.high.tolist(), strict=True)
        ],
        "constraints": [each.text for each in [*region.linear, *region.limits]],
        "budget": problem.ledger.budget,
        "integers": region.whole.tolist(),
        "method": [method, "function" if callable(gradient) else gradient, *counts, steps.clip, average],
        "step": np.ravel([steps.size(i) for i in (1, 2)]).tolist() if callable(steps.size) else steps.size,
    }
    if isinstance(problem.source, ModelSource):
        job = problem.source.job
        task |= {
            "horizon": job.horizon,
            "settings": {symbol.name: value for symbol, value in job.settings.items()},
        }
    return task
