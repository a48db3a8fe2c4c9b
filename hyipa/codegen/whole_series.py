"""Series that do not feed back into themselves, and so are made whole, in vectors along their orders."""

from __future__ import annotations

import sympy as sp
from llvmlite import ir

from hyipa.codegen.instructions import REAL, picks, real, spread
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import SeriesArithmetic
from hyipa.codegen.series_plan import Plan
from hyipa.codegen.series_routines import routine
from hyipa.model.symbols import ModelSymbol
from hyipa.native import ORDER, ORDER_PLACE, ROW

_SERIES = ir.VectorType(REAL, ROW)
_ORDERS = ir.Constant(_SERIES, [max(k, 1.0) for k in range(ROW)])


class WholeSeries(SeriesArithmetic[None]):
    """All the orders of an expression at once. What it holds at order 0 means nothing."""

    def __init__(self, kernel: Kernel, plan: Plan) -> None:
        super().__init__(kernel, plan.moves)
        self.plan, self.order = plan, kernel.load(kernel.work, ORDER_PLACE)

    def of(self, node: sp.Expr) -> ir.Value:
        return self.coefficient(node, None) or ir.Constant(_SERIES, None)

    def integral(self, rate: sp.Expr) -> ir.Value:
        """It holds from order 2."""
        build, zero = self.kernel.builder, ir.Constant(_SERIES, None)
        later = build.shuffle_vector(self.of(rate), zero, picks(0, *range(ROW - 1)))
        terms = build.fmul(later, build.fdiv(self._spread(self.kernel.scale), _ORDERS))
        return build.select(build.fcmp_ordered("<=", _ORDERS, self._spread(self.order)), terms, zero)

    def make(self, node: sp.Expr, in_use: ir.Value | None) -> None:
        """Fill its row, from those that it reads."""
        kernel, rows = self.kernel, self.plan.rows
        if node not in self.plan.nonlinear:
            self.write(super()._emit(node, None) or ir.Constant(_SERIES, None), rows[node])
            return
        kind, a, b = self.plan.parts(node)
        places = [kernel.at(kernel.work, rows[each]) for each in (node, a, b)]
        exponent = kernel.value(node.exp) if kind == "power" else real(0)
        order = kernel.builder.select(in_use, self.order, real(0))
        kernel.builder.call(routine(kernel.module, kind), [*places, exponent, order])

    def write(self, series: ir.Value, offset: int, first: int = 1, unless: ir.Value | None = None) -> None:
        """Store its orders from `first` up."""
        build, place = self.kernel.builder, self._place(offset)
        before = build.load(place, align=8)
        lanes = picks(*(k if first <= k <= ORDER else ROW + k for k in range(ROW)))
        after = build.shuffle_vector(series, before, lanes)
        build.store(build.select(unless, before, after) if unless else after, place, align=8)

    def _place(self, offset: int) -> ir.Value:
        return self.kernel.builder.bitcast(self.kernel.at(self.kernel.work, offset), _SERIES.as_pointer())

    def _spread(self, number: ir.Value) -> ir.Value:
        return spread(self.kernel.builder, number, _SERIES)

    def _emit(self, node: sp.Expr, order: None) -> ir.Value | None:
        if node in self.plan.rows and self.moves(node):
            return self.kernel.builder.load(self._place(self.plan.rows[node]), align=8)
        return super()._emit(node, order)

    def _of_time(self, order: None) -> ir.Value:
        return self.kernel.builder.insert_element(
            ir.Constant(_SERIES, None), self.kernel.scale, ir.IntType(32)(1)
        )

    def _of_state(self, state: ModelSymbol, order: None) -> ir.Value:
        raise AssertionError("Each state has a row.")

    def _of_operation(self, node: sp.Expr, order: None) -> ir.Value:
        _, series, factor = self.plan.parts(node)
        return self.kernel.builder.fmul(self.of(series), self._spread(self.kernel.value(factor)))


def is_nonzero(kernel: Kernel, row: ir.Value) -> ir.Value:
    build = kernel.builder
    series = build.load(build.bitcast(row, _SERIES.as_pointer()), align=8)
    flags = build.bitcast(build.fcmp_unordered("!=", series, ir.Constant(_SERIES, None)), ir.IntType(ROW))
    return build.icmp_unsigned("!=", build.trunc(flags, ir.IntType(ORDER + 1)), ir.IntType(ORDER + 1)(0))
