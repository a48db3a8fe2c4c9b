"""Sorts more records than fit in memory, by merging sorted runs from a temporary file."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from hyipa.data.cells import BLOCK_ROWS
from hyipa.errors import DataError

RUN_BYTES = 1 << 24


def sorted_by_time(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Records with the fields "time" and "row", in the order of both. They must come in the order of "row"."""
    waiting: list[np.ndarray] = []
    runs: list[_Run] = []
    with contextlib.ExitStack() as stack:
        for block in blocks:
            waiting.append(block)
            if sum(each.nbytes for each in waiting) >= RUN_BYTES:
                with _using_disk():
                    file = runs[0].file if runs else stack.enter_context(tempfile.TemporaryFile(buffering=0))
                    runs.append(_Run(_sorted(waiting), file))
                waiting = []
        if runs and waiting:
            with _using_disk():
                runs.append(_Run(_sorted(waiting), runs[0].file))
        if not (runs or waiting):
            return
        for records in _merged(runs) if runs else [_sorted(waiting)]:
            for first in range(0, len(records), BLOCK_ROWS):
                yield records[first : first + BLOCK_ROWS]


@contextlib.contextmanager
def _using_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot sort the rows in a temporary file: {error.strerror or error}. "
            "Set TMPDIR to a folder with room for about as much as the log."
        ) from None


def _sorted(parts: list[np.ndarray]) -> np.ndarray:
    records = np.concatenate(parts)
    return records[np.argsort(records["time"], kind="stable")]


class _Run:
    """Sorted records in the file. `head` holds the earliest that have not been given out."""

    def __init__(self, records: np.ndarray, file: IO[bytes]) -> None:
        self.file, self._offset, self.unread = file, file.seek(0, os.SEEK_END), len(records)
        self.head = records[:0].copy()
        records.tofile(file)

    def fill(self, size: int) -> None:
        if count := min(size - len(self.head), self.unread):
            self.file.seek(self._offset)
            more = np.fromfile(self.file, self.head.dtype, count)
            self._offset, self.unread = self._offset + more.nbytes, self.unread - count
            self.head = np.concatenate([self.head, more])

    def take_up_to(self, time: float, row: int) -> np.ndarray:
        times = self.head["time"]
        count = np.count_nonzero((times < time) | ((times == time) & (self.head["row"] <= row)))
        taken, self.head = self.head[:count], self.head[count:]
        return taken


def _merged(runs: list[_Run]) -> Iterator[np.ndarray]:
    size = max(RUN_BYTES // (len(runs) * runs[0].head.itemsize), 2)
    while runs := [run for run in runs if run.unread or len(run.head)]:
        for run in runs:
            run.fill(size)
        # No record on disk comes before the earliest of the heads' ends.
        time, row = min((run.head["time"][-1], run.head["row"][-1]) for run in runs)
        yield _sorted([run.take_up_to(time, row) for run in runs])
