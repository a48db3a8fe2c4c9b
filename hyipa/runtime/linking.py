"""Compiles the kernels of a core, and writes its parts into the engine's tables."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from hyipa.calculus import dependencies
from hyipa.calculus.core import Core, Kind
from hyipa.codegen.kernels import Request, compile_kernels
from hyipa.codegen.layouts import FormulaLayout
from hyipa.engine import codes, tables
from hyipa.engine import state as path_state
from hyipa.engine.memory import LinkedModel
from hyipa.engine.records import Arena
from hyipa.model.symbols import t
from hyipa.model.walks import symbols_in
from hyipa.runtime.draft import Draft, KernelCall, Row
from hyipa.runtime.linking_actions import add_actions, add_timers
from hyipa.runtime.linking_delays import add_delays
from hyipa.runtime.linking_flows import add_derived, add_group, add_point_formulas, add_surfaces, place_groups


def draft_of(core: Core) -> Draft:
    """All that needs no address."""
    draft = Draft(core)
    for value in core.observables.values():
        draft.slots_of(symbols_in(value))
    draft.slots_of(timer.duration for timer in core.timers if timer.duration)
    draft.add_modes()
    always = add_surfaces(draft)
    draft.group_calls = [add_group(draft, index, group) for index, group in enumerate(draft.groups)]
    draft.derived_rows = [
        add_derived(draft, i, node) for i, node in enumerate(dependencies.still_order(core))
    ]
    draft.action_rows = add_actions(draft)
    add_timers(draft)
    draft.delay_rows = add_delays(draft)
    draft.listings = {
        "watches": always,
        "setup": [draft.add_effects(effects) for effects in core.setup],
        "finale": [draft.add_effects(effects) for effects in core.finale],
        "costs": draft.slots_of(core.costs.values()),
        "initial_modes": draft.slots_of(core.modes),
        "streams": [(draft.slot(stream), _key(site)) for stream, site in core.streams.items()],
        "remembered": _remembered_slots(draft),
    }
    add_point_formulas(draft, _kernels(draft))
    return draft


def _kernels(draft: Draft) -> dict[Request, Any]:
    """Those of the points are asked for apart, as when they were drafted, so that the cache finds both sets."""
    calls, first_point = (
        [call for call, _ in draft.formulas],
        min(draft.points.values(), default=len(draft.formulas)),
    )
    sets = [*draft.group_calls, *calls[:first_point]], calls[first_point:]
    return {
        request: kernel
        for each in sets
        for request, kernel in compile_kernels(x.request for x in each).items()
    }


def link(draft: Draft) -> LinkedModel:
    arena, kernels = Arena(), _kernels(draft)
    sizes = place_groups(draft, kernels)
    draft.group_rows = sizes["groups"]
    rows: dict[str, tuple[type, list[Row]]] = {
        "groups": (path_state.GroupState, sizes.pop("groups")),
        "formulas": (tables.FormulaRow, [_formula_row(draft, *each, kernels) for each in draft.formulas]),
        "slots": (path_state.SlotState, draft.slot_rows),
        "surfaces": (path_state.SurfaceState, list(draft.surface_rows.values())),
        "actions": (path_state.ActionState, draft.action_rows),
        "timers": (path_state.TimerState, draft.timer_rows),
        "derived": (path_state.DerivedState, draft.derived_rows),
        "delays": (path_state.DelayState, draft.delay_rows),
        "modes": (tables.ModeRow, draft.modes),
    }
    draft.slot_rows[codes.TIME_SLOT]["rate"] = 1.0
    records = {name: arena.table(*each) for name, each in rows.items()}
    formulas, modes = records.pop("formulas"), records.pop("modes")
    arrays = {"formulas": formulas.ctypes.data, "modes": modes.ctypes.data}
    return LinkedModel(
        arena,
        arena.table(tables.Tables, [{**draft.listings, **arrays, **_counts(draft)}]),
        {"values": _values(draft), **records},
        len(draft.core.costs),
        formula_size=int(formulas["size"].max(initial=1)),
        **sizes,
    )


def _counts(draft: Draft) -> dict[str, int]:
    core, alarms = draft.core, len(draft.core.timers) + len(draft.groups)
    spare_row = len(draft.slots) + 1 + alarms + len(core.surfaces) + len(core.delays)
    most_outputs = max((len(outputs) for _, outputs in draft.formulas), default=0) + 1
    return {
        "slot_count": len(draft.slots),
        "timer_count": len(core.timers),
        "group_count": len(draft.groups),
        "surface_count": len(core.surfaces),
        "derived_count": len(draft.derived_rows),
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
