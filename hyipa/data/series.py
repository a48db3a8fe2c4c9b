"""Reads the times and values of a trace, from the rows and columns that the user means."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hyipa.data.cells import SEARCHED_COLUMNS, Cells, OpenTable
from hyipa.data.filters import Where
from hyipa.data.headers import Header, time_column
from hyipa.data.numerals import Numerals, has_numbers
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
    sort: bool = False,
    time_option: str = "time",
) -> TimeSeries:
    """Arrivals with no `column` have the value 1."""
    named = tuple(str(name) for name in (time, column, *where) if name is not None)
    with opened(file, Header(named, is_certain=False), reading) as table:
        reading.check_use(table.source, table.stores)
        when = time_column(table) if time is None else table.require(str(time), time_option)
        date = None if reading.time_unit is None else table.find("date", [when])
        chosen = Where(table, where)
        what = None if column is None else table.require(str(column), "column")
        must_choose = what is None and kind != "arrivals"
        others = other_columns(table, {when, date, *chosen.positions}) if must_choose else []
        numerals, order = Numerals(reading.decimal, table.point_is_decimal), Order()
        timeline, parts, extremes = Timeline(reading, numerals), [], []
        for block in table.read([when, date, what, *chosen.positions, *others]):
            if must_choose:
                what = value_column(table, kind, {k: block[k] for k in others}, what)
            numerals.learn(block[k] for k in (when, what) if k is not None)
            moments = timeline.moments(block[when], None if date is None else block[date])
            extremes += [moments.min(), moments.max()]
            kept = chosen.kept(block)
            if sort:
                timeline.warn_of_clock_change(moments[kept], block[when].keep(kept))
            else:
                order.check(moments[kept], block[when].keep(kept))
            values = np.ones(kept.sum())
            if what is not None:
                values = _values(block[what].keep(kept), numerals, kind, allow_empty)
            parts.append((block[when].rows[kept], moments[kept], values))
    if not parts:
        raise DataError(f"{table.source} has no rows under its column names. Add the data.")
    chosen.require_all_seen()
    rows, moments, values = map(np.concatenate, zip(*parts, strict=True))
    if not len(rows):
        raise DataError(f"{table.source} has no row that meets all of {spelled('where')}. Ask for less.")
    first, last = timeline.in_model_time(np.array([min(extremes), max(extremes)]))
    by_time = np.argsort(moments, kind="stable")
    times = timeline.in_model_time(moments[by_time])
    return TimeSeries(table.source, rows[by_time], times, values[by_time], first, last)


def other_columns(table: OpenTable, taken: set[int | None]) -> list[int]:
    """A column with no name, or with the one that pandas gives to an index, numbers the rows."""
    named = [k for k, name in enumerate(table.names) if name.strip() and k not in taken]
    if len(named) > SEARCHED_COLUMNS:
        fix = f"Name that of the values with {spelled('column')}."
        raise DataError(f"{table.source} has {len(table.names):,} columns: {table.listed()}. {fix}")
    return [k for k in named if not table.names[k].startswith("__index_level_")]


def value_column(table: OpenTable, kind: str, others: dict[int, Cells], so_far: int | None) -> int:
    """The only column with numbers, in this block and in those before."""
    if not others:
        fix = f"Add one, or give {spelled('kind', 'arrivals')} if each row is one arrival."
        raise DataError(f"{table.source} has no column of {kind}, only {table.listed()}. {fix}")
    with_numbers = (k for k, cells in others.items() if k == so_far or has_numbers(cells))
    numeric = list(itertools.islice(with_numbers, 2)) or list(others)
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
