"""One path that is taken further and further, with its costs read off on the way."""

from __future__ import annotations

import numpy as np

from hyipa.calculus.core import Timer
from hyipa.calculus.derivatives import Partials
from hyipa.calculus.evaluation import evaluate
from hyipa.calculus.terms import symbols_in
from hyipa.engine import layout
from hyipa.errors import refuse
from hyipa.model.symbols import ModelSymbol, t
from hyipa.sampling.diagnosis import explain_failure
from hyipa.sampling.path import Path
from hyipa.sampling.program import Job, program_of
from hyipa.sampling.running import Outcomes, run_on


class ContinuingPath:
    """Its costs are what has accrued: final costs are left out, and `per_unit_time` puts them back."""

    def __init__(self, job: Job) -> None:
        declared = job.program.declared
        self.job = job.changed(
            program=program_of(declared, job.program.replaced, finals=False), express=False
        )
        self.now = 0.0
        self._machine = self.job.machine(fresh=True)
        self._rows = np.zeros((1, self._machine.result_size))
        self._begun = False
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
        if self._begun:
            self._machine.resume(until, forget)
        else:
            self._machine.assign(self.job.key, 0, self._rows)
            self._machine.fields["horizon"], self._begun = until, True
        run_on(self._machine)
        outcome = Outcomes(self.job.changed(horizon=until), self._rows.copy())
        if self._machine.fields["status"]:
            error = explain_failure(self.job.program, self._machine)
            error.path = Path(outcome, 0)
            raise error
        self.now = float(self._rows[0, layout.END_TIME])
        if self.now < until:
            raise refuse("the model", f"stops at t = {self.now:g}, so it has no long path. Remove its stop.")
        return outcome

    def value(self, variable: ModelSymbol) -> float:
        return float(self._machine.current["values"][self.job.program.slots[variable]])

    def is_sensitive(self, variable: ModelSymbol) -> bool:
        """Whether it has a derivative other than zero at present."""
        return bool(self._machine.current["masks"][self.job.program.slots[variable]])

    def next_instance(self, timer: Timer) -> int:
        """The serial number of the instance of a concurrent timer that expires next."""
        current = self._machine.current
        head = current["timers"]["head"][self.job.program.core.timers.index(timer)]
        return int(current["instances"]["order"][head])

    def sensitive_instances(self, known: set[int]) -> set[int]:
        """The serial numbers of the recent instances whose time or load has a derivative, or that are `known`."""
        current, fields = self._machine.current, self._machine.fields
        serials = current["instances"]["order"][: fields["instances_used"]]
        masks = current["masks"][fields["instance_row"] :].reshape(-1, 1 + fields["cargo_width"])
        return known.intersection(serials.tolist()).union(serials[masks[: len(serials)].any(axis=1)].tolist())

    def can_take(self, settings: dict[ModelSymbol, float]) -> bool:
        """Whether these settings would leave the state on the same side of every moving surface."""
        core, slots, values = self.job.program.core, self.job.program.slots, self._machine.current["values"]
        for surface in core.surfaces:
            if core.moves(surface.g) and not settings.keys().isdisjoint(symbols_in(surface.g)):
                before = evaluate(surface.g, lambda symbol: values[slots[symbol]])
                after = evaluate(
                    surface.g, lambda symbol: np.float64(settings.get(symbol, values[slots[symbol]]))
                )
                if np.sign(before) != np.sign(after) and np.isfinite(before + after):
                    return False
        return True

    def take(self, settings: dict[ModelSymbol, float]) -> None:
        for symbol, value in settings.items():
            self._machine.current["values"][self.job.program.slots[symbol]] = value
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
