"""Writes a variable, and follows the change through outputs, groups, signs and kinks."""

from __future__ import annotations

import math

from hyipa.engine.codes import (
    EXOGENOUS,
    INDUCED,
    KINK_EVENTS,
    KINKED,
    ON_SURFACE,
    SURFACE_NOT_A_NUMBER,
    SWITCHING,
)
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.groups import act_for, expand, touch
from hyipa.engine.journal import count_firing, doubt, fail, log_event, new_piece, note_access, note_accesses
from hyipa.engine.queues import heap_pop, heap_push, pop, push
from hyipa.engine.recording import note_breaks
from hyipa.engine.records import Listing
from hyipa.engine.rows import copy_row, rows_differ, total_derivative
from hyipa.engine.signs import evaluate, is_switching, leaves_surface, reclassify, set_sign, side_matters
from hyipa.engine.state import PathState
from hyipa.engine.tables import Watch
from hyipa.native import CANCELLATION, ROUNDING


@compiled
def outdate(path: PathState, index: int) -> None:
    derived = path.derived[index]
    if not derived.queued and (derived.surface < 0 or path.surfaces[derived.surface].watch):
        derived.queued = 1
        heap_push(path.outdated, index)


@subroutine
def watch(path: PathState, watches: Listing[Watch], direction: int) -> None:
    for each in watches:
        surface = path.surfaces[each.surface]
        before = surface.watch
        surface.watch = before + direction * each.weight
        if surface.root_round == path.round and surface.cause != path.cause and each.weight & SWITCHING:
            doubt(path, ON_SURFACE, each.surface)
        newly_kinked = before < KINKED <= surface.watch
        if before == 0 or newly_kinked:
            path.values[surface.watched_slot] = 1.0
            if surface.group >= 0:
                touch(path, surface.group)
            else:
                outdate(path, surface.derived)
        elif surface.watch == 0:
            path.values[surface.watched_slot] = 0.0


@compiled
def enter_mode(path: PathState, slot: int) -> None:
    variable = path.slots[slot]
    watch(path, path.tables.modes[variable.first_mode + int(path.values[slot])].watches, 1)
    variable.cause = path.cause
    if not variable.moved:
        variable.moved = 1
        push(path.moved, slot)


@subroutine
def _store_and_tell(path: PathState, slot: int, value: float, row: int) -> None:
    variable = path.slots[slot]
    before, differentiated = path.values[slot], path.masks[slot] | path.masks[row]
    variable.stored_in = path.round
    if path.tied:
        note_access(path, slot, True)
    if value == before and variable.group < 0 and not (differentiated and rows_differ(path, slot, row, 0.0)):
        return
    if path.tied:
        note_accesses(path, variable.flows, True)
    for reader in variable.groups:
        if reader.modes >> int(path.values[reader.mode_slot]) & 1:
            touch(path, reader.index)
    path.values[slot], variable.rate = value, 0.0
    if differentiated or variable.group >= 0:
        copy_row(path, slot, row)
    for reader in variable.derived:
        if reader.modes >> int(path.values[reader.mode_slot]) & 1:
            outdate(path, reader.index)
    if variable.first_mode >= 0:
        # Entering before leaving keeps a surface that both modes use watched throughout.
        enter_mode(path, slot)
        watch(path, path.tables.modes[variable.first_mode + int(before)].watches, -1)
    if variable.traced:
        new_piece(path, slot, 1.0)


@compiled
def store(path: PathState, slot: int, value: float, row: int) -> None:
    """Set a variable to `value`, and its total derivative to `row`."""
    if path.slots[slot].has_readers | path.tied | path.masks[slot] | path.masks[row]:
        _store_and_tell(path, slot, value, row)
    else:
        path.values[slot] = value


@subroutine
def _set_side(path: PathState, index: int, side: float, kind: int) -> None:
    surface = path.surfaces[index]
    if not path.opening:
        event = path.tables.action_count + KINK_EVENTS * index + int(side) + 1
        log_event(path, event, kind, is_switching(surface))
    # Across a corner the flow is continuous, so it commutes with any other event.
    tied = path.tied
    path.tied = tied if is_switching(surface) else 0
    store(path, surface.side_slot, side if side <= 1 else 0.0, path.tables.cause_row)
    path.tied = tied


@compiled
def _recompute(path: PathState, index: int) -> None:
    derived = path.derived[index]
    derived.queued = 0
    formula = path.tables.formulas[derived.formula]
    if derived.surface < 0:
        evaluate(path, derived.formula)
        row = path.tables.cause_row
        if formula.sensitive and path.options.lanes:
            row = path.tables.spare_row
            total_derivative(path, formula.outputs[0], row, CANCELLATION)
        store(path, formula.outputs[0].target, path.scratch.out[0], row)
        return
    surface = path.surfaces[derived.surface]
    if not surface.watch:
        return
    evaluate(path, derived.formula)
    g, sign = path.scratch.out[0], 0.0
    if abs(g) > ROUNDING * path.scratch.out[1] or abs(g) == math.inf:
        sign = math.copysign(1.0, g)
    elif math.isnan(g):
        fail(path, SURFACE_NOT_A_NUMBER, derived.surface)
    elif formula.sensitive and side_matters(surface) and leaves_surface(path, surface):
        doubt(path, ON_SURFACE, derived.surface)
    if sign != path.values[surface.sign_slot]:
        set_sign(path, derived.surface, sign, path.cause, EXOGENOUS if path.opening else INDUCED)
    if surface.watch >= KINKED and sign != path.values[surface.side_slot]:
        _set_side(path, derived.surface, sign, INDUCED)


@subroutine
def _flip(path: PathState, index: int) -> None:
    surface = path.surfaces[index]
    surface.flip_queued = 0
    sign, side = path.values[surface.sign_slot], path.values[surface.side_slot]
    if sign == side or surface.watch < KINKED:
        return
    act_for(path, surface.cause)
    count_firing(path, path.tables.action_count + KINK_EVENTS * index)
    if surface.flips_since != path.firings:
        surface.flips_since, surface.flips = path.firings, 0
    turned_back = surface.lead != 0 and surface.flips >= (1 if sign == -side else 3)
    surface.flips += 1
    slides = surface.sliding_slot >= 0 and turned_back
    _set_side(path, index, 2.0 if slides else sign, surface.kind if surface.flips == 1 else INDUCED)
    if surface.sliding_slot >= 0 and (slides or path.values[surface.sliding_slot] != 0):
        store(path, surface.sliding_slot, 1.0 if slides else 0.0, path.tables.cause_row)
        touch(path, surface.group)


@subroutine
def settle(path: PathState) -> None:
    """Follow changes until every output, series, sign and side is up to date."""
    while True:
        while path.outdated[0]:
            _recompute(path, heap_pop(path.outdated))
        while path.stale[0]:
            group = path.groups[pop(path.stale)]
            group.stale = 0
            expand(path, group)
            if len(group.delays):
                note_breaks(path, group)
            for each in group.surfaces:
                if path.surfaces[each].watch:
                    reclassify(path, each, group)
        if not path.flips[0] or path.status:
            return
        _flip(path, heap_pop(path.flips))
