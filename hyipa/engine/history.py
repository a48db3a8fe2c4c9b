"""The past of each delayed expression, as a chain of segments on which it and its derivatives are polynomials.

*Channel* 0 of a segment is the expression, and channel 1 + i its derivative in lane i. The last segment of a chain
is *open*: it begins at present, and holds the series of the step to come. Segment 0 stands for none.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import FORGOTTEN, SMOOTH, TERMS
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import fail
from hyipa.engine.records import Array
from hyipa.engine.rows import row_of
from hyipa.engine.state import DelayState, PathState
from hyipa.native import TIME_RESOLUTION

_REACH = 2.0
"""A delay keeps so many times the longest lag that it has had."""


@compiled
def segment_size(path: PathState) -> int:
    return path.options.lanes + (1 + path.options.lanes) * TERMS


@compiled
def shift_of(path: PathState, segment: int) -> Array[float]:
    """The τ′ of the event with which it begins, unless it begins smoothly."""
    return path.history + segment * segment_size(path)


@compiled
def polynomial_of(path: PathState, segment: int, channel: int) -> Array[float]:
    return shift_of(path, segment) + (path.options.lanes + channel * TERMS)


@compiled
def degree_of(c: Array[float]) -> int:
    degree = TERMS - 1
    while degree and c[degree] == 0:
        degree -= 1
    return degree


@subroutine
def value_and_slope(c: Array[float], s: float) -> tuple[float, float]:
    value = slope = 0.0
    for k in range(degree_of(c), -1, -1):
        slope = slope * s + value
        value = value * s + c[k]
    return value, slope


@subroutine
def recentre(c: Array[float], s: float, recentred: Array[float]) -> None:
    """The coefficients of the same polynomial about s."""
    for k in range(TERMS):
        recentred[k] = c[k]
    degree = degree_of(c) if s else 0
    for lowest in range(degree):
        for k in range(degree - 1, lowest - 1, -1):
            recentred[k] += s * recentred[k + 1]


@subroutine
def open_segment(path: PathState, delay: DelayState) -> None:
    new = path.free_segment
    if new:
        path.free_segment = path.segments[new].later
    else:
        path.segments_used += 1
        new = path.segments_used
    path.segments_live += 1
    delay.count += 1
    segment = path.segments[new]
    segment.start = segment.end = segment.origin = path.now
    segment.end_low, segment.unit, segment.span, segment.error, segment.noise = 0.0, 1.0, math.inf, 0.0, 0.0
    segment.order, segment.earlier, segment.later = SMOOTH, delay.open, 0
    for k in range(segment_size(path)):
        shift_of(path, new)[k] = 0.0
    path.segments[delay.open].later = new
    delay.open = new


@subroutine
def begin_history(path: PathState, delay: DelayState, slot: int) -> None:
    """Before time 0 the expression is what the set-up has left in `slot`."""
    open_segment(path, delay)
    delay.oldest = delay.cursor = delay.open
    before = path.segments[delay.open]
    before.start, before.unit = -math.inf, path.horizon if path.horizon > 0 else 1.0
    polynomial_of(path, delay.open, 0)[0] = path.values[slot]
    for lane in range(path.options.lanes):
        polynomial_of(path, delay.open, 1 + lane)[0] = row_of(path, slot)[lane]
    open_segment(path, delay)


@subroutine
def release(path: PathState, delay: DelayState, index: int) -> None:
    """Take a closed segment out of its chain. The one before it, if any, now covers its time."""
    segment = path.segments[index]
    path.segments[segment.earlier].later = segment.later
    path.segments[segment.later].earlier = segment.earlier
    if delay.oldest == index:
        delay.oldest = segment.later
    if delay.cursor == index:
        delay.cursor = segment.earlier
    segment.later, path.free_segment = path.free_segment, index
    path.segments_live -= 1
    delay.count -= 1


@compiled
def forget_the_distant_past(path: PathState, delay: DelayState) -> None:
    needed = path.now - _REACH * delay.longest
    while delay.count > delay.fewest_kept and delay.oldest != delay.cursor:
        if not path.segments[delay.oldest].end < needed:
            break
        release(path, delay, delay.oldest)


@compiled
def slack(path: PathState) -> float:
    """Times in the past that differ by less than this are one."""
    return 2 * TIME_RESOLUTION * path.now


@subroutine
def seek(path: PathState, delay: DelayState) -> None:
    """Put the cursor on the closed segment that the lag points at, or on the later of two."""
    time = path.now - path.values[delay.lag_slot] + slack(path)
    while time >= path.segments[delay.cursor].end and path.segments[delay.cursor].later != delay.open:
        delay.cursor = path.segments[delay.cursor].later
    while time < path.segments[delay.cursor].start:
        if delay.cursor == delay.oldest:
            fail(path, FORGOTTEN, delay.number)
            return
        delay.cursor = path.segments[delay.cursor].earlier


@subroutine
def forget_past_derivatives(path: PathState) -> None:
    for segment in range(1, path.segments_used + 1):
        for lane in range(path.options.lanes):
            shift_of(path, segment)[lane] = 0.0
            for k in range(TERMS):
                polynomial_of(path, segment, 1 + lane)[k] = 0.0
