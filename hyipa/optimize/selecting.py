"""`select`: the best of a list or a grid of designs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.display.progress import progress_bar
from hyipa.errors import refuse
from hyipa.gradients.derivative import allowance_for_rarity
from hyipa.gradients.undefined import warn_of_undefined
from hyipa.model.automaton import Automaton, declarations_of
from hyipa.model.values import as_number
from hyipa.optimize.designs import DesignRuns, as_designs
from hyipa.optimize.racing import MOST_PATHS, Race, exact_standings
from hyipa.optimize.selection import Selection
from hyipa.optimize.standings import filled
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, only_one, prepare
from hyipa.sampling.runs import runner
from hyipa.statistics import Statistic

_CLOSING_SHARE, _LEAST_CLOSING = 0.05, 500
_LEAST_BUDGET = 4


def select(
    model: Automaton,
    cost: Any,
    horizon: float,
    designs: Any,
    *,
    budget: int | None = None,
    confidence: float = 0.95,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    maximize: bool = False,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Selection:
    """Find the design whose mean cost is least, on common random numbers, dropping clear losers early.

    Parameters
    ----------
    cost
        The cost to compare. It may be None if the model has only one.
    designs
        A list of `{name: value}`, a DataFrame with a row for each design, or a grid `{name: [values]}`.
        The names are parameters or constants, and a design's values come before those of `parameters`.
    budget
        The most paths in all, those of the closing estimate included. Without one, a race that cannot be
        decided ends after about 2 million paths or 500 million events.
    confidence
        The least chance that the best design is among the result's `contenders`.

    The other parameters are those of `estimate`.
    """
    declared = declarations_of(model)
    name = only_one(declared, cost, "`cost`", "cost").name
    if not 0.5 <= (confidence := as_number(confidence, "`confidence`")) < 1:
        raise refuse("`confidence`", f"is {confidence:g}. Give a chance from 0.5 to under 1, such as 0.95.")
    job = prepare(model, horizon, rng, parameters, signals, (), rtol, max_events)
    candidates = as_designs(declared, designs, job.settings)
    if budget is not None:
        budget = as_count(budget, "budget", _LEAST_BUDGET if job.program.core.streams else 1)
    with progress_bar(budget or MOST_PATHS, shown=progress, unit="paths at most") as report:
        runs = DesignRuns(job, name, -1 if maximize else 1, candidates, runner(workers, executor, report))
        result = _raced(runs, budget, confidence) if runs.is_random else _compared(runs, budget, confidence)
    if runs.undefined:
        warn_of_undefined({name: runs.undefined}, runs.spent)
    return result


def _compared(runs: DesignRuns, budget: int | None, confidence: float) -> Selection:
    standings, least = exact_standings(runs, budget)
    status = "tied" if standings.counts.all() else "out of budget"
    return Selection(runs, standings, Statistic(np.array([runs.sign * least])), confidence, status)


def _raced(runs: DesignRuns, budget: int | None, confidence: float) -> Selection:
    if budget is None:
        race = Race(runs, None, confidence)
    else:
        reserved = max(int(_CLOSING_SHARE * budget), min(budget // 8, _LEAST_CLOSING), 2)
        race = Race(runs, budget - reserved, confidence)
    standings = race.finish()
    count = max(int(_CLOSING_SHARE * runs.spent), _LEAST_CLOSING)
    if budget is not None:
        count = min(count, budget - runs.spent)
    cost = _fresh_estimate(runs, standings.leader, race.costs_of_leader(standings), count)
    status = "out of budget" if race.ran_out and budget is not None else "undecided"
    return Selection(runs, standings, cost, confidence, status)


def _fresh_estimate(runs: DesignRuns, design: int, raced: np.ndarray, count: int) -> Statistic:
    """The winner was lucky on the paths that chose it, so its mean comes from paths that no design has run."""
    samples = runs.sign * filled(runs.costs(np.array([design]), len(raced), count)[0])
    # The race may have met a rare event that these paths lack.
    missed = math.sqrt(max(filled(raced).var() - samples.var(), 0) / count)
    return Statistic(samples, max(allowance_for_rarity(samples), missed))
