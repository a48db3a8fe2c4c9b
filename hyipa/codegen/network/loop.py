"""The network loop's own function: it starts a path, takes it from alarm to alarm, and ends it.

The engine calls it as it does an express loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from hyipa import native
from hyipa.codegen import linkage
from hyipa.codegen.express import Express
from hyipa.codegen.instructions import FLAG, WHOLE, real, whole
from hyipa.codegen.network import actions, agenda, groups, plans, stores, surfaces, tangents, timers
from hyipa.codegen.network import workspace as at
from hyipa.codegen.network.routine import GOES_ON, RINGS, SHORT, STOPS, Routine, constant_table
from hyipa.codegen.network.sharing import Code

_MOST_TURNS_IN_AN_INSTANT = 100_000
_MOST_TURNS_IN_A_CALL = 2**21

_LONGEST_INLINED = 8000
"""LLVM takes more than linear time over one function, so the routines of a longer module stay apart."""

_FEWEST_PACKED = 24
"""Vectors of like operations pay only in an action with this many effects, as a queue of many servers has."""

_REST = 16
"""Once the loop has given up several paths in a row, it tries only one in so many."""

_MOST_DEBT = 4 * _REST


class Scripts(NamedTuple):
    """The routines that a round may queue, in their order, which starts with the derived values; those that
    answer the alarms, the clocks' first; and those that are run one after another at the start, at the horizon
    and at the end."""

    turns: list[plans.Call]
    derived: int
    alarms: list[plans.Call]
    clocks: int
    start: list[plans.Call]
    horizon: list[plans.Call]
    end: list[plans.Call]


def compile_loop(codes: list[Code], scripts: Scripts, space: at.Workspace) -> Express:
    module = ir.Module()
    for number, code in enumerate(codes):
        kernel = Routine(module, f"routine{number}", space, code)
        kernel.function.linkage = "internal"
        _EMITTERS[type(code.plan)](kernel, code.plan)
        if not kernel.builder.block.is_terminated:
            kernel.builder.ret(real(GOES_ON))
    _Loop(Routine(module, "express", space), scripts).emit()
    longest = max(
        (len(plan.effects.outputs) for plan, *_ in codes if isinstance(plan, plans.Action)), default=0
    )
    library = linkage.load_module(module, always_optimised=True, packs=longest >= _FEWEST_PACKED)
    return Express(library.address("express"), space.size, library)


def _emit_mark(kernel: Routine, mark: plans.Mark) -> None:
    if not mark.stops:
        kernel.put(kernel.fixed(native.EXPRESS_EVENTS), real(0))
    kernel.builder.ret(real(STOPS if mark.stops else RINGS))


def _emit_exchange(kernel: Routine, exchange: plans.Exchange) -> None:
    build, space = kernel.builder, kernel.space
    if exchange.way == "check":
        kernel.give_up_unless(kernel.is_finite(kernel.read(exchange.slot)))
    if not space.lanes:
        return
    row = kernel.fixed(space.zeros) if exchange.row is None else kernel.cell(exchange.row)
    theirs = kernel.at(kernel.out, build.mul(kernel.number(exchange.slot), whole(space.width)))
    theirs = build.gep(theirs, [whole(-native.LANES * space.is_sparse)])
    with tangents.stretches(kernel, [], (1 << space.width // space.span) - 1) as bit:
        if exchange.way == "take":
            tangents.put_lanes(kernel, row, kernel.lanes_of(theirs), bit)
        elif exchange.way == "check":
            # Only a finite number times zero is zero.
            kernel.give_up_if(kernel.any_lane(build.fmul(kernel.lanes_of(row), kernel.no_tangent)))
        else:
            kernel.put(kernel.at(theirs, kernel.stretch), build.fadd(kernel.lanes_of(row), kernel.no_tangent))


_EMITTERS: dict[type, Callable[[Routine, Any], None]] = {
    plans.Action: actions.emit_action,
    plans.Effects: actions.emit_effects,
    plans.Failure: actions.emit_failure,
    plans.StillSurface: stores.emit_still_surface,
    plans.Touch: stores.touch,
    plans.Timer: timers.emit_alarm,
    plans.Opening: groups.emit_opening,
    plans.Survey: surfaces.emit_survey,
    plans.Confirmation: surfaces.emit_confirmation,
    plans.Root: surfaces.emit_root,
    plans.Expiry: surfaces.emit_expiry,
    plans.Pacing: surfaces.emit_pacing,
    plans.Closing: surfaces.emit_closing,
    plans.Queueing: lambda kernel, plan: kernel.queue(plan.turn),
    plans.Preset: lambda kernel, plan: kernel.put(kernel.cell(plan.cell), whole(plan.value)),
    plans.Exchange: _emit_exchange,
    plans.Mark: _emit_mark,
}


class _Loop:
    def __init__(self, kernel: Routine, scripts: Scripts) -> None:
        self.kernel, self.scripts = kernel, scripts
        self.draining, self.gathering, self.ringing, self.ending = (kernel.block() for _ in range(4))
        self._tables: dict[str, ir.Value] = {}
        self._is_small = linkage.length(kernel.module) <= _LONGEST_INLINED
        self.turns, self.turns_before_instant = kernel.local(whole(0)), kernel.local(whole(0))

    def emit(self) -> None:
        kernel = self.kernel
        with kernel.when(kernel.compare(kernel.get(kernel.fixed(native.EXPRESS_UNDERWAY)), "!=", 0)):
            taken = kernel.get(kernel.fixed(at.TURNS_IN_INSTANT), WHOLE)
            kernel.builder.store(kernel.builder.neg(taken), self.turns_before_instant)
            kernel.builder.branch(self.gathering)
        self._start()
        for block, emit in (
            (self.draining, self._drain),
            (self.gathering, self._gather),
            (self.ringing, self._ring_together),
            (self.ending, self._end),
        ):
            kernel.builder.position_at_end(block)
            emit()

    def _run(self, name: str, place: ir.Value, is_hot: bool = False) -> ir.Value:
        """The routine at a place in one of the scripts. Returns its outcome."""
        kernel, build, calls = self.kernel, self.kernel.builder, getattr(self.scripts, name)
        if name not in self._tables:
            self._tables[name] = constant_table(kernel.module, name, np.array(calls, np.int32).tobytes())
        entry, outcome = (
            kernel.at(self._tables[name], build.shl(place, whole(1))),
            kernel.local(real(GOES_ON)),
        )
        nowhere, end = kernel.block(), kernel.block()
        ir.IRBuilder(nowhere).unreachable()
        cases = build.switch(kernel.load(entry, 0), nowhere)
        for code in sorted({code for code, _ in calls}):
            cases.add_case(SHORT(code), block := kernel.block())
            build.position_at_end(block)
            call = kernel.run(code, build.sext(kernel.load(entry, 1), WHOLE))
            if not (is_hot and self._is_small):
                call.attributes.add("noinline")
            build.store(call, outcome)
            build.branch(end)
        build.position_at_end(end)
        return build.load(outcome)

    def _run_script(self, name: str) -> None:
        kernel, build = self.kernel, self.kernel.builder
        if calls := getattr(self.scripts, name):
            place = kernel.local(whole(0))
            with kernel.repeating() as leave_if:
                kernel.give_up_if(kernel.compare(self._run(name, build.load(place)), "!=", GOES_ON))
                leave_if(kernel.is_(kernel.add_to(place, 1), "==", len(calls) - 1))

    def _start(self) -> None:
        kernel, build, space = self.kernel, self.kernel.builder, self.kernel.space
        kernel.give_up_if(kernel.is_(kernel.add_to(kernel.fixed(at.DEBT), -1), ">", _MOST_DEBT))
        kernel.add_to(kernel.fixed(at.DEBT), _REST)
        byte = ir.IntType(8)
        first = build.bitcast(kernel.fixed(at.NOW_LOW), byte.as_pointer())
        fill = kernel.module.declare_intrinsic("llvm.memset", [byte.as_pointer(), WHOLE])
        build.call(fill, [first, byte(0), whole(8 * (space.cleared - at.NOW_LOW)), FLAG(0)])
        for cell, place in ((at.NEW_INSTANCE, space.pool), (at.POOL_END, space.size)):
            kernel.put(kernel.fixed(cell), build.ptrtoint(kernel.fixed(place), WHOLE))
        agenda.clear_all(kernel)
        self._run_script("start")
        build.branch(self.draining)

    def _drain(self) -> None:
        """Take the turns of a round."""
        kernel, build = self.kernel, self.kernel.builder
        kernel.leave_if(build.not_(kernel.is_set(kernel.fixed(kernel.space.levels[-1]))), self.gathering)
        taken = build.sub(kernel.add_to(self.turns, 1), build.load(self.turns_before_instant))
        kernel.give_up_if(kernel.is_(taken, ">", _MOST_TURNS_IN_AN_INSTANT))
        outcome = self._run("turns", kernel.next_turn(), is_hot=True)
        kernel.leave_if(kernel.compare(outcome, "==", GOES_ON), self.draining, likely=True)
        kernel.leave_if(kernel.compare(outcome, "==", RINGS), self.ringing)
        kernel.give_up_unless(kernel.compare(outcome, "==", STOPS))
        build.branch(self.ending)

    def _gather(self) -> None:
        """Move to the next alarm, and answer it."""
        kernel, build = self.kernel, self.kernel.builder
        events, pause_at = (
            kernel.get(kernel.fixed(each)) for each in (native.EXPRESS_EVENTS, native.EXPRESS_PAUSE_AT)
        )
        is_long = kernel.is_(build.load(self.turns), ">", _MOST_TURNS_IN_A_CALL)
        with kernel.rarely(build.or_(kernel.compare(events, ">=", pause_at), is_long)):
            taken = build.sub(build.load(self.turns), build.load(self.turns_before_instant))
            kernel.put(kernel.fixed(at.TURNS_IN_INSTANT), taken)
            self._report(native.PAUSED)
        key, alarm = agenda.first(kernel)
        high, low, width = agenda.time_of(kernel, alarm)
        least = build.fmul(real(native.TIME_RESOLUTION), high)
        width = build.select(kernel.compare(least, ">", width), least, width)
        latest = build.fadd(high, width)
        with kernel.rarely(
            build.or_(kernel.compare(key, "==", math.inf), kernel.compare(latest, ">=", kernel.scale))
        ):
            self._reach_horizon(key)
        self._move_to(high, low, width)
        kernel.leave_if(agenda.has_rival(kernel, alarm, latest), self.ringing, likely=False)
        kernel.give_up_if(kernel.compare(self._run("alarms", alarm, is_hot=True), "!=", GOES_ON))
        build.branch(self.draining)

    def _ring_together(self) -> None:
        """Answer all that is due in the present instant, if that is only clocks with one τ′.

        At the start and at the horizon it must be 0.
        """
        kernel, build = self.kernel, self.kernel.builder
        (now, now_low), due = kernel.now(), kernel.local(whole(-1))
        latest = build.fadd(now, kernel.get(kernel.fixed(at.RESOLUTION)))
        with kernel.repeating() as leave_if:
            key, alarm = agenda.first(kernel)
            leave_if(kernel.compare(key, ">", latest))
            # Of two that differ only in the low part of their time, the engine might take either's.
            is_unsure = kernel.all_of(
                kernel.compare(key, "==", now),
                kernel.compare(agenda.time_of(kernel, alarm)[1], "!=", now_low),
            )
            is_unsure = build.and_(is_unsure, kernel.compare(now, "<", kernel.scale))
            kernel.give_up_if(build.or_(is_unsure, kernel.is_(alarm, ">=", self.scripts.clocks)))
            agenda.rank(kernel, alarm, real(math.inf))
            kernel.put(agenda.link_of(kernel, alarm), build.load(due))
            build.store(alarm, due)
        common, cause = kernel.fixed(kernel.space.common_cause), tangents.of_cause(kernel)
        tangents.write(kernel, common, tangents.zero(kernel))
        is_free = kernel.local(
            build.and_(kernel.compare(now, ">", 0), kernel.compare(now, "<", kernel.scale))
        )
        with kernel.repeating() as leave_if:
            leave_if(kernel.is_(alarm := build.load(due), "<", 0))
            build.store(kernel.get(agenda.link_of(kernel, alarm), WHOLE), due)
            # The engine would settle what the last clock has changed before it turns to this one.
            kernel.give_up_if(self._is_unsettled())
            kernel.give_up_if(kernel.compare(self._run("alarms", alarm), "!=", GOES_ON))
            with kernel.when(build.load(is_free)):
                tangents.write(kernel, common, cause)
            build.store(FLAG(0), is_free)
            kernel.give_up_if(tangents.differ(kernel, tangents.of_row(kernel, common), cause, 0))
        build.branch(self.draining)

    def _is_unsettled(self) -> ir.Value:
        """Whether the turn of a derived value is queued."""
        kernel, build, queued = self.kernel, self.kernel.builder, whole(0)
        for word, first in enumerate(range(0, self.scripts.derived, 64)):
            bits = kernel.get(kernel.at(kernel.fixed(kernel.space.levels[0]), word), WHOLE)
            queued = build.or_(queued, build.shl(bits, whole(max(first + 64 - self.scripts.derived, 0))))
        return kernel.is_(queued, "!=", 0)

    def _move_to(self, high: ir.Value, low: ir.Value, width: ir.Value) -> None:
        kernel, build = self.kernel, self.kernel.builder
        now, now_low = kernel.now()
        with build.if_then(
            kernel.compare(build.fadd(build.fsub(high, now), build.fsub(low, now_low)), ">", 0), likely=True
        ):
            kernel.store(high, kernel.values, 0)
            kernel.put(kernel.fixed(at.NOW_LOW), low)
        kernel.put(kernel.fixed(at.RESOLUTION), width)
        is_new = kernel.compare(build.fsub(high, now), ">", width)
        turns = kernel.add_to(self.turns, 1)
        build.store(
            build.select(is_new, turns, build.load(self.turns_before_instant)), self.turns_before_instant
        )

    def _reach_horizon(self, key: ir.Value) -> None:
        """First bring all groups there. Then the clocks that are due there may ring."""
        kernel, build, horizon = self.kernel, self.kernel.builder, self.kernel.scale
        width = build.fmul(real(native.TIME_RESOLUTION), horizon)
        tangents.write(kernel, kernel.fixed(kernel.space.cause), tangents.zero(kernel))
        with kernel.when(build.not_(kernel.is_set(kernel.fixed(at.CLOSING)))):
            gap = build.fsub(horizon, kernel.now()[0])
            kernel.give_up_unless(kernel.compare(gap, ">", build.fmul(real(4), width)))
            kernel.put(kernel.fixed(at.CLOSING), whole(1))
            self._move_to(horizon, real(0), width)
            self._run_script("horizon")
            build.branch(self.draining)
        build.cbranch(kernel.compare(key, "<=", build.fadd(horizon, width)), self.ringing, self.ending)

    def _end(self) -> None:
        self._run_script("end")
        self.kernel.put(self.kernel.fixed(at.DEBT), whole(0))
        self._report(native.FINISHED)

    def _report(self, outcome: int) -> None:
        kernel = self.kernel
        kernel.put(kernel.fixed(native.EXPRESS_UNDERWAY), real(1))
        kernel.put(kernel.fixed(native.EXPRESS_NOW), kernel.now()[0])
        kernel.builder.ret(real(outcome))
