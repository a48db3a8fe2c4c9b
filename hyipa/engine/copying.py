"""A path as a value: copies one, and asks whether two have the same future."""

from __future__ import annotations

from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.primitives import (
    copy_floats,
    copy_words,
    float_as_bits,
    load_lanes,
    lowest_bit,
    store_lanes,
)
from hyipa.engine.records import Array
from hyipa.engine.rows import row_of
from hyipa.engine.state import PathState
from hyipa.engine.timers import instance_row
from hyipa.native import LANES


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


@subroutine
def copy_path(target: PathState, source: PathState) -> None:
    """The target has the same tables and lanes, and room for the source's instances."""
    copy_words(target.state, source.state, source.options.state_size)
    for index in range(source.instances_used):
        copy, instance = target.instances[index], source.instances[index]
        copy.high, copy.low, copy.order = instance.high, instance.low, instance.order
        copy.left, copy.right = instance.left, instance.right
    copy_floats(target.carried, source.carried, source.instances_used * source.tables.most_carried)
    if source.options.lanes:
        _copy_derivatives(target, source)


@compiled
def _same_value(one: PathState, other: PathState, slot: int) -> bool:
    # By bits, since a random stream's counter may read as NaN.
    return float_as_bits(one.values[slot]) == float_as_bits(other.values[slot])


@subroutine
def _list_instances(path: PathState, timer: int, listed: Array[int]) -> int:
    """Write the pending instances of a timer into `listed`, and return how many they are."""
    listed[0], visited, count = path.timers[timer].head, 0, 1
    while visited < count:
        instance = path.instances[listed[visited]]
        visited += 1
        for child in (instance.left, instance.right):
            if child >= 0:
                listed[count] = child
                count += 1
    return count


@compiled
def _same_instance(one: PathState, mine: int, other: PathState, theirs: int, timer: int) -> bool:
    same, width = one.instances[mine].high == other.instances[theirs].high, one.tables.most_carried
    for k in range(len(one.timers[timer].carried)):
        same = same and one.carried[mine * width + k] == other.carried[theirs * width + k]
    return same


@subroutine
def _same_instances(one: PathState, other: PathState, timer: int) -> bool:
    """Both have as many. Their heaps may differ in shape, so each instance is sought among the unmatched."""
    mine = one.scratch.listed
    count = _list_instances(one, timer, mine)
    theirs = mine + count
    _list_instances(other, timer, theirs)
    for place in range(count):
        match = place
        while match < count and not _same_instance(one, mine[place], other, theirs[match], timer):
            match += 1
        if match == count:
            return False
        theirs[match] = theirs[place]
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
        if timer.concurrent and not _same_instances(one, other, index):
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
        rests_on_an_edge = len(surface.edges) > 0 and one.values[surface.sign_slot] == 0
        if rests_on_an_edge and surface.came_from != other.surfaces[index].came_from:
            return False
    return True


@subroutine
def same_future(one: PathState, other: PathState) -> bool:
    """Whether the same events await both, and the same further costs, but for rounding. If in doubt, False.

    What each has accrued so far is not compared, nor are derivatives.
    """
    if one.now != other.now or one.horizon != other.horizon or one.status != other.status:
        return False
    for slot in one.tables.memory:
        if not _same_value(one, other, slot):
            return False
    for index in range(one.tables.action_count if one.enabled[0] or other.enabled[0] else 0):
        if one.actions[index].pending != other.actions[index].pending:
            return False
    return _same_timers(one, other) and _same_groups(one, other) and _same_surfaces(one, other)
