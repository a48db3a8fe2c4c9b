"""Counts every path that a search runs, and refuses those that its budget has no room for."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from hyipa.engine import codes
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

EFFORT = 3e7
"""The events and steps that a search with no budget may spend: some seconds."""

_STARTING_EFFORT, _FEWEST_ALLOWED = 10, 2000


class OutOfBudget(Exception):
    """Raised before paths that would pass the limit, so none of them has run."""


class Ledger:
    def __init__(self, budget: int | None = None) -> None:
        self.budget, self.paths, self.effort = budget, 0, 0.0
        self._limit: float = math.inf if budget is None else budget

    @property
    def left(self) -> float:
        return self._limit - self.paths

    @property
    def allowance(self) -> float:
        """The paths to plan for, those spent included: the limit, or with no budget what `EFFORT` pays for."""
        if self.budget is not None:
            return self._limit
        return max(EFFORT * self.paths / max(self.effort, 1), _FEWEST_ALLOWED)

    def charge(self, paths: int, effort: float) -> None:
        if paths > self.left:
            raise OutOfBudget
        self.paths, self.effort = self.paths + paths, self.effort + effort

    @contextlib.contextmanager
    def at_most(self, paths: float) -> Iterator[None]:
        """Within it, no more than this many further paths may run."""
        outer, self._limit = self._limit, min(self._limit, self.paths + paths)
        try:
            yield
        finally:
            self._limit = outer

    def counting(self, run: Runner) -> Runner:
        def counted(job: Job, count: int, first: int = 0) -> Outcomes:
            self.charge(count, _STARTING_EFFORT * count)
            outcomes = run(job, count, first)
            self.effort += float(np.nansum(outcomes.rows[:, codes.EFFORT]))
            return outcomes

        return counted
