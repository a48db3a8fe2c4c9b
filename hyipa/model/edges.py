"""Edges: events at which an expression changes sign."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp
from sympy.core.relational import Relational

from hyipa.errors import refuse
from hyipa.model.values import Value, as_expression
from hyipa.model.walks import text_of
from hyipa.storage import stored


@stored
@dataclass(frozen=True)
class Edge:
    """A change of the sign of `expression`: upward if `direction` is 1, downward if -1, either if 0."""

    expression: sp.Expr
    direction: int

    def __repr__(self) -> str:
        return f"{('crosses', 'rises', 'falls')[self.direction]}({text_of(self.expression)})"


def _edge(name: str, g: Value, direction: int) -> Edge:
    if isinstance(g, Relational):
        raise refuse(f"hy.{name}", f"was given the condition {g}. Write hy.{name}({g.lhs - g.rhs}).")
    return Edge(as_expression(g, f"the argument of hy.{name}"), direction)


def rises(g: Value) -> Edge:
    """The event that `g` rises to or through zero, by flow or by jump."""
    return _edge("rises", g, 1)


def falls(g: Value) -> Edge:
    """The event that `g` falls to or through zero, by flow or by jump."""
    return _edge("falls", g, -1)


def crosses(g: Value) -> Edge:
    """The event that `g` rises or falls to or through zero."""
    return _edge("crosses", g, 0)
