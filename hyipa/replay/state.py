"""What is known of a system's state, and how the model moves it on."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hyipa.replay.precision import Precision
from hyipa.replay.shadow import Boundary, Cells, Clock, Happening, Shadow, Vector

NOMINAL = 1e-4
"""The share of its error by which a value must pass a boundary, where the log cannot say whether it did."""


class Instance(NamedTuple):
    """A start of a timer whose expiry is known."""

    level: float
    error: float
    carried: Vector
    """Each value, and then its error."""


class Mark(NamedTuple):
    """An event, or a timer's expiry by its index, with the values that it found; for the start, those it left."""

    event: Happening | int | None
    cells: Cells
    values: Vector


class State:
    """`values` and `errors` are as in `Shadow`. The errors leave out that of the present time, `blur`."""

    trail: tuple[Any, ...] | None = None
    """Set it to () to keep the marks. It is a linked list, which copies share."""

    def __init__(self, shadow: Shadow, precision: Precision) -> None:
        self.shadow, self.precision, self.blur = shadow, precision, 0.0
        self.values, self.errors = [0.0] * len(shadow.names), [0.0] * len(shadow.names)
        self.instances: list[list[Instance]] = [[] for _ in shadow.clocks]
        self.hidden = [0.0] * len(shadow.clocks)
        """How many instances of each timer are due at a time that is not known."""
        self.drawn: Vector = []
        """What has been noted of draws, until `Draws` takes it."""
        for slot, (_, first) in shadow.modes.items():
            self.values[slot] = first
        self.tune({})

    def tune(self, settings: dict[str, float]) -> None:
        for name, (slot, value) in self.shadow.settings.items():
            self.values[slot] = settings.get(name, value)

    def copy(self) -> State:
        twin = object.__new__(State)
        vars(twin).update(vars(self), values=self.values[:], errors=self.errors[:], hidden=self.hidden[:])
        twin.instances, twin.drawn = [each[:] for each in self.instances], self.drawn[:]
        return twin

    def forget(self, time: float) -> None:
        """Know nothing but the settings and the time."""
        kept = {slot for slot, _ in self.shadow.settings.values()}
        kept |= {slot for slot, (names, _) in self.shadow.modes.items() if len(names) == 1}
        self.values = [value if slot in kept else math.nan for slot, value in enumerate(self.values)]
        self.values[0] = time
        self.instances, self.hidden = [[] for _ in self.hidden], [math.nan] * len(self.hidden)

    def blurred(self, values: Vector, errors: Vector, blur: float) -> Vector:
        """The errors, with what an error in the time adds."""
        widened = errors[:]
        widened[0] = blur
        for slot, rate in zip(self.shadow.moving, self.shadow.rates(values)):  # noqa: B905
            widened[slot] += abs(rate) * blur
        return widened

    def settle(self) -> Vector:
        """Work out the outputs and the signs, after a change. Returns the blurred errors."""
        shadow, values = self.shadow, self.values
        while True:
            shadow.outputs(values, self.errors)
            widened = self.blurred(values, self.errors, self.blur)
            shadow.signs(values, widened, 1.0)
            if not shadow.learn_sides(values):
                return widened

    def nominal(self, values: Vector, errors: Vector) -> Vector:
        """A copy with the signs that the values have if they are taken as they are."""
        values = values[:]
        self.shadow.signs(values, errors, NOMINAL)
        return values

    def at(self, time: float) -> tuple[Vector, Vector, bool]:
        """The values and errors at a later time if nothing happens, and whether a flow could not be followed."""
        values, errors = self.values[:], self.errors[:]
        return values, errors, time > values[0] and self.shadow.flow(values, errors, time)

    def fire(self, event: Happening, cells: Cells, widened: Vector) -> None:
        values, errors, shadow = self.values, self.errors, self.shadow
        before, found = shadow.rates(values), values if self.trail is None else values[:]
        started = event.fire(values, errors, widened, cells, self.precision.tolerance, self.drawn)
        if (signal := event.signal) is not None and (
            (value := cells.get(signal.column, math.nan)) == value or signal.role == "input"
        ):
            values[signal.slot], errors[signal.slot] = (
                value,
                self.precision.tolerance(signal.column, value),
            )
        for index in event.cancels:
            self.instances[index], self.hidden[index] = [], 0.0
            self._show(index)
        for index, origin, origin_error, wait, wait_error, *carried in started:
            if not shadow.clocks[index].is_concurrent:
                self.instances[index], self.hidden[index] = [], 0.0
            if math.isnan(origin + wait):
                self.hidden[index] += 1
            else:
                heapq.heappush(
                    self.instances[index], Instance(origin + wait, origin_error + wait_error, carried)
                )
            self._show(index)
        shadow.outputs(values, errors)
        for slot, old, new in zip(shadow.moving, before, shadow.rates(values)):  # noqa: B905
            change = abs(new if slot in event.writes else new - old) * self.blur
            errors[slot] += change if change == change else 0.0
        if self.trail is not None:
            self.trail = Mark(event, cells, values[:] if event is shadow.start else found), self.trail

    def marks(self) -> list[Mark]:
        marks, trail = [], self.trail
        while trail:
            mark, trail = trail
            marks.append(mark)
        return marks[::-1]

    def land_on(self, boundary: Boundary, widened: Vector) -> bool:
        """A flow has just reached the boundary, which fixes the state that it reads. Returns whether that is news."""
        if (slot := boundary.state) is None or not boundary.is_fixed:
            return False
        was_unknown = math.isnan(self.values[slot])
        self.values[slot], widened[slot], self.errors[slot] = boundary.sides(self.values)[1], 0.0, 0.0
        return was_unknown

    def lateness(self, index: int, values: Vector, widened: Vector) -> tuple[float, float]:
        """How far a timer's first known instance is overdue, and the error of that."""
        first, odometer = self.instances[index][0], self.shadow.clocks[index].odometer
        return values[odometer] - first.level, first.error + widened[odometer] + 1e-11 * abs(first.level)

    def expire(self, index: int, is_known: bool) -> None:
        clock = self.shadow.clocks[index]
        self.note_end(clock, has_expired=True)
        if self.trail is not None:
            self.trail = Mark(index, {}, self.values[:]), self.trail
        carried = [math.nan] * (2 * len(clock.carried))
        if is_known:
            carried = heapq.heappop(self.instances[index]).carried
            # What was started before the log began is taken to have run out first.
            self.hidden[index] = 0.0 if math.isnan(self.hidden[index]) else self.hidden[index]
        else:
            self.hidden[index] = self.hidden[index] - 1 if clock.is_concurrent else 0.0
        for slot, value, error in zip(clock.carried, carried[::2], carried[1::2], strict=True):
            self.values[slot], self.errors[slot] = value, error
        self._show(index)

    def note_end(self, clock: Clock, has_expired: bool) -> None:
        if clock.note_end is not None:
            widened = self.blurred(self.values, self.errors, self.blur)
            clock.note_end(self.values, self.errors, widened, self.drawn, has_expired)

    def _show(self, index: int) -> None:
        clock, known, hidden = self.shadow.clocks[index], self.instances[index], self.hidden[index]
        self.values[clock.pending] = (
            math.nan if hidden and not clock.is_always_answered else len(known) + hidden
        )
        level, error = known[0][:2] if known else (0.0, 0.0)
        self.values[clock.level], self.errors[clock.level] = math.nan if hidden else level, error

    def roots(self, gaps: Sequence[Callable[[Vector], float]], end: Vector) -> list[float]:
        """The times before that of `end` at which each gap that has another sign by then is 0."""
        from scipy.optimize import brentq

        def root(gap: Callable[[Vector], float]) -> float:
            return float(brentq(lambda time: gap(self.at(time)[0]), now, end[0], xtol=1e-300, disp=False))

        now = self.values[0]
        return sorted(root(gap) for gap in gaps if gap(self.values) * gap(end) < 0)

    def first_time(self, event: Happening, end: Vector) -> float:
        """When an event comes to be enabled, which it is at `end`."""
        times = [self.values[0], *self.roots([boundary.gap for boundary in event.crossings], end)]
        if event.edge is not None:
            return times[-1]
        for time, later in itertools.pairwise(times):
            if event.guard(self.nominal(*self.at((time + later) / 2)[:2])):
                return time
        return times[-1]
