"""A path as a value: copies one, and asks whether two have the same future."""

from __future__ import annotations

from hyipa.engine.codes import KINKED, NOT_A_NUMBER
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.history import segment_size
from hyipa.engine.pairing import goes_first, nodes_of
from hyipa.engine.primitives import (
    copy_floats,
    copy_words,
    float_as_bits,
    load_lanes,
    lowest_bit,
    store_lanes,
)
from hyipa.engine.records import Array, dtype_of
from hyipa.engine.rows import row_of
from hyipa.engine.state import Instance, PathState, Segment
from hyipa.engine.timers import instance_row
from hyipa.native import LANES

_SEGMENT_WORDS = dtype_of(Segment).itemsize // 8


@compiled
def _copy_derivatives(target: PathState, source: PathState) -> None:
    span = source.options.span
    for row in range(instance_row(source, source.instances_used)):
        remaining = target.masks[row] | source.masks[row]
        target.masks[row] = source.masks[row]
        while remaining:
            first = lowest_bit(remaining) * span
            for lane in range(first, first + span, LANES):
                store_lanes(row_of(target, row) + lane, load_lanes(row_of(source, row) + lane))
            remaining &= remaining - 1
    copy_floats(target.tangents, source.tangents, source.options.tangents_size)
    copy_floats(target.options.units, source.options.units, source.options.lanes)


@compiled
def _copy_instances(target: Array[Instance], source: Array[Instance], count: int) -> None:
    for index in range(count):
        copy, instance = target[index], source[index]
        copy.high, copy.low, copy.order = instance.high, instance.low, instance.order
        copy.child, copy.sibling, copy.previous = instance.child, instance.sibling, instance.previous


@subroutine
def copy_path(target: PathState, source: PathState) -> None:
    """The target has the same tables and lanes, and room for the source's instances and histories."""
    copy_words(target.state, source.state, source.options.state_size)
    _copy_instances(target.instances, source.instances, source.instances_used)
    _copy_instances(target.ranked, source.ranked, source.instances_used * source.tables.has_ranks)
    copy_floats(target.carried, source.carried, source.instances_used * source.tables.most_carried)
    segments = source.segments_used + 1 if source.segments_used else 0
    copy_words(target.segment_words, source.segment_words, segments * _SEGMENT_WORDS)
    copy_floats(target.history, source.history, segments * segment_size(source))
    if source.options.lanes:
        _copy_derivatives(target, source)


@compiled
def _same_value(one: PathState, other: PathState, slot: int) -> bool:
    # By bits, since a random stream's counter may read as NaN.
    return float_as_bits(one.values[slot]) == float_as_bits(other.values[slot])


@subroutine
def _take_earliest(path: PathState, ranks: int, frontier: Array[int]) -> int:
    """The next instance in order. The frontier is a binary heap of those whose parents have been taken."""
    earliest, last, size = frontier[1], frontier[frontier[0]], frontier[0] - 1
    place = 1
    while 2 * place <= size:
        below = 2 * place
        if below < size and goes_first(path, ranks, frontier[below + 1], frontier[below]):
            below += 1
        if goes_first(path, ranks, last, frontier[below]):
            break
        frontier[place], place = frontier[below], below
    frontier[place] = last
    nodes = nodes_of(path, ranks)
    child = nodes[earliest].child
    while child >= 0:
        size += 1
        place = size
        while place > 1 and goes_first(path, ranks, child, frontier[place >> 1]):
            frontier[place], place = frontier[place >> 1], place >> 1
        frontier[place], child = child, nodes[child].sibling
    frontier[0] = size
    return earliest


@subroutine
def _same_instances(one: PathState, other: PathState, timer: int, ranks: int) -> bool:
    """Both have as many. They are compared in their order of expiry or of rank, which tells even among tied ones."""
    mine, theirs = one.scratch.frontiers, one.scratch.frontiers + (one.instance_room + 1)
    mine[0], mine[1] = 1, one.timers[timer].first if ranks else one.timers[timer].head
    theirs[0], theirs[1] = 1, other.timers[timer].first if ranks else other.timers[timer].head
    width = one.tables.most_carried
    while mine[0]:
        my_next, their_next = _take_earliest(one, ranks, mine), _take_earliest(other, ranks, theirs)
        if one.instances[my_next].high != other.instances[their_next].high:
            return False
        for k in range(len(one.timers[timer].carried)):
            if one.carried[my_next * width + k] != other.carried[their_next * width + k]:
                return False
    return True


@compiled
def _same_timers(one: PathState, other: PathState) -> bool:
    for index in range(one.tables.timer_count):
        timer = one.timers[index]
        if not _same_value(one, other, timer.pending_slot):
            return False
        if one.values[timer.pending_slot] == 0:
            continue
        if not _same_value(one, other, timer.level_slot):
            return False
        if not timer.clock and not _same_value(one, other, timer.odometer_slot):
            return False
        if timer.concurrent and not _same_instances(one, other, index, 0):
            return False
        if timer.ranks and not _same_instances(one, other, index, timer.ranks):
            return False
    return True


@compiled
def _same_groups(one: PathState, other: PathState) -> bool:
    """A group that is not due holds its states as they were when it last woke."""
    for index in range(one.tables.group_count):
        group = one.groups[index]
        if group.start_high != other.groups[index].start_high:
            for state in group.remembered_states:
                for k in range(1, state.degree + 1):
                    if one.work[state.series + k] != 0 or other.work[state.series + k] != 0:
                        return False
    return True


@compiled
def _same_surfaces(one: PathState, other: PathState) -> bool:
    for index in range(one.tables.surface_count):
        surface = one.surfaces[index]
        if surface.watch and one.values[surface.sign_slot] != other.values[surface.sign_slot]:
            return False
        if surface.watch >= KINKED and one.values[surface.side_slot] != other.values[surface.side_slot]:
            return False
        rests_on_an_edge = len(surface.edges) > 0 and one.values[surface.sign_slot] == 0
        if rests_on_an_edge and surface.came_from != other.surfaces[index].came_from:
            return False
    return True


@compiled
def _is_mid_instant(path: PathState) -> bool:
    return path.enabled[0] > 0 or path.keys[path.winners[1]] <= path.now + path.resolution


@compiled
def _same_instant_so_far(one: PathState, other: PathState) -> bool:
    """What is yet to fire in an instant depends on what has been triggered, raised and answered in it."""
    same = one.in_round == other.in_round
    for index in range(one.tables.action_count):
        action, twin = one.actions[index], other.actions[index]
        same &= action.pending == twin.pending
        same &= (action.instant == one.instant) == (twin.instant == other.instant)
    for index in range(one.tables.timer_count):
        timer, other_timer = one.timers[index], other.timers[index]
        has_expired = timer.round == one.round
        same &= has_expired == (other_timer.round == other.round)
        same &= not has_expired or timer.consumed == other_timer.consumed
    for index in range(one.tables.surface_count):
        surface, other_surface = one.surfaces[index], other.surfaces[index]
        if len(surface.edges):
            has_changed = surface.round == one.round
            same &= has_changed == (other_surface.round == other.round)
            if has_changed:
                same &= surface.held == other_surface.held and surface.raised == other_surface.raised
    return same


@subroutine
def same_future(one: PathState, other: PathState) -> bool:
    """Whether the same events await both, and add the same to each count and integral, but for rounding.

    What each has accrued so far is not compared, nor are derivatives. If in doubt, False.
    """
    if one.now != other.now or one.horizon != other.horizon or one.tables.delay_count:
        return False
    if one.status != other.status or one.status >= NOT_A_NUMBER:
        return False
    for slot in one.tables.remembered:
        if not _same_value(one, other, slot):
            return False
    if (_is_mid_instant(one) or _is_mid_instant(other)) and not _same_instant_so_far(one, other):
        return False
    return _same_timers(one, other) and _same_groups(one, other) and _same_surfaces(one, other)
