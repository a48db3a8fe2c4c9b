"""Tells which of the model's events each row of a log is, by its name or by the owner's codes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hyipa.data.cells import FORMULA, Cells, OpenTable, folded
from hyipa.data.filters import distinct, loosely, unmarked, warn_of_near_miss
from hyipa.data.log_options import LogOptions, entry
from hyipa.data.options import spelled
from hyipa.errors import DataError

READING = " reading"
"""No event of a log has this name, since names lose their outer spaces."""

_ESCAPED = re.compile(f"^'(?={FORMULA})")
_NO_EVENT = "but every row needs an event. Fill it in, or remove the row."


def named_columns(options: LogOptions) -> list[str]:
    """The columns that tell the event."""
    named = [column for codes in options.codes_by_event().values() for code in codes for column in code]
    if options.event is not None or not named:
        named.insert(0, None)
    return list(dict.fromkeys((options.event or "event") if column is None else column for column in named))


class NoEvents:
    """Stands for `EventNames` in a log of sampled levels, in which every row is a `READING`."""

    def __init__(self) -> None:
        self.positions: list[int] = []
        self.unseen: dict[str, None] = {}

    def read(self, block: Mapping[int, Cells]) -> np.ndarray:
        return np.full(len(next(iter(block.values())).rows), READING, object)

    def count(self, block: Mapping[int, Cells], chosen: np.ndarray) -> Counter[str]:
        return Counter()


class EventNames:
    """An event that has codes is known by them alone, and any other by its name in the column of events."""

    def __init__(self, table: OpenTable, options: LogOptions, known: Collection[str]) -> None:
        self._table, self._skips, self._known = table, options.skip_others, known
        name = options.event or "event"
        is_needed = name in named_columns(options)
        self._named = table.require(name, options.event and "event") if is_needed else table.find(name)
        self._codes = [
            (event, {table.require(column or name, "codes"): wanted for column, wanted in code.items()})
            for event, codes in options.codes_by_event().items()
            for code in codes
        ]
        self._spellings: dict[int, set[str]] = {} if self._named is None else {self._named: set()}
        for _, code in self._codes:
            for position, wanted in code.items():
                self._spellings.setdefault(position, set()).update(str(each).strip() for each in wanted)
        self.unseen = dict.fromkeys(event for event, _ in self._codes)
        self._coded = set(self.unseen)
        self.positions = list(self._spellings)

    def read(self, block: Mapping[int, Cells]) -> np.ndarray:
        """The name in each row, or "" in one that is passed over."""
        columns = {position: self._distinct(block[position]) for position in self.positions}
        for position, spellings in self._spellings.items() if self._skips else ():
            warn_of_near_miss(block[position], *columns[position], set(map(loosely, spellings)))
        names = np.full(len(block[self.positions[0]].rows), "", object)
        is_known = np.zeros(len(names), bool)
        for event, code in self._codes:
            matches = np.logical_and.reduce([self._has(k, wanted, *columns[k]) for k, wanted in code.items()])
            twice = np.flatnonzero(matches & is_known)
            if (twice := twice[names[twice] != event]).size:
                problem = f"is the code of both {names[twice[0]]!r} and {entry('codes', event)}. Keep one."
                raise self._error(block, twice[0], problem)
            names[matches], is_known = event, is_known | matches
            if matches.any():
                self.unseen.pop(event, None)
        if self._named is not None:
            texts, which = columns[self._named]
            by_name = ~is_known & np.array([self._is_event(text) for text in texts])[which]
            names[by_name], is_known = np.array(texts, object)[which[by_name]], is_known | by_name
            if self._skips:
                self._refuse_misspelt(block[self._named], texts, which, ~is_known)
            elif not self._codes:
                block[self._named].refuse(~is_known, _NO_EVENT)
        if not self._skips and not is_known.all():
            # No model has these names. They are refused in their turn, and so not if they lie past the horizon.
            cells = [block[position].keep(~is_known) for position in self.positions]
            parts = [part for each in cells for part in (f" with {each.name} ", each.text.fill_null("empty"))]
            labels = pc.utf8_slice_codeunits(pc.binary_join_element_wise(*parts, ""), len(" with "))
            names[~is_known] = labels.to_numpy(zero_copy_only=False)
        return names

    def count(self, block: Mapping[int, Cells], chosen: np.ndarray) -> Counter[str]:
        """How often each code is among these rows."""
        texts = [block[position].text.filter(chosen).fill_null("") for position in self.positions]
        counts = pc.value_counts(pc.binary_join_element_wise(*texts, ", "))
        return Counter(dict(zip(counts.field(0).to_pylist(), counts.field(1).to_pylist(), strict=True)))

    def _distinct(self, cells: Cells) -> tuple[list[str], np.ndarray]:
        texts, which = distinct(cells)
        if self._table.escapes_formulas:
            texts = [_ESCAPED.sub("", text).strip() for text in texts]
        return texts, which

    def _has(self, position: int, wanted: list[Any], texts: list[str], which: np.ndarray) -> np.ndarray:
        """A cell that is exactly one code is not taken for another: a signal may have both G and g."""
        exact, loose = {str(each).strip() for each in wanted}, set(map(loosely, wanted))
        spellings = self._spellings[position]
        return np.array([t in exact if t in spellings else loosely(t) in loose for t in texts])[which]

    def _is_event(self, text: str) -> bool:
        return bool(text) and text not in self._coded and (not self._skips or text in self._known)

    def _refuse_misspelt(
        self, cells: Cells, texts: list[str], which: np.ndarray, skipped: np.ndarray
    ) -> None:
        by_name = {folded(name): name for name in self._known if name not in self._coded}
        if (
            misspelt := skipped & np.array([folded(unmarked(text)) in by_name for text in texts])[which]
        ).any():
            meant = by_name[folded(unmarked(written := texts[which[misspelt.argmax()]]))]
            fix = f"If it is, say so with {spelled('codes', {meant: written})}."
            cells.refuse(misspelt, f"which may be the event {meant!r}, and so is not passed over. {fix}")

    def _error(self, block: Mapping[int, Cells], k: int, problem: str) -> DataError:
        cells = [block[position] for position in self.positions]
        code = " with ".join(f"{each.name} {each.text[int(k)].as_py() or ''!r}" for each in cells)
        return DataError(f"{self._table.source}, row {cells[0].rows[k]}: {code} {problem}")
