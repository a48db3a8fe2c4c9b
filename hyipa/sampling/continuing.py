"""One path that is taken further and further, with its costs read off on the way."""

from __future__ import annotations

import numpy as np

from hyipa.calculus.derivatives import Partials
from hyipa.calculus.evaluation import evaluate
from hyipa.calculus.terms import symbols_in
from hyipa.errors import refuse
from hyipa.model.symbols import ModelSymbol, t
from hyipa.runtime.diagnosis import explain_failure
from hyipa.runtime.job import Job
from hyipa.runtime.paths import LivePath
from hyipa.runtime.program import program_of
from hyipa.runtime.running import Outcomes
from hyipa.sampling.path import Path


class ContinuingPath:
    """Its costs are what has accrued: final costs are left out, and `per_unit_time` puts them back."""

    def __init__(self, job: Job) -> None:
        declared = job.program.declared
        self.job = job.changed(
            program=program_of(declared, job.program.replaced, finals=False), express=False
        )
        self.now = 0.0
        self._path: LivePath | None = None
        for symbol, cost in declared.costs.items():
            for read in symbols_in(cost.final):
                if read != t and read.role not in ("cost", "parameter", "constant"):
                    problem = f"reads {read.name!r} at the end, so it has no rate along one long path."
                    raise refuse(
                        f"cost {symbol.name!r}",
                        f"{problem} Write it as a ratio of other costs.",
                        declared.places[symbol],
                    )

    def advance(self, until: float, forget: bool = False) -> Outcomes:
        """The costs and derivatives from time 0, or with `forget` the derivatives from the present alone."""
        if self._path is None:
            self._path = LivePath(self.job.changed(horizon=until))
        else:
            self._path.extend(until, self.job.settings, forget)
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

    def per_unit_time(self, rates: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole costs [..., cost] and their derivatives [..., cost, parameter], from the rates at which they accrue.

        A `final` is evaluated as if one unit of time had passed, which keeps ratios and weighted sums right.
        """
        known = {
            t: np.float64(1),
            **{symbol: np.float64(value) for symbol, value in self.job.settings.items()},
        }
        tangents = dict(zip(self.job.wrt, np.eye(len(self.job.wrt)), strict=True))
        for k, (symbol, final) in enumerate(self.job.program.core.finals.items()):
            gradient = Partials(tangents.__contains__)(final).items()
            changes = [
                np.asarray(evaluate(p, known.__getitem__))[..., None] * tangents[v] for v, p in gradient
            ]
            known[symbol], tangents[symbol] = (
                rates[..., k] + evaluate(final, known.__getitem__),
                sum(changes, slopes[..., k, :]),
            )
        costs = self.job.program.core.finals
        return np.stack([known[each] for each in costs], -1), np.stack([tangents[each] for each in costs], -2)
