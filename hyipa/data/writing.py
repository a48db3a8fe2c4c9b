"""Writes a table so that its numbers and names come back as they were."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyipa.errors import DataError
from hyipa.files import write_atomically, writing

if TYPE_CHECKING:
    import pandas as pd

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet")

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def write_table(frame: pd.DataFrame, file: str | os.PathLike[str]) -> None:
    """Write in the format that the name ends with. The file is replaced only once the new one is whole."""
    path = Path(file).expanduser()
    encoders: dict[str, Callable[[], Iterable[bytes]]] = {
        ".csv": lambda: _delimited(frame, ","),
        ".tsv": lambda: _delimited(frame, "\t"),
        ".xlsx": lambda: [_workbook(frame)],
        ".parquet": lambda: [frame.to_parquet(index=False)],
    }
    if (encode := encoders.get(path.suffix.lower())) is None:
        raise DataError(f"Cannot write {str(file)!r}. End its name with {' or '.join(TABLE_ENDINGS)}.")
    try:
        with writing(file):
            write_atomically(path, encode())
    except _DoesNotFit as error:
        raise DataError(f"Cannot write {str(file)!r}: {error}. End its name with .csv or .parquet.") from None


class _DoesNotFit(Exception):
    """A workbook cannot hold the table."""


def _delimited(frame: pd.DataFrame, delimiter: str) -> Iterator[bytes]:
    from hyipa.data.cells import BLOCK_ROWS, FORMULA

    formula = re.compile(FORMULA)

    def written(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if formula.match(value) else value
        if isinstance(value, float) and delimiter != "," and _LIKE_THOUSANDS.fullmatch(repr(value)):
            return f"{value!r}0"  # Between tabs, 1.234 might be over a thousand.
        return value

    def lines(rows: Iterable[Iterable[Any]]) -> bytes:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()

    yield lines([[written(str(name)) for name in frame.columns]])
    for first in range(0, len(frame), BLOCK_ROWS):
        columns = _columns(frame.iloc[first : first + BLOCK_ROWS])
        yield lines(zip(*(map(written, column) for column in columns), strict=True))


def _columns(frame: pd.DataFrame) -> list[list[Any]]:
    """Plain Python values, with None for what is missing."""
    return [column.astype(object).where(column.notna(), None).tolist() for _, column in frame.items()]


def _workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= _SHEET_ROWS or len(frame.columns) > _SHEET_COLUMNS:
        raise _DoesNotFit(f"{len(frame):,} rows of {len(frame.columns):,} columns are too many for a sheet")
    names, columns = list(map(str, frame.columns)), _columns(frame)
    for text in {each for column in (names, *columns) for each in column if isinstance(each, str)}:
        if ILLEGAL_CHARACTERS_RE.search(text):
            raise _DoesNotFit(f"a sheet cannot hold the control character in {text!r}")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        # Left to itself, openpyxl keeps 16 digits of the 17, and takes text after "=" for a formula.
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        return made

    try:
        sheet.append(list(map(cell, names)))
        for row in zip(*columns, strict=True):
            sheet.append(list(map(cell, row)))
        sheet.close()
    except OSError:
        # The rows go to a temporary file. Left open, it would fail once more, aloud, when it is collected.
        with contextlib.suppress(Exception):
            sheet.close()
        raise
    book.save(content := io.BytesIO())
    return content.getvalue()
