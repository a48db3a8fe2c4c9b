"""Plans the sparse factorisation of a group's Jacobian: the order of the pivots, and where zeros fill in."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple


class Pivot(NamedTuple):
    """A diagonal entry, and the columns of its row that are eliminated before it and after it."""

    row: int
    lower: list[int]
    upper: set[int]


def plan_elimination(pattern: Sequence[set[int]]) -> list[Pivot]:
    """For the columns that each row holds, diagonal pivots in the order of Markowitz (1957)."""
    pivots = [Pivot(i, [], row - {i}) for i, row in enumerate(pattern)]
    readers: list[set[int]] = [set() for _ in pivots]
    for pivot in pivots:
        for column in pivot.upper:
            readers[column].add(pivot.row)

    def work(i: int) -> tuple[int, int]:
        return len(pivots[i].upper) * len(readers[i]), i

    waiting = sorted(map(work, range(len(pivots))))
    order: dict[int, Pivot] = {}
    while waiting:
        _, i = entry = heapq.heappop(waiting)
        if i in order or entry != work(i):
            continue
        order[i] = pivots[i]
        for row in readers[i]:
            pivots[row].lower.append(i)
            pivots[row].upper.update(pivots[i].upper)
            pivots[row].upper.difference_update((i, row))
        for column in pivots[i].upper:
            readers[column] |= readers[i]
            readers[column] -= {i, column}
        for neighbour in readers[i] | pivots[i].upper:
            heapq.heappush(waiting, work(neighbour))
    return list(order.values())
