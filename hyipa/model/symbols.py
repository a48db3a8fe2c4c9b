"""The SymPy symbols that declarations return."""

from __future__ import annotations

from typing import Any

import sympy as sp

from hyipa.storage import stored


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


t = ModelSymbol("t", "time", 0)
"""Time."""
