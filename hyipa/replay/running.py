"""An exported estimator, fed by a follower with the events of one path."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

from hyipa.replay.course import Evidence
from hyipa.replay.follower import Follower
from hyipa.replay.misfits import LOOK, Misfit, Row, Step
from hyipa.replay.opening import initial_sides
from hyipa.replay.ordering import MOST_ATTEMPTS, in_possible_order
from hyipa.replay.precision import Precision
from hyipa.replay.shadow import Cells, Shadow
from hyipa.replay.state import State

Gradient = dict[str, dict[str, float]]


class Replayable(NamedTuple):
    """A model as a replay needs it."""

    module: dict[str, Any]
    """The names of its exported estimator."""
    shadow: Shadow
    stand_ins: dict[str, tuple[str, bool]]
    """For an initial value, the column that can stand in for it, and whether it holds until an event sets it."""
    all_columns: list[str]
    """Those that the estimator or the shadow reads."""
    is_integrated: bool
    """Whether a flow has no closed form, which makes each row slow."""

    def precision(self, resolution: Any, tolerance: Any) -> Precision:
        """Whole numbers that name a mode or a side have no error."""
        return Precision(resolution, tolerance, self.shadow.amounts)


class Unusable(Misfit):
    """The row may fit the model, but the estimator cannot take it."""


class Run:
    """After a refusal it is of no further use, so take a copy first where that matters."""

    start = 0.0

    def __init__(self, model: Replayable, precision: Precision, evidence: Evidence | None = None) -> None:
        self.model, self.module, self.estimator = model, model.module, model.module["Estimator"]()
        self.follower = Follower(State(model.shadow, precision), evidence or Evidence(model.shadow.by_name))
        self._needs = {
            name: sorted({c for e in each for c in e.needs}) for name, each in model.shadow.by_name.items()
        }
        self.initial: Cells | None = None
        """The values at time 0, once the first row has given them."""
        self._has_events = False

    @property
    def time(self) -> float:
        return self.follower.state.values[0]

    @property
    def is_under_way(self) -> bool:
        """Whether all that its start asks for has been done."""
        return self._has_events

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), follower=self.follower.copy(), estimator=copied(self.estimator))
        return twin

    def tune(self, settings: dict[str, float]) -> None:
        self.follower.tune(settings)
        for derivative in self.estimator._derivatives.values():
            derivative.tune({**self.module["SETTINGS"], **settings})

    def begin(self, rows: list[Row]) -> None:
        """Read the values at time 0 from the first rows."""
        first, cells = rows[0], initial_sides(self.follower.state)
        for row in reversed(rows):
            cells |= {name: value for name, value in row.cells.items() if math.isfinite(value)}
        self.initial = {name: cells[name] for name in self.model.shadow.start.needs if name in cells}
        for name, (other, is_still) in self.model.stand_ins.items():
            is_unchanged = first.time == 0 or (is_still and first.event != other)
            if is_unchanged and math.isfinite(first.cells.get(other, math.nan)):
                self.initial.setdefault(name, first.cells[other])
        self.follower.begin(cells | self.initial, first)

    def take(self, rows: list[Row], attempts: int = MOST_ATTEMPTS) -> None:
        """Take rows that may be of one instant, trying so many other orders of them if need be."""
        if self.initial is None:
            self.begin(rows)
        if len(rows) == 1:
            self.follower.play(rows)
            self._hand_over(rows[0])
            return
        run, order = in_possible_order(self._after, rows, self.follower.state.precision.reach, attempts)
        vars(self).update(vars(run))
        self.follower.fit.doubled += len(rows) - len(order)
        self.follower.fit.moved += order is not rows and len(rows) == len(order)

    def _after(self, rows: list[Row], is_literal: bool) -> Self:
        run = self.copy()
        run.follower.play(rows, is_literal)
        steps = run.follower.steps
        try:
            run._hand_over(rows[0])
        except Misfit as misfit:
            taken = [step.row for step in steps if step.row is not None]
            misfit.left = len(taken) - next((i for i, row in enumerate(taken) if row is misfit.row), 0)
            raise
        return run

    def close(self, time: float, initial: Cells | None = None) -> None:
        """No more rows come before this time. `initial` is for a path that has had none."""
        if self.initial is None:
            self.initial = initial_sides(self.follower.state) | (initial or {})
            self.follower.begin(self.initial, None)
        self.follower.close(time)
        self._hand_over(None)

    def hold(self, time: float) -> None:
        """Bring the estimator up to a time at which its settings may change."""
        for derivative in self.estimator._derivatives.values():
            self.module["_bring"](derivative, time, self.initial or {})

    def gradient(self, time: float) -> Gradient | None:
        """None while the state is not known."""
        return dict(self.estimator.gradient(time, **self.initial or {}))

    def _hand_over(self, coming: Row | None) -> None:
        steps, self.follower.steps = self.follower.steps, []
        for step in steps:
            self._observe(self.estimator, step, coming)

    def _observe(self, estimator: Any, step: Step, coming: Row | None) -> None:
        time, event, cells, is_by_flow, row = step
        needed = self._needs[event]
        if not self._has_events:
            cells, needed = {**cells, **(self.initial or {})}, [*needed, *self.model.shadow.start.needs]
        try:
            for name in needed:
                if not math.isfinite(cells.get(name, math.nan)):
                    is_empty = row is not None and row.number and name in cells
                    lack = "but its cell is empty" if is_empty else f"and has {cells.get(name, 'none')}"
                    kind = Misfit if name in self.model.shadow.start.needs and time > 0 else Unusable
                    raise kind(f"it needs a value for {name!r}, {lack}. Fill it in.")
            for derivative in estimator._derivatives.values() if is_by_flow else ():
                derivative.causes = dict.fromkeys([""] if derivative.causes else [], 0.0)
            estimator.observe(time, event, **cells)
        except (ValueError, ArithmeticError) as error:
            reason = str(error) if isinstance(error, Misfit) else self.explained(error)
            if row is None:
                reason = f"the log lacks {event!r} at time {time:.10g}, which cannot be filled in: {reason}"
            raise (Misfit if type(error) is Misfit else Unusable)(reason, row or coming) from None
        self._has_events = True

    def explained(self, error: Exception) -> str:
        if isinstance(error, ZeroDivisionError):
            return "by the values measured, the flow reaches it with no speed. Check those values."
        if isinstance(error, self.module.get("SingularError", ())):
            return (
                f"{error}, and a replay cannot pass such a point. This is a limit of the estimator, not a "
                "fault of the log. End the replay earlier, or give the model a finite slope there."
            )
        if isinstance(error, self.module.get("IntegrationError", ())):
            return (
                f"{error}, so a replay cannot follow it. Check the values measured. If they are right, this is a "
                "limit of the estimator: end the replay earlier, or give the model a finite slope there."
            )
        return f"{error}. {LOOK}."


def copied(estimator: Any) -> Any:
    """As `copy.deepcopy`, but many times faster."""
    twin = object.__new__(type(estimator))
    twin._derivatives = {}
    for parameter, derivative in estimator._derivatives.items():
        each = twin._derivatives[parameter] = object.__new__(type(derivative))
        vars(each).update(
            {k: x.copy() if type(x) in (list, dict) else x for k, x in vars(derivative).items()}
        )
    return twin
