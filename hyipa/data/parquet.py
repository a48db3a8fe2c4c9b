"""Reads a Parquet file, with the index that pandas may have kept outside its columns."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from hyipa.data.cells import BLOCK_ROWS, Cells, OpenTable
from hyipa.errors import DataError

_BLOCK_CELLS = 1 << 24


@contextlib.contextmanager
def _parsing(source: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{source} is not a sound Parquet file ({error}). Write it again.") from None


def parquet_table(stream: IO[bytes], source: str) -> OpenTable:
    with _parsing(source):
        file = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        schema = file.schema_arrow
    stored, ranges = schema.names, _range_indexes(schema)
    names = [_shown_name(field, stored) for field in schema] + list(ranges)

    def indexed(name: str, rows: np.ndarray) -> pa.Array:
        if len(index := ranges[name]) != file.metadata.num_rows:
            raise DataError(
                f"{source} keeps {name!r} as an index of {len(index):,} rows, but has "
                f"{file.metadata.num_rows:,}. Write it again, with {name!r} as a column."
            )
        return pa.array(index.start + index.step * (rows - 1))

    def blocks(positions: list[int]) -> Iterator[list[Cells]]:
        wanted, first = [stored[k] for k in positions if k < len(stored)], 1
        size = min(BLOCK_ROWS, _BLOCK_CELLS // len(positions) + 1)
        with _parsing(source):
            for batch in file.iter_batches(size, columns=wanted, use_threads=False):
                rows = first + np.arange(len(batch))
                first += len(batch)
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                arrays = [
                    columns[stored[k]] if k < len(stored) else indexed(names[k], rows) for k in positions
                ]
                yield [
                    Cells(source, names[k], rows, array) for k, array in zip(positions, arrays, strict=True)
                ]

    return OpenTable(source, names, blocks, point_is_decimal=True, stores="Parquet")


def _range_indexes(schema: pa.Schema) -> dict[str, range]:
    """Pandas writes a named index of evenly spaced integers as its ends and step alone."""
    try:
        return {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] is not None and index["name"] not in schema.names
        }
    except (ValueError, TypeError, KeyError, AttributeError):
        return {}  # The note is not one that pandas wrote.


def _shown_name(field: pa.Field, names: list[str]) -> str:
    """An index with no name counts as it does in a DataFrame: as the times if it holds timestamps."""
    is_time = field.name == "__index_level_0__" and pa.types.is_timestamp(field.type)
    return "time" if is_time and "time" not in names else str(field.name)
