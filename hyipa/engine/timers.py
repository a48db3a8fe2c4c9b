"""Starts, cancels, expires and takes from timers. The row of a timer's level is the derivative of that level."""

from __future__ import annotations

from hyipa.engine.changes import store
from hyipa.engine.codes import TIED_INSTANCES
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import doubt
from hyipa.engine.pairing import link, without
from hyipa.engine.queues import clear_alarm, set_alarm
from hyipa.engine.rows import copy_row, rows_differ
from hyipa.engine.state import PathState, TimerState
from hyipa.engine.triggers import trigger
from hyipa.native import AGREEMENT, TIME_RESOLUTION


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
    timer.head = link(path, 0, new, timer.head)
    store(path, timer.pending_slot, path.values[timer.pending_slot] + 1, path.tables.cause_row)
    if timer.head == new:
        _aim(path, index, high, low, row)


@subroutine
def _show_ranks(path: PathState, timer: TimerState) -> None:
    for k in range(timer.ranks):
        if timer.first < 0:
            store(path, timer.carried[k], 0.0, path.tables.cause_row)
        else:
            rank = path.carried[timer.first * path.tables.most_carried + k]
            store(path, timer.carried[k], rank, instance_row(path, timer.first) + 1 + k)


@subroutine
def rank_newest(path: PathState, timer: TimerState) -> None:
    """Once the instance that was last started carries its ranks."""
    new = path.newest_instance
    path.ranked[new].child = -1
    timer.first = link(path, timer.ranks, new, timer.first)
    if timer.first == new:
        _show_ranks(path, timer)


@compiled
def _show_carried(path: PathState, timer: TimerState, instance: int) -> None:
    carried, row = path.carried + instance * path.tables.most_carried, instance_row(path, instance)
    for k in range(timer.ranks, len(timer.carried)):
        store(path, timer.carried[k], carried[k], row + 1 + k)


@compiled
def _remove(path: PathState, timer: TimerState, instance: int) -> None:
    timer.head = without(path, 0, timer.head, instance)
    if timer.ranks:
        timer.first = without(path, timer.ranks, timer.first, instance)
        _show_ranks(path, timer)
    _release(path, instance)


@subroutine
def show_first(path: PathState, index: int) -> None:
    """Let a formula read the level and the carried values of the instance that is first in rank."""
    timer = path.timers[index]
    store(path, timer.taken_slot, path.instances[timer.first].high, instance_row(path, timer.first))
    _show_carried(path, timer, timer.first)


@subroutine
def remove_first(path: PathState, index: int) -> None:
    timer = path.timers[index]
    taken, head, rank = timer.first, timer.head, path.values[timer.carried[0]]
    store(path, timer.pending_slot, path.values[timer.pending_slot] - 1, path.tables.cause_row)
    _remove(path, timer, taken)
    if timer.head < 0:
        clear_alarm(path, index)
        return
    tied = path.values[timer.carried[0]] == rank
    if tied and rows_differ(path, timer.carried[0], instance_row(path, taken) + 1, AGREEMENT):
        doubt(path, TIED_INSTANCES, index)
    if timer.head != head:
        following = path.instances[timer.head]
        _aim(path, index, following.high, following.low, instance_row(path, timer.head))


@subroutine
def cancel(path: PathState, index: int) -> None:
    timer = path.timers[index]
    _forget_expiry(path, timer)
    _release_all(path, timer)
    if timer.ranks:
        timer.first = -1
        _show_ranks(path, timer)
    store(path, timer.pending_slot, 0.0, path.tables.cause_row)
    clear_alarm(path, index)


@subroutine
def expire(path: PathState, index: int) -> None:
    timer = path.timers[index]
    timer.round, timer.consumed = path.round, 0
    store(path, timer.pending_slot, path.values[timer.pending_slot] - 1, path.tables.cause_row)
    if timer.concurrent:
        expired, level = timer.head, path.instances[timer.head].high
        _show_carried(path, timer, expired)
        _remove(path, timer, expired)
        if timer.head >= 0:
            head, row = path.instances[timer.head], instance_row(path, timer.head)
            tied = head.high - level <= TIME_RESOLUTION * abs(level)
            if tied and rows_differ(path, row, instance_row(path, expired), AGREEMENT):
                doubt(path, TIED_INSTANCES, index)
            _aim(path, index, head.high, head.low, row)
    for listener in timer.listeners:
        trigger(path, listener, path.cause, timer.kind)
