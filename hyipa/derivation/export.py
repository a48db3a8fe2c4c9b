"""Writes a plan as a Python module that needs only the standard library. Replays run this same module."""

from __future__ import annotations

from hyipa.calculus.derivatives import rounding
from hyipa.calculus.terms import ALWAYS, NEVER
from hyipa.derivation import templates
from hyipa.derivation.export_events import EventMethods
from hyipa.derivation.export_flows import FlowMethods
from hyipa.derivation.plan import Plan, earlier
from hyipa.derivation.python_layout import Lines, block, docstring, laid_out, words
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.system import EventType, prime
from hyipa.errors import ModelError
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.native import ROUNDING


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
        self.plan, self.system, self.code = plan, plan.system, PythonText(plan.system)
        self.events, self.flows = EventMethods(plan, self.code), FlowMethods(plan, self.code)

    def module(self) -> str:
        """The model's own rules come first, and then the fixed parts that they use."""
        system, events = self.system, self.events
        methods = [
            self._constructor(),
            self._tune(),
            events.start(),
            *self.flows.methods(),
            *events.methods(),
        ]
        methods += [self._outputs()] if events.has_outputs else []
        singular = [line for each in system.event_types for line in self._singular(each)]
        methods += [block("def check(self, event, t, seen):", singular)] if singular else []
        body = [line for method in [*methods, self._gradient()] for line in ["", *method]]
        used = words(*body)
        body += ["", *templates.REQUIRED_CAUSE.splitlines()] if "required_cause" in used else []
        body += ["", *templates.CAUSE.splitlines()] if used & {"cause", "required_cause"} else []
        settings = {symbol.name: value for symbol, value in system.settings.items()}
        constants = [
            f"MODEL = {system.core.name!r}",
            f"SETTINGS = {settings!r}",
            f"PARAMETERS = {[p.name for p in system.wrt]!r}",
            f"COSTS = {list(self.plan.gradients)!r}",
        ]
        if "ROUNDING" in used:
            constants.append(
                f"ROUNDING = {ROUNDING!r}  # Values that differ by this share of their size count as equal."
            )
        table = [f"    {name!r}: _Derivative.{events.method_name(name)}," for name in events.by_name]
        parts = [
            laid_out(block("class _Derivative:", [templates.DERIVATIVE_SUMMARY, *body])),
            laid_out(["_EVENTS = {", *table, "}"] if table else ["_EVENTS = {}"]),
            templates.ESTIMATOR_WITH_HEAPS if "heapq" in used else templates.ESTIMATOR,
            templates.BRING.format(check="\n    derivative.check(event, time, values)" * bool(singular)),
            *(text for name, text in templates.HELPERS.items() if name in used),
            *map(laid_out, self.code.definitions.values()),
            *(map(templates.embedded, ("wide", "integrator")) if self.flows.need_integrator else ()),
        ]
        code = "\n\n\n".join(parts)
        return f"{templates.HEAD}\n\n{templates.imports(code)}\n\n{laid_out(constants)}\n\n\n{code}\n"

    def _constructor(self) -> Lines:
        code, system = self.code, self.system
        lines = ["self.tune(SETTINGS)", *templates.BOOKKEEPING]
        if len(system.wrt) > 1:
            lines += [f"{code.attribute(prime(p))} = float(parameter == {p.name!r})" for p in system.wrt]
        for mode, (names, first) in system.core.modes.items():
            lines.append(f"{code.attribute(mode)} = {names[first]!r}")
        zeros = self.events.kept - set(map(prime, system.wrt)) - system.core.modes.keys()
        for variable in sorted(zeros, key=lambda v: (v.name, v.owner, v.role)):
            lines.append(f"{code.attribute(variable)} = 0.0{self._meaning(variable)}")
        for timer in (timer for timer in self.events.timers if timer.concurrent):
            lines.append(f"{self.events.heap(timer)} = []  # A heap of (due, started, derivatives).")
        return block("def __init__(self, parameter):", lines)

    def _meaning(self, variable: ModelSymbol) -> str:
        if (surface := self.system.surfaces.get(variable)) is None:
            return ""
        return f"  # 1 where {surface.relation(1)!r}, and -1 on the other side."

    def _tune(self) -> Lines:
        lines = [f"{self.code.attribute(v)} = settings[{v.name!r}]" for v in self.system.settings]
        return block("def tune(self, settings):", lines)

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
        lines += block("if tau:", jumps) if jumps else []
        summary = docstring("Work out the named outputs again, and pass their jumps on to the derivatives.")
        return block("def update_outputs(self, tau):", [summary, *self._with_time(lines)])

    def _gradient(self) -> Lines:
        rows = [f"{cost!r}: {self.code.text(value)}" for cost, value in self.plan.gradients.items()]
        lines = ["tau = self.stopped or 0.0"] * ("tau" in words(*rows)) + [f"return {{{', '.join(rows)}}}"]
        return block("def gradient(self):", self._with_time(lines))

    @staticmethod
    def _with_time(lines: Lines) -> Lines:
        return ["t = self.time or 0.0"] * ("t" in words(*lines)) + lines

    def _singular(self, event_type: EventType) -> Lines:
        """Refuses an event on a surface where a rate is infinite, before the flow is followed up to it."""
        plan, code, lines = self.plan, self.code, []
        surfaces = [event_type.kink] if event_type.kink else [surface for surface, _ in event_type.crossings]
        for surface in dict.fromkeys(surfaces):
            if (where := plan.singular_where(event_type, surface)) == NEVER:
                continue
            g, rules = self.system.g[surface], plan.rules
            tests = [f"event == {event_type.name!r}", *([] if where == ALWAYS else [code.factor_text(where)])]
            if set(symbols_in(g)) <= {t, *self.system.settings, *plan.needed}:
                # A jump can pass over the surface. A flow cannot, whatever the error of measurement.
                near = f"abs({code.text(g, True)}) <= 1e-9 * (1 + {code.factor_text(rounding(g), True)})"
                unlogged = any(map(rules.is_input, rules.causes.inducers[event_type]))
                only_flow = len(event_type.crossings) == 1 and not unlogged
                tests.append(f"(t > self.time or {near})" if only_flow else near)
            reason = f"the derivative of a flow or of a cost's rate is singular at {surface.name}"
            lines += block(f"if {' and '.join(tests)}:", [f"raise SingularError({reason!r})"])
        return lines
