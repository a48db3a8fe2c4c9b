"""The Taylor series of a group's derivatives, from dx′/dt = f_x x′ + f_θ. Their coefficients are vectors."""

from __future__ import annotations

import sympy as sp
from llvmlite import ir

from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Select
from hyipa.codegen.convolutions import Convolution, convolve
from hyipa.codegen.instructions import FLAG, REAL, VECTOR, WHOLE, counting, real, whole
from hyipa.codegen.layouts import SeriesPlace
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_plan import Plan, Stage
from hyipa.codegen.whole_series import is_nonzero
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import has
from hyipa.native import LANES, ORDER, ORDER_PLACE

_ZERO = ir.Constant(VECTOR, None)


class TangentKernel:
    def __init__(self, kernel: Kernel, rule: GroupFlow, plan: Plan, factors: dict[sp.Expr, int]) -> None:
        """`factors` says where the kernel that expands the group has left those of the Jacobian's entries."""
        self.kernel, self.rule, self.plan, self.factors = kernel, rule, plan, factors
        self.order = kernel.builder.fptosi(kernel.load(kernel.work, ORDER_PLACE), WHOLE)
        self.offsets = {state: i * (ORDER + 1) * LANES for i, state in enumerate(rule.flows)}
        plan.layout.tangents = [SeriesPlace(offset, ORDER) for offset in self.offsets.values()]
        plan.layout.tangent_size = len(self.offsets) * (ORDER + 1) * LANES

    def emit(self, stages: list[Stage]) -> None:
        kernel, build = self.kernel, self.kernel.builder
        for state in self.plan.integrated:
            build.store(kernel.tangent_of(state), kernel.vector_at(kernel.out, self.offsets[state]), align=8)
            kernel.end_long_block()
        # What cannot be skipped joins the loop of the states that feed back, where it fills their waits.
        together: dict[ModelSymbol, None] = {}
        apart: dict[ModelSymbol, None] = {}
        for stage in stages:
            for state in (node for node in stage.rows if node in self.plan.integrated):
                row = self.rule.jacobian[state]
                may_wait = any(x in apart or has(entry, Select) for x, entry in row.items())
                (apart if may_wait and not stage.feeds_back else together)[state] = None
        self._expand(list(together))
        for state in apart:
            self._expand_unless_still(state)
        build.ret(real(0))

    def _expand_unless_still(self, state: ModelSymbol) -> None:
        """A flow often selects a constant, as that of a target does while no agent is near."""
        kernel, is_driven = self.kernel, FLAG(0)
        for entry in dict.fromkeys(self.rule.jacobian[state].values()):
            factor, series = self.plan.factored[entry]
            drives = kernel.builder.fcmp_unordered("!=", self._number(factor), real(0))
            if series != 1:
                drives = kernel.builder.and_(drives, is_nonzero(kernel, self._row(series)))
            is_driven = kernel.builder.or_(is_driven, drives)
            kernel.end_long_block()
        with kernel.builder.if_else(is_driven) as (driven, still):
            with driven:
                self._expand([state])
            with still, counting(kernel.builder, 1, self.order) as k:
                kernel.builder.store(_ZERO, self._place(state, k), align=8)

    def _place(self, state: ModelSymbol, k: ir.Value) -> ir.Value:
        kernel = self.kernel
        return kernel.vector_at(
            kernel.at(kernel.out, kernel.builder.mul(k, whole(LANES))), self.offsets[state]
        )

    def _number(self, factor: sp.Expr) -> ir.Value:
        kernel = self.kernel
        return kernel.value(factor) if factor.is_number else kernel.load(kernel.work, self.factors[factor])

    def _row(self, series: sp.Expr) -> ir.Value:
        return self.kernel.at(self.kernel.work, self.plan.rows[series])

    def _expand(self, states: list[ModelSymbol]) -> None:
        kernel, build = self.kernel, self.kernel.builder
        rows = {
            state: [(*self.plan.factored[entry], x) for x, entry in self.rule.jacobian[state].items()]
            for state in states
        }
        pairs = dict.fromkeys((series, x) for row in rows.values() for _, series, x in row)
        fixed = {x: kernel.tangent_of(x) for x in dict.fromkeys(x for _, x in pairs) if x not in self.offsets}
        with counting(build, 0, build.sub(self.order, whole(1))) as k:
            products, following = self._products(list(pairs), fixed, k), build.add(k, whole(1))
            step = kernel.spread(build.fdiv(kernel.scale, build.sitofp(following, REAL)))
            for state, row in rows.items():
                # What waits for the newest coefficients is added last.
                row.sort(key=lambda term: term[2] in rows)
                rate = kernel.total(
                    [self._scaled(products[s, x], factor, s) for factor, s, x in row] or [_ZERO]
                )
                build.store(build.fmul(rate, step), self._place(state, following), align=8)
                kernel.end_long_block()

    def _products(
        self, pairs: list[tuple[sp.Expr, ModelSymbol]], fixed: dict[ModelSymbol, ir.Value], k: ir.Value
    ) -> dict[tuple[sp.Expr, ModelSymbol], ir.Value]:
        """Coefficient k of each series times the derivatives of its variable."""
        kernel, build, products = self.kernel, self.kernel.builder, {}
        wanted = {
            (series, x): Convolution(self._row(series), kernel.at(kernel.out, self.offsets[x]))
            for series, x in pairs
            if series != 1 and x not in fixed
        }
        older = dict(zip(wanted, convolve(build, "vector", list(wanted.values()), k, k), strict=True))
        is_first = build.icmp_signed("==", k, whole(0))
        for series, x in pairs:
            product = fixed.get(x) or build.load(self._place(x, k), align=8)
            if series != 1:
                product = build.fmul(
                    kernel.spread(kernel.load(self._row(series), k if x in fixed else 0)), product
                )
            elif x in fixed:
                product = build.select(is_first, product, _ZERO)
            products[series, x] = build.fadd(older[series, x], product) if (series, x) in older else product
            kernel.end_long_block()
        return products

    def _scaled(self, product: ir.Value, factor: sp.Expr, series: sp.Expr) -> ir.Value:
        if factor == 1:
            return product
        build, number = self.kernel.builder, self._number(factor)
        scaled = build.fmul(self.kernel.spread(number), product)
        if series == 1 or not has(factor, Select):
            return scaled
        # A series that is not selected may hold anything.
        return build.select(build.fcmp_ordered("==", number, real(0)), _ZERO, scaled)
