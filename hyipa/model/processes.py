"""Piecewise-constant input processes, for `model.signal`."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from hyipa.errors import DataError, refuse, user_place
from hyipa.model.draws import Table
from hyipa.model.laws import PROBABILITY_SLACK
from hyipa.model.values import Value, as_expression, as_list
from hyipa.storage import stored


@stored
class Process:
    """An input that holds a value between jumps."""

    _expressions: tuple[sp.Expr, ...]


def _holding_time(value: Value, subject: str) -> sp.Expr:
    duration = as_expression(value, subject)
    if duration.is_number and not duration > 0:
        raise refuse(subject, f"is {float(duration):g}. Give a positive time, or a draw.")
    return duration


class Jumps(Process):
    """Takes a new `value` at time 0 and after each holding time `every`. Both may be draws."""

    def __init__(self, value: Value, every: Value) -> None:
        self._value = as_expression(value, "the value of hy.Jumps")
        self._every = _holding_time(every, "`every` of hy.Jumps")
        self._expressions = (self._value, self._every)

    def __repr__(self) -> str:
        return f"Jumps({self._value}, every={self._every})"


class OnOff(Process):
    """Is `high` for a time `on`, then `low` for a time `off`, and so on. All four may be draws."""

    def __init__(self, high: Value, low: Value = 0, *, on: Value, off: Value) -> None:
        self._high = as_expression(high, "`high` of hy.OnOff")
        self._low = as_expression(low, "`low` of hy.OnOff")
        self._on = _holding_time(on, "`on` of hy.OnOff")
        self._off = _holding_time(off, "`off` of hy.OnOff")
        self._expressions = (self._high, self._low, self._on, self._off)

    def __repr__(self) -> str:
        return f"OnOff({self._high}, {self._low}, on={self._on}, off={self._off})"


class MarkovModulated(Process):
    """Is `values[i]` while a Markov chain with the given `generator` is in state i. It starts in state 0."""

    _stays: tuple[sp.Expr, ...] = ()
    """If they are recorded, the time in each state."""
    _entered: tuple[sp.Expr, ...] = ()
    """If they are recorded, the `Sequence` of the states entered."""

    def __init__(self, values: Iterable[Value], generator: Any) -> None:
        subject = "hy.MarkovModulated"
        self._values = tuple(
            as_expression(value, f"a value of {subject}") for value in as_list(values, subject)
        )
        size = len(self._values)
        rows = generator.tolist() if hasattr(generator, "tolist") else generator
        if not size or np.shape(np.array(rows, dtype=object)) != (size, size):
            raise refuse(subject, f"has {size} values, so its generator must be a {size} by {size} matrix.")
        self._generator = tuple(
            tuple(as_expression(rate, f"a rate of {subject}") for rate in row) for row in rows
        )
        for i, row in enumerate(self._generator):
            if any(rate.is_number and not 0 <= rate < sp.oo for j, rate in enumerate(row) if j != i):
                fix = "Rates off the diagonal must be finite and not negative."
                raise refuse(subject, f"has {list(row)} as row {i} of its generator. {fix}")
            total = sp.expand(sp.Add(*row))
            largest = max(abs(c) for rate in row for c in sp.expand(rate).as_coefficients_dict().values())
            if any(abs(c) > PROBABILITY_SLACK * largest for c in total.as_coefficients_dict().values()):
                fix = "Put minus the sum of the other rates on the diagonal."
                raise refuse(subject, f"has a generator whose row {i} sums to {total}, not 0. {fix}")
        self._expressions = (*self._values, *(rate for row in self._generator for rate in row))

    @property
    def _leaving(self) -> list[sp.Expr]:
        return [sp.Add(*row[:i], *row[i + 1 :]) for i, row in enumerate(self._generator)]

    @property
    def _has_choice(self) -> bool:
        exits = ([*row[:i], *row[i + 1 :]] for i, row in enumerate(self._generator))
        return any(sum(not rate.is_zero for rate in row) > 1 for row in exits)

    @property
    def _is_recorded(self) -> bool:
        return bool(self._stays and (self._entered or not self._has_choice))

    def _with(self, **fields: Any) -> MarkovModulated:
        twin = copy.copy(self)
        vars(twin).update(fields)
        rates = (rate for row in twin._generator for rate in row)
        twin._expressions = (*twin._values, *rates, *twin._stays, *twin._entered)
        return twin

    def __repr__(self) -> str:
        recorded = [word for word, given in (("stays", self._stays), ("states", self._entered)) if given]
        note = f" with recorded {' and '.join(recorded)}" * bool(recorded)
        return f"MarkovModulated({list(self._values)}, {[list(row) for row in self._generator]}){note}"


class Trace(Process):
    """Holds each of `values` from its time on. Of several values at one time, the last holds.

    The first time must be 0 or earlier, so that the input is known from the start. The last value holds
    for ever.

    Attributes
    ----------
    times, values
        Read-only arrays of the steps, with times that rise from 0.
    duration
        When the data ends: the last time, or for a trace from `read` the end of its last interval.
    """

    def __init__(self, times: Iterable[float], values: Iterable[float]) -> None:
        subject = f"hy.Trace ({user_place()})"
        when, what = _column(times, "times", subject), _column(values, "values", subject)
        if len(when) != len(what) or not len(when):
            raise DataError(
                f"{subject} has {len(when)} times and {len(what)} values. Give as many of each, at least one."
            )
        if (backward := np.flatnonzero(np.diff(when) < 0)).size:
            i = backward[0] + 1
            raise DataError(
                f"{subject} has time {when[i]:g} at position {i}, after {when[i - 1]:g}. Sort it by time."
            )
        if when[0] > 0:
            raise DataError(
                f"{subject} starts at time {when[0]:g}, so its value at time 0 is unknown. "
                "Add a value at time 0, or subtract the first time from all."
            )
        when = np.maximum(when, 0)
        last_of_its_time = np.append(np.diff(when) > 0, True)
        self._ends = Table(np.append(when[last_of_its_time][1:], np.inf))
        self._values = Table(what[last_of_its_time])
        self._expressions = (self._ends, self._values)
        self.times, self.values = when[last_of_its_time], what[last_of_its_time]
        self.times.flags.writeable = self.values.flags.writeable = False
        self.duration = float(when[-1])

    @classmethod
    def read(
        cls,
        file: Any,
        *,
        kind: str,
        time: str | None = None,
        column: str | None = None,
        where: Mapping[str, Any] | None = None,
        window: float | str | None = None,
        gaps: str | None = None,
        sort: bool = False,
        time_unit: str | None = None,
        start: Any = None,
        decimal: str | None = None,
        dates: str | None = None,
        timezone: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Trace:
        """Read a rate from a CSV, TSV, xlsx or Parquet file, an open stream or a DataFrame.

        Parameters
        ----------
        kind
            What a row is. "rates": the rate from its time on, per unit of model time. "counts": the amount
            in the interval that starts at its time. "arrivals": one arrival; the rate is the amount in each
            `window`, over its length. Counts and arrivals keep their total.
        time, column
            The columns of times and of values, if their names leave a doubt. For arrivals, `column` gives
            their sizes, which are otherwise 1.
        where
            Keeps the rows that have these values, as in `{"detector": 16}` or `{"detector": [16, 17]}`.
        window
            The length of an interval, in model time or as in "5min". Arrivals need it. For rates and counts
            it is by default the median spacing of the rows.
        gaps
            The rate where a row or its value is missing: "zero", or "hold" for the rate before. Without it,
            a gap is an error.
        sort
            Puts rates in order of time. Counts and arrivals always are.
        time_unit
            How long one unit of model time is, as in "s" or "5min". Clock timestamps need it.
        start
            The time in the file that is model time 0. By default it is the earliest timestamp, or the
            number 0.
        decimal, dates, timezone, encoding, sheet
            Settle what a file leaves open: "." or ","; "dmy", "mdy" or "ymd"; the zone of timestamps that
            name none; a code page such as "cp1252"; the name of a sheet, or its number from 1.
        """
        from hyipa.data.options import ReadOptions
        from hyipa.data.rates import read_rates

        reading = ReadOptions(time_unit, start, decimal, dates, timezone, encoding, sheet)
        steps = read_rates(
            file,
            reading,
            kind=kind,
            time=time,
            column=column,
            where=where,
            window=window,
            gaps=gaps,
            sort=sort,
        )
        trace = cls(steps.times, steps.values)
        trace.duration = steps.duration
        return trace

    def __repr__(self) -> str:
        return f"Trace({self._values})"


def _column(items: Iterable[float], name: str, subject: str) -> np.ndarray:
    try:
        given = np.asarray(items if hasattr(items, "__len__") else list(items))
        if given.dtype.kind in "mM":
            raise TypeError("clock times have no unit in a model")
        column = given.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{subject} has {name} that are not numbers ({error}). Give numbers.") from None
    if column.ndim != 1:
        raise DataError(f"{subject} has {name} of shape {column.shape}. Give a flat list.")
    if (bad := np.flatnonzero(~np.isfinite(column))).size:
        raise DataError(
            f"{subject} has {column[bad[0]]} at position {bad[0]} of its {name}. Remove or replace it."
        )
    return column
