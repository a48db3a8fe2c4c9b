"""The SymPy symbols that declarations return."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp

from hyipa.model.walks import leave_vast_signs_open, nodes_in
from hyipa.storage import stored


def _comparison(relation: type) -> Callable[[sp.Symbol, Any], Any]:
    """SymPy takes a millisecond or more to find that it cannot order a real symbol and what does not hold it."""

    def compared(symbol: sp.Symbol, other: Any) -> Any:
        try:
            other = sp.sympify(other, strict=True)
        except sp.SympifyError:
            return NotImplemented
        if not isinstance(other, sp.Expr):
            return NotImplemented
        is_open = not other.is_Matrix and all(
            node != symbol and (not node.is_number or node.is_real) for node in nodes_in(other)
        )
        return relation(symbol, other, **({"evaluate": False} if is_open else {}))

    return compared


@stored
class ModelSymbol(sp.Symbol):
    """A real symbol that knows its kind and its model, so that a namesake is never mistaken for it."""

    __slots__ = ("owner", "role")
    owner: int
    role: str

    def __new__(cls, name: str, role: str, owner: int) -> ModelSymbol:
        symbol = sp.Symbol.__xnew__(cls, name, real=True)
        symbol.role, symbol.owner = role, owner
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, str, int], dict[str, Any]]:
        return (self.name, self.role, self.owner), {}

    def _hashable_content(self) -> tuple[str, str, int]:
        return (self.name, self.role, self.owner)

    __ge__, __gt__, __le__, __lt__ = map(_comparison, (sp.Ge, sp.Gt, sp.Le, sp.Lt))


leave_vast_signs_open(ModelSymbol)

t = ModelSymbol("t", "time", 0)
"""Time."""
