"""A race of designs on common random numbers.

Contenders climb one ladder of path counts, and a design rests while the leader beats it. Every verdict is
taken afresh after each step, so one that the leader's later paths put in doubt is run again. Where the budget
cannot carry all contenders, only the most promising climb, as in sequential halving.
"""

from __future__ import annotations

import math

import numpy as np

from hyipa.errors import refuse
from hyipa.optimize.designs import DesignRuns
from hyipa.optimize.standings import FEWEST_PATHS, Heat, Standings, judge, quiet_count, rounding

FEW = 5
"""A budget never narrows the field below this many."""

MOST_PATHS, _MOST_EVENTS = 2_000_000, 5e8
"""What a race with no budget may spend after its opening."""

_GROWTH = 1.5
_OPENING_PATHS = 2000
_LEAST_WATCHED, _WATCHED_SHARE, _MOST_WATCHED = 1500, 0.1, 32_000
"""The leader runs on to show its tails, for longer if a budget offers the paths."""

_WATCHED_BY_FEW, _FEW_DESIGNS = 6000, 10
"""A race of few designs is cheap, so its leader runs longer still. With more, this falls in proportion."""

_MOST_QUIET_PATHS, _MOST_QUIET_EVENTS = 1_000_000, 5e7
_MOST_OPENING_SHARE = 0.6


def exact_standings(runs: DesignRuns, budget: int | None) -> tuple[Standings, float]:
    """Where nothing is random, one path tells a design's cost. Also returns the least."""
    size = len(runs.designs.given)
    entrants = _entrants(runs, size if budget is None else budget)
    heat = Heat(entrants, runs.costs(entrants, 0, 1))
    _refuse_undefined(runs, heat)
    standings = judge({1: heat}, size, risk=0, most_quiet_paths=0)
    standings.margins[entrants] = rounding(heat.costs, heat.costs.min(axis=0))
    return standings, float(heat.costs.min())


def _entrants(runs: DesignRuns, most: int) -> np.ndarray:
    """All designs, or a blind pick of them."""
    size = len(runs.designs.given)
    if size <= most:
        return np.arange(size)
    return np.sort(np.random.default_rng(runs.job.seed).choice(size, most, replace=False))


def _refuse_undefined(runs: DesignRuns, heat: Heat) -> None:
    if (never := np.isnan(heat.costs).all(axis=1)).any():
        design = runs.designs.text(heat.designs[never.argmax()])
        fix = "Leave that design out, or give such paths a value with Piecewise."
        raise refuse(f"cost {runs.cost!r}", f"is 0/0 on every path of the design {design}. {fix}")


def _steps_to_few(designs: int) -> float:
    return 1 + max(math.log(designs / FEW, _GROWTH), 0)


class Race:
    def __init__(self, runs: DesignRuns, budget: int | None, confidence: float) -> None:
        self._runs, self._size = runs, len(runs.designs.given)
        self._heats: dict[int, Heat] = {}
        self._is_set_aside = np.zeros(self._size, bool)
        least_watched = max(_WATCHED_BY_FEW * min(_FEW_DESIGNS / self._size, 1), _LEAST_WATCHED)
        self._watched = min(max(_WATCHED_SHARE * (budget or 0), least_watched), _MOST_WATCHED)
        opening = self._open(budget)
        if budget is None:
            budget = runs.spent + max(int(min(MOST_PATHS, _MOST_EVENTS / runs.effort)), 4 * runs.spent)
        self._budget = budget
        self._most_quiet_paths = min(_MOST_QUIET_PATHS, _MOST_QUIET_EVENTS / runs.effort)
        rungs = 2 + max(math.log(budget / max(opening, FEWEST_PATHS), _GROWTH), 0)
        self._risk = (1 - confidence) / rungs
        self.ran_out = False

    def finish(self) -> Standings:
        while True:
            standings = judge(self._heats, self._size, self._risk, self._most_quiet_paths)
            if self._is_settled(standings):
                return standings
            if not self._step(standings):
                self.ran_out = True
                return standings

    def costs_of_leader(self, standings: Standings) -> np.ndarray:
        front = self._heats[max(self._heats)]
        return np.asarray(front.costs[front.designs == standings.leader][0])

    def _open(self, budget: int | None) -> int:
        count, most = max(_OPENING_PATHS // self._size, FEWEST_PATHS), self._size
        if budget is not None:
            affordable = budget / (self._size * (_steps_to_few(self._size) + 2))
            can_judge_all = self._size * FEWEST_PATHS <= _MOST_OPENING_SHARE * budget
            count = max(min(count, int(affordable)), FEWEST_PATHS if can_judge_all else 1)
            most = max(int(_MOST_OPENING_SHARE * budget), min(FEW, budget))
        entrants = _entrants(self._runs, most)
        self._enter(Heat(entrants, self._runs.costs(entrants, 0, count)))
        return count

    def _enter(self, heat: Heat) -> None:
        count = heat.costs.shape[1]
        if count >= FEWEST_PATHS:
            _refuse_undefined(self._runs, heat)
        if (others := self._heats.get(count)) is not None:
            heat = Heat(np.append(others.designs, heat.designs), np.vstack([others.costs, heat.costs]))
        self._heats[count] = heat

    def _is_settled(self, standings: Standings) -> bool:
        """Whether only the leader and its twins are left, and have had their chance to show a rare event."""
        twins = standings.is_twin
        if not (standings.is_beaten | twins).all():
            return False
        has_quiet_rival = standings.is_quiet.sum() > 1
        needed = quiet_count(twins.sum(), self._most_quiet_paths) if has_quiet_rival else 0
        return self._size == 1 or bool(standings.counts[twins].min() >= max(needed, self._watched))

    def _step(self, standings: Standings) -> bool:
        """Take the hindmost contenders up a rung. Returns False if the budget cannot."""
        is_open = ~standings.is_beaten & (standings.counts > 0)
        if not (is_open & ~self._is_set_aside & ~standings.is_twin).any():
            self._is_set_aside[:] = False
        is_running = is_open & ~self._is_set_aside
        count = int(standings.counts[is_running].min())
        heat = self._heats[count]
        rows = np.flatnonzero(is_running[heat.designs])
        rows = rows[np.argsort(standings.gaps[heat.designs[rows]], kind="stable")]
        left, more = self._budget - self._runs.spent, math.ceil(count * _GROWTH) - count
        width = max(int(left / _steps_to_few(len(rows)) / more), FEW)
        self._is_set_aside[heat.designs[rows[width:]]] = True
        rows = rows[:width]
        if not (more := min(more, left // len(rows))):
            return False
        climbing, staying = heat.chosen(rows), heat.chosen(np.setdiff1d(np.arange(len(heat.designs)), rows))
        if len(staying.designs):
            self._heats[count] = staying
        else:
            del self._heats[count]
        further = self._runs.costs(climbing.designs, count, more)
        self._enter(Heat(climbing.designs, np.hstack([climbing.costs, further])))
        return True
