"""Chooses the length of an implicit step, and whether its matrix is sparse or dense."""

from __future__ import annotations

import math

from hyipa.engine.codes import LARGEST_DENSE, STAGES, STEEPEST
from hyipa.engine.collocation import collocate
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import seed_mask
from hyipa.engine.signs import evaluate
from hyipa.engine.state import GroupState, PathState
from hyipa.engine.stiff import flush_underflows, leniency, stiff_step
from hyipa.engine.stiff_tangents import stiff_tangents
from hyipa.engine.taylor import resolved_share

_FEW_STATES = 16
"""Up to this many, a dense step is cheaper than the shorter ones that a simplified iteration would need."""

_UNSETTLED = 256.0
"""The error that an iteration which does not settle counts as. It shortens the step to 0.4 of itself."""


@compiled
def _suits_dense(path: PathState, group: GroupState) -> bool:
    """Its exchanges of rows would give rounding errors to a state that is exactly 0."""
    suits = len(group.states) <= _FEW_STATES
    for state in group.states:
        suits &= path.work[state.series] != 0 or path.work[state.series + 1] != 0
    return suits


@compiled
def _has_infinite_slope(path: PathState, group: GroupState) -> bool:
    formula, found = path.tables.formulas[group.point], False
    evaluate(path, group.point)
    for k in range(len(formula.outputs), formula.size):
        found |= abs(path.scratch.out[k]) >= STEEPEST
    return found


@compiled
def _sparse_step(path: PathState, group: GroupState, h: float, singular: bool, is_forced: bool) -> float:
    room = path.scratch.stages
    room.is_singular, room.is_forced, room.leniency = singular, is_forced, leniency(path, singular)
    error = stiff_step(path, group, h)
    if group.mask and (error <= 1 or (is_forced and error < math.inf)):
        error = max(error, stiff_tangents(path, group, group.last_implicit))
        group.last_implicit = 0.0
    return error


@subroutine
def implicit_step(path: PathState, index: int, wish: float, shortest: float, singular: bool) -> float:
    """The length of a step of at most `wish`, with its polynomials made; NaN if none is accurate.

    From a singular point no step may be accurate relative to itself, so the `shortest` is taken as it is.
    """
    group = path.groups[index]
    needs_dense = len(group.delays) > 0 or (singular and _has_infinite_slope(path, group))
    if needs_dense and len(group.states) > LARGEST_DENSE:
        return math.nan
    group.mask = seed_mask(path, group)
    group.elapsed, h = 0.0, max(wish, shortest)
    # Each try of a large dense step is dear, so the first that fails is followed by the shortest.
    may_skip, skipped = (
        singular and needs_dense and len(group.states) > _FEW_STATES and group.forced < 32,
        0.0,
    )
    while True:
        is_forced = singular and h == shortest
        error = math.inf if needs_dense else _sparse_step(path, group, h, singular, is_forced)
        may_be_dense = len(group.states) <= LARGEST_DENSE if is_forced else _suits_dense(path, group)
        if needs_dense or (error == math.inf and may_be_dense):
            group.last_implicit = 0.0
            error = collocate(path, group, index, 2 * h, False, singular)
            if error == 0:
                error = collocate(path, group, index, h, True, singular)
        elif error == math.inf and not is_forced:
            error = _UNSETTLED
        if skipped and not 1 < error < math.inf:
            h, skipped = skipped, 0.0
            continue
        change = 0.8 * (error + 1e-12) ** (-1.0 / (STAGES + 1))
        resolved = resolved_share(path, group, h, max(change, 1.0) / 0.8) if error <= 1 else 1.0
        if (error <= 1 and resolved >= 1) or (is_forced and error < math.inf):
            group.forced = group.forced + 1 if error > 1 else 0
            group.unit, group.stride = h, h * max(0.8 * resolved, 1.0)
            group.last_implicit = h
            flush_underflows(path, group)
            return h
        if not shortest < h < math.inf:
            return math.nan
        shrinkage = 0.8 * resolved if error <= 1 else max(change, 0.1) * (0.1 if singular else 1.0)
        h = max(h * shrinkage, shortest)
        if may_skip and error > 1 and h > shortest:
            may_skip, skipped, h = False, h, shortest
