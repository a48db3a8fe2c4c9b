"""Makes a piecewise-constant rate from a file of rates, counts or arrivals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hyipa.data.options import ReadOptions, bad_option, check_choice, spelled
from hyipa.data.series import TimeSeries, read_series
from hyipa.data.times import nanoseconds
from hyipa.errors import DataError, ModelWarning, warn_user

KINDS = ("rates", "counts", "arrivals")
GAP_FILLS = ("zero", "hold")

_GAP = 1.5
"""A spacing of this many intervals has lost a row. Less is the jitter of a logger, or a long month."""

_REGULAR_SHARE, _COMMON_SHARE = 0.75, 0.4
"""Of rates that come at the usual spacing: above the first they are samples, and above the second they may be."""

_ROUNDING = 1e-9


class Staircase(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    duration: float


def read_rates(
    file: Any,
    reading: ReadOptions,
    *,
    kind: str,
    time: str | None,
    column: str | None,
    where: Mapping[str, Any] | None,
    window: float | str | None,
    gaps: str | None,
    sort: bool,
) -> Staircase:
    """See `Trace.read`."""
    check_choice("kind", kind or "", KINDS)
    check_choice("gaps", gaps, GAP_FILLS)
    if not isinstance(where, Mapping | None):
        raise bad_option("where", where, {"detector": 16})
    width = None if window is None else _width(window, reading)
    if kind == "arrivals" and width is None:
        raise DataError(
            f"Arrivals become a rate by being counted in windows. Give their length, as in {spelled('window', 10)}."
        )
    if kind == "arrivals" and gaps == "hold":
        problem = "cannot apply to arrivals, where a window with no row has the rate 0. Leave it out."
        warn_user(f"{spelled('gaps', gaps)} {problem}", ModelWarning)
    allow_empty = gaps is not None and kind != "arrivals"
    # Amounts add up in any order. Rates out of order may be two series, of which `where` should choose one.
    sort = sort or kind != "rates"
    series = read_series(
        file,
        reading,
        kind=kind,
        time=time,
        column=column,
        where=where or {},
        allow_empty=allow_empty,
        sort=sort,
    )
    if reading.start is None and series.first > 0 and (kind != "arrivals" or 2 * series.first > series.last):
        first = np.format_float_positional(series.first, trim="-")
        fix = f"Give {spelled('start', _plain(first))} to begin there"
        fix += f", or {spelled('start', 0)} if nothing came before." if kind == "arrivals" else "."
        raise DataError(f"{series.source} starts at time {first}, and a path at 0. {fix}")
    if kind == "arrivals" and width is not None:
        steps = _count_in_windows(series, width)
    else:
        steps = _spread_over_intervals(series, kind, width, gaps)
    if steps.duration <= 0:
        fix = f"Give an earlier {spelled('start')}."
        raise DataError(f"{series.source} ends at time {series.last:g}, before a path begins. {fix}")
    return steps


def _plain(number: str) -> float:
    return float(number) if "." in number else int(number)


def _width(window: Any, reading: ReadOptions) -> float:
    try:
        width = float(window)
    except (TypeError, ValueError):
        span = nanoseconds(window, "window")
        if reading.time_unit is None:
            fix = f"Give a number, in model time, or add {spelled('time_unit')} if the times are clock times."
            raise DataError(f"{spelled('window')} is {window!r}, but model time has no unit. {fix}") from None
        width = span / nanoseconds(reading.time_unit, "time_unit")
    if not 0 < width < math.inf:
        raise bad_option("window", window, 10, "5min")
    return width


def _count_in_windows(series: TimeSeries, width: float) -> Staircase:
    """A histogram. A run of empty windows is one step, so a tiny window costs no more than the arrivals."""
    if series.last / width > 2**50:
        raise DataError(
            f"{spelled('window')} is {width:g}, too short for times up to {series.last:g}. Lengthen it."
        )
    # An arrival at 0.3 starts the fourth window of 0.1, though the quotient rounds to less than 3.
    windows, last = np.floor(series.times / width + _ROUNDING), math.floor(series.last / width + _ROUNDING)
    windows, sizes = windows[windows >= 0], series.values[windows >= 0]
    starts = np.unique(np.concatenate([[0], windows, windows[windows < last] + 1]))
    totals = np.bincount(np.searchsorted(starts, windows), sizes, len(starts))
    return Staircase(starts * width, totals / width, (last + 1) * width)


def _spread_over_intervals(series: TimeSeries, kind: str, width: float | None, gaps: str | None) -> Staircase:
    """A row's interval runs from its time to the next row's, or for the usual length if none follows it."""
    firsts = np.flatnonzero(np.diff(series.times, prepend=-np.inf) > 0)
    lasts = np.append(firsts[1:], len(series.times)) - 1
    times, spacings = series.times[firsts], np.diff(series.times[firsts])
    if width is None and not len(spacings):
        fix = f"Give it, as in {spelled('window', 10)}."
        raise DataError(f"{series.source} has only one time, so the length of its interval is unknown. {fix}")
    usual = width or float(np.quantile(spacings, 0.5, method="lower"))
    intervals = _Intervals(series.source, series.rows[firsts[1:]], spacings, usual)
    if width is not None:
        intervals.check_width()
    is_gap = spacings >= _GAP * usual
    if (is_used := is_gap & (times[1:] > 0)).any():
        regular = intervals.regular_share() if kind == "rates" and width is None else 1.0
        is_gap &= intervals.are_gaps(is_used, regular, gaps, bool(np.isnan(series.values).any()))
    if kind == "counts":
        lengths = np.append(np.where(is_gap, usual, spacings), usual)
        values = np.add.reduceat(np.nan_to_num(series.values), firsts) / lengths
        values[np.logical_and.reduceat(np.isnan(series.values), firsts)] = np.nan
    else:
        values = series.values[lasts]
    after = np.flatnonzero(is_gap)
    times, values = np.insert(times, after + 1, times[after] + usual), np.insert(values, after + 1, np.nan)
    duration = float(times[-1] + usual)
    if times[0] > 0:
        times, values = np.append(0.0, times), np.append(np.nan, values)
    if np.isnan(values[0]) and gaps != "zero":
        fix = f"Give a later {spelled('start')}, or {spelled('gaps', 'zero')}."
        raise DataError(
            f"{series.source}, row {series.rows[0]}: no value is known at time 0, up to here. {fix}"
        )
    if gaps == "zero":
        return Staircase(times, np.nan_to_num(values), duration)
    return Staircase(times[~np.isnan(values)], values[~np.isnan(values)], duration)


class _Intervals(NamedTuple):
    """How long after the one before each of `rows` comes."""

    source: str
    rows: np.ndarray
    spacings: np.ndarray
    usual: float

    def check_width(self) -> None:
        """An early row cuts the interval before it short. If most are early, the intervals have another length."""
        is_early = self.spacings * _GAP <= self.usual
        if is_early.sum() > max(len(is_early) / 2, 1):
            fix = f"Give the length of one row's interval with {spelled('window')}, or leave that out."
            raise DataError(f"{self._about(is_early.argmax())}, and most rows are as early. {fix}")

    def regular_share(self) -> float:
        """One or two like spacings are no pattern."""
        is_usual = abs(self.spacings / self.usual - 1) < 0.1
        return float(is_usual.mean()) if is_usual.sum() > 2 else 0.0

    def are_gaps(self, is_long: np.ndarray, regular: float, gaps: str | None, has_empty_cells: bool) -> bool:
        """Rates at uneven times may be the times at which the rate changed, and then no row is missing."""
        longest = self._about(np.where(is_long, self.spacings, 0).argmax())
        extent = f"gaps: {is_long.sum()}, of total length {(self.spacings[is_long] - self.usual).sum():g}"
        fix = f"Say what the rate is in a gap with {spelled('gaps', *GAP_FILLS)}"
        length = f"the length of an interval with {spelled('window')}"
        if gaps is None and regular >= _REGULAR_SHARE:
            raise DataError(f"{longest}, so data is missing ({extent}). {fix}, or give {length}.")
        if gaps is None and regular >= _COMMON_SHARE:
            warn_user(
                f"{longest}, so data may be missing ({extent}). The rate before is held. {fix}.", ModelWarning
            )
        if gaps == "zero" and regular < _COMMON_SHARE:
            outcome = "Only empty cells are gaps" if has_empty_cells else f"The rest is a gap ({extent})"
            warn_user(f"{longest}, the median of uneven spacings. {outcome}. Give {length}.", ModelWarning)
            return not has_empty_cells
        return gaps is not None

    def _about(self, k: int | np.integer) -> str:
        return (
            f"{self.source}, row {self.rows[k]}: it comes {self.spacings[k]:g} after the row before, "
            f"but an interval is {self.usual:g}"
        )
