"""Numbers the parts of a core, and writes them into the engine's tables."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hyipa.calculus import dependencies
from hyipa.calculus.branch_points import branch_bases
from hyipa.calculus.core import (
    DIFFERENTIATING,
    SCORE,
    Action,
    Core,
    Effect,
    Kind,
    Modes,
    Role,
    Surface,
    Timer,
    Use,
)
from hyipa.calculus.shapes import shape_of
from hyipa.calculus.sums import varying_symbols
from hyipa.calculus.terms import ALWAYS, AllOf, Between, Negation, symbols_in
from hyipa.codegen.kernels import Request, compile_kernels
from hyipa.codegen.layouts import FlowLayout, FormulaLayout
from hyipa.engine import codes, tables
from hyipa.engine import state as path_state
from hyipa.engine.memory import LinkedModel
from hyipa.engine.records import Arena
from hyipa.model.symbols import ModelSymbol, t

Row = dict[str, Any]

_WEIGHTS = {
    Use.BACKGROUND: codes.WATCHED,
    Use.INVARIANT: codes.WATCHED,
    Use.GUARD: codes.WATCHED + codes.SWITCHING,
    Use.CORNER: codes.WATCHED + codes.KINKED,
    Use.CLIFF: codes.WATCHED + codes.SWITCHING + codes.KINKED,
}


class _Call(NamedTuple):
    """A kernel, and the slots that it is called on."""

    request: Request
    slots: list[int]


class Linker:
    """After `link`, its `slots`, `groups` and `notes` say what the engine's numbers stand for."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self.slots: dict[ModelSymbol | float, int] = {}
        self.notes: list[Effect] = []
        self.groups = dependencies.partition(core)
        self._slot_rows: list[Row] = []
        self._formulas: list[tuple[_Call, list[tuple[int, int]]]] = []
        self._sensitive = dependencies.sensitive_variables(core)
        self._remembered = dependencies.remembered_variables(core)
        self._timers = {timer: i for i, timer in enumerate(core.timers)}
        self._by_sign = {surface.sign: surface for surface in core.surfaces}
        self._surfaces: dict[Surface, Row] = {surface: defaultdict(list) for surface in core.surfaces}
        self._surface_numbers = {surface: i for i, surface in enumerate(core.surfaces)}
        self._surface_reads: dict[Surface, set[int]] = {}
        self._modes: list[Row] = []
        self._timer_rows: list[Row] = [defaultdict(list) for _ in core.timers]
        for symbol in (t, DIFFERENTIATING, SCORE, *core.settings):
            self.slot(symbol)

    def slot(self, key: ModelSymbol | float) -> int:
        if key not in self.slots:
            self.slots[key] = len(self.slots)
            commutes = isinstance(key, ModelSymbol) and key.role in ("tally", "record")
            self._slot_rows.append(defaultdict(list, group=-1, first_mode=-1, commutes=commutes))
        return self.slots[key]

    def link(self) -> LinkedModel:
        core, arena = self.core, Arena()
        for value in core.observables.values():
            self._slots_of(symbols_in(value))
        self._slots_of(timer.duration for timer in core.timers if timer.duration)
        self._add_modes()
        always = self._add_surfaces()
        group_calls = [self._add_group(index, group) for index, group in enumerate(self.groups)]
        derived = [self._add_derived(i, node) for i, node in enumerate(dependencies.still_order(core))]
        actions = self._add_actions()
        self._add_timers()
        listings = {
            "watches": always,
            "setup": [self._effects(effects) for effects in core.setup],
            "finale": [self._effects(effects) for effects in core.finale],
            "costs": self._slots_of(core.costs.values()),
            "initial_modes": self._slots_of(core.modes),
            "streams": [(self.slot(stream), _key(site)) for stream, site in core.streams.items()],
            "remembered": self._memory(),
        }
        kernels = compile_kernels(
            call.request for call in [*group_calls, *(call for call, _ in self._formulas)]
        )
        sizes = self._place_groups(group_calls, kernels)
        rows: dict[str, tuple[type, list[Row]]] = {
            "groups": (path_state.Group, sizes.pop("groups")),
            "formulas": (tables.Formula, [self._formula_row(*each, kernels) for each in self._formulas]),
            "slots": (path_state.Slot, self._slot_rows),
            "surfaces": (path_state.Surface, list(self._surfaces.values())),
            "actions": (path_state.Action, actions),
            "timers": (path_state.TimerState, self._timer_rows),
            "derived": (path_state.Derived, derived),
            "modes": (tables.ModeRow, self._modes),
        }
        self._slot_rows[codes.TIME_SLOT]["rate"] = 1.0
        records = {name: arena.table(*each) for name, each in rows.items()}
        formulas, modes = records.pop("formulas"), records.pop("modes")
        arrays = {"formulas": formulas.ctypes.data, "modes": modes.ctypes.data}
        return LinkedModel(
            arena,
            arena.table(tables.Tables, [{**listings, **arrays, **self._counts(len(derived))}]),
            {"values": self._values(), **records},
            len(core.costs),
            formula_size=int(formulas["size"].max(initial=1)),
            **sizes,
        )

    def _counts(self, derived: int) -> dict[str, int]:
        core, alarms = self.core, len(self.core.timers) + len(self.groups)
        spare_row = len(self.slots) + 1 + alarms + len(core.surfaces)
        most_outputs = max((len(outputs) for _, outputs in self._formulas), default=0) + 1
        return {
            "slot_count": len(self.slots),
            "timer_count": len(core.timers),
            "group_count": len(self.groups),
            "surface_count": len(core.surfaces),
            "derived_count": derived,
            "action_count": len(core.actions),
            "first_public_action": sum(action.kind == Kind.KINK for action in core.actions),
            "leaves": 1 << max(alarms - 1, 0).bit_length(),
            "most_firings": 100_000 + 100 * len(core.actions),
            "most_starts": sum(timer.concurrent for timer in core.timers),
            "most_carried": max((len(timer.carried) for timer in core.timers), default=0),
            "cause_row": len(self.slots),
            "spare_row": spare_row,
            "instance_row": spare_row + most_outputs,
        }

    def _memory(self) -> list[int]:
        compared_apart = {t}
        for timer in self.core.timers:
            compared_apart |= {timer.level, timer.pending, timer.odometer}
        for surface in self.core.surfaces:
            compared_apart |= {surface.sign, surface.side}
        return sorted(self.slots[each] for each in self._remembered - compared_apart if each in self.slots)

    def _slots_of(self, keys: Iterable[ModelSymbol | float]) -> list[int]:
        return [self.slot(key) for key in keys]

    def _row(self, variable: ModelSymbol) -> Row:
        return self._slot_rows[self.slot(variable)]

    def _values(self) -> np.ndarray:
        given = {
            **{symbol: setting.value for symbol, setting in self.core.settings.items()},
            **{symbol: numbers.ctypes.data for symbol, numbers in self.core.tables.items()},
            **{symbol: initial for symbol, (_, initial) in self.core.modes.items()},
        }
        return np.array([key if isinstance(key, float) else given.get(key, 0) for key in self.slots], float)

    def _call(self, kind: str, expressions: Iterable[sp.Expr], states: int = 0) -> _Call:
        shape, bound = shape_of(expressions, lambda s: "sensitive" if s in self._sensitive else "fixed")
        return _Call(Request(kind, shape, states), self._slots_of(bound))

    def _formula(self, kind: str, values: list[sp.Expr], outputs: list[tuple[int, int]]) -> int:
        self._formulas.append((self._call(kind, values), outputs))
        return len(self._formulas) - 1

    def _effects(self, effects: list[Effect]) -> int:
        outputs = []
        for effect in effects:
            if isinstance(effect.target, str):
                self.notes.append(effect)
                target = len(self.notes) - 1
            else:
                target = (
                    self._timers[effect.target]
                    if isinstance(effect.target, Timer)
                    else self.slot(effect.target)
                )
            outputs.append((getattr(codes, effect.role.name), target))
        return self._formula("formula", [effect.value for effect in effects], outputs)

    def _formula_row(self, call: _Call, outputs: list[tuple[int, int]], kernels: dict[Request, Any]) -> Row:
        kernel: FormulaLayout = kernels[call.request]
        terms = [tuple((call.slots[position], place) for position, place in each) for each in kernel.terms]
        return {
            "kernel": kernel.addresses["evaluate"],
            "slots": call.slots,
            "outputs": [(*output, each) for output, each in zip(outputs, terms, strict=False)],
            "groups": sorted({self._slot_rows[slot]["group"] for slot in call.slots} - {-1}),
            "size": kernel.size,
            "sensitive": any(terms),
        }

    def _add_modes(self) -> None:
        for variable, (names, _) in self.core.modes.items():
            self._row(variable).update(first_mode=len(self._modes), has_readers=1)
            self._modes += [defaultdict(list) for _ in names]

    def _mode_rows(self, variable: ModelSymbol, indices: Iterable[int]) -> list[Row]:
        return [self._modes[self._row(variable)["first_mode"] + index] for index in indices]

    def _add_surfaces(self) -> list[tuple[int, int]]:
        """Returns the watches that hold in every mode."""
        always: list[tuple[int, int]] = []
        for index, (surface, row) in enumerate(self._surfaces.items()):
            reads = symbols_in(surface.g)
            timed = all(symbol.role in ("time", "constant", "flag") for symbol in reads)
            row.update(
                sign_slot=self.slot(surface.sign),
                side_slot=self.slot(surface.side),
                watched_slot=self.slot(surface.watched),
                sliding_slot=-1 if surface.sliding is None else self.slot(surface.sliding),
                formula=self._formula("surface", [surface.g], [(codes.STORE, -1)]),
                root_kind=codes.EXOGENOUS if timed else codes.ENDOGENOUS,
                reads=self._slots_of(symbol for symbol in reads if symbol != t),
                group=-1,
                expiry=-1,
                **self._snap(surface),
            )
            self._surface_reads[surface] = set(row["reads"])
            for modes, use in surface.uses:
                for watches in (
                    [always] if modes is None else [mode["watches"] for mode in self._mode_rows(*modes)]
                ):
                    watches.append((index, _WEIGHTS[use]))
        return always

    def _snap(self, surface: Surface) -> Row:
        if (found := self.core.level_of(surface)) is None:
            return {"snap_slot": -1}
        state, multiple, level = found
        level_slot = self.slot(level if level.is_Symbol else float(level))
        return {"snap_slot": self.slot(state), "level_slot": level_slot, "level_factor": float(multiple)}

    def _add_group(self, index: int, group: dependencies.Group) -> _Call:
        flows = [self.core.flows[state] for state in group.states]
        surfaces = [surface.g for surface in group.surfaces]
        for position, (state, flow) in enumerate(zip(group.states, flows, strict=True)):
            self._row(state).update(group=index, position=position)
            for read in varying_symbols(flow):
                self._row(read)["flows"].append(self.slot(state))
        watched = [(surface.g, [modes for modes, _ in surface.uses]) for surface in group.surfaces]
        everywhere: list[Modes | None] = [None]
        self._add_reader("groups", index, [(each, everywhere) for each in [*group.states, *flows]] + watched)
        flags = [*(surface.watched for surface in group.surfaces), DIFFERENTIATING]
        return self._call("flow", [*group.states, *flows, *surfaces, *flags], len(flows))

    def _place_groups(self, calls: list[_Call], kernels: dict[Request, Any]) -> dict[str, Any]:
        """Gives each group its share of the workspace, and the formula that the implicit stepper needs."""
        work = tangents = scratch = degree = 0
        rows, implicit = [], []
        points = {}
        for index, (group, call) in enumerate(zip(self.groups, calls, strict=True)):
            if not kernels[call.request].exact and len(group.states) <= codes.LARGEST_IMPLICIT:
                values = [*(self.core.flows[x] for x in group.states), *(each.g for each in group.surfaces)]
                values += branch_bases({x: self.core.flows[x] for x in group.states})
                points[index] = self._formula("formula", values, [(codes.STORE, -1)] * len(values))
        kernels |= compile_kernels(self._formulas[point][0].request for point in points.values())
        for index, (group, call) in enumerate(zip(self.groups, calls, strict=True)):
            kernel: FlowLayout = kernels[call.request]
            states = [
                (self.slot(state), work + series.offset, series.degree, *tangent)
                for state, series, tangent in zip(group.states, kernel.states, kernel.tangents, strict=True)
            ]
            for surface, series, noise in zip(group.surfaces, kernel.surfaces, kernel.noise, strict=True):
                self._surfaces[surface].update(
                    group=index, series=work + series.offset, degree=series.degree, noise=work + noise
                )
            rows.append(
                {
                    **kernel.addresses,
                    "slots": call.slots,
                    "states": states,
                    "sensitive_states": [state for state in states if state[-1]],
                    "remembered_states": [
                        row
                        for row, state in zip(states, group.states, strict=True)
                        if state in self._remembered
                    ],
                    "surfaces": [self._surface_numbers[surface] for surface in group.surfaces],
                    "seeds": [call.slots[position] for position in kernel.seeds],
                    "controls": [
                        (work + row, work + argument, limit) for row, argument, limit in kernel.controls
                    ],
                    "work": work,
                    "exact": kernel.exact,
                    "effort": 1 + len(call.request.shape.steps) * (1 if kernel.exact else 30) // 10,
                    "point": points.get(index, -1),
                    "tangents": tangents,
                    "tangent_size": kernel.tangent_size,
                    **{"unit": 1.0, "scale": 1.0, "extinct": -1},
                }
            )
            work += kernel.size
            scratch = max(scratch, kernel.tangent_size if kernel.exact else 0)
            tangents += 0 if kernel.exact else kernel.tangent_size
            degree = max([degree, *(series.degree for series in kernel.states)])
            if index in points:
                outputs = kernels[self._formulas[points[index]][0].request].size
                implicit.append((len(group.states), len(group.surfaces), outputs))
        sizes = {
            "work_size": work,
            "series_size": scratch,
            "tangents_size": tangents,
            "highest_degree": degree,
        }
        return {"groups": rows, "implicit_sizes": implicit, **sizes}

    def _add_reader(
        self, kind: str, index: int, expressions: list[tuple[sp.Expr, list[Modes | None]]]
    ) -> None:
        mode, reads = dependencies.reads_by_mode(self.core, expressions)
        for variable, modes in reads.items():
            self._row(variable)[kind].append(
                (index, self.slot(DIFFERENTIATING if mode is None else mode), modes)
            )
            self._row(variable)["has_readers"] = 1

    def _add_derived(self, index: int, node: ModelSymbol | Surface) -> Row:
        value = node.g if isinstance(node, Surface) else self.core.definitions[node]
        self._add_reader("derived", index, [(value, [None])])
        if isinstance(node, Surface):
            self._surfaces[node]["derived"] = index
            return {"formula": self._surfaces[node]["formula"], "surface": self._surface_numbers[node]}
        return {"formula": self._effects([Effect(Role.STORE, node, value)]), "surface": -1}

    def _add_actions(self) -> list[Row]:
        rows = {action: self._action_row(index, action) for index, action in enumerate(self.core.actions)}
        earlier_rivals: dict[object, list[Row]] = defaultdict(list)
        for index, (action, row) in enumerate(rows.items()):
            for cause in action.after or ():
                if isinstance(cause, Timer):
                    row["timer"] = self._timers[cause]
                    self._timer_rows[row["timer"]]["listeners"].append(index)
                    self._timer_rows[row["timer"]]["reads"] += row["reads"]
                else:
                    rows[cause]["followers"].append(index)
            if action.after:
                for rival in earlier_rivals[action.rivals, *action.after]:
                    rival["rivals"].append(index)
                earlier_rivals[action.rivals, *action.after].append(row)
        return list(rows.values())

    def _action_row(self, index: int, action: Action) -> Row:
        source, level = action.source.test if action.source else ALWAYS, action.is_level
        tested = [self._by_sign[flag] for flag in symbols_in(action.condition) if flag in self._by_sign]
        read = [source, action.condition, *(e.value for e in action.effects)]
        own = set(self._slots_of(symbol for symbol in symbols_in(*read) if symbol != t))
        reads = own.union(*(self._surface_reads[surface] for surface in tested))
        if level:
            for mode in self._mode_rows(*action.source) if action.source else ():
                mode["actions"].append(index)
            for flag in symbols_in(action.condition):
                (self._surfaces[self._by_sign[flag]] if flag in self._by_sign else self._row(flag))[
                    "guards"
                ].append(index)
        if action.kind == Kind.EXPIRY:
            self._surfaces[tested[0]]["expiry"] = index
        if action.edge is not None:
            self._surfaces[action.edge[0]]["edges"].append((index, action.edge[1]))
        for surface in [action.edge[0]] if action.edge else tested if level else ():
            if action.kind != Kind.FAILURE:
                self._surfaces[surface]["reads"] += sorted(reads - self._surface_reads[surface])
        branches: list[tuple[int, float, float, int, int]] = []
        return {
            "condition": self._branch(action.guard, codes.HOLDS, codes.FAILS, branches),
            "source": self._branch(source, codes.HOLDS, codes.FAILS, branches),
            "branches": branches,
            "level": level,
            "formula": self._effects(action.effects),
            "followers": [],
            "rivals": [],
            "cancels": [self._timers[timer] for timer in action.cancels],
            "timer": -1,
            "expires": -1 if action.expires is None else self._timers[action.expires],
            "waits": action.kind == Kind.EXPIRY and action.expires is not None and action.expires.concurrent,
            "logged": action.kind in (Kind.KINK, Kind.INPUT, Kind.TRANSITION),
            "stops": action.stops,
            "fails": action.kind == Kind.FAILURE,
            "reads": sorted(reads),
        }

    def _branch(self, test: sp.Expr, inside: int, outside: int, branches: list[Any]) -> int:
        """Adds the branches of a test, and returns the first."""
        if isinstance(test, Between):
            branches.append(
                (self.slot(test.args[0]), float(test.args[1]), float(test.args[2]), inside, outside)
            )
            return len(branches) - 1
        if isinstance(test, Negation):
            return self._branch(test.args[0], outside, inside, branches)
        if test.is_number:
            return inside if test else outside
        for part in reversed(test.args):
            first = self._branch(part, inside, outside, branches)
            inside, outside = (first, outside) if isinstance(test, AllOf) else (inside, first)
        return first

    def _add_timers(self) -> None:
        exogenous = dependencies.exogenous_timers(self.core)
        induced = dependencies.induced_timers(self.core)
        for timer, row in zip(self.core.timers, self._timer_rows, strict=True):
            row["reads"].append(self.slot(timer.pending))
            row.update(
                clock=timer.odometer == t,
                concurrent=timer.concurrent,
                level_slot=self.slot(timer.level),
                pending_slot=self.slot(timer.pending),
                odometer_slot=self.slot(timer.odometer),
                carried=self._slots_of(timer.carried),
                kind=codes.EXOGENOUS
                if timer in exogenous
                else codes.INDUCED
                if timer in induced
                else codes.ENDOGENOUS,
                head=-1,
            )


def _key(site: str) -> int:
    return int.from_bytes(hashlib.sha256(site.encode()).digest()[:8], "little", signed=True)
