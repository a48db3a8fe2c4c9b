"""The second stepper: Radau IIA collocation (Hairer and Wanner, 1996), with step doubling.

It leaves polynomials where the Taylor stepper leaves its series, so events and derivatives are found
in the same way. `Scratch.tableau` holds the nodes c, the matrix A, and the matrix that turns values
at the nodes into coefficients.

A stiff flow is stepped in `stiff`. Here is Newton's method in full, with each stage's own Jacobian in one dense
matrix, for delays and for points where the Jacobian changes without bound.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import STAGES, STEEPEST, TIME_SLOT, TINY
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import stored_tangents
from hyipa.engine.linear import factor, solve
from hyipa.engine.primitives import call_kernel
from hyipa.engine.recalling import recalled
from hyipa.engine.records import Array
from hyipa.engine.rows import row_of
from hyipa.engine.state import DelayState, GroupState, PathState
from hyipa.engine.stiff import tolerance
from hyipa.native import LANES, ORDER

_COMMANDING = 2.0**200
"""Makes a pivot of an equation that reads no state, so that a delayed 0 takes no rounding error from the others."""


@compiled
def _workspace(
    path: PathState, group: GroupState
) -> tuple[Array[float], Array[float], Array[float], Array[float]]:
    """The matrix, the formula's outputs at each stage, the increments and the right-hand side."""
    size = STAGES * len(group.states)
    stages = path.scratch.implicit + size * size
    increments = stages + STAGES * path.tables.formulas[group.point].size
    return path.scratch.implicit, stages, increments, increments + size


@subroutine
def _evaluate_stages(path: PathState, group: GroupState, h: float) -> None:
    _, stages, increments, _ = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    for stage in range(STAGES):
        out = stages + stage * formula.size
        path.values[TIME_SLOT] = path.now + path.scratch.tableau[stage] * h
        for i in range(n):
            path.values[group.states[i].slot] = path.work[group.states[i].series] + increments[stage * n + i]
        call_kernel(formula.kernel, path.values, formula.slots, path.work, out, 0.0, 0)
        for k in range(len(formula.outputs), formula.size):
            out[k] = 0.0 if math.isnan(out[k]) else max(-STEEPEST, min(out[k], STEEPEST))
    path.values[TIME_SLOT] = path.now
    for state in group.states:
        path.values[state.slot] = path.work[state.series]


@subroutine
def _allowance(path: PathState, group: GroupState, index: int, i: int, h: float) -> float:
    """The error allowed in state i: a share of itself, and what rounding in the other states causes."""
    _, stages, increments, _ = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    out = stages + (STAGES - 1) * formula.size
    inherited, damping = 0.0, 1.0
    for term in formula.outputs[i].terms:
        variable = path.slots[term.slot]
        if variable.group == index and variable.position == i:
            damping += h * abs(out[term.partial])
        elif variable.group == index or term.slot == TIME_SLOT:
            steepest = 0.0
            for stage in range(STAGES):
                steepest = max(steepest, abs(stages[stage * formula.size + term.partial]))
            inherited += h * steepest * abs(path.values[term.slot])
    size = abs(path.work[group.states[i].series])
    for stage in range(STAGES):
        size = max(size, abs(increments[stage * n + i]))
    return tolerance(path) * (size + 1e-3 * inherited / damping) + TINY


@compiled
def _read_at_stage(path: PathState, group: GroupState, delay: DelayState, stage: int, h: float) -> float:
    """How much further on a delay reads at a stage just evaluated."""
    lag = _workspace(path, group)[1][stage * path.tables.formulas[group.point].size + delay.lag]
    return path.scratch.tableau[stage] * h - (lag - path.values[delay.lag_slot])


@subroutine
def _linearise_delay(path: PathState, group: GroupState, delay: DelayState, h: float) -> None:
    """A delayed value has no flow. At each stage it is its history at the time less the lag."""
    matrix, stages, increments, residual = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    delay.weight = _COMMANDING
    for stage in range(STAGES):
        row = stage * n + delay.reader
        value, slope = recalled(path, delay, 0, _read_at_stage(path, group, delay, stage, h))
        residual[row] = value - path.work[group.states[delay.reader].series] - increments[row]
        for term in formula.outputs[delay.lag].terms:
            variable = path.slots[term.slot]
            if variable.group == delay.group:
                partial = stages[stage * formula.size + term.partial]
                matrix[row * STAGES * n + stage * n + variable.position] += slope * partial
                delay.weight = delay.weight if slope * partial == 0 else 1.0
    for row in range(delay.reader, STAGES * n, n):
        matrix[row * STAGES * n + row] *= delay.weight
        residual[row] *= delay.weight


@compiled
def _linearise(path: PathState, group: GroupState, index: int, h: float) -> None:
    """Newton's matrix I - h A ⊗ J, and the residual, at the stages just evaluated."""
    matrix, stages, increments, residual = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    size = STAGES * n
    for k in range(size * size):
        matrix[k] = 0.0
    for row in range(size):
        matrix[row * size + row] = 1.0
        residual[row] = -increments[row]
        for stage in range(STAGES):
            out = stages + stage * formula.size
            weight = h * path.scratch.tableau[STAGES * (1 + row // n) + stage]
            residual[row] += weight * out[row % n]
            for term in formula.outputs[row % n].terms:
                variable = path.slots[term.slot]
                if variable.group == index:
                    matrix[row * size + stage * n + variable.position] -= weight * out[term.partial]
    for each in group.delays:
        _linearise_delay(path, group, path.delays[each], h)


@subroutine
def _newton(path: PathState, group: GroupState, index: int, h: float) -> bool:
    matrix, _, increments, residual = _workspace(path, group)
    n = len(group.states)
    size = STAGES * n
    for _iteration in range(12):
        path.scratch.fuel -= size * size * size // 100 + STAGES * group.effort
        _evaluate_stages(path, group, h)
        _linearise(path, group, index, h)
        factor(matrix, size, path.scratch.pivots)
        solve(matrix, size, path.scratch.pivots, residual)
        for row in range(size):
            increments[row] += residual[row]
            if not abs(increments[row]) < math.inf:
                return False
        settled = True
        for i in range(n):
            allowed = 0.01 * _allowance(path, group, index, i, h)
            for stage in range(STAGES):
                settled = settled and abs(residual[stage * n + i]) <= allowed
        if settled:
            _evaluate_stages(path, group, h)
            return True
    return False


@subroutine
def _interpolate(
    path: PathState, values: Array[float], gap: int, base: float, c: Array[float], stride: int
) -> None:
    """Coefficients 1 and up of the polynomial that is 0 at s = 0 and values - base at the nodes."""
    for k in range(ORDER):
        total = 0.0
        for stage in range(STAGES if k < STAGES else 0):
            total += path.scratch.tableau[STAGES * (1 + STAGES + k) + stage] * (values[stage * gap] - base)
        c[(k + 1) * stride] = total


@compiled
def _moving_tangent(path: PathState, slot: int, lane: int, shift: float) -> float:
    tangent = row_of(path, slot)[lane]
    return tangent + path.slots[slot].rate * shift if shift else tangent


@subroutine
def _force_delay(
    path: PathState, group: GroupState, delay: DelayState, lane: int, h: float, shift: float
) -> None:
    """The right-hand side for the derivative of a delayed value."""
    _, stages, _, vector = _workspace(path, group)
    formula, start = path.tables.formulas[group.point], group.states[delay.reader].slot
    for stage in range(STAGES):
        moved, ahead = shift, _read_at_stage(path, group, delay, stage, h)
        for term in formula.outputs[delay.lag].terms:
            moved -= stages[stage * formula.size + term.partial] * _moving_tangent(
                path, term.slot, lane, shift
            )
        tangent = recalled(path, delay, 1 + lane, ahead)[0] + recalled(path, delay, 0, ahead)[1] * moved
        change = tangent - _moving_tangent(path, start, lane, shift)
        vector[stage * len(group.states) + delay.reader] = delay.weight * change


@subroutine
def solve_tangent(path: PathState, group: GroupState, lane: int, h: float, shift: float) -> None:
    """The polynomials of x′ + f `shift` over the step just taken. A shift needs the group's rates."""
    matrix, stages, _, vector = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    for i in range(n):
        for stage in range(STAGES):
            vector[stage * n + i] = 0.0
        for stage in range(STAGES):
            rate = 0.0
            for term in formula.outputs[i].terms:
                partial = stages[stage * formula.size + term.partial]
                rate += partial * _moving_tangent(path, term.slot, lane, shift)
            for row in range(STAGES):
                vector[row * n + i] += h * path.scratch.tableau[STAGES * (1 + row) + stage] * rate
    for each in group.delays:
        if lane < path.options.lanes:
            _force_delay(path, group, path.delays[each], lane, h, shift)
    solve(matrix, STAGES * n, path.scratch.pivots, vector)
    for i in range(n):
        c = stored_tangents(path, group, lane) + (group.states[i].tangent + lane % LANES)
        c[0] = _moving_tangent(path, group.states[i].slot, lane, shift)
        _interpolate(path, vector + i, n, 0.0, c, LANES)


@subroutine
def _compare(
    c: Array[float], stride: int, samples: Array[float], is_half: bool, floor: float, share: float
) -> float:
    """Sample a whole step's polynomial, or return how far its first half's is off, in allowances."""
    worst = 0.0
    for probe in range(3):
        s = (0.3 + 0.35 * probe) * (1.0 if is_half else 0.5)
        value = 0.0
        for k in range(STAGES, -1, -1):
            value = value * s + c[k * stride]
        if is_half:
            gap = abs(value - samples[probe]) / (floor + share * (abs(c[0]) + abs(c[stride]) + abs(value)))
            worst = max(worst, gap) if gap < math.inf else math.inf
        samples[probe] = value
    return worst


@subroutine
def stage_value(path: PathState, group: GroupState, stage: int, output: int) -> float:
    """An output of the group's formula at a node of the step just taken."""
    return _workspace(path, group)[1][stage * path.tables.formulas[group.point].size + output]


@subroutine
def solve_states(path: PathState, group: GroupState, index: int, h: float, singular: bool) -> bool:
    """Make the polynomials of the states and surfaces over one step, if Newton's method converges."""
    _, stages, increments, _ = _workspace(path, group)
    formula, n = path.tables.formulas[group.point], len(group.states)
    for row in range(STAGES * n):
        increments[row] = 0.0
    for each in group.delays:
        delay = path.delays[each]
        for stage in range(STAGES):
            value = recalled(path, delay, 0, path.scratch.tableau[stage] * h)[0]
            increments[stage * n + delay.reader] = value - path.work[group.states[delay.reader].series]
    if singular:
        # Newton's method cannot leave a point of infinite slope, so it starts from an Euler step.
        # A state that this leaves in place takes the flow that the moves of the others give it.
        for sweep in range(3):
            _evaluate_stages(path, group, h if sweep else 0.0)
            for row in range(STAGES * n):
                if increments[row] == 0:
                    stage, i = row // n, row % n
                    increments[row] = h * path.scratch.tableau[stage] * stages[stage * formula.size + i]
    if not _newton(path, group, index, h):
        return False
    for i in range(n):
        _interpolate(path, increments + i, n, 0.0, path.work + group.states[i].series, 1)
    for j in range(len(group.surfaces)):
        c = path.work + path.surfaces[group.surfaces[j]].series
        _interpolate(path, stages + (n + j), formula.size, c[0], c, 1)
    return True


@subroutine
def collocate(
    path: PathState, group: GroupState, index: int, h: float, is_half: bool, singular: bool
) -> float:
    """Take one step. Returns the error of a half step, 0 for a whole one, and inf on failure."""
    options = path.options
    if not solve_states(path, group, index, h, singular):
        return math.inf
    vector, n = _workspace(path, group)[3], len(group.states)
    samples, worst, share = vector + STAGES * n, 0.0, tolerance(path)
    for i in range(n):
        c = path.work + group.states[i].series
        floor = _allowance(path, group, index, i, h)
        worst = max(worst, _compare(c, 1, samples + 3 * i, is_half, floor, 0.0))
    samples = samples + 3 * n
    for j in range(len(group.surfaces)):
        surface = path.surfaces[group.surfaces[j]]
        c = path.work + surface.series
        if surface.watch:
            floor = share * path.work[surface.noise] + TINY
            worst = max(worst, _compare(c, 1, samples + 3 * j, is_half, floor, share))
    samples = samples + 3 * len(group.surfaces)
    for lane in range(options.width):
        if group.mask >> (lane // options.span) & 1:
            solve_tangent(path, group, lane, h, 0.0)
            for i in range(n):
                c = stored_tangents(path, group, lane) + (group.states[i].tangent + lane % LANES)
                floor = 0.01 * _allowance(path, group, index, i, h) / options.units[lane] + TINY
                worst = max(worst, _compare(c, LANES, samples + 3 * (lane * n + i), is_half, floor, share))
    return worst
