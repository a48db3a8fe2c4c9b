"""The records that the engine runs on.

A *slot* is one variable: `values[slot]` is its value and row `slot` of `rows` its derivatives. A
*round* deals with everything that falls due together. A *cause* is one event-time derivative τ′ in a
round; cause 0 is τ′ = 0. An index of -1 means none.
"""

from __future__ import annotations

from hyipa.engine.records import Array, Listing, Record

TIME_SLOT, DIFFERENTIATING_SLOT, SCORE_SLOT = range(3)

# The role of an output of a formula.
STORE, START_AFTER, START_AT, CARRY, REQUIRE, PROBE = range(6)

# The kind of an event.
EXOGENOUS, ENDOGENOUS, INDUCED = range(3)

# Where a branch of a condition may lead, besides another branch.
HOLDS, FAILS = -1, -2

# Three counts packed into `Surface.watch`: all who watch it, those for whom its crossing is a
# discontinuity, and those who select on its side.
WATCHED, AT_STAKE, KINKED = 1, 1 << 20, 1 << 40

# Why a run returned. From NOT_A_NUMBER on, the path has failed.
RUNNING, STOPPED, NO_ROOM_FOR_TIMERS = range(3)
NOT_A_NUMBER, SURFACE_NOT_A_NUMBER, BLOW_UP, SINGULAR, UNMET, COMPLAINT = range(3, 9)
ACCUMULATION, ENDLESS_INSTANT, TOO_MANY_EVENTS, TOO_MANY_STEPS, TOO_MANY_TIMERS = range(9, 14)

# Why a path's gradient is in doubt.
NO_DOUBT, GRAZE, TIE, ON_SURFACE, AT_HORIZON, PROBED, TIED_INSTANCES, TIED_STOP, STEEP = range(9)

# The columns of a path's result. The costs follow, then the derivatives of each cost and of the score.
END_TIME, EVENT_COUNT, EFFORT, DOUBT, DOUBT_SUBJECT, DOUBT_TIME, FIRST_COST = range(7)

# The columns of a logged event, before its τ′, and of a piece of a trace, before its coefficients.
EVENT_HEAD = 3
PIECE_HEAD = 4

KINK_EVENTS = 4
"""Events are numbered by action, and then by surface: it goes below, onto, above, or starts to slide."""

RECENT = 16
"""How many of the latest events are remembered, to name an endless loop."""

STAGES = 7
"""The stages of the implicit stepper."""

LARGEST_IMPLICIT = 150
"""The most states in a block that the implicit stepper takes on, since its matrix is dense."""


class Reader(Record):
    """A block or a derived value that reads a slot, while the mode in `mode_slot` is one of the bits `modes`."""

    index: int
    mode_slot: int
    modes: int


class Slot(Record):
    heard: int
    """Whether anything must learn of a write."""
    stored_in: int
    rate: float
    """The flow on the side of the event that its row was taken at. Valid while its block is `rated`."""
    block: int
    position: int
    blocks: Listing[Reader]
    derived: Listing[Reader]
    special: int
    """Whether it is a mode or is traced, so that a write has more to do."""
    first_mode: int
    traced: int
    guards: Listing[int]
    moved: int
    cause: int
    flows: Listing[int]
    """The states whose flows read it."""
    commutes: int
    written_in: int
    written_by: int
    read_in: int
    read_by: int


class Term(Record):
    slot: int
    partial: int


class Output(Record):
    role: int
    target: int
    terms: Listing[Term]


class Formula(Record):
    kernel: int
    slots: Listing[int]
    outputs: Listing[Output]
    blocks: Listing[int]
    """The blocks that it reads."""
    size: int
    sensitive: int


class Derived(Record):
    """A still output, or a still surface, that is recomputed when what it reads changes."""

    formula: int
    surface: int
    queued: int


class EdgeListener(Record):
    action: int
    direction: int


class Surface(Record):
    watch: int
    series: int
    degree: int
    noise: int
    sign_slot: int
    side_slot: int
    watched_slot: int
    sliding_slot: int
    block: int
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
    lead: int
    """The order of the first coefficient that is not zero; past `degree` if the state rests on it."""
    slack: float
    """What is left of g at its last root, which still counts as zero."""
    drift: float
    since: float
    visit: int
    explained: int
    """Whether its being zero is known to move with the event that made it so."""
    round: int
    root_round: int
    root_time: float
    gap: float
    shrinkage: float
    """The ratio of the last two gaps between its roots."""
    held: float
    """The sign that an edge is measured from."""
    came_from: float
    raised: int
    changed: int
    cause: int
    kind: int
    flip_queued: int
    flips: int
    flips_since: int


class State(Record):
    slot: int
    series: int
    degree: int
    tangent: int
    tangent_degree: int


class Control(Record):
    series: int
    argument: int
    limit: int


class Block(Record):
    expand: int
    advance: int
    tangent: int
    slots: Listing[int]
    states: Listing[State]
    carried: Listing[State]
    """The states whose derivatives move."""
    surfaces: Listing[int]
    seeds: Listing[int]
    work: int
    exact: int
    effort: int
    start_high: float
    start_low: float
    elapsed: float
    unit: float
    """The time that s = 1 stands for in the present series."""
    health: float
    round: int
    visits: int
    stale: int
    rated: int
    jumping: int
    root: int
    flat: int
    touched: int
    """A surface that the step ends by grazing without a crossing."""
    controls: Listing[Control]
    point: int
    """The formula of its flows, surfaces and branch points' bases, for the implicit stepper."""
    tangents: int
    tangent_size: int
    mask: int
    scale: float
    """The length of the last Taylor step, as a power of two."""
    extinct: int
    jumped: int
    stiff: int
    stride: float
    calm: int
    patience: int
    forced: int
    shift: float
    """While it leaps at a branch point, the `fingerprint` of that point's τ′. Otherwise 0."""


class Branch(Record):
    slot: int
    low: float
    high: float
    inside: int
    outside: int


class Action(Record):
    pending: int
    queued: int
    cause: int
    kind: int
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
    waits: int
    """Whether it stands back once its timer has expired in this round."""
    logged: int
    stops: int
    fails: int
    instant: int
    reads: Listing[int]


class Watch(Record):
    surface: int
    weight: int


class Mode(Record):
    watches: Listing[Watch]
    actions: Listing[int]


class Timer(Record):
    clock: int
    """Whether it runs at a fixed rate, and so has an alarm in place of a surface."""
    concurrent: int
    level_slot: int
    pending_slot: int
    listeners: Listing[int]
    kind: int
    round: int
    consumed: int
    cause: int
    carried: Listing[int]
    reads: Listing[int]
    head: int


class Instance(Record):
    """A pending instance of a concurrent timer, as a node of a skew heap."""

    high: float
    low: float
    order: int
    left: int
    right: int


class Alarm(Record):
    """When a timer or a block falls due: high + low, give or take `width`."""

    high: float
    low: float
    width: float


class Stream(Record):
    slot: int
    key: int


class Machine(Record):
    """One worker's whole state. Stacks and heaps of ints keep their size in entry 0."""

    values: Array[float]
    masks: Array[int]
    """For each row, one bit for each `span` lanes that may be other than zero."""
    rows: Array[float]
    work: Array[float]
    out: Array[float]
    slots: Array[Slot]
    blocks: Array[Block]
    surfaces: Array[Surface]
    actions: Array[Action]
    timers: Array[Timer]
    formulas: Array[Formula]
    derived: Array[Derived]
    modes: Array[Mode]
    alarms: Array[Alarm]
    keys: Array[float]
    winners: Array[int]
    due: Array[int]
    opened: Array[int]
    stale: Array[int]
    changed: Array[int]
    moved: Array[int]
    outdated: Array[int]
    flips: Array[int]
    enabled: Array[int]
    recent: Array[int]
    tangents: Array[float]
    scratch: Array[float]
    shifted: Array[float]

    now: float
    now_low: float
    resolution: float
    """Times that differ by less than this are one instant."""
    round: int
    instant: int
    instant_began: float
    gap: float
    churn: int
    firings: int
    cause: int
    cause_count: int
    first_cause: int
    contested: int
    opening: int
    closing: int
    status: int
    subject: int
    event_count: int
    step_count: int
    doubt: int
    doubt_subject: int
    doubt_time: float
    fuel: int

    horizon: float
    rtol: float
    precision: float
    most_events: int
    most_churn: int
    count: int
    """How many parameters are differentiated."""
    width: int
    span: int
    units: Array[float]
    leaves: int
    slot_count: int
    timer_count: int
    block_count: int
    derived_count: int
    action_count: int
    first_public_action: int
    cause_row: int
    spare_row: int
    instance_row: int

    instances: Array[Instance]
    cargo: Array[float]
    cargo_width: int
    instance_room: int
    most_starts: int
    """The most instances that one action, or the set-up, can add."""
    instances_live: int
    instances_used: int
    free_instance: int
    newest_instance: int
    started: int

    state: Array[int]
    pristine: Array[int]
    state_size: int
    parameters: Listing[int]
    streams: Listing[Stream]
    initial_modes: Listing[int]
    watches: Listing[Watch]
    setup: Listing[int]
    finale: Listing[int]
    costs: Listing[int]

    seed: int
    path: int
    last_path: int
    underway: int
    resuming: int
    """1 to take an ended path further, and 2 to forget its derivatives as well."""
    interrupted: int
    """Whether a round has stopped short for want of room for timers."""
    results: Array[float]

    express: int
    """The address of the model's express loop, or 0."""
    express_work: Array[float]
    in_express: int

    events: Array[float]
    event_room: int
    pieces: Array[float]
    piece_room: int
    piece_count: int
    piece_degree: int
    traced_lane: int
    tracing: int

    tableau: Array[float]
    implicit: Array[float]
    pivots: Array[int]
