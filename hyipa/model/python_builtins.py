"""Gives the SymPy spelling where Python's `max`, `if` or `math.exp` meets a model's symbol.

These fail inside SymPy before any call of ours, and on sums and products, which are SymPy's own classes. So two of
its methods are wrapped. Only an error that they raise anyway changes, and it is still a `TypeError`.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.core.relational import Relational

from hyipa.errors import NotPythonValue, user_place
from hyipa.model.draws import Draw
from hyipa.model.symbols import ModelSymbol

_AS_BOOL = (
    "is used as a Python bool, but has no value until a path runs. Write sympy.Max(a, b) for max, "
    "sympy.Min(a, b) for min, sympy.Piecewise((a, condition), (b, True)) for if, and &, | and ~ for and, or "
    "and not, as in (a < x) & (x < b)."
)
_AS_NUMBER = (
    "is used as a Python number, but has no value until a path runs. "
    "Use SymPy's functions: sympy.exp and sympy.sin, not math.sin or math.exp."
)


def _explained(convert: Callable[[Any], Any], problem: str) -> Callable[[Any], Any]:
    @functools.wraps(convert)
    def explaining(self: sp.Basic) -> Any:
        try:
            return convert(self)
        except TypeError:
            package = str(sys._getframe(1).f_globals.get("__name__")).partition(".")[0]
            if package in ("sympy", "hyipa") or not self.has(ModelSymbol, Draw):
                raise
        raise NotPythonValue(f"{self} ({user_place()}) {problem}")

    return explaining


@functools.cache
def explain_python_builtins() -> None:
    Relational.__bool__ = _explained(Relational.__bool__, _AS_BOOL)
    sp.Expr.__float__ = _explained(sp.Expr.__float__, _AS_NUMBER)
