"""The derivatives over a step of `stiff`, a vector of lanes at a time, with the factors of the states.

Their equations are linear, so the step of twice the length is spared. The error is told by how far the
polynomial is from solving them at a *probe* between two nodes.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import (
    AT_PROBE,
    INVERSE,
    PROBE_NODE,
    SLOPE_AT_PROBE,
    STAGES,
    STEEPEST,
    TINY,
    TO_COEFFICIENTS,
)
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import stored_tangents
from hyipa.engine.primitives import (
    any_lane,
    largest_ratio,
    load_lanes,
    load_magnitudes,
    no_lanes,
    scale_and_add,
    store_lanes,
)
from hyipa.engine.rows import row_of
from hyipa.engine.sparse import solve_blocks, solve_real_mode
from hyipa.engine.stage_blocks import (
    BLOCK,
    at_all_stages,
    largest_stage,
    load_block,
    mix_block,
    no_block,
    scale_block_and_add,
    store_block,
    weigh_and_add,
    weighted_sum,
)
from hyipa.engine.stage_vectors import (
    larger_lanes,
    magnitudes,
    quotients,
    smaller_lanes,
    spread,
)
from hyipa.engine.state import GroupState, PathState
from hyipa.engine.stiff import (
    GAIN,
    NOISE,
    evaluate_node,
    gap_weight,
    gives_up,
    most_noise,
    restore_start,
    tolerance,
)
from hyipa.native import LANES, ORDER

_FARTHEST_GUESS = 3.0
"""The last step's polynomial is followed for at most so many of its lengths."""


@subroutine
def _evaluate_probe(path: PathState, group: GroupState) -> None:
    """Leave the partials there in the room's nodes."""
    room, formula = path.scratch.stages, path.tables.formulas[group.point]
    for i in range(len(group.equations)):
        moved = 0.0
        for stage in range(STAGES):
            moved += room.tableau[AT_PROBE + stage] * room.half.increments[i * LANES + stage]
        room.vector[i * LANES] = moved
    evaluate_node(path, group, PROBE_NODE * room.half.h, room.vector, room.nodes)
    restore_start(path, group)
    for k in range(len(formula.outputs), formula.size):
        room.nodes[k] = 0.0 if math.isnan(room.nodes[k]) else max(-STEEPEST, min(room.nodes[k], STEEPEST))


@compiled
def _plan_guess(path: PathState, stretch: float) -> None:
    """The matrix that turns the last step's coefficients into increments at this step's nodes."""
    for stage in range(STAGES):
        power = 1.0
        for k in range(STAGES):
            power *= 1 + stretch * path.scratch.tableau[stage]
            path.scratch.stages.onward[k * LANES + stage] = power - 1


@subroutine
def _prepare(path: PathState, group: GroupState, lane: int) -> bool:
    """Set the rates for increments of 0, and the errors allowed. False if these lanes stay 0.

    Each is allowed a share of itself and of its state, and what rounding causes.
    """
    room, share = path.scratch.stages, tolerance(path)
    half, outputs = room.half, path.tables.formulas[group.point].outputs
    of_state, sizes = quotients(spread(0.01), load_lanes(path.options.units + lane)), no_lanes()
    for i in range(len(group.equations)):
        equation = group.equations[i]
        terms, rates, probed = no_lanes(), no_block(), no_lanes()
        for term in outputs[equation.position].terms:
            start, slopes = load_lanes(row_of(path, term.slot) + lane), half.outputs + term.partial * LANES
            steepest = max(abs(slopes[0]), abs(slopes[STAGES - 1]))
            terms = scale_and_add(magnitudes(start), half.h * steepest, terms)
            rates = weigh_and_add(slopes, at_all_stages(start), rates)
            probed = scale_and_add(start, room.nodes[term.partial], probed)
        store_block(room.lane_rates + i * BLOCK, rates)
        store_lanes(room.probed_rates + i * LANES, probed)
        store_lanes(room.vector + i * LANES, scale_and_add(terms, 8 * NOISE, no_lanes()))
        damping, size = 1.0, load_magnitudes(row_of(path, equation.slot) + lane)
        if equation.diagonal >= 0:
            damping += half.h * abs(half.outputs[equation.diagonal * LANES + STAGES // 2])
        floor = scale_and_add(terms, 2e-4 * share / damping, spread(TINY))
        floor = scale_and_add(size, share / GAIN, scale_and_add(of_state, room.errors[i], floor))
        store_lanes(room.lane_floors + i * LANES, floor)
        sizes = larger_lanes(sizes, larger_lanes(size, largest_stage(rates)))
    solve_real_mode(room, group)
    for k in range(0, len(group.equations) * LANES, LANES):
        floor = load_lanes(room.lane_floors + k)
        most = scale_and_add(floor, GAIN * most_noise(path), no_lanes())
        noise = smaller_lanes(most, load_magnitudes(room.vector + k))
        store_lanes(room.lane_floors + k, scale_and_add(noise, 1.0, floor))
    return any_lane(sizes)


@subroutine
def _iterate(path: PathState, group: GroupState) -> bool:
    room, n, share = path.scratch.stages, len(group.equations), tolerance(path) / GAIN
    increments, last, before_last = room.lane_increments, math.inf, math.inf
    for iteration in range(32):
        path.scratch.fuel -= 4 * n + group.equations[n - 1].entries // 2
        for i in range(n):
            rates = load_block(room.lane_rates + i * BLOCK)
            for coupling in group.equations[i].couplings:
                slopes = room.half.outputs + coupling.partial * LANES
                rates = weigh_and_add(slopes, load_block(increments + coupling.column * BLOCK), rates)
            moves = mix_block(room.tableau + INVERSE, load_block(increments + i * BLOCK))
            store_block(room.blocks + i * BLOCK, scale_block_and_add(rates, room.half.h, moves))
        solve_blocks(room, group)
        worst = no_lanes()
        for i in range(n):
            correction, own = load_block(room.blocks + i * BLOCK), increments + i * BLOCK
            store_block(own, scale_block_and_add(correction, 1.0, load_block(own)))
            moved = load_magnitudes(own + (BLOCK - LANES))
            allowed = scale_and_add(moved, share, load_lanes(room.lane_floors + i * LANES))
            worst = larger_lanes(worst, quotients(largest_stage(correction), allowed))
        change = largest_ratio(worst, spread(1.0), 0.0)
        if change <= 0.25 or 0.5 * last < change <= 2:
            return True
        if gives_up(room, iteration, change, before_last):
            return False
        last, before_last = change, last
    return False


@subroutine
def _error_at_probe(path: PathState, group: GroupState) -> float:
    """In allowances. The defect passes through Newton's matrix, which damps it as a stiff flow does."""
    room, n, share = path.scratch.stages, len(group.equations), tolerance(path) / GAIN
    increments, moves, worst = room.lane_increments, room.blocks, no_lanes()
    for i in range(n):
        store_lanes(
            moves + i * LANES, weighted_sum(room.tableau + AT_PROBE, load_block(increments + i * BLOCK))
        )
    for i in range(n):
        rate = load_lanes(room.probed_rates + i * LANES)
        for coupling in group.equations[i].couplings:
            rate = scale_and_add(
                load_lanes(moves + coupling.column * LANES), room.nodes[coupling.partial], rate
            )
        slope = weighted_sum(room.tableau + SLOPE_AT_PROBE, load_block(increments + i * BLOCK))
        store_lanes(room.vector + i * LANES, scale_and_add(rate, -room.half.h, slope))
    solve_real_mode(room, group)
    for i in range(n):
        moved = largest_stage(load_block(increments + i * BLOCK))
        allowed = scale_and_add(moved, share, load_lanes(room.lane_floors + i * LANES))
        errors = quotients(load_magnitudes(room.vector + i * LANES), allowed)
        weight = gap_weight(room, path.work + group.equations[i].series)
        worst = larger_lanes(worst, scale_and_add(errors, weight, no_lanes()))
    error = largest_ratio(worst, spread(1.0), 0.0)
    return error if error < math.inf else math.inf


@subroutine
def stiff_tangents(path: PathState, group: GroupState, last_h: float) -> float:
    """Make their polynomials over the step just solved. Returns the error in allowances, or inf on failure.

    `last_h` is the length of the step that ended here, if its polynomials are still stored, and otherwise 0.
    """
    room, options, worst = path.scratch.stages, path.options, 0.0
    has_guess = room.half.h <= _FARTHEST_GUESS * last_h
    _evaluate_probe(path, group)
    _plan_guess(path, room.half.h / last_h if has_guess else 0.0)
    for lane in range(0, options.width, LANES):
        if not group.mask >> (lane // options.span) & 1:
            continue
        series, moves = stored_tangents(path, group, lane), _prepare(path, group, lane)
        for i in range(len(group.equations)):
            guess = no_block()
            if has_guess and moves:
                c = series + group.states[group.equations[i].position].tangent
                guess = mix_block(room.onward, load_block(c + LANES))
            store_block(room.lane_increments + i * BLOCK, guess)
        if moves:
            worst = max(worst, _error_at_probe(path, group)) if _iterate(path, group) else math.inf
        if worst == math.inf or (worst > 1 and not room.is_forced):
            break
        for i in range(len(group.equations)):
            state = group.states[group.equations[i].position]
            c, increments = series + state.tangent, load_block(room.lane_increments + i * BLOCK)
            store_lanes(c, load_lanes(row_of(path, state.slot) + lane))
            store_block(c + LANES, mix_block(room.tableau + TO_COEFFICIENTS, increments))
            for k in range(STAGES + 1, STAGES if last_h else ORDER + 1):
                store_lanes(c + k * LANES, no_lanes())
    return worst
