"""Turns the terms of the core into SymPy's own."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.core import two_sides
from hyipa.derivation.naming import DRAW, Naming
from hyipa.derivation.singularities import where_nonzero
from hyipa.derivation.system import System
from hyipa.display.mathematics import plain_math
from hyipa.model.symbols import ModelSymbol


class Plain:
    def __init__(self, system: System, naming: Naming, wholes: dict[ModelSymbol, ModelSymbol]) -> None:
        self.system, self._shown, self._wholes = system, naming, wholes

    def __call__(self, node: sp.Expr) -> sp.Expr:
        """With SymPy's own Piecewise and conditions, and whole costs for their shares."""
        if isinstance(node, terms.Select):
            return sp.Piecewise(
                (self(node.args[1]), self._condition(node.args[0])), (self(node.args[2]), True)
            )
        if isinstance(node, terms.Test):
            return sp.Piecewise((1, self._condition(node)), (0, True))
        if not node.args:
            return self._shown(self._wholes.get(node, node)) if node.is_Symbol else node
        if node.is_Pow and node.exp.is_negative:
            return self(where_nonzero(node.base)) ** self(node.exp)
        function = {terms.Magnitude: sp.Abs, terms.Floor: sp.floor}.get(type(node))
        if isinstance(node, terms.RANDOM):
            return self._shown(DRAW)
        return (function or node.func)(*map(self, node.args))

    def _condition(self, test: sp.Expr) -> sp.Basic:
        if isinstance(test, terms.Between):
            variable, low, high = test.args
            if variable in self.system.core.modes:
                names = self.system.core.modes[variable][0][low : high + 1]
                return sp.Or(*(sp.Eq(self._shown(variable), sp.Symbol(name, real=True)) for name in names))
            if variable in self.system.surfaces:
                surface = self.system.surfaces[variable]
                low, high = (-high, -low) if surface.reversed else (low, high)
                relation = {(1, 1): ">", (0, 1): ">=", (-1, -1): "<", (-1, 0): "<=", (0, 0): "=="}[
                    int(low), int(high)
                ]
                return self._relation(
                    -self.system.g[surface] if surface.reversed else self.system.g[surface], relation
                )
            variable = self(variable)
            return sp.Eq(variable, low) if low == high else (variable >= low) & (variable <= high)
        if isinstance(test, terms.Positive | terms.NonNegative):
            return self._relation(test.args[0], ">" if isinstance(test, terms.Positive) else ">=")
        junction = {terms.AllOf: sp.And, terms.AnyOf: sp.Or, terms.Negation: sp.Not}.get(type(test))
        return junction(*map(self._condition, test.args)) if junction else sp.Ne(self(test), 0)

    def _relation(self, g: sp.Expr, relation: str) -> sp.Basic:
        if g.has(terms.Select):
            # SymPy would fold the inner cases into the outer ones, which can take minutes.
            return sp.Symbol(f"{plain_math(self(g))} {relation} 0")
        return sp.Rel(*map(self, two_sides(g)), relation)
