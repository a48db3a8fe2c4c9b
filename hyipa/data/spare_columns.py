"""Looks for events among the columns that a log of readings leaves unread."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Mapping

from hyipa.data.cells import Cells, OpenTable, folded
from hyipa.data.options import spelled
from hyipa.errors import DataError, IPAWarning, warn_user

_MOST_COLUMNS, _MOST_ROWS = 50, 1000
_NUMBER = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/\s'’eETZ]*|nan|-?inf", re.IGNORECASE)


class SpareColumns:
    """A log of events is taken for readings if its column of events has another name. `notes` is told of doubts."""

    def __init__(
        self, table: OpenTable, taken: Collection[int | None], events: Collection[str], notes: list[str]
    ) -> None:
        self._table, self._events, self._notes = table, set(map(folded, events)), notes
        spare = [k for k, name in enumerate(table.names) if name.strip() and k not in taken]
        self.positions = spare[:_MOST_COLUMNS]
        self._seen: dict[int, list[str]] = {k: [] for k in self.positions}
        if spare:
            names = ", ".join([repr(table.names[k].strip()) for k in spare[:6]] + ["..."] * (len(spare) > 6))
            notes.append(f"With no column 'event', the rows are taken for readings. Not read: {names}.")

    def examine(self, block: Mapping[int, Cells]) -> None:
        for position, seen in list(self._seen.items()):
            with contextlib.suppress(DataError):
                seen += [folded(cell or "") for cell in block[position].text[:_MOST_ROWS].to_pylist()]
            cells, name = [cell for cell in seen if cell], self._table.names[position].strip()
            kinds, fix = set(cells), f"name it with {spelled('event', name)}"
            if named := sorted(kinds & self._events):
                raise DataError(
                    f"{self._table.source} has no column 'event', but its column {name!r} has the event "
                    f"{named[0]!r}. To replay its events, {fix}. To take the rows for readings, remove it."
                )
            has_words = not all(map(_NUMBER.fullmatch, kinds))
            has_codes = len(kinds) < len(cells) and all(re.fullmatch(r"-?\d+(\.0)?", each) for each in kinds)
            if is_suspect := len(kinds) > 1 and (has_words or has_codes):
                doubt = (
                    f"The rows of {self._table.source} are taken for readings, but its column {name!r} may hold "
                    f"events. If so, {fix}, and their meaning with {spelled('codes')}. If not, remove it."
                )
                self._notes.append(doubt)
                warn_user(doubt, IPAWarning)
            if is_suspect or len(seen) >= _MOST_ROWS:
                del self._seen[position]
