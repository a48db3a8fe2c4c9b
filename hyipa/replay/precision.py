"""How finely a log's clock and its measurements read: as the user says, or as its digits show."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.errors import refuse, suggest
from hyipa.model.values import as_number

RELATIVE = 1e-5
"""Of a measured value that is not whole, as six significant digits leave it."""
_DECIMALS = [10.0**-digits for digits in range(10)]
_TICKS = sorted({step / unit for step in _DECIMALS for unit in (1, 60, 3600, 86400)}, reverse=True)
_FINE, _ENOUGH = 1e-3, 8
"""A step is plain if it is this fine, or if so many different numbers keep to it."""
_MOST_KEPT = 200
_SINGLE = 0
"""Among counts of significant digits, it stands for a 32-bit float."""
_CLOCK_FORMS, _VALUE_FORMS = [4, 5, 6, _SINGLE, 7, 8, 9, 10, 11], [4, 5]
_INITIAL = " initial"


class _Grid:
    """The coarsest of some steps of which all the numbers so far are multiples, and the `forms` that they have.

    A form is a count of significant digits.
    """

    def __init__(self, steps: list[float], forms: list[int]) -> None:
        self._steps, self._sample, self._rows_at = steps, np.empty(0), np.empty(0)
        self._forms, self._largest = forms, np.empty(0)

    def note(self, numbers: np.ndarray) -> None:
        if (self._steps or self._forms) and len(numbers := numbers[np.isfinite(numbers)]):
            if len(self._sample) < _MOST_KEPT:
                sample, where = np.unique(np.append(self._sample, numbers), return_inverse=True)
                rows_at = np.bincount(where, np.append(self._rows_at, np.ones(len(numbers)))).astype(float)
                self._sample, self._rows_at = sample[:_MOST_KEPT], rows_at[:_MOST_KEPT]
            self._forms = [k for k in self._forms if _have_form(numbers[-20:], k) and _have_form(numbers, k)]
            if self._forms:
                self._largest = np.union1d(self._largest, np.abs(numbers[numbers != 0]))[-_MOST_KEPT:]
            while self._steps and not all(_are_multiples(x, self._steps[0]) for x in (self._sample, numbers)):
                self._steps = self._steps[1:]

    @property
    def coarsest(self) -> float:
        return self._steps[0] if self._steps else 0.0

    @property
    def last_place(self) -> float:
        """That of the largest number, if all plainly have so many significant digits, and else 0."""
        for form in self._forms if len(self._largest) >= _ENOUGH else ():
            places = _last_places(self._largest, form)
            is_coarser = places > 1.5 * self.coarsest
            # Round numbers that were typed in have few digits too, but leave the last of them at 0.
            is_full = np.rint(self._largest / places) % 10 != 0
            if is_coarser.any() and is_full[is_coarser].mean() > 0.5:
                return float(places[-1])
        return 0.0

    @property
    def busy_step(self) -> float:
        """That of times which have a row at nearly every tick, and are irregular only in how many. Else 0."""
        gaps = self._gaps() if self.coarsest else np.empty(0, int)
        patterns = set(zip(gaps.tolist(), self._rows_at.tolist(), strict=False))
        return self.coarsest * int(np.gcd.reduce(gaps)) if len(patterns) >= _ENOUGH else 0.0

    def _gaps(self) -> np.ndarray:
        return np.rint(np.diff(self._sample) / self.coarsest).astype(np.int64)

    def step(self, is_clock: bool) -> float:
        """0 unless it is plain. Irregular times show any multiple, and only they show a whole step."""
        step = self.coarsest
        if step and len(self._sample) < 3 and not _are_multiples(self._sample, step, 1e-6):
            return 0.0
        if step and is_clock:
            gaps = np.unique(self._gaps())
            if len(gaps) >= _ENOUGH - 2:
                return step * int(np.gcd.reduce(gaps))
        return step if step <= _FINE or (step < 1 and len(self._sample) >= _ENOUGH) else 0.0


def _are_multiples(numbers: np.ndarray, step: float, slack: float = 1e-3) -> bool:
    ticks = numbers / step
    return bool(np.all((np.abs(ticks - np.rint(ticks)) < slack) & (np.abs(ticks) < 1e11)))


def _last_places(numbers: np.ndarray, form: int) -> np.ndarray:
    if form == _SINGLE:
        return np.spacing(numbers.astype(np.float32)).astype(float)
    return np.asarray(10.0 ** (np.floor(np.log10(numbers)) + 1 - form))


def _have_form(numbers: np.ndarray, form: int) -> bool:
    numbers = np.abs(numbers[numbers != 0])
    if not np.all((numbers > 1e-30) & (numbers < 1e30)):
        return False
    if form != _SINGLE:
        return _are_multiples(numbers / _last_places(numbers, form), 1.0, 1e-4)
    single = numbers.astype(np.float32)
    return bool(np.all(single == numbers) or np.allclose(single.astype(str).astype(float), numbers, 1e-14, 0))


class Precision:
    """`resolution` bounds the error of a time, and `tolerances` that of a value in each column."""

    def __init__(self, resolution: Any, tolerance: Any, columns: Iterable[str]) -> None:
        columns = list(columns)
        self.resolution = 0.0 if resolution is None else _size(resolution, "`resolution`")
        self.tolerances = _tolerances(tolerance, columns)
        self._clock = _Grid(_TICKS, _CLOCK_FORMS) if resolution is None else None
        self._digits = {
            name: _Grid(_DECIMALS, _VALUE_FORMS) for name in columns if name not in self.tolerances
        }
        self._share_with_initial_values()

    @property
    def is_rough(self) -> bool:
        return bool(self.resolution or any(self.tolerances.values()))

    @property
    def reach(self) -> float:
        """How far apart two rows of one instant may be: the resolution, with room for rounding."""
        return self.resolution * (1 + 1e-6)

    @property
    def doubtful_tick(self) -> float:
        """A step coarser than the resolution, which may be that of the clock or of a system that works in slots."""
        tick = 0.0 if self._clock is None else self._clock.busy_step
        return tick if tick > 1.5 * self.resolution else 0.0

    @property
    def coarsens(self) -> bool:
        """Whether the times have so many significant digits, and so lose a decimal as they grow."""
        return self._clock is not None and bool(self._clock.last_place)

    def note(self, times: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        if self._clock is not None:
            self._clock.note(times)
            self.resolution = max(self._clock.step(is_clock=True), self._clock.last_place)
        present = [name for name in self._digits if name in values]
        for name in present:
            self._digits[name].note(values[name])
        steps = {name: self._digits[name].step(is_clock=False) for name in present}
        for name, step in steps.items():
            # A column with few values may be exact, but not if another is rounded to the same place.
            own = self._digits[name].coarsest
            self.tolerances[name] = (
                max(own if own in steps.values() else step, self._digits[name].last_place) / 2
            )
        self._share_with_initial_values()

    def _share_with_initial_values(self) -> None:
        """One cell shows no rounding, so it has the error of its quantity's column."""
        for name in self._digits:
            if name.endswith(_INITIAL) and (size := self.tolerances.get(name.removesuffix(_INITIAL))):
                self.tolerances[name] = size

    def tolerance(self, column: str, value: float) -> float:
        given = self.tolerances.get(column, 0.0)
        return given + RELATIVE * abs(value) if value % 1 else given

    def widened(self) -> Precision:
        """For a copy of the log with errors added."""
        twice = {name: 2 * size for name, size in self.tolerances.items()}
        return Precision(3 * self.resolution, twice, twice)


def _size(value: Any, subject: str) -> float:
    if not 0 <= (size := as_number(value, subject)) < math.inf:
        raise refuse(subject, f"is {size:g}. Give 0 or more.")
    return size


def _tolerances(tolerance: Any, columns: list[str]) -> dict[str, float]:
    if tolerance is None:
        return {}
    if not isinstance(tolerance, Mapping):
        return dict.fromkeys(columns, _size(tolerance, "`tolerance`"))
    given = {str(getattr(key, "name", key)): size for key, size in tolerance.items()}
    for name in given.keys() - set(columns):
        raise refuse(
            "`tolerance`", f"names {name!r}, which is nothing that a log measures. {suggest(name, columns)}"
        )
    return {name: _size(size, f"the tolerance of {name!r}") for name, size in given.items()}
