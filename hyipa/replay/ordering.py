"""Searches for an order of an instant's rows that the model allows, where the obvious one fails."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

from hyipa.replay.misfits import Misfit, Row, UnknownEvent

Outcome = TypeVar("Outcome")

_NEIGHBOURS = 3
"""How far from a refused row another may be, to be moved in its stead."""
MOST_ATTEMPTS = 400


def in_possible_order(
    attempt: Callable[[list[Row], bool], Outcome], rows: list[Row], resolution: float, attempts: int
) -> tuple[Outcome, list[Row]]:
    """Moves or drops one row at a time, for as long as that gets further.

    `attempt(rows, is_literal)` raises `Misfit` or changes nothing. With `is_literal` it keeps to their order.
    """
    try:
        return attempt(rows, False), rows
    except UnknownEvent:
        raise
    except Misfit as misfit:
        best = misfit
    with contextlib.suppress(Misfit):
        return attempt(rows, True), rows
    others = _other_orders(rows, best.row, resolution)
    for _ in range(attempts):
        if (order := next(others, None)) is None:
            break
        try:
            return attempt(order, False), order
        except Misfit as misfit:
            if misfit.left < best.left:
                best, others = misfit, _other_orders(order, misfit.row, resolution)
    raise best


def _other_orders(rows: list[Row], refused: Row | None, resolution: float) -> Iterator[list[Row]]:
    def by_distance(index: int) -> list[int]:
        return sorted(range(len(rows)), key=lambda other: abs(other - index))

    at = next(i for i, row in enumerate(rows) if row is refused)
    if any(rows[at].repeats(row, resolution) for row in rows if row is not refused):
        yield rows[:at] + rows[at + 1 :]
    for index in by_distance(at)[: 2 * _NEIGHBOURS + 1]:
        row, rest = rows[index], rows[:index] + rows[index + 1 :]
        for place in by_distance(index)[1:]:
            if abs(rows[place].time - row.time) <= resolution:
                yield [*rest[:place], row, *rest[place:]]
