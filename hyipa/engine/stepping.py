"""Plans a block's next step: chooses the stepper, finds the first root and sets the alarm."""

from __future__ import annotations

import math

from hyipa.engine.blocks import expand, trace_block
from hyipa.engine.branch_points import has_bases, leap, question_infinite_slopes, question_steep_tangents
from hyipa.engine.collocation import implicit_step
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import fail
from hyipa.engine.layout import (
    BLOW_UP,
    COMPLAINT,
    LARGEST_IMPLICIT,
    NOT_A_NUMBER,
    SINGULAR,
    SURFACE_NOT_A_NUMBER,
    TOO_MANY_STEPS,
    Block,
    Machine,
    Surface,
)
from hyipa.engine.primitives import power_of_two_below
from hyipa.engine.queues import TIME_RESOLUTION, clear_alarm, from_now, set_alarm
from hyipa.engine.roots import FLAT_CROSSING, NOTHING, TOUCH, first_change
from hyipa.engine.taylor import TINY, looks_stiff, nears_multiple_zero, taylor_step
from hyipa.native import KEEP_SIGN, NEGLIGIBLE_RATE, ORDER, ROUNDING, ROW

_FIRST_PATIENCE = 8
_HOP = 2.0**-38
"""The share of the time that a step takes at the zero of a high power."""

_WIDEST_INSTANT = 2.0**-33
"""However uncertain a root is, it is tied only with what lies within this share of its time."""


@subroutine
def _diagnose(m: Machine, block: Block) -> None:
    for state in block.states:
        for k in range(state.degree + 1 if block.exact else 2):
            coefficient = m.work[state.series + k]
            if not abs(coefficient) < math.inf:
                overflowed = abs(m.work[state.series]) > 1e150
                fail(m, BLOW_UP if overflowed else NOT_A_NUMBER, state.slot)
    fail(m, BLOW_UP, block.states[0].slot)


@compiled
def _runaway(m: Machine, block: Block, s: float) -> int:
    """A state that grows ever faster, and by much of itself over a few steps."""
    for state in block.states:
        c = m.work + state.series
        if (c[0] > 0) == (c[1] > 0) == (c[2] > 0) and 0 < abs(c[0]) <= 1024 * s * abs(c[1]):
            return state.slot
    return -1


@compiled
def _run_out(m: Machine, block: Block, s: float) -> float:
    """Steps shrink without end as a state under a root nears 0. Finish its way along the tangent.

    Returns the length of that last step, or 0 if this is not what is happening.
    """
    rooted, last = False, 0.0
    for control in block.controls:
        rooted = rooted or (control.limit == KEEP_SIGN and m.work[control.series + ROW - 1] != 0)
    for state in block.states:
        c = m.work + state.series
        if rooted and last == 0 and 0 < -c[0] / c[1] <= 64 * s:
            last, block.extinct = -c[0] / c[1], state.slot
            block.flat = abs(c[2]) * last > 0.01 * abs(c[1])
    if last:
        block.mask = 0
        for control in block.controls:
            for k in range(2, ORDER + 1):
                m.work[control.series + k] = 0.0
    return last * block.unit


@subroutine
def _try_implicit(m: Machine, index: int, wish: float, shortest: float, singular: bool) -> float:
    block = m.blocks[index]
    if len(block.states) > LARGEST_IMPLICIT:
        return math.nan
    expand(m, block)
    h = implicit_step(m, index, min(wish, (m.horizon - m.now) * 1.001), shortest, singular)
    if math.isnan(h):
        expand(m, block)
    return h


@subroutine
def _series_step(m: Machine, index: int) -> float:
    block = m.blocks[index]
    remaining, finest = m.horizon - m.now, TIME_RESOLUTION * m.now
    m.step_count += 1
    if m.step_count > m.most_events:
        fail(m, TOO_MANY_STEPS, index)
    if block.jumped:
        block.jumped = block.stiff = block.calm = 0
    block.shift = 0.0
    if m.count and has_bases(m, block):
        h = leap(m, index)
        if h > 0:
            return h
    if block.stiff:
        h = _try_implicit(m, index, block.stride, min(2 * block.scale, remaining), False)
        if h > 0:
            return h
        block.stiff = 0
    h = taylor_step(m, block)
    if math.isnan(h):
        shortest = max(256 * finest, 1e-30 * m.horizon)
        h = _try_implicit(m, index, max(block.stride, block.scale), shortest, True)
        if math.isnan(h) or block.forced > 64:
            fail(m, SINGULAR, index)
        else:
            block.scale = power_of_two_below(h)
            question_infinite_slopes(m, block)
        return h
    if m.count and h < max(2.0**-36 * m.now, 1e-28 * m.horizon):
        question_steep_tangents(m, block)
    if h < _HOP * m.now and nears_multiple_zero(m, block):
        block.scale = power_of_two_below(_HOP * m.now)
        return _HOP * m.now
    if h < 8 * finest:
        if _runaway(m, block, h / block.unit) >= 0 and h < finest:
            fail(m, BLOW_UP, _runaway(m, block, h / block.unit))
        last = _run_out(m, block, h / block.unit)
        if last:
            return last
    block.calm += 1
    patience = _FIRST_PATIENCE << block.patience
    worthwhile = block.calm >= patience and 64 * h < remaining
    if worthwhile and (block.calm >= 32 * patience or looks_stiff(m, block, h / block.unit)):
        block.calm = 0
        longer = _try_implicit(m, index, 32 * h, 8 * h, False)
        if longer > 0:
            block.stiff, block.patience = 1, 0
            return longer
        block.patience = min(block.patience + 1, 12)
        h = taylor_step(m, block)
    if not h >= finest * 2.0**-20:
        fail(m, SINGULAR, index)
    return h


@compiled
def _falls(m: Machine, block: Block, surface: Surface) -> bool:
    if surface.degree == 0 or not m.work[surface.series + 1] < 0:
        return False
    speed = m.work[surface.series + 1] / block.unit
    return speed < -NEGLIGIBLE_RATE - m.precision * m.work[surface.noise + 1]


@compiled
def plan(m: Machine, index: int) -> None:
    block = m.blocks[index]
    block.root = block.touched = -1
    block.flat = 0
    if block.health != 0:
        _diagnose(m, block)
        return
    remaining = m.horizon - m.now
    if block.exact:
        limit, precision = remaining, ROUNDING
    else:
        limit, precision = min(_series_step(m, index), remaining) / block.unit, m.precision
        if m.status:
            return
    if m.tracing:
        trace_block(m, block)
    width = 0.0
    for each in block.surfaces:
        surface = m.surfaces[each]
        if not surface.watch:
            continue
        c, lead = m.work + surface.series, surface.lead
        if surface.expiry >= 0 and _falls(m, block, surface):
            fail(m, COMPLAINT, surface.expiry)
        elif math.isnan(c[0]):
            fail(m, SURFACE_NOT_A_NUMBER, each)
        elif lead < surface.degree and c[lead] * m.values[surface.sign_slot] > 0:
            floor = TINY if lead else TINY + precision * m.work[surface.noise]
            s, spread, found = first_change(
                c + lead, surface.degree - lead, limit, floor, precision, m.shifted
            )
            if found != NOTHING:
                limit, width = s, spread
                block.root, block.touched = (-1, each) if found == TOUCH else (each, -1)
                block.flat |= found == FLAT_CROSSING
    h = limit * block.unit
    if h < remaining or block.root >= 0:
        high, low = from_now(m, h)
        set_alarm(m, m.timer_count + index, high, low, min(width * block.unit, _WIDEST_INSTANT * high))
    else:
        clear_alarm(m, m.timer_count + index)
