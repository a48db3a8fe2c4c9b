"""Names what long formulas repeat, and lists the names in a section of their own."""

from __future__ import annotations

import functools
import itertools
import re
from typing import Any

import sympy as sp

from hyipa.derivation.abbreviations import uses_in
from hyipa.derivation.algebra import reads, size
from hyipa.display.formulas import Notated, Over
from hyipa.display.tree import Node, pieces_of, rewritten, with_operands

_LONG_FORMULA = 60
"""An estimator with no formula of this size is easier to read with no names."""
_SMALLEST_NAMED, _LEAST_SAVED = 7, 16


def with_names(document: Node) -> Node:
    formulas = [piece for piece in pieces_of(document) if isinstance(piece, sp.Basic)]
    uses = uses_in(formulas)
    if not any(_is_value(each) and size(each) >= _LONG_FORMULA for each in uses):
        return document
    taken = " ".join(
        [*(p for p in pieces_of(document) if isinstance(p, str)), *map(str, reads(sp.Tuple(*formulas)))]
    )
    stems = (letter * length for length in itertools.count(1) for letter in "uwvq")
    stem = next(each for each in stems if not re.search(rf"(?<![A-Za-z]){each}(?![A-Za-z])", taken))
    meanings: dict[sp.Symbol, sp.Basic] = {}

    @functools.cache
    def shortened(node: Any) -> Any:
        if isinstance(node, str) or not node.args:
            return node
        short = with_operands(node, [*map(shortened, node.args)])
        if (
            not _is_value(short)
            or size(short) < _SMALLEST_NAMED
            or (uses[node] - 1) * size(short) < _LEAST_SAVED
        ):
            return short
        name = Notated(f"{stem}{len(meanings) + 1}", argument=", ".join(sorted(_free_letters(short))))
        meanings[name] = short
        return name

    named = rewritten(document, shortened)
    if not meanings:
        return document
    rows = (Node("row", (_cell(sp.Eq(*pair, evaluate=False)),)) for pair in meanings.items())
    grid = Node("grid", tuple(rows), _cell("Wherever it stands"))
    section = Node("section", (grid,), "Repeated expressions")
    return named._replace(parts=(*named.parts, section))


def _cell(piece: object) -> Node:
    return Node("cell", (Node("line", (piece,)),))


def _is_value(node: sp.Basic) -> bool:
    return (
        isinstance(node, sp.Expr)
        and not node.is_Piecewise
        and bool(node.is_commutative)
        and not node.is_Matrix
    )


def _free_letters(node: sp.Basic) -> set[str]:
    """The indices on which it depends."""
    if isinstance(node, Notated):
        indices = [
            *re.findall(r"\[([ij])[-+0-9]*\]", node.name),
            *node.argument.split(", "),
            node.below[:1] * bool(re.fullmatch("[ij][-+0-9]*", node.below)),
        ]
        return {"i", "j"}.intersection(indices)
    letters = set().union(*map(_free_letters, node.args))
    if isinstance(node, Over):
        words = node.args[2].name
        return letters - {words[0]} | ({"i"} if words.endswith(" but i") else set())
    return letters
