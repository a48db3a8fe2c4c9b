"""One path that is taken further and further, with its costs read off on the way."""

from __future__ import annotations

import numpy as np

from hyipa.calculus.counts import with_counts_as_costs
from hyipa.calculus.evaluation import evaluate
from hyipa.errors import refuse
from hyipa.gradients.drift import DriftWatch
from hyipa.gradients.long_run_costs import LongRunCosts
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in
from hyipa.runtime.diagnosis import explain_failure
from hyipa.runtime.job import Job
from hyipa.runtime.paths import LivePath
from hyipa.runtime.program import program_of
from hyipa.runtime.running import Outcomes
from hyipa.sampling.path import Path


class ContinuingPath:
    """Its costs are what has accrued: final costs are left out, and `costs` puts them back.

    The counts that final costs read are costs of its `job` too, ahead of the model's own.
    """

    def __init__(self, job: Job) -> None:
        declared = with_counts_as_costs(job.program.declared)
        self.job = job.changed(
            program=program_of(declared, job.program.replaced, finals=False), express=False
        )
        self.now = 0.0
        self._path: LivePath | None = None
        self.costs = LongRunCosts(self.job)

    def advance(self, until: float, forget: bool = False, watch: DriftWatch | None = None) -> Outcomes:
        """The costs and derivatives from time 0, or with `forget` the derivatives from the present alone."""
        if self._path is None:
            self._path = LivePath(self.job.changed(horizon=until))
        else:
            self._path.extend(until, self.job.settings, forget)
        if watch is not None:
            watch.follow(self._path, until)
        outcome = self._path.end()
        if self._path.memory.has_failed:
            error = explain_failure(self.job.program, self._path.memory)
            error.path = Path(outcome, 0)
            raise error
        self.now = self._path.now
        if self.now < until:
            raise refuse("the model", f"stops at t = {self.now:g}, so it has no long path. Remove its stop.")
        return outcome

    @property
    def live(self) -> LivePath:
        assert self._path is not None, "the path has not begun"
        return self._path

    def can_take(self, settings: dict[ModelSymbol, float]) -> bool:
        """Whether these settings would leave the state on the same side of every moving surface."""
        core, value_of = self.job.program.core, self.live.value
        for surface in core.surfaces:
            if core.moves(surface.g) and not settings.keys().isdisjoint(symbols_in(surface.g)):
                before = evaluate(surface.g, lambda symbol: np.float64(value_of(symbol)))
                after = evaluate(surface.g, lambda symbol: np.float64(settings.get(symbol, value_of(symbol))))
                if np.sign(before) != np.sign(after) and np.isfinite(before + after):
                    return False
        return True

    def take(self, settings: dict[ModelSymbol, float]) -> None:
        self.job = self.job.changed(settings={**self.job.settings, **settings})
        self.costs = LongRunCosts(self.job)
