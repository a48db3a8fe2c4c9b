"""Where a network loop keeps what the engine's values do not hold. Sizes and places are in words."""

from __future__ import annotations

from collections.abc import Hashable

from hyipa.codegen.network.plans import Index
from hyipa.native import EXPRESS_HEAD, LANES, stretch_of

DEBT = EXPRESS_HEAD
"""It outlasts a path, and grows whenever the loop gives up."""

# From here on all is zero when a path starts, except the heaps and the pool.
NOW_LOW, RESOLUTION, CLOSING, FREE_INSTANCE, NEW_INSTANCE, POOL_END, STARTED = range(LANES, LANES + 7)
TURNS_IN_INSTANT = STARTED + 1
"""Those taken so far, kept across a pause."""

# The cells of a group, of a moving surface and of a timer.
STAGE, START_HIGH, START_LOW, ROOT, UNTOUCHED, GROUP_CELLS = range(6)
SLACK, IS_ON, EXPLAINED, LAST_ROOT, GAP, EARLIER_GAP, SURFACE_CELLS = range(7)
UNANSWERED, COUNT, TIMER_CELLS = range(3)

# An instance of a concurrent timer. Its carried values follow, and then its rows. A free one links to the next.
HIGH, LOW, ORDER, PLACE, RANKED_PLACE, CARRIED = range(6)

_MOST_DENSE = 32
"""With more derivatives than this, a row has a mask of the stretches that are not zero."""

_MOST_INSTANCES, _POOL_WORDS, _HEAP_WORDS = 2**16, 2**23, 2**20


class Workspace:
    """`outputs` is the most that one formula has, and `carried` the most values that an instance carries."""

    def __init__(self, lanes: int, alarms: int, heaps: int, outputs: int, carried: int) -> None:
        self.lanes, self.is_sparse = lanes, lanes > _MOST_DENSE
        span = stretch_of(lanes)
        self.width = span * -(-lanes // span)
        """That of the engine's rows."""
        self.span = span if self.is_sparse else min(self.width, 1 << max(lanes - 1, 0).bit_length())
        self.row_size = LANES + self.width if self.is_sparse else self.span
        self._alignment = min(max(self.span, 1), LANES)
        self.cleared = 2 * LANES
        self._places: dict[Hashable, Index] = {}
        self.alarm_count, self.depth = alarms, max(alarms - 1, 0).bit_length()
        self.tree, self.alarms = self.cells("tree", 4 << self.depth), self.cells("alarms", 4 << self.depth)
        self.cause, self.common_cause, self.zeros = map(self.row, ("cause", "common cause", "zeros"))
        self.spares = [self.row(("spare", k)) for k in range(outputs * self.is_sparse)]
        self.instance_rows = self._aligned(CARRIED + carried)
        self.instance_size = self.instance_rows + (1 + carried) * self.row_size
        self.heap_count = heaps
        # One line of cache more, so that the tops of the heaps do not all fall in one set of it.
        self.heap_size = min(_MOST_INSTANCES, _HEAP_WORDS // max(heaps, 1) // LANES * LANES) + LANES
        self.levels: list[Index] = []

    def _aligned(self, words: int) -> int:
        return words + -words % self._alignment

    def cells(self, key: Hashable, count: int = 1) -> Index:
        if key not in self._places:
            self._places[key] = Index(self.cleared)
            self.cleared += count
        return self._places[key]

    def row(self, key: Hashable) -> Index:
        if ("row", key) not in self._places:
            self.cleared = self._aligned(self.cleared)
        return self.cells(("row", key), self.row_size)

    def add_queue(self, turns: int) -> None:
        """A bit for each turn, a bit for each word of those, and so on up to one word."""
        while not self.levels or turns > 1:
            turns = -(-turns // 64)
            self.levels.append(self.cells(("queue", len(self.levels)), turns))

    @property
    def heaps(self) -> int:
        return self.cleared + -self.cleared % LANES

    @property
    def pool(self) -> int:
        return self.heaps + self.heap_count * self.heap_size

    @property
    def size(self) -> int:
        instances = min(_MOST_INSTANCES, _POOL_WORDS // self.instance_size) if self.heap_count else 0
        return self.pool + instances * self.instance_size
