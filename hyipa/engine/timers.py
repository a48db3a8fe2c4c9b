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


@compiled
def _earlier(path: PathState, one: int, other: int) -> bool:
    a, b = path.instances[one], path.instances[other]
    if a.high != b.high:
        return a.high < b.high
    return a.order < b.order


@subroutine
def _merge(path: PathState, one: int, other: int) -> int:
    """Merge two skew heaps (Sleator and Tarjan, 1986)."""
    top = last = -1
    while one >= 0 and other >= 0:
        if _earlier(path, other, one):
            one, other = other, one
        if last >= 0:
            path.instances[last].left = one
        else:
            top = one
        last, node = one, path.instances[one]
        one, node.right = node.right, node.left
    if last < 0:
        return max(one, other)
    path.instances[last].left = max(one, other)
    return top


@compiled
def instance_row(path: PathState, instance: int) -> int:
    """The row of its level. Those of its carried values follow."""
    return path.tables.instance_row + instance * (1 + path.tables.most_carried)


@compiled
def _release_head(path: PathState, timer: TimerState) -> None:
    head = path.instances[timer.head]
    released, timer.head = timer.head, _merge(path, head.left, head.right)
    head.left, path.free_instance = path.free_instance, released
    path.instances_live -= 1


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
        path.free_instance = path.instances[new].left
    else:
        new = path.instances_used
        path.instances_used += 1
    path.instances_live += 1
    instance = path.instances[new]
    instance.high, instance.low, instance.order = high, low, path.instances_started
    instance.left = instance.right = -1
    path.instances_started += 1
    path.newest_instance = new
    copy_row(path, instance_row(path, new), row)
    timer.head = _merge(path, timer.head, new)
    store(path, timer.pending_slot, path.values[timer.pending_slot] + 1, path.tables.cause_row)
    if timer.head == new:
        _aim(path, index, high, low, row)


@subroutine
def cancel(path: PathState, index: int) -> None:
    timer = path.timers[index]
    _forget_expiry(path, timer)
    while timer.head >= 0:
        _release_head(path, timer)
    store(path, timer.pending_slot, 0.0, path.tables.cause_row)
    clear_alarm(path, index)


@subroutine
def expire(path: PathState, index: int) -> None:
    timer = path.timers[index]
    timer.round, timer.consumed = path.round, 0
    store(path, timer.pending_slot, path.values[timer.pending_slot] - 1, path.tables.cause_row)
    if timer.concurrent:
        expired, level = timer.head, path.instances[timer.head].high
        for k in range(len(timer.carried)):
            store(
                path,
                timer.carried[k],
                path.carried[expired * path.tables.most_carried + k],
                instance_row(path, expired) + 1 + k,
            )
        _release_head(path, timer)
        if timer.head >= 0:
            head, row = path.instances[timer.head], instance_row(path, timer.head)
            tied = head.high - level <= TIME_RESOLUTION * abs(level)
            if tied and rows_differ(path, row, instance_row(path, expired), AGREEMENT):
                doubt(path, TIED_INSTANCES, index)
            _aim(path, index, head.high, head.low, row)
    for listener in timer.listeners:
        trigger(path, listener, path.cause, timer.kind)
