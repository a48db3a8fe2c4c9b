"""Gives a group the series of its delayed values' derivatives, y′ = u′ − u̇ d′, from their histories."""

from __future__ import annotations

from hyipa.engine.codes import TERMS
from hyipa.engine.compiling import compiled, detour, subroutine
from hyipa.engine.composing import compose, replace_series
from hyipa.engine.history import (
    polynomial_of,
    recentre,
)
from hyipa.engine.merging import noise_in
from hyipa.engine.primitives import call_kernel
from hyipa.engine.recalling import MOST_TURNS, is_live, publish, segment_read
from hyipa.engine.records import Array
from hyipa.engine.rows import row_of
from hyipa.engine.state import DelayState, GroupState, PathState
from hyipa.native import LANES, ORDER, ROW


@subroutine
def _read_tangent(
    path: PathState, group: GroupState, delay: DelayState, lane: int, tangents: Array[float], is_first: bool
) -> bool:
    """Make the series of y′ in one lane, at first as if d′ stayed as it is. Returns whether it is as it was."""
    about, series = path.scratch.polynomials, path.scratch.polynomials + ROW
    slopes, state = path.work + delay.work, group.states[delay.reader]
    if is_live(delay) and not is_first:
        publish(path, group, delay, 1 + lane, tangents + group.states[delay.source].tangent)
    recentre(polynomial_of(path, segment_read(delay), 1 + lane), delay.position, about)
    compose(path, delay, about, series)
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
    return replace_series(
        path, tangents + state.tangent, LANES, series, noise_in(path, delay.noise, 1 + lane)
    )


@compiled
def _take_slopes(path: PathState, delay: DelayState) -> None:
    """The series of u̇(t − d), in the row of the table of powers that no power uses."""
    about, index = path.scratch.polynomials, segment_read(delay)
    recentre(polynomial_of(path, index, 0), delay.position, about)
    for k in range(TERMS):
        about[k] = (k + 1) * about[k + 1] / path.segments[index].unit if k + 1 < TERMS else 0.0
    compose(path, delay, about, path.work + delay.work)


@detour
def expand_tangents_with_delays(
    path: PathState, group: GroupState, first: int, tangents: Array[float]
) -> None:
    for each in group.delays:
        _take_slopes(path, path.delays[each])
    for turn in range(MOST_TURNS):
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
