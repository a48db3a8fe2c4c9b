"""Fires the enabled actions of an instant, one at a time, in their order."""

from __future__ import annotations

import math

from hyipa.engine.changes import settle, store
from hyipa.engine.codes import (
    BLOW_UP,
    CARRY,
    COMPLAINT,
    GAUGE,
    INDUCED,
    NO_ROOM,
    NOT_A_NUMBER,
    PROBE,
    PROBED,
    REQUIRE,
    START_AFTER,
    START_AT,
    STOPPED,
    STORE,
    TIED_STOP,
    UNMET,
)
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.event_factors import start_factor
from hyipa.engine.groups import act_for, fingerprint, touch
from hyipa.engine.journal import count_firing, doubt, fail, log_event, note_accesses
from hyipa.engine.queues import from_now, heap_pop
from hyipa.engine.rows import add_row, cause_row, copy_row, total_derivative
from hyipa.engine.signs import evaluate
from hyipa.engine.state import ActionState, PathState
from hyipa.engine.tables import FormulaRow, Output
from hyipa.engine.timers import cancel, expire, instance_row, rank_newest, remove_first, show_first, start
from hyipa.engine.triggers import announce, holds, reconsider, trigger
from hyipa.native import AGREEMENT, CANCELLATION


@subroutine
def compute(path: PathState, index: int) -> None:
    """Evaluate a formula and its total derivatives before any is written, so that all see one state."""
    formula = path.tables.formulas[index]
    for group in formula.groups:
        touch(path, group)
    evaluate(path, index)
    if formula.sensitive and path.options.lanes:
        for k in range(len(formula.outputs)):
            output = formula.outputs[k]
            if len(output.terms):
                cancellation = AGREEMENT if output.role in (PROBE, GAUGE) else CANCELLATION
                total_derivative(path, output, path.tables.spare_row + k, cancellation)


@compiled
def _start_timer(path: PathState, output: Output, value: float, row: int) -> None:
    high, low = value, 0.0
    if output.role == START_AFTER:
        high, low = from_now(path, value)
        if not len(output.terms):
            row = cause_row(path)
        elif path.cause:
            add_row(path, row, cause_row(path), start_factor(), CANCELLATION)
    start(path, output.target, high, low, row)


@subroutine
def commit(path: PathState, formula: FormulaRow) -> None:
    """Act on each output of the formula just computed. What an instance carries follows its start."""
    tables, carried, started = path.tables, 0, 0
    for k in range(len(formula.outputs)):
        output, value = formula.outputs[k], path.scratch.out[k]
        role, target = output.role, output.target
        row = tables.spare_row + k if len(output.terms) else tables.cause_row
        if role == STORE:
            if not abs(value) < math.inf:
                fail(path, BLOW_UP if abs(path.values[target]) > 1e100 else NOT_A_NUMBER, target)
                return
            store(path, target, value, row)
        elif role in (START_AFTER, START_AT):
            _start_timer(path, output, value, row)
            carried, started = 0, target
        elif role == CARRY:
            path.carried[path.newest_instance * tables.most_carried + carried] = value
            carried += 1
            copy_row(path, instance_row(path, path.newest_instance) + carried, row)
            timer = path.timers[started]
            if carried <= timer.ranks and math.isnan(value):
                fail(path, NOT_A_NUMBER, target)
            if carried == timer.ranks:
                rank_newest(path, timer)
        elif value == 0 and role == REQUIRE:
            fail(path, UNMET, target)
            return
        elif value == 0 and path.masks[row] and (role == PROBE or abs(fingerprint(path, row)) > 1):
            doubt(path, PROBED, target)


@compiled
def _fire(path: PathState, index: int, action: ActionState) -> None:
    cause = action.cause
    act_for(path, cause)
    path.firings += 1
    count_firing(path, index)
    if action.logged and not path.opening:
        log_event(path, index, action.kind, True)
    if path.tied:
        note_accesses(path, action.reads, False)
        if action.stops:
            doubt(path, TIED_STOP, index)
    if action.timer >= 0:
        path.timers[action.timer].consumed = 1
    for rival in action.rivals:
        path.actions[rival].pending = max(path.actions[rival].pending - 1, 0)
    if action.expires >= 0:
        expire(path, action.expires)
    else:
        if action.takes >= 0:
            show_first(path, action.takes)
            settle(path)
            act_for(path, cause)
        compute(path, action.formula)
        if action.takes >= 0:
            remove_first(path, action.takes)
        for timer in action.cancels:
            cancel(path, timer)
        commit(path, path.tables.formulas[action.formula])
    for follower in action.followers:
        trigger(path, follower, cause, INDUCED)
    settle(path)
    if action.stops:
        act_for(path, cause)
        fail(path, STOPPED, index)
        return
    announce(path)
    if action.level:
        reconsider(path, index, cause, INDUCED)


@subroutine
def fire_enabled(path: PathState, end: int, until_event: int) -> None:
    """Fire the enabled actions that come before action `end`, until the path has had `until_event` events."""
    while path.enabled[0] and path.enabled[1] < end and not path.status and path.event_count < until_event:
        index = path.enabled[1]
        action = path.actions[index]
        if action.is_last and action.pending and path.keys[path.winners[1]] <= path.now + path.resolution:
            return  # Something else is due in this instant, and may yet save the invariant or undo the record.
        if path.instances_live + path.tables.most_starts > path.instance_room:
            fail(path, NO_ROOM, index)
            return
        enabled = action.pending > 0 and holds(path, action, action.condition)
        if action.pending > 1:
            action.pending -= 1
        else:
            action.pending = action.queued = 0
            heap_pop(path.enabled)
        if path.tied and not enabled and not action.level:
            # In another order it might have been enabled.
            act_for(path, action.cause)
            note_accesses(path, action.reads, False)
        if not enabled or (action.waits and path.timers[action.expires].round == path.round):
            continue
        if not action.fails:
            _fire(path, index, action)
        elif not path.closing or action.kind == INDUCED:
            fail(path, COMPLAINT, index)
