"""Drafts the rows of surfaces, groups and derived values."""

from __future__ import annotations

from collections import Counter
from typing import Any

from hyipa.calculus import dependencies
from hyipa.calculus.branch_points import branch_bases
from hyipa.calculus.core import (
    DIFFERENTIATING,
    Effect,
    Modes,
    Role,
    Surface,
    Use,
)
from hyipa.calculus.sums import varying_symbols
from hyipa.codegen.kernels import Request
from hyipa.codegen.layouts import FlowLayout, FormulaLayout
from hyipa.engine import codes
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.native import LANES
from hyipa.runtime.draft import Draft, KernelCall, Row
from hyipa.runtime.elimination import plan_elimination
from hyipa.runtime.linking_delays import WORK_OF_A_DELAY

LEAST_SPARED = 2**15
"""Like groups share the room in which they are expanded if that spares so many words."""

_WEIGHTS = {
    Use.BACKGROUND: codes.WATCHED,
    Use.INVARIANT: codes.WATCHED,
    Use.GUARD: codes.WATCHED + codes.SWITCHING,
    Use.CORNER: codes.WATCHED + codes.KINKED,
    Use.CLIFF: codes.WATCHED + codes.SWITCHING + codes.KINKED,
}


def add_surfaces(draft: Draft) -> list[tuple[int, int]]:
    """Returns the watches that hold in every mode."""
    always: list[tuple[int, int]] = []
    for index, (surface, row) in enumerate(draft.surface_rows.items()):
        reads = symbols_in(surface.g)
        timed = all(symbol.role in ("time", "constant", "flag") for symbol in reads)
        with draft.reading(draft.split.copies_read[surface]):
            row.update(
                sign_slot=draft.slot(surface.sign),
                side_slot=draft.slot(surface.side),
                watched_slot=draft.slot(surface.watched),
                sliding_slot=-1 if surface.sliding is None else draft.slot(surface.sliding),
                formula=draft.add_formula("surface", [surface.g], [(codes.STORE, -1)]),
                root_kind=codes.EXOGENOUS if timed else codes.ENDOGENOUS,
                reads=draft.slots_of(symbol for symbol in reads if symbol != t),
                group=-1,
                expiry=-1,
                **_snap(draft, surface),
            )
        draft.surface_reads[surface] = set(row["reads"])
        for modes, use in surface.uses:
            watch_lists = [always] if modes is None else [mode["watches"] for mode in draft.mode_rows(*modes)]
            for watches in watch_lists:
                watches.append((index, _WEIGHTS[use]))
    return always


def _snap(draft: Draft, surface: Surface) -> Row:
    if (found := draft.core.level_of(surface)) is None:
        return {"snap_slot": -1}
    state, multiple, level = found
    level_slot = draft.slot(level if level.is_Symbol else float(level))
    return {"snap_slot": draft.slot(state), "level_slot": level_slot, "level_factor": float(multiple)}


def add_group(draft: Draft, index: int, group: dependencies.Group) -> KernelCall:
    flows = [draft.core.flows[state] for state in group.states]
    surfaces = [surface.g for surface in group.surfaces]
    with draft.reading(group.copies):
        for position, (state, flow) in enumerate(zip(group.states, flows, strict=True)):
            draft.slot_row(state).update(group=index, position=position)
            for read in varying_symbols(flow):
                draft.slot_row(read)["flows"].append(draft.slot(state))
        watched = [(surface.g, [modes for modes, _ in surface.uses]) for surface in group.surfaces]
        everywhere: list[Modes | None] = [None]
        draft.add_reader("groups", index, [(each, everywhere) for each in [*group.states, *flows]] + watched)
        flags = [*(surface.watched for surface in group.surfaces), DIFFERENTIATING]
        return draft.kernel_call("flow", [*group.states, *flows, *surfaces, *flags], len(flows))


def add_point_formulas(draft: Draft, kernels: dict[Request, Any]) -> None:
    for index, (group, call) in enumerate(zip(draft.groups, draft.group_calls, strict=True)):
        if not kernels[call.request].exact:
            values = [*(draft.core.flows[x] for x in group.states), *(each.g for each in group.surfaces)]
            values += branch_bases({x: draft.core.flows[x] for x in group.states})
            with draft.reading(group.copies):
                draft.points[index] = draft.add_formula("formula", values, [(codes.STORE, -1)] * len(values))


def _equations(states: list[Any], point: KernelCall, kernel: FormulaLayout) -> tuple[list[Any], int]:
    """The rows of `tables.Equation` for a group's states, and the number of entries in their factors."""
    positions = {slot: position for position, (slot, *_) in enumerate(states)}
    partials = [
        {positions[point.slots[read]]: place for read, place in terms if point.slots[read] in positions}
        for terms in kernel.terms[: len(states)]
    ]
    pivots = plan_elimination([set(row) for row in partials])
    ranks = {pivot.row: rank for rank, pivot in enumerate(pivots)}
    equations, entries = [], len(states)
    for i, *sides in pivots:
        lower, upper = (tuple(sorted(ranks[column] for column in side)) for side in sides)
        couplings = tuple((ranks[column], place) for column, place in partials[i].items())
        equations.append((i, *states[i][:2], couplings, partials[i].get(i, -1), lower, upper, entries))
        entries += len(lower) + len(upper)
    return equations, entries


def _worth_sharing(draft: Draft, kernels: dict[Request, Any]) -> list[Request]:
    counts = Counter(call.request for call in draft.group_calls if not kernels[call.request].exact)
    sizes = {request: kernels[request].size - kernels[request].lasting_size for request in counts}
    return [request for request, count in counts.items() if (count - 1) * sizes[request] >= LEAST_SPARED]


def place_groups(draft: Draft, kernels: dict[Request, Any]) -> dict[str, Any]:
    """Gives each group its share of the workspace. Returns their rows, and the sizes that a path needs."""
    delays = [draft.slot_row(delay.value)["group"] for delay in draft.core.delays]
    work, tangents, scratch, degree = len(delays) * WORK_OF_A_DELAY, 0, 0, 0
    rows, implicit, points = [], [], draft.points
    shared = {}
    for request in _worth_sharing(draft, kernels):
        shared[request] = work = work + -work % LANES
        work += kernels[request].size
    for index, (group, call) in enumerate(zip(draft.groups, draft.group_calls, strict=True)):
        kernel: FlowLayout = kernels[call.request]
        work += 0 if kernel.exact else -work % LANES
        room = work if index in delays else shared.get(call.request, work)
        kept = kernel.lasting_size if room != work else 0
        states = [
            (draft.slot(group.copies.get(state, state)), work + series.offset, series.degree, *tangent)
            for state, series, tangent in zip(group.states, kernel.states, kernel.tangents, strict=True)
        ]
        for surface, series, noise in zip(group.surfaces, kernel.surfaces, kernel.noise, strict=True):
            draft.surface_rows[surface].update(
                group=index, series=work + series.offset, degree=series.degree, noise=work + noise
            )
        rows.append(
            {
                **kernel.addresses,
                "slots": call.slots,
                "states": states,
                "sensitive_states": [state for state in states if state[-1]],
                "remembered_states": [
                    row for row, state in zip(states, group.states, strict=True) if state in draft.remembered
                ],
                "surfaces": [draft.surface_numbers[surface] for surface in group.surfaces],
                "seeds": [call.slots[position] for position in kernel.seeds],
                "controls": [
                    (*((work if row < kept else room) + row for row in pair), limit)
                    for *pair, limit in kernel.controls
                ],
                "delays": [number for number, its_group in enumerate(delays) if its_group == index],
                **{"work": work, "room": room, "kept": kept},
                "exact": kernel.exact,
                "strict": index in delays or not draft.split.renewed.isdisjoint(group.states),
                "effort": 1 + len(call.request.shape.steps) * (1 if kernel.exact else 30) // 10,
                "point": points.get(index, -1),
                "tangents": tangents,
                "tangent_size": kernel.tangent_size,
                **{"unit": 1.0, "scale": 1.0, "extinct": -1},
            }
        )
        work += kept or kernel.size
        scratch = max(scratch, kernel.tangent_size if kernel.exact else 0)
        tangents += 0 if kernel.exact else kernel.tangent_size
        degree = max([degree, *(series.degree for series in kernel.states)])
        if index in points:
            point = draft.formulas[points[index]][0]
            rows[-1]["equations"], entries = _equations(states, point, kernels[point.request])
            implicit.append((len(group.states), len(group.surfaces), kernels[point.request].size, entries))
    sizes = {
        "work_size": work,
        "series_size": scratch,
        "tangents_size": tangents,
        "highest_degree": degree,
    }
    return {"groups": rows, "implicit_sizes": implicit, **sizes}


def add_derived(draft: Draft, index: int, node: ModelSymbol | Surface) -> Row:
    value = node.g if isinstance(node, Surface) else draft.core.definitions[node]
    draft.add_reader("derived", index, [(value, [None])])
    if isinstance(node, Surface):
        draft.surface_rows[node]["derived"] = index
        return {"formula": draft.surface_rows[node]["formula"], "surface": draft.surface_numbers[node]}
    return {"formula": draft.add_effects([Effect(Role.STORE, node, value)]), "surface": -1}
