"""Kernels for any other group: a loop over the orders of its Taylor series.

The series are in s = (t - t0) / scale, so that no time scale overflows them. The recurrences are
those of Jorba and Zou (2005).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

import sympy as sp
from llvmlite import ir

from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Select
from hyipa.codegen.convolutions import Convolution, convolve
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, counting, real, whole
from hyipa.codegen.layouts import FlowLayout, SeriesPlace
from hyipa.codegen.polynomials import emit_advance
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import SeriesArithmetic
from hyipa.codegen.series_plan import Plan, Stage
from hyipa.codegen.series_tangents import TangentKernel
from hyipa.codegen.whole_series import WholeSeries
from hyipa.model.symbols import ModelSymbol
from hyipa.native import LANES, ORDER, ORDER_PLACE, PLAIN, ROW


class _LoopedSeries(SeriesArithmetic[ir.Value]):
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
        above = build.fadd(self._older[node], build.fmul(kernel.value(node.exp), newest))
        coefficient = build.fdiv(above, kernel.value(a))
        if node.exp.is_Integer:
            return coefficient
        # The root of a base that rests at 0 rests too.
        rests = build.and_(*(build.fcmp_ordered("==", each, real(0)) for each in (above, self.of(a))))
        return build.select(rests, real(0), coefficient)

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
                batches["weighted"][node] = Convolution(*rows, slope, real(-1))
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


def emit_series_group(module: ir.Module, name: str, rule: GroupFlow) -> FlowLayout:
    layout = FlowLayout(exact=False)
    layout.reserve(ORDER_PLACE + LANES)
    plan = Plan(rule, layout)
    layout.states = [SeriesPlace(plan.rows[state], ORDER) for state in rule.flows]
    layout.surfaces = [SeriesPlace(layout.reserve(ROW), ORDER) for _ in rule.surfaces]
    # Single numbers come last, so that every row is aligned for vectors.
    numbers = dict.fromkeys(factor for factor, _ in plan.factored.values() if not factor.is_number)
    factors = {factor: layout.reserve(1) for factor in numbers}
    layout.noise = [layout.reserve(2) for _ in rule.surfaces]
    layout.controls = [(series.offset, series.offset, PLAIN) for series in layout.states + layout.surfaces]
    layout.controls += [
        (plan.rows[node], plan.rows[a], plan.limit(node)) for node, (a, _) in plan.nonlinear.items()
    ]
    stages = plan.stages()
    _expand(Kernel(module, f"{name}.expand", rule.inputs), rule, plan, factors, stages)
    emit_advance(Kernel(module, f"{name}.advance", rule.inputs), rule, layout)
    TangentKernel(Kernel(module, f"{name}.tangent", rule.inputs), rule, plan, factors).emit(stages)
    return layout


def _expand(
    kernel: Kernel, rule: GroupFlow, plan: Plan, factors: dict[sp.Expr, int], stages: list[Stage]
) -> None:
    """The kernel returns NaN unless the states and their flows are finite.

    If its `width` is not 0, it leaves the series of the states and surfaces as they are, and expands the
    operations along them. Only a group with an operation that is not PLAIN may be asked for that.
    """
    build, work, layout = kernel.builder, kernel.work, plan.layout
    may_follow = any(limit != PLAIN for _, _, limit in layout.controls)
    follows = build.icmp_signed("!=", kernel.width, whole(0))

    def extend(value: ir.Value, series: ir.Value, k: int | ir.Value) -> None:
        kernel.store(build.select(follows, kernel.load(series, k), value) if may_follow else value, series, k)

    kernel.take_limits_in([*rule.flows.values(), *rule.surfaces])
    # Every value of order 0 is computed here, ahead of the loop that reads it.
    for node in plan.paths:
        for part in plan.operands(node):
            kernel.value(part)
    for node, offset in {**plan.rows, **factors}.items():
        kernel.store(kernel.value(node), work, offset)
        kernel.end_long_block()
    in_use = {}
    for node, operands in plan.nonlinear.items():
        in_use[node] = _any_holds(kernel, plan.paths[node])
        kernel.store(build.uitofp(in_use[node], REAL), work, plan.rows[node] + ROW - 1)
        if node.is_Mul and (tests := _unless_zero(operands)):
            in_use[node] = build.and_(in_use[node], _any_holds(kernel, [tests]))
    for state, flow in rule.flows.items():
        if state in plan.integrated:
            extend(build.fmul(kernel.value(flow), kernel.scale), work, plan.rows[state] + 1)
        kernel.store(real(1), work, plan.rows[state] + ROW - 1)
    for i, (series, noise) in enumerate(zip(layout.surfaces, layout.noise, strict=True)):
        kernel.store(kernel.value(rule.surfaces[i]), work, series.offset)
        kernel.store(kernel.value(rule.watched[i]), work, series.offset + ROW - 1)
        for k, size in enumerate(rule.noise[i]):
            kernel.store(kernel.value(size), work, noise + k)
    health = kernel.total(kernel.value(each) for pair in rule.flows.items() for each in pair)

    kept = follows if may_follow else None
    for stage in stages:
        is_needed, known = _any_holds(kernel, stage.paths), dict(kernel.known)
        with build.if_then(is_needed):
            if stage.feeds_back:
                _loop(kernel, plan, stage.rows, extend)
            else:
                arithmetic = WholeSeries(kernel, plan)
                for node in stage.rows:
                    if node in plan.integrated:
                        arithmetic.write(arithmetic.integral(rule.flows[node]), plan.rows[node], 2, kept)
                    else:
                        arithmetic.make(node, in_use.get(node))
                    kernel.end_long_block()
        kernel.known = known
    arithmetic = WholeSeries(kernel, plan)
    for g, series in zip(rule.surfaces, layout.surfaces, strict=True):
        terms = arithmetic.of_terms(g, None) or [arithmetic.of(g)]
        arithmetic.write(kernel.flushed_total(terms), series.offset, 1, kept)
        kernel.end_long_block()
    build.ret(build.fmul(real(0), health))


def _loop(
    kernel: Kernel,
    plan: Plan,
    rows: list[sp.Expr],
    extend: Callable[[ir.Value, ir.Value, ir.Value], None],
) -> None:
    build = kernel.builder
    order = build.fptosi(kernel.load(kernel.work, ORDER_PLACE), WHOLE)
    with counting(build, 1, order) as k:
        looped = _LoopedSeries(kernel, plan, k, rows)
        step = build.fdiv(kernel.scale, build.fadd(looped.order, real(1)))
        step = build.select(build.icmp_signed("<", k, order), step, real(0))
        for node in rows:
            if node in plan.integrated:
                rate = looped.of(plan.integrated[node])
                extend(build.fmul(rate, step), looped.row(node), build.add(k, whole(1)))
            else:
                kernel.store(looped.of(node), looped.row(node), k)
            kernel.end_long_block()


def _any_holds(kernel: Kernel, paths: Iterable[frozenset[sp.Expr]]) -> ir.Value:
    build, true = kernel.builder, ir.Constant(FLAG, 1)
    ordered = [sorted(path, key=sp.default_sort_key) for path in paths]
    tests = [functools.reduce(build.and_, map(kernel.test, path), true) for path in ordered]
    return functools.reduce(build.or_, tests)


def _unless_zero(factors: Iterable[sp.Expr]) -> frozenset[sp.Expr]:
    """Tests without which a product is 0 throughout, since a factor selects 0."""
    tests: set[sp.Expr] = set()
    for factor in factors:
        if factor.is_Mul:
            tests |= _unless_zero(factor.args)
        elif isinstance(factor, Select) and 0 in factor.args[1:]:
            tests.add(Negation(factor.args[0]) if factor.args[1] == 0 else factor.args[0])
    return frozenset(tests)
