"""Reads numbers, with whichever decimal mark the file shows that it uses."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import NO_TEXT, Cells, flags
from hyipa.data.options import spelled

_SPACERS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
MISSING = r"^(?i:nan|na|n/a|#n/a|null|none)$"


def _grammar(mark: str) -> str:
    """Digits may be grouped in threes, or as in India."""
    spacer = f"[{_OTHER[mark]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{spacer}\d{{3}})+|[1-9]\d?(?:{spacer}\d\d)+{spacer}\d{{3}}"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return rf"^[-+−]?(?:(?:{digits})(?:[eE][-+−]?\d+)?|(?i:inf|infinity))$"


def _fits(text: pa.Array, mark: str) -> np.ndarray:
    return flags(pc.match_substring_regex(text, _grammar(mark)))


def looks_like_number(text: pa.Array) -> np.ndarray:
    return _fits(text, ".") | _fits(text, ",")


def has_numbers(cells: Cells) -> bool:
    """Whether any cell was meant for a number."""
    if cells.array.null_count == len(cells.rows) or pa.types.is_nested(cells.array.type):
        return False
    if cells.all_numbers:
        return not flags(cells.array.is_null(nan_is_null=True)).all()
    return not pa.types.is_temporal(cells.array.type) and bool(
        flags(pc.match_substring_regex(cells.text, r"^\W*\d")).any()
    )


def _has_mark(text: pa.Array) -> np.ndarray:
    return flags(pc.match_substring(text, ".")) | flags(pc.match_substring(text, ","))


def _written(cells: Cells) -> pa.Array:
    """The text of the cells that were not stored as numbers."""
    return cells.text if cells.numbers is None else pc.if_else(cells.numbers.is_valid(), NO_TEXT, cells.text)


class Numerals:
    """Reads the numbers of one file, all with the same decimal mark."""

    def __init__(self, mark: str | None, point_is_decimal: bool) -> None:
        self._mark, self._point_is_decimal = mark, point_is_decimal
        self._reason = f"{spelled('decimal', mark)} is given"

    def learn(self, block: Iterable[Cells]) -> None:
        """Settle the mark by the first cell, in any column, that makes sense with only one."""
        if self._mark is not None:
            return
        proofs, points = [], []
        for cells in block:
            if cells.all_numbers or not _has_mark(text := _written(cells)).any():
                continue
            with_point, with_comma = _fits(text, "."), _fits(text, ",")
            if (telling := np.flatnonzero(with_point != with_comma)).size:
                k = telling[0]
                proofs.append((cells.rows[k], "." if with_point[k] else ",", text[int(k)].as_py()))
            elif self._point_is_decimal:
                plain = np.flatnonzero(with_point & flags(pc.match_substring(text, ".")))
                points += [(cells.rows[k], ".", text[int(k)].as_py()) for k in plain[:1]]
        if proofs or points:
            row, self._mark, cell = min(proofs or points)
            self._reason = f"row {row} has {cell!r}"

    def read(self, cells: Cells) -> np.ndarray:
        """Floats, with NaN for an empty cell."""
        numbers = cells.numbers
        if not cells.all_numbers:
            parsed = self._parse(cells, _written(cells))
            numbers = parsed if numbers is None else pc.coalesce(numbers, parsed)
        assert numbers is not None
        return numbers.to_numpy(zero_copy_only=False, writable=True)

    def _parse(self, cells: Cells, text: pa.Array) -> pa.Array:
        if self._mark == "." or not _has_mark(text).any():
            with contextlib.suppress(pa.ArrowInvalid):
                return text.cast(pa.float64())
        text = pc.if_else(pc.match_substring_regex(text, MISSING), NO_TEXT, text)
        mark = self._mark or "."
        if (faulty := flags(text.is_valid()) & ~_fits(text, mark)).any():
            if _fits(text, _OTHER[mark])[faulty.argmax()]:
                cells.refuse(faulty, f"but the decimal mark is {mark!r}, since {self._reason}. Use one mark.")
            cells.refuse(faulty, "which is not a number. Write a plain number there, or remove the row.")
        if self._mark is None:
            fix = f"Name the decimal mark with {spelled('decimal', '.', ',')}."
            cells.refuse(_has_mark(text), f"whose mark may start the decimals or group the thousands. {fix}")
        text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACERS}]", "")
        return pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-").cast(pa.float64())
