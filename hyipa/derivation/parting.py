"""Finds the event at which two estimators part. A path cut off early is a path, so both can be run on it."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hyipa.derivation.compared_sides import ByHand, Generated, entry_name
from hyipa.derivation.comparison import Parting
from hyipa.errors import some_of

_MOST_CUTS_IN_TURN, _EARLY_CUTS = 1000, 6
_EVENTS_SHOWN_LATER = 2

Differs = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Cut(NamedTuple):
    rows: int
    time: float
    first_row: int | None
    """The first event of the latest instant."""
    is_at_event: bool
    """Whether it lies just after that instant, and not just before the next."""


def _cuts(times: list[float], end: float) -> list[Cut]:
    """Both sides of each instant, and the end."""
    cuts, first_row = [], None
    for row, time in enumerate(times):
        if row == 0 or time > times[row - 1]:
            cuts += [Cut(row, time, first_row, False), Cut(bisect.bisect_right(times, time), time, row, True)]
            first_row = row
    last = [] if times[-1:] == [end] else [Cut(len(times), end, first_row, False)]
    return [cut for cut in cuts + last if cut.time > 0 or end == 0]


def _has_nan(values: np.ndarray | None) -> bool:
    return values is not None and bool(np.isnan(values).any())


class Search:
    """Runs both sides on the cuts of one path."""

    def __init__(
        self, by_hand: ByHand, generated: Generated, differs: Differs, log: pd.DataFrame, end: float
    ) -> None:
        self._by_hand, self._generated, self._differs, self._log, self._end = (
            by_hand,
            generated,
            differs,
            log,
            end,
        )
        self._cuts = _cuts(log["time"].tolist(), end)
        self._theirs: list[np.ndarray] = []
        self._mine: dict[int, np.ndarray | None] = {}

    def result(self, path: int) -> tuple[Parting, list[str], list[tuple[float, str, float, float]]] | None:
        """The parting, its story in words, and the values near it. None if they do not differ after all."""
        if (index := self._first()) is None:
            return None
        cut, mine, theirs = self._cuts[index], self._hand(index), self._theirs[index]
        assert mine is not None
        position = int(np.argmax(self._differs(mine, theirs)))
        entry, row = self._by_hand.entries[position], cut.first_row
        event, time = (None, 0.0) if row is None else (self._log["event"][row], float(self._log["time"][row]))
        values = float(mine[position]), float(theirs[position])
        parting = Parting(path, row, event, time, *entry, *values, self._log)
        story = f"On path {path}, {entry_name(entry)} parts {self._where(cut, time)}"
        return parting, [story, *self._caveats(index)], self._nearby(index, position)

    def parts_early(self) -> bool:
        return any(map(self._is_apart, range(min(len(self._cuts), _EARLY_CUTS))))

    def _first(self) -> int | None:
        """In turn, since a difference may pass; then by halving, since each try costs the length of the log."""
        low, high = min(len(self._cuts), _MOST_CUTS_IN_TURN), len(self._cuts) - 1
        if (found := next(filter(self._is_apart, range(low)), None)) is not None:
            return found
        if not self._is_apart(high):
            return None
        return bisect.bisect_left(range(high), True, lo=low, key=self._is_apart)

    def _is_apart(self, index: int) -> bool:
        mine, theirs = self._hand(index), self._reference(index)
        return mine is not None and bool(self._differs(mine, theirs).any())

    def _reference(self, index: int) -> np.ndarray:
        while len(self._theirs) <= index:
            cut = self._cuts[len(self._theirs)]
            self._theirs.append(self._generated(cut.rows, cut.time))
        return self._theirs[index]

    def _hand(self, index: int) -> np.ndarray | None:
        """None where the function fails, as one may that expects a first row or a whole cycle.

        A NaN is such a failure too, unless the whole path gives one.
        """
        if index not in self._mine:
            cut = self._cuts[index]
            # A function may well leave out the events at its horizon.
            time = min(math.nextafter(cut.time, math.inf), self._end) if cut.is_at_event else cut.time
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._mine[index] = self._by_hand(self._log.iloc[: cut.rows], time)
            except Exception:
                self._mine[index] = None
            last = len(self._cuts) - 1
            if index < last and _has_nan(self._mine[index]) and not _has_nan(self._hand(last)):
                self._mine[index] = None
        return self._mine[index]

    def _names(self, cut: Cut) -> str:
        return some_of(map(repr, self._log["event"][cut.first_row : cut.rows]), 4)

    def _where(self, cut: Cut, time: float) -> str:
        if cut.first_row is None:
            return "before any event. Look at the derivatives at time 0, and at their flow."
        place = f"{self._names(cut)} (row {cut.first_row}, t = {time:.6g})"
        if cut.is_at_event:
            return f"at {place}."
        return f"in the stretch after {place}. Look at the derivatives that it leaves, and at their flow."

    def _caveats(self, index: int) -> list[str]:
        earlier = [i for i in self._mine if i < index]
        failed = sum(self._mine[i] is None or not np.isfinite(self._theirs[i]).all() for i in earlier)
        caveats = []
        if failed:
            caveats.append(
                f"They may part sooner: at {failed:,} of the {len(earlier):,} earlier cuts of this path, "
                "your function or the generated estimator gave no value."
            )
        if len(earlier) < index:
            caveats.append("They may also part sooner and meet again: not every earlier event was tried.")
        return caveats

    def _nearby(self, index: int, position: int) -> list[tuple[float, str, float, float]]:
        later = [i for i in range(index + 1, min(index + 9, len(self._cuts))) if self._cuts[i].is_at_event]
        rows = []
        for i in [*range(max(index - 1, 0), index + 1), *later[:_EVENTS_SHOWN_LATER]]:
            cut, mine = self._cuts[i], self._hand(i)
            if cut.is_at_event:
                what = f"after {self._names(cut)}"
            else:
                what = (
                    f"before {self._log['event'][cut.rows]!r}" if cut.rows < len(self._log) else "at its end"
                )
            if mine is not None:
                rows.append((cut.time, what, float(mine[position]), float(self._reference(i)[position])))
        return rows
