"""Carries derivatives past a branch point of a flow, such as that of (t − L)^0.05 at L.

There x′ changes by much of itself in less time than floats resolve. But x′ + f τ′ is smooth, where τ′
is the derivative of the time at which the base is 0. So one short implicit step, a *leap*, carries
that sum in its place.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import LARGEST_DENSE, STAGES, STEEP, TINY
from hyipa.engine.collocation import solve_states, solve_tangent, stage_value
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import expand, fingerprint, seed_mask, shifts_differ, stored_tangents, take_rates
from hyipa.engine.journal import doubt
from hyipa.engine.primitives import power_of_two_below
from hyipa.engine.recording import note_leap
from hyipa.engine.records import Array
from hyipa.engine.roots import horner
from hyipa.engine.rows import differentiate, row_of
from hyipa.engine.signs import evaluate
from hyipa.engine.state import GroupState, PathState
from hyipa.native import CANCELLATION, LANES, ORDER

_LEAP = 2.0**-32
"""A leap's share of the time. Beyond it, the rounding of the time moves the base by under 1e-6 of itself."""


@compiled
def _first_base(group: GroupState) -> int:
    return len(group.states) + len(group.surfaces)


@compiled
def has_bases(path: PathState, group: GroupState) -> bool:
    is_dense = group.point >= 0 and len(group.states) <= LARGEST_DENSE
    return is_dense and len(path.tables.formulas[group.point].outputs) > _first_base(group)


@compiled
def _reach(path: PathState, group: GroupState, base: int, speed: float) -> float:
    """The time from its zero within which the rounding of a base, just evaluated, matters."""
    blur = max(path.now, 2.0**-20 * path.horizon)
    for term in path.tables.formulas[group.point].outputs[base].terms:
        blur = max(blur, abs(path.scratch.out[term.partial] * path.values[term.slot] / speed))
    return _LEAP * min(blur, 64 * path.horizon)


@subroutine
def _vanishing_base(path: PathState, group: GroupState) -> int:
    """A base whose zero is within reach and moves with a parameter, or -1."""
    spare_row = path.tables.spare_row
    outputs, found, shift = path.tables.formulas[group.point].outputs, -1, 0.0
    for base in range(_first_base(group), len(outputs)):
        speed = differentiate(path, outputs[base], spare_row, CANCELLATION)
        if not path.masks[spare_row] or not 0 < abs(speed) < math.inf:
            continue
        if abs(path.scratch.out[base]) < 0.5 * abs(speed) * _reach(path, group, base, speed):
            own_shift = -fingerprint(path, spare_row) / speed
            if abs(own_shift * speed) < 256 * abs(path.scratch.out[base]):
                continue  # Its derivatives vanish with it, as those of a state that starts from 0 do.
            if found >= 0 and shifts_differ(shift, own_shift):
                doubt(path, STEEP, group.states[0].slot)
            found, shift = base, own_shift
    return found


@compiled
def _is_straight(path: PathState, group: GroupState, base: int, start: float) -> bool:
    """Whether the base is nearly a line over the step just taken, as it is at a simple zero."""
    middle = STAGES // 2
    early = (stage_value(path, group, middle, base) - start) / path.scratch.tableau[middle]
    whole = stage_value(path, group, STAGES - 1, base) - start
    return abs(early - whole) < 0.03 * abs(whole)


@subroutine
def _event_falls_at(path: PathState, index: int, h: float, s: float) -> bool:
    """Whether a root of the group's own, or any other alarm, comes after s steps of length h."""
    timer_count = path.tables.timer_count
    for each in path.groups[index].surfaces:
        c = path.work + path.surfaces[each].series
        if path.surfaces[each].watch and abs(c[0] + s * (horner(c, STAGES, 1.0) - c[0])) < 0.01 * abs(c[0]):
            return True
    for item in range(timer_count + path.tables.group_count):
        if item != timer_count + index and abs(path.keys[item] - path.now - s * h) < 0.01 * s * h:
            return True
    return False


@subroutine
def _straighten(c: Array[float], stride: int) -> None:
    """Replace a step's polynomial by its chord, which can be followed beyond the step."""
    for k in range(2, STAGES + 1):
        c[stride] += c[k * stride]
        c[k * stride] = 0.0


@subroutine
def _carry_tangents(path: PathState, group: GroupState, h: float, speed: float, arriving: bool) -> None:
    """The spare row holds the derivatives of the base, and `speed` its rate."""
    group.mask = seed_mask(path, group)
    for lane in range(path.options.width):
        if not group.mask >> (lane // path.options.span) & 1:
            continue
        shift = -row_of(path, path.tables.spare_row)[lane] / speed
        solve_tangent(path, group, lane, h, shift)
        if arriving:
            note_leap(path, group, lane, shift)
        for state in group.states:
            c = stored_tangents(path, group, lane) + (state.tangent + lane % LANES)
            if arriving:
                _straighten(c, LANES)
            for k in range(STAGES):
                c[k * LANES] -= shift * (k + 1) * path.work[state.series + k + 1] / h


@subroutine
def leap(path: PathState, index: int) -> float:
    """The length of a leap from a branch point or onto one, with its polynomials made; 0 if none is due."""
    spare_row = path.tables.spare_row
    group = path.groups[index]
    take_rates(path, group)
    group.rated = 0
    evaluate(path, group.point)
    base = _vanishing_base(path, group)
    if base < 0:
        return 0.0
    speed = differentiate(path, path.tables.formulas[group.point].outputs[base], spare_row, CANCELLATION)
    start, arriving = path.scratch.out[base], speed < 0
    # The flow may not exist beyond the zero, so a step towards it goes half way, and its chord goes on.
    h = -0.5 * start / speed if arriving else _reach(path, group, base, speed)
    if not 0 < h < (path.horizon - path.now) / 4:
        return 0.0
    group.order = ORDER
    sound = solve_states(path, group, index, h, True) and _is_straight(path, group, base, start)
    to_zero = start / (start - stage_value(path, group, STAGES - 1, base))
    if not sound or (arriving and not _event_falls_at(path, index, h, to_zero)):
        expand(path, group)
        return 0.0
    if arriving:
        for state in group.states:
            _straighten(path.work + state.series, 1)
        for each in group.surfaces:
            _straighten(path.work + path.surfaces[each].series, 1)
    _carry_tangents(path, group, h, speed, arriving)
    group.shift = -fingerprint(path, spare_row) / speed
    group.unit, group.scale, group.elapsed, group.stiff = h, power_of_two_below(h), 0.0, 0
    return 1.5 * to_zero * h if arriving else h


@compiled
def _is_in_a_base(path: PathState, group: GroupState, slot: int) -> bool:
    outputs = path.tables.formulas[group.point].outputs
    for base in range(_first_base(group), len(outputs)):
        for term in outputs[base].terms:
            if term.slot == slot:
                return True
    return False


@compiled
def _is_delayed(path: PathState, group: GroupState, slot: int) -> bool:
    found = False
    for each in group.delays:
        found |= group.states[path.delays[each].reader].slot == slot
    return found


@subroutine
def question_steep_tangents(path: PathState, group: GroupState) -> None:
    """In a Taylor step near the resolution of time, doubt a derivative that goes as a low power of time.

    For |t − τ|^p the ratio below is (2 − p) / (1 − p). From p = 0.45 up, under 1e-6 of it is unresolved.
    A smooth derivative may have that ratio by chance, but then its τ would lie very many steps away.
    A state that itself runs out under a root is exempt, since its way is finished along its tangent.
    So is a delayed value, which is read and not integrated.
    """
    options = path.options
    for state in group.states:
        x = path.work + state.series
        if (group.point >= 0 and _is_in_a_base(path, group, state.slot)) or _is_delayed(
            path, group, state.slot
        ):
            continue
        for lane in range(options.lanes):
            if group.mask >> (lane // options.span) & 1:
                c = stored_tangents(path, group, lane) + (state.tangent + lane % LANES)
                ratio = 1.5 * (c[LANES] / c[2 * LANES]) * (c[3 * LANES] / c[2 * LANES])
                size = abs(c[0]) + (abs(x[0]) / options.units[lane] if group.point >= 0 else 0.0)
                is_near = TINY < abs(c[LANES]) < 1e6 * abs(c[2 * LANES])
                if is_near and 1.5 < ratio < 2.8 and abs(c[LANES] * c[LANES] / c[2 * LANES]) > 1e-7 * size:
                    doubt(path, STEEP, state.slot)


@subroutine
def question_infinite_slopes(path: PathState, group: GroupState) -> None:
    """After an implicit step, doubt a derivative that has taken up the stand-in for an infinite slope."""
    options = path.options
    for lane in range(options.lanes):
        if group.mask >> (lane // options.span) & 1:
            for state in group.states:
                c = stored_tangents(path, group, lane) + (state.tangent + lane % LANES)
                size = 1e20 + abs(c[0]) + abs(path.work[state.series]) / options.units[lane]
                if abs(c[LANES]) > 1e30 * size:
                    doubt(path, STEEP, state.slot)
