"""The methods of an exported estimator that carry its variables from one event to the next."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import sympy as sp

from hyipa.derivation.accuracy import cancelling, phases
from hyipa.derivation.plan import Flow, Plan
from hyipa.derivation.python_layout import Lines, block, branches, docstring, words
from hyipa.derivation.python_statements import assignments, sharing
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.solutions import polynomial_form, solve
from hyipa.model.symbols import t
from hyipa.model.walks import symbols_in

_PURPOSES = {
    "rates": "",
    "sizes": "  # Of the terms that cancel in each rate, to bound its rounding.",
    "phases": "  # No step moves one by more than 1, so no pulse is passed over.",
}


class FlowMethods:
    def __init__(self, plan: Plan, code: PythonText) -> None:
        self._system, self._code = plan.system, code
        self._polynomials = {flow: polynomial_form(flow.rates) for flow in plan.flows()}
        self._others = [flow for flow, polynomials in self._polynomials.items() if polynomials is None]
        self.need_integrator, self.lack_closed_form = bool(self._others), False

    def methods(self) -> list[Lines]:
        return [self._advance(), *map(self._follow, self._others)]

    def _advance(self) -> Lines:
        lines: Lines = []
        for group in self._exclusive_groups():
            mode = group[0].mode
            cases = [(self._code.mode_test(mode, f.sources) if mode else "", self._step(f)) for f in group]
            covered = sum(len(flow.sources) for flow in group)
            lines += branches(cases, exhaustive=covered == len(self._system.values_of(mode)))
        times = {"t": "t = self.time", "s": "s = time - self.time"}
        return block(
            "def advance(self, time):",
            [
                docstring("Follow the flow from the latest event up to `time`."),
                *(line for name, line in times.items() if name in words(*lines)),
                *lines,
                "self.time, self.causes = time, {}",
            ],
        )

    def _exclusive_groups(self) -> list[list[Flow]]:
        """Runs of flows that hold in different modes of one component."""
        groups: list[list[Flow]] = []
        for flow in self._polynomials:
            last = groups[-1] if groups else []
            taken = itertools.chain.from_iterable(each.sources for each in last)
            if last and last[0].mode == flow.mode and set(flow.sources).isdisjoint(taken):
                last.append(flow)
            else:
                groups.append([flow])
        return groups

    def _step(self, flow: Flow) -> Lines:
        if (polynomials := self._polynomials[flow]) is not None:
            return assignments(self._code, polynomials, False)
        return [f"self.{self._name(flow)}({self._arguments(flow)})"]

    def _name(self, flow: Flow) -> str:
        name = f"follow {next(iter(flow.rates)).name}"
        if flow.mode is not None and len(flow.sources) < len(self._system.values_of(flow.mode)):
            name += " in " + " ".join(self._system.core.modes[flow.mode][0][i or 0] for i in flow.sources)
        return self._code.identifier(flow, name)

    @staticmethod
    def _arguments(flow: Flow) -> str:
        return "t, s" if t in symbols_in(*flow.rates.values()) else "s"

    def _follow(self, flow: Flow) -> Lines:
        """A closed form gives way to the integrator where it cancels."""
        code, rates = self._code, list(flow.rates.values())
        attributes = _listed(map(code.attribute, flow.rates))
        lines = [*self._function(flow, "rates", rates)]
        lines += self._function(flow, "sizes", [cancelling(rate) for rate in rates])
        # A flow that does not read the time is followed from 0, where floats are densest.
        arguments = f"rates, sizes, values, {'t' if t in symbols_in(*rates) else '0.0'}, s"
        if watched := phases(rates, {t, *flow.rates}):
            lines += self._function(flow, "phases", watched)
            arguments += ", phases"
        result = f"_integrate({arguments})"
        # Settings can be tuned, so an exponent is not taken to vanish for their values.
        if solutions := solve(flow.rates, lambda exponent: exponent == 0):
            lines += self._solution(flow, [solutions[variable] for variable in flow.rates])
            result = f"_closed_form(solution, values, s) or {result}"
        lines += [f"values = [{', '.join(map(code.attribute, flow.rates))}]", f"{attributes} = {result}"]
        self.lack_closed_form |= not solutions
        how = "by their closed form unless it cancels" if solutions else "numerically"
        summary = docstring(f"Move these variables on by a time s, {how}.")
        return block(f"def {self._name(flow)}(self, {self._arguments(flow)}):", [summary, "", *lines])

    def _function(self, flow: Flow, name: str, values: list[sp.Expr]) -> Lines:
        head, *body = self._closure(flow, f"def {name}(t, values, math):", {"": values})
        return [head + _PURPOSES[name], *body]

    def _solution(self, flow: Flow, values: list[sp.Expr]) -> Lines:
        exponents = sorted((each.args[0] for each in sp.Tuple(*values).atoms(sp.exp)), key=str)
        lists = {"after": values, "sizes": [cancelling(value) for value in values], "exponents": exponents}
        return self._closure(flow, "def solution(values, s):", lists)

    def _closure(self, flow: Flow, head: str, lists: dict[str, list[sp.Expr]]) -> Lines:
        """A function of the flow's variables that returns one list with no name, or several with names."""
        code = self._code
        code.locals = {variable: code.local_name(variable) for variable in flow.rates}
        unpacking = f"{_listed(code.locals.values())} = values"
        with sharing(code, itertools.chain(*lists.values())) as lines:
            texts = {name: f"[{', '.join(map(code.text, values))}]" for name, values in lists.items()}
        code.locals = {}
        lines += [f"{name} = {text}" for name, text in texts.items() if name]
        return [*block(head, [unpacking, *lines, f"return {texts.get('') or ', '.join(texts)}"]), ""]


def _listed(names: Iterable[str]) -> str:
    """As the target of an unpacking."""
    first, *others = names
    return ", ".join([first, *others]) if others else f"[{first}]"
