"""Writes the derivative of something drawn in terms of the value that was seen."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from hyipa.calculus.terms import RANDOM, is_random


def derivative_given(value: sp.Expr, seen: sp.Expr, derivative_of: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """For a location, a scale, an exponential or a power of a draw, the draw itself drops out.

    For anything else the result still holds the draw, which no log can give.
    """
    direct = derivative_of(value)
    if not is_random(direct):
        return direct
    draws = value.atoms(*RANDOM)
    shift, rest = value.as_independent(*draws, as_Add=True)
    scale, core = rest.as_independent(*draws, as_Add=False)
    inner = (seen - shift) / scale
    if derivative_of(core) == 0:
        change = sp.S.Zero
    elif isinstance(core, sp.exp):
        change = inner * derivative_given(core.args[0], sp.log(inner), derivative_of)
    elif core.is_Pow and derivative_of(core.base) == 0:
        change = inner * sp.log(inner) * derivative_of(core.exp) / core.exp
    else:
        return direct
    return derivative_of(shift) + derivative_of(scale) * inner + scale * change
