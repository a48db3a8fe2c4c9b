"""Tables as every format gives them: names, then blocks of cells that know their place."""

from __future__ import annotations

import functools
import numbers
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.options import spelled
from hyipa.errors import DataError

BLOCK_ROWS = 65_536
SEARCHED_COLUMNS = 10_000
"""The most columns that are read only to see whether they hold numbers."""

UNDECODED = "\N{REPLACEMENT CHARACTER}"
FORMULA = r"'*[=+\-@\t\r]"
"""The start of text that is written after an apostrophe, lest a spreadsheet run it."""

NO_TEXT = pa.scalar(None, pa.string())

_PLAIN_TYPES = {
    pa.string_view().id: pa.string(),
    pa.binary_view().id: pa.binary(),
    pa.float16().id: pa.float64(),
}


def encoding_fix() -> str:
    return f"Name the file's encoding, as in {spelled('encoding', 'cp1252')}, or save it as UTF-8."


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def flags(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def _plain(array: pa.Array) -> pa.Array:
    """In a type for which Arrow has all its functions."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return _plain(pc.run_end_decode(array))
    if getattr(array.type, "extension_name", "") == "pandas.period":  # It stores a count of periods.
        return pa.array(array.to_pandas().dt.start_time)
    return array.cast(_PLAIN_TYPES[array.type.id]) if array.type.id in _PLAIN_TYPES else array


class Cells:
    """Part of one column.

    `numbers` goes with text from a spreadsheet, and holds the cells that were stored as numbers.
    """

    fault: DataError | None = None
    """Why the column's values cannot be used."""

    def __init__(
        self, source: str, name: str, rows: np.ndarray, array: pa.Array, numbers: pa.Array | None = None
    ) -> None:
        array = _plain(array)
        self.source, self.name, self.rows, self.array = source, name, rows, array
        is_number = pa.types.is_floating(array.type) or pa.types.is_integer(array.type)
        self.all_numbers = is_number or pa.types.is_boolean(array.type)
        self.numbers = array.cast(pa.float64(), safe=False) if self.all_numbers else numbers

    @classmethod
    def of_objects(cls, source: str, name: str, rows: np.ndarray, items: Sequence[Any]) -> Cells:
        text = pa.array([None if item is None else str(item) for item in items], pa.string())
        stored = [float(item) if isinstance(item, numbers.Real) else None for item in items]
        return cls(source, name, rows, text, pa.array(stored, pa.float64()))

    @functools.cached_property
    def text(self) -> pa.Array:
        """Each cell without its outer spaces, and null if nothing is left."""
        try:
            trimmed = pc.utf8_trim_whitespace(self.array.cast(pa.string()))
        except pa.ArrowException:
            problem = f"holds {self.array.type} in the column {self.name!r}. Give it numbers or text."
            raise DataError(f"{self.source} {problem}") from None
        return pc.if_else(pc.equal(trimmed, ""), NO_TEXT, trimmed)

    def keep(self, wanted: np.ndarray) -> Cells:
        stored = None if self.numbers is None else self.numbers.filter(wanted)
        return Cells(self.source, self.name, self.rows[wanted], self.array.filter(wanted), stored)

    def error(self, position: int | np.integer, problem: str) -> DataError:
        """An error that reads "<file>, row <n>: '<column>' is '<cell>', <problem>"."""
        cell = self.text[int(position)].as_py()
        shown = "empty" if cell is None else repr(cell if len(cell) <= 60 else f"{cell[:57]}...")
        if UNDECODED in (cell or ""):
            problem = f"with bytes that are not valid text. {encoding_fix()}"
        return DataError(f"{self.source}, row {self.rows[position]}: {self.name!r} is {shown}, {problem}")

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        """Raise for the first faulty cell, if there is one."""
        if faulty.any():
            raise self.error(faulty.argmax(), problem)


@dataclass
class OpenTable:
    """An open table. `blocks(positions)` gives those columns of every row that is not blank, once."""

    source: str
    names: list[str]
    blocks: Callable[[list[int]], Iterator[list[Cells]]]
    point_is_decimal: bool = False
    """Whether the format makes 1.234 a little over one, unless other cells deny it."""
    escapes_formulas: bool = False
    stores: str = "text"
    """What holds the cells, in the words of a message."""
    header_row: int = 0

    @functools.cached_property
    def _alike(self) -> dict[str, list[int]]:
        alike: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            alike.setdefault(folded(name), []).append(position)
        return alike

    def alike(self, name: str) -> list[int]:
        """The columns whose names differ from this in case and spaces at most."""
        return self._alike.get(folded(name), [])

    def find(self, name: str, taken: Sequence[int | None] = ()) -> int | None:
        """The column of exactly that name, or else the one that differs in case and spaces alone."""
        free = [k for k in self.alike(name) if k not in taken]
        found = (
            [k for k in free if self.names[k] == name]
            or [k for k in free if self.names[k].strip() == name.strip()]
            or free
        )
        if len(found) > 1:
            rivals = " and ".join(f"{k + 1} ({self.names[k]!r})" for k in found[:4])
            raise DataError(f"{self.source} has {name!r} in columns {rivals}. Remove or rename all but one.")
        if not found and not name.isascii() and any(UNDECODED in each for each in self.names):
            problem = f"has a column name that is not valid text, and may be {name!r}."
            raise DataError(f"{self.source} {problem} {encoding_fix()}")
        return found[0] if found else None

    def require(self, name: str, option: str | None = None, entry: str | None = None) -> int:
        """`option` is the one that names it, in the line `entry` if it is a table."""
        if (position := self.find(name)) is None:
            asker = "" if option is None else f", which {spelled(option, entry=entry or name)} names"
            raise DataError(f"{self.source} has no column {name!r}{asker}. Its columns are {self.listed()}.")
        return position

    def listed(self) -> str:
        names = [repr(name.strip()) for name in self.names if name.strip()]
        return ", ".join(names[:12] + ["..."] * (len(names) > 12)) or "unnamed"

    def read(self, positions: Sequence[int | None], spare: Sequence[int] = ()) -> Iterator[dict[int, Cells]]:
        """The `spare` columns come too, and may hold anything."""
        used = {position for position in positions if position is not None}
        wanted = sorted({*used, *spare})
        for block in self.blocks(wanted):
            for position, cells in zip(wanted, block, strict=True):
                if cells.fault is not None and position in used:
                    raise cells.fault
            if len(block[0].rows):
                yield dict(zip(wanted, block, strict=True))
