"""Splits CSV and its kin into cells: by Arrow where the lines are regular, and else by `csv`."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hyipa.data.cells import BLOCK_ROWS, FORMULA, Cells, OpenTable
from hyipa.data.headers import SEARCHED_ROWS, Header, Row, width
from hyipa.data.lines import Lines
from hyipa.errors import DataError

DELIMITERS = ",;\t|"


def delimited_table(lines: Lines, header: Header, source: str) -> OpenTable:
    seen: list[str] = []
    row = header.find(_top_rows(lines, seen), source)
    lines.put_back("".join(seen[row.number :]))
    lines.number = row.number
    is_single = len(row.cells) == 1
    names = [re.sub(f"^'({FORMULA})", r"\1", name) for name in row.cells]
    # With one column, a comma can only be part of a number or a date.
    body = _Body(lines, source, names, "\t" if is_single else row.delimiter)
    return OpenTable(
        source,
        names,
        body.blocks,
        is_single or row.delimiter == ",",
        escapes_formulas=True,
        header_row=row.number,
    )


def _top_rows(lines: Lines, seen: list[str]) -> Iterator[Row]:
    for line in itertools.islice(lines, SEARCHED_ROWS):
        seen.append(line)
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line[:-1]], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            yield Row(lines.number, cells, delimiter)


class _Body:
    def __init__(self, lines: Lines, source: str, names: list[str], delimiter: str) -> None:
        self._lines, self._source, self._names, self._delimiter = lines, source, names, delimiter

    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        while run := self._lines.take_run():
            block = self._regular(run, positions)
            if block is not None:
                self._lines.number += len(block[0].rows)
                yield block
                continue
            self._lines.put_back(run)
            while self._lines.waiting:
                yield self._irregular(positions)

    def _regular(self, run: str, positions: list[int]) -> list[Cells] | None:
        """The cells, if each line is one full row."""
        if '"' in run and (run.count('"') % 2 or f'{self._delimiter} "' in run):
            return None
        keys = [str(position) for position in positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(run.encode(errors="replace")),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(len(self._names)))),
                    use_threads=False,
                    block_size=4 * len(run),
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(keys, pa.string()), include_columns=keys
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != run.count("\n"):
            return None
        block = self._cells(positions, self._lines.number + 1 + np.arange(len(table)), table.columns)
        if all(cells.text.null_count for cells in block):
            blanks = re.finditer(rf'^(?:[^\S\n]|[{self._delimiter}"])*\n', run, re.MULTILINE)
            if any(blanks):
                return None
        return block

    def _irregular(self, positions: list[int]) -> list[Cells]:
        lines, size, rows, records = self._lines, len(self._names), [], []
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        for _ in range(BLOCK_ROWS):
            if not lines.waiting:
                break
            number = lines.number + 1
            try:
                record = next(reader)
            except csv.Error:
                lines.has_ended = True
            if lines.has_ended:
                problem = "a quotation mark opens a cell that never ends. Close it or remove it."
                raise DataError(f"{self._source}, row {number}: {problem}")
            if len(record) > size and width(record) > size:
                raise DataError(
                    f"{self._source}, row {number}: {self._delimiter.join(record)[:60]!r} has {width(record)} "
                    f"cells under {size} column names. Quote any cell that holds {self._delimiter!r}."
                )
            if "".join(record).strip():
                rows.append(number)
                records.append([record[k] if k < len(record) else "" for k in positions])
        columns = [pa.array([record[k] for record in records], pa.string()) for k in range(len(positions))]
        return self._cells(positions, np.array(rows, np.int64), columns)

    def _cells(self, positions: list[int], rows: np.ndarray, columns: list[pa.Array]) -> list[Cells]:
        pairs = zip(positions, columns, strict=True)
        return [Cells(self._source, self._names[k].strip(), rows, column) for k, column in pairs]
