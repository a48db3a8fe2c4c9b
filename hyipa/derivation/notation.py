"""Writes the terms of the core as the field writes formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.terms import Select
from hyipa.derivation.abbreviations import Call
from hyipa.derivation.arranging import DIGITS, arranged, numerals
from hyipa.derivation.cases import Case
from hyipa.derivation.conditions import Conditions
from hyipa.derivation.equations import Equations
from hyipa.derivation.letters import Letters
from hyipa.derivation.naming import Naming
from hyipa.derivation.readable import Larger, Smaller
from hyipa.derivation.singularities import where_nonzero
from hyipa.derivation.system import is_prime
from hyipa.display.formulas import Indicator, Notated
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import rewriting


class Notation:
    def __init__(self, equations: Equations, naming: Naming) -> None:
        self._regions, self._instants, self._core = (
            equations.regions,
            equations.instants,
            equations.system.core,
        )
        self.letters = Letters(equations.instants, naming)
        timers = (each for each in self._core.observables if each.role == "timer")
        self.time_left = {equations.system.tidy(self._core.observables[each]): each for each in timers}
        self.lasting = Writer(self, None)

    def mode_names(self, mode: Any, indices: Iterable[int | None]) -> str:
        return " or ".join(
            self._core.modes[mode][0][index] for index in sorted(each or 0 for each in indices)
        )

    def at_event(self, written: Collection[ModelSymbol]) -> Writer:
        return Writer(self, written)

    def at_time(self, time: str) -> Writer:
        return Writer(self, None, time)


class Writer:
    """At an event, derivatives and what it writes are marked as the values before it. Between events nothing is."""

    def __init__(self, notation: Notation, written: Collection[ModelSymbol] | None, time: str = "") -> None:
        self._time = time
        self._notation, self._written, self._letters = notation, written, notation.letters
        self._regions, self._instants = notation._regions, notation._instants
        self._system = self._regions.system
        self.conditions = Conditions(self._regions, self, lambda x: notation.lasting(x), notation.mode_names)
        self._time_left = notation.time_left
        self._shown = rewriting(self._part)

    def __call__(self, expression: sp.Expr, own: sp.Expr | None = None) -> sp.Expr:
        return self._shown(arranged(expression, own))

    def equation(self, left: sp.Expr, cases: list[Case], own: sp.Expr | None = None) -> sp.Eq:
        rows = [
            (self(case.value, own), self.conditions.condition(case.where) if case.where else sp.true)
            for case in cases
        ]
        return sp.Eq(
            left, sp.Piecewise(*rows, evaluate=False) if len(rows) > 1 else rows[0][0], evaluate=False
        )

    def _symbol(self, symbol: ModelSymbol) -> Notated:
        letters = self._letters
        if symbol.is_Dummy or (symbol == t and self._written is None):
            return letters.of(symbol)
        if symbol == t:
            return letters.event_time
        changes = is_prime(symbol) and symbol not in self._instants.seeds
        if self._written is None:
            changes |= symbol.role == "state" if self._time == "0" else symbol in self._regions.flows
            return letters.of(symbol).at(self._time) if changes and self._time else letters.of(symbol)
        if symbol in self._instants.kept:
            return letters.of(symbol).at("due")
        changes |= symbol in self._written or symbol in self._system.outputs
        return letters.of(symbol).at(f"{letters.event_time.name}⁻") if changes else letters.of(symbol)

    def _part(self, node: sp.Expr) -> sp.Expr | None:
        shown = self._shown
        if node.is_Symbol or node in self._time_left:
            return self._symbol(self._time_left.get(node, node))
        if node.is_Rational and not (node.is_Integer and abs(node) < 10**DIGITS):
            return sp.Mul(sp.sign(node), *numerals(abs(node), True))
        if node.is_Float:
            return shown(sp.Rational(repr(float(node))))
        if isinstance(node, terms.RANDOM):
            return self._letters.of(node)
        if node.is_Add:
            return sp.Add(*map(shown, node.args), evaluate=False)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow and isinstance(node.base, terms.Test) and node.exp.is_positive:
            return shown(node.base)
        if node.is_Pow:
            base = where_nonzero(node.base) if node.exp.is_negative else node.base
            return shown(base) ** (node.exp if node.exp.is_Rational and node.exp.q <= 3 else shown(node.exp))
        if isinstance(node, Select):
            test, chosen, other = node.args
            parts = [(chosen, test), (other, terms.Negation(test))]
            return sp.Add(
                *(shown(sp.Mul(value, test)) for value, test in parts if value != 0), evaluate=False
            )
        if isinstance(node, terms.Test):
            return Indicator(self.conditions.test(node))
        if isinstance(node, Larger) and node.args[0] == -node.args[1]:
            return sp.Abs(shown(node.args[0]), evaluate=False)
        if isinstance(node, Larger | Smaller):
            return (Maximum if isinstance(node, Larger) else Minimum)(*map(shown, node.args))
        if isinstance(node, terms.Floor):
            return sp.floor(shown(node.args[0]), evaluate=False)
        if isinstance(node, terms.Frozen | terms.Vanishing):
            return shown(node.args[0])
        if isinstance(node, Call):
            return self._letters.function(node.args[0], node.slots, [*map(shown, node.args[2:])])
        if isinstance(node, terms.Term):
            return sp.Function(type(node).__name__)(*map(shown, node.args))
        return node.func(*map(shown, node.args), evaluate=False) if node.args else node

    def _product(self, product: sp.Mul) -> sp.Expr:
        number, rest = product.as_coeff_Mul()
        factors = [self._shown(arranged(factor, None)) for factor in sp.Mul.make_args(rest)]
        sums = [each for each in factors if each.is_Add]
        if number < 0 and sums and any(term.could_extract_minus_sign() for term in sums[0].args):
            factors[factors.index(sums[0])] = sp.Add(*(-term for term in sums[0].args), evaluate=False)
            number = -number
        shown = sp.Mul(*numerals(abs(sp.Rational(number)), False), *factors)
        return shown if number > 0 else -shown


Maximum, Minimum = sp.Function("max"), sp.Function("min")
