"""Kernels for a group that is polynomial in time: straight-line code for all its coefficients."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.shapes import FlowRule, state_order
from hyipa.calculus.terms import Select, symbols_in
from hyipa.codegen.instructions import intrinsic, real
from hyipa.codegen.layouts import FlowLayout, Series
from hyipa.codegen.scalars import Kernel
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import LANES

Polynomial = list[ir.Value]


class Polynomials:
    """The coefficients, in the time from now, of expressions in states whose flows do not feed back."""

    def __init__(self, kernel: Kernel, flows: dict[ModelSymbol, sp.Expr]) -> None:
        self.kernel = kernel
        self.moving = {t, *flows}
        self.known: dict[sp.Expr, Polynomial] = {}
        for state in state_order(flows) or ():
            rates = enumerate(self.of(flows[state]))
            self.known[state] = [
                kernel.value(state),
                *(kernel.builder.fmul(c, real(1 / (k + 1))) for k, c in rates),
            ]

    def of_surface(self, g: sp.Expr) -> Polynomial:
        slopes = [self.kernel.flushed_total(column) for column in self.columns(sp.Add.make_args(g))[1:]]
        return [self.kernel.value(g), *(slopes or [real(0)])]

    def of(self, expression: sp.Expr) -> Polynomial:
        if expression not in self.known:
            self.known[expression] = [self.kernel.value(expression), *self._beyond_constant(expression)]
        return self.known[expression]

    def columns(self, parts: tuple[sp.Expr, ...]) -> list[list[ir.Value]]:
        columns = itertools.zip_longest(*(self.of(part) for part in parts))
        return [[each for each in column if each is not None] for column in columns]

    def _beyond_constant(self, expression: sp.Expr) -> Polynomial:
        if expression == t:
            return [real(1)]
        if self.moving.isdisjoint(symbols_in(expression)):
            return []
        if expression.is_Add:
            return [self.kernel.total(column) for column in self.columns(expression.args)[1:]]
        if isinstance(expression, Select):
            test = self.kernel.test(expression.args[0])
            pairs = itertools.zip_longest(
                *(self.of(branch)[1:] for branch in expression.args[1:]), fillvalue=real(0)
            )
            return [self.kernel.builder.select(test, *pair) for pair in pairs]
        if expression.is_Mul or (expression.is_Pow and expression.exp.is_Integer and expression.exp > 0):
            factors = expression.args if expression.is_Mul else [expression.base] * int(expression.exp)
            return functools.reduce(functools.partial(_product, self.kernel), map(self.of, factors))[1:]
        return []


def _product(kernel: Kernel, a: Polynomial, b: Polynomial) -> Polynomial:
    return [
        kernel.total(kernel.builder.fmul(a[j], b[k - j]) for j in range(len(a)) if 0 <= k - j < len(b))
        for k in range(len(a) + len(b) - 1)
    ]


def emit_polynomial_group(module: ir.Module, name: str, rule: FlowRule) -> FlowLayout:
    layout = FlowLayout(exact=True)
    jacobian = _expand(Kernel(module, f"{name}.expand", rule.inputs), rule, layout)
    emit_advance(Kernel(module, f"{name}.advance", rule.inputs), rule, layout)
    _tangent(Kernel(module, f"{name}.tangent", rule.inputs), rule, layout, jacobian)
    return layout


def _expand(kernel: Kernel, rule: FlowRule, layout: FlowLayout) -> dict[sp.Expr, Series]:
    """Returns where the entries of the Jacobian are. The kernel returns NaN unless the states are finite."""
    build, series = kernel.builder, Polynomials(kernel, rule.flows)

    def keep(polynomial: Polynomial) -> Series:
        offset = layout.reserve(len(polynomial))
        for k, coefficient in enumerate(polynomial):
            kernel.store(coefficient, kernel.work, offset + k)
        return Series(offset, len(polynomial) - 1)

    layout.states = [keep(series.of(state)) for state in rule.flows]
    for g, noise in zip(rule.surfaces, rule.noise, strict=True):
        layout.surfaces.append(keep(series.of_surface(g)))
        layout.noise.append(keep([kernel.value(size) for size in noise]).offset)
    entries = dict.fromkeys(entry for row in rule.jacobian.values() for entry in row.values())
    jacobian = {entry: keep(series.of(entry)) for entry in entries if not entry.is_number}
    build.ret(build.fmul(real(0), kernel.total(c for state in rule.flows for c in series.of(state))))
    return jacobian


def value_at(kernel: Kernel, polynomial: Polynomial, s: ir.Value) -> ir.Value:
    """Estrin's scheme for all but the constant: its chain of dependent operations is far shorter than Horner's."""
    build, rest, power = kernel.builder, polynomial[1:], s
    while len(rest) > 1:
        pairs = [
            intrinsic(build, "fmuladd", high, power, low)
            for low, high in zip(rest[::2], rest[1::2], strict=False)
        ]
        rest, power = pairs + rest[2 * len(pairs) :], build.fmul(power, power)
    return intrinsic(build, "fmuladd", rest[0], s, polynomial[0]) if rest else polynomial[0]


def tangent_polynomials(
    kernel: Kernel,
    flows: dict[ModelSymbol, sp.Expr],
    jacobian: dict[ModelSymbol, Gradient],
    polynomial_of: Callable[[sp.Expr], Polynomial],
) -> dict[ModelSymbol, Polynomial]:
    """Integrates dx'/dt = f_x x' + f_θ. Its coefficients are vectors."""
    tangents: dict[ModelSymbol, Polynomial] = {}
    for state in state_order(flows) or ():
        products = [
            _product(
                kernel, [*map(kernel.spread, polynomial_of(entry))], tangents.get(v) or [kernel.tangent_of(v)]
            )
            for v, entry in jacobian[state].items()
        ]
        rates = [
            kernel.total(c for c in column if c is not None) for column in itertools.zip_longest(*products)
        ]
        integral = [
            kernel.builder.fmul(rate, kernel.spread(real(1 / (k + 1)))) for k, rate in enumerate(rates)
        ]
        tangents[state] = [kernel.tangent_of(state), *integral]
    return tangents


def _stored(kernel: Kernel, series: Series) -> Polynomial:
    return [kernel.load(kernel.work, series.offset + k) for k in range(series.degree + 1)]


def emit_advance(kernel: Kernel, rule: FlowRule, layout: FlowLayout) -> None:
    for state, series in zip(rule.flows, layout.states, strict=True):
        kernel.builder.store(value_at(kernel, _stored(kernel, series), kernel.scale), kernel.place(state))
    kernel.builder.ret(real(0))


def _tangent(kernel: Kernel, rule: FlowRule, layout: FlowLayout, jacobian: dict[sp.Expr, Series]) -> None:
    def polynomial_of(entry: sp.Expr) -> Polynomial:
        return [kernel.value(entry)] if entry.is_number else _stored(kernel, jacobian[entry])

    tangents = tangent_polynomials(kernel, rule.flows, rule.jacobian, polynomial_of)
    for state in rule.flows:
        layout.tangents.append(Series(layout.tangent_size, len(tangents[state]) - 1))
        for coefficient in tangents[state] if len(tangents[state]) > 1 else ():
            kernel.builder.store(coefficient, kernel.vector_at(kernel.out, layout.tangent_size), align=8)
            layout.tangent_size += LANES
    kernel.builder.ret(real(0))
