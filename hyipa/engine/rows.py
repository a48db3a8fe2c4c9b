"""Rows of derivatives. Work on a row costs only the stretches of it that are not zero."""

from __future__ import annotations

from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.event_factors import motion_factor
from hyipa.engine.primitives import add_or_cancel, any_lane, load_lanes, lowest_bit, no_lanes, store_lanes
from hyipa.engine.records import Array
from hyipa.engine.state import PathState
from hyipa.engine.tables import Output
from hyipa.native import LANES


@compiled
def row_of(path: PathState, row: int) -> Array[float]:
    return path.rows + row * path.options.width


@compiled
def cause_row(path: PathState) -> int:
    """The row that holds the τ′ of the present cause."""
    return path.tables.cause_row + path.cause


@subroutine
def copy_row(path: PathState, target: int, source: int) -> None:
    span = path.options.span
    remaining = path.masks[target] | path.masks[source]
    path.masks[target] = path.masks[source]
    while remaining:
        lane = lowest_bit(remaining) * span
        end = lane + span
        while lane < end:
            store_lanes(row_of(path, target) + lane, load_lanes(row_of(path, source) + lane))
            lane += LANES
        remaining &= remaining - 1


@subroutine
def clear_row(path: PathState, row: int) -> None:
    span = path.options.span
    remaining = path.masks[row]
    path.masks[row] = 0
    while remaining:
        lane = lowest_bit(remaining) * span
        end = lane + span
        while lane < end:
            store_lanes(row_of(path, row) + lane, no_lanes())
            lane += LANES
        remaining &= remaining - 1


@compiled
def set_lane(path: PathState, row: int, lane: int, value: float) -> None:
    row_of(path, row)[lane] = value
    path.masks[row] |= int(value != 0) << (lane // path.options.span)


@subroutine
def add_row(path: PathState, target: int, source: int, factor: float, cancellation: float) -> None:
    span = path.options.span
    remaining, mask = path.masks[source], path.masks[target]
    while remaining:
        bit = lowest_bit(remaining)
        lane = bit * span
        end = lane + span
        mask &= ~(1 << bit)
        while lane < end:
            place = row_of(path, target) + lane
            total = add_or_cancel(
                load_lanes(row_of(path, source) + lane), factor, load_lanes(place), cancellation
            )
            store_lanes(place, total)
            mask |= int(any_lane(total)) << bit
            lane += LANES
        remaining &= remaining - 1
    path.masks[target] = mask


@subroutine
def rows_differ(path: PathState, one: int, other: int, share: float) -> bool:
    span = path.options.span
    remaining = path.masks[one] | path.masks[other]
    while remaining:
        lane = lowest_bit(remaining) * span
        end = lane + span
        while lane < end:
            first, second = row_of(path, one) + lane, row_of(path, other) + lane
            if any_lane(add_or_cancel(load_lanes(first), -1.0, load_lanes(second), share)):
                return True
            lane += LANES
        remaining &= remaining - 1
    return False


@subroutine
def differentiate(path: PathState, output: Output, row: int, cancellation: float) -> float:
    """Set `row` to r_x x′ + r_θ for the formula just evaluated, and return r_x f + r_t."""
    clear_row(path, row)
    speed = 0.0
    for term in output.terms:
        partial = path.scratch.out[term.partial]
        if partial != 0:
            if path.masks[term.slot]:
                add_row(path, row, term.slot, partial, cancellation)
            rate = path.slots[term.slot].rate
            if rate != 0:
                speed += partial * rate
    return speed


@compiled
def total_derivative(path: PathState, output: Output, row: int, cancellation: float) -> None:
    """Set `row` to r_x (x′ + f τ′) + r_θ + r_t τ′, with the τ′ of the present cause."""
    speed = differentiate(path, output, row, cancellation)
    if path.cause and speed != 0:
        add_row(path, row, cause_row(path), motion_factor(speed), cancellation)
