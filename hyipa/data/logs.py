"""Reads an event log, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from hyipa.data.cells import FORMULA, UNDECODED, Cells, OpenTable, flags
from hyipa.data.headers import Header
from hyipa.data.numerals import Numerals
from hyipa.data.options import ReadOptions
from hyipa.data.sources import opened
from hyipa.data.times import Order, Timeline
from hyipa.errors import DataError


class Chunk(NamedTuple):
    """Consecutive rows of a log, at least one.

    Attributes
    ----------
    rows
        The number of each row as the user sees it, from 1.
    times, events
        Model times that never go back, and names without outer spaces.
    values
        A float array for each wanted name that has a column, with NaN for an empty cell.
    source
        What a message should call the log.
    """

    rows: np.ndarray
    times: np.ndarray
    events: np.ndarray
    values: dict[str, np.ndarray]
    source: str


def read_log(
    source: Any,
    *,
    values: Iterable[str],
    time_unit: str | None = None,
    start: Any = None,
    decimal: str | None = None,
    dates: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Iterator[Chunk]:
    """The columns `time`, `event` and any of `values`, from a DataFrame, a path or an open stream.

    The rows of a pipe are yielded as they arrive. The keywords are those of `Trace.read`.
    """
    reading = ReadOptions(time_unit, start, decimal, dates, timezone, encoding, sheet)
    with opened(source, Header(("time", "event"), is_certain=True), reading) as table:
        time, event = table.require("time"), table.require("event")
        date = None if time_unit is None else table.find("date")
        columns = _value_columns(table, list(values), [time, event])
        numerals, order = Numerals(decimal, table.point_is_decimal), Order()
        timeline = Timeline(reading, numerals)
        for block in table.read([time, event, date, *columns.values()]):
            numerals.learn(block[k] for k in (time, *columns.values()))
            times = timeline.read(block[time], None if date is None else block[date])
            order.check(times, block[time])
            events = _event_names(block[event], table.escapes_formulas)
            numbers = {name: numerals.read(block[k]) for name, k in columns.items()}
            yield Chunk(block[time].rows, times, events, numbers, table.source)


def _value_columns(table: OpenTable, names: list[str], taken: list[int]) -> dict[str, int]:
    """A column that is exactly one name is not lent to another: a model may have both x and X."""
    written = [name.strip() for name in table.names]
    columns: dict[str, int] = {}
    for name in dict.fromkeys(names):
        others = [k for k, each in enumerate(written) if each != name and each in names]
        if (position := table.find(name, [*taken, *others])) is not None:
            if position in columns.values():
                rival = next(each for each, k in columns.items() if k == position)
                raise DataError(
                    f"{table.source} has a column {written[position]!r}, which may be {rival!r} or {name!r}. "
                    "Spell it exactly."
                )
            columns[name] = position
    return columns


def _event_names(cells: Cells, escaped: bool) -> np.ndarray:
    cells.refuse(flags(cells.text.is_null()), "but every row needs an event. Fill it in, or remove the row.")
    encoded = cells.text.dictionary_encode()
    names, codes = encoded.dictionary, encoded.indices.to_numpy()
    cells.refuse(flags(pc.match_substring(names, UNDECODED))[codes], "which is not valid text.")
    if escaped:
        names = pc.utf8_trim_whitespace(pc.replace_substring_regex(names, f"^'({FORMULA})", r"\1"))
    return names.to_numpy(zero_copy_only=False)[codes]
