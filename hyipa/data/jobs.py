"""Reads a table with a row for each job."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hyipa.data.cells import Cells
from hyipa.data.duplicates import COMPARED_COLUMNS, count_repeats, row_digests
from hyipa.data.filters import Where
from hyipa.data.headers import Header
from hyipa.data.job_columns import (
    MOMENTS,
    SPANS,
    Column,
    clock_spans,
    filled,
    finite_numbers,
    holds_clock,
    job_columns,
    names_arrival,
    refuse_totals,
)
from hyipa.data.numerals import Numerals
from hyipa.data.options import ReadOptions, spelled
from hyipa.data.sources import opened
from hyipa.data.times import Timeline, nanoseconds
from hyipa.errors import DataError


class JobTable(NamedTuple):
    """Jobs in the order of the file, with times in ticks from the first arrival.

    A tick is the last decimal place of the file, if it has one, so that sums keep their ties: 0.1 + 0.2 is 0.3.

    Attributes
    ----------
    starts, services
        NaN where a job never started, or never ended. `starts` is None if the file has none.
    tick, unit
        The length of a tick in the unit of the results, and the name of that unit if it is known.
    filtered, faulty
        How many rows `where` left out, and how many were skipped.
    duplicated
        How many of the other rows repeat an earlier one in every column. None if the file is too wide to look.
    """

    source: str
    columns: dict[str, str]
    arrivals: np.ndarray
    starts: np.ndarray | None
    services: np.ndarray
    tick: float
    unit: str | None
    filtered: int
    faulty: int
    duplicated: int | None


def read_jobs(
    file: Any,
    reading: ReadOptions,
    *,
    named: Mapping[str, str],
    where: Mapping[str, Any],
    duration_unit: Any,
    skip_faulty: bool,
) -> JobTable:
    with opened(
        file, Header((*named.values(), *map(str, where)), is_certain=False, tells=names_arrival), reading
    ) as table:
        columns = job_columns(table, named)
        chosen = Where(table, where)
        names = {role: table.names[column.position].strip() for role, column in columns.items()}
        if duration_unit is not None and columns.keys().isdisjoint(SPANS):
            fix = f"Leave it out, or name that column with {spelled('duration')}."
            raise DataError(f"{spelled('duration_unit')} is given, but no column of durations is read. {fix}")
        reader = _Reader(columns, reading, duration_unit, Numerals(reading.decimal, table.point_is_decimal))
        filtered, digests = 0, []
        used = [0, *chosen.positions, *(k for each in columns.values() for k in (each.position, each.date))]
        compared = range(len(table.names) if len(table.names) <= COMPARED_COLUMNS else 0)
        for whole in table.read(used, spare=compared):
            block = {k: whole[k] for k in used if k is not None}
            kept = chosen.kept(block)
            if compared:
                digests.append(row_digests(whole.values())[kept])
            refuse_totals(block[0].keep(kept))
            filtered += int((~kept).sum())
            reader.take(block if kept.all() else {k: cells.keep(kept) for k, cells in block.items()})
    if not reader.rows:
        raise DataError(f"{table.source} has no rows under its column names. Add the jobs.")
    chosen.require_all_seen()
    if not len(rows := np.concatenate(reader.rows)):
        raise DataError(f"{table.source} has no row that meets all of {spelled('where')}. Ask for less.")
    reading.check_use(table.source, table.stores, reader.has_timestamps)
    values, unit = reader.in_one_unit(table.source, names)
    ticks, tick = _in_ticks(values)
    tick /= 1 if unit is None else _seconds(unit, "time_unit")
    arrivals, starts, services, faults = _timeline(ticks, names)
    faulty = np.any(list(faults.values()), axis=0)
    if faulty.any() and (faulty.all() or not skip_faulty):
        first = faulty.argmax()
        problem = next(problem for problem, where in faults.items() if where[first])
        fix = "Check the columns" if faulty.all() else f"Correct them, or give {spelled('skip_faulty', True)}"
        count = f"Such rows are {faulty.sum():,} of {len(rows):,}."
        raise DataError(f"{table.source}, row {rows[first]}: {problem}. {count} {fix}.")
    origin = arrivals[~faulty].min()
    starts = None if starts is None else starts[~faulty] - origin
    return JobTable(
        table.source,
        names,
        arrivals[~faulty] - origin,
        starts,
        services[~faulty],
        tick,
        None if unit is None else str(unit),
        filtered,
        int(faulty.sum()),
        count_repeats(np.concatenate(digests)[~faulty]) if compared else None,
    )


def _kind(role: str) -> str:
    """All moments are written alike, since a number has no place among timestamps."""
    return "moment" if role in MOMENTS else role


def _seconds(span: Any, option: str) -> float:
    return nanoseconds(span, option) / 1e9


class _Reader:
    """Gathers each column as plain numbers, or as seconds if it holds clock times. An empty cell is NaN."""

    def __init__(
        self, columns: dict[str, Column], reading: ReadOptions, duration_unit: Any, numerals: Numerals
    ) -> None:
        self._columns, self._numerals = columns, numerals
        self._time_unit, self._duration_unit = reading.time_unit, duration_unit
        self._span_seconds = None if duration_unit is None else _seconds(duration_unit, "duration_unit")
        self._timeline = Timeline(dataclasses.replace(reading, time_unit="s"), numerals)
        self._is_clock: dict[str, bool] = {}
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self.rows: list[np.ndarray] = []

    @property
    def has_timestamps(self) -> bool:
        return self._is_clock.get(_kind("arrival"), False)

    def take(self, block: dict[int, Cells]) -> None:
        self._numerals.learn(
            block[each.position]
            for role, each in self._columns.items()
            if not self._is_clock.get(_kind(role))
        )
        self.rows.append(block[self._columns["arrival"].position].rows)
        for role, column in self._columns.items():
            known = filled(block[column.position])
            values = np.full(len(known), np.nan)
            if known.any():
                dates = None if column.date is None else block[column.date].keep(known)
                values[known] = self._read(role, block[column.position].keep(known), dates)
            self._parts[role].append(values)

    def _read(self, role: str, cells: Cells, dates: Cells | None) -> np.ndarray:
        if not self._is_clock.setdefault(_kind(role), holds_clock(cells)):
            return finite_numbers(cells, self._numerals)
        if role not in MOMENTS:
            return clock_spans(cells, self._span_seconds)
        moments = self._timeline.moments(cells, dates)
        if role == "arrival":
            self._timeline.warn_of_clock_change(moments, cells)
        return self._timeline.in_model_time(moments)

    def in_one_unit(self, source: str, names: dict[str, str]) -> tuple[dict[str, np.ndarray], Any]:
        """The columns in seconds, and the unit for results; or as they stand, and None, if none has a unit."""
        units = {role: self._unit_of(role) for role in self._columns}
        values = {role: np.concatenate(parts) for role, parts in self._parts.items()}
        if unknown := [role for role, unit in units.items() if unit is None]:
            if len(unknown) == len(units):
                return values, None
            option = "duration_unit" if unknown[0] in SPANS else "time_unit"
            other = next(names[role] for role in units if role not in unknown)
            raise DataError(
                f"{source} has plain numbers in {names[unknown[0]]!r}, which cannot be set beside the times in "
                f"{other!r}. Give their unit, as in {spelled(option, 's', 'ms')}."
            )
        seconds = {role: values[role] * _seconds(unit, "time_unit") for role, unit in units.items()}
        return seconds, self._time_unit or units["arrival"]

    def _unit_of(self, role: str) -> Any:
        if self._is_clock.get(_kind(role)):
            return "s"
        return (self._duration_unit if role in SPANS else None) or self._columns[role].unit or self._time_unit


def _in_ticks(values: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], float]:
    """Whole numbers of the coarsest decimal place that holds them all, if floats can hold those exactly."""
    known = np.concatenate([column[~np.isnan(column)] for column in values.values()])
    largest = abs(known).max(initial=0)

    def are_whole(scaled: np.ndarray) -> bool:
        return bool((abs(scaled - scaled.round()) <= 4 * np.spacing(abs(scaled))).all())

    for scale in 10.0 ** np.arange(13):
        if largest * scale < 2**52 and are_whole(known[:1000] * scale) and are_whole(known * scale):
            return {role: (column * scale).round() for role, column in values.items()}, float(1 / scale)
    return values, 1.0


def _timeline(
    ticks: dict[str, np.ndarray], names: dict[str, str]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, dict[str, np.ndarray]]:
    """The arrivals, starts and service times, and for each kind of fault the rows that have it."""
    arrivals, starts = ticks["arrival"], ticks.get("start")
    faults = {f"{names['arrival']!r} is empty": np.isnan(arrivals)}
    faults |= {f"{names[role]!r} is negative": ticks[role] < 0 for role in SPANS if role in ticks}
    if "wait" in ticks:
        starts = arrivals + ticks["wait"]
    elif "start" in ticks:
        faults[f"{names['start']!r} is earlier than {names['arrival']!r}"] = ticks["start"] < arrivals
    elif "end" in ticks:
        starts = ticks["end"] - ticks["duration"]
        rounding = 4 * np.spacing(abs(ticks["end"])) * (ticks["end"] % 1 != 0)
        problem = f"{names['end']!r} less {names['duration']!r} is earlier than {names['arrival']!r}"
        faults[problem] = starts < arrivals - rounding
        starts = np.maximum(starts, arrivals)
    if "duration" in ticks:
        return arrivals, starts, ticks["duration"], faults
    services = ticks["end"] - starts
    faults[f"{names['end']!r} is earlier than the start in {names.get('start') or names['wait']!r}"] = (
        services < 0
    )
    return arrivals, starts, services, faults
