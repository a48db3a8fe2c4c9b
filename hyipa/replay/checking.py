"""Holds one row against the course that the model takes."""

from __future__ import annotations

import math
from random import Random

from hyipa.errors import suggest
from hyipa.replay.chains import Chain
from hyipa.replay.course import ANYTHING, Course, Evidence
from hyipa.replay.misfits import (
    COARSE,
    LOOK,
    NOISY,
    PARAMETERS,
    Misfit,
    Row,
    Step,
    UnknownEvent,
    apart,
    unmet,
)
from hyipa.replay.precision import RELATIVE
from hyipa.replay.shadow import Cells, Happening, Quantity, Vector
from hyipa.replay.state import State


class Checker(Course):
    def __init__(self, state: State, evidence: Evidence) -> None:
        super().__init__(state, evidence)
        self.chance: Random | None = None
        """If it is set, it decides what the log leaves open."""
        self.stamp = 0.0
        """The time that the log gives the latest row with no cause."""
        self.assumed: list[str] = []
        self._latest: Row | None = None
        self._steady: dict[str, bool] = {}
        """Whether a signal with no rows has been seen to keep its value, or else to change."""
        self._inputs = [each for each in self.shadow.quantities if each.role == "input"]

    def _take_source(self, event: Happening) -> None:
        if event.mode is not None and len(event.sources) == 1 and math.isnan(self.state.values[event.mode]):
            self.state.values[event.mode] = event.sources[0]

    def _events(self, row: Row) -> list[Happening]:
        if (events := self.shadow.by_name.get(row.event)) is None:
            raise UnknownEvent(f"the model has no such event. {suggest(row.event, self.shadow.by_name)}")
        return events

    def _take(self, row: Row, is_caused: bool, instant: list[Row]) -> None:
        events, state = self._events(row), self.state
        if self._is_spare(row, events[0]):
            return
        if not is_caused and row.time > state.values[0]:
            widened = self._advance_unseen(row.time, row.cells, instant, events[0].signal)
        else:
            if row.time < self.stamp - state.precision.reach:
                raise Misfit(f"the time goes back from {self.stamp} to {row.time}. {LOOK}.")
            widened = state.blurred(state.values, state.errors, state.blur)
        self.stamp = self.stamp if is_caused else max(self.stamp, row.time)
        self.fit.moved += is_caused and row.time > self.stamp
        event = events[0] if len(events) == 1 else self._phase(events)
        self._take_source(event)
        if event.clock is not None and event not in self.triggered:
            self._expire(event.clock, widened)
        unseen = {each.column for each in self._inputs if math.isnan(state.values[each.slot])}
        cells, disagreement = self._measure(row.cells, event, widened, instant, unseen)
        if event.guard(state.values) is False:
            raise Misfit(unmet(event, state.values, self.shadow.modes))
        has_landed = (
            event.signal is None and event.clock is None and self._has_landed(event, is_caused, unseen, cells)
        )
        if disagreement:
            raise Misfit(disagreement)
        if event.signal and event.signal.chain:
            self._follow_chain(event.signal, event.signal.chain, row.cells)
        is_by_flow = has_landed and bool(state.precision.resolution)
        self.steps.append(Step(state.values[0], row.event, self.completed(event, cells), is_by_flow, row))
        self.fire(event, cells, widened, has_landed)
        self._latest, self.has_rows = row, True
        if self.filled:
            self.filled.pop(row.event, None)
            self.lacking = []

    def _is_spare(self, row: Row, event: Happening) -> bool:
        """Whether it only repeats the row before, or comes late for an event that has been filled in."""
        resolution = self.state.precision.resolution
        if (
            resolution
            and (filled := self.filled.get(row.event))
            and row.time - filled.time <= filled.error + resolution
        ):
            del self.filled[row.event]
            self.fit.filled = self.fit.filled - type(self.fit.filled)([row.event])
            return True
        latest = self._latest
        if latest is None or latest.event != row.event or not row.repeats(latest, resolution):
            return False
        if event in self.owed or event in self.triggered:
            return False
        is_spare = bool(
            event.crossings or event.is_kink or (event.signal and event.signal.column in row.cells)
        )
        if not is_spare and event.clock is not None and self.state.hidden[event.clock]:
            is_spare = self.chance is not None and self.chance.random() < 0.5
            self.fit.repeated += not is_spare
        self.fit.doubled += is_spare
        return is_spare

    def _phase(self, jumps: list[Happening]) -> Happening:
        """Which of a signal's several jumps this is."""
        values = self.state.values
        possible = [jump for jump in jumps if jump.guard(values) is not False] or jumps
        if len(possible) > 1 and possible[0].clock is not None:
            raise Misfit("the log does not determine which phase this signal is in. Begin the log at time 0.")
        return possible[0]

    def _follow_chain(self, signal: Quantity, chain: Chain, cells: Cells) -> None:
        values, tolerance, name = self.state.values, self.state.precision.tolerance, signal.column
        states, held = chain.states(values), values[signal.slot]
        cell, phase = cells.get(name, math.nan), cells.get(chain.phase_column, math.nan)
        if not (named := states.named(cell, tolerance(name, cell), phase)):
            if phase == phase and phase not in range(count := len(states.values)):
                allowed = f"must be a whole number from 0 to {count - 1}"
                raise Misfit(f"its {chain.phase_column!r} is {phase:.10g}, and {allowed}. Correct it.")
            listed = states.listed(1 << int(phase) if phase == phase else -1)
            whose = f"its {chain.phase_column!r} names" if phase == phase else "its chain has only"
            fix = f"{PARAMETERS} and values in the model's units, or a `tolerance` if they are noisy"
            raise Misfit(f"{name!r} is {cell:.10g}, and {whose} {listed}. {fix}.")
        sources = states.before(values[chain.slot], held, self.state.errors[signal.slot])
        # A row at time 0 may only say how the signal begins.
        reached = states.after(sources) if values[0] else named
        if not named & reached:
            old, new = (
                f"{x:.10g}" if x == x else states.listed(mask) for x, mask in ((held, sources), (cell, named))
            )
            way = f"can only go to {states.listed(reached)}" if reached else "is never left"
            raise Misfit(f"{name!r} jumps from {old} to {new}, but {states.listed(sources)} {way}. {LOOK}.")
        values[chain.slot] = named & reached

    def _advance_unseen(
        self, time: float, cells: Cells, instant: list[Row], own: Quantity | None = None
    ) -> Vector:
        """Advance, with each signal unknown that may have jumped without a row."""
        values, unseen = self.state.values, []
        for signal in self._inputs:
            name, held = signal.column, values[signal.slot]
            if held != held:
                continue
            cell = math.nan if signal is own else cells.get(name, math.nan)
            if cell != held and self._has_jumped(signal, cell, instant):
                unseen.append(signal.slot)
            elif name not in self.evidence.recorded and not signal.is_remembered:
                if cell == cell and name not in self._steady:
                    self._steady = {**self._steady, name: not signal.can_return}
                if not self._steady.get(name):
                    unseen.append(signal.slot)
        while unseen and self.owed:
            self.fill(self.owed[0], "another event sets it off")
        for slot in unseen:
            self.state.values[slot] = math.nan
        return self.advance(time)

    def _has_jumped(self, signal: Quantity, cell: float, instant: list[Row]) -> bool:
        state, name = self.state, signal.column
        held = state.values[signal.slot]
        if not abs(cell - held) > state.errors[signal.slot] + state.precision.tolerance(name, cell):
            return False
        if signal.is_remembered or any(row.event == name for row in instant):
            problem = f"{name!r} has changed, but the log has no event that changes it"
            raise Misfit(f"{problem}: it was {held:.10g}, and is {cell:.10g}. {LOOK}, or give a `tolerance`.")
        self._steady = {**self._steady, name: False}
        self.fit.count("unlogged", name)
        if signal.chain:
            state.values[signal.chain.slot] = 0
        return True

    def _expire(self, index: int, widened: Vector) -> None:
        state, clock = self.state, self.shadow.clocks[index]
        late, error = (
            state.lateness(index, state.values, widened) if state.instances[index] else (-math.inf, 0.0)
        )
        is_known = abs(late) <= error or (late != late and not state.hidden[index])
        if is_known:
            self.fit.note(clock.label, abs(late))
            self.fit.checked += 1
        elif not state.hidden[index]:
            if not state.instances[index]:
                raise Misfit(f"{clock.label} is not running. {LOOK}.")
            level, now = state.instances[index][0].level, state.values[clock.odometer]
            when = (
                f"has run {now:.10g} of its {level:.10g}"
                if clock.odometer
                else f"is due at time {level:.10g}"
            )
            raise Misfit(f"{clock.label} {when}. {LOOK}. {COARSE}.")
        state.expire(index, is_known)
        for slot in clock.carried:
            widened[slot] = state.errors[slot]

    def _measure(
        self, cells: Cells, event: Happening, widened: Vector, instant: list[Row], unseen: set[str]
    ) -> tuple[Cells, str]:
        """Take in a row's values. Returns them for the estimator, and the first disagreement in words."""
        state, disagreement, is_new, is_revealing = self.state, "", False, False
        values, errors, precision = state.values, state.errors, state.precision
        for quantity in self.shadow.quantities if cells else ():
            name, slot = quantity.column, quantity.slot
            if quantity is event.signal or not math.isfinite(cell := cells.get(name, math.nan)):
                continue
            gap, tolerance = abs(cell - values[slot]), precision.tolerance(name, cell)
            is_off = gap > widened[slot] + tolerance + 1e-11 * abs(cell)
            if is_off and quantity.role == "input":
                unseen.update([name] * self._has_jumped(quantity, cell, instant))
            elif is_off and quantity.role != "carried":
                found = f"{name!r} is {cell:.10g}, and the model has {values[slot]:.10g}"
                disagreement = disagreement or f"{found}. {LOOK}. {NOISY}."
            elif not is_off and quantity.is_moving:
                self.fit.note(name, gap)
                self.fit.checked += gap == gap
            if is_off or gap != gap or (quantity.is_moving and not widened[slot] <= tolerance):
                is_revealing |= is_off or gap != gap
                drift = widened[slot] - errors[slot] if quantity.is_moving else 0.0
                values[slot], widened[slot], is_new = cell, tolerance, True
                errors[slot] = tolerance + (drift if drift == drift else 0.0)
            elif gap > 2 * RELATIVE * abs(cell) and not quantity.is_moving:
                cells = {**cells, name: values[slot]}
        if is_new or not self.causes:
            self.shadow.outputs(values, widened)
            self.shadow.signs(values, widened, 1.0)
        if is_revealing and ANYTHING not in self.causes:
            self.undated = [each for each in self.shadow.enabled(values) if each not in self.owed]
        return cells, disagreement

    def _has_landed(self, event: Happening, is_caused: bool, unseen: set[str], cells: Cells) -> bool:
        """Whether a flow has brought it about, for certain. Raises if nothing can have."""
        values, resolution = self.state.values, self.state.precision.resolution
        reached = [each for each in event.crossings if abs(values[each.sign]) != 1]
        has_cause = ANYTHING in self.causes or not event.inducers.isdisjoint(self.causes)
        if is_caused or (has_cause and not (resolution and reached)):
            return False
        if reached:
            gaps = [abs(each.gap(values)) for each in reached]
            self.fit.note(reached[gaps.index(min(gaps))].name, min(gaps))
            self.fit.checked += min(gaps) == min(gaps)
            return min(gaps) == min(gaps) or event.inputs <= self.evidence.recorded
        if not event.has_only_inputs:
            # A signal that has rows, and is not seen to have changed, is no excuse for a row that has lost its cause.
            unseen = {
                x for x in unseen if x not in self.evidence.recorded or math.isfinite(cells.get(x, math.nan))
            }
        if jumped := sorted(event.inputs & unseen):
            if event.crossings and not any(
                math.isnan(values[q.slot]) for q in self._inputs if q.column in jumped
            ):
                self.steps.append(Step(values[0], jumped[0], cells, False, None))
        elif event.crossings:
            raise Misfit(f"{apart(event.crossings[0], values)}. {LOOK}. {NOISY}.")
        elif event.inducers:
            causes = " or ".join(map(repr, sorted(event.inducers)))
            raise Misfit(f"only {causes} can cause it, in the same instant. {LOOK}, or give a `resolution`.")
        return False
