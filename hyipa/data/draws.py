"""Reads the values of a draw from one column."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.data.filters import Where
from hyipa.data.headers import Header
from hyipa.data.job_columns import refuse_totals
from hyipa.data.numerals import Numerals
from hyipa.data.options import ReadOptions, check_choice, spelled
from hyipa.data.series import read_series
from hyipa.data.sources import opened
from hyipa.errors import DataError

KINDS = ("values", "repeated", "times", "gaps")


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
    check_choice("kind", kind, KINDS)
    common: dict[str, Any] = {"where": where, "sort": sort}
    if kind in ("times", "gaps"):
        moments = time if column is None else column
        series = read_series(
            file, reading, kind="arrivals", time=moments, column=None, allow_empty=False, **common
        )
        if kind == "times" and series.times[0] < 0:
            fix = f"Give an earlier {spelled('start')}, or leave the row out."
            raise DataError(f"{series.source}, row {series.rows[0]}: its time is before time 0. {fix}")
        return np.append(np.diff(series.times, prepend=[0.0] * (kind == "times")), np.inf)
    if time is None and not sort:
        return _in_file_order(file, reading, column, where)
    series = read_series(file, reading, kind="rates", time=time, column=column, allow_empty=True, **common)
    if (empty := np.isnan(series.values)).any():
        fix = "Fill it in, or remove the row."
        raise DataError(f"{series.source}, row {series.rows[empty].min()}: the value is empty. {fix}")
    return series.values


def _in_file_order(
    file: Any, reading: ReadOptions, column: str | None, where: Mapping[str, Any]
) -> np.ndarray:
    named = tuple(str(name) for name in (column, *where) if name is not None)
    with opened(file, Header(named, is_certain=False), reading) as table:
        chosen, numerals, parts = Where(table, where), Numerals(reading.decimal, table.point_is_decimal), []
        others = [k for k, name in enumerate(table.names) if name.strip() and k not in chosen.positions]
        if column is None and len(others) != 1:
            fix = f"Name that of the values with {spelled('column')}."
            raise DataError(f"{table.source} has the columns {table.listed()}. {fix}")
        position = others[0] if column is None else table.require(str(column), "column")
        for block in table.read([0, position, *chosen.positions]):
            cells = block[position].keep(kept := chosen.kept(block))
            refuse_totals(block[0].keep(kept))
            numerals.learn([cells])
            parts.append(numerals.read(cells))
            cells.refuse(np.isnan(parts[-1]), "but every draw needs a value. Fill it in, or remove the row.")
    if parts:
        chosen.require_all_seen()
    if not sum(map(len, parts)):
        raise DataError(f"{table.source} has no row to take a value from. Add rows, or filter out fewer.")
    return np.concatenate(parts)
