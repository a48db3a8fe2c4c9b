"""Starts, cancels, expires and takes from timers, as `engine/timers.py` does."""

from __future__ import annotations

import math
from collections.abc import Sequence

from llvmlite import ir

from hyipa.codegen.instructions import WHOLE, real, whole
from hyipa.codegen.network import agenda, heaps, tangents
from hyipa.codegen.network import workspace as at
from hyipa.codegen.network.heaps import Heap, field
from hyipa.codegen.network.plans import Timer
from hyipa.codegen.network.routine import Routine
from hyipa.codegen.network.stores import announce, store, store_zeros
from hyipa.codegen.network.tangents import Tangent
from hyipa.native import AGREEMENT, TIME_RESOLUTION


def _heaps(kernel: Routine, timer: Timer) -> list[Heap]:
    """In order of expiry, and then, if it has ranks, in order of those."""
    assert timer.heap is not None
    space = kernel.space
    entries = kernel.at(
        kernel.fixed(space.heaps), kernel.builder.mul(kernel.number(timer.heap), whole(space.heap_size))
    )
    if not timer.ranks:
        return [Heap(kernel, entries)]
    ranks = tuple(range(at.CARRIED, at.CARRIED + timer.ranks))
    ranked = Heap(kernel, kernel.at(entries, space.heap_size), ranks, at.RANKED_PLACE)
    return [Heap(kernel, entries, place=at.PLACE), ranked]


def _row(kernel: Routine, instance: ir.Value, carried: int = -1) -> ir.Value:
    """That of its level, or of a carried value."""
    return field(kernel, instance, kernel.space.instance_rows + (1 + carried) * kernel.space.row_size)


def _tangent(kernel: Routine, instance: ir.Value, carried: int = -1) -> Tangent:
    return tangents.of_row(kernel, _row(kernel, instance, carried))


def _add_to_pending(kernel: Routine, timer: Timer, change: int) -> None:
    store(kernel, timer.pending, kernel.builder.fadd(kernel.read(timer.pending.slot), real(change)))


def _forget_expiry(kernel: Routine, timer: Timer) -> None:
    with kernel.rarely(kernel.is_set(kernel.cell(timer.cells, at.UNANSWERED))):
        for listener in timer.listeners:
            kernel.put(kernel.cell(listener.pending), whole(0))


def start(
    kernel: Routine,
    timer: Timer,
    time: tuple[ir.Value, ir.Value],
    tangent: Tangent,
    carried: Sequence[tuple[ir.Value, Tangent]],
) -> None:
    if timer.alarm is None:
        # It would expire within this round.
        kernel.give_up_unless(kernel.compare(time[0], ">", kernel.read(timer.odometer)))
    if timer.heap is None:
        _forget_expiry(kernel, timer)
        store(kernel, timer.pending, real(1))
        store(kernel, timer.level, time[0], tangent)
        if timer.alarm is not None:
            agenda.set_alarm(kernel, kernel.number(timer.alarm), time)
        return
    new, order = heaps.allocate(kernel), kernel.add_to(kernel.fixed(at.STARTED), 1)
    for place, value in zip((at.HIGH, at.LOW, at.ORDER), (*time, order), strict=True):
        kernel.put(field(kernel, new, place), value)
    tangents.write(kernel, _row(kernel, new), tangent)
    for k, (value, its_tangent) in enumerate(carried):
        if k < timer.ranks:
            kernel.give_up_if(kernel.builder.fcmp_unordered("uno", value, value))
        kernel.put(field(kernel, new, at.CARRIED + k), value)
        if timer.carried[k].row is not None:
            tangents.write(kernel, _row(kernel, new, k), its_tangent)
    count = kernel.builder.add(kernel.add_to(kernel.cell(timer.cells, at.COUNT), 1), whole(1))
    kernel.give_up_if(kernel.is_(count, "==", kernel.space.heap_size))
    for heap in _heaps(kernel, timer):
        heap.insert(new, count)
    _add_to_pending(kernel, timer, 1)
    _show_tops(kernel, timer, None)


def _show_tops(kernel: Routine, timer: Timer, has_any: ir.Value | None) -> None:
    """Show the level of the next instance to expire, and the ranks of the first in rank."""
    by_time, *ranked = _heaps(kernel, timer)
    head = by_time.top()
    high, low = (kernel.get(field(kernel, head, place)) for place in (at.HIGH, at.LOW))
    store(kernel, timer.level, high, _tangent(kernel, head))
    if timer.alarm is not None:
        agenda.set_alarm(kernel, kernel.number(timer.alarm), (high, low), is_wanted=has_any)
    for k in range(timer.ranks):
        first = ranked[0].top()
        rank, row = kernel.get(field(kernel, first, at.CARRIED + k)), _row(kernel, first, k)
        if has_any is not None:
            rank = kernel.either(has_any, rank, real(0))
            row = kernel.either(has_any, row, kernel.fixed(kernel.space.zeros))
        store(kernel, timer.carried[k], rank, tangents.of_row(kernel, row))


def _show_carried(kernel: Routine, timer: Timer, instance: ir.Value) -> None:
    for k in range(timer.ranks, len(timer.carried)):
        value = kernel.get(field(kernel, instance, at.CARRIED + k))
        store(kernel, timer.carried[k], value, _tangent(kernel, instance, k))


def _remove_top(kernel: Routine, timer: Timer, which: int) -> tuple[ir.Value, ir.Value, ir.Value]:
    """Of one of its heaps. Returns that instance, the new top, and whether there is one."""
    both = _heaps(kernel, timer)
    instance, count = both[which].top(), kernel.add_to(kernel.cell(timer.cells, at.COUNT), -1)
    for number, heap in enumerate(both):
        heap.remove(None if number == which else instance, count)
    heaps.release(kernel, instance)
    _show_tops(kernel, timer, has_any := kernel.is_(count, ">", 1))
    return instance, both[which].top(), has_any


def _give_up_if_unlike(kernel: Routine, tied: ir.Value, one: ir.Value, other: ir.Value, carried: int) -> None:
    """The engine doubts the gradient where a parameter would part two instances that tie."""
    with kernel.when(tied):
        mine, theirs = (_tangent(kernel, each, carried) for each in (one, other))
        kernel.give_up_if(tangents.differ(kernel, mine, theirs, AGREEMENT))


def expire(kernel: Routine, timer: Timer) -> None:
    build = kernel.builder
    kernel.put(kernel.cell(timer.cells, at.UNANSWERED), whole(1))
    _add_to_pending(kernel, timer, -1)
    if timer.heap is not None:
        _show_carried(kernel, timer, _heaps(kernel, timer)[0].top())
        expired, head, has_any = _remove_top(kernel, timer, 0)
        level, following = (kernel.get(field(kernel, each, at.HIGH)) for each in (expired, head))
        resolution = build.fmul(real(TIME_RESOLUTION), kernel.magnitude(level))
        # One number, since LLVM would test two flags in turn, and the first cannot be foreseen.
        gap = kernel.either(has_any, build.fsub(following, level), real(math.nan))
        _give_up_if_unlike(kernel, kernel.compare(gap, "<=", resolution), head, expired, -1)
    kernel.trigger(timer.listeners)


def emit_alarm(kernel: Routine, timer: Timer) -> None:
    """A clock is due."""
    if timer.level.row is not None:
        level = tangents.of_row(kernel, kernel.cell(timer.level.row))
        tangents.write(kernel, kernel.fixed(kernel.space.cause), level)

    if timer.heap is None and timer.alarm is not None:
        agenda.rank(kernel, kernel.number(timer.alarm), real(math.inf))
    expire(kernel, timer)
    announce(kernel)


def show_first(kernel: Routine, timer: Timer) -> None:
    assert timer.taken is not None
    first = _heaps(kernel, timer)[1].top()
    store(kernel, timer.taken, kernel.get(field(kernel, first, at.HIGH)), _tangent(kernel, first))
    _show_carried(kernel, timer, first)
    announce(kernel)


def remove_first(kernel: Routine, timer: Timer) -> None:
    _add_to_pending(kernel, timer, -1)
    taken, first, has_any = _remove_top(kernel, timer, 1)
    if timer.carried[0].row is not None:
        ranks = [kernel.get(field(kernel, each, at.CARRIED)) for each in (taken, first)]
        tied = kernel.builder.and_(has_any, kernel.compare(ranks[0], "==", ranks[1]))
        _give_up_if_unlike(kernel, tied, first, taken, 0)


def cancel(kernel: Routine, timer: Timer) -> None:
    _forget_expiry(kernel, timer)
    if timer.heap is not None:
        count, heap = kernel.cell(timer.cells, at.COUNT), _heaps(kernel, timer)[0]
        with kernel.repeating() as leave_if:
            leave_if(kernel.is_(kernel.get(count, WHOLE), "==", 0))
            heaps.release(kernel, heap.at(kernel.add_to(count, -1)))
    store_zeros(kernel, [*timer.carried[: timer.ranks], timer.pending])
    if timer.alarm is not None:
        agenda.rank(kernel, kernel.number(timer.alarm), real(math.inf))
