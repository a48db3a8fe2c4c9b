"""Compiles the kernels of a core, and writes its parts into the engine's tables."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from hyipa.calculus import dependencies
from hyipa.calculus.core import (
    Kind,
)
from hyipa.calculus.terms import symbols_in
from hyipa.codegen.kernels import Request, compile_kernels
from hyipa.codegen.layouts import FormulaLayout
from hyipa.engine import codes, tables
from hyipa.engine import state as path_state
from hyipa.engine.memory import LinkedModel
from hyipa.engine.records import Arena
from hyipa.model.symbols import t
from hyipa.runtime.draft import Draft, KernelCall, Row
from hyipa.runtime.linking_actions import add_actions, add_timers
from hyipa.runtime.linking_delays import add_delays
from hyipa.runtime.linking_flows import add_derived, add_group, add_surfaces, place_groups


def link(draft: Draft) -> LinkedModel:
    core, arena = draft.core, Arena()
    for value in core.observables.values():
        draft.slots_of(symbols_in(value))
    draft.slots_of(timer.duration for timer in core.timers if timer.duration)
    draft.add_modes()
    always = add_surfaces(draft)
    group_calls = [add_group(draft, index, group) for index, group in enumerate(draft.groups)]
    derived = [add_derived(draft, i, node) for i, node in enumerate(dependencies.still_order(core))]
    actions = add_actions(draft)
    add_timers(draft)
    delays = add_delays(draft)
    listings: dict[str, list[Any]] = {
        "watches": always,
        "setup": [draft.add_effects(effects) for effects in core.setup],
        "finale": [draft.add_effects(effects) for effects in core.finale],
        "costs": draft.slots_of(core.costs.values()),
        "initial_modes": draft.slots_of(core.modes),
        "streams": [(draft.slot(stream), _key(site)) for stream, site in core.streams.items()],
        "remembered": _remembered_slots(draft),
    }
    kernels = compile_kernels(call.request for call in [*group_calls, *(call for call, _ in draft.formulas)])
    sizes = place_groups(draft, group_calls, kernels)
    draft.action_rows, draft.derived_rows, draft.listings = actions, derived, listings
    draft.group_rows, draft.group_calls = sizes["groups"], group_calls
    rows: dict[str, tuple[type, list[Row]]] = {
        "groups": (path_state.GroupState, sizes.pop("groups")),
        "formulas": (tables.FormulaRow, [_formula_row(draft, *each, kernels) for each in draft.formulas]),
        "slots": (path_state.SlotState, draft.slot_rows),
        "surfaces": (path_state.SurfaceState, list(draft.surface_rows.values())),
        "actions": (path_state.ActionState, actions),
        "timers": (path_state.TimerState, draft.timer_rows),
        "derived": (path_state.DerivedState, derived),
        "delays": (path_state.DelayState, delays),
        "modes": (tables.ModeRow, draft.modes),
    }
    draft.slot_rows[codes.TIME_SLOT]["rate"] = 1.0
    records = {name: arena.table(*each) for name, each in rows.items()}
    formulas, modes = records.pop("formulas"), records.pop("modes")
    arrays = {"formulas": formulas.ctypes.data, "modes": modes.ctypes.data}
    return LinkedModel(
        arena,
        arena.table(tables.Tables, [{**listings, **arrays, **_counts(draft, len(derived))}]),
        {"values": _values(draft), **records},
        len(core.costs),
        formula_size=int(formulas["size"].max(initial=1)),
        **sizes,
    )


def _counts(draft: Draft, derived: int) -> dict[str, int]:
    core, alarms = draft.core, len(draft.core.timers) + len(draft.groups)
    spare_row = len(draft.slots) + 1 + alarms + len(core.surfaces) + len(core.delays)
    most_outputs = max((len(outputs) for _, outputs in draft.formulas), default=0) + 1
    return {
        "slot_count": len(draft.slots),
        "timer_count": len(core.timers),
        "group_count": len(draft.groups),
        "surface_count": len(core.surfaces),
        "derived_count": derived,
        "delay_count": len(core.delays),
        "action_count": len(core.actions),
        "first_public_action": sum(action.kind == Kind.KINK for action in core.actions),
        "leaves": 1 << max(alarms - 1, 0).bit_length(),
        "most_firings": 100_000 + 100 * len(core.actions),
        "most_starts": sum(timer.concurrent for timer in core.timers),
        "most_carried": max((len(timer.carried) for timer in core.timers), default=0),
        "has_ranks": any(timer.ranks for timer in core.timers),
        "cause_row": len(draft.slots),
        "spare_row": spare_row,
        "instance_row": spare_row + most_outputs,
    }


def _remembered_slots(draft: Draft) -> list[int]:
    compared_apart = {t}
    for timer in draft.core.timers:
        compared_apart |= {timer.level, timer.pending, timer.odometer}
    for surface in draft.core.surfaces:
        compared_apart |= {surface.sign, surface.side}
    return sorted(draft.slots[each] for each in draft.remembered - compared_apart if each in draft.slots)


def _values(draft: Draft) -> np.ndarray:
    given = {
        **{symbol: setting.value for symbol, setting in draft.core.settings.items()},
        **{symbol: numbers.ctypes.data for symbol, numbers in draft.core.tables.items()},
        **{symbol: initial for symbol, (_, initial) in draft.core.modes.items()},
    }
    return np.array([key if isinstance(key, float) else given.get(key, 0) for key in draft.slots], float)


def _formula_row(
    draft: Draft, call: KernelCall, outputs: list[tuple[int, int]], kernels: dict[Request, Any]
) -> Row:
    kernel: FormulaLayout = kernels[call.request]
    terms = [tuple((call.slots[position], place) for position, place in each) for each in kernel.terms]
    return {
        "kernel": kernel.addresses["evaluate"],
        "slots": call.slots,
        "outputs": [(*output, each) for output, each in zip(outputs, terms, strict=False)],
        "groups": sorted({draft.slot_rows[slot]["group"] for slot in call.slots} - {-1}),
        "size": kernel.size,
        "sensitive": any(terms),
    }


def _key(site: str) -> int:
    return int.from_bytes(hashlib.sha256(site.encode()).digest()[:8], "little", signed=True)
