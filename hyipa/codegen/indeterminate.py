"""Products that floats make NaN although they have a value: eᵘ / (1 + eᵘ)² for a large u, and u log u at 0."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import sympy as sp
from llvmlite import ir

from hyipa.codegen.instructions import REAL, call, intrinsic, real
from hyipa.model.functions import smooth

_LOG_OF_ZERO = -1e3
"""Any finite number serves, since it is used only beside a factor of 0."""


def _is_arithmetic(node: sp.Expr) -> bool:
    return bool(node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_number))


@functools.lru_cache(maxsize=4096)
def _may_overflow(node: sp.Expr) -> bool:
    return bool(smooth(node).exponentials) or (_is_arithmetic(node) and any(map(_may_overflow, node.args)))


def _is_logarithm(node: sp.Expr) -> bool:
    return isinstance(node.base if node.is_Pow else node, sp.log)


def may_be_indeterminate(product: sp.Mul) -> bool:
    return any(map(_is_logarithm, product.args)) or sum(map(_may_overflow, product.args)) > 1


def or_limit(
    build: ir.IRBuilder, value: Callable[[sp.Expr], ir.Value], product: sp.Mul, plain: ir.Value
) -> ir.Value:
    """The `plain` value of a product, or where that is NaN, its value with the exponents kept apart.

    What `value` first computes here is on a branch, so it must not be remembered afterwards.
    """

    @functools.cache
    def split(node: sp.Expr) -> tuple[ir.Value, ir.Value]:
        """The m and e for which the node is m × exp(e)."""
        if isinstance(node, sp.exp):
            return real(1), value(node.args[0])
        if weights := smooth(node).exponentials:
            u = value(node.args[0])
            size = intrinsic(build, "fabs", u)
            up, down = (call(build, "exp", build.fsub(each, size)) for each in (u, build.fneg(u)))
            return build.fadd(build.fmul(real(weights[0]), up), build.fmul(real(weights[1]), down)), size
        if isinstance(node, sp.log):
            is_infinite = build.fcmp_ordered("==", value(node), real(-math.inf))
            return build.select(is_infinite, real(_LOG_OF_ZERO), value(node)), real(0)
        if not (_is_arithmetic(node) and (node == product or _is_logarithm(node) or _may_overflow(node))):
            return value(node), real(0)
        if node.is_Pow:
            mantissa, exponent = split(node.base)
            return call(build, "pow", mantissa, real(node.exp)), build.fmul(exponent, real(node.exp))
        mantissas, exponents = zip(*map(split, node.args), strict=True)
        if node.is_Mul:
            return functools.reduce(build.fmul, mantissas), functools.reduce(build.fadd, exponents)
        largest = functools.reduce(functools.partial(intrinsic, build, "maxnum"), exponents)
        shares = (call(build, "exp", build.fsub(exponent, largest)) for exponent in exponents)
        return functools.reduce(build.fadd, map(build.fmul, mantissas, shares)), largest

    usual = build.block
    with build.if_then(build.fcmp_unordered("uno", plain, plain), likely=False):
        mantissa, exponent = split(product)
        limit, rare = build.fmul(mantissa, call(build, "exp", exponent)), build.block
    result = build.phi(REAL)
    result.add_incoming(plain, usual)
    result.add_incoming(limit, rare)
    return result
