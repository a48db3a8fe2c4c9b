"""Reads a table with a row for each design."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from hyipa.data.cells import UNDECODED, Cells, OpenTable, encoding_fix, folded
from hyipa.data.headers import Header
from hyipa.data.numerals import Numerals, is_prose
from hyipa.data.options import ReadOptions
from hyipa.data.sources import opened
from hyipa.errors import DataError, suggest


def read_designs(file: Any, known: Collection[str], reading: ReadOptions) -> list[dict[str, float]]:
    """Each column of numbers must bear one of the `known` names. Columns of words are labels, and are left out."""
    designs: list[dict[str, float]] = []
    with opened(file, Header((), is_certain=False), reading) as table:
        columns = _named_columns(table, known)
        numerals = Numerals(reading.decimal, table.point_is_decimal)
        for block in table.read(range(len(table.names))):
            for position, cells in block.items():
                if position not in columns.values():
                    _refuse_numbers(cells, position, known)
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
    for position, written in enumerate(name.strip() for name in table.names):
        matches = (
            [written] if written in known else [name for name in known if folded(name) == folded(written)]
        )
        if len(matches) > 1:
            rivals = " or ".join(map(repr, matches))
            raise DataError(
                f"{table.source} has a column {written!r}, which may be {rivals}. Spell it exactly."
            )
        if matches and columns.setdefault(matches[0], position) != position:
            raise DataError(f"{table.source} has two columns for {matches[0]!r}. Remove one.")
    return columns


def _refuse_numbers(cells: Cells, position: int, known: Collection[str]) -> None:
    """A misspelt parameter must not pass for a label. An unnamed first column numbers the rows, as pandas does."""
    name = cells.name.strip()
    is_index = (position == 0 and not name) or name.startswith("__index_level_")
    if is_index or cells.text.null_count == len(cells.rows) or is_prose(cells):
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
