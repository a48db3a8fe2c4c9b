"""Gives a group the series of its delayed values, from their histories.

A delayed value y(t) = u(t − d) is a state whose series the kernels take as given. Two more states integrate u and d
from 0 over each step, so their series come from either stepper. Where d moves, or y reads the step that is being
made, each series depends on the other, and they are worked out in turn until they agree.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import LAG, NO_LAG, NOISE, SOURCE, TERMS, UNEVEN_LAG
from hyipa.engine.compiling import compiled, detour, subroutine
from hyipa.engine.history import (
    begin_history,
    degree_of,
    polynomial_of,
    recentre,
    seek,
    slack,
    value_and_slope,
)
from hyipa.engine.journal import fail, new_piece
from hyipa.engine.merging import noise_in
from hyipa.engine.primitives import call_kernel
from hyipa.engine.records import Array
from hyipa.engine.roots import size_of
from hyipa.engine.rows import add_row, clear_row, row_of, set_lane
from hyipa.engine.state import DelayState, GroupState, PathState
from hyipa.native import CANCELLATION, LANES, ORDER, ROW

SHORTEST_SHARE, LONGEST_SHARE = 0.125, 2.0
"""Series that are worked out in turn agree for steps between these multiples of their unit."""

_MOST_TURNS = 64


@compiled
def is_live(delay: DelayState) -> bool:
    """Whether it reads the step that is being made."""
    return delay.is_instant != 0 or delay.overlaps != 0


@compiled
def has_instant_delay(path: PathState, group: GroupState) -> bool:
    found = False
    for each in group.delays:
        found |= path.delays[each].is_instant != 0
    return found


@compiled
def _segment_read(delay: DelayState) -> int:
    return delay.open if is_live(delay) else delay.cursor


@subroutine
def publish(
    path: PathState, group: GroupState, delay: DelayState, channel: int, integral: Array[float]
) -> None:
    """Put into the open segment the rate of an integral's series."""
    c, stride = polynomial_of(path, delay.open, channel), LANES if channel else 1
    for k in range(TERMS):
        c[k] = (k + 1) * integral[(k + 1) * stride] / group.unit
    path.segments[delay.open].unit, path.segments[delay.open].noise = group.unit, delay.noise


@compiled
def publish_value(path: PathState, group: GroupState, delay: DelayState) -> None:
    publish(path, group, delay, 0, path.work + group.states[delay.source].series)


@subroutine
def motion(path: PathState, group: GroupState, delay: DelayState, moves: Array[float]) -> int:
    """The series of how far t − d has moved since the step began. Returns its degree."""
    integral, degree = path.work + group.states[delay.lag].series, 0
    for k in range(TERMS):
        moves[k] = 0.0 if delay.is_still or k == 0 else -(k + 1) * integral[k + 1] / group.unit
        degree = k if moves[k] != 0 else degree
    moves[1] += group.unit
    if abs(moves[1]) < 64 * path.options.precision * group.unit:
        moves[1] = 0.0
    return max(degree, 1)


@subroutine
def heading(path: PathState, group: GroupState, delay: DelayState) -> float:
    """The sign of the way that t − d goes."""
    moves = path.scratch.polynomials
    for k in range(1, motion(path, group, delay, moves) + 1):
        if moves[k] != 0:
            return math.copysign(1.0, moves[k])
    return 0.0


@subroutine
def _take_powers(path: PathState, group: GroupState, delay: DelayState, unit: float) -> None:
    """Of the motion, in a segment's unit. Row j of the table is the j-th power."""
    moves, powers = path.scratch.polynomials, path.work + delay.work
    delay.is_straight = motion(path, group, delay, moves) == 1
    delay.pace = moves[1] / unit
    if delay.is_straight:
        return
    for k in range(ORDER + 1):
        powers[ROW + k] = moves[k] / unit if k < TERMS else 0.0
    for j in range(2, TERMS):
        for k in range(j, ORDER + 1):
            total = 0.0
            for i in range(1, k - j + 2):
                total += powers[ROW + i] * powers[(j - 1) * ROW + k - i]
            powers[j * ROW + k] = total
    path.scratch.fuel -= 100


@subroutine
def _compose(path: PathState, delay: DelayState, c: Array[float], series: Array[float]) -> None:
    """The series in this step of a polynomial about the point that is read."""
    powers, degree, power = path.work + delay.work, degree_of(c), 1.0
    series[0] = c[0]
    for k in range(1, ORDER + 1):
        power *= delay.pace
        series[k] = c[k] * power if delay.is_straight and k <= degree else 0.0
    for j in range(1, 1 if delay.is_straight else degree + 1):
        for k in range(j, ORDER + 1):
            series[k] += c[j] * powers[j * ROW + k]


@subroutine
def _replace(path: PathState, old: Array[float], stride: int, new: Array[float], noise: float) -> bool:
    """Returns whether the series was already as good."""
    changes = path.scratch.polynomials + 2 * ROW
    for k in range(ORDER + 1):
        changes[k], old[k * stride] = new[k] - old[k * stride], new[k]
    for s in (SHORTEST_SHARE, LONGEST_SHARE):
        if not size_of(changes, ORDER, s) <= path.options.precision * size_of(new, ORDER, s) + noise:
            return False
    return True


@subroutine
def _read(path: PathState, group: GroupState, delay: DelayState, index: int) -> bool:
    """Make the value and series of y from a segment. Returns whether they are as they were."""
    segment, state = path.segments[index], group.states[delay.reader]
    about, series = path.scratch.polynomials, path.scratch.polynomials + ROW
    offset = (path.now - segment.origin) - path.values[delay.lag_slot]
    if index != delay.open:
        offset = min(max(offset, segment.start - segment.origin), segment.end - segment.origin)
    delay.position = offset / segment.unit
    recentre(polynomial_of(path, index, 0), delay.position, about)
    _compose(path, delay, about, series)
    delay.slope, present = about[1] / segment.unit, path.values[state.slot]
    noise = path.options.precision * (abs(series[0]) + abs(series[1])) + 2 * path.resolution * abs(
        delay.slope
    )
    if not delay.has_moved and abs(series[0] - present) <= noise < math.inf:
        series[0] = present  # It may have been put exactly on a surface.
    path.values[state.slot] = series[0]
    return _replace(path, path.work + state.series, 1, series, noise_in(path, delay.noise, 0))


@compiled
def _evaluate(path: PathState, delay: DelayState) -> Array[float]:
    """Apart from the usual outputs, since a group may be expanded while those are in use."""
    formula = path.tables.formulas[delay.formula]
    call_kernel(formula.kernel, path.values, formula.slots, path.work, path.scratch.recalled, 0.0, 0)
    return path.scratch.recalled


@subroutine
def _locate(path: PathState, group: GroupState, delay: DelayState) -> None:
    """Find the lag, and make a first series of y as if the lag stayed so."""
    state = group.states[delay.reader]
    if not delay.open:
        begin_history(path, delay, state.slot)
        group.recalled_mask |= path.masks[state.slot]
    for position in (delay.source, delay.lag):
        path.values[group.states[position].slot] = 0.0
        clear_row(path, group.states[position].slot)
    out, earlier = _evaluate(path, delay), path.values[delay.lag_slot]
    lag, delay.noise = out[LAG], out[NOISE]
    path.values[delay.lag_slot] = lag
    delay.longest = lag if lag > delay.longest else delay.longest
    blur = (
        0.0 if delay.is_still else 1e-9 * (delay.longest + group.unit * abs(path.slots[delay.lag_slot].rate))
    )
    if group.jumped and not abs(lag - earlier) <= blur:
        if delay.is_even and path.now > 0:
            fail(path, UNEVEN_LAG, delay.number)
        delay.has_moved, delay.has_landed, delay.exit = 1, 1, 0
        seek(path, delay)
    delay.is_instant = lag <= slack(path) and not delay.recedes
    if delay.is_instant:
        path.values[state.slot] = out[SOURCE] if group.jumped else path.values[state.slot]
        for k in range(ORDER + 1):
            path.work[state.series + k] = 0.0 if k else path.values[state.slot]
    else:
        delay.is_straight, delay.pace = 1, group.unit / path.segments[delay.cursor].unit
        _read(path, group, delay, delay.cursor)


@subroutine
def _agree(path: PathState, group: GroupState) -> bool:
    """Expand the group, and its delayed values from that, until they agree."""
    for _ in range(_MOST_TURNS):
        work, out = path.work + group.work, path.scratch.out
        group.health = call_kernel(group.expand, path.values, group.slots, work, out, group.unit, 0)
        path.scratch.fuel -= group.effort
        group.takes_turns, agrees = 0, True
        for each in group.delays:
            delay = path.delays[each]
            if is_live(delay):
                publish_value(path, group, delay)
            if is_live(delay) or not delay.is_still:
                group.takes_turns = 1
                _take_powers(path, group, delay, path.segments[_segment_read(delay)].unit)
                agrees &= _read(path, group, delay, _segment_read(delay))
        if agrees:
            return True
    return False


@compiled
def _differentiate(path: PathState, delay: DelayState, output: int, slot: int) -> None:
    """Give a slot the row and the rate of an output of the formula just evaluated."""
    clear_row(path, slot)
    path.slots[slot].rate = 0.0
    for term in path.tables.formulas[delay.formula].outputs[output].terms:
        partial = path.scratch.recalled[term.partial]
        if partial != 0 and term.slot != slot:
            add_row(path, slot, term.slot, partial, CANCELLATION)
            path.slots[slot].rate += partial * path.slots[term.slot].rate


@subroutine
def _take_row(path: PathState, group: GroupState, delay: DelayState) -> None:
    """y′ = u′ − u̇ d′, with a rate for which y′ + rate τ′ is the total derivative."""
    slot = group.states[delay.reader].slot
    _evaluate(path, delay)
    _differentiate(path, delay, LAG, delay.lag_slot)
    if delay.is_instant:
        _differentiate(path, delay, SOURCE, slot)
    else:
        clear_row(path, slot)
        path.slots[slot].rate = delay.slope
        for lane in range(path.options.lanes):
            c = polynomial_of(path, _segment_read(delay), 1 + lane)
            set_lane(path, slot, lane, value_and_slope(c, delay.position)[0])
    add_row(path, slot, delay.lag_slot, -delay.slope, CANCELLATION)
    path.slots[slot].rate -= delay.slope * path.slots[delay.lag_slot].rate


@detour
def expand_with_delays(path: PathState, group: GroupState) -> None:
    for each in group.delays:
        path.delays[each].recedes = 0
    while True:
        for each in group.delays:
            _locate(path, group, path.delays[each])
        group.agrees, must_redo = _agree(path, group), False
        for each in group.delays:
            delay = path.delays[each]
            if delay.is_instant and heading(path, group, delay) < 0:
                delay.recedes, must_redo = 1, True
        if not must_redo:
            break
    for each in group.delays:
        delay = path.delays[each]
        if path.options.lanes and not delay.overlaps:
            _take_row(path, group, delay)
        if group.jumped and path.slots[group.states[delay.reader].slot].traced:
            new_piece(path, group.states[delay.reader].slot, 1.0)


@subroutine
def require_lags(path: PathState, group: GroupState) -> None:
    for each in group.delays:
        delay = path.delays[each]
        if (delay.is_instant and delay.needs_lag) or (group.takes_turns and not group.agrees):
            fail(path, NO_LAG, each)


@subroutine
def _read_tangent(
    path: PathState, group: GroupState, delay: DelayState, lane: int, tangents: Array[float], is_first: bool
) -> bool:
    """Make the series of y′ in one lane, at first as if d′ stayed as it is. Returns whether it is as it was."""
    about, series = path.scratch.polynomials, path.scratch.polynomials + ROW
    slopes, state = path.work + delay.work, group.states[delay.reader]
    if is_live(delay) and not is_first:
        publish(path, group, delay, 1 + lane, tangents + group.states[delay.source].tangent)
    recentre(polynomial_of(path, _segment_read(delay), 1 + lane), delay.position, about)
    _compose(path, delay, about, series)
    integral = tangents + group.states[delay.lag].tangent
    for j in range(1 if is_first or delay.is_still else TERMS):
        moved = (
            row_of(path, delay.lag_slot)[lane]
            if is_first
            else (j + 1) * integral[(j + 1) * LANES] / group.unit
        )
        for k in range(j, ORDER + 1 if moved else 0):
            series[k] -= moved * slopes[k - j]
    if is_first and is_live(delay):
        for k in range(ORDER + 1):
            series[k] = 0.0 if k else row_of(path, state.slot)[lane]
    return _replace(path, tangents + state.tangent, LANES, series, noise_in(path, delay.noise, 1 + lane))


@compiled
def _take_slopes(path: PathState, delay: DelayState) -> None:
    """The series of u̇(t − d), in the row of the table of powers that no power uses."""
    about, index = path.scratch.polynomials, _segment_read(delay)
    recentre(polynomial_of(path, index, 0), delay.position, about)
    for k in range(TERMS):
        about[k] = (k + 1) * about[k + 1] / path.segments[index].unit if k + 1 < TERMS else 0.0
    _compose(path, delay, about, path.work + delay.work)


@detour
def expand_tangents_with_delays(
    path: PathState, group: GroupState, first: int, tangents: Array[float]
) -> None:
    for each in group.delays:
        _take_slopes(path, path.delays[each])
    for turn in range(_MOST_TURNS):
        agrees = turn > 0
        for each in group.delays:
            delay = path.delays[each]
            is_due = turn == 0 or is_live(delay) or not delay.is_still
            for lane in range(first, min(first + LANES, path.options.lanes) if is_due else 0):
                agrees &= _read_tangent(path, group, delay, lane, tangents + (lane - first), turn == 0)
        if agrees:
            return
        rows, work = path.rows + first, path.work + group.work
        call_kernel(group.tangent, rows, group.slots, work, tangents, group.unit, path.options.width)
        path.scratch.fuel -= group.effort
    group.agrees = 0


@subroutine
def recalled(path: PathState, delay: DelayState, channel: int, ahead: float) -> tuple[float, float]:
    """A channel and its slope, so much later in the past than what y reads at present."""
    unit = path.segments[delay.cursor].unit
    value, slope = value_and_slope(polynomial_of(path, delay.cursor, channel), delay.position + ahead / unit)
    return value, slope / unit
