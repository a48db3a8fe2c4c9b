"""A collocation step of a stiff flow, by simplified Newton iterations on sparse factors.

A step of twice the length is taken first. Its polynomial is the first guess of the step that is kept, and
the distance that the iteration then moves is the estimate of the error. The states and each lane of
derivatives go through the same iteration, with the same factors. Lane -1 stands for the states.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import FIRST_HALF, INVERSE, STAGES, STEEPEST, TIME_SLOT, TINY, TO_COEFFICIENTS
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import stored_tangents
from hyipa.engine.primitives import (
    call_kernel,
    largest_ratio,
    load_lanes,
    load_magnitudes,
    no_lanes,
    scale_and_add,
    store_lanes,
)
from hyipa.engine.records import Array
from hyipa.engine.sparse import factor_stages, solve_stages
from hyipa.engine.stage_vectors import (
    bounded,
    gather_stages,
    larger_lanes,
    largest_lane,
    magnitudes,
    mix,
    multiply_and_add,
    spread,
)
from hyipa.engine.state import GroupState, PathState, StageRoom, Trial
from hyipa.native import EVENT_RTOL, LANES, ORDER

_NOISE = 2.0**-50
"""The rounding error of a flow, as a share of the size of its terms."""

_MOST_NOISE, _NOISE_PER_RTOL = 100.0, 3e14
"""Rounding excuses only so many times the error that is otherwise allowed, since short steps average it out."""


@compiled
def tolerance(path: PathState) -> float:
    """For the gap between a step and its first half. The half is kept, and is some 100 times better."""
    return 100 * max(min(path.options.rtol, EVENT_RTOL), 1e-12)


@subroutine
def _evaluate(path: PathState, group: GroupState, trial: Trial, with_partials: bool) -> None:
    formula, nodes, n = path.tables.formulas[group.point], path.scratch.stages.nodes, len(group.equations)
    for stage in range(STAGES):
        path.values[TIME_SLOT] = path.now + path.scratch.tableau[stage] * trial.h
        for i in range(n):
            equation = group.equations[i]
            path.values[equation.slot] = path.work[equation.series] + trial.increments[i * LANES + stage]
        call_kernel(
            formula.kernel, path.values, formula.slots, path.work, nodes + stage * formula.size, 0.0, 0
        )
    path.values[TIME_SLOT] = path.now
    for equation in group.equations:
        path.values[equation.slot] = path.work[equation.series]
    for k in range(len(formula.outputs)):
        store_lanes(trial.outputs + k * LANES, gather_stages(nodes + k, formula.size))
    for k in range(len(formula.outputs), formula.size if with_partials else 0):
        store_lanes(trial.outputs + k * LANES, bounded(gather_stages(nodes + k, formula.size), STEEPEST))


@subroutine
def _prepare(path: PathState, group: GroupState, lane: int) -> None:
    """Set the errors allowed at the start, and for derivatives their rates there in both trials.

    Each is allowed a share of itself, and what rounding causes: in its own flow, and by way of the others.
    """
    room, share, n = path.scratch.stages, tolerance(path), len(group.equations)
    whole, half, outputs = room.whole, room.half, path.tables.formulas[group.point].outputs
    starts, stride = (path.values, 1) if lane < 0 else (path.rows + lane, path.options.width)
    of_state = 0.0 if lane < 0 else 0.01 / path.options.units[lane]
    for i in range(n):
        equation = group.equations[i]
        terms, whole_rate, half_rate = no_lanes(), no_lanes(), no_lanes()
        for term in outputs[equation.position].terms:
            start, partial = starts[term.slot * stride], load_lanes(whole.outputs + term.partial * LANES)
            terms = scale_and_add(magnitudes(partial), abs(start), terms)
            whole_rate = scale_and_add(partial, start, whole_rate)
            half_rate = scale_and_add(load_lanes(half.outputs + term.partial * LANES), start, half_rate)
        store_lanes(whole.rates + i * LANES, whole_rate)
        store_lanes(half.rates + i * LANES, half_rate)
        inherited, damping = half.h * largest_lane(terms), 1.0
        if equation.diagonal >= 0:
            damping += half.h * abs(whole.outputs[equation.diagonal * LANES + STAGES // 2])
        store_lanes(room.vector + i * LANES, spread(2 * _NOISE * inherited))
        own = share * (abs(starts[equation.slot * stride]) + 1e-3 * inherited / damping)
        room.floors[i] = own + TINY + (0.0 if lane < 0 else own + of_state * room.allowances[i])
    solve_stages(room, group, whole)
    most_noise = min(_MOST_NOISE, _NOISE_PER_RTOL * max(path.options.rtol, 1e-14))
    for i in range(n):
        room.floors[i] += min(most_noise * room.floors[i], abs(room.vector[i * LANES + STAGES - 1]))


@compiled
def _allowance(room: StageRoom, increments: Array[float], i: int, share: float) -> float:
    moved = max(abs(increments[i * LANES + STAGES // 2]), abs(increments[i * LANES + STAGES - 1]))
    return max(room.floors[i], share * moved)


@subroutine
def _in_allowances(path: PathState, n: int, increments: Array[float]) -> float:
    """The largest entry of the room's vector."""
    room, share, worst = path.scratch.stages, tolerance(path), no_lanes()
    for i in range(n):
        weight = 1 / _allowance(room, increments, i, share)
        worst = larger_lanes(
            worst, scale_and_add(load_magnitudes(room.vector + i * LANES), weight, no_lanes())
        )
    return largest_ratio(worst, spread(1.0), 0.0)


@subroutine
def _iterate(path: PathState, group: GroupState, trial: Trial, lane: int, goal: float) -> bool:
    """Correct the trial's increments until they move by no more than `goal` allowances."""
    room, n, increments = path.scratch.stages, len(group.equations), trial.increments
    is_whole, last, before_last = trial.h > room.half.h, math.inf, math.inf
    for iteration in range(32):
        path.scratch.fuel -= 2 * n + group.equations[n - 1].entries // 4
        if lane < 0:
            # The whole step begins with no guess, so its first Jacobian is that of the start alone.
            is_fresh = iteration <= int(is_whole)
            _evaluate(path, group, trial, is_fresh)
            if is_fresh and not factor_stages(room, group, trial):
                return False
            if is_fresh and is_whole:
                _prepare(path, group, lane)
        for i in range(n):
            equation = group.equations[i]
            if lane < 0:
                rate = load_lanes(trial.outputs + equation.position * LANES)
            else:
                rate = load_lanes(trial.rates + i * LANES)
                for coupling in equation.couplings:
                    slopes = load_lanes(trial.outputs + coupling.partial * LANES)
                    rate = multiply_and_add(slopes, load_lanes(increments + coupling.column * LANES), rate)
            residual = scale_and_add(rate, trial.h, mix(room.tableau + INVERSE, increments + i * LANES))
            store_lanes(room.vector + i * LANES, residual)
        solve_stages(room, group, trial)
        for k in range(0, n * LANES, LANES):
            store_lanes(
                increments + k, scale_and_add(load_lanes(room.vector + k), 1.0, load_lanes(increments + k))
            )
        change = _in_allowances(path, n, increments)
        if change <= goal or 0.5 * last < change <= 0.25:
            if lane < 0:
                _evaluate(path, group, trial, True)
            return True
        if not change < (0.5 * before_last if iteration > 3 else math.inf):
            return False
        last, before_last = change, last
    return False


@subroutine
def _solve(path: PathState, group: GroupState, lane: int) -> float:
    """Solve both trials. Returns their gap in allowances, or inf if an iteration does not settle."""
    room, n = path.scratch.stages, len(group.equations)
    whole, half = room.whole.increments, room.half.increments
    for k in range(0, n * LANES, LANES):
        store_lanes(whole + k, no_lanes())
    if not _iterate(path, group, room.whole, lane, 0.25):
        return math.inf
    for k in range(0, n * LANES, LANES):
        guess = mix(room.tableau + FIRST_HALF, whole + k)
        store_lanes(whole + k, guess)
        store_lanes(half + k, guess)
    if not _iterate(path, group, room.half, lane, max(1e-3, min(path.options.rtol / tolerance(path), 0.1))):
        return math.inf
    for k in range(0, n * LANES, LANES):
        store_lanes(room.vector + k, scale_and_add(load_lanes(whole + k), -1.0, load_lanes(half + k)))
    return _in_allowances(path, n, half)


@subroutine
def _write_series(room: StageRoom, increments: Array[float], c: Array[float]) -> None:
    store_lanes(c + 1, mix(room.tableau + TO_COEFFICIENTS, increments))
    for k in range(STAGES + 1, ORDER + 1):
        c[k] = 0.0


@compiled
def _surfaces_error(path: PathState, group: GroupState) -> float:
    room, worst = path.scratch.stages, 0.0
    for j in range(len(group.surfaces)):
        surface, output = path.surfaces[group.surfaces[j]], (len(group.states) + j) * LANES
        c = path.work + surface.series
        store_lanes(room.vector, scale_and_add(spread(c[0]), -1.0, load_lanes(room.whole.outputs + output)))
        guess = mix(room.tableau + FIRST_HALF, room.vector)
        store_lanes(room.vector, scale_and_add(spread(c[0]), -1.0, load_lanes(room.half.outputs + output)))
        _write_series(room, room.vector, c)
        if surface.watch:
            size = path.work[surface.noise] + abs(c[0]) + abs(c[1])
            sizes = scale_and_add(load_magnitudes(room.half.outputs + output), 1.0, spread(size + TINY))
            gaps = magnitudes(scale_and_add(guess, -1.0, load_lanes(room.vector)))
            gap = largest_ratio(gaps, sizes, TINY / tolerance(path)) / tolerance(path)
            worst = max(worst, gap) if gap < math.inf else math.inf
    return worst


@compiled
def _write_tangents(path: PathState, group: GroupState, lane: int) -> None:
    room, series = path.scratch.stages, stored_tangents(path, group, lane) + lane % LANES
    for i in range(len(group.equations)):
        store_lanes(
            room.vector + i * LANES, mix(room.tableau + TO_COEFFICIENTS, room.half.increments + i * LANES)
        )
    for i in range(len(group.equations)):
        state = group.states[group.equations[i].position]
        c = series + state.tangent
        c[0] = path.rows[state.slot * path.options.width + lane]
        for k in range(STAGES):
            c[(k + 1) * LANES] = room.vector[i * LANES + k]


@subroutine
def stiff_step(path: PathState, group: GroupState, h: float) -> float:
    """The error of a step in allowances, or inf on failure. If it is at most 1, the polynomials are made."""
    room, options = path.scratch.stages, path.options
    room.whole.h, room.half.h = 2 * h, h
    worst = _solve(path, group, -1)
    if not worst <= 1:
        return worst
    for i in range(len(group.equations)):
        room.allowances[i] = _allowance(room, room.half.increments, i, tolerance(path))
        _write_series(room, room.half.increments + i * LANES, path.work + group.equations[i].series)
    worst = max(worst, _surfaces_error(path, group))
    for lane in range(options.width):
        if worst > 1 or not group.mask >> (lane // options.span) & 1:
            continue
        if lane % LANES == 0:
            for state in group.states:
                for k in range(ORDER + 1):
                    store_lanes(stored_tangents(path, group, lane) + (state.tangent + k * LANES), no_lanes())
        if lane < options.lanes:
            _prepare(path, group, lane)
            worst = max(worst, _solve(path, group, lane))
            _write_tangents(path, group, lane)
    return worst
