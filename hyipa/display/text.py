"""Results as text."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_SHOWN_ROWS = 10
_PLAIN_SIGNS = {"′": "'", "−": "-", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-"}
_PLAIN_SIGNS |= {"·": "*", "≠": "!=", "∂": "d", "⁺": "+", "⁻": "-"}
_SUBSCRIPT = re.compile("[₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₘ₊₋]+")


def printable(text: str) -> str:
    """With what standard output cannot encode spelt out. A pipe on Windows has no Greek letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {each for each in set(text) if not each.encode(encoding, "ignore")}
    text = _SUBSCRIPT.sub(lambda found: found[0] if lacking.isdisjoint(found[0]) else _raised(found[0]), text)
    return text.translate({ord(each): _spelt(each) for each in lacking})


def _raised(subscript: str) -> str:
    index = unicodedata.normalize("NFKC", subscript).replace("−", "-")
    return f"_{index}" if index.isalnum() else f"[{index}]"


def _spelt(character: str) -> str:
    """A Greek letter keeps a backslash, so that it is not taken for a quantity that is named `tau`."""
    match unicodedata.name(character, "").lower().replace("lamda", "lambda").split():
        case ["greek", size, "letter", name]:
            return f"\\{name.capitalize() if size == 'capital' else name}"
    return _PLAIN_SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def summary(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    from hyipa.display.tables import as_text, table

    return printable(f"{title}\n\n{as_text(table(headings, rows))}")


def listing(title: str, columns: dict[str, np.ndarray]) -> str:
    """The first rows of some columns."""
    heads = (column[:_SHOWN_ROWS] for column in columns.values())
    rows = ([f"{value + 0.0:.10g}" for value in row] for row in zip(*heads, strict=True))
    hidden = len(next(iter(columns.values()))) - _SHOWN_ROWS
    return summary(title, list(columns), rows) + (f"\n... and {hidden:,} more" if hidden > 0 else "")
