"""Cuts a formula into pieces that fit a width, since neither browsers nor TeX break a fraction or a bracket.

Widths are estimates, in digits. What fits is left whole, to be typeset as usual.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from hyipa.display.formulas import Applied, Over, Text, Words
from hyipa.display.mathematics import above_and_below, ordered_terms, plain_math

_MOST_ROWS = 10
_SHORT = 24
"""A sum or a condition that is wider than this is cut even if it fits, so that it can share a line."""


class Sign(NamedTuple):
    """An operator, a bracket or a function's name. A closing bracket may have a power."""

    text: str
    power: sp.Expr | None = None


class Cases(NamedTuple):
    """The pieces of each value and of its condition."""

    rows: list[tuple[list[Any], list[Any]]]


Pieces = list[Any]
"""Text, SymPy expressions, signs and cases."""


def letter_width(character: str) -> float:
    if character in "MWmw@%" or ord(character) >= 0x2E80:
        return 1.8
    return 1.4 if character.isupper() else 0.65 if character in "fijlrt.,'′() ⁺⁻ₖ" else 1.0


def _is_product(node: sp.Basic) -> bool:
    return bool(node.is_Mul or (node.is_Pow and node.exp.is_Rational and node.exp < 0))


def _joined(parts: Iterable[Pieces], between: Any) -> Pieces:
    return [piece for position, part in enumerate(parts) for piece in [between] * (position > 0) + part]


class Fitter:
    def __init__(self, letter: Callable[[str], float] = letter_width) -> None:
        self._letter = letter
        self._formula_width = functools.cache(self._measured)

    def width(self, piece: Any) -> float:
        if isinstance(piece, str):
            return sum(map(self._letter, piece))
        if isinstance(piece, Sign):
            return self.width(piece.text) + 1.5
        if isinstance(piece, Cases):
            return 4 + sum(max(map(self.widest, column)) for column in zip(*piece.rows, strict=True))
        return self._formula_width(piece.as_immutable() if isinstance(piece, sp.MatrixBase) else piece)

    def widest(self, pieces: Pieces) -> float:
        """Of the parts that no line can break."""
        parts = (part for piece in pieces for part in (piece.split() if isinstance(piece, str) else [piece]))
        return max(map(self.width, parts), default=0.0)

    def _measured(self, node: sp.Basic) -> float:
        width = self.width
        if isinstance(node, sp.MatrixBase):
            return 3 + sum(2 + max(map(width, node.col(j))) for j in range(node.cols))
        if not node.args or hasattr(node, "_latex"):
            # A subscript is set small.
            text = node.name if isinstance(node, Text) else plain_math(node)
            return width(text) - 0.3 * width(getattr(node, "below", ""))
        if isinstance(node, sp.Piecewise):
            tests = (width(test) + 4 * (not isinstance(test, Words)) for _, test in node.args)
            return 4 + max(width(value) for value, _ in node.args) + max(tests)
        if type(node) is Words:
            return sum(map(width, node.args))
        if _is_product(node):
            rows = (sum(width(each) + 0.5 + 2 * each.is_Add for each in row) for row in above_and_below(node))
            return 1 + max(rows)
        is_named = isinstance(node, sp.core.function.Application) and not isinstance(node, Boolean)
        return is_named * (len(type(node).__name__) + 1) + sum(width(each) + 2.5 for each in node.args) - 1

    def fitted(self, run: Sequence[Any], room: float) -> Pieces:
        return [
            part for piece in run for part in ([piece] if isinstance(piece, str) else self._cut(piece, room))
        ]

    def _cut(self, node: sp.Basic, room: float, may_stack: bool = True) -> Pieces:
        """Cases within a bracket or within other cases run on in one line, if they do not fit."""

        def cut(part: sp.Basic) -> Pieces:
            return self._cut(part, room, may_stack=False)

        def bracketed(part: sp.Basic, is_needed: bool = True) -> Pieces:
            return [Sign("("), *cut(part), Sign(")")] if is_needed else cut(part)

        is_chain = node.is_Add or (isinstance(node, Boolean) and not node.is_Symbol)
        if self.width(node) <= (min(room, _SHORT) if is_chain else room) and not _is_tall(node):
            return [node]
        if isinstance(node, sp.MatrixBase):
            rows = (_joined(map(cut, row), Sign(",")) for row in node.tolist())
            return [Sign("["), *_joined(rows, Sign(";")), Sign("]")]
        if not node.args or hasattr(node, "_latex"):
            return [node] if self.width(node) <= room else [plain_math(node)]
        if isinstance(node, sp.Piecewise):
            return self._cases(node, room, may_stack)
        if isinstance(node, sp.Rel):
            sign = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}.get(node.rel_op, node.rel_op)
            return [*cut(node.lhs), Sign(sign), *self._cut(node.rhs, room, may_stack)]
        if isinstance(node, Words):
            texts = (each.name if isinstance(each, Text) else each for each in node.args)
            parts = [Sign(each) if each in tuple("<>=≤≥≠") else each for each in texts]
            return [
                piece for each in parts for piece in (cut(each) if isinstance(each, sp.Basic) else [each])
            ]
        if isinstance(node, sp.And | sp.Or):
            clauses = (bracketed(each, isinstance(each, sp.And | sp.Or)) for each in node.args)
            return _joined(clauses, f" {type(node).__name__.lower()} ")
        if node.is_Add:
            pieces: Pieces = []
            for term in ordered_terms(node):
                if pieces and term.could_extract_minus_sign():
                    pieces += [Sign("-"), *bracketed(-term, (-term).is_Add)]
                else:
                    pieces += [Sign("+")] * bool(pieces) + cut(term)
            return pieces
        if _is_product(node):
            above, below = above_and_below(node)
            minus = [Sign("-")] if above[:1] == [-1] else []
            top, bottom = (
                _joined((bracketed(each, each.is_Add or _is_product(each)) for each in row), Sign("·"))
                for row in (above[len(minus) :] or [sp.S.One], below)
            )
            bottom = [Sign("("), *bottom, Sign(")")] if len(below) > 1 else bottom
            return [*minus, *top, *([Sign("/"), *bottom] if below else [])]
        if node.is_Pow and self.width(node.exp) <= _SHORT / 2:
            return [Sign("("), *cut(node.base), Sign(")", node.exp)]
        if isinstance(node, Over):
            return [node.args[0].name, Sign("("), *cut(node.args[1]), f" for {node.args[2].name}", Sign(")")]
        if isinstance(node, Applied):
            return [node.args[0], Sign("("), *_joined(map(cut, node.args[1:]), Sign(",")), Sign(")")]
        name = type(node).__name__.lower()
        opening, closing = (["1", "["], "]") if name == "indicator" else ([name, "("], ")")
        if hasattr(node, "sign") and len(node.args) == 2:
            return [Sign(node.sign), *bracketed(node.args[0]), Sign("/"), Sign(node.sign), *cut(node.args[1])]
        return [*map(Sign, opening), *_joined(map(cut, node.args), Sign(",")), Sign(closing)]

    def _cases(self, cases: sp.Piecewise, room: float, may_stack: bool) -> Pieces:
        def condition(test: sp.Basic, room: float) -> Pieces:
            if test is sp.true:
                return ["otherwise"]
            return ["if "] * (not isinstance(test, Words)) + self._cut(test, room, False)

        if not may_stack:
            rows = ([*self._cut(x, room, False), " ", *condition(test, room)] for x, test in cases.args)
            return [Sign("("), *_joined(rows, Sign(";")), Sign(")")]
        conditions = [condition(test, room / 2) for _, test in cases.args]
        left = room - 4 - min(max(map(self.widest, conditions)), room / 2)
        values = [self._cut(value, left, False) for value, _ in cases.args]
        return [Cases(list(zip(values, conditions, strict=True)))]


def _is_tall(node: sp.Basic) -> bool:
    stacks = (part for part in sp.preorder_traversal(node) if isinstance(part, sp.Piecewise | sp.MatrixBase))
    return any(
        (len(each.args) if isinstance(each, sp.Piecewise) else each.rows) > _MOST_ROWS for each in stacks
    )


def shared_out(needs: Sequence[float], total: float) -> list[float]:
    """Room for each column: what it needs, or else an equal share of what the narrower ones leave."""
    rooms = list(needs)
    for rank, column in enumerate(sorted(range(len(needs)), key=needs.__getitem__)):
        rooms[column] = min(needs[column], total / (len(needs) - rank))
        total -= rooms[column]
    return rooms
