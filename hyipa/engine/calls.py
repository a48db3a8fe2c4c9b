"""The engine's one entry: does what a `Call` asks, to one path or to a batch of them."""

from __future__ import annotations

import math

from hyipa.engine.codes import (
    COMPARE,
    COPY,
    DOUBT,
    DOUBT_SUBJECT,
    DOUBT_TIME,
    EFFORT,
    END,
    END_TIME,
    ENDED,
    EVENT_COUNT,
    FIRST_COST,
    FORGET,
    NO_ROOM,
    REOPEN,
    RUN,
    RUN_BATCH,
    SCORE_SLOT,
    START,
)
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.copying import copy_path, same_future
from hyipa.engine.loop import NEVER, end, forget_derivatives, reopen, reset, run_until, set_up
from hyipa.engine.primitives import call_kernel
from hyipa.engine.rows import row_of
from hyipa.engine.state import Call, PathState
from hyipa.native import (
    EXPRESS_EVENTS,
    EXPRESS_NOW,
    EXPRESS_PAUSE_AT,
    EXPRESS_UNDERWAY,
    FINISHED,
    GAVE_UP,
    PAUSED,
)


@subroutine
def _report(call: Call, path: PathState) -> None:
    costs, lanes = path.tables.costs, path.options.lanes
    count = len(costs)
    size = FIRST_COST + count + (count + 1) * lanes
    result = call.results + call.number * size
    result[END_TIME], result[EVENT_COUNT] = path.now, path.event_count
    result[EFFORT] = path.event_count + 2 * path.step_count
    result[DOUBT], result[DOUBT_SUBJECT], result[DOUBT_TIME] = path.doubt, path.doubt_subject, path.doubt_time
    for k in range(count + 1):
        slot = costs[k] if k < count else SCORE_SLOT
        if k < count:
            result[FIRST_COST + k] = path.values[slot]
        for lane in range(lanes):
            result[FIRST_COST + count + k * lanes + lane] = row_of(path, slot)[lane]
    for column in range(size if call.varied and path.status != ENDED else 0):
        result[column] = math.nan


@compiled
def _run_express(call: Call, path: PathState) -> int:
    work, options = call.express_work, path.options
    before = work[EXPRESS_EVENTS]
    work[EXPRESS_PAUSE_AT] = min(before + max(path.scratch.fuel // 2, 1), options.most_events + 1)
    outcome = int(
        call_kernel(
            call.express, path.values, path.tables.costs, work, path.rows, path.horizon, options.width
        )
    )
    path.scratch.fuel -= 2 * int(work[EXPRESS_EVENTS] - before)
    path.now, path.event_count = work[EXPRESS_NOW], int(work[EXPRESS_EVENTS])
    if outcome == FINISHED and options.lanes:
        path.masks[SCORE_SLOT] = every_stretch = (1 << (options.width // options.span)) - 1
        for slot in path.tables.costs:
            path.masks[slot] = every_stretch
    return GAVE_UP if work[EXPRESS_EVENTS] > options.most_events else outcome


@compiled
def _begin(call: Call, path: PathState, in_express: bool) -> None:
    reset(path, call.seed, call.paths[call.number] if call.varied else call.number)
    lanes = path.options.lanes
    for lane in range(lanes if call.varied else 0):
        path.values[path.options.parameters[lane]] = call.values[call.number * lanes + lane]
    call.underway, call.in_express = 1, in_express
    if in_express:
        call.express_work[EXPRESS_UNDERWAY] = call.express_work[EXPRESS_EVENTS] = 0.0
    else:
        set_up(path)


@compiled
def _run_batch(call: Call, path: PathState) -> bool:
    """Run paths until the last is done or one fails. Returns False if a further call is needed."""
    while call.number < call.last:
        if path.scratch.fuel <= 0:
            return False
        if not call.underway:
            _begin(call, path, call.express != 0)
        if call.in_express:
            outcome = _run_express(call, path)
            if outcome == PAUSED:
                return False
            if outcome == GAVE_UP:
                _begin(call, path, False)
            else:
                path.status = ENDED
        if not call.in_express:
            if not run_until(path, math.inf, NEVER) or path.status == NO_ROOM:
                return False
            end(path)
        _report(call, path)
        call.underway = 0
        if path.status != ENDED and not call.varied:
            break
        path.status = ENDED
        call.number += 1
    return True


@compiled
def run(call: Call) -> None:
    path, verb = call.path, call.verb
    if verb == RUN_BATCH:
        call.answer = _run_batch(call, path)
    elif verb == START:
        reset(path, call.seed, call.number)
        set_up(path)
    elif verb == RUN:
        call.answer = run_until(path, call.until_time, call.until_event)
    elif verb == END:
        end(path)
        _report(call, path)
    elif verb == REOPEN:
        reopen(path)
    elif verb == FORGET:
        forget_derivatives(path)
    elif verb == COPY:
        copy_path(path, call.other)
    elif verb == COMPARE:
        call.answer = same_future(path, call.other)
