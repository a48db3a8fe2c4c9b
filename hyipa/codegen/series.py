"""Kernels for any other group: a loop over the orders of its Taylor series.

The series are in s = (t - t0) / scale, so that no time scale overflows them. The recurrences are
those of Jorba and Zou (2005).
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import series_slope
from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Positive, Recalled, Select
from hyipa.codegen.instructions import FLAG, REAL, VECTOR, WHOLE, real, whole
from hyipa.codegen.layouts import FlowLayout, SeriesPlace
from hyipa.codegen.polynomials import emit_advance
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import SeriesArithmetic, convolution, moving_with
from hyipa.model.functions import smooth
from hyipa.model.symbols import ModelSymbol
from hyipa.native import BLUNT, CURVED, KEEP_SIGN, LANES, ORDER, PLAIN, RECIPROCAL, ROW, SATURATING

_HIGHEST_PLAIN_DEGREE, _HIGHEST_BLUNT_DEGREE = 4, 12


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


class _Plan:
    """Which subexpressions keep a whole series, and under which selections each is in use."""

    def __init__(self, rule: GroupFlow, layout: FlowLayout) -> None:
        self.layout = layout
        self.moves = moving_with(rule.flows)
        self._degrees: dict[sp.Expr, int] = {}
        self.rows: dict[sp.Expr, int] = {}
        self.paths: dict[sp.Expr, list[frozenset[sp.Expr]]] = {}
        self.nonlinear: dict[sp.Expr, tuple[sp.Expr, sp.Expr]] = {}
        for state in rule.flows:
            self.keep(state)
        self.integrated = {x: flow for x, flow in rule.flows.items() if not isinstance(flow, Recalled)}
        for flow in self.integrated.values():
            self._visit(flow, frozenset())
        for g, watched in zip(rule.surfaces, rule.watched, strict=True):
            self._visit(g, frozenset([Positive(watched)]))
        for entry in (entry for row in rule.jacobian.values() for entry in row.values()):
            self._visit(entry, frozenset([Positive(rule.differentiating)]))

    def degree(self, node: sp.Expr) -> int:
        """Its degree as a polynomial in time, the states and the results of other operations."""
        if node not in self._degrees:
            if not self.moves(node):
                self._degrees[node] = 0
            elif node.is_Add or isinstance(node, Select):
                self._degrees[node] = max(map(self.degree, node.args))
            elif node.is_Mul:
                self._degrees[node] = sum(map(self.degree, node.args))
            elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
                self._degrees[node] = self.degree(node.base) * int(node.exp)
            else:
                self._degrees[node] = 1
        return self._degrees[node]

    def limit(self, node: sp.Expr) -> int:
        if self.parts(node)[0] == "product":
            if self.degree(node) <= _HIGHEST_PLAIN_DEGREE:
                return PLAIN
            return BLUNT if self.degree(node) <= _HIGHEST_BLUNT_DEGREE else CURVED
        if node.is_Pow and not self.moves(node.exp):
            return RECIPROCAL if node.exp.is_Integer else KEEP_SIGN
        return SATURATING if node.is_Pow or smooth(node).saturates else CURVED

    def keep(self, node: sp.Expr) -> int:
        if node not in self.rows:
            self.rows[node] = self.layout.reserve(ROW)
        return self.rows[node]

    def parts(self, node: sp.Expr) -> tuple[str, sp.Expr, sp.Expr]:
        """How the series of a node that is not a sum or a selection follows from two others."""
        if node.is_Mul:
            moving = [factor for factor in node.args if self.moves(factor)]
            if len(moving) < len(node.args):
                return "scaled", _product(moving), _product([f for f in node.args if not self.moves(f)])
            return "product", _product(moving[:-1]), moving[-1]
        if not node.is_Pow:
            return "function", node.args[-1], series_slope(node)
        base, exponent = node.args
        if self.moves(exponent):
            return "function", exponent * sp.log(base), node
        if exponent.is_Integer and exponent > 1:
            halves = (int(exponent) // 2, int(exponent) - int(exponent) // 2)
            first, second = (base if n == 1 else sp.Pow(base, n, evaluate=False) for n in halves)
            return "product", first, second
        return "power", base, node

    def _visit(self, node: sp.Expr, path: frozenset[sp.Expr]) -> None:
        if not self.moves(node) or any(earlier <= path for earlier in self.paths.setdefault(node, [])):
            return
        self.paths[node].append(path)
        if isinstance(node, Select):
            self._visit(node.args[1], path | {node.args[0]})
            self._visit(node.args[2], path | {Negation(node.args[0])})
        elif node.is_Add:
            for term in node.args:
                self._visit(term, path)
        elif not node.is_Symbol:
            kind, a, b = self.parts(node)
            if kind != "scaled":
                self.nonlinear[node] = (a, b)
                for each in (a, b, node):
                    self.keep(each)
            self._visit(a, path)
            self._visit(b, path)


def _product(factors: list[sp.Expr]) -> sp.Expr:
    return sp.Mul(*factors, evaluate=False) if len(factors) > 1 else factors[0]


class _LoopedSeries(SeriesArithmetic[ir.Value]):
    """The coefficients of order k >= 1, where k counts a loop, given the stored ones below it."""

    def __init__(self, kernel: Kernel, plan: _Plan, in_use: dict[sp.Expr, ir.Value], k: ir.Value) -> None:
        super().__init__(kernel, plan.moves)
        self.plan, self.in_use, self.k = plan, in_use, k
        self.order = kernel.builder.sitofp(k, REAL)
        self.inverse = kernel.builder.fdiv(real(1), self.order)

    def row(self, node: sp.Expr) -> ir.Value:
        return self.kernel.at(self.kernel.work, self.plan.rows[node])

    def of(self, node: sp.Expr) -> ir.Value:
        return self.coefficient(node, self.k) or real(0)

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
    plan = _Plan(rule, layout)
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


def _expand(kernel: Kernel, rule: GroupFlow, plan: _Plan, jacobian: dict[sp.Expr, int]) -> None:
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
        for part in (
            node.args if node.is_Add or isinstance(node, Select) or node.is_Symbol else plan.parts(node)[1:]
        ):
            kernel.value(part)
    for node, offset in {**plan.rows, **jacobian}.items():
        kernel.store(kernel.value(node), work, offset)
        kernel.end_long_block()
    true = ir.Constant(ir.IntType(1), 1)
    in_use = {}
    for node in plan.nonlinear:
        paths = [sorted(path, key=sp.default_sort_key) for path in plan.paths[node]]
        tests = [functools.reduce(build.and_, map(kernel.test, path), true) for path in paths]
        in_use[node] = functools.reduce(build.or_, tests)
        kernel.store(build.uitofp(in_use[node], REAL), work, plan.rows[node] + ROW - 1)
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

    with _counting(build, 1, ORDER) as k:
        looped = _LoopedSeries(kernel, plan, in_use, k)
        step = build.fdiv(kernel.scale, build.fadd(looped.order, real(1)))
        for state, flow in plan.integrated.items():
            extend(build.fmul(looped.of(flow), step), looped.row(state), build.add(k, whole(1)))
            kernel.end_long_block()
        for g, series in zip(rule.surfaces, layout.surfaces, strict=True):
            extend(kernel.flushed_total(looped.of_terms(g, k)), kernel.at(work, series.offset), k)
        for node in plan.rows:
            if node not in rule.flows:
                kernel.store(looped.of(node), looped.row(node), k)
    build.ret(build.fmul(real(0), health))


def _tangent(kernel: Kernel, rule: GroupFlow, plan: _Plan, jacobian: dict[sp.Expr, int]) -> None:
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
