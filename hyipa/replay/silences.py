"""Notices a log that is silent for long at either end, as one is that begins late or stops early."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_ENOUGH = 10
"""So many gaps between rows show how long one can be."""
_ALARMING = 2
"""Times the longest gap. Of n Poisson gaps, chance exceeds that in about 2 logs in n squared."""


class Silences:
    """No row can contradict a silence, so it is only compared with the gaps between the rows."""

    def __init__(self) -> None:
        self._first = self._last = self._longest = 0.0
        self._count, self._is_empty = 0, True

    def note(self, times: np.ndarray) -> None:
        if not len(times):
            return
        if self._is_empty:
            self._first = self._last = float(times[0])
        gaps = np.diff(times, prepend=self._last)
        self._last, self._longest = float(times[-1]), max(self._longest, float(gaps.max()))
        self._count, self._is_empty = self._count + int(np.count_nonzero(gaps)), False

    def doubts(self, start: float | None, end: float | None) -> Iterator[tuple[str, bool]]:
        """Each in words, and whether it deserves a warning. An end that is None is not in doubt."""
        if self._count < _ENOUGH:
            return
        if start is not None and (silence := self._first - start) > self._longest:
            yield (
                f"The first row comes only at t = {self._first:.10g}, and nothing is taken to have happened "
                "before. If the log begins mid-run, say so with `midrun`.",
                silence > _ALARMING * self._longest,
            )
        if end is not None and (silence := end - self._last) > self._longest:
            yield (
                f"The last row is at t = {self._last:.10g}, and nothing random is taken to have happened "
                "after. If the log ends early, give an earlier horizon.",
                silence > _ALARMING * self._longest,
            )
