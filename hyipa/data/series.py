"""Reads the times and values of a trace, from the rows and columns that the user means."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import UNDECODED, Cells, OpenTable, flags, folded
from hyipa.data.headers import Header, names_time
from hyipa.data.numerals import Numerals, is_prose
from hyipa.data.options import ReadOptions, spelled
from hyipa.data.sources import opened
from hyipa.data.times import Order, Timeline
from hyipa.errors import DataError


class TimeSeries(NamedTuple):
    """The rows that were kept, in order. `first` and `last` are the extreme times of all rows, kept or not."""

    source: str
    rows: np.ndarray
    times: np.ndarray
    values: np.ndarray
    first: float
    last: float


def read_series(
    file: Any,
    reading: ReadOptions,
    *,
    kind: str,
    time: str | None,
    column: str | None,
    where: Mapping[str, Any],
    allow_empty: bool,
) -> TimeSeries:
    """Arrivals with no `column` have the value 1."""
    named = tuple(str(name) for name in (time, column, *where) if name is not None)
    with opened(file, Header(named, is_certain=False), reading) as table:
        when = _time_column(table) if time is None else table.require(str(time))
        date = None if reading.time_unit is None else table.find("date", [when])
        filters = {table.require(str(name)): _Filter(wanted) for name, wanted in where.items()}
        what = None if column is None else table.require(str(column))
        others = [k for k, name in enumerate(table.names) if name.strip() and k not in (when, date, *filters)]
        must_choose = what is None and kind != "arrivals"
        numerals, order = Numerals(reading.decimal, table.point_is_decimal), Order()
        timeline, parts, first, last = Timeline(reading, numerals), [], np.inf, -np.inf
        for block in table.read([when, date, *filters, *(others if must_choose else [what])]):
            if must_choose and what is None:
                what = _value_column(table, kind, {k: block[k] for k in others})
            numerals.learn(block[k] for k in (when, what) if k is not None)
            times = timeline.read(block[when], None if date is None else block[date])
            first, last = min(first, times.min()), max(last, times.max())
            kept = np.ones(len(times), bool)
            for position, each in filters.items():
                kept &= each.matches(block[position])
            order.check(times[kept], block[when].keep(kept))
            values = np.ones(kept.sum())
            if what is not None:
                values = _values(block[what].keep(kept), numerals, kind, allow_empty)
            parts.append((block[when].rows[kept], times[kept], values))
    if not parts:
        raise DataError(f"{table.source} has no rows under its column names. Add the data.")
    for position, each in filters.items():
        each.require_all_seen(table.source, table.names[position].strip())
    rows, times, values = map(np.concatenate, zip(*parts, strict=True))
    if not len(rows):
        raise DataError(f"{table.source} has no row that meets all of {spelled('where')}. Ask for less.")
    origin = first if reading.time_unit is not None and reading.start is None else 0.0
    return TimeSeries(table.source, rows, times - origin, values, first - origin, last - origin)


def _time_column(table: OpenTable) -> int:
    named = [k for k, name in enumerate(table.names) if name.strip()]
    timely = [k for k in named if names_time(table.names[k])]
    plain = [k for k in timely if folded(table.names[k]) in ("time", "timestamp")]
    if len(found := plain or timely or named) != 1:
        raise DataError(
            f"{table.source} has the columns {table.listed()}. Name that of the times with {spelled('time')}."
        )
    return found[0]


def _value_column(table: OpenTable, kind: str, others: dict[int, Cells]) -> int:
    if not others:
        fix = f"Add one, or give {spelled('kind', 'arrivals')} if each row is one arrival."
        raise DataError(f"{table.source} has no column of {kind}, only {table.listed()}. {fix}")
    numeric = [k for k, cells in others.items() if not is_prose(cells)] or list(others)
    if len(numeric) > 1:
        fix = f"Name that of the {kind} with {spelled('column')}."
        raise DataError(f"{table.source} has the columns {table.listed()}. {fix}")
    return numeric[0]


def _values(cells: Cells, numerals: Numerals, kind: str, allow_empty: bool) -> np.ndarray:
    values = numerals.read(cells)
    if not allow_empty:
        fix = "remove the row" if kind == "arrivals" else f"give {spelled('gaps', 'zero', 'hold')}"
        cells.refuse(np.isnan(values), f"so its value is unknown. Fill it in, or {fix}.")
    cells.refuse(np.isinf(values), "but it must be finite. Correct it.")
    if kind != "rates":
        cells.refuse(values < 0, "but an amount that arrives cannot be negative. Correct it.")
    return values


def _key(value: Any) -> str | float:
    """Cells are compared without case or stray spaces, and 16 is 16.0."""
    text = folded(str(value))
    with contextlib.suppress(ValueError):
        if abs(number := float(text)) < 2**53:
            return number
    return text


class _Filter:
    """Keeps the rows whose cell is a wanted value."""

    def __init__(self, wanted: Any) -> None:
        is_many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        self._wanted = {_key(each): each for each in (wanted if is_many else [wanted])}
        self._seen: dict[str | float, str] = {}

    def matches(self, cells: Cells) -> np.ndarray:
        cells.refuse(flags(pc.match_substring(cells.text, UNDECODED)), "which is not valid text.")
        keys = {text: _key(text) for text in cells.text.unique().drop_null().to_pylist()}
        self._seen.update((key, text) for text, key in keys.items())
        chosen = pa.array([text for text, key in keys.items() if key in self._wanted], pa.string())
        return flags(pc.is_in(cells.text, chosen))

    def require_all_seen(self, source: str, name: str) -> None:
        for key, value in self._wanted.items():
            if key not in self._seen:
                seen = ", ".join(
                    [*map(repr, list(self._seen.values())[:12]), *["..."] * (len(self._seen) > 12)]
                )
                fix = f"Choose from {seen}." if seen else "The column is empty: name another."
                raise DataError(f"{source} has no row whose {name!r} is {value!r}. {fix}")
