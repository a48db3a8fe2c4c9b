"""Rows, the ways in which one can contradict the model, and the account of how well a log fits."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from hyipa.replay.shadow import Boundary, Cells, Happening, Vector

LOOK = "Check the log for a missing or misplaced row"
PARAMETERS = "Give the parameters that the system ran with"
NOISY = (
    f"{PARAMETERS} and values in the model's units, or a `tolerance` if they are noisy, "
    "or a `resolution` if the times are"
)
COARSE = f"{PARAMETERS}, or a `resolution` if its clock is coarse"


class Row(NamedTuple):
    number: int
    time: float
    event: str
    cells: Cells

    def repeats(self, other: Row, resolution: float) -> bool:
        return (
            self.event == other.event
            and abs(self.time - other.time) <= resolution
            and all(x != x or x == other.cells.get(name) for name, x in self.cells.items())
        )


class Step(NamedTuple):
    """An event as the estimator is to take it."""

    time: float
    event: str
    cells: Cells
    is_by_flow: bool
    """Whether no earlier event of its instant is to count as its cause."""
    row: Row | None
    """None if it is filled in."""


class Misfit(ValueError):
    """Its text is the reason and the fix. `row` is where it showed, or None if after the last."""

    def __init__(self, reason: str, row: Row | None = None) -> None:
        super().__init__(reason)
        self.row = row
        self.left = 0
        """How many rows of its instant were still to be taken."""


class UnknownEvent(Misfit):
    """A log has other ways to mend this than `observe` has."""


@dataclass
class Fit:
    filled: Counter[str] = field(default_factory=Counter)
    unlogged: Counter[str] = field(default_factory=Counter)
    undecided: frozenset[str] = frozenset()
    gaps: dict[str, float] = field(default_factory=dict)
    checked: int = 0
    moved: int = 0
    doubled: int = 0
    repeated: int = 0

    def copy(self) -> Fit:
        twin = object.__new__(Fit)
        vars(twin).update(vars(self), gaps=dict(self.gaps))
        return twin

    def note(self, name: str, gap: float) -> None:
        if gap > self.gaps.get(name, -1.0):
            self.gaps[name] = gap

    def count(self, tally: str, name: str) -> None:
        """The tallies are replaced and never changed, so that copies can share them."""
        setattr(self, tally, getattr(self, tally) + Counter([name]))


def apart(boundary: Boundary, values: Vector) -> str:
    (left, right), (one, other) = boundary.labels, boundary.sides(values)
    if boundary.state is not None:
        return f"{left} is {one:.10g}, and its guard is at {other:.10g}"
    return f"its guard compares {left}, which is {one:.10g}, with {right}, which is {other:.10g}"


def unmet(event: Happening, values: Vector, modes: dict[int, tuple[list[str], int]]) -> str:
    """Why an event's guard does not hold."""
    if event.mode is not None and (mode := values[event.mode]) == mode and mode not in event.sources:
        names = modes[event.mode][0]
        allowed = " or ".join(repr(names[index]) for index in event.sources)
        return f"it leaves {allowed}, but the mode is {names[int(mode)]!r}. {LOOK}."
    for boundary, signs in event.atoms:
        if signs and (sign := values[boundary.sign]) == sign and sign not in signs:
            return f"{apart(boundary, values)}. {LOOK}. {NOISY}."
    return f"its condition does not hold. {LOOK}."
