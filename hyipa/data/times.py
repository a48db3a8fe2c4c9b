"""Turns a column of numbers or clock timestamps into model time."""

from __future__ import annotations

import datetime
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import Cells, flags
from hyipa.data.clock import SECOND, Clock
from hyipa.data.numerals import Numerals, looks_like_number
from hyipa.data.options import ReadOptions, bad_option, spelled
from hyipa.errors import DataError, ModelWarning, warn_user

_HOUR = 3600 * SECOND
_UNITS = {
    "ns|nanoseconds?": 1,
    "us|µs|μs|microseconds?": 10**3,
    "ms|milliseconds?": 10**6,
    "s|secs?|seconds?": SECOND,
    "mins?|minutes?": 60 * SECOND,
    "h|hrs?|hours?": _HOUR,
    "d|days?": 86_400 * SECOND,
    "weeks?": 7 * 86_400 * SECOND,
}


def nanoseconds(span: Any, option: str) -> float:
    """The length of a span such as "5min"."""
    length = 0.0
    if isinstance(span, datetime.timedelta):
        length = span / datetime.timedelta(microseconds=1) * 1000
    for names, unit in _UNITS.items():
        if found := re.fullmatch(rf"\s*(\d+\.?\d*|\.\d+)?\s*(?:{names})\s*", str(span).lower()):
            length = float(found[1] or 1) * unit
    if length <= 0:
        raise bad_option(option, span, "s", "5min", "h", "day")
    return length


class Timeline:
    """Reads the times of one file. Its first row decides whether they are numbers or clock timestamps."""

    def __init__(self, reading: ReadOptions, numerals: Numerals) -> None:
        self._start, self._numerals, self._clock = reading.start, numerals, Clock(reading)
        self._unit = None if reading.time_unit is None else nanoseconds(reading.time_unit, "time_unit")
        self._origin: float | None = None
        self._is_checked = self._has_skipped = False

    def read(self, cells: Cells, dates: Cells | None = None) -> np.ndarray:
        """`dates` is a column beside the times, which is used if they are times of day alone."""
        return self.in_model_time(self.moments(cells, dates))

    def moments(self, cells: Cells, dates: Cells | None = None) -> np.ndarray:
        """The times as written, or whole nanoseconds: sorting them first loses no digit."""
        empty = (cells.array if cells.all_numbers else cells.text).is_null(nan_is_null=True)
        cells.refuse(flags(empty), "but every row needs a time. Fill it in, or remove the row.")
        if not self._is_checked:
            self._check_unit(cells)
            self._is_checked = True
        if self._unit is not None:
            moments = self._clock.read(_with_dates(cells, dates))
            if self._clock.has_date and not (self._clock.has_zone or self._has_skipped):
                self._warn_of_skipped_hour(moments, cells)
            return moments
        times = self._numerals.read(cells)
        cells.refuse(~np.isfinite(times), "but a time must be finite. Correct it, or remove the row.")
        return times

    def in_model_time(self, moments: np.ndarray) -> np.ndarray:
        """Without `start`, the first timestamp that this is given becomes time 0."""
        if self._origin is None and self._unit is None:
            self._origin = self._start_number()
        elif self._origin is None:
            self._origin = int(moments[0]) if self._start is None else self._start_moment()
        return (moments - self._origin) / (self._unit or 1)

    def warn_of_clock_change(self, moments: np.ndarray, cells: Cells) -> None:
        """Rows that are about to be sorted may be out of order only because summer time or the day ended."""
        steps = np.diff(moments)
        if self._unit is None or not 0 < len(backward := np.flatnonzero(steps < 0)) < len(steps) / 2:
            return
        if not self._clock.has_date:
            # In a file that is in no order, such steps are common, and go forward too.
            if steps.min() < -12 * _HOUR and len(backward) < len(steps) / 4:
                problem = (
                    "which is over 12 hours earlier than the row before. It is taken to be of the same day. "
                    "If the rows pass midnight, add a column 'date'."
                )
                warn_user(str(cells.error(steps.argmin() + 1, problem)), ModelWarning)
            return
        if self._clock.has_zone:
            return
        landings = pd.DatetimeIndex(moments[backward + 1].astype("datetime64[ns]"))
        is_then = (
            (landings.day_of_week == 6) & landings.hour.isin([1, 2, 3]) & landings.month.isin([4, 10, 11])
        )
        if (suspects := backward[is_then & (steps[backward] >= -_HOUR)]).size:
            problem = (
                "which is earlier than the row before, at an hour when clocks go back. It is taken as written. "
                f"If they did go back, name the zone, as in {spelled('timezone', 'Europe/Paris')}."
            )
            warn_user(str(cells.error(suspects[0] + 1, problem)), ModelWarning)

    def _warn_of_skipped_hour(self, moments: np.ndarray, cells: Cells) -> None:
        """Rows that come often may lack an hour only because summer time began."""
        order = np.argsort(moments, kind="stable")
        steps = np.diff(moments[order])
        for at in np.flatnonzero((steps >= _HOUR) & (steps < 1.5 * _HOUR)).tolist():
            before, after = (pd.Timestamp(moments[order[k]]) for k in (at, at + 1))
            is_then = after.day_of_week == 6 and after.month in (3, 9, 10) and after.hour in (2, 3, 4)
            near = np.delete(steps[max(at - 10, 0) : at + 11], min(at, 10))
            if is_then and after.hour - before.hour == 2 and len(near) >= 5 and near.max() < _HOUR / 2:
                problem = (
                    "which follows an hour with no rows, when clocks go forward. It is taken as written. Name "
                    f"the zone, as in {spelled('timezone', 'Europe/Paris')}, or 'UTC' if they did not."
                )
                warn_user(str(cells.error(order[at + 1], problem)), ModelWarning)
                self._has_skipped = True
                return

    def _check_unit(self, cells: Cells) -> None:
        first = cells.keep(np.arange(len(cells.rows)) == 0)
        is_stored = pa.types.is_temporal(first.array.type)
        is_number = not is_stored and (first.all_numbers or looks_like_number(first.text)[0])
        if is_number and self._unit is not None:
            fix = f"Leave out {spelled('time_unit')}, which is for clock timestamps."
            raise first.error(0, f"a plain number, which is taken as model time. {fix}")
        is_clock = is_stored or re.search(
            r"\d:\d\d|\d[-/. ]\w+[-/., ]+\d|\d{8}T|\d, \d{4}", first.text[0].as_py()
        )
        if not is_number and is_clock and self._unit is None:
            fix = f"Say how long one unit of model time is, as in {spelled('time_unit', 's', '5min')}."
            raise first.error(0, f"a clock time. {fix}")

    def _start_number(self) -> float:
        try:
            start = 0.0 if self._start is None else float(self._start)
        except (TypeError, ValueError):
            start = math.nan
        if not math.isfinite(start):
            raise DataError(
                f"{spelled('start')} is {self._start!r}, but the times are numbers. Give a number."
            )
        return start

    def _start_moment(self) -> int:
        cells = Cells("", "", np.zeros(1, int), pa.array([str(self._start).strip() or "?"]))
        try:
            return int(self._clock.read(cells)[0])
        except DataError as error:
            raise DataError(spelled("start") + str(error).partition("''")[2]) from None


def _with_dates(times: Cells, dates: Cells | None) -> Cells:
    if dates is None or not re.match(r"\d\d?:", times.text[0].as_py()):
        return times
    dates.refuse(flags(dates.text.is_null()), "but every row needs its date. Fill it in, or remove the row.")
    # A spreadsheet stores a date as its midnight.
    days = pc.replace_substring_regex(dates.text, r" 00:00:00(\.0+)?$", "")
    return Cells(times.source, times.name, times.rows, pc.binary_join_element_wise(days, times.text, " "))


class Order:
    """Refuses times that go back, within a block or from one to the next."""

    def __init__(self) -> None:
        self._time: Any = None
        self._row, self._shown = 0, ""

    def check(self, times: np.ndarray, cells: Cells) -> None:
        before = np.append(times[:1] if self._time is None else self._time, times)[: len(times)]
        if (backward := np.flatnonzero(times < before)).size:
            if (position := backward[0]) > 0:
                self._remember(times, cells, position - 1)
            fix = f"Sort the rows by time, or have them sorted with {spelled('sort', True)}."
            if ":" in self._shown:
                fix += (
                    f" If the clocks went back, name the zone, as in {spelled('timezone', 'Europe/Paris')}."
                )
            raise cells.error(position, f"which is earlier than {self._shown!r} in row {self._row}. {fix}")
        if len(times):
            self._remember(times, cells, len(times) - 1)

    def _remember(self, times: np.ndarray, cells: Cells, position: int) -> None:
        self._time, self._row = times[position], cells.rows[position]
        self._shown = cells.array[position : position + 1].cast(pa.string())[0].as_py().strip()
