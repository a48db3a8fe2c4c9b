"""Lets a final cost be 0/0 on a path. The engine fails on any NaN, so the finale stores `UNDEFINED` instead."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.core import Core, Role
from hyipa.calculus.terms import NEVER, AllOf, AnyOf, Between, Negation, NonNegative, Select
from hyipa.model.walks import nodes_in, symbols_in

UNDEFINED = -(2.0**1023)


def mark_undefined_ratios(core: Core) -> bool:
    """Returns whether any cost can be undefined. One that reads an undefined cost is undefined too."""
    marked, marker = set(), sp.Float(UNDEFINED)
    for effects in core.finale:
        for position, (role, total, value) in enumerate(effects):
            if role is not Role.STORE:
                continue
            is_nan = Negation(Between(value, -sp.oo, sp.oo)) if symbols_in(value) else NEVER
            inherited = (Between(read, marker, marker) for read in symbols_in(value) if read in marked)
            is_undefined = AnyOf(AllOf(is_nan, AnyOf(*_zeros_over_zeros(value))), *inherited)
            if is_undefined is not NEVER:
                effects[position] = effects[position]._replace(value=Select(is_undefined, marker, value))
                marked.add(total)
    return bool(marked)


def _zeros_over_zeros(value: sp.Expr) -> Iterator[sp.Expr]:
    """A test for each quotient whose denominator depends on the path."""
    for product in filter(_divisors, nodes_in(value)):
        below = _divisors(product)
        numerator = sp.Mul(*(factor for factor in product.args if factor not in below))
        for power in below:
            if any(read.role not in ("parameter", "constant", "time") for read in symbols_in(power.base)):
                yield AllOf(_is_zero(power.base), _is_zero(numerator))


def _divisors(node: sp.Expr) -> list[sp.Pow]:
    return [factor for factor in node.args if node.is_Mul and factor.is_Pow and factor.exp.is_negative]


def _is_zero(value: sp.Expr) -> sp.Expr:
    # By inequalities, which `influence` knows as a switch: whether a path counts may move with a parameter.
    return AllOf(NonNegative(value), NonNegative(-value))
