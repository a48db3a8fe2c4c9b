"""The system of a miniature, which relies on the values of settings only as far as all like members agree."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import sympy as sp

from hyipa.calculus.core import Core
from hyipa.derivation.algebra import reads
from hyipa.derivation.like.miniature import Miniature
from hyipa.derivation.system import System


class EveryMember(System):
    def __init__(self, core: Core, miniature: Miniature) -> None:
        self._miniature = miniature
        self._varying = {s for s, (_, values) in miniature.across.items() if len(set(values.values())) > 1}
        self._signs = functools.cache(self._find_signs)
        super().__init__(core, miniature.settings, miniature.wrt)

    def number(self, expression: sp.Expr) -> float | None:
        """The derivation uses only the sign of a number, so that is what must agree."""
        value = super().number(expression)
        if value is None or self._varying.isdisjoint(reads(expression)):
            return value
        return value if self._signs(expression) == {np.sign(value)} else None

    def vanishes(self, expression: sp.Expr) -> bool | None:
        if super().number(expression) is None or self._varying.isdisjoint(reads(expression)):
            return super().vanishes(expression)
        signs = self._signs(expression)
        return None if 0 in signs and len(signs) > 1 else 0 in signs

    def _find_signs(self, expression: sp.Expr) -> set[float]:
        """Over all members like the last one that it reads."""
        miniature, anything = self._miniature, {-1.0, 0.0, 1.0}
        symbols = sorted(self._varying & reads(expression), key=str)
        last, likeness = max(miniature.across[symbol][0] for symbol in symbols), miniature.likeness
        offsets = [miniature.selection.offset(last, miniature.across[symbol][0]) for symbol in symbols]
        if max(map(abs, offsets)) > 2 * likeness.reach:
            return anything
        rows = {
            tuple(
                miniature.across[symbol][1].get((member + offset) % len(likeness.kinds))
                for symbol, offset in zip(symbols, offsets, strict=True)
            )
            for member in likeness.alike[likeness.kinds[last]]
        }
        signs: set[Any] = set()
        for row in (row for row in rows if None not in row):
            values = self._numbers | dict(zip(symbols, map(sp.Float, row), strict=True))
            if not (value := expression.xreplace(values)).is_Number or value is sp.nan:
                return anything
            signs.add(np.sign(float(value)))
        return signs
