"""Decides which actions are enabled."""

from __future__ import annotations

from hyipa.engine.codes import EXOGENOUS, HOLDS, INDUCED
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.queues import heap_push, pop
from hyipa.engine.records import Listing
from hyipa.engine.state import ActionState, PathState, SurfaceState


@compiled
def holds(path: PathState, action: ActionState, step: int) -> bool:
    while step >= 0:
        branch = action.branches[step]
        step = branch.inside if branch.low <= path.values[branch.slot] <= branch.high else branch.outside
    return step == HOLDS


@compiled
def trigger(path: PathState, index: int, cause: int, kind: int) -> None:
    action = path.actions[index]
    action.pending += 1
    action.cause, action.kind = cause, kind
    if not action.queued:
        action.queued = 1
        heap_push(path.enabled, index)


@compiled
def reconsider(path: PathState, index: int, cause: int, kind: int) -> None:
    """An action with only a condition takes its τ′ from whatever made the condition true."""
    action = path.actions[index]
    if not holds(path, action, action.condition):
        action.pending = 0
    elif not action.pending:
        trigger(path, index, cause, kind)


@compiled
def reconsider_all(path: PathState, actions: Listing[int], cause: int, kind: int) -> None:
    for index in actions:
        reconsider(path, index, cause, kind)


@compiled
def _raise_edges(path: PathState, surface: SurfaceState) -> None:
    sign, held = path.values[surface.sign_slot], surface.held
    direction = (sign > held) - (sign < held)
    # Reaching zero and going on later is one passage, and it was counted on arrival.
    goes_on = held == 0 and surface.came_from == -sign
    if sign == 0 and held != 0:
        surface.came_from = held
    if surface.lead == 0:
        surface.held = sign
    bit = 1 if direction > 0 else 2
    if direction == 0 or goes_on or surface.raised & bit:
        return
    surface.raised |= bit
    for edge in surface.edges:
        action = path.actions[edge.action]
        is_new = action.instant != path.instant or surface.kind != INDUCED
        if edge.direction != -direction and is_new and holds(path, action, action.source):
            action.instant = path.instant
            trigger(path, edge.action, surface.cause, surface.kind)


@subroutine
def announce(path: PathState) -> None:
    """Tell the actions of the signs and modes that have changed."""
    while path.changed[0]:
        surface = path.surfaces[pop(path.changed)]
        surface.changed = 0
        reconsider_all(path, surface.guards, surface.cause, surface.kind)
        if len(surface.edges) and not path.opening:
            _raise_edges(path, surface)
    while path.moved[0]:
        slot = pop(path.moved)
        variable, kind = path.slots[slot], EXOGENOUS if path.opening else INDUCED
        variable.moved = 0
        if variable.first_mode >= 0:
            mode = path.tables.modes[variable.first_mode + int(path.values[slot])]
            reconsider_all(path, mode.actions, variable.cause, kind)
        reconsider_all(path, variable.guards, variable.cause, kind)
