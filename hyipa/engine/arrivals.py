"""The induced events of delays: a cursor reaches a jump or a kink of the past."""

from __future__ import annotations

from hyipa.engine.changes import settle
from hyipa.engine.codes import DELAY_TIE, INDUCED, JUMP, KINK
from hyipa.engine.compiling import compiled, detour
from hyipa.engine.composing import motion
from hyipa.engine.firing import commit, compute
from hyipa.engine.groups import act_for, touch
from hyipa.engine.history import shift_of
from hyipa.engine.journal import count_firing, doubt, log_event, note_access
from hyipa.engine.recording import later_side, neighbour
from hyipa.engine.rows import add_row, clear_row, set_lane
from hyipa.engine.signs import new_cause, note_cause
from hyipa.engine.state import DelayState, PathState
from hyipa.native import CANCELLATION


@compiled
def _has_arrived(path: PathState, delay: DelayState) -> bool:
    return delay.exit != 0 and path.groups[delay.group].round == path.round


@compiled
def _cause_of_arrival(path: PathState, delay: DelayState) -> int:
    """From τ − d = σ, the time of the break: τ′ = (σ′ + d′) / (1 − ḋ)."""
    group, row, later = path.groups[delay.group], path.tables.spare_row, later_side(path, delay)
    clear_row(path, row)
    for lane in range(path.options.lanes):
        set_lane(path, row, lane, shift_of(path, later)[lane])
    add_row(path, row, delay.lag_slot, 1.0, CANCELLATION)
    motion(path, group, delay, path.scratch.polynomials)
    pace = path.scratch.polynomials[1] / group.unit
    if pace * delay.exit > 0:
        return new_cause(path, row, 1 / pace)
    if path.masks[row] and path.segments[later].order == JUMP:
        doubt(path, DELAY_TIE, delay.number)
    return 0


@detour
def find_arrivals(path: PathState) -> None:
    for index in range(path.tables.delay_count):
        delay = path.delays[index]
        if _has_arrived(path, delay):
            delay.cause = _cause_of_arrival(path, delay)
            if path.segments[later_side(path, delay)].order <= KINK:
                note_cause(path, delay.cause)
        else:
            delay.cause = -1


@compiled
def _arrive(path: PathState, delay: DelayState) -> None:
    order = path.segments[later_side(path, delay)].order
    event = delay.jumps if order == JUMP else delay.kinks
    count_firing(path, event)
    touch(path, delay.group)
    if order <= KINK and path.actions[event].logged:
        log_event(path, event, INDUCED, order == JUMP)
    if order == JUMP:
        compute(path, path.actions[event].formula)
        commit(path, path.tables.formulas[path.actions[event].formula])
    elif order == KINK and path.tied:
        # What reads the value on a kink has a derivative on each side.
        note_access(path, path.groups[delay.group].states[delay.reader].slot, True)
    delay.cursor, delay.exit, delay.has_moved = neighbour(path, delay), 0, 1


@detour
def pass_arrivals(path: PathState) -> None:
    """Those with one cause pass together, so that nothing sees some without the others."""
    path.has_arrivals = 0
    for first in range(path.tables.delay_count):
        cause = path.delays[first].cause
        if cause < 0:
            continue
        act_for(path, cause)
        for index in range(first, path.tables.delay_count):
            delay = path.delays[index]
            if delay.cause == cause:
                delay.cause = -1
                if delay.exit:
                    _arrive(path, delay)
        settle(path)
