"""Reads the values of a draw from one column."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hyipa.data.cells import UNDECODED, Cells, OpenTable, flags, folded
from hyipa.data.filters import Where
from hyipa.data.headers import Header, time_column
from hyipa.data.job_columns import filled, refuse_totals
from hyipa.data.numerals import Numerals
from hyipa.data.options import ReadOptions, bad_option, check_choice, spelled
from hyipa.data.series import other_columns, read_series, value_column
from hyipa.data.sources import opened
from hyipa.data.times import Order, Timeline
from hyipa.errors import DataError, ModelWarning, warn_user

KINDS = ("values", "repeated", "labels", "times", "gaps")
MOMENTS = KINDS[-2:]
CLOCK_OPTIONS = ("time_unit", "start", "dates", "timezone")

_EMPTY = "but every draw needs a value. Fill it in, or remove the row."


def read_draws(
    file: Any,
    reading: ReadOptions,
    *,
    kind: str,
    column: str | None,
    time: str | None,
    where: Mapping[str, Any],
    sort: bool,
) -> np.ndarray:
    check_choice("kind", kind or "", KINDS)
    if not isinstance(where, Mapping):
        raise bad_option("where", where, {"pool": "gpu"})
    if kind in MOMENTS:
        if None not in (time, column) and folded(str(time)) != folded(str(column)):
            problem = f"With {spelled('kind', kind)} the draws come from one column of moments"
            given = f"{spelled('column')} names {column!r} and {spelled('time')} names {time!r}"
            raise DataError(f"{problem}, but {given}. Give only one.")
        moments = time if column is None else column
        series = read_series(
            file,
            reading,
            kind="arrivals",
            time=moments,
            column=None,
            where=where,
            allow_empty=False,
            sort=sort,
            time_option="time" if column is None else "column",
        )
        if kind == "times" or reading.start is not None:
            _refuse_early(series.source, series.rows[0], series.times[0])
        return np.append(np.diff(series.times, prepend=[0.0] * (kind == "times")), np.inf)
    if kind == "labels" and column is None:
        raise DataError(
            f"Labels cannot be told from the names above them. Name their column with {spelled('column')}."
        )
    for name in CLOCK_OPTIONS if time is None and not sort else ():
        if getattr(reading, name) is not None:
            fix = f"Leave it out, or name a column of times with {spelled('time')}."
            raise DataError(
                f"{spelled(name)} is for times, but with {spelled('kind', kind)} the cells stay as they are. {fix}"
            )
    return _values(file, reading, kind == "labels", column, where, time, sort)


def _refuse_early(source: str, row: int, time: float) -> None:
    if time < 0:
        fix = f"Give an earlier {spelled('start')}, or leave the row out."
        raise DataError(f"{source}, row {row}: its time is before time 0. {fix}")


def _values(
    file: Any,
    reading: ReadOptions,
    is_text: bool,
    column: str | None,
    where: Mapping[str, Any],
    time: str | None,
    sort: bool,
) -> np.ndarray:
    named = tuple(str(name) for name in (time, column, *where) if name is not None)
    with opened(file, Header(named, is_certain=False), reading) as table:
        reading.check_use(table.source, table.stores)
        chosen, numerals = Where(table, where), Numerals(reading.decimal, table.point_is_decimal)
        when = table.require(str(time), "time") if time is not None else time_column(table) if sort else None
        date = None if reading.time_unit is None else table.find("date", [when])
        others = other_columns(table, {when, date, *chosen.positions}) if column is None else []
        if column is None and not others:
            fix = f"Name that of the values with {spelled('column')}."
            raise DataError(f"{table.source} has the columns {table.listed()}. {fix}")
        position = None if column is None else table.require(str(column), "column")
        timeline, order, parts, moments, rows = Timeline(reading, numerals), Order(), [], [], []
        for block in table.read([0, position, when, date, *chosen.positions, *others]):
            if not (kept := chosen.kept(block)).any():
                continue
            block = {k: cells.keep(kept) for k, cells in block.items()}
            refuse_totals(block[0])
            if position is None or len(others) > 1:
                position = value_column(table, "values", {k: block[k] for k in others}, position)
            numerals.learn(block[k] for k in (when, None if is_text else position) if k is not None)
            cells = block[position]
            cells.refuse(~filled(cells) if not is_text else flags(cells.text.is_null()), _EMPTY)
            parts.append(_labels(cells) if is_text else numerals.read(cells))
            rows.append(cells.rows)
            if when is not None:
                moments.append(timeline.moments(block[when], None if date is None else block[date]))
                (timeline.warn_of_clock_change if sort else order.check)(moments[-1], block[when])
    if not parts:
        for problem in chosen.unseen():
            raise DataError(problem)
        raise DataError(f"{table.source} has no row to take a value from. Add rows, or filter out fewer.")
    chosen.require_all_seen()
    if len(table.names) == 1 and not where:
        _warn_of_blanks(table, np.concatenate(rows))
    if when is None:
        return np.concatenate(parts)
    by_time = np.argsort(times := np.concatenate(moments), kind="stable")
    if reading.start is not None:
        first = by_time[:1]
        _refuse_early(table.source, np.concatenate(rows)[first][0], timeline.in_model_time(times[first])[0])
    return np.concatenate(parts)[by_time]


def _warn_of_blanks(table: OpenTable, rows: np.ndarray) -> None:
    """With one column, a missing value looks like a blank row."""
    rows = np.append(table.header_row, rows)
    if (blank := rows[:-1][np.diff(rows) > 1] + 1).size:
        problem = "is blank, and gives no draw, so the later values come early. Fill it in, or remove it."
        warn_user(f"{table.source}, row {blank[0]} {problem}", ModelWarning)


def _labels(cells: Cells) -> np.ndarray:
    cells.refuse(flags(pc.match_substring(cells.text, UNDECODED)), "")
    return cells.text.to_numpy(zero_copy_only=False)
