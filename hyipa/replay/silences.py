"""Notices a log that is silent for long at either end, as one is that begins late or stops early."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hyipa.data.options import spelled
from hyipa.replay.running import Gradient

_ENOUGH = 10
"""So many gaps between rows show how long one can be."""
_ALARMING = 2
"""Times the longest gap. Of n Poisson gaps, chance exceeds that in about 2 logs in n squared."""
_UNUSUAL, _SLIGHT, _TELLING = 0.05, 0.005, 0.1
"""The chance of a silence that deserves a note, the share of the time below which it does not, and the share of a
derivative for which even a usual one does."""
_KEPT = 1000


class Silences:
    """No row can contradict a silence, so it is only compared with the gaps between the rows."""

    def __init__(self) -> None:
        self.first = self.last = 0.0
        self._longest = np.zeros(1)
        self._count = self._rows = 0

    def note(self, times: np.ndarray) -> None:
        if not len(times):
            return
        if not self._rows:
            self.first = self.last = float(times[0])
        gaps = np.diff(times, prepend=self.last)
        self.last, self._longest = float(times[-1]), np.sort(np.append(self._longest, gaps))[-_KEPT:]
        self._count, self._rows = self._count + int(np.count_nonzero(gaps)), self._rows + len(times)

    def _is_unusual(self, silence: float) -> bool:
        """Whether a moment picked at random is seldom so far from the next row."""
        span = self.last - self.first
        if self._count < _ENOUGH:
            return bool(self._count and silence > 0 and (1 + silence / span) ** -self._count < _UNUSUAL / 5)
        is_long = silence > max(_SLIGHT, 1 / self._count) * span
        is_rare = np.maximum(self._longest - silence, 0).sum() < _UNUSUAL * span
        return bool((is_long and is_rare) or silence > self._longest[-1])

    def _is_alarming(self, silence: float) -> bool:
        return bool(self._count >= _ENOUGH and silence > _ALARMING * self._longest[-1])

    def _hidden(self, silence: float) -> str:
        rows = max(round(silence * (self._rows - 1) / (self.last - self.first)), 1)
        return f"At the log's pace, that stretch would hold about {rows:,} row{'s' * (rows > 1)}"

    def at_start(self) -> Iterator[tuple[str, bool]]:
        """A doubt in words, and whether it deserves a warning."""
        if self._is_unusual(self.first):
            yield (
                f"The first row comes only at t = {self.first:.10g}, and nothing is taken to have happened before. "
                f"{self._hidden(self.first)}, on which later derivatives may depend too. If the log begins mid-run, "
                f"say so with {spelled('midrun', True)}.",
                self._is_alarming(self.first),
            )

    def at_end(self, horizon: float, before: Gradient, after: Gradient) -> Iterator[tuple[str, bool]]:
        """The gradients are those at the last row and at the horizon."""
        silence, share, change = horizon - self.last, 0.0, ""
        for cost, row in before.items():
            scale = max(map(abs, [*row.values(), *after[cost].values()]), default=0.0)
            for name, old in row.items():
                if (moved := abs(after[cost][name] - old)) > share * scale:
                    share = moved / scale
                    change = f", and it takes d {cost}/d {name} from {old + 0.0:.4g} to {after[cost][name] + 0.0:.4g}"
        is_telling = self._count >= _ENOUGH and share > _TELLING
        if self._is_unusual(silence) or (is_telling and silence * self._count > self.last - self.first):
            yield (
                f"The last row is at t = {self.last:.10g}, and nothing random is taken to have happened after. "
                f"{self._hidden(silence)}{change}. If the log ends early, give an earlier horizon.",
                self._is_alarming(silence),
            )
