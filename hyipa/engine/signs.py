"""The sign of a surface just after the present, and the τ′ of a root."""

from __future__ import annotations

import math

from hyipa.engine.blocks import bring_to_now, expand, take_rates
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.journal import doubt, fail, new_piece
from hyipa.engine.layout import (
    ACCUMULATION,
    AT_STAKE,
    EXOGENOUS,
    GRAZE,
    INDUCED,
    KINKED,
    ON_SURFACE,
    Block,
    Machine,
    Surface,
)
from hyipa.engine.primitives import call_kernel
from hyipa.engine.queues import heap_push, push
from hyipa.engine.roots import is_flat
from hyipa.engine.rows import add_row, clear_row, differentiate, rows_differ, total_derivative
from hyipa.engine.taylor import TINY
from hyipa.native import AGREEMENT, CANCELLATION, ROUNDING


@compiled
def at_stake(surface: Surface) -> bool:
    return surface.watch & (KINKED - AT_STAKE) != 0


@compiled
def evaluate(m: Machine, index: int) -> None:
    formula = m.formulas[index]
    call_kernel(formula.kernel, m.values, formula.slots, m.work, m.out, 0.0, 0)


@subroutine
def new_cause(m: Machine, row: int, factor: float) -> int:
    """The cause whose τ′ is `factor` times a row. Causes that agree are one."""
    if not m.masks[row]:
        return 0
    cause = m.cause_count + 1
    clear_row(m, m.cause_row + cause)
    add_row(m, m.cause_row + cause, row, factor, 0.0)
    for earlier in range(1, cause):
        if not rows_differ(m, m.cause_row + earlier, m.cause_row + cause, AGREEMENT):
            return earlier
    m.cause_count = cause
    return cause


@compiled
def contend(m: Machine, cause: int) -> None:
    if m.first_cause >= 0 and m.first_cause != cause:
        m.contested = 1
    m.first_cause = cause


@compiled
def _sign_on_surface(m: Machine, surface: Surface, block: Block, precision: float) -> float:
    """The sign of the first coefficient that is neither rounding nor within the width of the instant."""
    c, width = m.work + surface.series, m.resolution / block.unit
    drift = precision * m.work[surface.noise + 1]
    surface.slack = max(surface.slack, abs(c[0]))
    surface.drift, surface.since, surface.visit = 0.0, m.now, block.visits
    floor = drift * block.unit if drift < math.inf else 0.0
    for k in range(1, surface.degree + 1):
        blur = 2 * (k + 1) * width * abs(c[k + 1]) if k < surface.degree else 0.0
        if abs(c[k]) > floor + (blur if blur < math.inf else 0.0):
            surface.lead = k
            return math.copysign(1.0, c[k])
        floor = 0.0
    surface.lead, surface.drift = surface.degree + 1, drift
    return 0.0


@compiled
def classify(m: Machine, surface: Surface, block: Block) -> float:
    if surface.sliding_slot >= 0 and m.values[surface.sliding_slot] != 0 and not block.jumped:
        surface.slack = max(surface.slack, abs(m.work[surface.series]))
    c = m.work + surface.series
    precision = ROUNDING if block.exact else m.precision
    noise = precision * m.work[surface.noise]
    tolerance = surface.slack + noise + m.resolution * abs(c[1] / block.unit)
    if surface.lead:
        # A state that rides a surface drifts off it by rounding at each step.
        tolerance += surface.drift * (m.now - surface.since) + noise * min(block.visits - surface.visit, 4096)
    if abs(c[0]) > (tolerance if tolerance < math.inf else surface.slack):
        surface.lead, surface.slack, surface.explained = 0, 0.0, 0
        return math.copysign(1.0, c[0])
    if math.isnan(c[0]):
        return m.values[surface.sign_slot]
    sign = _sign_on_surface(m, surface, block, precision)
    if surface.sliding_slot >= 0 and m.values[surface.sliding_slot] != 0:
        surface.lead, surface.drift = surface.degree + 1, precision * m.work[surface.noise + 1]
        return 0.0
    return sign


@compiled
def set_sign(m: Machine, index: int, sign: float, cause: int, kind: int) -> None:
    surface = m.surfaces[index]
    if surface.round != m.round:
        surface.round, surface.held, surface.raised = m.round, m.values[surface.sign_slot], 0
    m.values[surface.sign_slot] = sign
    surface.cause = cause
    if not surface.changed:
        surface.changed, surface.kind = 1, kind
        push(m.changed, index)


@compiled
def queue_flip(m: Machine, index: int) -> None:
    """Have a kink's side follow its sign, if it does not."""
    surface = m.surfaces[index]
    differs = m.values[surface.side_slot] != m.values[surface.sign_slot]
    if surface.watch >= KINKED and differs and not surface.flip_queued:
        surface.flip_queued = 1
        if not surface.changed:
            surface.cause, surface.kind = m.cause, INDUCED
        heap_push(m.flips, index)


@subroutine
def leaves_surface(m: Machine, surface: Surface) -> bool:
    """Whether a parameter would move the state off a surface whose formula was just evaluated."""
    total_derivative(m, m.formulas[surface.formula].outputs[0], m.spare_row, AGREEMENT)
    return m.masks[m.spare_row] != 0


@compiled
def side_matters(surface: Surface) -> bool:
    return surface.watch >= AT_STAKE or len(surface.edges) > 0


@subroutine
def _question_contact(m: Machine, index: int) -> None:
    """Doubt the gradient if the state is on a surface only for these very values of the parameters."""
    surface = m.surfaces[index]
    if side_matters(surface) and not (surface.sliding_slot >= 0 and m.values[surface.sliding_slot] != 0):
        surface.explained = 1
        evaluate(m, surface.formula)
        if leaves_surface(m, surface):
            doubt(m, ON_SURFACE, index)


@subroutine
def _swallows_a_return(m: Machine, surface: Surface, block: Block) -> bool:
    """Whether an action has sent the state back from its root by too little to outlast the instant.

    That is the last of infinitely many returns, and the state must not pass through instead.
    """
    if not surface.lead or not at_stake(surface):
        return False
    slope = m.work[surface.series + 1] / block.unit
    if surface.lead > 1 and slope * surface.held > m.precision * m.work[surface.noise + 1]:
        return True
    if 0 < surface.shrinkage < 1 and surface.gap * surface.shrinkage < 64 * m.resolution:
        for slot in m.formulas[surface.formula].slots:
            if m.slots[slot].stored_in == m.round:
                return True
    return False


@compiled
def reclassify(m: Machine, index: int, block: Block) -> None:
    """Update a sign after an action."""
    surface = m.surfaces[index]
    sign = classify(m, surface, block)
    if sign == 0 or (surface.lead and not surface.explained):
        if m.count and (at_stake(surface) or sign == 0):
            _question_contact(m, index)
    elif surface.root_round == m.round and sign * surface.held < 0 and _swallows_a_return(m, surface, block):
        fail(m, ACCUMULATION, index)
    if sign != m.values[surface.sign_slot]:
        set_sign(m, index, sign, m.cause, EXOGENOUS if m.opening else INDUCED)
    queue_flip(m, index)


@compiled
def _snap(m: Machine, surface: Surface) -> None:
    if surface.snap_slot >= 0:
        m.values[surface.snap_slot] = surface.level_factor * m.values[surface.level_slot] + 0.0
        if m.slots[surface.snap_slot].traced:
            new_piece(m, surface.snap_slot, 1.0)


@compiled
def _root_cause(m: Machine, index: int, block: Block, flat: bool) -> int:
    """τ′ = -(g_x x′ + g_θ) / (g_x f + g_t)."""
    surface = m.surfaces[index]
    formula = m.formulas[surface.formula]
    involved = 0
    for term in formula.outputs[0].terms:
        involved |= m.masks[term.slot]
    if not involved:
        return 0
    if not block.rated:
        take_rates(m, block)
    evaluate(m, surface.formula)
    speed = differentiate(m, formula.outputs[0], m.spare_row, CANCELLATION)
    if flat and at_stake(surface):
        doubt(m, GRAZE, index)
    if speed == 0 or (flat and not at_stake(surface)):
        return 0
    return new_cause(m, m.spare_row, -1.0 / speed)


@subroutine
def wake(m: Machine, index: int, on_time: bool) -> None:
    """Bring a block to the end of its step, or to the horizon, and find which signs have changed."""
    block = m.blocks[index]
    bring_to_now(m, index)
    root, extinct = (block.root, block.extinct) if on_time else (-1, -1)
    block.extinct = -1
    if root < 0:
        block.shift = 0.0
    if m.count and (root >= 0 or extinct >= 0):
        take_rates(m, block)
    if extinct >= 0:
        m.values[extinct] = 0.0
    if root >= 0:
        _snap(m, m.surfaces[root])
    expand(m, block)
    for each in block.surfaces:
        surface = m.surfaces[each]
        if not surface.watch:
            continue
        c, before, flat = m.work + surface.series, m.values[surface.sign_slot], block.flat != 0
        if each == root:
            surface.slack = abs(c[0])
        sign = classify(m, surface, block)
        if each == root and not flat:
            sign, surface.lead = -before, 1
        if sign == before:
            if sign == 0 and m.count:
                _question_contact(m, each)
            if each == block.touched and on_time and at_stake(surface):
                evaluate(m, surface.formula)
                if leaves_surface(m, surface):
                    doubt(m, GRAZE, each)
            continue
        if each != root and surface.lead:
            _snap(m, surface)
            noise = m.precision * m.work[surface.noise] + TINY
            flat = flat or surface.lead > 1 or is_flat(c, surface.degree, noise)
        cause = _root_cause(m, each, block, flat)
        surface.explained, surface.root_round = 1, m.round
        gap = m.now - surface.root_time
        surface.root_time, surface.gap, surface.shrinkage = m.now, gap, gap / surface.gap
        set_sign(m, each, sign, cause, surface.root_kind)
        queue_flip(m, each)
        if at_stake(surface):
            contend(m, cause)
    if extinct >= 0 and block.flat:
        # It came to rest, so however the parameters move its arrival, it is there now.
        clear_row(m, extinct)
        m.slots[extinct].rate = 0.0
