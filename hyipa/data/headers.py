"""Tells the row of column names from the titles and notes above it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hyipa.data.cells import UNDECODED, OpenTable, encoding_fix, folded
from hyipa.data.options import spelled
from hyipa.errors import DataError

SEARCHED_ROWS = 100
# In a very wide table, the search ends a few lines into it.
_SEARCHED_CELLS, _FEWEST_ROWS = 200_000, 12

_TIME_NAME = re.compile(
    r"(t|ts|time|timestamp|date|datetime)([ _(\[].*)?|.*[ _](time|timestamp|date|datetime)"
)
_NUMBER_OR_CLOCK = re.compile(
    r"[-+−]?[.,]?\d[-+\d.,:/\s'’eETZ]*|[^;\t|]*\d:\d\d[^;\t|]*|\d\d?.\w{3,9}.\d{2,4}"
)
_SPOILT_VALUE = re.compile(r"(?i)nan?|n/a|null|none|[-+]?inf(inity)?|#.*[!?a]|-+|(.*\W)?\d.*")


def names_time(name: str) -> bool:
    return _TIME_NAME.fullmatch(folded(name)) is not None


def time_column(table: OpenTable, taken: Collection[int] = ()) -> int:
    """The column whose name says that it holds the times, or else the only one."""
    named = [k for k, name in enumerate(table.names) if name.strip() and k not in taken]
    timely = [k for k in named if names_time(table.names[k])]
    plain = [k for k in timely if folded(table.names[k]) in ("time", "timestamp")]
    if len(found := plain or timely or (named if not taken else [])) != 1:
        raise DataError(
            f"{table.source} has the columns {table.listed()}. Name that of the times with {spelled('time')}."
        )
    return found[0]


def width(cells: Sequence[str]) -> int:
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _has_data(cells: Sequence[str]) -> bool:
    return any(_NUMBER_OR_CLOCK.fullmatch(cell.strip()) for cell in cells)


def _fits_under(names: Sequence[str], cells: Sequence[str]) -> bool:
    times = [cell for name, cell in zip(names, cells, strict=False) if names_time(name)]
    has_formula = any(cell.startswith("=") for cell in times or cells)
    # In a single column, a spoilt first value would otherwise pass for the name, and be lost.
    is_spoilt = width(cells) == 1 and _SPOILT_VALUE.fullmatch(cells[0].strip()) is not None
    return width(cells) <= width(names) and (has_formula or is_spoilt or _has_data(times or cells))


class Row(NamedTuple):
    """A row of the top of a file. A line of text gives one for each delimiter that it might use."""

    number: int
    cells: list[str]
    delimiter: str = ""


def _names_all(row: Row, wanted: set[str]) -> bool:
    return wanted <= set(map(folded, set(row.cells)))


def _names_time(row: Row) -> bool:
    return any(map(names_time, row.cells))


@dataclass(frozen=True)
class Header:
    """What is known of the header: all the names that it must have, or only that data lies under it."""

    names: tuple[str, ...]
    is_certain: bool
    needs_time: bool = False
    """Whether a certain header also has a column that is named as times are."""
    fix: str = ""
    instead: tuple[str, ...] = ()
    """Names of which any one will do in place of the last of `names`."""
    tells: Callable[[str], bool] = names_time
    """Whether a cell is a name that marks a likely header."""

    def find(self, rows: Iterable[Row], source: str) -> Row:
        """A certain header is found without reading past it, so a stream is never waited for."""
        wanted, seen = set(map(folded, self.names)), []
        searched = 0
        for row in rows:
            is_named = _names_all(row, wanted) or self._has_stand_in(row)
            if self.is_certain and is_named and (not self.needs_time or _names_time(row)):
                return row
            if width(row.cells):
                seen.append(row)
            searched += len(row.cells)
            if searched > _SEARCHED_CELLS and len(seen) > _FEWEST_ROWS:
                break
        if not seen:
            raise DataError(f"{source} is empty. Give it a row of column names, and rows of data.")
        likeliest = self._likeliest(seen, wanted)
        if likeliest is not None and not self.is_certain:
            return likeliest
        row = likeliest or max(
            (row for row in seen if row.number == seen[0].number), key=lambda r: len(r.cells)
        )
        shown = ", ".join(repr(cell.strip()[:30]) for cell in row.cells[:8])
        names = " and ".join(map(repr, ("time",) * self.needs_time + self.names))
        problem = (
            f"has no row that names the columns {names}" if names else "has no column names above its data"
        )
        fix = (
            encoding_fix()
            if UNDECODED in shown
            else self.fix or "Name the columns in the row above the data."
        )
        raise DataError(f"{source} {problem}: row {row.number} has {shown}. {fix}")

    def _has_stand_in(self, row: Row) -> bool:
        cells = set(map(folded, set(row.cells))) if self.instead else set()
        return not cells.isdisjoint(map(folded, self.instead)) and cells >= set(map(folded, self.names[:-1]))

    def _likeliest(self, rows: list[Row], wanted: set[str]) -> Row | None:
        ranked = []
        for position, row in enumerate(rows):
            below = [each.cells for each in rows[position + 1 :] if each.delimiter == row.delimiter][:1]
            is_named = bool(wanted) and _names_all(row, wanted)
            if not is_named and _has_data(row.cells):
                continue
            fits = all(_fits_under(row.cells, cells) for cells in below)
            has_time = any(map(self.tells, row.cells))
            if is_named or has_time or (below and fits):
                is_wide = width(row.cells) > 1
                rank = (
                    is_named and is_wide,
                    has_time and is_wide,
                    fits,
                    is_named,
                    has_time,
                    width(row.cells),
                )
                ranked.append((rank, row))
        return max(ranked, key=lambda pair: pair[0])[1] if ranked else None
