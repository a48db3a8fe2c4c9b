"""Turns the terms of the core into SymPy's own."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.core import SLIDING, two_sides
from hyipa.derivation.naming import DRAW, Naming
from hyipa.derivation.readable import Readable, Sign
from hyipa.derivation.singularities import where_nonzero
from hyipa.derivation.system import System
from hyipa.display.mathematics import plain_math
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting

_RELATIONS = {(1, 1): ">", (0, 1): ">=", (-1, -1): "<", (-1, 0): "<=", (0, 0): "=="}


class Plain:
    def __init__(self, system: System, naming: Naming, wholes: dict[ModelSymbol, ModelSymbol]) -> None:
        self.system, self._shown, self._wholes = system, naming, wholes
        self._exact = Readable(system).exact
        self._sliding = {surface.sliding: surface for surface in system.g}
        self._plain = rewriting(self._part)

    def __call__(self, node: sp.Expr) -> sp.Expr:
        """With SymPy's own Piecewise and conditions, and whole costs for their shares."""
        return self._plain(self._exact(node))

    def _part(self, node: sp.Expr) -> sp.Expr | None:
        plain = self._plain
        if isinstance(node, terms.Select):
            return sp.Piecewise(
                (plain(node.args[1]), self._condition(node.args[0])), (plain(node.args[2]), True)
            )
        if isinstance(node, terms.Test):
            return sp.Piecewise((1, self._condition(node)), (0, True))
        if node.is_Symbol:
            return self._shown(self._wholes.get(node, node))
        if node.is_Pow and node.exp.is_negative:
            return plain(where_nonzero(node.base)) ** plain(node.exp)
        if isinstance(node, terms.RANDOM):
            return self._shown(DRAW)
        function = {terms.Magnitude: sp.Abs, terms.Floor: sp.floor}.get(type(node))
        return function(*map(plain, node.args)) if function else None

    def _condition(self, test: sp.Expr) -> sp.Basic:
        if not isinstance(test, terms.Between):
            junction = {terms.AllOf: sp.And, terms.AnyOf: sp.Or, terms.Negation: sp.Not}.get(type(test))
            return junction(*map(self._condition, test.args)) if junction else sp.Ne(self._plain(test), 0)
        variable, low, high = test.args
        if variable in self._sliding:
            slides = sp.Symbol(self._sliding[variable].relation(SLIDING))
            return sp.true if low != high else slides if low else ~slides
        if variable in self.system.core.modes:
            names = self.system.core.modes[variable][0][low : high + 1]
            return sp.Or(*(sp.Eq(self._shown(variable), sp.Symbol(name, real=True)) for name in names))
        if isinstance(variable, Sign):
            return self._relation(variable.args[0], low, high)
        if surface := self.system.surfaces.get(variable):
            g = self._exact(self.system.g[surface])
            return self._relation(-g, -high, -low) if surface.reversed else self._relation(g, low, high)
        variable = self._plain(variable)
        return sp.Eq(variable, low) if low == high else (variable >= low) & (variable <= high)

    def _relation(self, g: sp.Expr, low: int, high: int) -> sp.Basic:
        relation = _RELATIONS[int(low), int(high)]
        if g.has(terms.Select):
            # SymPy would fold the inner cases into the outer ones, which can take minutes.
            return sp.Symbol(f"{plain_math(self._plain(g))} {relation} 0")
        return sp.Rel(*map(self._plain, two_sides(g)), relation)
