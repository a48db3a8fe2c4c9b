"""A model in the form that a log is held against. `derivation/shadowing.py` makes it.

Its functions work on two lists with a slot for each variable: the values `v`, NaN where unknown, and bounds
`e` on their errors. The time is in slot 0. A test is True, False, or None where it cannot be told.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hyipa.replay.chains import Chain

Vector = list[float]
Cells = dict[str, float]

START = "start of the path"


class Quantity(NamedTuple):
    """Something that a log may have a column for."""

    column: str
    initial: str
    """The column of its value at time 0, if the model leaves that open."""
    slot: int
    role: str
    is_moving: bool
    is_remembered: bool
    """Whether the estimator needs it between events, and so needs a row for each of its jumps."""
    can_return: bool
    """Whether it is a signal that may jump away and back to the same value."""
    chain: Chain | None


class Boundary(NamedTuple):
    """A surface g = 0, which a guard or a kink reads."""

    name: str
    sign: int
    """The slot of its sign, which is NaN where g is within its error of 0."""
    gap: Callable[[Vector], float]
    labels: tuple[str, str]
    sides: Callable[[Vector], tuple[float, float]]
    """The two values that meet on it, which `labels` names."""
    state: int | None
    """The slot of the first of those, if it is a state."""
    is_fixed: bool
    """Whether the second reads only settings."""


class Clock(NamedTuple):
    """A timer."""

    label: str
    odometer: int
    level: int
    pending: int
    carried: list[int]
    is_concurrent: bool
    is_always_answered: bool
    listeners: list[Happening]
    note_end: Callable[[Vector, Vector, Vector, Vector, bool], None] | None
    """Notes how long it has run, if its law matters. From (v, e, blurred errors, draws, whether it has expired)."""


class Law(NamedTuple):
    """That of a draw on which the gradient depends."""

    label: str
    branches: list[Any]
    """The draw as an expression of the core, for each case of a choice among laws. It is 0 in the other cases."""
    settings: dict[Any, float]
    tables: dict[Any, Any]
    context: list[Any]
    """The variables that it reads, which are noted with each draw."""
    powers: dict[Any, float | None]
    """The power of each setting in the rate at which its timer runs down, if it is a factor of that."""
    is_rate: bool
    """Whether it is the wait of a transition with a rate."""


@dataclass(eq=False)
class Happening:
    """A transition, a kink going to one side, a jump of a signal, or the start."""

    name: str
    rank: int
    """Within an instant, the model fires lower ranks first."""
    fire: Callable[[Vector, Vector, Vector, Cells, Callable[[str, float], float], Vector], Any]
    """From (v, e, errors as the event finds them, cells, tolerance, draws). Returns the timers that it starts."""
    guard: Callable[[Vector], bool | None]
    needs: list[str]
    """The columns that the estimator reads at it."""
    component: str = ""
    rivals: object = None
    mode: int | None = None
    sources: tuple[int, ...] = ()
    writes: list[int] = field(default_factory=list)
    cancels: list[int] = field(default_factory=list)
    clock: int | None = None
    atoms: list[tuple[Boundary, frozenset[int]]] = field(default_factory=list)
    """The boundaries that it reads, each with the signs that help it to fire. Its edge comes last."""
    crossings: list[Boundary] = field(default_factory=list)
    """Those of them by which a flow can set it off."""
    edge: tuple[Boundary, int] | None = None
    followers: list[Happening] = field(default_factory=list)
    inducers: frozenset[str] = frozenset()
    inputs: frozenset[str] = frozenset()
    """Those inducers that are jumps of signals, which a log may leave out."""
    signal: Quantity | None = None
    is_kink: bool = False
    is_moot: bool = False
    """Whether it is a kink that the estimator can do without."""
    is_certain: bool = True
    """Whether it must fire when `guard` holds."""
    stops: bool = False

    @property
    def needs_cause(self) -> bool:
        return self.clock is None and self.signal is None and not self.crossings

    @property
    def has_only_inputs(self) -> bool:
        """Whether its time moves with no parameter, whichever of its inducers it follows."""
        return self.inducers <= self.inputs | {START}

    def is_rival_of(self, other: Happening) -> bool:
        """Whether the firing of one uses up the turn of the other."""
        is_same_turn = self.clock == other.clock and (
            self.clock is not None or self.inducers == other.inducers
        )
        return is_same_turn and self.rivals is other.rivals and self.edge is other.edge is None


class Kept(NamedTuple):
    """The attributes of the exported estimator, by what a log that begins mid-run must do about them."""

    values: dict[str, int]
    """Each with its slot."""
    checks: dict[str, int]
    """Values that only its checks read, and that pass them while unknown."""
    dates: list[str]
    derivatives: dict[str, int | None]
    """Each with the slot that says whether its timer runs, if it matters only then."""
    totals: list[str]
    heaps: dict[str, int]
    """Each with its clock."""


@dataclass(eq=False)
class Shadow:
    names: list[str]
    """What each slot holds, in words."""
    slots: dict[Any, int]
    """That of each variable of the core."""
    columns: list[str]
    amounts: list[str]
    """The columns that it reads, and those of them that do not name a mode or a side."""
    settings: dict[str, tuple[int, float]]
    modes: dict[int, tuple[list[str], int]]
    """For the slot of each mode variable, the names of its values and the initial one."""
    owned: dict[str, list[int]]
    """For each component, the slots of its mode and of the states whose flows select on that."""
    quantities: list[Quantity]
    clocks: list[Clock]
    laws: list[Law]
    start: Happening
    by_name: dict[str, list[Happening]]
    edges: list[Happening]
    moving: list[int]
    is_curved: bool
    """Whether a boundary can be crossed and crossed back between two events."""
    kept: Kept
    flow: Callable[[Vector, Vector, float], bool]
    """Moves v and e on to a time. Returns whether it failed to follow something that was known."""
    rates: Callable[[Vector], Vector]
    """Of the moving variables."""
    outputs: Callable[[Vector, Vector], None]
    signs: Callable[[Vector, Vector, float], None]
    """Its last argument is how many times its error g must lie from 0."""
    enabled: Callable[[Vector], list[Happening]]
    """What its guard alone fires, and must fire now."""
    lane: Callable[[], Any]
    """Gives the loop that takes plain rows in bulk, or None. See `derivation/shadow_lane.py`."""
    learn_sides: Callable[[Vector], bool]
    """Gives each kink whose side is unknown that of its sign. Returns whether it did any."""
