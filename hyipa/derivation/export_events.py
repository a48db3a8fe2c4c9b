"""The methods of an exported estimator that take events."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp

from hyipa.calculus.columns import column
from hyipa.calculus.core import Surface, Timer
from hyipa.calculus.derivatives import rounding
from hyipa.derivation.consistency import impossible_choices, missed_kinks
from hyipa.derivation.plan import Plan
from hyipa.derivation.python_layout import Lines, block, branches, docstring, refusal, words
from hyipa.derivation.python_statements import assignments, sharing
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.rules import EventCase
from hyipa.derivation.system import START, TAU, EventType, prime
from hyipa.model.symbols import ModelSymbol, t

_IN_WORDS = {"->": " to ", ">": " above ", "<": " below ", "=": " at "}
_STILL, _UNREAD = "tau = 0.0", "tau = 0.0  # No derivative depends on it."


class EventMethods:
    def __init__(self, plan: Plan, code: PythonText) -> None:
        self.plan, self.system, self.rules, self.code = plan, plan.system, plan.rules, code
        self.timers = [timer for timer in self.system.expiries if timer.duration is not None]
        self.has_outputs = not plan.needed.isdisjoint(plan.definitions)
        # Modes, sides and whether timers run are always kept, to tell a log that the model cannot produce.
        self.kept = plan.needed | {*self.system.core.modes, *(timer.pending for timer in self.timers)}
        self.kept |= {
            kink.side
            for case in self.rules.cases
            if (kink := case.event_type.kink) and self.rules.start.updates[kink.side].is_number
            if not plan.needed.isdisjoint(plan.updates[case])
        }
        self._lone_modes = {
            m: sp.S.Zero for m, (names, _) in self.system.core.modes.items() if len(names) == 1
        }
        self.by_name: dict[str, list[EventType]] = defaultdict(list)
        self._listeners: dict[Timer | None, set[str]] = defaultdict(set)
        for each in self.system.event_types:
            self.by_name[each.name].append(each)
            self._listeners[each.timer].add(_component(each))
        self._cases: dict[EventType, list[EventCase]] = defaultdict(list)
        for case in self.rules.cases:
            self._cases[case.event_type].append(case)

    def methods(self) -> list[Lines]:
        methods = [self._event(name) for name in self.by_name]
        methods += [self._expiry(timer) for timer in self.system.expiries if self._expires(timer)]
        if len(lines := self._measurements([])) > 1:
            summary = docstring("Take the values that the flow up to the next event depends on.")
            methods.append(block("def measure(self, seen):", [summary, *lines]))
        return methods

    def start(self) -> Lines:
        lines = self._effects(self.rules.start) + ["self.update_outputs(0.0)"] * self.has_outputs
        lines = self._reading([self.system.start]) + ["t = 0.0"] * ("t" in words(*lines)) + lines
        return block("def start(self, seen):", [*lines, f"self.time, self.causes = 0.0, {{{START!r}: 0.0}}"])

    def method_name(self, event: str) -> str:
        name = event
        for sign, word in _IN_WORDS.items():
            name = name.replace(sign, word)
        return self.code.identifier(("event", event), f"on {name}")

    def heap(self, timer: Timer) -> str:
        return "self." + self.code.identifier(timer, timer.level.name.replace("due", "instances"))

    def _expires(self, timer: Timer) -> bool:
        return timer in self.timers or self.system.expiries[timer] in self.plan.timed

    def _effects(self, case: EventCase) -> Lines:
        plan, action = self.plan, case.event_type.action
        cancelled = [timer for timer in (action.cancels if action else ()) if timer in self.timers]
        pushes = [
            (
                self.heap(each.timer),
                [x.xreplace(self._lone_modes) for x in (each.level, t, *each.derivatives)],
            )
            for each in case.instances
            if each.timer in self.timers and plan.keeps_instances(each.timer)
        ]
        values = {
            variable: value.xreplace(self._lone_modes)
            for variable, value in plan.updates[case].items()
            if variable in self.kept and variable not in self._lone_modes
            if case is not self.rules.start or value != 0 or variable in self.system.core.modes
        }
        clearing = [f"{self.heap(timer)}.clear()" for timer in cancelled if timer.concurrent]
        return clearing + assignments(self.code, values, True, pushes)

    def _tau(self, case: EventCase) -> Lines:
        if case.tau == TAU:
            return []
        if case.tau == 0 or case.event_type not in self.plan.timed:
            return [_STILL if case.tau == 0 else _UNREAD]
        tau = case.tau.xreplace(self._lone_modes)
        with sharing(self.code, [tau], True) as lines:
            return [*lines, f"tau = {self.code.text(tau, True)}"]

    def _expiry(self, timer: Timer) -> Lines:
        case, code, key = self.rules.expiries[timer], self.code, timer.origin.label
        lines, is_shared = [], len(self._listeners[timer]) > 1
        if is_shared:
            lines += ["# One expiry serves one transition in each component."]
            lines += block(
                f"if {key!r} in self.causes and ({key!r}, component) not in self.causes:",
                [f"self.causes[{key!r}, component] = 0.0", f"return self.causes[{key!r}]"],
            )
        if timer in self.timers:
            lines += refusal(f"not {code.attribute(timer.pending)}", f"{key} is not running")
        if timer.concurrent and self.plan.keeps_instances(timer):
            heap, names = self.heap(timer), [code.attribute(prime(v)) for v in (timer.level, *timer.carried)]
            if timer.odometer.role == "time" and not self.plan.is_always_answered(timer):
                lines.append(f"_drop_unanswered({heap}, t)")
                lines += refusal(f"not {heap}", f"{key} is not running")
            lines.append(f"_, _, {', '.join(names)} = heapq.heappop({heap})")
        lines += [*self._tau(case), *self._effects(case), *["self.update_outputs(tau)"] * self.has_outputs]
        lines += [f"self.causes[{key!r}] = self.causes[{key!r}, component] = tau"] * is_shared
        head = f"def {self.method_name(case.event_type.name)}(self, t, seen{', component' * is_shared}):"
        return block(head, _returning_tau(lines))

    def _event(self, name: str) -> Lines:
        event_types = self.by_name[name]
        own = [variable for variable in event_types[0].writes if variable.role == "signal"]
        lines = self._measurements(own)
        if len(lines) > 1 and len(lines) == len(self.plan.remembered):
            lines = ["self.measure(seen)"]
        bodies = [self._event_body(each) for each in event_types]
        if all(body == bodies[0] for body in bodies):
            lines += bodies[0]
        else:
            for i, (each, body) in enumerate(zip(event_types, bodies, strict=True)):
                lines += block(f"{'elif' if i else 'if'} {self.code.text(each.condition)}:", body)
            lines += block("else:", ["raise ValueError('this input cannot jump any more')"])
        lines += ["self.update_outputs(tau)"] * self.has_outputs
        lines += ["self.stopped = tau"] * (event_types[0] in self.plan.stoppers)
        head = f"def {self.method_name(name)}(self, t, seen):"
        return block(head, self._reading(event_types) + _returning_tau(lines))

    def _reading(self, event_types: list[EventType]) -> Lines:
        columns = sorted({name for each in event_types for name in self.plan.columns(each)})
        return [docstring(f"Reads {', '.join(map(repr, columns))}.")] if columns else []

    def _measurements(self, but_for: list[ModelSymbol]) -> Lines:
        lines = []
        for variable in (v for v in self.plan.remembered if v not in but_for):
            kept, cell = self.code.attribute(variable), f"seen[{column(variable)!r}]"
            is_still = variable not in self.system.flows and variable.role != "carried"
            lines.append(
                f"{kept} = " + (f"_unchanged({variable.name!r}, {kept}, {cell})" if is_still else cell)
            )
        return lines

    def _event_body(self, event_type: EventType) -> Lines:
        if event_type.timer is not None:
            return self._refusals(event_type) + self._at_expiry(event_type, event_type.timer)
        return self._refusals(event_type) + self._by_cause(event_type)

    def _refusals(self, event_type: EventType) -> Lines:
        """Lines that refuse an event which the model cannot produce in the present state."""
        code, mode, kink, lines = self.code, event_type.mode, event_type.kink, []
        if mode is not None and len(event_type.sources) < len(self.system.values_of(mode)):
            allowed = (repr(self.system.core.modes[mode][0][index or 0]) for index in event_type.sources)
            lines.append(f"_require_mode({code.attribute(mode)}, {', '.join(allowed)})")
        if kink and kink.side in self.kept and kink.sliding is None:
            is_there = f"{code.attribute(kink.side)} == {event_type.writes[kink.side]}"
            lines += refusal(is_there, "the state is on that side already")
        contradictions = [
            *impossible_choices(self.plan, event_type),
            *missed_kinks(self.plan, event_type, self.kept, code),
        ]
        return lines + [line for condition, reason in contradictions for line in refusal(condition, reason)]

    def _at_expiry(self, event_type: EventType, timer: Timer) -> Lines:
        component = f", {_component(event_type)!r}" * (len(self._listeners[timer]) > 1)
        expiry = f"tau = self.{self.method_name(self.system.expiries[timer].name)}(t, seen{component})"
        return [expiry if self._expires(timer) else _STILL, *self._by_mode(self._cases[event_type], False)]

    def _by_cause(self, event_type: EventType) -> Lines:
        """An induced event takes its τ′ from its cause in the same instant; any other, from its surface."""
        cases, inducers = self._cases[event_type], self.rules.causes.inducers[event_type]
        by_flow = self._crossings(event_type, [case for case in cases if case.crossing])
        induced = self._by_mode([case for case in cases if not case.crossing], with_tau=False)
        if not inducers:
            return by_flow or ["raise ValueError('the model cannot produce it')"]
        causes = [repr(name) for name in sorted({each.name for each in inducers})]
        inherit = f"tau = self.cause({', '.join(causes)})"
        if by_flow:
            return [inherit, *branches([("tau is None", by_flow), ("tau is not None", induced)], True)]
        if any(map(self.rules.is_input, inducers)):
            return [f"{inherit} or 0.0" if inducers & self.rules.moving else _STILL, *induced]
        return [f"tau = self.required_cause({', '.join(causes)})", *induced]

    def _crossings(self, event_type: EventType, cases: list[EventCase]) -> Lines:
        code, ways = self.code, list(dict.fromkeys(case.crossing for case in cases if case.crossing))
        bodies = [
            self._missing_kink(event_type, way) + self._by_mode([s for s in cases if s.crossing == way], True)
            for way in ways
        ]
        if len({tuple(body) for body in bodies}) < 2:
            return bodies[0] if bodies else []
        guards = [self.system.g[surface] for surface, _ in ways]
        gaps = (f"({code.text(g, True)}, {code.text(rounding(g), True)})" for g in guards)
        chain = branches([(f"crossed == {i}", body) for i, body in enumerate(bodies)], exhaustive=True)
        return [f"crossed = _nearest({', '.join(gaps)})", *chain]

    def _missing_kink(self, event_type: EventType, way: tuple[Surface, int]) -> Lines:
        surface, sign = way
        always = surface.kinked_in == [None]
        if event_type.kink is not None or not sign or not always or surface.side not in self.kept:
            return []
        reason = f"the log lacks the event {surface.relation(sign)!r}, which comes just before it"
        return refusal(f"{self.code.attribute(surface.side)} == {-sign}", reason)

    def _by_mode(self, cases: list[EventCase], with_tau: bool) -> Lines:
        if not cases:
            return []
        bodies: dict[tuple[str, ...], list[int | None]] = defaultdict(list)
        for case in cases:
            bodies[(*(self._tau(case) if with_tau else ()), *self._effects(case))] += case.sources
        mode, covered = cases[0].event_type.mode, [source for each in bodies.values() for source in each]
        if mode is None:
            return list(next(iter(bodies)))
        lines = []
        if not set(covered) >= set(cases[0].event_type.sources):
            elsewhere = self.code.mode_test(mode, covered, negated=True)
            lines += refusal(elsewhere, "nothing moves towards that surface in this mode")
        chain = [(self.code.mode_test(mode, sources), list(body)) for body, sources in bodies.items()]
        return lines + branches(chain, exhaustive=True)


def _component(event_type: EventType) -> str:
    return getattr(event_type.action and event_type.action.rivals, "name", "")


def _returning_tau(lines: Lines) -> Lines:
    uses = [line for line in lines if "tau" in words(line)]
    if uses in ([_STILL], [_UNREAD]):
        ending = uses[0].replace("tau =", "return").replace("on it", "on its tau")
        return [*(line for line in lines if line not in uses), ending]
    return [*lines, "return tau"]
