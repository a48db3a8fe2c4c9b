"""A run whose log begins in the middle of a path."""

from __future__ import annotations

import math
from typing import Any, Self

from hyipa.replay.course import Evidence
from hyipa.replay.misfits import Row
from hyipa.replay.precision import Precision
from hyipa.replay.running import Gradient, Replayable, Run, copied

_PATIENCE = 200
"""How many events the derivatives are given to forget their values at the start."""


class Midrun(Run):
    """The estimator starts once the rows have shown the state that it needs, with derivatives of 0.

    A probe runs beside it from other derivatives. If the two come to agree, the past no longer matters, and the
    gradient is counted from there.
    """

    def __init__(
        self, model: Replayable, precision: Precision, evidence: Evidence | None, assumes_rest: bool
    ) -> None:
        super().__init__(model, precision, evidence)
        self.start, self.has_forgotten, self.assumes_rest = math.nan, False, assumes_rest
        self._is_seeded, self._has_events, self._probed = False, True, 0
        self._probe: Any = None
        self._unsettled: frozenset[int] = frozenset()
        """The mode variables whose present modes hold a state still, perhaps where a parameter puts it."""

    @property
    def is_under_way(self) -> bool:
        return self._is_seeded and self._probe is None

    def copy(self) -> Self:
        twin = super().copy()
        twin._probe = self._probe and copied(self._probe)
        return twin

    def begin(self, rows: list[Row]) -> None:
        self.initial = {}
        self.follower.join(rows[0], self.assumes_rest)
        if not any(
            self.follower.shadow.by_name.get(row.event, [self.follower.shadow.start])[0].inducers
            for row in rows
        ):
            self._seed()

    def gradient(self, time: float) -> Gradient | None:
        return None if math.isnan(self.start) else super().gradient(time)

    def unknown(self) -> list[str]:
        """What the estimator needs to start, and the log has not shown."""
        state, kept = self.follower.state, self.follower.shadow.kept
        if self._is_seeded:
            return [f"a change of {state.shadow.names[slot]}" for slot in sorted(self._unsettled)]
        names = [state.shadow.names[slot] for slot in kept.values.values() if math.isnan(state.values[slot])]
        busy = [k for k in kept.heaps.values() if state.hidden[k] or state.instances[k]]
        return names + [f"what is pending on {state.shadow.clocks[k].label}" for k in busy]

    def _hand_over(self, coming: Row | None) -> None:
        shadow, steps = self.follower.shadow, self.follower.steps
        if not self._is_seeded:
            steps.clear()
            self._seed()
            return
        for step in steps if self._probe else ():
            self._observe(self._probe, step, coming)
            self._unsettled -= {shadow.by_name[step.event][0].mode}
            self._probed += 1
        super()._hand_over(coming)
        if self._probe:
            self._review()

    def _seed(self) -> None:
        if self.unknown():
            return
        shadow, values = self.follower.shadow, self.follower.state.values
        self._is_seeded, self._probe = True, copied(self.estimator)
        resting = {slot for slot, rate in zip(shadow.moving, shadow.rates(values), strict=True) if rate == 0}
        self._unsettled = frozenset(
            mode
            for mode, *states in shadow.owned.values()
            if values[mode] != shadow.modes[mode][1] and resting & {*states}
        )
        for estimator, size in ((self.estimator, 0.0), (self._probe, 1.0)):
            for derivative in estimator._derivatives.values():
                for name, slot in (shadow.kept.values | shadow.kept.checks).items():
                    modes = shadow.modes.get(slot)
                    setattr(derivative, name, modes[0][int(values[slot])] if modes else values[slot])
                vars(derivative).update(dict.fromkeys(["time", *shadow.kept.dates], self.time))
                for i, name in enumerate(shadow.kept.derivatives):
                    setattr(derivative, name, size * math.sqrt(i + math.pi))
                if hasattr(derivative, "update_outputs"):
                    derivative.update_outputs(0.0)
        self._review()

    def _review(self) -> None:
        kept, values = self.follower.shadow.kept, self.follower.state.values
        live = [name for name, runs in kept.derivatives.items() if runs is None or values[runs] != 0]
        pairs = zip(self.estimator._derivatives.values(), self._probe._derivatives.values(), strict=True)
        self.has_forgotten = all(
            all(math.isclose(getattr(one, name), getattr(other, name), abs_tol=1e-12) for name in live)
            and all(getattr(one, name) == getattr(other, name) for name in kept.heaps)
            for one, other in pairs
        )
        is_over = self._probed >= _PATIENCE and not self._unsettled
        if self.has_forgotten or (math.isnan(self.start) and not self._unsettled):
            self.start = self.time
            self.hold(self.time)
            for derivative in self.estimator._derivatives.values():
                vars(derivative).update(dict.fromkeys(kept.totals, 0.0))
        if self.has_forgotten or is_over:
            self._probe = None
