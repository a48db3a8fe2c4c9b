"""Rows of derivatives, worked on with the very arithmetic of `engine/rows.py`.

A narrow row is one vector. A wide one begins with a mask, and only the stretches that it marks are visited.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple

import sympy as sp
from llvmlite import ir

from hyipa.calculus import event_rule
from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.shapes import FormulaRule
from hyipa.calculus.terms import Select
from hyipa.codegen.instructions import FLAG, WHOLE, real, whole
from hyipa.codegen.network.plans import Formula
from hyipa.codegen.network.routine import Routine, lowest_bit
from hyipa.model.symbols import t
from hyipa.native import LANES

_DEEPEST_CHOICE = 3


class Tangent(NamedTuple):
    """Derivatives that are yet to be worked out: the rows that they read, and what emits a stretch of them."""

    rows: tuple[ir.Value, ...]
    lanes: Callable[[], ir.Value]


def zero(kernel: Routine) -> Tangent:
    return Tangent((), lambda: kernel.no_tangent)


def of_row(kernel: Routine, row: ir.Value) -> Tangent:
    return Tangent((row,), lambda: kernel.lanes_of(row))


def of_cause(kernel: Routine) -> Tangent:
    """The τ′ of the present round."""
    return of_row(kernel, kernel.fixed(kernel.space.cause))


def is_surely_finite(value: sp.Expr, finite: Container[sp.Symbol] = ()) -> bool:
    """True of numbers, of choices among them, and of a finite variable that is moved by such."""
    if isinstance(value, Select):
        return all(is_surely_finite(each, finite) for each in value.args[1:])
    if value.is_Add:
        return sum(not is_surely_finite(each) for each in value.args) <= 1 and all(
            is_surely_finite(each, finite) for each in value.args
        )
    if value.is_Mul and value.args[0] == -1 and len(value.args) == 2:
        return is_surely_finite(value.args[1], finite)
    return value in finite or bool(value.is_Integer and abs(value) < 2**53)


def plus(
    kernel: Routine,
    total: Tangent,
    factor: ir.Value,
    term: Tangent,
    cancellation: float,
    is_finite: bool = False,
) -> Tangent:
    """0 times infinity is 0, and so is a sum below `cancellation` times `total`."""
    build, none = kernel.builder, kernel.no_tangent

    def lanes() -> ir.Value:
        before, vector = total.lanes(), term.lanes()
        product = build.fmul(vector, kernel.spread(factor))
        if not (is_finite or isinstance(factor, ir.Constant)):
            product = build.select(build.fcmp_ordered("==", vector, none), none, product)
        if before is none:
            return product
        after = build.fadd(product, before)
        noise = build.fmul(kernel.magnitude(before), kernel.spread(real(cancellation)))
        return build.select(build.fcmp_ordered("<", kernel.magnitude(after), noise), none, after)

    return Tangent(total.rows + term.rows, lanes)


def differentiate(
    kernel: Routine, formula: Formula, rule: FormulaRule, gradient: Gradient, cancellation: float
) -> tuple[Tangent, ir.Value | None]:
    """r_x x′ + r_θ, and r_x f + r_t if anything moves."""
    tangent, speeds = zero(kernel), []
    for variable, partial in gradient.items():
        slope, position = kernel.value(partial), rule.inputs.index(variable)
        if (row := formula.rows[position]) is not None:
            tangent = plus(
                kernel,
                tangent,
                slope,
                of_row(kernel, kernel.cell(row)),
                cancellation,
                is_surely_finite(partial),
            )
        if variable == t:
            speeds.append(slope)
        elif (rate := formula.rates[position]) is not None:
            speeds.append(kernel.builder.fmul(slope, kernel.get(kernel.cell(rate))))
    return tangent, kernel.total(speeds) if speeds else None


def total_derivative(
    kernel: Routine, formula: Formula, rule: FormulaRule, output: int, cancellation: float
) -> Tangent:
    """Where the value selects among others, so does its derivative, which spares the terms whose partials are 0."""

    def of(value: sp.Expr, gradient: Gradient, depth: int) -> Tangent:
        if depth and len(gradient) > 1 and isinstance(value, Select):
            flag = kernel.test(value.args[0])
            one, other = (of(value.args[k], _on_side(gradient, value.args[0], k), depth - 1) for k in (1, 2))
            return Tangent(one.rows + other.rows, lambda: kernel.either(flag, one.lanes(), other.lanes()))
        tangent, speed = differentiate(kernel, formula, rule, gradient, cancellation)
        if speed is None:
            return tangent
        factor = kernel.by_rule(event_rule.total_derivative, real(-0.0), speed, real(1))
        return plus(kernel, tangent, factor, of_cause(kernel), cancellation)

    return (
        of(rule.values[output], rule.gradients[output], _DEEPEST_CHOICE)
        if kernel.space.lanes
        else zero(kernel)
    )


def _on_side(gradient: Gradient, test: sp.Expr, side: int) -> Gradient:
    chosen = {
        v: d.args[side] if isinstance(d, Select) and d.args[0] == test else d for v, d in gradient.items()
    }
    return {variable: partial for variable, partial in chosen.items() if partial != 0}


@contextlib.contextmanager
def stretches(kernel: Routine, rows: Sequence[ir.Value], mask: int = 0) -> Iterator[ir.Value | None]:
    """Run the body on each stretch that `mask` or one of the rows marks. It is given that stretch's bit."""
    if not kernel.space.is_sparse:
        yield None
        return
    build = kernel.builder
    left = kernel.local(functools.reduce(build.or_, (kernel.get(row, WHOLE) for row in rows), whole(mask)))
    with kernel.repeating() as leave_if:
        leave_if(kernel.is_(bits := build.load(left), "==", 0))
        build.store(rest := build.and_(bits, build.sub(bits, whole(1))), left)
        kernel.stretch = build.add(whole(LANES), build.mul(lowest_bit(build, bits), whole(kernel.space.span)))
        yield build.xor(bits, rest)


def put_lanes(kernel: Routine, row: ir.Value, lanes: ir.Value, bit: ir.Value | None) -> None:
    build = kernel.builder
    kernel.put(kernel.at(row, kernel.stretch), lanes)
    if bit is not None:
        others = build.and_(kernel.get(row, WHOLE), build.not_(bit))
        kernel.put(row, build.or_(others, build.select(kernel.any_lane(lanes), bit, whole(0))))


def write(kernel: Routine, row: ir.Value, tangent: Tangent) -> None:
    if kernel.space.lanes:
        with stretches(kernel, [row, *tangent.rows]) as bit:
            put_lanes(kernel, row, tangent.lanes(), bit)


def kept(kernel: Routine, tangent: Tangent, spare: int) -> Tangent:
    """Worked out now, so that the rows which it reads may change."""
    if not tangent.rows:
        return tangent
    if not kernel.space.is_sparse:
        lanes = tangent.lanes()
        return Tangent((), lambda: lanes)
    write(kernel, row := kernel.fixed(kernel.space.spares[spare]), tangent)
    return of_row(kernel, row)


def is_moved(kernel: Routine, tangent: Tangent) -> ir.Value:
    """Whether any derivative is other than zero."""
    if not kernel.space.lanes:
        return FLAG(0)
    found = kernel.local(FLAG(0))
    with stretches(kernel, tangent.rows):
        flag = kernel.any_lane(tangent.lanes())
        kernel.builder.store(kernel.builder.or_(kernel.builder.load(found), flag), found)
    return kernel.builder.load(found)


def differ(kernel: Routine, one: Tangent, other: Tangent, share: float) -> ir.Value:
    return is_moved(kernel, plus(kernel, other, real(-1), one, share))
