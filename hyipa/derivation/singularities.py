"""Roots and their like, whose slope is infinite at the edge of their domain."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from hyipa.calculus.terms import ALWAYS, NEVER, AnyOf, Select
from hyipa.model.functions import smooth
from hyipa.model.walks import symbols_in

Number = Callable[[sp.Expr], float | None]

_MOST_TESTS = 6


def by_sides(expression: sp.Expr, number: Number) -> sp.Expr:
    """With sqrt(Max(u, 0)) as a choice between sqrt(u) and 0, so that the chain rule never gives 0 times infinity."""
    known: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if node.args and node not in known:
            args = tuple(map(visit, node.args))
            known[node] = _split(node if args == node.args else node.func(*args), number)
        return known.get(node, node)

    return visit(expression)


def _split(node: sp.Expr, number: Number) -> sp.Expr:
    is_root = node.is_Pow and not node.exp.is_Integer and (number(node.exp) or 0) > 0
    edges = (0,) if is_root else smooth(node).edges
    if not edges or len({each.args[0] for each in node.args[0].atoms(Select)}) > _MOST_TESTS:
        return node

    def cases(inner: sp.Expr) -> sp.Expr | None:
        """None if no side rests on an edge."""
        if inner in edges:
            return sp.S.Zero if is_root else node.func(inner)
        choice = next((each for each in sp.preorder_traversal(inner) if isinstance(each, Select)), None)
        if choice is None:
            return None
        sides = [inner.xreplace({choice.args[0]: holds}) for holds in (ALWAYS, NEVER)]
        found = [cases(side) for side in sides]
        if found == [None, None]:
            return None
        return Select(
            choice.args[0],
            *(node.func(s, *node.args[1:]) if f is None else f for s, f in zip(sides, found, strict=True)),
        )

    split = cases(node.args[0])
    return node if split is None else split


def where_nonzero(divisor: sp.Expr) -> sp.Expr:
    """Without the sides on which it is 0. No rule applies there: a flow with no speed crosses nothing."""
    if not isinstance(divisor, Select):
        return divisor
    chosen, other = map(where_nonzero, divisor.args[1:])
    return other if chosen == 0 else chosen if other == 0 else Select(divisor.args[0], chosen, other)


def unbounded_where(
    rate: sp.Expr, vanishes: Callable[[sp.Expr], bool], side: sp.Symbol, number: Number
) -> sp.Expr:
    """The test under which a rate divides by a root of what vanishes, whatever the value of `side`."""
    known: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in known:
            if isinstance(node, Select) and side not in symbols_in(node.args[0]):
                known[node] = Select(node.args[0], visit(node.args[1]), visit(node.args[2]))
            elif divides_by_root(node, number) and vanishes(node.base):
                known[node] = ALWAYS
            else:
                known[node] = AnyOf(*map(visit, node.args))
        return known[node]

    return visit(rate)


def divides_by_root(node: sp.Expr, number: Number) -> bool:
    return bool(node.is_Pow and not node.exp.is_Integer and (number(node.exp) or 0) < 0)
