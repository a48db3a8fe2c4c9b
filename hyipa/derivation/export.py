"""Writes a plan as a Python module that needs only the standard library. Replays run this same module."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import sympy as sp

from hyipa.calculus.columns import column
from hyipa.calculus.core import Surface, Timer
from hyipa.calculus.derivatives import rounding
from hyipa.calculus.terms import ALWAYS, NEVER, symbols_in
from hyipa.derivation import templates
from hyipa.derivation.accuracy import cancelling, phases
from hyipa.derivation.consistency import impossible_choices, missed_kinks
from hyipa.derivation.plan import Flow, Plan, earlier
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.rules import EventCase
from hyipa.derivation.solutions import polynomial_form, solve
from hyipa.derivation.system import START, TAU, EventType, prime
from hyipa.errors import ModelError
from hyipa.model.symbols import ModelSymbol, t

Lines = list[str]


def indented(lines: Iterable[str]) -> Lines:
    return [f"    {line}" if line else "" for line in lines]


def block(head: str, body: Iterable[str]) -> Lines:
    return [head, *indented(list(body) or ["pass"])]


def refusal(condition: str, reason: str) -> Lines:
    return block(f"if {condition}:", [f"raise ValueError({reason})"])


def _require_replayable(plan: Plan) -> None:
    if plan.hidden:
        raise ModelError(
            f"The estimator needs a draw made at {sorted(plan.hidden)[0]!r} that cannot be told from what it sets. "
            "Store the draw in a state of its own, or write it as a location and a scale of a fixed law. "
            "If a signal makes the draw, leave that signal's parameters out of `wrt`."
        )
    for timer in plan.system.core.timers:
        is_read = timer in plan.rules.read_timers and not plan.needed.isdisjoint((timer.pending, timer.level))
        is_paced = timer.concurrent and timer.odometer != t and plan.keeps_instances(timer)
        if (is_read and timer.concurrent) or ((is_read or is_paced) and not plan.is_always_answered(timer)):
            raise ModelError(
                f"The estimator reads {timer.origin}, but a log would not show all of its expiries or instances. "
                "Give it one instance and a transition on=timer with no source and no condition."
            )


class Exporter:
    def __init__(self, plan: Plan) -> None:
        _require_replayable(plan)
        self.plan, self.system, self.rules = plan, plan.system, plan.rules
        self.code = PythonText(self.system)
        core = self.system.core
        self.timers = [timer for timer in self.system.expiries if timer.duration is not None]
        # Modes, sides and whether timers run are always kept, to tell a log that the model cannot produce.
        self.kept = plan.needed | {*core.modes, *(timer.pending for timer in self.timers)}
        self.kept |= {
            kink.side
            for case in self.rules.cases
            if (kink := case.event_type.kink) and self.rules.start.updates[kink.side].is_number
            if not plan.needed.isdisjoint(plan.updates[case])
        }
        self.by_name: dict[str, list[EventType]] = defaultdict(list)
        for each in self.system.event_types:
            self.by_name[each.name].append(each)
        self.cases: dict[EventType, list[EventCase]] = defaultdict(list)
        for case in self.rules.cases:
            self.cases[case.event_type].append(case)
        self.polynomials = {flow: polynomial_form(flow.rates) for flow in plan.flows()}

    def module(self) -> str:
        methods = [self._constructor(), self._start(), self._advance(), self._gradient()]
        methods += [self._outputs()] if self._has_outputs else []
        methods += [self._expiry(timer) for timer in self.system.expiries if self._expires(timer)]
        methods += [self._event(name) for name in self.by_name]
        singular = [line for each in self.system.event_types for line in self._singular(each)]
        methods += [block("def check(self, event, t, seen):", singular)] if singular else []
        body = [templates.DERIVATIVE_HEAD, *(line for method in methods for line in ["", *method])]
        events = [f"{name!r}: _Derivative.{self._method(name)}," for name in self.by_name]
        settings = {symbol.name: value for symbol, value in self.system.settings.items()}
        numeric = None in self.polynomials.values()
        parts = [
            templates.HEAD.format(
                imports="import copy\n"
                + "import heapq\n" * any(each.concurrent for each in self.timers)
                + "import math"
                + templates.INTEGRATOR_IMPORTS * numeric
            ),
            f"MODEL = {self.system.core.name!r}\nSETTINGS = {settings!r}\n"
            f"PARAMETERS = {[p.name for p in self.system.wrt]!r}\nCOSTS = {list(self.plan.gradients)!r}",
            *([templates.SINGULAR_ERROR] if singular else []),
            *(map(templates.embedded, ("wide", "integrator")) if numeric else ()),
            *self.code.definitions.values(),
            "\n".join(block("class _Derivative:", body)),
            "\n".join(["_EVENTS = {", *indented(events), "}"]),
            templates.ESTIMATOR,
            templates.BRING.format(check="\n    derivative.check(event, time, values)" * bool(singular)),
        ]
        return "\n\n\n".join(parts) + "\n"

    @property
    def _has_outputs(self) -> bool:
        return not self.plan.needed.isdisjoint(self.plan.definitions)

    def _expires(self, timer: Timer) -> bool:
        return timer in self.timers or self.system.expiries[timer] in self.plan.timed

    def _method(self, name: str) -> str:
        return self.code.identifier(
            ("event", name), "on " + name.replace(">", "above").replace("<", "below").replace("-above", "to")
        )

    def _heap(self, timer: Timer) -> str:
        return "self." + self.code.identifier(timer, timer.level.name.replace("due", "instances"))

    def _constructor(self) -> Lines:
        code, system = self.code, self.system
        lines = ["self.time, self.causes, self.stopped = None, {}, None"]
        lines += ["self.tune(SETTINGS)"]
        if len(system.wrt) > 1:
            lines += [f"{code.attribute(prime(p))} = float(parameter == {p.name!r})" for p in system.wrt]
        for mode, (names, first) in system.core.modes.items():
            lines.append(f"{code.attribute(mode)} = {names[first]!r}")
        seeds = set(map(prime, system.wrt))
        zeros = sorted(self.kept - seeds - system.core.modes.keys(), key=lambda v: (v.name, v.owner, v.role))
        lines += [f"{code.attribute(variable)} = 0.0" for variable in zeros]
        lines += [f"{self._heap(timer)} = []" for timer in self.timers if timer.concurrent]
        settings = [f"{code.attribute(symbol)} = settings[{symbol.name!r}]" for symbol in system.settings]
        return [
            *block("def __init__(self, parameter):", lines),
            "",
            *block("def tune(self, settings):", settings),
        ]

    def _assignments(self, values: dict[ModelSymbol, sp.Expr], in_row: bool) -> Lines:
        """All right-hand sides see the values before any is assigned."""
        code, texts, reads = self.code, {}, {}
        for variable, value in values.items():
            is_mode = variable in self.system.core.modes
            texts[variable] = (
                code.mode_value(variable, value, in_row) if is_mode else code.text(value, in_row)
            )
            reads[variable] = set(symbols_in(value)) - {variable}
        lines, waiting = [], list(values)
        while free := [v for v in waiting if not any(v in reads[other] for other in waiting)]:
            for variable in free:
                change = values[variable] - variable
                adds = (
                    values[variable].has(variable)
                    and not change.has(variable)
                    and not (in_row and variable in self.system.measured)
                )
                lines.append(
                    f"{code.attribute(variable)} "
                    + (f"+= {code.text(change, in_row)}" if adds else f"= {texts[variable]}")
                )
                waiting.remove(variable)
        if waiting:
            lines += [
                f"{', '.join(map(code.attribute, waiting))} = (",
                *indented(f"{texts[v]}," for v in waiting),
                ")",
            ]
        return lines

    def _effects(self, case: EventCase) -> Lines:
        plan, code, event_type = self.plan, self.code, case.event_type
        lines = []
        for timer in event_type.action.cancels if event_type.action else ():
            lines += [f"{self._heap(timer)}.clear()"] if timer.concurrent and timer in self.timers else []
        for each in case.instances:
            if each.timer in self.timers and plan.keeps_instances(each.timer):
                fields = ", ".join(
                    [code.text(each.level, True), "t", *(code.text(d, True) for d in each.derivatives)]
                )
                lines.append(f"heapq.heappush({self._heap(each.timer)}, ({fields}))")
        return lines + self._assignments(
            {v: x for v, x in plan.updates[case].items() if v in self.kept}, True
        )

    def _start(self) -> Lines:
        lines = ["t = 0.0", *self._effects(self.rules.start), *(["self.outputs(0.0)"] * self._has_outputs)]
        return block("def start(self, seen):", [*lines, f"self.time, self.causes = t, {{{START!r}: 0.0}}"])

    def _advance(self) -> Lines:
        lines = ["t, s = self.time, time - self.time"]
        for flow in self.polynomials:
            body = self._flow(flow)
            every = flow.mode is None or len(flow.sources) == len(self.system.values_of(flow.mode))
            lines += body if every else block(f"if {self.code.mode_test(flow.mode, flow.sources)}:", body)
        return block("def advance(self, time):", [*lines, "self.time, self.causes = time, {}"])

    def _flow(self, flow: Flow) -> Lines:
        """A polynomial is used as it is. Any other closed form gives way to the integrator where it cancels."""
        if (polynomials := self.polynomials[flow]) is not None:
            return self._assignments(polynomials, False)
        code, rates = self.code, flow.rates.values()
        names = ", ".join(map(code.attribute, flow.rates))
        functions = {
            "rates": rates,
            "sizes": map(cancelling, rates),
            "phases": phases(rates, {t, *flow.rates}),
        }
        lines = [f"z = [{names}]"]
        for name, values in functions.items():
            rows = indented(f"{code.text(value)}," for value in values)
            lines += block(f"def {name}(t, z, math):", [f"{names}, = z", "return (", *rows, ")"])
        # A flow that does not read the time is followed from 0, where floats are densest.
        result = f"_integrate(rates, sizes, phases, z, {'t' if t in symbols_in(*rates) else '0.0'}, s)"
        # Settings can be tuned, so an exponent is not taken to vanish for their values.
        if solutions := solve(flow.rates, lambda exponent: exponent == 0):
            values = list(solutions.values())
            exponents = sorted((each.args[0] for each in sp.Tuple(*values).atoms(sp.exp)), key=str)
            groups = (values, map(cancelling, values), exponents)
            rows = indented(f"[{', '.join(map(code.text, group))}]," for group in groups)
            lines += block("def formulas():", ["return (", *rows, ")"])
            result = f"_closed_form(formulas, z) or {result}"
        return [*lines, f"{names}, = {result}"]

    def _outputs(self) -> Lines:
        plan, code = self.plan, self.code
        outputs = [y for y in self.system.outputs if y in plan.needed]
        lines = [f"{code.attribute(earlier(y))} = {code.attribute(y)}" for y in outputs if plan.passes_on]
        for variable in (v for y in self.system.outputs for v in (y, prime(y)) if v in plan.needed):
            lines.append(f"{code.attribute(variable)} = {code.text(plan.definitions[variable])}")
        jumps = [
            f"{code.attribute(v)} += {code.text(jump)}"
            for v, jump in plan.passed_on.items()
            if v in plan.needed
        ]
        return block("def outputs(self, tau):", [*lines, *(block("if tau:", jumps) if jumps else [])])

    def _gradient(self) -> Lines:
        rows = [f"{cost!r}: {self.code.text(value)}," for cost, value in self.plan.gradients.items()]
        return block(
            "def gradient(self):",
            ["t, tau = self.time, self.stopped or 0.0", "return {", *indented(rows), "}"],
        )

    def _tau(self, case: EventCase) -> Lines:
        if case.event_type not in self.plan.timed:
            return [] if case.tau == TAU else ["tau = 0.0" + "  # nothing needs it" * (case.tau != 0)]
        return [] if case.tau == TAU else [f"tau = {self.code.text(case.tau, True)}"]

    def _expiry(self, timer: Timer) -> Lines:
        """One expiry serves one transition in each component."""
        case, code, key = self.rules.expiries[timer], self.code, timer.origin.label
        lines = block(
            f"if {key!r} in self.causes and ({key!r}, component) not in self.causes:",
            [f"self.causes[{key!r}, component] = 0.0", f"return self.causes[{key!r}]"],
        )
        if timer in self.timers:
            lines += refusal(f"not {code.attribute(timer.pending)}", repr(f"{key} is not running"))
        if timer.concurrent and self.plan.keeps_instances(timer):
            heap, names = self._heap(timer), [code.attribute(prime(v)) for v in (timer.level, *timer.carried)]
            if timer.odometer.role == "time":
                lines += block(
                    f"while {heap}[1:2] and abs({heap}[0][0] - t) > 1e-9 * t + abs(min({heap}[1:3])[0] - t):",
                    [f"heapq.heappop({heap})  # it expired unanswered"],
                )
            lines.append(f"_, _, {', '.join(names)} = heapq.heappop({heap})")
        lines += [*self._tau(case), *self._effects(case), *(["self.outputs(tau)"] * self._has_outputs)]
        lines += [f"self.causes[{key!r}] = self.causes[{key!r}, component] = tau", "return tau"]
        return block(f"def {self._method(case.event_type.name)}(self, t, seen, component):", lines)

    def _event(self, name: str) -> Lines:
        event_types, lines = self.by_name[name], self._refresh(self.by_name[name][0])
        if len(event_types) == 1 or not self._differ(event_types):
            lines += self._event_body(event_types[0])
        else:
            for i, each in enumerate(event_types):
                lines += block(
                    f"{'elif' if i else 'if'} {self.code.text(each.condition)}:", self._event_body(each)
                )
            lines += block("else:", ["raise ValueError('this input cannot jump any more')"])
        lines += ["self.outputs(tau)"] * self._has_outputs
        lines += ["self.stopped = tau"] * (event_types[0] in self.plan.stoppers)
        return block(f"def {self._method(name)}(self, t, seen):", [*lines, "return tau"])

    def _singular(self, event_type: EventType) -> Lines:
        """Refuses an event on a surface where a rate is infinite, before the flow is followed up to it."""
        plan, code, lines = self.plan, self.code, []
        surfaces = [event_type.kink] if event_type.kink else [surface for surface, _ in event_type.crossings]
        for surface in dict.fromkeys(surfaces):
            if (where := plan.singular_where(event_type, surface)) == NEVER:
                continue
            g = self.system.g[surface]
            tests = [f"event == {event_type.name!r}", *([] if where == ALWAYS else [code.text(where)])]
            if set(symbols_in(g)) <= {t, *self.system.settings, *plan.needed}:
                # A jump can pass over the surface. A flow cannot, whatever the error of measurement.
                near = f"abs({code.text(g, True)}) <= 1e-9 * (1 + {code.text(rounding(g), True)})"
                unlogged = any(map(self.rules.is_input, self.rules.causes.inducers[event_type]))
                only_flow = len(event_type.crossings) == 1 and not unlogged
                tests.append(f"(t > self.time or {near})" if only_flow else near)
            reason = f"the derivative of a flow or of a cost's rate is singular at {surface.name}"
            lines += block(f"if {' and '.join(tests)}:", [f"raise SingularError({reason!r})"])
        return lines

    def _differ(self, event_types: list[EventType]) -> bool:
        return len({tuple(self._event_body(each)) for each in event_types}) > 1

    def _refresh(self, event_type: EventType) -> Lines:
        lines, own = [], [v for v in event_type.writes if v.role == "signal"]
        for variable in (v for v in self.plan.remembered if v not in own):
            kept, cell = self.code.attribute(variable), f"seen[{column(variable)!r}]"
            if variable not in self.system.flows and variable.role != "carried":
                reason = f"{variable.name!r} has changed, but the log has no event that changes it"
                lines += refusal(f"not math.isclose({kept}, {cell}, rel_tol=1e-4)", repr(reason))
            lines.append(f"{kept} = {cell}")
        return lines

    def _event_body(self, event_type: EventType) -> Lines:
        checks = self._refusals(event_type)
        if event_type.timer is not None:
            return checks + self._at_expiry(event_type, event_type.timer)
        return checks + self._by_cause(event_type)

    def _refusals(self, event_type: EventType) -> Lines:
        """Lines that refuse an event which the model cannot produce in the present state."""
        code, mode, kink, lines = self.code, event_type.mode, event_type.kink, []
        if event_type.action and event_type.action.source and mode is not None:
            allowed = [self.system.core.modes[mode][0][index or 0] for index in event_type.sources]
            wording = f"it leaves {' or '.join(map(repr, allowed))}, but the mode is "
            reason = f"{wording!r} + repr({code.attribute(mode)})"
            lines += refusal(f"not {code.mode_test(mode, list(event_type.sources))}", reason)
        if kink and kink.side in self.kept and kink.sliding is None:
            is_there = f"{code.attribute(kink.side)} == {event_type.writes[kink.side]}"
            lines += refusal(is_there, "'the state is on that side already'")
        contradictions = [
            *impossible_choices(self.plan, event_type),
            *missed_kinks(self.plan, event_type, self.kept, code),
        ]
        for condition, reason in contradictions:
            lines += refusal(condition, repr(reason))
        return lines

    def _at_expiry(self, event_type: EventType, timer: Timer) -> Lines:
        component = getattr(event_type.action and event_type.action.rivals, "name", "")
        expiry = self._method(self.system.expiries[timer].name)
        tau = f"self.{expiry}(t, seen, {component!r})" if self._expires(timer) else "0.0"
        return [f"tau = {tau}", *self._by_mode(self.cases[event_type], with_tau=False)]

    def _by_cause(self, event_type: EventType) -> Lines:
        """An induced event takes its τ′ from its cause in the same instant; any other, from its surface."""
        cases, inducers = self.cases[event_type], self.rules.causes.inducers[event_type]
        by_flow = self._crossings(event_type, [case for case in cases if case.crossing])
        induced = self._by_mode([case for case in cases if not case.crossing], with_tau=False)
        if not inducers:
            return by_flow or ["raise ValueError('the model cannot produce it')"]
        inherit = f"tau = self.cause({sorted({each.name for each in inducers})!r})"
        if by_flow:
            otherwise = block("else:", induced) if induced else []
            return [inherit, *block("if tau is None:", by_flow), *otherwise]
        if any(map(self.rules.is_input, inducers)):
            return [f"{inherit} or 0.0" if inducers & self.rules.moving else "tau = 0.0", *induced]
        causes = " or ".join(sorted({repr(each.name) for each in inducers}))
        reason = f"only {causes} can cause it, in the same instant"
        return [inherit, *refusal("tau is None", repr(reason)), *induced]

    def _crossings(self, event_type: EventType, cases: list[EventCase]) -> Lines:
        code, ways = self.code, list(dict.fromkeys(case.crossing for case in cases if case.crossing))
        bodies = [
            self._missing_kink(event_type, way) + self._by_mode([s for s in cases if s.crossing == way], True)
            for way in ways
        ]
        if len({tuple(body) for body in bodies}) < 2:
            return bodies[0] if bodies else []
        guards = [self.system.g[surface] for surface, _ in ways]
        gaps = ", ".join(
            f"abs({code.text(g, True)}) / ({code.text(rounding(g), True)} + 1e-8)" for g in guards
        )
        lines = [f"gaps = [{gaps}]"]
        for i, body in enumerate(bodies):
            lines += block(f"{'elif' if i else 'if'} min(gaps) == gaps[{i}]:", body)
        return lines

    def _missing_kink(self, event_type: EventType, way: tuple[Surface, int]) -> Lines:
        surface, sign = way
        always = surface.kinked_in == [None]
        if event_type.kink is not None or not sign or not always or surface.side not in self.kept:
            return []
        reason = f"the log lacks the event {surface.relation(sign)!r}, which comes just before it"
        return refusal(f"{self.code.attribute(surface.side)} == {-sign}", repr(reason))

    def _by_mode(self, cases: list[EventCase], with_tau: bool) -> Lines:
        bodies: dict[tuple[str, ...], list[int | None]] = defaultdict(list)
        for case in cases:
            bodies[(*(self._tau(case) if with_tau else ()), *self._effects(case))] += case.sources
        if not cases or (len(bodies) == 1 and len(*bodies.values()) == len(cases[0].event_type.sources)):
            return [line for body in bodies for line in body]
        lines = []
        for i, (body, sources) in enumerate(bodies.items()):
            lines += block(
                f"{'elif' if i else 'if'} {self.code.mode_test(cases[0].event_type.mode, sources)}:", body
            )
        return lines + block("else:", ["raise ValueError('nothing moves towards that surface in this mode')"])
