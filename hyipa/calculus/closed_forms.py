"""Turns the formulas in the table of functions into core expressions."""

from __future__ import annotations

import functools

import sympy as sp

from hyipa.calculus.terms import Floor, Positive, Select
from hyipa.model.functions import Form, Routine, is_smooth, orders_of, smooth
from hyipa.model.walks import rewriting, substituted

ARGUMENT = sp.Symbol("u", real=True)


@functools.cache
def template(form: Form, orders: tuple[sp.Basic, ...]) -> sp.Expr:
    """The form at `ARGUMENT`. Its choices read values, and so are no events."""

    def rule(node: sp.Expr) -> sp.Expr | None:
        if isinstance(node, sp.floor):
            return Floor(lowered(node.args[0]))
        if not isinstance(node, sp.Piecewise):
            return None
        *rows, (last, _) = node.args
        result = lowered(last)
        for value, condition in reversed(rows):
            result = Select(Positive(lowered(condition.gts - condition.lts)), lowered(value), result)
        return result

    lowered = rewriting(rule)
    return lowered(sp.sympify(form(*orders, ARGUMENT), strict=True))


def applied(form: Form, node: sp.Expr) -> sp.Expr:
    """The form at the arguments of a smooth function."""
    return substituted(template(form, orders_of(node)), {ARGUMENT: node.args[-1]})


def written_out(expression: sp.Expr, argument: sp.Expr) -> sp.Expr:
    """With its formula in place of each function of `argument` whose value is one."""

    def rule(node: sp.Expr) -> sp.Expr | None:
        if node == argument:
            return node
        value = smooth(node).value
        return applied(value, node) if is_smooth(node) and not isinstance(value, Routine) else None

    return rewriting(rule)(expression)
