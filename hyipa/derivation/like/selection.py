"""Chooses the members that a miniature keeps, and says which of them stand for the others."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from hyipa.derivation.like.likeness import Likeness
from hyipa.derivation.like.members import shorter_way

_LONGEST_PERIOD = 4


class Selection:
    """Of each run of like members, `length` are kept, or all for None. The middle one stands for those left out.

    Where members read their neighbours, a run is unbroken, and its unit may be several members that take turns.
    """

    def __init__(self, likeness: Likeness, length: int | None) -> None:
        self.likeness = likeness
        self.stands_for = {position: [position] for position in range(len(likeness.kinds))}
        self.shortened: set[int] = set()
        """The members of runs that have lost some."""
        for run, period in self._runs() if length else ():
            assert length is not None
            head = (length // 2 + 1) * period
            lost = (len(run) // period - length) * period
            for place in range(head, head + lost):
                self.stands_for[run[head - period + place % period]] += self.stands_for.pop(run[place])
            self.shortened.update(run if lost > 0 else ())
        self.kept = list(self.stands_for)
        self._places = {position: place for place, position in enumerate(self.kept)}

    def _runs(self) -> Iterator[tuple[list[int], int]]:
        kinds, start = self.likeness.kinds, 0
        if not self.likeness.reach:
            yield from ((positions, 1) for positions in self.likeness.alike.values())
            return
        while start < len(kinds):
            ends = {period: _end_of_run(kinds, start, period) for period in range(1, _LONGEST_PERIOD + 1)}
            period = max(ends, key=lambda period: (ends[period] - start) // period)
            is_run = ends[period] - start >= 3 * period
            if is_run:
                yield list(range(start, ends[period])), period
            start = ends[period] if is_run else start + 1

    def neighbour(self, reader: int, read: int) -> int:
        """The kept member that lies from `reader` as `read` does in the whole model."""
        offset = self.likeness.members.offset(reader, read)
        return self.kept[(self._places[reader] + offset) % len(self.kept)]

    def offset(self, origin: int, position: int) -> int:
        """From one kept member to another, among those that are kept."""
        return shorter_way(self._places[position] - self._places[origin], len(self.kept))


def _end_of_run(kinds: list[int], start: int, period: int) -> int:
    repeats = itertools.takewhile(lambda i: kinds[i] == kinds[i - period], range(start + period, len(kinds)))
    return min(start + period + sum(1 for _ in repeats), len(kinds))
