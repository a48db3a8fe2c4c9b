"""Makes the `Shadow` of a model: its own dynamics, as far as a log can determine them."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import sympy as sp

from hyipa.calculus.columns import column
from hyipa.calculus.core import Surface, Timer
from hyipa.calculus.shapes import degrees_in_time
from hyipa.calculus.terms import ALWAYS, AllOf, AnyOf, Negation, equals
from hyipa.derivation import shadow_flows
from hyipa.derivation.export import Exporter
from hyipa.derivation.plan import Plan
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.shadow_events import COSTS, ShadowEvents
from hyipa.derivation.shadow_lane import LaneWriter
from hyipa.derivation.shadow_text import or_unknown
from hyipa.derivation.system import EventType, is_prime, prime
from hyipa.model.processes import Process
from hyipa.model.symbols import ModelSymbol
from hyipa.replay.running import Replayable
from hyipa.replay.shadow import Clock, Happening, Kept, Shadow


def replayable(plan: Plan, signals: Mapping[ModelSymbol, Process | sp.Expr]) -> Replayable:
    exporter, system, module = Exporter(plan), plan.system, dict[str, Any]()
    exec(compile(exporter.module(), "<estimator>", "exec"), module)
    shadow = _Shadower(exporter, signals).shadow()
    stand_ins = {
        name: (column(variable), variable.role == "signal")
        for variable, name in system.initial_columns.items()
        if variable in system.measured and name in shadow.start.needs
    }
    columns = {*plan.all_columns(), *shadow.columns, *(other for other, _ in stand_ins.values())}
    return Replayable(module, shadow, stand_ins, sorted(columns), exporter.flows.lack_closed_form)


class _Shadower(ShadowEvents):
    def shadow(self) -> Shadow:
        system, code, slot = self._system, self._code, self._code.slot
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
            *shadow_flows.flow_functions(code, self._flows, self._sources, self._draws.after_flow()),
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
            slots=code.slots,
            settings={symbol.name: (slot(symbol), value) for symbol, value in system.settings.items()},
            modes={slot(mode): each for mode, each in system.core.modes.items()},
            owned={name: list(map(slot, variables)) for name, variables in owned.items()},
            quantities=list(self._quantities.values()),
            clocks=clocks,
            laws=self._draws.laws,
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

    def _in_order(self) -> list[EventType]:
        return sorted(self._system.event_types, key=lambda each: each.kink is None)

    def _clock(self, timer: Timer, listeners: list[Happening]) -> Clock:
        slot, is_answered = self._code.slot, self._plan.is_always_answered(timer) or timer.duration is None
        slots = slot(timer.odometer), slot(timer.level), slot(timer.pending), list(map(slot, timer.carried))
        self._sources.expiries.append(self._draws.at_end(timer, "1.0"))
        ending = self._draws.at_end(timer, "has_expired")
        note_end = self._compiled(block("def end(v, e, w, drawn, has_expired):", ending)) if ending else None
        return Clock(timer.origin.label, *slots, timer.concurrent, is_answered, listeners, note_end)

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
            if x.role.removeprefix("prime of ") in COSTS:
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
