"""Splits sums over many components, so that no kernel reads them all."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp

from hyipa.calculus.core import Core, Effect, Origin, Role
from hyipa.calculus.terms import Select
from hyipa.model.walks import symbols_in

WIDEST_SUM = 16


def varying_symbols(*expressions: sp.Expr) -> frozenset[sp.Symbol]:
    return frozenset(s for s in symbols_in(*expressions) if s.role not in ("parameter", "constant"))


def additive_terms(expression: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum, also from under a fixed factor, and from under a selection if they are many."""
    if expression.is_Add:
        return [term for part in expression.args for term in additive_terms(part)]
    if expression.is_Mul:
        varying = [factor for factor in expression.args if varying_symbols(factor)]
        if len(varying) == 1:
            fixed = sp.Mul(*(factor for factor in expression.args if factor != varying[0]))
            return [fixed * term for term in additive_terms(varying[0])]
    if isinstance(expression, Select):
        test, chosen, other = expression.args[0], *map(additive_terms, expression.args[1:])
        if max(len(chosen), len(other)) > 4:
            return [*(Select(test, term, 0) for term in chosen), *(Select(test, 0, term) for term in other)]
    return [] if expression == 0 else [expression]


def additive_groups(expression: sp.Expr) -> list[sp.Expr]:
    """Parts that add up to the expression, each with the terms that read the same variables."""
    groups = defaultdict(list)
    for term in additive_terms(expression):
        groups[varying_symbols(term)].append(term)
    if len(groups) > 1 and (fixed := groups.pop(frozenset(), None)):
        next(iter(groups.values())).extend(fixed)
    return [sp.Add(*terms) for terms in groups.values()]


def narrow_sum(core: Core, terms: list[sp.Expr], origin: Origin) -> sp.Expr:
    """The sum of `terms`, with subtotals added to the finale if they are many."""
    terms = [part for term in terms for part in additive_terms(term)]
    while len(terms) > WIDEST_SUM:
        subtotals = []
        for first in range(0, len(terms), WIDEST_SUM):
            subtotals.append(core.variable("subtotal", "total", origin))
            core.finale.append(
                [Effect(Role.STORE, subtotals[-1], sp.Add(*terms[first : first + WIDEST_SUM]))]
            )
        terms = subtotals
    return sp.Add(*terms)
