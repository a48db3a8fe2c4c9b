"""Arithmetic on series in time, one coefficient at a time: sums, selections, products and integrals.

The order in which terms are added decides the last bits of a path, so each kind of series names its own.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import sympy as sp
from llvmlite import ir

from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.terms import Floor, Select, Test
from hyipa.codegen.instructions import REAL, intrinsic, real
from hyipa.codegen.scalars import Kernel
from hyipa.model.symbols import ModelSymbol, t

Polynomial = list[ir.Value]
"""Coefficients from order 0 upwards. Those past its end are zero."""

Order = TypeVar("Order", int, ir.Value, None)


def moving_with(states: Iterable[ModelSymbol]) -> Callable[[sp.Expr], bool]:
    """The test of whether an expression changes between events."""
    known: dict[sp.Expr, bool] = dict.fromkeys([t, *states], True)

    def moves(node: sp.Expr) -> bool:
        if node not in known:
            known[node] = not isinstance(node, Test | Floor) and any(map(moves, node.args))
        return known[node]

    return moves


class SeriesArithmetic(abc.ABC, Generic[Order]):
    """Emits the coefficients of expressions. The order is a number, the counter of a loop, or None for all."""

    def __init__(self, kernel: Kernel, moves: Callable[[sp.Expr], bool]) -> None:
        self.kernel, self.moves = kernel, moves
        self._known: dict[tuple[sp.Expr, Order], ir.Value | None] = {}

    def coefficient(self, node: sp.Expr, order: Order) -> ir.Value | None:
        """None if it is zero whatever the values."""
        if (node, order) not in self._known:
            self._known[node, order] = self._emit(node, order)
        return self._known[node, order]

    def of_terms(self, node: sp.Expr, order: Order) -> list[ir.Value]:
        """The coefficients that add up to that of a sum."""
        coefficients = [self.coefficient(term, order) for term in sp.Add.make_args(node)]
        return [each for each in coefficients if each is not None]

    def _emit(self, node: sp.Expr, order: Order) -> ir.Value | None:
        kernel = self.kernel
        if order == 0:
            return kernel.value(node)
        if not self.moves(node):
            return None
        if node == t:
            return self._of_time(order)
        if node.is_Symbol:
            return self._of_state(node, order)
        if node.is_Add:
            terms = self.of_terms(node, order)
            return kernel.total(terms) if terms else None
        if isinstance(node, Select):
            branches = [self.coefficient(branch, order) for branch in node.args[1:]]
            if not any(branches):
                return None
            zero = ir.Constant(next(filter(None, branches)).type, None)
            return kernel.builder.select(kernel.test(node.args[0]), *(each or zero for each in branches))
        return self._of_operation(node, order)

    @abc.abstractmethod
    def _of_time(self, order: Order) -> ir.Value | None: ...

    @abc.abstractmethod
    def _of_state(self, state: ModelSymbol, order: Order) -> ir.Value | None: ...

    @abc.abstractmethod
    def _of_operation(self, node: sp.Expr, order: Order) -> ir.Value | None: ...


class UnrolledSeries(SeriesArithmetic[int]):
    """Series in the time from now, as straight-line code, of polynomials in time and the states."""

    highest_order: int | None = None
    """Where to cut a series that does not end."""

    def __init__(
        self, kernel: Kernel, flows: dict[ModelSymbol, sp.Expr], states: Iterable[ModelSymbol]
    ) -> None:
        super().__init__(kernel, moving_with(flows))
        self.flows = flows
        self._partial_products: dict[tuple[sp.Expr, int], Polynomial] = {}
        # Emitted at once, since the states may have moved by the time that these are asked for.
        for state in states:
            self.of(state)

    def of(self, node: sp.Expr) -> Polynomial:
        return self._up_to(node, self.highest_order)

    def value_at(self, series: Polynomial, s: ir.Value) -> ir.Value:
        """The coefficients are numbers, or vectors of derivatives."""
        return value_at(self.kernel, series, s if series[0].type == REAL else self.kernel.spread(s))

    def slope_at(self, series: Polynomial, s: ir.Value) -> ir.Value:
        return value_at(self.kernel, time_derivative(self.kernel, series), s)

    def _up_to(self, node: sp.Expr, last: int | None) -> Polynomial:
        orders = itertools.count() if last is None else range(last + 1)
        return list(itertools.takewhile(bool, (self.coefficient(node, order) for order in orders)))

    def _of_time(self, order: int) -> ir.Value | None:
        return real(1) if order == 1 else None

    def _of_state(self, state: ModelSymbol, order: int) -> ir.Value | None:
        rate = self.coefficient(self.flows[state], order - 1)
        return rate and _integral(self.kernel, rate, order)

    def _of_operation(self, node: sp.Expr, order: int) -> ir.Value | None:
        if node.is_Mul:
            first, *others = self._factors(node)
        elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
            first, *others = [node.base] * int(node.exp)
        else:
            return None
        product = self._up_to(first, order)
        for place, factor in enumerate(others):
            left, right = product, self._up_to(factor, order)
            product = self._partial_products.setdefault((node, place), [])
            while len(product) <= order and (terms := _product_terms(self.kernel, left, right, len(product))):
                product.append(self.kernel.total(terms))
        return product[order] if order < len(product) else None

    @abc.abstractmethod
    def _factors(self, product: sp.Mul) -> Sequence[sp.Expr]:
        """They are multiplied from the left."""

    @abc.abstractmethod
    def of_surface(self, g: sp.Expr) -> Polynomial:
        """With at least a slope, which is exactly zero if its terms cancel."""

    @abc.abstractmethod
    def tangents(self, jacobian: dict[ModelSymbol, Gradient]) -> dict[ModelSymbol, Polynomial]:
        """The series of the states' derivatives."""


def _product_terms(kernel: Kernel, a: Polynomial, b: Polynomial, order: int) -> list[ir.Value]:
    """The terms a[j] b[order - j] of one coefficient of a product."""
    return [kernel.builder.fmul(a[j], b[order - j]) for j in range(len(a)) if 0 <= order - j < len(b)]


def _integral(kernel: Kernel, rate: ir.Value, order: int) -> ir.Value:
    """A coefficient of an integral, from that of its rate one order below."""
    share = real(1 / order)
    return kernel.builder.fmul(rate, share if rate.type == REAL else kernel.spread(share))


def solve_variational_equation(
    kernel: Kernel,
    jacobian: dict[ModelSymbol, Gradient],
    series_of: Callable[[sp.Expr], Polynomial],
    add_up: Callable[[list[list[ir.Value]]], ir.Value],
    highest_order: int | None = None,
) -> dict[ModelSymbol, Polynomial]:
    """The series that solve dx′/dt = f_x x′ + f_θ. Their coefficients are vectors.

    `add_up` gets the terms of one coefficient of the right side: a list for each entry in the Jacobian's row.
    """
    entries = dict.fromkeys(entry for row in jacobian.values() for entry in row.values())
    factors = {entry: [kernel.spread(each) for each in series_of(entry)] for entry in entries}
    variables = dict.fromkeys(itertools.chain(jacobian, *jacobian.values()))
    tangents = {variable: [kernel.tangent_of(variable)] for variable in variables}
    growing, order = list(jacobian), 0
    while growing and order != highest_order:
        for state in growing:
            products = [
                terms
                for variable, entry in jacobian[state].items()
                if (terms := _product_terms(kernel, factors[entry], tangents[variable], order))
            ]
            if products:
                tangents[state].append(_integral(kernel, add_up(products), order + 1))
        order += 1
        growing = [state for state in growing if len(tangents[state]) > order]
    return {state: tangents[state] for state in jacobian}


def time_derivative(kernel: Kernel, polynomial: Polynomial) -> Polynomial:
    return [kernel.builder.fmul(real(order), each) for order, each in enumerate(polynomial) if order]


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
