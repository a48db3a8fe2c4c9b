"""Starts, cancels and expires timers. The row of a timer's level is the derivative of that level."""

from __future__ import annotations

from hyipa.engine.changes import store
from hyipa.engine.codes import TIED_INSTANCES
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import doubt
from hyipa.engine.queues import TIME_RESOLUTION, clear_alarm, set_alarm
from hyipa.engine.rows import copy_row, rows_differ
from hyipa.engine.state import PathState, TimerState
from hyipa.engine.triggers import trigger
from hyipa.native import AGREEMENT

_PAIR_FUEL = 16
"""In a large heap, each instance that is visited misses the cache."""


@compiled
def is_earlier(path: PathState, one: int, other: int) -> bool:
    a, b = path.instances[one], path.instances[other]
    if a.high != b.high:
        return a.high < b.high
    return a.order < b.order


@compiled
def _link(path: PathState, one: int, other: int) -> int:
    """Join two pairing heaps (Fredman et al., 1986), of which the second may be empty."""
    if other < 0:
        return one
    if is_earlier(path, other, one):
        one, other = other, one
    top = path.instances[one]
    path.instances[other].sibling, top.child = top.child, other
    return one


@subroutine
def _link_siblings(path: PathState, first: int) -> int:
    """Join a list of heaps: in pairs from the front, and then those pairs from the back."""
    instances, pairs, top = path.instances, -1, -1
    while first >= 0:
        second = instances[first].sibling
        rest = instances[second].sibling if second >= 0 else -1
        pair = _link(path, first, second)
        instances[pair].sibling = pairs
        first, pairs = rest, pair
        path.scratch.fuel -= _PAIR_FUEL
    while pairs >= 0:
        rest = instances[pairs].sibling
        pairs, top = rest, _link(path, pairs, top)
    return top


@compiled
def instance_row(path: PathState, instance: int) -> int:
    """The row of its level. Those of its carried values follow."""
    return path.tables.instance_row + instance * (1 + path.tables.most_carried)


@compiled
def _release(path: PathState, instance: int) -> None:
    path.instances[instance].sibling, path.free_instance = path.free_instance, instance
    path.instances_live -= 1


@compiled
def _release_all(path: PathState, timer: TimerState) -> None:
    """In no order: each child is rotated above its parent until the top has none."""
    top, timer.head = timer.head, -1
    if top >= 0:
        path.instances[top].sibling = -1
    while top >= 0:
        instance = path.instances[top]
        if instance.child >= 0:
            following = instance.child
            instance.child, path.instances[following].sibling = path.instances[following].sibling, top
        else:
            following = instance.sibling
            _release(path, top)
        top = following


@compiled
def _aim(path: PathState, index: int, high: float, low: float, row: int) -> None:
    timer = path.timers[index]
    store(path, timer.level_slot, high, row)
    if timer.clock:
        set_alarm(path, index, high, low, 0.0)


@compiled
def _forget_expiry(path: PathState, timer: TimerState) -> None:
    """An expiry of this instant that no action has answered yet is undone with its timer."""
    if timer.round == path.round and not timer.consumed:
        for listener in timer.listeners:
            path.actions[listener].pending = 0


@subroutine
def start(path: PathState, index: int, high: float, low: float, row: int) -> None:
    timer = path.timers[index]
    if not timer.concurrent:
        _forget_expiry(path, timer)
        store(path, timer.pending_slot, 1.0, path.tables.cause_row)
        _aim(path, index, high, low, row)
        return
    new = path.free_instance
    if new >= 0:
        path.free_instance = path.instances[new].sibling
    else:
        new = path.instances_used
        path.instances_used += 1
    path.instances_live += 1
    instance = path.instances[new]
    instance.high, instance.low, instance.order = high, low, path.instances_started
    instance.child = -1
    path.instances_started += 1
    path.newest_instance = new
    copy_row(path, instance_row(path, new), row)
    timer.head = _link(path, new, timer.head)
    store(path, timer.pending_slot, path.values[timer.pending_slot] + 1, path.tables.cause_row)
    if timer.head == new:
        _aim(path, index, high, low, row)


@subroutine
def cancel(path: PathState, index: int) -> None:
    timer = path.timers[index]
    _forget_expiry(path, timer)
    _release_all(path, timer)
    store(path, timer.pending_slot, 0.0, path.tables.cause_row)
    clear_alarm(path, index)


@subroutine
def expire(path: PathState, index: int) -> None:
    timer = path.timers[index]
    timer.round, timer.consumed = path.round, 0
    store(path, timer.pending_slot, path.values[timer.pending_slot] - 1, path.tables.cause_row)
    if timer.concurrent:
        expired, level = timer.head, path.instances[timer.head].high
        carried, expired_row = path.carried + expired * path.tables.most_carried, instance_row(path, expired)
        for k in range(len(timer.carried)):
            store(path, timer.carried[k], carried[k], expired_row + 1 + k)
        timer.head = _link_siblings(path, path.instances[expired].child)
        _release(path, expired)
        if timer.head >= 0:
            head, row = path.instances[timer.head], instance_row(path, timer.head)
            tied = head.high - level <= TIME_RESOLUTION * abs(level)
            if tied and rows_differ(path, row, expired_row, AGREEMENT):
                doubt(path, TIED_INSTANCES, index)
            _aim(path, index, head.high, head.low, row)
    for listener in timer.listeners:
        trigger(path, listener, path.cause, timer.kind)
