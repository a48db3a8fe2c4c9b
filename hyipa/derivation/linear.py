"""Every rule is linear in the derivatives, and is simplified factor by factor."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus.derivatives import Partials
from hyipa.derivation.algebra import size
from hyipa.derivation.rules import simplified
from hyipa.derivation.system import TAU, is_prime
from hyipa.derivation.ways import CAUSE
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

LARGEST_COLLECTED = 400


def is_derivative(symbol: ModelSymbol) -> bool:
    return not symbol.is_Dummy and (symbol in (TAU, CAUSE) or is_prime(symbol))


def coefficients(expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The factor of each derivative. The rest is listed under 1."""
    found = Partials(is_derivative)(expression)
    zeros = {each: sp.S.Zero for each in symbols_in(expression) if is_derivative(each)}
    return {sp.S.One: expression.xreplace(zeros), **found}


def gathered(value: sp.Expr) -> sp.Expr:
    """By derivative, so that equal values look alike."""
    if size(value) > LARGEST_COLLECTED:
        return value
    return sp.Add(*(each * _shortest(factor) for each, factor in coefficients(value).items()))


def _shortest(factor: sp.Expr) -> sp.Expr:
    """Of two forms that are as short, the one with its common factor outside."""
    simple = simplified(factor)
    product = sp.factor_terms(simple) if simple.is_Add and size(simple) < LARGEST_COLLECTED // 10 else simple
    return product if not product.as_coeff_Mul()[1].is_Add and size(product) <= size(simple) else simple
