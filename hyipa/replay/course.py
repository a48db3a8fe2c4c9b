"""Follows the model from one row to the next, and fills in the events that must come between."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

from hyipa.replay.misfits import COARSE, LOOK, Fit, Misfit, Step
from hyipa.replay.shadow import Boundary, Cells, Happening, Vector
from hyipa.replay.state import NOMINAL, State

ANYTHING = "a change from outside"
"""Among the causes in an instant, it can stand for any."""

_MOST_FILLED = 10_000
_PIECES = 8
_MOST_SHORTENINGS = 8


class Filled(NamedTuple):
    time: float
    error: float
    reason: str


class Evidence:
    """Which events the log has rows for, as far as it has been read."""

    def __init__(self, by_name: dict[str, list[Happening]], by_component: bool = True) -> None:
        self._events = [event for events in by_name.values() for event in events if event.signal is None]
        self._by_component = by_component
        self.recorded: set[str] = set()
        self.constant: set[str] = set()
        """The signals that have one value throughout."""
        self.unwatched: set[Happening] = set(self._events)
        """The events that only the model can decide on, however near the call."""
        self._omitted: set[str] = set()

    def __copy__(self) -> Evidence:
        """Its sets are replaced and never changed. `observe` copies it at each event, so this way is quick."""
        twin = object.__new__(Evidence)
        vars(twin).update(vars(self))
        return twin

    def note(self, names: set[str]) -> None:
        if not names <= self.recorded:
            self.recorded = self.recorded | names
            seen = {
                each.component for each in self._events if each.name in self.recorded and self._by_component
            }
            self.unwatched = {
                e
                for e in self._events
                if e.name not in self.recorded and (e.component not in seen or e.name in self._omitted)
            }

    def note_omitted(self, name: str) -> None:
        """An event with no rows has happened for certain, so the log is of a kind that never has it."""
        if name not in self._omitted:
            self._omitted = self._omitted | {name}
            self.unwatched = self.unwatched | {event for event in self._events if event.name == name}


class Course:
    """A path as far as it has been followed. `steps` gathers its events for the estimator."""

    def __init__(self, state: State, evidence: Evidence) -> None:
        self.state, self.shadow, self.evidence, self.fit = state, state.shadow, evidence, Fit()
        self.steps: list[Step] = []
        self.causes: set[str] = set()
        """The events of the present instant."""
        self.owed: list[Happening] = []
        """What must fire in it still."""
        self.triggered: dict[Happening, bool] = {}
        """What a timer, an edge or an event has offered a turn in it, and whether the offer must be taken."""
        self.filled: dict[str, Filled] = {}
        """For each event, the latest that was filled in since it last had a row."""
        self.lacking: list[str] = []
        """Those filled in since the latest row."""
        self.undated: list[Happening] = []
        """What the latest row has shown to be due, since a time that is not known."""
        self.has_rows = self.has_stopped = False
        self.is_from_zero = False
        """Whether the user vouches that the log does not begin mid-run."""
        self.held = [math.nan] * len(self.shadow.edges)
        """For each edge, the side that the path was last known to be on."""

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), state=self.state.copy(), fit=self.fit.copy(), steps=self.steps[:])
        twin.causes, twin.triggered, twin.filled = set(self.causes), dict(self.triggered), dict(self.filled)
        twin.lacking, twin.held = self.lacking[:], self.held[:]
        return twin

    def settle(self) -> None:
        """After a change of the state, find what it sets off."""
        state, triggered = self.state, self.triggered
        widened = state.settle()
        values, unwatched = state.values, self.evidence.unwatched
        nominal = state.nominal(values, widened) if unwatched else values
        passages = set[str]()
        for i, event in enumerate(self.shadow.edges):
            if self._has_passed(i, event, nominal if event in unwatched else values):
                # An edge is raised once in an instant, however often resets carry the state across.
                boundary = event.atoms[-1][0]
                passage = f"{boundary.name} is left for {values[boundary.sign]}"
                triggered[event] = event.name not in self.causes and passage not in self.causes
                passages.add(passage)
            self.held[i] = (nominal if event in unwatched else values)[event.atoms[-1][0].sign]
        self.causes |= passages
        self.owed = self._enabled(values, nominal)
        if triggered:
            for event, is_due in triggered.items():
                signs = nominal if event in unwatched else values
                triggered[event] = is_due and event.is_certain and bool(event.guard(signs))
            self.owed += [event for event, is_due in triggered.items() if is_due]
            self.owed.sort(key=lambda event: event.rank)
        if self.has_stopped:
            self.owed = []

    def _enabled(self, values: Vector, nominal: Vector) -> list[Happening]:
        found = self.shadow.enabled(values)
        if nominal is not values:
            found += [
                e for e in self.shadow.enabled(nominal) if e in self.evidence.unwatched and e not in found
            ]
        return found

    def _has_passed(self, index: int, event: Happening, values: Vector) -> bool:
        boundary, direction = event.edge  # type: ignore[misc]
        sign = values[boundary.sign]
        return bool(sign * self.held[index] < 0 and direction != -sign)

    def fire(self, event: Happening, cells: Cells, widened: Vector, has_landed: bool) -> None:
        state, triggered = self.state, self.triggered
        if has_landed and len(event.atoms) == 1 and state.land_on(event.crossings[0], widened):
            self.shadow.signs(state.values, widened, 1.0)
            self.undated = self.shadow.enabled(state.values)
        if event.clock is not None and event not in triggered:
            triggered.update(dict.fromkeys(self.shadow.clocks[event.clock].listeners, True))
        passage = (
            math.nan if event.edge is None or event in triggered else self._pass_edge(event, *event.edge)
        )
        for i, other in enumerate(self.shadow.edges):
            boundary = other.atoms[-1][0]
            is_own = event.edge is not None and event.edge[0] is boundary
            if (
                math.isnan(state.values[boundary.sign])
                and not is_own
                and other not in self.evidence.unwatched
            ):
                self.held[i] = math.nan  # The flow may have crossed it already.
        if triggered:
            for other in [each for each in triggered if each is event or each.is_rival_of(event)]:
                del triggered[other]
        state.fire(event, cells, widened)
        if event.followers:
            triggered.update(dict.fromkeys(event.followers, True))
        self.causes.add(event.name)
        self.has_stopped |= event.stops
        self.settle()
        for i, other in enumerate(self.shadow.edges) if event.edge else ():
            if other.atoms[-1][0] is event.atoms[-1][0] and math.isnan(self.held[i]):
                self.held[i] = passage

    def _pass_edge(self, event: Happening, boundary: Boundary, direction: int) -> float:
        """Offer a turn to the others on its edge. Returns the sign that it leads to."""
        passage = direction or -self.held[self.shadow.edges.index(event)]
        for i, other in enumerate(self.shadow.edges):
            if other.edge is not None and other.edge[0] is boundary:
                if self.held[i] == -passage != other.edge[1] and other.name not in self.causes:
                    self.triggered[other] = bool(other.guard(self.state.values))
                self.held[i] = passage
        return passage

    def fill(self, event: Happening, reason: str, has_landed: bool = False) -> None:
        state, name = self.state, event.name
        time = state.values[0]
        if event.is_moot:
            self.fire(event, {}, state.blurred(state.values, state.errors, state.blur), has_landed)
            return
        if event in self.undated and time > 0:
            raise Misfit(
                f"the values at time {time:.10g} show that {name!r} has happened, but not when. "
                "Add its row, or give a `resolution` if that comes late."
            )
        is_recorded = name in self.evidence.recorded
        if is_recorded and (name in self.lacking or (time > 0 and not (self.has_rows or self.is_from_zero))):
            first = self.filled.get(name, Filled(time, 0.0, reason))
            raise Misfit(f"{lacks(name, first)}. {COARSE}. If the log ends early, give an earlier horizon.")
        if len(self.lacking) >= _MOST_FILLED:
            raise Misfit(f"the model implies over {_MOST_FILLED:,} events on end that the log lacks. {LOOK}.")
        if not is_recorded:
            self.evidence.note_omitted(name)
        self.filled[name] = Filled(time, state.blur, reason)
        self.lacking.append(name)
        cells = self.completed(event, {})
        if unknown := [column for column in event.needs if column not in cells]:
            problem = f"It cannot be filled in, since the log does not determine its {unknown[0]!r}"
            raise Misfit(f"{lacks(name, self.filled[name])}. {problem}. Add its row.")
        self.fit.count("filled", name)
        if event.signal and event.signal.chain:
            state.values[event.signal.chain.slot] = 0
        self.steps.append(Step(time, name, cells, False, None))
        self.fire(event, {}, state.blurred(state.values, state.errors, state.blur), has_landed)
        if event.mode is not None and math.isnan(state.values[event.mode]):
            raise Misfit(f"{lacks(name, self.filled[name])}. The mode that it enters is random. Add its row.")

    def completed(self, event: Happening, cells: Cells) -> Cells:
        """With the followed values for those that the estimator needs and the cells lack."""
        for column in event.needs:
            if not math.isfinite(cells.get(column, math.nan)):
                values = self.state.values
                known = {q.column: values[q.slot] for q in self.shadow.quantities if q is not event.signal}
                if math.isfinite(known.get(column, math.nan)):
                    cells = {**cells, column: known[column]}
        return cells

    def advance(self, time: float) -> Vector:
        """Go on to a later time, and return the blurred errors there."""
        state, shadow = self.state, self.shadow
        pieces = _PIECES if shadow.is_curved and self.evidence.unwatched else 1
        span, shortenings = (time - state.values[0]) / pieces, 0
        while True:
            while self.owed:
                self.fill(self.owed[0], "another event sets it off" if state.values[0] else "the path starts")
            end = state.values[0] + span
            end = end if state.values[0] < end < time - span / 2 else time
            values, errors, has_failed = state.at(end)
            if has_failed and shortenings < _MOST_SHORTENINGS:
                # A flow may blow up past an event that the log lacks.
                span, shortenings = (end - state.values[0]) / 2, shortenings + 1
                continue
            blur = state.precision.resolution + 1e-12 * end
            widened = state.blurred(values, errors, blur)
            shadow.signs(values, widened, 1.0)
            if not self.has_stopped and (due := list(self._due(values, widened))):
                self._fill_first(min(due, key=lambda each: each[:2]), values, widened)
                continue
            self._move(values, errors, blur)
            if end == time:
                return widened

    def _move(self, values: Vector, errors: Vector, blur: float) -> None:
        state = self.state
        if values[0] > state.values[0]:
            self.causes, self.triggered, self.undated = set(), {}, []
        state.values, state.errors, state.blur = values, errors, blur
        for i, event in enumerate(self.shadow.edges):
            if sign := values[event.atoms[-1][0].sign]:
                self.held[i] = sign if sign == sign else self.held[i]

    def _due(self, values: Vector, widened: Vector) -> Iterator[tuple[float, int, Happening | int]]:
        """The time and the rank of each event, or timer by its index, that is overdue by the time of `values`."""
        state, unwatched = self.state, self.evidence.unwatched
        nominal = state.nominal(values, widened) if unwatched else values
        for event in self._enabled(values, nominal):
            yield state.first_time(event, values), event.rank, event
        for i, event in enumerate(self.shadow.edges):
            signs = nominal if event in unwatched else values
            if self._has_passed(i, event, signs) and event.is_certain and event.guard(signs):
                yield state.first_time(event, values), event.rank, event
        for index, instances in enumerate(state.instances):
            if instances:
                clock, (late, error) = self.shadow.clocks[index], state.lateness(index, values, widened)
                if late > error or (late > NOMINAL * error and unwatched.issuperset(clock.listeners)):
                    gaps = [lambda v, odometer=clock.odometer, level=instances[0].level: v[odometer] - level]
                    times = state.roots(gaps, values) if clock.odometer else [instances[0].level]
                    yield max([state.values[0], *times]), -1, index
        if unwatched:
            self._require_known(values)

    def _require_known(self, values: Vector) -> None:
        """Once events are left to the model, it must not lose sight of them."""
        left = {
            self.shadow.by_name[name][0].component for name in self.filled.keys() - self.evidence.recorded
        }
        for event in self.evidence.unwatched:
            if (event.component in left or event.name not in self.fit.undecided) and event.guard(
                values
            ) is None:
                for boundary in (each for each, _ in event.atoms if math.isnan(each.gap(values))):
                    self.fit.undecided |= {event.name}
                    if event.component in left:
                        raise Misfit(
                            f"the log leaves {event.name!r} to the model, but does not determine whether "
                            f"{boundary.name} up to here. Add its rows, or one for each jump of a signal."
                        )

    def _fill_first(self, due: tuple[float, int, Happening | int], end: Vector, widened: Vector) -> None:
        state, (time, _, what) = self.state, due
        span, blur = end[0] - state.values[0], state.blur
        if isinstance(what, int):
            clock, first = self.shadow.clocks[what], state.instances[what][0]
            late, error = state.lateness(what, state.values, state.blurred(state.values, state.errors, blur))
            # An expiry so near an event may have come before it, and found another state.
            is_clear = -late > error or clock.is_always_answered
            self._move(*state.at(time)[:2], blur + first.error if clock.odometer else first.error)
            state.expire(what, True)
            self.triggered.update({e: is_clear or e in self.evidence.unwatched for e in clock.listeners})
            self.settle()
            if self.owed:
                self.fill(self.owed[0], f"{clock.label} runs out")
            return
        for boundary in what.crossings:
            if (slot := boundary.state) is not None and (moved := abs(end[slot] - state.values[slot])):
                blur = max(blur, widened[slot] * span / moved)
        self._move(*state.at(time)[:2], blur)
        place = " or ".join(boundary.name for boundary in what.crossings)
        self.fill(what, f"the flow reaches {place}" if place else "its guard holds", bool(place))


def lacks(name: str, filled: Filled) -> str:
    return f"the model has {name!r} at time {filled.time:.10g}, when {filled.reason}, and the log has no such row"
