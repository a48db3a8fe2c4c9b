"""Gives the rows of a sheet with each formula's stored result, and marks the formulas that have none."""

from __future__ import annotations

import functools
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import openpyxl
from openpyxl.worksheet.formula import ArrayFormula, DataTableFormula


class Uncalculated(str):
    """The text of a formula whose result is not in the file."""


class Workbook:
    """Openpyxl shows either formulas or their results, so a sheet that has formulas is read both ways."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.pages = openpyxl.load_workbook(stream, read_only=True).worksheets

    def rows(self, page: Any) -> Iterator[tuple[Any, ...]]:
        written, first = _sized(page).iter_rows(values_only=True), 0
        for row in written:
            if any(map(_is_formula, row)):
                break
            first += 1
            yield row
        else:
            return
        results = itertools.islice(_sized(self._results[page.title]).iter_rows(), first, None)
        for formulas, cells in zip(itertools.chain([row], written), results, strict=True):
            yield tuple(
                self._result(each, cell) if _is_formula(each) else each
                for each, cell in zip(formulas, cells, strict=True)
            )

    def _result(self, formula: Any, cell: Any) -> Any:
        # A formula that gave empty text has the type "str".
        is_missing = cell.value is None and cell.data_type != "str"
        if is_missing or (cell.data_type != "s" and cell.value == 0 and self._awaits_calculation):
            return Uncalculated(
                formula if isinstance(formula, str) else getattr(formula, "text", None) or "="
            )
        return cell.value

    @functools.cached_property
    def _results(self) -> Any:
        return openpyxl.load_workbook(self._stream, read_only=True, data_only=True)

    @functools.cached_property
    def _awaits_calculation(self) -> bool:
        """XlsxWriter stores 0 for each result, and sets this flag. Openpyxl reports it set where it is absent."""
        with zipfile.ZipFile(self._stream) as archive:
            parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            return any(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(name)) for name in parts)


def _is_formula(value: Any) -> bool:
    return (
        value.startswith("=")
        if isinstance(value, str)
        else isinstance(value, ArrayFormula | DataTableFormula)
    )


def _sized(page: Any) -> Any:
    page.reset_dimensions()  # Some programs record a wrong size for a sheet.
    return page
