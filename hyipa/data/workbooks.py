"""Reads one sheet of an xlsx workbook."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from hyipa.data.cells import BLOCK_ROWS, Cells, OpenTable, folded
from hyipa.data.formulas import Uncalculated, Workbook
from hyipa.data.headers import SEARCHED_ROWS, Header, Row
from hyipa.data.options import spelled
from hyipa.errors import DataError

_UNCALCULATED = (
    "a formula that was never calculated. Open the file in a spreadsheet, recalculate and save it."
)


@contextlib.contextmanager
def _parsing(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        OSError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise DataError(f"{source} is not a sound xlsx workbook ({error}). Save it as xlsx or CSV.") from None


def workbook_table(stream: IO[bytes], header: Header, sheet: str | int | None, source: str) -> OpenTable:
    with _parsing(source):
        book = Workbook(stream)
    pages, found, failures = book.pages, [], []
    for page in pages if sheet is None else [_chosen(pages, sheet, source)]:
        label = source if len(pages) == 1 else f"{source}, sheet {page.title!r}"
        with _parsing(label):
            top = list(itertools.islice(book.rows(page), SEARCHED_ROWS))
        rows = (Row(k, ["" if cell is None else str(cell) for cell in row]) for k, row in enumerate(top, 1))
        try:
            found.append((page, header.find(rows, label), label))
        except DataError as error:
            failures.append(error)
    if not found:
        raise failures[0] if failures else DataError(f"{source} has no sheet of cells. Add one.")
    if len(found) > 1:
        choices = spelled("sheet", *(page.title for page, _, _ in found))
        raise DataError(f"{source} has a table on {len(found)} sheets. Choose one with {choices}.")
    page, row, label = found[0]
    return OpenTable(
        label,
        row.cells,
        lambda positions: _blocks(book.rows(page), row, label, positions),
        stores="xlsx",
        header_row=row.number,
    )


def _chosen(pages: list[Any], sheet: str | int, source: str) -> Any:
    named = [page for page in pages if folded(page.title) == folded(str(sheet))]
    numbered = [page for number, page in enumerate(pages, 1) if str(number) == str(sheet)]
    if not (named or numbered):
        choices = spelled("sheet", *(page.title for page in pages))
        raise DataError(f"{source} has no sheet {sheet!r}. Give {choices}.")
    return (named or numbered)[0]


def _blocks(
    sheet: Iterator[tuple[Any, ...]], header: Row, source: str, positions: list[int]
) -> Iterator[list[Cells]]:
    below = itertools.islice(enumerate(sheet, 1), header.number, None)
    filled = ((k, row) for k, row in below if any(cell is not None and str(cell).strip() for cell in row))
    while True:
        with _parsing(source):
            batch = list(itertools.islice(filled, BLOCK_ROWS))
        if not batch:
            return
        rows, block = np.array([number for number, _ in batch]), []
        for k in positions:
            items = [_cell(row, k) for _, row in batch]
            block.append(Cells.of_objects(source, header.cells[k].strip(), rows, items))
            if (is_open := np.array([isinstance(item, Uncalculated) for item in items])).any():
                block[-1].fault = block[-1].error(is_open.argmax(), _UNCALCULATED)
        yield block


def _cell(row: tuple[Any, ...], position: int) -> Any:
    value = row[position] if position < len(row) else None
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value
