"""What follows a search: whole numbers are settled, and the answer is judged and estimated on fresh paths."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from hyipa.errors import IPAWarning, ModelWarning, SimulationError, warn_user
from hyipa.named import Named
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.neighbours import Neighbour, nearest_allowed, settle
from hyipa.optimize.problem import Problem
from hyipa.optimize.results import Optimum
from hyipa.optimize.searches import SearchState, is_worse
from hyipa.optimize.sources import ModelSource, named, seed_for
from hyipa.optimize.survey import Survey, survey
from hyipa.optimize.verdict import Verdict, judge
from hyipa.statistics import Statistic

# Seeds apart from those of the iterations, which have one counter.
_SURVEY, _COMPARISON, _FRESH, _VERDICT = ((1, 1), (1, 2), (1, 3), (1, 5))

_CLOSING_SHARE, _VERDICT_SHARE, _COMPARISON_SHARE = 0.03, 0.07, 0.1
"""Of a budget."""


def reserve(problem: Problem) -> int:
    """The paths of a budget that the search must leave."""
    budget = problem.ledger.budget or 0
    share = _VERDICT_SHARE + _COMPARISON_SHARE * problem.region.whole.any()
    for_verdict = (
        share * budget if problem.source.is_random else min(budget / 4, 12 * len(problem.region.names) + 24)
    )
    return _closing_count(problem) + int(for_verdict)


def _closing_count(problem: Problem) -> int:
    source, ledger = problem.source, problem.ledger
    if not source.is_random:
        return 2
    if ledger.budget is not None:
        return max(min(int(_CLOSING_SHARE * ledger.budget), 50_000), source.least, 2)
    return int(max(min(ledger.allowance / 8, max(ledger.paths / 2, 2000), 50_000), 2 * source.fewest, 30))


def conclude(
    problem: Problem, state: SearchState, iterate: np.ndarray, seed: int, interrupted: bool
) -> Optimum:
    region, source, ledger = problem.region, problem.source, problem.ledger
    count = max(source.fewest, 2) if interrupted else _closing_count(problem)
    count = int(min(count, ledger.left))
    x, neighbours, verdict, is_settled = region.rounded(iterate), list[Neighbour](), Verdict(), True
    for name in np.array(region.names)[region.has_run_away(x)].tolist():
        warn_user(
            f"The search moves {name!r} without end, so there may be no optimum. Give it bounds.",
            ModelWarning,
        )
    with ledger.at_most(ledger.left - count):
        if region.whole.any() and not interrupted:
            with ledger.at_most(0.6 * ledger.left):
                x, neighbours, is_settled = _whole_numbers(problem, iterate, seed, count)
        if not interrupted:
            verdict = _verdict(
                problem, state, x, seed, min(count if ledger.budget is None else ledger.paths, ledger.left)
            )
    values = source.sample(x, seed_for(seed, *_FRESH), count, slopes=False).values
    meets_limits = interrupted or _meets_limits(problem, x, values)
    if isinstance(source, ModelSource) and not (interrupted or region.limits):
        with contextlib.suppress(OutOfBudget, SimulationError):
            _warn_if_worse_than_start(problem, x, values[:, 0], seed_for(seed, *_FRESH), count)
    rows = [[*row[:-2], problem.sign * row[-2], row[-1]] for row in state.history]
    result = Optimum(problem.title, problem.label, named(region.names, x, region.whole), rows, "paths", seed)
    result.cost, result.neighbours = Statistic(problem.sign * values[:, 0]), neighbours
    result.iterate = Named("parameter", zip(region.names, iterate.tolist(), strict=True))
    result.limited = Named("cost", zip(problem.limited, map(Statistic, values[:, 1:].T), strict=True))
    slopes = [] if verdict.slopes is None else map(Statistic, problem.sign * verdict.slopes.T)
    result.slope, result.paths = Named("parameter", zip(region.names, slopes, strict=False)), ledger.paths
    if interrupted:
        result.status = "interrupted"
    elif verdict.is_optimal and meets_limits and is_settled:
        result.status = "converged"
    else:
        result.status = "stalled" if state.settled and is_settled else "out of budget"
    return result


def _whole_numbers(
    problem: Problem, x: np.ndarray, seed: int, count: int
) -> tuple[np.ndarray, list[Neighbour], bool]:
    if problem.ledger.budget is not None and problem.source.is_random:
        count = int(problem.ledger.left / (3 * (1 + 2 * problem.region.whole.sum())))
    if count < max(problem.source.least, 8 * problem.source.is_random):
        return nearest_allowed(problem.region, x), [], False
    return settle(problem, x, seed_for(seed, *_COMPARISON), count)


def _verdict(problem: Problem, state: SearchState, x: np.ndarray, seed: int, paths: float) -> Verdict:
    """By a sound gradient, whichever one the search was told to use."""
    source, found = problem.source, Survey(**state.survey) if state.survey else None
    is_known = found and (not isinstance(source, ModelSource) or source.gradient == "auto")
    if isinstance(source, ModelSource):
        problem = dataclasses.replace(problem, source=source.asking("auto"))
    paths = paths if source.is_random else min(64 * len(x) + 128, problem.ledger.left)
    if not is_known or paths >= 500 or not source.is_random:
        try:
            found = survey(problem, x, seed_for(seed, *_SURVEY), paths / 4, found)
        except OutOfBudget:
            return Verdict()
    assert found
    return judge(problem, found, x, seed_for(seed, *_VERDICT), min(paths, 0.9 * problem.ledger.left))


def _meets_limits(problem: Problem, x: np.ndarray, values: np.ndarray) -> bool:
    """It warns of each that is plainly missed."""
    limits, are_met = problem.region.limits, True
    for limit, miss, gaps in zip(limits, problem.misses(x, values), problem.gaps(x, values).T, strict=True):
        error = Statistic(gaps).stderr
        are_met &= bool(miss <= 4 * error + 1e-6 * max(abs(limit.offset), np.abs(values[:, 1:]).max()))
        if miss > 6 * error + 0.02 * abs(limit.offset):
            warn_user(
                f"The result misses {limit.text!r} by {miss:.3g}. The limit may be out of reach.",
                ModelWarning,
            )
    return are_met


def _warn_if_worse_than_start(
    problem: Problem, x: np.ndarray, new: np.ndarray, seed: int, count: int
) -> None:
    region, source = problem.region, problem.source
    is_risk = source.least > 1
    count = int(min(max(count // 8, 4 * source.fewest), count, problem.ledger.left / (1 + is_risk)))
    starts_whole = np.array_equal(region.rounded(region.start), region.start)
    if count < max(source.least, 1 + source.is_random) or not starts_whole:
        return
    old = source.sample(region.start, seed, count, slopes=False).values[:, 0]
    # The sections of a risk measure pair up only between samples of one size.
    new = source.sample(x, seed, count, slopes=False).values[:, 0] if is_risk else new[: len(old)]
    if is_worse(new, old) and (new - old).mean() > max(1e-3 * abs(old.mean()), 0.02 * old.std()):
        warn_user(
            f"The search ended worse than it began: {problem.label} went from {problem.sign * old.mean():.6g} to "
            f"{problem.sign * new.mean():.6g}. Check the gradient for bias, or take smaller steps.",
            IPAWarning,
        )
