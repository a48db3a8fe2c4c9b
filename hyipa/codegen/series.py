"""Kernels for any other group: its Taylor series.

The series are in s = (t - t0) / scale, so that no time scale overflows them.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable

import sympy as sp
from llvmlite import ir

from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Select
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, counting, real, whole
from hyipa.codegen.layouts import FlowLayout, SeriesPlace
from hyipa.codegen.looped_series import LoopedSeries
from hyipa.codegen.polynomials import emit_advance
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_plan import Plan, Stage
from hyipa.codegen.series_tangents import TangentKernel
from hyipa.codegen.whole_series import WholeSeries
from hyipa.native import LANES, ORDER, ORDER_PLACE, PLAIN, ROW, USER_PLACE


def emit_series_group(module: ir.Module, name: str, rule: GroupFlow) -> FlowLayout:
    layout = FlowLayout(exact=False)
    layout.reserve(USER_PLACE + 1)
    layout.noise = [layout.reserve(2) for _ in rule.surfaces]
    layout.reserve(-layout.size % LANES)  # Every row is aligned for vectors.
    layout.surfaces = [SeriesPlace(layout.reserve(ROW), ORDER) for _ in rule.surfaces]
    plan = Plan(rule, layout)
    layout.states = [SeriesPlace(plan.rows[state], ORDER) for state in rule.flows]
    layout.lasting_size = max(series.offset for series in layout.states + layout.surfaces) + ROW
    numbers = dict.fromkeys(factor for factor, _ in plan.factored.values() if not factor.is_number)
    factors = {factor: layout.reserve(1) for factor in numbers}
    layout.controls = [(series.offset, series.offset, PLAIN) for series in layout.states + layout.surfaces]
    layout.controls += [
        (plan.rows[node], plan.rows[a], plan.limit(node)) for node, (a, _) in plan.nonlinear.items()
    ]
    stages = plan.stages()
    _ExpandingKernel(Kernel(module, f"{name}.expand", rule.inputs), rule, plan).emit(factors, stages)
    emit_advance(Kernel(module, f"{name}.advance", rule.inputs), rule, layout)
    TangentKernel(Kernel(module, f"{name}.tangent", rule.inputs), rule, plan, factors).emit(stages)
    return layout


class _ExpandingKernel:
    """It returns NaN unless the states and their flows are finite.

    If its `width` is not 0, it leaves the series of the states and surfaces as they are, and expands the
    operations along them. Only a group with an operation that is not PLAIN may be asked for that.
    """

    def __init__(self, kernel: Kernel, rule: GroupFlow, plan: Plan) -> None:
        self.kernel, self.rule, self.plan = kernel, rule, plan
        may_follow = any(limit != PLAIN for _, _, limit in plan.layout.controls)
        self.follows = kernel.builder.icmp_signed("!=", kernel.width, whole(0)) if may_follow else None
        self.in_use: dict[sp.Expr, ir.Value] = {}

    def emit(self, factors: dict[sp.Expr, int], stages: list[Stage]) -> None:
        kernel, build, rule = self.kernel, self.kernel.builder, self.rule
        kernel.take_limits_in([*rule.flows.values(), *rule.surfaces])
        health = kernel.total(kernel.value(each) for pair in rule.flows.items() for each in pair)
        self._begin_rows(factors)
        for stage in stages:
            is_needed, known = _any_holds(kernel, stage.paths), dict(kernel.known)
            with build.if_then(is_needed):
                self._take_values(stage)
                (self._make_in_a_loop if stage.feeds_back else self._make_whole)(stage.rows)
            kernel.known = known
        arithmetic = WholeSeries(kernel, self.plan)
        for g, series in zip(rule.surfaces, self.plan.layout.surfaces, strict=True):
            terms = arithmetic.of_terms(g, None) or [arithmetic.of(g)]
            arithmetic.write(kernel.flushed_total(terms), series.offset, 1, self.follows)
            kernel.end_long_block()
        build.ret(build.fmul(real(0), health))

    def _begin_rows(self, factors: dict[sp.Expr, int]) -> None:
        """Store what is wanted whichever stages run."""
        kernel, build, rule, plan = self.kernel, self.kernel.builder, self.rule, self.plan
        work, layout = kernel.work, plan.layout
        for factor, offset in factors.items():
            kernel.store(kernel.value(factor), work, offset)
            kernel.end_long_block()
        for node, operands in plan.nonlinear.items():
            self.in_use[node] = _any_holds(kernel, plan.paths[node])
            kernel.store(build.uitofp(self.in_use[node], REAL), work, plan.rows[node] + ROW - 1)
            if node.is_Mul and (tests := _unless_zero(operands)):
                self.in_use[node] = build.and_(self.in_use[node], _any_holds(kernel, [tests]))
            kernel.end_long_block()
        for state, flow in rule.flows.items():
            kernel.store(kernel.value(state), work, plan.rows[state])
            if state in plan.integrated:
                self._extend(state, build.fmul(kernel.value(flow), kernel.scale), whole(1))
            kernel.store(real(1), work, plan.rows[state] + ROW - 1)
            kernel.end_long_block()
        for i, (series, noise) in enumerate(zip(layout.surfaces, layout.noise, strict=True)):
            kernel.store(kernel.value(rule.surfaces[i]), work, series.offset)
            kernel.store(kernel.value(rule.watched[i]), work, series.offset + ROW - 1)
            for k, size in enumerate(rule.noise[i]):
                kernel.store(kernel.value(size), work, noise + k)

    def _take_values(self, stage: Stage) -> None:
        """Its coefficients of order 0, and every other number that a loop would read."""
        kernel, plan, made = self.kernel, self.plan, set(stage.rows)
        parts = dict.fromkeys(part for node in stage.rows for part in (node, *plan.read_by(node)))
        for part in parts:
            if part in plan.rows and part not in made and part not in kernel.known:
                kernel.known[part] = kernel.load(kernel.work, plan.rows[part])
        for part in parts if stage.feeds_back else ():
            for operand in plan.operands(part) if part in made or part not in plan.rows else ():
                kernel.value(operand)
        for node in stage.rows:
            if node not in plan.integrated:
                kernel.store(kernel.value(node), kernel.work, plan.rows[node])
                kernel.end_long_block()

    def _extend(self, state: sp.Expr, coefficient: ir.Value, k: ir.Value) -> None:
        kernel, row = self.kernel, self.kernel.at(self.kernel.work, self.plan.rows[state])
        if self.follows:
            coefficient = kernel.builder.select(self.follows, kernel.load(row, k), coefficient)
        kernel.store(coefficient, row, k)

    def _make_whole(self, rows: list[sp.Expr]) -> None:
        plan, arithmetic = self.plan, WholeSeries(self.kernel, self.plan)
        for node in rows:
            if node in plan.integrated:
                arithmetic.write(arithmetic.integral(plan.integrated[node]), plan.rows[node], 2, self.follows)
            else:
                arithmetic.make(node, self.in_use.get(node))
            self.kernel.end_long_block()

    def _make_in_a_loop(self, rows: list[sp.Expr]) -> None:
        kernel, build, plan = self.kernel, self.kernel.builder, self.plan
        order = build.fptosi(kernel.load(kernel.work, ORDER_PLACE), WHOLE)
        with counting(build, 1, order) as k:
            looped = LoopedSeries(kernel, plan, k, rows)
            step = build.fdiv(kernel.scale, build.fadd(looped.order, real(1)))
            step = build.select(build.icmp_signed("<", k, order), step, real(0))
            for node in rows:
                if node in plan.integrated:
                    self._extend(
                        node, build.fmul(looped.of(plan.integrated[node]), step), build.add(k, whole(1))
                    )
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
