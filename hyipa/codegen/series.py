"""Kernels for any other group: a loop over the orders of its Taylor series.

The series are in s = (t - t0) / scale, so that no time scale overflows them. The recurrences are
those of Jorba and Zou (2005).
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator

import sympy as sp
from llvmlite import ir

from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Select
from hyipa.codegen.instructions import FLAG, REAL, VECTOR, WHOLE, real, whole
from hyipa.codegen.layouts import FlowLayout, SeriesPlace
from hyipa.codegen.polynomials import emit_advance
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import SeriesArithmetic, convolution
from hyipa.codegen.series_plan import Plan
from hyipa.model.symbols import ModelSymbol
from hyipa.native import LANES, ORDER, PLAIN, ROW


@contextlib.contextmanager
def _counting(builder: ir.IRBuilder, first: int, last: int) -> Iterator[ir.Value]:
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(WHOLE)
    index.add_incoming(whole(first), before)
    yield index
    index.add_incoming(builder.add(index, whole(1)), builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", index, whole(last)), body, after)
    builder.position_at_end(after)


class _LoopedSeries(SeriesArithmetic[ir.Value]):
    """The coefficients of order k >= 1, where k counts a loop, given the stored ones below it."""

    def __init__(
        self, kernel: Kernel, plan: Plan, in_use: dict[sp.Expr, ir.Value], k: ir.Value, made: list[sp.Expr]
    ) -> None:
        """The rows that are not `made` in this loop are complete already."""
        super().__init__(kernel, plan.moves)
        self.plan, self.in_use, self.k, self._made = plan, in_use, k, set(made)
        self.order = kernel.builder.sitofp(k, REAL)
        self.inverse = kernel.builder.fdiv(real(1), self.order)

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
            older = self._of_square(node) if a == b else self._older(node, "plain", real(0), real(0))
            return build.fadd(older, ends)
        if kind == "function":
            return build.fadd(self._older(node, "weighted", self.inverse, real(0)), newest)
        exponent = kernel.value(node.exp)
        older = self._older(
            node, "weighted", build.fmul(build.fadd(exponent, real(1)), self.inverse), real(-1)
        )
        above = build.fadd(older, build.fmul(exponent, newest))
        coefficient = build.fdiv(above, kernel.value(a))
        if node.exp.is_Integer:
            return coefficient
        # The root of a base that rests at 0 rests too.
        rests = build.and_(*(build.fcmp_ordered("==", each, real(0)) for each in (above, self.of(a))))
        return build.select(rests, real(0), coefficient)

    def _of_square(self, node: sp.Expr) -> ir.Value:
        """Each product comes twice, so half are summed. That also leaves the newest coefficient for last."""
        kernel, build, row = self.kernel, self.kernel.builder, self.row(self.plan.nonlinear[node][0])
        count = build.select(self.in_use[node], build.lshr(build.sub(self.k, whole(1)), whole(1)), whole(0))
        half = build.call(convolution(kernel.module, "plain"), [row, row, self.k, count, real(0), real(0)])
        middle = kernel.load(row, build.lshr(self.k, whole(1)))
        centre = build.select(build.trunc(self.k, FLAG), real(0), build.fmul(middle, middle))
        return build.fadd(build.fadd(half, half), centre)

    def _older(self, node: sp.Expr, kind: str, p: ir.Value, q: ir.Value) -> ir.Value:
        build, (a, b) = self.kernel.builder, self.plan.nonlinear[node]
        count = build.select(self.in_use[node], build.sub(self.k, whole(1)), whole(0))
        return build.call(
            convolution(self.kernel.module, kind), [self.row(a), self.row(b), self.k, count, p, q]
        )


def emit_series_group(module: ir.Module, name: str, rule: GroupFlow) -> FlowLayout:
    layout = FlowLayout(exact=False)
    plan = Plan(rule, layout)
    entries = dict.fromkeys(entry for row in rule.jacobian.values() for entry in row.values())
    jacobian = {entry: plan.keep(entry) if plan.moves(entry) else layout.reserve(1) for entry in entries}
    layout.states = [SeriesPlace(plan.rows[state], ORDER) for state in rule.flows]
    layout.surfaces = [SeriesPlace(layout.reserve(ROW), ORDER) for _ in rule.surfaces]
    layout.noise = [layout.reserve(2) for _ in rule.surfaces]
    layout.controls = [(series.offset, series.offset, PLAIN) for series in layout.states + layout.surfaces]
    layout.controls += [
        (plan.rows[node], plan.rows[a], plan.limit(node)) for node, (a, _) in plan.nonlinear.items()
    ]
    _expand(Kernel(module, f"{name}.expand", rule.inputs), rule, plan, jacobian)
    emit_advance(Kernel(module, f"{name}.advance", rule.inputs), rule, layout)
    _tangent(Kernel(module, f"{name}.tangent", rule.inputs), rule, plan, jacobian)
    return layout


def _expand(kernel: Kernel, rule: GroupFlow, plan: Plan, jacobian: dict[sp.Expr, int]) -> None:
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
    for node, offset in {**plan.rows, **jacobian}.items():
        kernel.store(kernel.value(node), work, offset)
        kernel.end_long_block()
    in_use = {}
    for node, factors in plan.nonlinear.items():
        in_use[node] = _any_holds(kernel, plan.paths[node])
        kernel.store(build.uitofp(in_use[node], REAL), work, plan.rows[node] + ROW - 1)
        if node.is_Mul and (tests := _unless_zero(factors)):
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

    stages = plan.stages()
    staged = {node for stage in stages for node in stage}
    early = [node for node in plan.rows if node not in staged]
    with _counting(build, 1, ORDER) as k:
        looped = _LoopedSeries(kernel, plan, in_use, k, list(plan.rows))
        step = build.fdiv(kernel.scale, build.fadd(looped.order, real(1)))
        for state, flow in plan.integrated.items():
            extend(build.fmul(looped.of(flow), step), looped.row(state), build.add(k, whole(1)))
            kernel.end_long_block()
        for g, series in zip(rule.surfaces, layout.surfaces, strict=True):
            extend(kernel.flushed_total(looped.of_terms(g, k)), kernel.at(work, series.offset), k)
        for node in early:
            if node not in rule.flows:
                kernel.store(looped.of(node), looped.row(node), k)
    # The Jacobian does not feed back into the states, so what is not in use of it can be skipped whole.
    for stage in stages:
        is_needed = _any_holds(kernel, dict.fromkeys(path for node in stage for path in plan.paths[node]))
        known = dict(kernel.known)
        with build.if_then(is_needed), _counting(build, 1, ORDER) as k:
            looped = _LoopedSeries(kernel, plan, in_use, k, stage)
            for node in stage:
                kernel.store(looped.of(node), looped.row(node), k)
        kernel.known = known
    build.ret(build.fmul(real(0), health))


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


def _tangent(kernel: Kernel, rule: GroupFlow, plan: Plan, jacobian: dict[sp.Expr, int]) -> None:
    build, layout, zero = kernel.builder, plan.layout, ir.Constant(VECTOR, None)
    offsets = {state: i * (ORDER + 1) * LANES for i, state in enumerate(rule.flows)}
    layout.tangents = [SeriesPlace(offset, ORDER) for offset in offsets.values()]
    layout.tangent_size = len(offsets) * (ORDER + 1) * LANES
    inputs = dict.fromkeys([*rule.flows, *(variable for row in rule.jacobian.values() for variable in row)])
    initial = {variable: kernel.tangent_of(variable) for variable in inputs}
    for state in plan.integrated:
        build.store(initial[state], kernel.vector_at(kernel.out, offsets[state]), align=8)

    with _counting(build, 0, ORDER - 1) as k:
        current = kernel.at(kernel.out, build.mul(k, whole(LANES)))
        newest = {
            state: build.load(kernel.vector_at(current, offset), align=8) for state, offset in offsets.items()
        }
        step = kernel.spread(build.fdiv(kernel.scale, build.sitofp(build.add(k, whole(1)), REAL)))
        is_first = build.icmp_signed("==", k, whole(0))
        for state in plan.integrated:
            older: list[ir.Value] = []
            latest: list[ir.Value] = []
            for variable, entry in rule.jacobian[state].items():
                series = kernel.at(kernel.work, jacobian[entry])
                if variable in offsets:
                    factor, vector = build.load(series), newest[variable]
                    if plan.moves(entry):
                        arguments = [series, kernel.at(kernel.out, offsets[variable]), k, k, real(0), real(0)]
                        older.append(build.call(convolution(kernel.module, "vector"), arguments))
                elif plan.moves(entry):
                    factor, vector = kernel.load(series, k), initial[variable]
                else:
                    factor, vector = build.select(is_first, build.load(series), real(0)), initial[variable]
                (latest if variable in offsets else older).append(build.fmul(kernel.spread(factor), vector))
            rate = kernel.total([*older, *latest] or [zero])
            build.store(build.fmul(rate, step), kernel.vector_at(current, offsets[state] + LANES), align=8)
            kernel.end_long_block()
    build.ret(real(0))
