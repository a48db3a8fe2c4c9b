"""Opens a DataFrame, a path or a stream as a table. A file's first bytes tell its format, not its name."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import sys
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hyipa.data.cells import BLOCK_ROWS, Cells, OpenTable
from hyipa.data.delimited import delimited_table
from hyipa.data.headers import Header
from hyipa.data.lines import Lines, decoded, pieces
from hyipa.data.options import ReadOptions
from hyipa.errors import DataError

_XLSX, _PARQUET = b"PK\x03\x04", b"PAR1"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or a password-protected Excel file. Save it as plain xlsx or CSV.",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
}


@contextlib.contextmanager
def opened(source: Any, header: Header, reading: ReadOptions) -> Iterator[OpenTable]:
    if isinstance(source, pd.DataFrame):
        yield _frame_table(source)
    elif isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        try:
            with open(path, "rb") as stream:
                yield _stream_table(stream, header, reading, os.path.basename(path))
        except OSError as error:
            problem = error.strerror or error
            raise DataError(f"Cannot read {path!r}: {problem}. Name a file that can be read.") from None
    elif hasattr(source, "read"):
        name = getattr(source, "name", None)
        label = os.path.basename(name) if isinstance(name, str) else "the stream"
        # The encoding of standard input is the locale's, which says nothing of what is piped in.
        given: Any = source.buffer if source is sys.stdin and hasattr(source, "buffer") else source
        yield _stream_table(given, header, reading, "standard input" if label == "<stdin>" else label)
    else:
        kind = type(source).__name__
        raise DataError(f"The data is of type {kind}. Give a path, an open file or a pandas DataFrame.")


def _stream_table(stream: IO[Any], header: Header, reading: ReadOptions, source: str) -> OpenTable:
    parts = pieces(stream)
    try:
        head = next(parts, b"")
    except UnicodeError as error:
        raise DataError(f"{source} cannot be decoded ({error}). Give its path, and its encoding.") from None
    if isinstance(head, bytes):
        for mark, problem in _UNREAD.items():
            if head.startswith(mark):
                raise DataError(f"{source} {problem}")
        if head.startswith((_XLSX, _PARQUET)):
            # Both keep their index at the end, so a pipe must be read whole.
            whole = stream if stream.seekable() else io.BytesIO(b"".join([head, *parts]))
            if head.startswith(_PARQUET):
                from hyipa.data.parquet import parquet_table

                return parquet_table(whole, source)
            from hyipa.data.workbooks import workbook_table

            return workbook_table(whole, header, reading.sheet, source)
    lines = Lines(decoded(itertools.chain([head], parts), reading.encoding, source))
    return delimited_table(lines, header, source)


def _frame_table(frame: pd.DataFrame) -> OpenTable:
    source = "the DataFrame"
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.reset_index(names="time")
    names = list(map(str, frame.columns))

    def cells(column: pd.Series, name: str, rows: np.ndarray) -> Cells:
        try:
            return Cells(source, name, rows, pa.array(column, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError):
            return Cells.of_objects(source, name, rows, column.where(column.notna(), None).tolist())

    def blocks(positions: list[int]) -> Iterator[list[Cells]]:
        for first in range(0, len(frame), BLOCK_ROWS):
            part = frame.iloc[first : first + BLOCK_ROWS]
            filled = part.notna().to_numpy().any(axis=1)
            rows = first + 1 + np.flatnonzero(filled)
            yield [cells(part.iloc[:, k][filled], names[k], rows) for k in positions]

    return OpenTable(source, names, blocks, point_is_decimal=True, stores="a DataFrame")
