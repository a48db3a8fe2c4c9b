"""Carries derivatives past a branch point of a flow, such as that of (t − L)^0.05 at L.

There x′ changes by much of itself in less time than floats resolve. But x′ + f τ′ is smooth, where τ′
is the derivative of the time at which the base is 0. So one short implicit step, a *leap*, carries
that sum in its place.
"""

from __future__ import annotations

import math

from hyipa.engine.blocks import expand, fingerprint, seed_mask, shifts_differ, stored_tangents, take_rates
from hyipa.engine.collocation import solve_states, solve_tangent, stage_value
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import doubt
from hyipa.engine.layout import STAGES, STEEP, Block, Machine
from hyipa.engine.primitives import power_of_two_below
from hyipa.engine.records import Array
from hyipa.engine.roots import horner
from hyipa.engine.rows import differentiate
from hyipa.engine.signs import evaluate
from hyipa.native import CANCELLATION, LANES

_LEAP = 2.0**-32
"""A leap's share of the time. Beyond it, the rounding of the time moves the base by under 1e-6 of itself."""


@compiled
def _first_base(block: Block) -> int:
    return len(block.states) + len(block.surfaces)


@compiled
def has_bases(m: Machine, block: Block) -> bool:
    return block.point >= 0 and len(m.formulas[block.point].outputs) > _first_base(block)


@compiled
def _reach(m: Machine, block: Block, base: int, speed: float) -> float:
    """The time from its zero within which the rounding of a base, just evaluated, matters."""
    blur = max(m.now, 2.0**-20 * m.horizon)
    for term in m.formulas[block.point].outputs[base].terms:
        blur = max(blur, abs(m.out[term.partial] * m.values[term.slot] / speed))
    return _LEAP * min(blur, 64 * m.horizon)


@subroutine
def _vanishing_base(m: Machine, block: Block) -> int:
    """A base whose zero is within reach and moves with a parameter, or -1."""
    outputs, found, shift = m.formulas[block.point].outputs, -1, 0.0
    for base in range(_first_base(block), len(outputs)):
        speed = differentiate(m, outputs[base], m.spare_row, CANCELLATION)
        if not m.masks[m.spare_row] or not 0 < abs(speed) < math.inf:
            continue
        if abs(m.out[base]) < 0.5 * abs(speed) * _reach(m, block, base, speed):
            own_shift = -fingerprint(m, m.spare_row) / speed
            if found >= 0 and shifts_differ(shift, own_shift):
                doubt(m, STEEP, block.states[0].slot)
            found, shift = base, own_shift
    return found


@compiled
def _is_straight(m: Machine, block: Block, base: int, start: float) -> bool:
    """Whether the base is nearly a line over the step just taken, as it is at a simple zero."""
    middle = STAGES // 2
    early = (stage_value(m, block, middle, base) - start) / m.tableau[middle]
    whole = stage_value(m, block, STAGES - 1, base) - start
    return abs(early - whole) < 0.03 * abs(whole)


@subroutine
def _event_falls_at(m: Machine, index: int, h: float, s: float) -> bool:
    """Whether a root of the block's own, or any other alarm, comes after s steps of length h."""
    for each in m.blocks[index].surfaces:
        c = m.work + m.surfaces[each].series
        if m.surfaces[each].watch and abs(c[0] + s * (horner(c, STAGES, 1.0) - c[0])) < 0.01 * abs(c[0]):
            return True
    for item in range(m.timer_count + m.block_count):
        if item != m.timer_count + index and abs(m.keys[item] - m.now - s * h) < 0.01 * s * h:
            return True
    return False


@subroutine
def _straighten(c: Array[float], stride: int) -> None:
    """Replace a step's polynomial by its chord, which can be followed beyond the step."""
    for k in range(2, STAGES + 1):
        c[stride] += c[k * stride]
        c[k * stride] = 0.0


@subroutine
def _carry_tangents(m: Machine, block: Block, h: float, speed: float, arriving: bool) -> None:
    """The spare row holds the derivatives of the base, and `speed` its rate."""
    block.mask = seed_mask(m, block)
    for lane in range(m.width):
        if not block.mask >> (lane // m.span) & 1:
            continue
        shift = -m.rows[m.spare_row * m.width + lane] / speed
        solve_tangent(m, block, lane, h, shift)
        for state in block.states:
            c = stored_tangents(m, block, lane) + (state.tangent + lane % LANES)
            if arriving:
                _straighten(c, LANES)
            for k in range(STAGES):
                c[k * LANES] -= shift * (k + 1) * m.work[state.series + k + 1] / h


@subroutine
def leap(m: Machine, index: int) -> float:
    """The length of a leap from a branch point or onto one, with its polynomials made; 0 if none is due."""
    block = m.blocks[index]
    take_rates(m, block)
    block.rated = 0
    evaluate(m, block.point)
    base = _vanishing_base(m, block)
    if base < 0:
        return 0.0
    speed = differentiate(m, m.formulas[block.point].outputs[base], m.spare_row, CANCELLATION)
    start, arriving = m.out[base], speed < 0
    # The flow may not exist beyond the zero, so a step towards it goes half way, and its chord goes on.
    h = -0.5 * start / speed if arriving else _reach(m, block, base, speed)
    if not 0 < h < (m.horizon - m.now) / 4:
        return 0.0
    sound = solve_states(m, block, index, h, True) and _is_straight(m, block, base, start)
    to_zero = start / (start - stage_value(m, block, STAGES - 1, base))
    if not sound or (arriving and not _event_falls_at(m, index, h, to_zero)):
        expand(m, block)
        return 0.0
    if arriving:
        for state in block.states:
            _straighten(m.work + state.series, 1)
        for each in block.surfaces:
            _straighten(m.work + m.surfaces[each].series, 1)
    _carry_tangents(m, block, h, speed, arriving)
    block.shift = -fingerprint(m, m.spare_row) / speed
    block.unit, block.scale, block.elapsed, block.stiff = h, power_of_two_below(h), 0.0, 0
    return 1.5 * to_zero * h if arriving else h


@compiled
def _is_in_a_base(m: Machine, block: Block, slot: int) -> bool:
    outputs = m.formulas[block.point].outputs
    for base in range(_first_base(block), len(outputs)):
        for term in outputs[base].terms:
            if term.slot == slot:
                return True
    return False


@subroutine
def question_steep_tangents(m: Machine, block: Block) -> None:
    """In a Taylor step near the resolution of time, doubt a derivative that goes as a low power of time.

    For |t − τ|^p the ratio below is (2 − p) / (1 − p). From p = 0.45 up, under 1e-6 of it is unresolved.
    A state that itself runs out under a root is exempt, since its way is finished along its tangent.
    """
    for state in block.states:
        x = m.work + state.series
        if block.point >= 0 and _is_in_a_base(m, block, state.slot):
            continue
        for lane in range(m.count):
            if block.mask >> (lane // m.span) & 1:
                c = stored_tangents(m, block, lane) + (state.tangent + lane % LANES)
                ratio = 1.5 * (c[LANES] / c[2 * LANES]) * (c[3 * LANES] / c[2 * LANES])
                size = abs(c[0]) + (abs(x[0]) / m.units[lane] if block.point >= 0 else 0.0)
                if 1.5 < ratio < 2.8 and abs(c[LANES] * c[LANES] / c[2 * LANES]) > 1e-7 * size:
                    doubt(m, STEEP, state.slot)


@subroutine
def question_infinite_slopes(m: Machine, block: Block) -> None:
    """After an implicit step, doubt a derivative that has taken up the stand-in for an infinite slope."""
    for lane in range(m.count):
        if block.mask >> (lane // m.span) & 1:
            for state in block.states:
                c = stored_tangents(m, block, lane) + (state.tangent + lane % LANES)
                if abs(c[LANES]) > 1e30 * (1e20 + abs(c[0]) + abs(m.work[state.series]) / m.units[lane]):
                    doubt(m, STEEP, state.slot)
