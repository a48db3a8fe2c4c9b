"""Closed forms for a model in which one state x has the flow a x + b, and all else is linear in x.

Every series then goes on from its second order as that of exp(a s) does. A derivative in a adds s exp(a s).
"""

from __future__ import annotations

import functools
import math

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import Partials
from hyipa.codegen import linear
from hyipa.codegen.instructions import REAL, call, intrinsic, real
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import Polynomial, value_at
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in


def growth_rate(flows: dict[ModelSymbol, sp.Expr], surfaces: list[sp.Expr]) -> sp.Expr | None:
    """a, if the model is of this kind."""
    read = [symbol for symbol in symbols_in(*flows.values(), *surfaces) if symbol == t or symbol in flows]
    if len(read) != 1 or read[0] == t or linear.degree_in_states(flows, surfaces) != 1:
        return None
    return Partials(flows.__contains__)(flows[read[0]]).get(read[0])


class Exponentials(linear.TruncatedSeries):
    """Accurate for steps up to `linear.longest_step`. With `bent`, a parameter may move a factor of x."""

    def __init__(self, kernel: Kernel, flows: dict[ModelSymbol, sp.Expr], rate: sp.Expr, bent: bool) -> None:
        super().__init__(kernel, flows, 2 + bent)
        self.rate = kernel.value(rate)
        self._tail = functools.cache(self._emit_tail)

    def _emit_tail(self, order: int, s: ir.Value) -> ir.Value:
        """What stands for s² or s³, in the limit of a = 0."""
        build = self.kernel.builder
        weights = [
            (k - 2 if order == 3 else 1) / math.factorial(k) for k in range(order, linear.ORDER + order - 1)
        ]
        rest = value_at(self.kernel, [real(each / weights[0]) for each in weights], build.fmul(self.rate, s))
        square = build.fmul(s, s)
        return build.fmul(build.fmul(square, s) if order == 3 else square, rest)

    def value_at(self, series: Polynomial, s: ir.Value) -> ir.Value:
        kernel, build, total = self.kernel, self.kernel.builder, series[0]

        def alike(number: ir.Value) -> ir.Value:
            return number if total.type == REAL else kernel.spread(number)

        factors = series[1:3]
        if len(series) > 3 and total.type != REAL:
            factors.append(
                build.fsub(series[3], build.fmul(series[2], alike(build.fmul(self.rate, real(1 / 3)))))
            )
        for order, factor in enumerate(factors, 1):
            total = intrinsic(
                build, "fmuladd", factor, alike(self._tail(order, s) if order > 1 else s), total
            )
        return total

    def progress(self, s: ir.Value) -> ir.Value:
        """(exp(a s) - 1) / a: how long the present rate of x would take to bring it where it is at s."""
        build = self.kernel.builder
        return intrinsic(build, "fmuladd", build.fmul(real(0.5), self.rate), self._tail(2, s), s)

    def time_of(self, progress: ir.Value) -> ir.Value:
        build = self.kernel.builder
        growth = build.fmul(self.rate, progress)
        is_slight = build.fcmp_ordered("<", self.kernel.magnitude(growth), real(2.0**-54))
        return build.select(is_slight, progress, build.fdiv(call(build, "log1p", growth), self.rate))

    def slope_at(self, series: Polynomial, s: ir.Value) -> ir.Value:
        build = self.kernel.builder
        if len(series) < 3:
            return series[1]
        return intrinsic(build, "fmuladd", build.fmul(real(2), series[2]), self.progress(s), series[1])
