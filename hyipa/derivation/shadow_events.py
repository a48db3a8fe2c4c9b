"""The part of a `Shadow` that describes events: their guards, their effects and the columns that they read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.columns import column, drawn_column, is_measured, logged_sign
from hyipa.calculus.core import Kind, Role, Surface, two_sides
from hyipa.calculus.terms import ALWAYS, AllOf, AnyOf, equals, is_random
from hyipa.derivation import shadow_flows
from hyipa.derivation.export import Exporter
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.shadow_draws import ShadowDraws
from hyipa.derivation.shadow_lane import Sources
from hyipa.derivation.shadow_text import ShadowText, or_unknown
from hyipa.derivation.system import EventType
from hyipa.model.processes import MarkovModulated, OnOff, Process
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.replay.chains import Chain
from hyipa.replay.shadow import Boundary, Happening, Quantity
from hyipa.replay.state import Instance

COSTS = ("share", "tally", "total")
_DISCRETE = (terms.Select, terms.Outcome, terms.Floor, terms.Position, terms.CountQuantile)


class ShadowEvents:
    def __init__(self, exporter: Exporter, signals: Mapping[ModelSymbol, Process | sp.Expr]) -> None:
        self._processes = signals
        self._exporter, self._plan, self._system = exporter, exporter.plan, exporter.system
        system, core = self._system, self._system.core
        self._cells: dict[str, bool] = {}
        """The columns that events read, and whether each holds an amount."""
        self._code, self._sources = ShadowText(system), Sources()
        self._names: dict[str, Any] = {"math": math, "nan": math.nan, "Instance": Instance}
        self._names |= {"follow": shadow_flows.follow, "effective_span": shadow_flows.effective_span}
        # When a measured signal jumps is the real system's affair.
        inputs = {each.timer for each in system.event_types if self._signal_of(each) in system.measured}
        self._timers = [timer for timer in core.timers if timer not in inputs]
        plan = self._plan
        self._telling = {each.name for each in plan.timed}
        self._telling |= {
            c.event_type.name for c in plan.rules.cases if not plan.needed.isdisjoint(plan.updates[c])
        }
        self._flows = {x: flow for x, flow in system.flows.items() if x.role not in COSTS}
        idle = symbols_in(*(action.condition for action in core.actions if action.expires))
        read = set(symbols_in(*(each.condition for each in system.event_types)))
        read |= {surface.sign for each in system.event_types for surface, _ in self._atoms(each)}
        self._surfaces = [each for each in core.surfaces if each.sign in read and each.sign not in idle]
        self._boundaries = {surface: self._boundary(surface) for surface in self._surfaces}
        self._quantities = self._find_quantities()
        self._draws = ShadowDraws(plan, self._code, self._timers)
        self._cells |= self._draws.cells
        self._flows |= self._draws.flows

    def _compiled(self, lines: Lines) -> Any:
        exec(compile("\n".join(lines), "<shadow>", "exec"), self._names)
        return self._names[lines[0].removeprefix("def ").partition("(")[0]]

    def _function(self, *values: sp.Expr) -> Any:
        results = {f"r{i}": self._code.value(value) for i, value in enumerate(values)}
        return self._compiled(block("def values(v):", [*or_unknown(results), f"return {', '.join(results)}"]))

    @staticmethod
    def _signal_of(each: EventType) -> Any:
        return each.action.rivals if each.action and each.action.kind == Kind.INPUT else None

    def _atoms(self, each: EventType) -> list[tuple[Surface, frozenset[int]]]:
        if each.kink is not None:
            return [(each.kink, frozenset([int(each.writes[each.kink.side])]))]
        edge = [(each.action.edge[0], frozenset[int]())] if each.action and each.action.edge else []
        return [*self._system.atoms(each.condition), *edge]

    def _boundary(self, surface: Surface) -> Boundary:
        system, g = self._system, self._system.g[surface]
        moving = [each for each in symbols_in(g) if each == t or each in self._flows]
        slope = self._code.partials(g).get(moving[0]) if len(moving) == 1 else None
        sides, state = two_sides(-g if surface.reversed else g), None
        if slope is not None and moving[0] != t and system.number(slope):
            sides, state = (
                (moving[0], -g.xreplace({moving[0]: sp.S.Zero}) / slope),
                self._code.slot(moving[0]),
            )
        labels = (sp.sstr(sides[0], full_prec=False), sp.sstr(sides[1], full_prec=False))
        is_fixed = system.number(sides[1]) is not None
        sign = self._code.slot(surface.sign)
        if is_fixed and state is not None:
            self._sources.levels[sign] = f"({self._code.value(sides[1])})"
        return Boundary(
            surface.name, sign, self._function(g), labels, self._function(*sides), state, is_fixed
        )

    def _find_quantities(self) -> dict[ModelSymbol, Quantity]:
        system, found = self._system, {}
        for x, meaning in system.core.observables.items():
            if is_measured(system.core, x) and meaning == x and x.role != "output":
                jumps = [each.writes[x] for each in system.event_types if self._signal_of(each) == x]
                can_return = len(jumps) > 1 or any(value.has(*_DISCRETE) for value in jumps)
                role = "input" if x.role == "signal" and x in system.measured else x.role
                is_remembered = x in self._plan.remembered
                found[x] = Quantity(
                    column(x),
                    system.initial_columns.get(x, ""),
                    self._code.slot(x),
                    role,
                    x in self._flows,
                    is_remembered,
                    can_return,
                    self._chain(x) if jumps else None,
                )
        self._names["CHAINS"] = {each.column: each.chain for each in found.values()}
        return found

    def _chain(self, signal: ModelSymbol) -> Chain | None:
        system, slot = self._system, self._code.slot
        process = self._processes.get(signal)
        if not isinstance(process, MarkovModulated | OnOff):
            return None
        phase_column = f"{signal.name} phase after"
        if isinstance(process, MarkovModulated):
            self._cells[phase_column] = False
        return Chain(
            process,
            slot(ModelSymbol(f"states of {signal.name}", "watch", 0)),
            phase_column,
            {x: slot(x) for x in system.settings},
            is_input=signal in system.measured,
        )

    def _source(self, each: EventType) -> sp.Expr:
        if each.mode is None or len(each.sources) == len(self._system.values_of(each.mode)):
            return ALWAYS
        return AnyOf(*(equals(each.mode, index or 0) for index in each.sources))

    def _happening(self, each: EventType, rank: int) -> Happening:
        code, action, rules, signal = self._code, each.action, self._plan.rules, self._signal_of(each)
        is_input = signal in self._system.measured
        test = ALWAYS if is_input else AllOf(self._source(each), each.condition)
        holds, fails = self._sources.guards[rank] = code.holds(test), code.holds(test, False)
        verdict = f"return True if {holds} else False if {fails} else None"
        guard = self._compiled(block("def guard(v):", [verdict]))
        fire = self._compiled(
            self._effects(EventType(each.name) if is_input else each, rank, self._draws.at_event(each))
        )
        inducers = rules.causes.inducers.get(each, set())
        return Happening(
            each.name,
            rank,
            fire,
            guard,
            self._plan.columns(each),
            component=getattr(each.part, "name", ""),
            rivals=action and action.rivals,
            mode=None if each.mode is None or each.kink else code.slot(each.mode),
            sources=tuple(index for index in each.sources if index is not None),
            writes=[code.slot(x) for x in each.writes],
            cancels=[self._timers.index(timer) for timer in (action.cancels if action else ())],
            clock=self._timers.index(each.timer) if each.timer in self._timers else None,
            atoms=[(self._boundaries[s], signs) for s, signs in self._atoms(each) if s in self._boundaries],
            crossings=[self._boundaries[surface] for surface, _ in each.crossings],
            edge=(self._boundaries[action.edge[0]], action.edge[1]) if action and action.edge else None,
            inducers=frozenset(cause.name for cause in inducers),
            inputs=frozenset(cause.name for cause in inducers if rules.is_input(cause)),
            signal=self._quantities.get(signal),
            is_kink=each.kink is not None,
            is_moot=each.kink is not None
            and each.kink.side not in self._exporter.events.kept
            and each.name not in self._telling,
            is_certain=not (action and action.has_unseen_condition),
            stops=bool(action and action.stops),
        )

    def _effects(self, each: EventType, rank: int, notes: Lines) -> Lines:
        """All of them see the state before the event. What is drawn at random is read from the row."""
        system, code, at_start = self._system, self._code, each is self._system.start
        lines, stores, started = list[str](), list[str](), list[tuple[int, list[str]]]()

        def worked_out(value: sp.Expr, cell: str, is_amount: bool = True) -> str:
            name = f"a{len(lines)}"
            texts = code.value(value), "0.0" if is_random(value) else code.error(value, "w")
            if is_random(value) and cell:
                self._cells[cell] = is_amount
                texts = f"cells.get({cell!r}, nan)", f"tolerance({cell!r}, {name})"
            lines.extend(or_unknown({name: texts[0], f"{name}e": texts[1]}))
            return name

        clocks = {timer.pending for timer in self._timers}
        for x, value in each.writes.items():
            if x.role not in (*COSTS, "record") and x not in clocks:
                cell = system.initial_columns.get(x, "") if at_start else drawn_column(x)
                is_logged = is_random(value) or not (at_start and x in system.measured and x.role == "signal")
                result = worked_out(
                    value if is_logged else terms.Variate(x), cell, x.role not in ("mode", "flag")
                )
                (lines if at_start else stores).append(
                    f"v[{code.slot(x)}], e[{code.slot(x)}] = {result}, {result}e"
                )
        for timer, (role, value) in each.starts.items():
            if timer in self._timers:
                cell = "" if timer.duration is None else drawn_column(timer.duration)
                cell = system.initial_columns.get(timer.duration or t, "") if at_start else cell
                origin = each.writes.get(timer.odometer, sp.S.Zero) if is_random(value) else sp.S.Zero
                parts = [t if role is Role.START_AFTER else origin, value]
                parts += [each.carries.get(x, sp.nan) for x in timer.carried]
                texts = [worked_out(part, cell if part is value else "") for part in parts]
                started.append((self._timers.index(timer), texts))
        for x, cell in system.initial_columns.items() if at_start else ():
            if x not in each.writes:
                self._cells[cell] = False
                stores.append(f"v[{code.slot(x)}] = {logged_sign(system.core, x)} * cells.get({cell!r}, nan)")
        lines += notes
        self._sources.effects[rank] = [*lines, *stores], started
        starts = (f"({index}, {', '.join(f'{x}, {x}e' for x in names)})" for index, names in started)
        body = [*lines, *stores, f"return [{', '.join(starts)}]"]
        return block("def fire(v, e, w, cells, tolerance, drawn):", body)
