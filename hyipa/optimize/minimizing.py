"""`minimize`, and the plain objective for other optimisers."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.display.progress import progress_bar
from hyipa.errors import IPAWarning, ModelWarning, refuse, suggest, warn_user
from hyipa.model.automaton import Automaton
from hyipa.named import Named
from hyipa.optimize import searches
from hyipa.optimize.adaptive import Adaptive
from hyipa.optimize.checkpoints import Checkpoint
from hyipa.optimize.neighbours import Neighbour, settle
from hyipa.optimize.problem import (
    Problem,
    cost_name,
    function_problem,
    job_region,
    model_problem,
    read_region,
    start_values,
)
from hyipa.optimize.results import Optimum
from hyipa.optimize.sources import ModelSource, as_vector, named, seed_for
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, as_seed, prepare
from hyipa.sampling import checking
from hyipa.sampling.runs import run_or_explain, runner
from hyipa.statistics import Statistic
from hyipa.storage import stored

SEARCHES = ("adaptive", "robbins-monro", "fixed-sample")

Search = Adaptive | searches.RobbinsMonro | searches.FixedSample

# Seeds apart from those of the iterations, which have one counter.
_CHECK, _COMPARISON, _FRESH = ((1, 1), (1, 2), (1, 3))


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
    gradient: str | Callable[..., Any] = "ipa",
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
        "ipa", "finite-difference", or a function `g(parameters, rng)` that returns one sample of it.
    iterations, paths
        The most iterations, and the paths in each; for "adaptive", in the first.
    check
        Whether to run a brief `check` before trusting IPA.
    checkpoint
        A file that keeps the state. If it exists, the run goes on from it, to the very same result.

    The other parameters are those of `estimate`.
    """
    if callable(model):
        region = read_region(start_values(parameters), {}, {}, [], bounds, constraints, integers)
        problem, seed = function_problem(model, region, maximize), as_seed(rng)
    else:
        job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
        region, seed = job_region(job, bounds, constraints, integers), job.seed
        problem = model_problem(job, runner(workers, executor), cost, region, gradient, maximize)
    counts = [
        None if value is None else as_count(value, name)
        for name, value in (("iterations", iterations), ("paths", paths))
    ]
    steps = searches.StepRule(region, step, clip)
    state = searches.SearchState(region.start.tolist())
    store = None
    if checkpoint is not None:
        store = Checkpoint(
            checkpoint, _task(problem, method, gradient, counts, steps, average), _probe(problem)
        )
        seed, state = store.read(None if rng is None else seed) or (seed, state)
    search = _search(problem, seed, method, counts[0], counts[1], steps, average)
    try:
        if check and isinstance(problem.source, ModelSource) and gradient == "ipa":
            _warn_of_bias(problem, problem.source, cost, seed_for(seed, *_CHECK))
        with progress_bar(100, shown=progress, unit="percent") as report:
            while not state.done:
                state = search.step(state)
                if store is not None:
                    store.write(seed, state, now=state.done)
                if report is not None:
                    report(100 * _share_done(search, state))
        return _conclude(problem, search, state, seed, interrupted=False)
    except KeyboardInterrupt:
        if store is not None:
            store.write(seed, state, now=True)
        return _conclude(problem, search, state, seed, interrupted=True)


def _share_done(search: Search, state: searches.SearchState) -> float:
    return len(state.history) / search.iterations if search.iterations else state.effort / searches.EFFORT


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
        least = source.fewest if getattr(source, "risk", None) else 1
        return searches.RobbinsMonro(
            problem,
            seed,
            iterations or 500,
            paths or least,
            steps,
            steps.size is None if average is None else average,
        )
    if steps.size is not None or steps.clip is not None or average is not None:
        raise refuse(
            "`step`, `clip` or `average`",
            f'is given, but {method!r} has no use for it. Add method="robbins-monro".',
        )
    if method == "adaptive":
        return Adaptive(problem, seed, iterations, paths)
    if region.whole.any():
        raise refuse(
            "`method`", 'is "fixed-sample", which needs a smooth cost. Use "adaptive" with `integers`.'
        )
    return searches.FixedSample(
        problem, seed, iterations or 20, paths or (max(1000, source.fewest) if source.is_random else 1)
    )


def _probe(problem: Problem) -> dict[str, float]:
    if not isinstance(problem.source, ModelSource):
        return {}
    job = problem.source.job.changed(seed=0, wrt=())
    return dict(
        zip(job.program.core.costs, np.nan_to_num(run_or_explain(job, 0, 1).costs[0]).tolist(), strict=True)
    )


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


def _warn_of_bias(problem: Problem, source: ModelSource, cost: Any, seed: int) -> None:
    job, costs = (
        source.at(problem.region.rounded(problem.region.start), seed),
        [cost_name(source.job, cost), *problem.limited],
    )
    with warnings.catch_warnings(action="ignore", category=IPAWarning):
        verdicts = checking.examine(job, list(dict.fromkeys(costs)), None, checking.EFFORT // 8, source.run)
    if biased := [
        f"d {cost}/d {name}" for cost, name, found in verdicts._findings() if found.verdict == "biased"
    ]:
        warn_user(
            f"IPA is biased for {', '.join(biased[:4])}, so the search may end at the wrong point. "
            'Pass gradient="finite-difference" (--gradient in the command); check shows the evidence.',
            IPAWarning,
        )


def _warn_if_worse_than_start(problem: Problem, x: np.ndarray, seed: int, count: int) -> None:
    region = problem.region
    if not np.array_equal(start := region.rounded(region.start), region.start):
        return
    new, old = (problem.source.sample(at, seed, count, slopes=False).values[:, 0] for at in (x, start))
    if searches.is_worse(new, old) and (new - old).mean() > 1e-3 * abs(old.mean()):
        warn_user(
            f"The search ended worse than it began: {problem.label} went from {problem.sign * old.mean():.6g} to "
            f"{problem.sign * new.mean():.6g}. Check the gradient for bias, or take smaller steps.",
            IPAWarning,
        )


def _conclude(
    problem: Problem, search: Search, state: searches.SearchState, seed: int, interrupted: bool
) -> Optimum:
    region, source, x = problem.region, problem.source, search.answer(state)
    count = source.fewest
    if source.is_random and not interrupted:
        each = source.sample(region.rounded(x), seed_for(seed, *_CHECK), count, slopes=False).effort / count
        count = int(min(max(searches.EFFORT / 10 / each, 2 * count, 30), 50_000))
    neighbours: list[Neighbour] = []
    if region.whole.any() and not interrupted:
        x, neighbours = settle(problem, x, seed_for(seed, *_COMPARISON), count)
    x = region.rounded(x)
    values = source.sample(x, seed_for(seed, *_FRESH), count if source.is_random else 2, slopes=False).values
    rows = [[*row[:-2], problem.sign * row[-2], row[-1]] for row in state.history]
    result = Optimum(problem.title, problem.label, named(region.names, x, region.whole), rows, "paths", seed)
    result.cost, result.neighbours = Statistic(problem.sign * values[:, 0]), neighbours
    result.iterate = Named("parameter", zip(region.names, search.answer(state).tolist(), strict=True))
    result.limited = Named("cost", zip(problem.limited, map(Statistic, values[:, 1:].T), strict=True))
    result.status = "interrupted" if interrupted else "converged" if state.converged else "out of budget"
    if isinstance(source, ModelSource) and not (interrupted or region.limits):
        _warn_if_worse_than_start(problem, x, seed_for(seed, *_CHECK), max(count // 8, 4 * source.fewest))
    for limit in () if interrupted else region.limits:
        gap = Statistic(
            values[:, 1:] @ [limit.costs.get(name, 0) for name in problem.limited]
            + limit.parameters @ x
            + limit.offset
        )
        if (abs(gap.mean) if limit.is_equality else gap.mean) > 6 * gap.stderr + 0.02 * abs(limit.offset):
            warn_user(
                f"The result misses {limit.text!r} by {gap.mean:.3g}. The limit may be out of reach.",
                ModelWarning,
            )
    return result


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
        sample = self._problem.source.sample(as_vector(x, self.names, "the point"), self._seed, self._paths)
        return float(sample.values[:, 0].mean()), sample.slopes[:, 0].mean(axis=0)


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
    gradient: str = "ipa",
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    workers: int | None = None,
    executor: Any = None,
) -> Objective:
    """A cost and its gradient on one fixed set of paths, for any optimiser.

    With SciPy: `scipy.optimize.minimize(f, f.start, jac=True, bounds=f.bounds)`. The parameters are those
    of `minimize`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    problem = model_problem(job, runner(workers, executor), cost, job_region(job), gradient, maximize=False)
    return Objective(problem, job.seed, as_count(paths, "paths") if problem.source.is_random else 1)
