"""Takes a log's rows an instant at a time, each after its cause."""

from __future__ import annotations

from collections.abc import Container

from hyipa.replay.checking import Checker
from hyipa.replay.course import ANYTHING, lacks
from hyipa.replay.misfits import COARSE, Misfit, Row
from hyipa.replay.shadow import START, Cells, Happening


class Follower(Checker):
    def begin(self, cells: Cells, first: Row | None) -> None:
        """Start at time 0. A signal that cannot have jumped since then has the value that the first row finds."""
        state, self._steady = self.state, dict.fromkeys(self.evidence.constant, True)
        for signal in self._inputs if first else ():
            name = signal.column
            is_followed = name in self.evidence.recorded or signal.is_remembered or name in self._steady
            if first and first.event != name and (is_followed or first.time == 0) and name in first.cells:
                cells = {signal.initial: first.cells[name], **cells}
        state.fire(self.shadow.start, cells, state.errors)
        self.causes, state.blur = {START}, state.precision.resolution
        self.settle()

    def join(self, first: Row, assumes_rest: bool) -> None:
        """Start at a row, with nothing known. Components that have no rows may be taken to be as at time 0."""
        state, self._steady = self.state, dict.fromkeys(self.evidence.constant, True)
        state.fire(self.shadow.start, {}, state.errors)
        initial, idle = state.values, {event.component for event in self.evidence.unwatched}
        state.forget(first.time)
        self.assumed = sorted(idle & self.shadow.owned.keys()) if assumes_rest else []
        for slot in (slot for component in self.assumed for slot in self.shadow.owned[component]):
            state.values[slot] = initial[slot]
        event = self._events(first)[0]
        self._take_source(event)
        self._measure(first.cells, event, state.errors[:], [], set())
        self.stamp, self.causes, self.has_rows = first.time, {ANYTHING}, True
        state.blur = state.precision.resolution + 1e-12 * first.time
        self.settle()

    def tune(self, settings: dict[str, float]) -> None:
        before = self.state.values[:]
        self.state.tune(settings)
        if self.has_rows and any(
            before[slot] != self.state.values[slot] for slot, _ in self.shadow.settings.values()
        ):
            self.causes.add(ANYTHING)
            self.stamp = self.state.values[0]
            self.settle()

    def is_routine(self, time: float, columns: Container[str]) -> bool:
        """Whether rows from a time on need nothing but the model, for as long as they fit it."""
        precision, recorded = self.state.precision, self.evidence.recorded
        if (
            self.owed
            or self.has_stopped
            or self.state.trail is not None
            or (self.evidence.unwatched and (precision.is_rough or self.fit.filled))
        ):
            return False
        if any(time - each.time <= each.error + precision.resolution for each in self.filled.values()):
            return False
        return all(
            each.column in recorded
            or each.is_remembered
            or self._steady.get(each.column)
            or each.column not in columns
            for each in self._inputs
        )

    def resume(self, checked: int) -> None:
        """After rows that were taken in bulk."""
        self.causes, self.triggered, self.undated, self.filled, self.lacking = set(), {}, [], {}, []
        self.stamp, self._latest = self.state.values[0], None
        self.fit.checked += checked

    def play(self, rows: list[Row], is_literal: bool = False) -> None:
        """Take rows that may be of one instant. With `is_literal`, they keep their order."""
        waiting = rows[:]
        while waiting:
            row = waiting[0]
            try:
                if len(rows) > 1 or self.owed or self.causes:
                    row, is_caused = self._next(waiting, is_literal)
                else:
                    is_caused = False
                self._take(row, is_caused, rows)
            except Misfit as misfit:
                misfit.row, misfit.left = row, len(waiting)
                if (filled := self.filled.get(row.event)) and "no such row" not in str(misfit):
                    misfit.args = (f"{lacks(row.event, filled)} before this one. {COARSE}.",)
                raise
            self.fit.moved += row is not waiting[0]
            waiting.remove(row)

    def close(self, time: float) -> None:
        """Go on to a time before which no more rows come."""
        if time > self.state.values[0]:
            self._advance_unseen(time, {}, [])
        while self.owed:
            self.fill(self.owed[0], "another event sets it off")

    def _next(self, waiting: list[Row], is_literal: bool) -> tuple[Row, bool]:
        """The row to take next, and whether it belongs to the present instant."""
        head, resolution = waiting[0], self.state.precision.resolution
        event, reach = self._events(head)[0], self.stamp + self.state.precision.reach
        near = [row for row in waiting[: 1 if is_literal else None] if row.time <= reach]
        while self.owed:
            if any(owed.name == head.event for owed in self.owed) and near and near[0] is head:
                return head, True
            first = self.owed[0]
            match = next((row for row in near if row.event == first.name), None)
            if head.time <= self.stamp and event.guard(self.state.values) is not False:
                is_lost = match is None and first.name in self.evidence.recorded
                if not resolution or is_literal or is_lost or self._is_due_exactly(event):
                    break
            if match is not None:
                return match, True
            self.fill(first, "another event sets it off" if self.state.values[0] else "the path starts")
        for i, row in enumerate(near):
            other = self._events(row)[0]
            is_follower = other in self.triggered or (
                other.needs_cause and not other.inducers.isdisjoint(self.causes)
            )
            if (
                is_follower
                and other.guard(self.state.values) is not False
                and (i == 0 or (resolution and other.inducers.isdisjoint(each.event for each in near[:i])))
            ):
                return row, True
        if not is_literal and (earlier := self._put_first(waiting)) is not head:
            return earlier, False
        if (
            resolution
            and near
            and near[0] is head
            and event.crossings
            and not event.inducers.isdisjoint(self.causes)
        ):
            return head, self._seems_caused(event)
        return head, False

    def _put_first(self, waiting: list[Row]) -> Row:
        """The first row, or one just after it that it must wait for: its cause, or the kink that it lies on."""
        chosen, rest = waiting[0], waiting[1:]
        reach = chosen.time + self.state.precision.reach
        while rest and ANYTHING not in self.causes:
            event = self._events(chosen)[0]
            others = (
                row
                for row in rest
                if row.time <= reach and _precedes(self._events(row)[0], event, reach > waiting[0].time)
            )
            if (other := next(others, None)) is None:
                break
            chosen = other
            rest.remove(other)
        return chosen

    def _is_due_exactly(self, event: Happening) -> bool:
        state = self.state
        if event.clock is None or not state.instances[event.clock]:
            return event.is_kink
        return abs(state.lateness(event.clock, state.values, state.errors)[0]) <= 1e-11 * state.values[0]

    def _seems_caused(self, event: Happening) -> bool:
        """For an event that a flow can reach too, and that has a possible cause just before it."""
        state = self.state
        if event.guard(state.values) is False:
            return False
        if self.chance is not None and any(each.gap(state.values) != 0 for each in event.crossings):
            return self.chance.random() < 0.5
        nominal = state.nominal(state.values, state.errors)
        if event.edge is not None:
            return abs(nominal[event.edge[0].sign]) != 1
        return event.guard(nominal) is not False


def _precedes(one: Happening, other: Happening, is_rough: bool) -> bool:
    if other.needs_cause:
        return one.name in other.inducers and one.name != other.name
    if not (is_rough and one.is_kink and not other.is_kink and other.crossings):
        return False
    return any(one.atoms[0][0] is b and one.atoms[0][1] <= s for b, s in other.atoms)
