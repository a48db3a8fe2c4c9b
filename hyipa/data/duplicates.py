"""Counts the rows that repeat an earlier one, from 8 bytes a row."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import Cells
from hyipa.errors import DataError

COMPARED_COLUMNS = 1_000
"""The most columns that are read only to compare rows."""


def _text(cells: Cells) -> pa.Array:
    try:
        return cells.text
    except DataError:  # A column that is not used may hold lists or bytes.
        return pa.array(map(repr, cells.array.to_pylist()), pa.string())


def row_digests(columns: Iterable[Cells]) -> np.ndarray:
    joined = pc.binary_join_element_wise(*map(_text, columns), "\x1f", null_handling="replace")
    return pd.util.hash_array(joined.to_numpy(zero_copy_only=False), categorize=False)


def count_repeats(digests: np.ndarray) -> int:
    return int((np.diff(np.sort(digests)) == 0).sum())
