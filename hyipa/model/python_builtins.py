"""Gives the SymPy spelling where Python's `max`, `if` or `math.exp` meets a model's symbol.

These fail inside SymPy before any call of ours, and on sums and products, which are SymPy's own classes. So some of
its methods are wrapped. Only an error that they raise anyway changes, and it is still a `TypeError`. SymPy takes
a condition joined by & or | for true without a word, so that gets a warning.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanFunction

from hyipa.errors import ModelWarning, NotPythonValue, user_place, warn_user
from hyipa.model.draws import Draw
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import has

_AS_BOOL = (
    "is used as a Python bool, but has no value until a path runs. Write sympy.Max(a, b) for max, "
    "sympy.Min(a, b) for min, sympy.Piecewise((a, condition), (b, True)) for if, and &, | and ~ for and, or "
    "and not, as in (a < x) & (x < b)."
)
_AS_NUMBER = (
    "is used as a Python number, but has no value until a path runs. "
    "Use SymPy's functions: sympy.exp, sympy.sin and sympy.floor, not math.exp, math.sin or int."
)


def _is_a_user_s_slip(converted: sp.Basic) -> bool:
    package = str(sys._getframe(2).f_globals.get("__name__")).partition(".")[0]
    return package not in ("sympy", "hyipa") and bool(has(converted, ModelSymbol, Draw))


def _true_with_a_warning(condition: BooleanFunction) -> bool:
    if _is_a_user_s_slip(condition):
        warn_user(f"{condition} {_AS_BOOL} Python takes it for true.", ModelWarning)
    return True


def _explained(convert: Callable[[Any], Any], problem: str) -> Callable[[Any], Any]:
    @functools.wraps(convert)
    def explaining(self: sp.Basic) -> Any:
        try:
            return convert(self)
        except TypeError:
            if not _is_a_user_s_slip(self):
                raise
        raise NotPythonValue(f"{self} ({user_place()}) {problem}")

    return explaining


@functools.cache
def explain_python_builtins() -> None:
    Relational.__bool__ = _explained(Relational.__bool__, _AS_BOOL)
    sp.Expr.__float__ = _explained(sp.Expr.__float__, _AS_NUMBER)
    sp.Expr.__int__ = _explained(sp.Expr.__int__, _AS_NUMBER)
    BooleanFunction.__bool__ = _true_with_a_warning
