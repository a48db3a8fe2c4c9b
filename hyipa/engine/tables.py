"""A model as the engine sees it: read-only records, which all its paths share.

A *slot* is one variable. A *group* is some moving variables and surfaces that read one another, and is
stepped apart from all others. An index of -1 means none.
"""

from __future__ import annotations

from hyipa.engine.records import Array, Embedded, Listing, ReadOnly


class Reader(ReadOnly):
    """A group or a derived value that reads a slot, while the mode in `mode_slot` is one of the bits `modes`."""

    index: int
    mode_slot: int
    modes: int


class SlotRow(ReadOnly):
    has_readers: int
    """Whether anything must learn of a write."""
    group: int
    position: int
    groups: Listing[Reader]
    derived: Listing[Reader]
    first_mode: int
    traced: int
    guards: Listing[int]
    flows: Listing[int]
    """The states whose flows read it."""
    commutes: int
    """Whether the order of its writes in one instant is of no account."""


class Partial(ReadOnly):
    slot: int
    partial: int


class Output(ReadOnly):
    role: int
    target: int
    terms: Listing[Partial]


class FormulaRow(ReadOnly):
    kernel: int
    slots: Listing[int]
    outputs: Listing[Output]
    groups: Listing[int]
    """The groups that it reads."""
    size: int
    sensitive: int


class DerivedRow(ReadOnly):
    """A still output, or a still surface, that is recomputed when what it reads changes."""

    formula: int
    surface: int


class EdgeListener(ReadOnly):
    action: int
    direction: int


class SurfaceRow(ReadOnly):
    series: int
    degree: int
    noise: int
    sign_slot: int
    side_slot: int
    watched_slot: int
    sliding_slot: int
    group: int
    derived: int
    formula: int
    guards: Listing[int]
    edges: Listing[EdgeListener]
    reads: Listing[int]
    """The slots that decide what its crossing does."""
    root_kind: int
    expiry: int
    """If g is an odometer less its level, and so may never fall: the action at its root. Else -1."""
    snap_slot: int
    """If g is this state less a level, the state is set to the level exactly at a root."""
    level_slot: int
    level_factor: float


class StateSeries(ReadOnly):
    """Where the series of a moving variable, and of its derivatives, lie."""

    slot: int
    series: int
    degree: int
    tangent: int
    tangent_degree: int


class Control(ReadOnly):
    series: int
    argument: int
    limit: int


class Coupling(ReadOnly):
    column: int
    partial: int


class Equation(ReadOnly):
    """A state's row of its group's Jacobian. Rows and columns are numbered in the order of elimination."""

    position: int
    """Among the group's states."""
    slot: int
    series: int
    couplings: Listing[Coupling]
    diagonal: int
    """The partial of its flow in itself."""
    lower: Listing[int]
    upper: Listing[int]
    """The columns of its row in the two factors."""
    entries: int
    """Where these lie in a trial's `factors`, which begin with the reciprocals of the pivots."""


class GroupRow(ReadOnly):
    expand: int
    advance: int
    tangent: int
    slots: Listing[int]
    states: Listing[StateSeries]
    sensitive_states: Listing[StateSeries]
    """The states whose derivatives move."""
    remembered_states: Listing[StateSeries]
    """The states on which the rest of a path depends: all but those that only add up a cost."""
    surfaces: Listing[int]
    seeds: Listing[int]
    work: int
    room: int
    """Where it is expanded. Many like groups share that, so that together they fit the processor's cache."""
    kept: int
    """If it shares its room, how much it copies from there to its own `work`: its states and surfaces. Else 0."""
    exact: int
    strict: int
    """Whether a loose `rtol` must not apply: it has delays, or events set copies of its states to their originals."""
    effort: int
    controls: Listing[Control]
    point: int
    """The formula of its flows, surfaces and branch points' bases, for the implicit stepper."""
    equations: Listing[Equation]
    tangents: int
    tangent_size: int
    delays: Listing[int]
    """Each after those that it reads."""


class DelayRow(ReadOnly):
    number: int
    group: int
    reader: int
    """Among the group's states: the delayed value, and the integrals of the expression and of the lag."""
    source: int
    lag: int
    lag_slot: int
    formula: int
    work: int
    jumps: int
    """The actions that stand for the arrival of a jump, and of a kink."""
    kinks: int
    is_still: int
    """Whether its lag changes only at events."""
    is_even: int
    """Whether its lag must not jump."""
    needs_lag: int
    """Whether its lag must not be 0."""
    fewest_kept: int
    """The segments that it keeps, however old."""


class Branch(ReadOnly):
    slot: int
    low: float
    high: float
    inside: int
    outside: int


class ActionRow(ReadOnly):
    branches: Listing[Branch]
    condition: int
    source: int
    """The first branch of the test of its source alone."""
    level: int
    formula: int
    followers: Listing[int]
    rivals: Listing[int]
    cancels: Listing[int]
    timer: int
    expires: int
    takes: int
    waits: int
    """Whether it stands back once its timer has expired in this round."""
    logged: int
    stops: int
    fails: int
    is_last: int
    reads: Listing[int]


class Watch(ReadOnly):
    surface: int
    weight: int


class ModeRow(ReadOnly):
    watches: Listing[Watch]
    actions: Listing[int]


class TimerRow(ReadOnly):
    clock: int
    """Whether it runs at a fixed rate, and so has an alarm in place of a surface."""
    concurrent: int
    level_slot: int
    pending_slot: int
    odometer_slot: int
    listeners: Listing[int]
    kind: int
    carried: Listing[int]
    ranks: int
    """How many of the carried values, from the first on, order its instances."""
    taken_slot: int
    reads: Listing[int]


class Stream(ReadOnly):
    slot: int
    key: int


class Tables(ReadOnly, Embedded):
    formulas: Array[FormulaRow]
    modes: Array[ModeRow]
    streams: Listing[Stream]
    initial_modes: Listing[int]
    watches: Listing[Watch]
    setup: Listing[int]
    finale: Listing[int]
    costs: Listing[int]
    remembered: Listing[int]
    """The slots, besides those of timers and surfaces, on which the rest of a path depends."""

    slot_count: int
    timer_count: int
    group_count: int
    surface_count: int
    derived_count: int
    delay_count: int
    action_count: int
    first_public_action: int
    leaves: int
    """The alarms, rounded up to a power of two."""
    most_firings: int
    """In one instant."""
    most_starts: int
    """The most instances that one action, or the set-up, can add."""
    most_carried: int
    """The most values that one instance carries."""
    has_ranks: int

    # After the slots' rows of derivatives come those of the causes, spare ones, and those of instances.
    cause_row: int
    spare_row: int
    instance_row: int
