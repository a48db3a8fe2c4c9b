"""Short Taylor series, as straight-line code, for flows that are linear in the states.

For these a bound on the flow's rate gives a safe step in advance, with no control of the error.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import Gradient, Partials
from hyipa.calculus.shapes import degrees_in_time
from hyipa.codegen.instructions import intrinsic, real
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import Polynomial, UnrolledSeries, solve_variational_equation
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

SIGN_ORDER = 2
"""The sign of a surface is read from its coefficients up to this order."""

ORDER = 14
_REACH = 0.55
"""Over a step of this many time constants, the first term left out is below 2e-16 of the first one kept."""


def degree_in_states(flows: dict[ModelSymbol, sp.Expr], surfaces: list[sp.Expr]) -> int | None:
    """2 if something is quadratic, else 1; None unless the states that are read have linear flows."""
    read = set(symbols_in(*flows.values(), *surfaces))
    driving, rest = ([f for x, f in flows.items() if (x in read) == wanted] for wanted in (True, False))
    as_lines = dict.fromkeys(flows, sp.S.One)
    inner, outer = (max(degrees_in_time(as_lines, each), default=0) for each in (driving, rest + surfaces))
    return int(max(outer, 1)) if inner <= 1 and outer <= 2 else None


def longest_step(kernel: Kernel, flows: dict[ModelSymbol, sp.Expr], surfaces: list[sp.Expr]) -> ir.Value:
    read, partials = set(symbols_in(*flows.values(), *surfaces)), Partials(flows.__contains__)
    rows = [
        kernel.total(kernel.magnitude(kernel.value(e)) for e in partials(f).values())
        for x, f in flows.items()
        if x in read
    ]
    # With no feedback in this mode the series ends, but its powers of time must still not overflow.
    rate = functools.reduce(lambda a, b: intrinsic(kernel.builder, "maxnum", a, b), rows, real(1e-20))
    return kernel.builder.fdiv(real(_REACH / (degree_in_states(flows, surfaces) or 1)), rate)


class TruncatedSeries(UnrolledSeries):
    """Series that are cut at an order, for flows that may feed back."""

    highest_order: int

    def __init__(self, kernel: Kernel, flows: dict[ModelSymbol, sp.Expr], highest_order: int) -> None:
        self.highest_order = highest_order
        super().__init__(kernel, flows, flows)

    def _factors(self, product: sp.Mul) -> Sequence[sp.Expr]:
        return product.as_two_terms()

    def of_surface(self, g: sp.Expr) -> Polynomial:
        series = [self.kernel.value(g)]
        for order in range(1, self.highest_order + 1):
            # Only the coefficients that decide a sign need their cancellation made exact.
            add_up = self.kernel.flushed_total if order <= SIGN_ORDER else self.kernel.total
            series.append(add_up(self.of_terms(g, order)))
        return series

    def tangents(self, jacobian: dict[ModelSymbol, Gradient]) -> dict[ModelSymbol, Polynomial]:
        def term_by_term(products: list[list[ir.Value]]) -> ir.Value:
            return self.kernel.total(term for terms in products for term in reversed(terms))

        return solve_variational_equation(self.kernel, jacobian, self.of, term_by_term, self.highest_order)
