"""The event loop: starts a path, takes it on round by round, and ends it."""

from __future__ import annotations

import math

from hyipa.engine.arrivals import find_arrivals, pass_arrivals
from hyipa.engine.changes import enter_mode, outdate, settle, watch
from hyipa.engine.codes import AT_HORIZON, ENDED, EXOGENOUS, NO_ROOM, SEGMENTS_IN_HAND, STOPPED, TIME_SLOT
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.firing import commit, compute, fire_enabled
from hyipa.engine.groups import act_for, expand, touch
from hyipa.engine.history import forget_past_derivatives
from hyipa.engine.journal import count_firing, doubt, fail, new_piece, note_access, note_accesses
from hyipa.engine.primitives import bits_as_float, copy_words, power_of_two_below, scramble
from hyipa.engine.queues import clear_alarm, pop, push, rank
from hyipa.engine.rows import clear_row, row_of
from hyipa.engine.signs import is_switching, new_cause, note_cause, wake
from hyipa.engine.state import PathState
from hyipa.engine.stepping import plan
from hyipa.engine.timers import expire, instance_row
from hyipa.engine.triggers import announce, reconsider
from hyipa.native import ORDER, TIME_RESOLUTION

NEVER = 1 << 62
"""An event count that no path reaches."""


@subroutine
def _trace_everything(path: PathState) -> None:
    for slot in range(path.tables.slot_count if path.options.piece_room else 0):
        if path.slots[slot].traced:
            new_piece(path, slot, 1.0)


@compiled
def _reset_derivatives(path: PathState, rows: int) -> None:
    for row in range(rows):
        clear_row(path, row)
    for lane in range(path.options.lanes):
        parameter = path.options.parameters[lane]
        row_of(path, parameter)[lane] = 1.0
        path.masks[parameter] = 1 << (lane // path.options.span)


@subroutine
def reset(path: PathState, seed: int, number: int) -> None:
    copy_words(path.state, path.options.initial, path.options.state_size)
    _reset_derivatives(path, path.tables.slot_count)
    path_key = scramble(seed ^ scramble(number + 1))
    for stream in path.tables.streams:
        path.values[stream.slot] = bits_as_float(scramble(path_key ^ stream.key))
    path.scratch.fuel -= path.tables.slot_count


@subroutine
def set_up(path: PathState) -> None:
    """Give a path that was just reset its initial values, timers and signs."""
    tables = path.tables
    _trace_everything(path)
    for index in range(tables.group_count):
        group = path.groups[index]
        group.order = ORDER if group.exact or group.kept or len(group.delays) else path.options.order
        if not group.exact:
            group.scale = power_of_two_below(path.horizon) if path.horizon > 0 else 1.0
        touch(path, index)
    for formula in tables.setup:
        compute(path, formula)
        commit(path, tables.formulas[formula])
    watch(path, tables.watches, 1)
    for slot in tables.initial_modes:
        enter_mode(path, slot)
    for index in range(tables.derived_count):
        outdate(path, index)
    settle(path)
    announce(path)
    for index in range(tables.action_count):
        if path.actions[index].level:
            reconsider(path, index, 0, EXOGENOUS)
    fire_enabled(path, tables.first_public_action, NEVER)
    path.opening = 0
    # The first round goes on where the set-up ended, but measures edges from the signs that it left.
    path.round += 1
    for index in range(tables.group_count):
        path.groups[index].round = path.round


@compiled
def _next_instant(path: PathState) -> tuple[float, float, float]:
    """Its time as high + low, and how uncertain that is."""
    if path.opened[0] or path.enabled[0]:
        return path.now, path.now_low, 0.0
    first = path.winners[1]
    if path.keys[first] == math.inf:
        return path.horizon, 0.0, 0.0
    alarm = path.alarms[first]
    if alarm.high + max(alarm.width, TIME_RESOLUTION * alarm.high) >= path.horizon:
        return path.horizon, 0.0, alarm.width if alarm.high - alarm.width <= path.horizon else 0.0
    return alarm.high, alarm.low, alarm.width


@compiled
def _gather(path: PathState, high: float, low: float, width: float) -> None:
    """Move to the next instant, and take everything that is due in it off the agenda."""
    width = max(width, TIME_RESOLUTION * high)
    latest, exact = high + width, high == path.horizon
    path.closing = exact
    while path.keys[path.winners[1]] <= latest:
        item = path.winners[1]
        rank(path, item, math.inf)
        push(path.due, item)
        if item < path.tables.timer_count and not exact and not path.opened[0]:
            # A timer knows its time better than a root does.
            high, low, exact = path.alarms[item].high, path.alarms[item].low, True
    if (high - path.now) + (low - path.now_low) > 0:
        path.now, path.now_low = high, low
        path.values[TIME_SLOT] = high
    if path.now - path.instant_began > width:
        path.gap, path.instant_began = path.now - path.instant_began, path.now
        path.firings_this_instant = 0
        path.instant += 1
    else:
        count_firing(path, -1)
    path.resolution = width


@subroutine
def _note_what_causes_read(path: PathState) -> None:
    for place in range(1, path.changed[0] + 1):
        surface = path.surfaces[path.changed[place]]
        if is_switching(surface):
            path.cause = surface.cause
            note_access(path, surface.sign_slot, True)
            note_accesses(path, surface.reads, False)
    for place in range(1, path.due[0] + 1):
        if path.due[place] < path.tables.timer_count:
            timer = path.timers[path.due[place]]
            path.cause = timer.cause
            note_accesses(path, timer.reads, False)
    path.cause = 0


@compiled
def _find_causes(path: PathState) -> None:
    """Every τ′ is found before anything fires, from the flows that led here."""
    timer_count = path.tables.timer_count
    path.cause_count, path.first_cause, path.tied = 0, -1, 0
    for place in range(1, path.due[0] + 1):
        item = path.due[place]
        if item >= timer_count:
            wake(path, item - timer_count, True)
        else:
            timer = path.timers[item]
            timer.cause = new_cause(path, timer.level_slot, 1.0)
            note_cause(path, timer.cause)
    for index in range(path.tables.group_count if path.closing else 0):
        if path.groups[index].round != path.round:
            wake(path, index, False)
    if path.has_arrivals:
        find_arrivals(path)
    if path.tied:
        _note_what_causes_read(path)


@compiled
def _open_round(path: PathState) -> None:
    path.in_round = 1
    path.firings += 1
    path.scratch.fuel -= 4
    _find_causes(path)
    if path.has_arrivals:
        pass_arrivals(path)
    while path.due[0]:
        item = pop(path.due)
        if item < path.tables.timer_count:
            act_for(path, path.timers[item].cause)
            expire(path, item)
            if path.stale[0] or path.outdated[0]:
                settle(path)
    if path.flips[0]:
        settle(path)
    announce(path)


@compiled
def _close_round(path: PathState) -> None:
    act_for(path, 0)
    while path.opened[0]:
        index = pop(path.opened)
        if path.closing:
            clear_alarm(path, path.tables.timer_count + index)
        else:
            plan(path, index)
    path.round += 1
    path.in_round = 0
    if path.closing and not path.enabled[0] and not path.status:
        more_is_due = path.keys[path.winners[1]] <= path.now + path.resolution
        path.status = 0 if more_is_due else STOPPED


@subroutine
def run_until(path: PathState, time: float, event: int) -> bool:
    """Go on until the next round lies past `time`, `event` events have happened, or the path stops or fails.

    Returns False if the fuel ran out first. A pause leaves no trace on the path.
    """
    while not path.status and path.event_count < event:
        if path.scratch.fuel <= 0:
            return False
        if not path.in_round:
            if path.segments_live + SEGMENTS_IN_HAND * path.tables.delay_count > path.segment_room:
                fail(path, NO_ROOM, -1)
                break
            high, low, width = _next_instant(path)
            if high > time:
                break
            _gather(path, high, low, width)
            _open_round(path)
        fire_enabled(path, path.tables.action_count, event)
        if not path.status and path.event_count < event:
            _close_round(path)
    return True


@subroutine
def end(path: PathState) -> None:
    """Total the costs. After a stop the cause is still open, so they get the total derivative x′ + f τ′."""
    if path.closing and path.shifting_instant == path.instant:
        # The horizon may have been brought forward to an event that had already happened.
        doubt(path, AT_HORIZON, path.shifting_event)
    status, subject = path.status, path.subject
    path.status = path.tied = 0
    for formula in path.tables.finale:
        compute(path, formula)
        commit(path, path.tables.formulas[formula])
    if path.options.piece_room:
        for index in range(path.tables.group_count):
            touch(path, index)
            expand(path, path.groups[index])
        act_for(path, 0)
        _trace_everything(path)
    if status != STOPPED:
        path.status, path.subject = status, subject
    elif not path.status:
        path.status = ENDED


@subroutine
def reopen(path: PathState) -> None:
    """Let a path that has ended go on to a later horizon. Parameters may have changed, so all is evaluated anew."""
    path.status = path.closing = path.in_round = 0
    for index in range(path.tables.group_count):
        touch(path, index)
    for index in range(path.tables.derived_count):
        outdate(path, index)
    settle(path)


@subroutine
def forget_derivatives(path: PathState) -> None:
    """Of a path that has ended, as if the parameters acted only from now on."""
    _reset_derivatives(path, instance_row(path, path.instances_used))
    forget_past_derivatives(path)
