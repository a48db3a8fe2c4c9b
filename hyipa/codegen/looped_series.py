"""Series that feed back, and so are made one order at a time, by the recurrences of Jorba and Zou (2005)."""

from __future__ import annotations

import sympy as sp
from llvmlite import ir

from hyipa.codegen.convolutions import Convolution, convolve
from hyipa.codegen.instructions import FLAG, REAL, real, whole
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import SeriesArithmetic
from hyipa.codegen.series_plan import Plan
from hyipa.model.symbols import ModelSymbol


class LoopedSeries(SeriesArithmetic[ir.Value]):
    """The coefficients of order k >= 1, where k counts a loop, given the stored ones below it."""

    def __init__(self, kernel: Kernel, plan: Plan, k: ir.Value, made: list[sp.Expr]) -> None:
        """The rows that are not `made` in this loop are complete already."""
        super().__init__(kernel, plan.moves)
        self.plan, self.k, self._made = plan, k, set(made)
        self.order = kernel.builder.sitofp(k, REAL)
        self.inverse = kernel.builder.fdiv(real(1), self.order)
        self._older = self._older_terms([node for node in made if node in plan.nonlinear])

    def row(self, node: sp.Expr) -> ir.Value:
        return self.kernel.at(self.kernel.work, self.plan.rows[node])

    def of(self, node: sp.Expr) -> ir.Value:
        return self.coefficient(node, self.k) or real(0)

    def _emit(self, node: sp.Expr, order: ir.Value) -> ir.Value | None:
        if node in self.plan.rows and node not in self._made and self.moves(node):
            return self.kernel.load(self.row(node), order)
        return super()._emit(node, order)

    def _of_time(self, order: ir.Value) -> ir.Value:
        build = self.kernel.builder
        return build.select(build.icmp_signed("==", order, whole(1)), self.kernel.scale, real(0))

    def _of_state(self, state: ModelSymbol, order: ir.Value) -> ir.Value:
        return self.kernel.load(self.row(state), order)

    def _of_operation(self, node: sp.Expr, order: ir.Value) -> ir.Value:
        kernel, build = self.kernel, self.kernel.builder
        kind, a, b = self.plan.parts(node)
        newest = build.fmul(self.of(a), kernel.value(b))
        if kind == "scaled":
            return newest
        if kind == "product":
            ends = build.fadd(newest, build.fmul(kernel.value(a), self.of(b)))
            return build.fadd(self._older[node], ends)
        if kind == "function":
            return build.fadd(self._older[node], newest)
        # The root of a base that rests at 0 rests too.
        rests = build.fcmp_ordered("==", self.of(a), real(0))
        growth = build.select(rests, real(0), build.fdiv(self.of(a), kernel.value(a)))
        return build.fadd(
            self._older[node], build.fmul(build.fmul(kernel.value(node.exp), kernel.value(b)), growth)
        )

    def _older_terms(self, nodes: list[sp.Expr]) -> dict[sp.Expr, ir.Value]:
        """What the orders below k give to each node's coefficient k."""
        build, older = self.kernel.builder, {}
        batches: dict[str, dict[sp.Expr, Convolution]] = {"plain": {}, "square": {}, "weighted": {}}
        for node in nodes:
            kind, a, b = self.plan.parts(node)
            rows = self.row(a), self.row(b)
            if kind == "product":
                batches["square" if a == b else "plain"][node] = Convolution(*rows)
            elif kind == "function":
                batches["weighted"][node] = Convolution(*rows, self.inverse)
            else:
                slope = build.fmul(build.fadd(self.kernel.value(node.exp), real(1)), self.inverse)
                # Dividing by the base first keeps its product with the power from underflowing.
                base = self.kernel.value(a)
                share = build.select(
                    build.fcmp_ordered("==", base, real(0)), real(0), build.fdiv(real(1), base)
                )
                batches["weighted"][node] = Convolution(*rows, build.fmul(slope, share), build.fneg(share))
        below = build.sub(self.k, whole(1))
        for kind, batch in batches.items():
            # In a square each product comes twice, so half are summed.
            count = build.lshr(below, whole(1)) if kind == "square" else below
            sums = convolve(build, kind.replace("square", "plain"), list(batch.values()), self.k, count)
            for (node, (a, *_)), total in zip(batch.items(), sums, strict=True):
                older[node] = self._whole_square(a, total) if kind == "square" else total
        return older

    def _whole_square(self, row: ir.Value, half: ir.Value) -> ir.Value:
        build = self.kernel.builder
        middle = self.kernel.load(row, build.lshr(self.k, whole(1)))
        centre = build.select(build.trunc(self.k, FLAG), real(0), build.fmul(middle, middle))
        return build.fadd(build.fadd(half, half), centre)
