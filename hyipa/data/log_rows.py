"""Picks the rows of a log that are events, and accounts for the others."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hyipa.data.cells import Cells, OpenTable
from hyipa.data.codes import EventNames, NoEvents
from hyipa.data.filters import Where
from hyipa.data.log_columns import time_position, value_columns
from hyipa.data.log_options import LogOptions, entry
from hyipa.data.options import spelled
from hyipa.data.passed_over import PassedOver
from hyipa.data.spare_columns import SpareColumns
from hyipa.errors import DataError, ModelWarning, warn_user


class Block(NamedTuple):
    """The rows that `where` keeps, of a block whose rows were `all_rows`."""

    all_rows: np.ndarray
    cells: dict[int, Cells]
    events: np.ndarray
    is_event: np.ndarray


class LogRows:
    """`time`, `date` and `columns` are the positions of those that are read."""

    def __init__(
        self,
        table: OpenTable,
        options: LogOptions,
        wanted: list[str],
        events: Collection[str] | None,
        passed: PassedOver,
    ) -> None:
        self.table, self.passed = table, passed
        self._names = NoEvents() if events is None else EventNames(table, options, events)
        self._where = Where(table, options.where)
        self.time = time_position(table, options, wanted, self._names.positions)
        self.date = None if options.time_unit is None else table.find("date", [self.time])
        self.columns = value_columns(table, wanted, options, [self.time, *self._names.positions])
        passed.columns = [table.names[k].strip() for k in self._names.positions]
        self._spare: SpareColumns | None = None

    def suspect(self, events: Collection[str], values: list[str]) -> None:
        """Watch the columns that are not read, but for those of the model's `values`."""
        known = [k for name in values for k in self.table.alike(name)]
        self._spare = SpareColumns(self.table, {*self._positions(), *known}, events, self.passed.unread)

    def _positions(self) -> list[int | None]:
        return [
            self.time,
            self.date,
            *self._names.positions,
            *self._where.positions,
            *self.columns.values(),
        ]

    def blocks(self) -> Iterator[Block]:
        for cells in self.table.read([*self._positions(), *(self._spare.positions if self._spare else ())]):
            all_rows = cells[self.time].rows
            if not (kept := self._where.kept(cells)).all():
                cells = {position: each.keep(kept) for position, each in cells.items()}
            if self._spare is not None:
                self._spare.examine(cells)
            events = self._names.read(cells) if kept.any() else np.zeros(0, object)
            yield Block(all_rows, cells, events, events != "")

    def count(self, block: Block, before_row: float = math.inf) -> None:
        is_before = block.cells[self.time].rows < before_row
        self.passed.filtered += int(np.count_nonzero(block.all_rows < before_row) - is_before.sum())
        if (others := is_before & ~block.is_event).any():
            self.passed.add_others(self._names.count(block.cells, others))

    def check_whole(self, has_events: bool) -> None:
        source, passed = self.table.source, self.passed
        if passed.count or has_events:
            self._where.require_all_seen()
        if passed.others and not has_events:
            fix = f"Say which codes are events with {spelled('codes')}."
            raise DataError(
                f"{source} has no row with an event of the model. {' '.join(passed.notes())}. {fix}"
            )
        if passed.filtered and not has_events:
            raise DataError(f"{source} has no row that meets all of {spelled('where')}. Ask for less.")
        self.warn_of_unseen()

    def warn_of_unseen(self, extent: str = "") -> None:
        """A code may be rare, or mistyped so that its rows were passed over."""
        problems = list(self._where.unseen()) if self.passed.filtered else []
        for event in self._names.unseen if self.passed.others else ():
            problems.append(
                f"{self.table.source} has no row with the code of {entry('codes', event)}, and other rows were "
                "passed over. Check the code."
            )
        for problem in problems:
            warn_user(extent + problem, ModelWarning)
