"""Makes the `Shadow` of a model: its own dynamics, as far as a log can determine them."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.columns import column, drawn_column, is_measured, logged_sign
from hyipa.calculus.core import Kind, Role, Surface, Timer, two_sides
from hyipa.calculus.shapes import degrees_in_time
from hyipa.calculus.terms import ALWAYS, AllOf, AnyOf, Negation, equals, is_random, symbols_in
from hyipa.derivation import shadow_flows
from hyipa.derivation.export import Exporter
from hyipa.derivation.plan import Plan
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.shadow_lane import LaneWriter, Sources
from hyipa.derivation.shadow_text import ShadowText, or_unknown
from hyipa.derivation.system import EventType, is_prime, prime
from hyipa.model.symbols import ModelSymbol, t
from hyipa.replay.running import Replayable
from hyipa.replay.shadow import Boundary, Clock, Happening, Kept, Quantity, Shadow
from hyipa.replay.state import Instance

_COSTS = ("share", "tally", "total")
_DISCRETE = (terms.Select, terms.Outcome, terms.Floor, terms.Position, terms.CountQuantile)


def replayable(plan: Plan) -> Replayable:
    exporter, system, module = Exporter(plan), plan.system, dict[str, Any]()
    exec(compile(exporter.module(), "<estimator>", "exec"), module)
    shadow = _Shadower(exporter).shadow()
    stand_ins = {
        name: (column(variable), variable.role == "signal")
        for variable, name in system.initial_columns.items()
        if variable in system.measured and name in shadow.start.needs
    }
    columns = {*plan.all_columns(), *shadow.columns, *(other for other, _ in stand_ins.values())}
    return Replayable(module, shadow, stand_ins, sorted(columns), exporter.flows.lack_closed_form)


class _Shadower:
    def __init__(self, exporter: Exporter) -> None:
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
        self._flows = {x: flow for x, flow in system.flows.items() if x.role not in _COSTS}
        idle = symbols_in(*(action.condition for action in core.actions if action.expires))
        read = set(symbols_in(*(each.condition for each in system.event_types)))
        read |= {surface.sign for each in system.event_types for surface, _ in self._atoms(each)}
        self._surfaces = [each for each in core.surfaces if each.sign in read and each.sign not in idle]

    def shadow(self) -> Shadow:
        system, code, slot = self._system, self._code, self._code.slot
        self._boundaries = {surface: self._boundary(surface) for surface in self._surfaces}
        self._quantities = self._find_quantities()
        events = {each: self._happening(each, rank) for rank, each in enumerate(self._in_order())}
        by_name = defaultdict(list)
        for each, event in events.items():
            by_name[each.name].append(event)
            event.followers = [
                events[e] for e in events if e.action and each.action in (e.action.after or ())
            ]
        start = self._happening(system.start, -1)
        clocks = [
            self._clock(timer, [events[e] for e in events if e.timer is timer]) for timer in self._timers
        ]
        outputs = self._sources.outputs = [
            line
            for y, value in system.outputs.items()
            for line in or_unknown({f"v[{slot(y)}]": code.value(value), f"e[{slot(y)}]": code.error(value)})
        ]
        self._names["EVENTS"] = list(events.values())
        for lines in [
            *shadow_flows.flow_functions(code, self._flows, self._sources),
            shadow_flows.signs_function(code, self._surfaces, self._flows, self._sources),
            block("def outputs(v, e):", outputs or ["pass"]),
            self._enabled(list(events)),
            self._learn_sides(),
            *code.definitions.values(),
        ]:
            self._compiled(lines)
        owned = {
            m.name: [m, *(x for x, f in self._flows.items() if system.owner(f) == m)]
            for m in system.core.modes
        }
        amounts = {each.column for each in self._quantities.values()} | {
            c for c, x in self._cells.items() if x
        }

        @functools.cache
        def lane() -> Any:
            return (
                self._compiled(LaneWriter(shadow, self._sources).function())
                if self._sources.is_closed
                else None
            )

        shadow = Shadow(
            lane=lane,
            settings={symbol.name: (slot(symbol), value) for symbol, value in system.settings.items()},
            modes={slot(mode): each for mode, each in system.core.modes.items()},
            owned={name: list(map(slot, variables)) for name, variables in owned.items()},
            quantities=list(self._quantities.values()),
            clocks=clocks,
            start=start,
            by_name=dict(by_name),
            edges=[event for event in events.values() if event.edge],
            moving=list(map(slot, self._flows)),
            is_curved=any(n > 1 for n in degrees_in_time(self._flows, [system.g[s] for s in self._surfaces])),
            kept=self._kept(),
            names=list(map(self._described, code.slots)),
            columns=sorted({*self._cells, *amounts}),
            amounts=sorted(amounts),
            **{
                name: self._names[name]
                for name in ("flow", "rates", "outputs", "signs", "enabled", "learn_sides")
            },
        )
        return shadow

    def _described(self, variable: ModelSymbol) -> str:
        if (surface := self._system.surfaces.get(variable)) is not None:
            return f"the side of {surface.name}"
        return repr(variable.name)

    def _compiled(self, lines: Lines) -> Any:
        exec(compile("\n".join(lines), "<shadow>", "exec"), self._names)
        return self._names[lines[0].removeprefix("def ").partition("(")[0]]

    def _function(self, *values: sp.Expr) -> Any:
        results = {f"r{i}": self._code.value(value) for i, value in enumerate(values)}
        return self._compiled(block("def values(v):", [*or_unknown(results), f"return {', '.join(results)}"]))

    def _in_order(self) -> list[EventType]:
        return sorted(self._system.event_types, key=lambda each: each.kink is None)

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
                )
        return found

    def _clock(self, timer: Timer, listeners: list[Happening]) -> Clock:
        slot, is_answered = self._code.slot, self._plan.is_always_answered(timer) or timer.duration is None
        slots = slot(timer.odometer), slot(timer.level), slot(timer.pending), list(map(slot, timer.carried))
        return Clock(timer.origin.label, *slots, timer.concurrent, is_answered, listeners)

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
        fire = self._compiled(self._effects(EventType(each.name) if is_input else each, rank))
        inducers = rules.causes.inducers.get(each, set())
        part = each.mode if action is None else getattr(action.rivals, "symbol", action.rivals)
        return Happening(
            each.name,
            rank,
            fire,
            guard,
            self._plan.columns(each),
            component=getattr(part, "name", ""),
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

    def _effects(self, each: EventType, rank: int) -> Lines:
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
            if x.role not in (*_COSTS, "record") and x not in clocks:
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
        self._sources.effects[rank] = [*lines, *stores], started
        starts = (f"({index}, {', '.join(f'{x}, {x}e' for x in names)})" for index, names in started)
        body = [*lines, *stores, f"return [{', '.join(starts)}]"]
        return block("def fire(v, e, w, cells, tolerance):", body)

    def _watched(self, surface: Surface) -> sp.Expr:
        return AnyOf(*(ALWAYS if modes is None else modes.test for modes in surface.kinked_in))

    def _enabled(self, events: list[EventType]) -> Lines:
        lines = ["found = []"]
        for rank, each in enumerate(events):
            test = AllOf(self._source(each), each.condition)
            if (kink := each.kink) is not None:
                side = each.writes[kink.side]
                if side == 0 and (kink.sliding is not None or self._system.moves(self._system.g[kink])):
                    continue
                test = AllOf(test, self._watched(kink), Negation(equals(kink.side, side)))
                test = AllOf(test, ALWAYS if kink.sliding is None else equals(kink.sliding, 0))
            elif not (each.action and each.action.is_level) or each.action.has_unseen_condition:
                continue
            self._sources.enabled[rank] = self._code.holds(test)
            lines += block(f"if {self._sources.enabled[rank]}:", [f"found.append(EVENTS[{rank}])"])
        return block("def enabled(v):", [*lines, "return found"])

    def _learn_sides(self) -> Lines:
        code, lines = self._code, ["learnt = False"]
        for kink in (surface for surface in self._surfaces if surface.kinked_in):
            side, sign = code.value(kink.side), code.value(kink.sign)
            known = f"{sign} == {sign}" if kink.sliding is None else f"abs({sign}) == 1"
            stores = [f"{side}, learnt = {sign}, True"]
            stores += [] if kink.sliding is None else [f"{code.value(kink.sliding)} = 0"]
            lines += block(f"if {side} != {side} and {known} and {code.holds(self._watched(kink))}:", stores)
        return block("def learn_sides(v):", [*lines, "return learnt"])

    def _kept(self) -> Kept:
        plan, events, slot = self._plan, self._exporter.events, self._code.slot
        kept = Kept({}, {}, [], {}, [], {})
        fixed = {prime(x) for x in (*self._system.wrt, *self._system.outputs)} | self._system.outputs.keys()
        idle = {prime(x): timer.pending for timer in self._timers for x in (timer.level, *timer.carried)}
        idle |= {prime(pair[0]): timer.pending for timer, pair in plan.rules.stretches.items()}
        for x in sorted(events.kept - fixed, key=lambda each: (each.name, each.owner, each.role)):
            name = self._exporter.code.attribute(x).removeprefix("self.")
            if x.role.removeprefix("prime of ") in _COSTS:
                kept.totals.append(name)
            elif is_prime(x):
                kept.derivatives[name] = slot(idle[x]) if x in idle else None
            elif x.role == "started":
                kept.dates.append(name)
            elif x not in plan.needed and x.role != "mode":
                kept.checks[name] = slot(x)
            else:
                kept.values[name] = slot(x)
        for timer in events.timers:
            if timer.concurrent and plan.keeps_instances(timer):
                kept.heaps[events.heap(timer).removeprefix("self.")] = self._timers.index(timer)
        return kept
