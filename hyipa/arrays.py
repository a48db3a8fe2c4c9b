"""Turns what the user gives into arrays and counts, or says where it is wrong."""

from __future__ import annotations

import datetime
import itertools
import numbers
import operator
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hyipa.errors import DataError, refuse, user_place

MOST_RESULTS = 10**6
"""The most values of a sweep, or batches of a path. Each has a result of its own, of about 1 kB."""

MOST_STEPS = 10**9
"""The most steps of a chain that are kept at once."""


def bad_data(name: str, problem: str) -> DataError:
    return DataError(f"`{name}` ({user_place()}) {problem}")


def refuse_first(name: str, values: np.ndarray, faulty: np.ndarray, fix: str) -> None:
    """Raise for the first faulty entry, if there is one."""
    if faulty.any():
        where = np.unravel_index(faulty.argmax(), faulty.shape)
        index = f"[{', '.join(map(str, where))}]" if where else ""
        raise bad_data(name + index, f"is {values[where]:.15g}. {fix}")


def as_array(name: str, given: Any) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise bad_data(name, f"has {np.ma.count_masked(given)} masked entries. Fill or remove them.")
    try:
        return np.asarray(given)
    except ValueError:
        raise bad_data(name, "has rows of different lengths. Give an array of numbers.") from None


def holds(array: np.ndarray, kind: str, python_type: type) -> bool:
    is_boxed = array.dtype == object and array.size > 0
    return array.dtype.kind == kind or (is_boxed and isinstance(array.flat[0], python_type))


def as_floats(name: str, given: Any) -> np.ndarray:
    """Numbers of any shape. Durations become seconds."""
    array = as_array(name, given)
    try:
        if holds(array, "m", datetime.timedelta):
            import pandas as pd

            seconds = pd.to_timedelta(array.ravel()) / pd.Timedelta(seconds=1)
            array = np.asarray(seconds).reshape(array.shape)
        if array.dtype.kind in "fiuO" and given is not None:
            # One memory layout, so that each loop is compiled once.
            return np.require(array, float, ["C", "W"])
    except (TypeError, ValueError, OverflowError):
        pass
    fix = "Give real numbers in a list, an array or a pandas column, with none missing."
    raise bad_data(name, f"is {' '.join(reprlib.repr(given).split())}. {fix}")


def whole(name: str, given: Any, least: int, most: int | None = None) -> int:
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (is_number and least <= given < 2**62 and given == int(given)):
        raise refuse(f"`{name}`", f"is {given}. Give a whole number from {least} up.")
    if most is not None and given > most:
        raise refuse(f"`{name}`", f"is {int(given):,}, too many to keep in memory. Give at most {most:,}.")
    return int(given)


def check_length(name: str, given: Any) -> Any:
    """Refuse more than `MOST_RESULTS` items without listing them all: a range or a generator may be vast."""
    if isinstance(given, Iterator):
        given = list(itertools.islice(given, MOST_RESULTS + 1))
    # `len` overflows on the longest ranges.
    counted = given[: MOST_RESULTS + 1] if isinstance(given, range) else given
    if np.iterable(given) and operator.length_hint(counted) > MOST_RESULTS:
        raise refuse(f"`{name}`", f"has over {MOST_RESULTS:,} items, too many to keep in memory. Give fewer.")
    return given
