"""Reads an event log, a block of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import Cells, flags, folded
from hyipa.data.log_columns import log_header
from hyipa.data.log_options import LogOptions
from hyipa.data.log_rows import Block, LogRows
from hyipa.data.numerals import MISSING, Numerals, looks_like_number
from hyipa.data.options import spelled
from hyipa.data.passed_over import PassedOver
from hyipa.data.sorting import sorted_by_time
from hyipa.data.sources import opened
from hyipa.data.times import Order, Timeline
from hyipa.errors import DataError, suggest


class Chunk(NamedTuple):
    """Consecutive rows of a log, at least one.

    Attributes
    ----------
    rows
        The number of each row as the user sees it, from 1.
    times, events
        Model times that never go back, and names without outer spaces.
    values
        A float array for each wanted name that has a column, with NaN for an empty cell.
    source
        What a message should call the log.
    """

    rows: np.ndarray
    times: np.ndarray
    events: np.ndarray
    values: dict[str, np.ndarray]
    source: str


def read_log(
    source: Any,
    *,
    values: Iterable[str],
    events: Collection[str] = (),
    states: Iterable[str] = (),
    labels: Mapping[str, Sequence[str]] | None = None,
    until: float | None = None,
    passed: PassedOver | None = None,
    skips_early: bool = False,
    **reading: Any,
) -> Iterator[Chunk]:
    """The times, the events and any of `values`, from a DataFrame, a path or an open stream.

    The rows of a pipe are yielded as they arrive. `reading` has the fields of `LogOptions`, and `events` are the
    model's. Reading ends with the chunk that passes `until`, and `passed` counts what was left out before that.
    With `skips_early`, that includes the events before a given `start`.
    A log with no events, and a column for one of `states`, is read as sampled levels.
    In a column that has `labels`, each of those stands for its position among them.
    """
    options, wanted = LogOptions(**reading), list(dict.fromkeys(values))
    levels = [] if options.event or options.codes or options.skip_others else list(states)
    options.check_names(events, [*wanted, *levels])
    with opened(source, log_header(options, levels), options) as table:
        is_sampled = bool(levels) and table.find("event") is None
        options.check_use(table.source, table.stores)
        columns, known = (levels, None) if is_sampled else (wanted, events)
        rows = LogRows(table, options, columns, known, passed := passed or PassedOver())
        if is_sampled:
            rows.suspect(events, wanted)
        reader = _Reader(rows, options, labels or {})
        chunks = reader.sorted() if options.sort else reader.as_written(math.inf if until is None else until)
        yield from (
            _from_start(chunks, passed, table.source) if skips_early and options.start is not None else chunks
        )


def _from_start(chunks: Iterator[Chunk], passed: PassedOver, source: str) -> Iterator[Chunk]:
    is_empty = True
    for chunk in chunks:
        early = int(np.searchsorted(chunk.times, 0))
        passed.early += early
        if early < len(chunk.times):
            values, is_empty = {name: cells[early:] for name, cells in chunk.values.items()}, False
            yield Chunk(chunk.rows[early:], chunk.times[early:], chunk.events[early:], values, source)
    if is_empty and passed.early:
        raise DataError(f"{source} has all its events before {spelled('start')}. Give an earlier one.")


class _Reader:
    """Reads times and numbers, which only the rows that are used must have."""

    def __init__(self, rows: LogRows, options: LogOptions, labels: Mapping[str, Sequence[str]]) -> None:
        self._labels = {rows.columns[name]: each for name, each in labels.items() if name in rows.columns}
        self._rows, self._numerals = rows, Numerals(options.decimal, rows.table.point_is_decimal)
        self._timeline = Timeline(options, self._numerals)
        self._seeks_origin = options.time_unit is not None and options.start is None

    def as_written(self, until: float) -> Iterator[Chunk]:
        order, has_events = Order(), False
        for block in self._rows.blocks():
            if self._seeks_origin and len(block.events):
                self._seek_origin(block)
            if not block.is_event.any():
                self._rows.count(block)
                continue
            cells, moments, numbers = self._parsed(block)
            times, has_events = self._timeline.in_model_time(moments), True
            order.check(times, cells)
            late = cells.rows[times > until]
            self._rows.count(block, late[0] if len(late) else math.inf)
            if len(late):
                self._rows.warn_of_unseen("As far as the horizon, ")
            yield Chunk(cells.rows, times, block.events[block.is_event], numbers, self._rows.table.source)
            if len(late):
                return
        self._rows.check_whole(has_events)

    def sorted(self) -> Iterator[Chunk]:
        known: dict[str, int] = {}
        for records in sorted_by_time(self._records(known)):
            times = self._timeline.in_model_time(records["time"])
            events = np.array(list(known), object)[records["event"]]
            numbers = {name: records["values"][:, k].copy() for k, name in enumerate(self._rows.columns)}
            yield Chunk(records["row"].copy(), times, events, numbers, self._rows.table.source)

    def _records(self, known: dict[str, int]) -> Iterator[np.ndarray]:
        """Each event's name is replaced by its position in `known`."""
        earliest: list[tuple[Any, str]] = []
        for block in self._rows.blocks():
            self._rows.count(block)
            if self._seeks_origin and (dated := self._is_dated(block)).any():
                cells, moments = self._moments(block, dated)
                earliest = [min([*earliest, (moments.min(), _moment_of(cells, moments.argmin()))])]
            if block.is_event.any():
                cells, moments, numbers = self._parsed(block)
                self._timeline.warn_of_clock_change(moments, cells)
                fields = [
                    ("time", moments.dtype),
                    ("row", int),
                    ("event", int),
                    ("values", float, (len(numbers),)),
                ]
                records = np.empty(len(moments), fields)
                records["time"], records["row"] = moments, cells.rows
                records["event"] = [
                    known.setdefault(name, len(known)) for name in block.events[block.is_event]
                ]
                for k, column in enumerate(numbers.values()):
                    records["values"][:, k] = column
                yield records
        self._rows.check_whole(bool(known))
        for moment, self._rows.passed.origin in earliest:
            self._timeline.in_model_time(np.array([moment]))

    def _parsed(self, block: Block) -> tuple[Cells, np.ndarray, dict[str, np.ndarray]]:
        used = {
            k: block.cells[k].keep(block.is_event) for k in (self._rows.time, *self._rows.columns.values())
        }
        used |= {k: _numbered(used[k], labels) for k, labels in self._labels.items()}
        self._numerals.learn(used.values())
        cells, moments = self._moments(block, block.is_event, used[self._rows.time])
        return cells, moments, {name: self._numerals.read(used[k]) for name, k in self._rows.columns.items()}

    def _moments(
        self, block: Block, rows: np.ndarray, cells: Cells | None = None
    ) -> tuple[Cells, np.ndarray]:
        cells = cells or block.cells[self._rows.time].keep(rows)
        return cells, self._timeline.moments(
            cells, None if self._rows.date is None else block.cells[self._rows.date].keep(rows)
        )

    def _is_dated(self, block: Block) -> np.ndarray:
        """A row that is passed over still shows that the logger ran, unless it has words for a time."""
        has_digit = flags(pc.match_substring_regex(block.cells[self._rows.time].text, r"\d"))
        return block.is_event | has_digit

    def _seek_origin(self, block: Block) -> None:
        if (dated := self._is_dated(block)).any():
            # The events are read with it, since they may settle the order of day and month.
            cells, moments = self._moments(block, block.is_event | (np.arange(len(dated)) == dated.argmax()))
            self._timeline.in_model_time(moments)
            self._seeks_origin = False
            if self._rows.passed.count or not block.is_event[0] or cells.rows[0] != block.all_rows[0]:
                self._rows.passed.origin = _moment_of(cells, 0)


def _numbered(cells: Cells, labels: Sequence[str]) -> Cells:
    """Case and a component's prefix may be left out. A cell that is a number stays one."""
    if cells.all_numbers:
        return cells
    positions: dict[str, str | None] = {}
    for spelling in (lambda name: folded(name.rpartition(".")[2]), folded, str):
        names = list(map(spelling, labels))
        positions |= {name: str(k) for k, name in enumerate(names) if names.count(name) == 1}
    coded = cells.text.dictionary_encode()
    words = coded.dictionary.to_pylist()
    numbers = [
        word if is_number else positions.get(word) or positions.get(folded(word))
        for word, is_number in zip(words, looks_like_number(coded.dictionary), strict=True)
    ]
    text = pa.array(numbers, pa.string()).take(coded.indices)
    is_unknown = flags(text.is_null()) & flags(pc.invert(pc.match_substring_regex(cells.text, MISSING)))
    cells.refuse(
        is_unknown, f"which is no mode. {suggest(cells.text[int(is_unknown.argmax())].as_py() or '', labels)}"
    )
    return Cells(cells.source, cells.name, cells.rows, text)


def _moment_of(cells: Cells, position: int | np.integer) -> str:
    return f"{cells.text[int(position)].as_py()}, in row {cells.rows[position]}"
