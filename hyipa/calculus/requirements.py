"""Lowers what blocks require of their rates, sizes and times, leaving out what cannot fail."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import sympy as sp

from hyipa.calculus.core import Action, Core, Kind, Origin, Use
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.terms import ALWAYS, Magnitude, Negation, NonNegative, Positive
from hyipa.calculus.variates import Formula
from hyipa.model.declarations import Declarations
from hyipa.model.draws import Draw, Table
from hyipa.model.laws import LAWS
from hyipa.model.processes import Jumps, MarkovModulated, OnOff, Process, Trace
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

SLACK = 1e-9
"""A rate that only touches 0 may round to just below it."""


def require_at_firing(formula: Formula, relation: sp.Basic, wording: str) -> None:
    """The relation is `!=` or `>=`, and is tested with no allowance for rounding."""
    margin = formula.value(relation.lhs) - formula.value(relation.rhs)
    test = Positive(Magnitude(margin)) if isinstance(relation, sp.Ne) else NonNegative(margin)
    formula.require(test, ALWAYS, wording)


class Requirements:
    """Adds a test to the set-up for each margin that is fixed, and an invariant for each that can change."""

    def __init__(self, declared: Declarations, signals: Mapping[ModelSymbol, Process | sp.Expr]) -> None:
        self._declared, self._signals = declared, signals
        self._margins = {each.margin for each in declared.requirements if not each.initial}
        self._is_safe = functools.cache(lambda value: value in self._margins or self._follows(value))

    def lower(self, core: Core, surfaces: Surfaces, meanings: dict[ModelSymbol, sp.Expr]) -> None:
        distinct = {(each.margin, each.initial): each for each in reversed(self._declared.requirements)}
        for each in reversed(distinct.values()):
            if self._follows(each.margin):
                continue
            origin = Origin(each.subject, each.place)
            is_fixed = all(symbol in core.settings for symbol in symbols_in(each.margin))
            if each.initial or is_fixed:
                formula = Formula(core, meanings, origin, "")
                formula.require(NonNegative(formula.value(each.margin) + SLACK), ALWAYS, each.wording)
                core.setup.append(formula.finish())
            else:
                holds = sp.Ge(each.margin, -SLACK, evaluate=False)
                broken = Negation(Continuous(surfaces, meanings, origin, None).test(holds, Use.INVARIANT))
                complaint = f"{origin} {each.wording}"
                core.actions.append(
                    Action(each.subject, Kind.FAILURE, origin, None, broken, complaint=complaint)
                )

    def _follows(self, value: sp.Basic) -> bool:
        """Whether it is never negative, as long as the margins inside it are not."""
        if value == t or isinstance(value, sp.Abs | sp.exp):
            return True
        if isinstance(value, Table):
            return bool((value.numbers >= 0).all())
        if value.is_number:
            return bool(value.is_extended_nonnegative)
        if isinstance(value, sp.Max):
            return any(map(self._is_safe, value.args))
        parts = self._made_of(value)
        return parts is not None and all(map(self._is_safe, parts))

    def _made_of(self, value: sp.Basic) -> list[sp.Basic] | None:
        """Values of which one must be negative if this one is, or None if none are known."""
        match self._signals.get(value, value):
            case sp.Piecewise() as pieces:
                return [piece for piece, _ in pieces.args]
            case sp.Add() | sp.Mul() | sp.Min() | sp.Tuple() as whole:
                return list(whole.args)
            case Draw() as draw:
                return LAWS[draw.law].signed_by(*draw.arguments)
            case Jumps() as process:
                return [process._value]
            case OnOff() as process:
                return [process._high, process._low]
            case MarkovModulated() as process:
                return list(process._values)
            case Trace() as process:
                return [process._values]
        cases = self._declared.outputs.get(value)
        return None if cases is None else list(cases.values())
