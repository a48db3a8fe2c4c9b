"""Reads a table with a row for each design."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hyipa.data.cells import SEARCHED_COLUMNS, UNDECODED, Cells, OpenTable, encoding_fix, flags, folded
from hyipa.data.headers import Header, Row
from hyipa.data.numerals import Numerals
from hyipa.data.options import ReadOptions
from hyipa.data.sources import opened
from hyipa.errors import DataError, suggest

_NUMBER = r"^[-+−]?[.,]?\d"
_TOTAL = r"^(?i:(grand |sub)?totals?|sum):?$"


class _HeaderWithSome(Header):
    """The first row with the most of `names`, since a table need not set every parameter."""

    def find(self, rows: Iterable[Row], source: str) -> Row:
        known, top = set(map(folded, self.names)), list(rows)
        matches = [len(known.intersection(map(folded, row.cells))) for row in top]
        if any(matches):
            return top[matches.index(max(matches))]
        return Header((), is_certain=False).find(top, source)


def read_designs(file: Any, known: Collection[str], reading: ReadOptions) -> list[dict[str, float]]:
    """Each column of numbers must bear one of the `known` names. Columns of words are labels, and are left out."""
    designs: list[dict[str, float]] = []
    with opened(file, _HeaderWithSome(tuple(known), is_certain=False), reading) as table:
        columns = _named_columns(table, known)
        if (labels := len(table.names) - len(columns)) > SEARCHED_COLUMNS:
            raise DataError(
                f"{table.source} has {labels:,} columns that name no parameter. Give it a row for each design, "
                "and a column for each parameter."
            )
        numerals = Numerals(reading.decimal, table.point_is_decimal)
        for block in table.read(range(len(table.names))):
            for position, cells in block.items():
                if position not in columns.values():
                    _check_labels(cells, position, known)
            numerals.learn(block[position] for position in columns.values())
            values = [_values(block[position], numerals) for position in columns.values()]
            designs += [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]
    if not columns:
        raise DataError(f"{table.source} has no column that names a parameter. {suggest('', known)}")
    if not designs:
        raise DataError(f"{table.source} has no rows under its column names. Add a row for each design.")
    return designs


def _named_columns(table: OpenTable, known: Collection[str]) -> dict[str, int]:
    """Case matters only where it must: a model may have both x and X."""
    columns: dict[str, int] = {}
    alike: dict[str, list[str]] = {}
    for name in known:
        alike.setdefault(folded(name), []).append(name)
    for position, written in enumerate(name.strip() for name in table.names):
        matches = alike.get(folded(written), [])
        matches = [written] if written in matches else matches
        if len(matches) > 1:
            rivals = " or ".join(map(repr, matches))
            raise DataError(
                f"{table.source} has a column {written!r}, which may be {rivals}. Spell it exactly."
            )
        if matches and columns.setdefault(matches[0], position) != position:
            raise DataError(f"{table.source} has two columns for {matches[0]!r}. Remove one.")
    return columns


def _check_labels(cells: Cells, position: int, known: Collection[str]) -> None:
    """A misspelt parameter must not pass for a label. An unnamed first column numbers the rows, as pandas does."""
    is_total = flags(pc.match_substring_regex(cells.text, _TOTAL))
    cells.refuse(is_total, "so the row seems to be no design. Remove it, or change its label.")
    name, numbers = cells.name.strip(), flags(pc.match_substring_regex(cells.text, _NUMBER)).sum()
    words = len(cells.rows) - cells.text.null_count - numbers
    is_index = (position == 0 and not name) or name.startswith("__index_level_")
    if is_index or not numbers or words > numbers:
        return
    fix = encoding_fix() if UNDECODED in name else f"Rename or remove it. {suggest(name, known)}"
    raise DataError(
        f"{cells.source} has numbers in column {position + 1}, {name!r}, which is not a parameter or a constant. {fix}"
    )


def _values(cells: Cells, numerals: Numerals) -> list[float]:
    values = numerals.read(cells)
    cells.refuse(
        ~np.isfinite(values), "but a design needs a finite number there. Fill it in, or remove the row."
    )
    return list(values.tolist())
