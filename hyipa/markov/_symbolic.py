"""Evaluates and differentiates a chain that is written in SymPy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.arrays import bad_data
from hyipa.errors import IPAWarning, refuse, suggest, warn_user
from hyipa.markov._inputs import as_table
from hyipa.storage import stored


def is_symbolic(given: Any) -> bool:
    return bool(getattr(given, "free_symbols", False))


@stored
class Formulas:
    """A matrix and a cost, at given values of their symbols."""

    def __init__(self, matrix: Any, cost: Any, parameters: Mapping[Any, float]) -> None:
        import sympy as sp

        if not isinstance(parameters, Mapping):
            raise refuse("`parameters`", f"is {parameters!r}. Give a dict from names to values.")
        try:
            parts = [sp.Matrix(matrix), sp.Matrix(cost)]
        except (TypeError, ValueError, NotImplementedError):
            raise bad_data(
                "P` or `cost", "is not a table of formulas. Give a SymPy Matrix and a list."
            ) from None
        found = set().union(*(part.free_symbols for part in parts))
        # Real symbols, so that Abs has a derivative.
        self.symbols = {name: sp.Dummy(name, real=True) for name in sorted(each.name for each in found)}
        self._parts = [part.xreplace({each: self.symbols[each.name] for each in found}) for part in parts]
        given = {getattr(key, "name", key): value for key, value in parameters.items()}
        for name in given.keys() - self.symbols.keys():
            raise refuse("`parameters`", f"has {name!r}, which is not used. {suggest(name, self.symbols)}")
        for name in self.symbols.keys() - given.keys():
            raise refuse(f"the symbol {name!r}", f"has no value. Pass parameters={{{name!r}: ...}}.")
        self._point = {
            symbol: sp.Float(float(as_table(name, given[name], (), "")), 30)
            for name, symbol in self.symbols.items()
        }

    def values(self) -> list[np.ndarray]:
        return _evaluate(self._parts, self._point)

    def slopes(self, name: str) -> list[np.ndarray]:
        import sympy as sp

        symbol = self.symbols[name]
        slopes = [part.diff(symbol) for part in self._parts]
        if any(part.has(sp.Piecewise, sp.Max, sp.Min, sp.Abs, sp.Heaviside, sp.sign) for part in self._parts):
            at = self._point[symbol]
            step = 1e-12 * (abs(at) or 1)
            left, right = (
                _evaluate(self._parts + slopes, {**self._point, symbol: at + side}) for side in (-step, step)
            )
            if not all(map(np.allclose, left, right)):
                warn_user(
                    f"The chain has a kink or jump at {name} = {float(at):g}: no derivative.", IPAWarning
                )
        return _evaluate(slopes, self._point)

    def varies(self, name: str) -> np.ndarray:
        """Which entries of the matrix depend on a parameter."""
        return np.array([[each.has(self.symbols[name]) for each in row] for row in self._parts[0].tolist()])


def _evaluate(parts: list[Any], point: dict[Any, Any]) -> list[np.ndarray]:
    """Matrices and costs in turn. What is not a real number becomes NaN, to be refused with its place."""

    def number(entry: Any) -> float:
        try:
            return float(entry.xreplace(point))
        except (TypeError, ValueError):
            return np.nan

    tables = [np.array([number(each) for each in part]).reshape(part.shape) for part in parts]
    return [table.ravel() if i % 2 and 1 in table.shape else table for i, table in enumerate(tables)]
