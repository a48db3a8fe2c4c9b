"""Moves a block along its series, and carries its derivatives across an event.

While a cause acts, each state of a touched block keeps the flow f⁻ in `rate`, so that
x′ + rate τ′ is its total derivative. Changing the cause subtracts f⁺ τ′.
"""

from __future__ import annotations

import math

from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import doubt, new_piece
from hyipa.engine.layout import STEEP, Block, Machine
from hyipa.engine.primitives import any_lane, call_kernel, load_lanes, lowest_bit, scale_and_add, store_lanes
from hyipa.engine.queues import push
from hyipa.engine.records import Array
from hyipa.engine.rows import add_row
from hyipa.native import CANCELLATION, EVENT_RTOL, LANES

_FLOW_NOISE = 1.28e-12
"""A flow that jumps by less than this share of itself has not jumped, whatever `rtol` is."""


@compiled
def expand(m: Machine, block: Block) -> None:
    block.unit, block.elapsed = block.scale, 0.0
    block.health = call_kernel(block.expand, m.values, block.slots, m.work + block.work, m.out, block.unit, 0)
    m.fuel -= block.effort


@compiled
def seed_mask(m: Machine, block: Block) -> int:
    mask = 0
    for slot in block.seeds:
        mask |= m.masks[slot]
    return mask


@compiled
def stored_tangents(m: Machine, block: Block, lane: int) -> Array[float]:
    return m.tangents + (block.tangents * (m.width // LANES) + lane // LANES * block.tangent_size)


@compiled
def expand_tangents(m: Machine, block: Block, lane: int, series: Array[float]) -> None:
    call_kernel(block.tangent, m.rows + lane, block.slots, m.work + block.work, series, block.unit, m.width)
    m.fuel -= block.effort


@compiled
def tangent_series(m: Machine, block: Block, lane: int) -> Array[float]:
    """An exact block needs no step control, so its derivatives are expanded only when they are due."""
    if not block.exact:
        return stored_tangents(m, block, lane)
    expand_tangents(m, block, lane, m.scratch)
    return m.scratch


@compiled
def advance_tangents(m: Machine, block: Block, s: float) -> None:
    remaining = seed_mask(m, block) if block.exact else block.mask
    while remaining:
        bit = lowest_bit(remaining)
        lane = bit * m.span
        end = lane + m.span
        while lane < end:
            series = tangent_series(m, block, lane)
            for state in block.carried:
                k = state.tangent_degree
                value = load_lanes(series + (state.tangent + k * LANES))
                while k:
                    k -= 1
                    value = scale_and_add(value, s, load_lanes(series + (state.tangent + k * LANES)))
                store_lanes(m.rows + (state.slot * m.width + lane), value)
                m.masks[state.slot] |= int(any_lane(value)) << bit
            lane += LANES
        remaining &= remaining - 1


@subroutine
def bring_to_now(m: Machine, index: int) -> None:
    block = m.blocks[index]
    s = (m.now - block.start_high) + (m.now_low - block.start_low)
    if not block.exact:
        s /= block.unit
    block.start_high, block.start_low, block.elapsed = m.now, m.now_low, s
    block.round, block.rated = m.round, 0
    block.visits += 1
    push(m.opened, index)
    if s != 0:
        call_kernel(block.advance, m.values, block.slots, m.work + block.work, m.out, s, 0)
        if len(block.carried):
            advance_tangents(m, block, s)


@compiled
def take_rates(m: Machine, block: Block) -> None:
    """Read f off the series. In a stiff flow that is far more accurate than evaluating f."""
    block.rated = 1
    for state in block.states:
        series, rate = m.work + state.series, 0.0
        for k in range(state.degree if block.elapsed != 0 else 1, 0, -1):
            rate = rate * block.elapsed + k * series[k]
        m.slots[state.slot].rate = rate / block.unit


@subroutine
def fingerprint(m: Machine, row: int) -> float:
    """One number by which to tell rows of derivatives apart."""
    total = 0.0
    for lane in range(m.count):
        total += m.rows[row * m.width + lane] * m.units[lane] / (lane + math.pi)
    return total


@compiled
def shifts_differ(one: float, other: float) -> bool:
    return abs(one - other) > 1e-6 * abs(one)


@subroutine
def _interrupt_leap(m: Machine, block: Block) -> None:
    """Within a leap only x′ + f τ′ is accurate, and only for the τ′ of the branch point."""
    if block.elapsed == 0 and not block.rated:
        expand(m, block)
    elif shifts_differ(block.shift, fingerprint(m, m.cause_row + m.cause) if m.cause else 0.0):
        doubt(m, STEEP, block.states[0].slot)
    block.shift = 0.0


@compiled
def touch(m: Machine, index: int) -> None:
    """Call this before an action reads or changes anything of a block."""
    block = m.blocks[index]
    if block.stale:
        return
    if block.round != m.round:
        bring_to_now(m, index)
    if block.shift:
        _interrupt_leap(m, block)
    elif m.rtol > EVENT_RTOL and m.cause and not (block.exact or block.stiff or len(block.surfaces)):
        expand(m, block)  # The slope of so rough a series would drown a small jump of the flow.
    if m.cause:
        if not block.rated:
            take_rates(m, block)
        block.jumping = 1
    else:
        block.rated = 0
    block.stale = block.jumped = 1
    push(m.stale, index)


@subroutine
def finish_jumps(m: Machine) -> None:
    for place in range(1, m.opened[0] + 1):
        block = m.blocks[m.opened[place]]
        if block.jumping:
            block.jumping = 0
            noise = CANCELLATION if block.exact else min(64 * m.precision, _FLOW_NOISE)
            for state in block.states:
                info = m.slots[state.slot]
                after = m.work[state.series + 1] / block.unit
                if not abs(info.rate - after) <= noise * abs(after):
                    add_row(m, state.slot, m.cause_row + m.cause, info.rate - after, max(noise, CANCELLATION))
                info.rate = after


@compiled
def act_for(m: Machine, cause: int) -> None:
    if m.cause != cause:
        if m.cause:
            finish_jumps(m)
        m.cause = cause


@subroutine
def trace_block(m: Machine, block: Block) -> None:
    lane = m.traced_lane
    mask = seed_mask(m, block) if block.exact else block.mask
    carries = m.count > 0 and mask >> (lane // m.span) & 1 != 0
    tangents = tangent_series(m, block, lane - lane % LANES) + lane % LANES if carries else m.scratch
    for state in block.states:
        if m.slots[state.slot].traced:
            piece = new_piece(m, state.slot, block.unit)
            for k in range(1, state.degree + 1):
                piece[k] = m.work[state.series + k]
            for k in range(1, state.tangent_degree + 1 if carries else 0):
                piece[m.piece_degree + 1 + k] = tangents[state.tangent + k * LANES]
