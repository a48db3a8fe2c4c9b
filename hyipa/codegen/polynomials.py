"""Kernels for a group that is polynomial in time: straight-line code for all its coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.shapes import GroupFlow, state_order
from hyipa.codegen.instructions import real
from hyipa.codegen.layouts import FlowLayout, SeriesPlace
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series_arithmetic import Polynomial, UnrolledSeries, solve_variational_equation, value_at
from hyipa.model.symbols import ModelSymbol
from hyipa.native import LANES


class Polynomials(UnrolledSeries):
    """Whole series, for flows that do not feed back."""

    def __init__(self, kernel: Kernel, flows: dict[ModelSymbol, sp.Expr]) -> None:
        super().__init__(kernel, flows, state_order(flows) or ())

    def _factors(self, product: sp.Mul) -> Sequence[sp.Expr]:
        return product.args

    def of_surface(self, g: sp.Expr) -> Polynomial:
        orders = itertools.takewhile(bool, (self.of_terms(g, order) for order in itertools.count(1)))
        slopes = [self.kernel.flushed_total(terms) for terms in orders]
        return [self.kernel.value(g), *(slopes or [real(0)])]

    def tangents(self, jacobian: dict[ModelSymbol, Gradient]) -> dict[ModelSymbol, Polynomial]:
        return _whole_tangents(self.kernel, jacobian, self.of)


def _whole_tangents(
    kernel: Kernel, jacobian: dict[ModelSymbol, Gradient], polynomial_of: Callable[[sp.Expr], Polynomial]
) -> dict[ModelSymbol, Polynomial]:
    def product_by_product(products: list[list[ir.Value]]) -> ir.Value:
        return kernel.total(map(kernel.total, products))

    return solve_variational_equation(kernel, jacobian, polynomial_of, product_by_product)


def emit_polynomial_group(module: ir.Module, name: str, rule: GroupFlow) -> FlowLayout:
    layout = FlowLayout(exact=True)
    kernel = Kernel(module, f"{name}.expand", rule.inputs)
    jacobian, health = store_series(kernel, rule, layout)
    kernel.builder.ret(health)
    emit_advance(Kernel(module, f"{name}.advance", rule.inputs), rule, layout)
    _tangent(Kernel(module, f"{name}.tangent", rule.inputs), rule, layout, jacobian)
    return layout


def store_series(
    kernel: Kernel, rule: GroupFlow, layout: FlowLayout
) -> tuple[dict[sp.Expr, SeriesPlace], ir.Value]:
    """Returns where the entries of the Jacobian are, and a zero that is NaN unless the states are finite."""
    build, series = kernel.builder, Polynomials(kernel, rule.flows)

    def keep(polynomial: Polynomial) -> SeriesPlace:
        offset = layout.reserve(len(polynomial))
        for k, coefficient in enumerate(polynomial):
            kernel.store(coefficient, kernel.work, offset + k)
        return SeriesPlace(offset, len(polynomial) - 1)

    layout.states = [keep(series.of(state)) for state in rule.flows]
    for g, noise in zip(rule.surfaces, rule.noise, strict=True):
        layout.surfaces.append(keep(series.of_surface(g)))
        layout.noise.append(keep([kernel.value(size) for size in noise]).offset)
    entries = dict.fromkeys(entry for row in rule.jacobian.values() for entry in row.values())
    jacobian = {entry: keep(series.of(entry)) for entry in entries if not entry.is_number}
    return jacobian, build.fmul(real(0), kernel.total(c for state in rule.flows for c in series.of(state)))


def stored_series(kernel: Kernel, series: SeriesPlace) -> Polynomial:
    return [kernel.load(kernel.work, series.offset + k) for k in range(series.degree + 1)]


def emit_advance(kernel: Kernel, rule: GroupFlow, layout: FlowLayout) -> None:
    for state, series in zip(rule.flows, layout.states, strict=True):
        kernel.builder.store(
            value_at(kernel, stored_series(kernel, series), kernel.scale), kernel.place(state)
        )
        kernel.end_long_block()
    kernel.builder.ret(real(0))


def tangent_series(
    kernel: Kernel, rule: GroupFlow, jacobian: dict[sp.Expr, SeriesPlace]
) -> dict[ModelSymbol, Polynomial]:
    """From what `store_series` left."""

    def polynomial_of(entry: sp.Expr) -> Polynomial:
        return [kernel.value(entry)] if entry.is_number else stored_series(kernel, jacobian[entry])

    return _whole_tangents(kernel, rule.jacobian, polynomial_of)


def _tangent(
    kernel: Kernel, rule: GroupFlow, layout: FlowLayout, jacobian: dict[sp.Expr, SeriesPlace]
) -> None:
    tangents = tangent_series(kernel, rule, jacobian)
    for state in rule.flows:
        layout.tangents.append(SeriesPlace(layout.tangent_size, len(tangents[state]) - 1))
        for coefficient in tangents[state] if len(tangents[state]) > 1 else ():
            kernel.builder.store(coefficient, kernel.vector_at(kernel.out, layout.tangent_size), align=8)
            layout.tangent_size += LANES
    kernel.builder.ret(real(0))
