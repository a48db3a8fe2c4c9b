"""The options that say which columns, rows and codes of a log mean what."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from hyipa.data.clock import as_zone
from hyipa.data.filters import listed
from hyipa.data.options import ReadOptions, bad_option, spelled
from hyipa.data.times import nanoseconds
from hyipa.errors import DataError, suggest

Code = dict[str | None, list[Any]]
"""The values that each of some columns may have. None stands for the column of events."""


@dataclasses.dataclass(frozen=True)
class LogOptions(ReadOptions):
    """See `Estimator.run`."""

    time: str | None = None
    event: str | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    codes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    skip_others: bool = False
    sort: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        as_zone(self.timezone)
        if self.time_unit is not None:
            nanoseconds(self.time_unit, "time_unit")
        for name, example in (("time", "TimeStamp"), ("event", "Message")):
            if not isinstance(value := getattr(self, name), str | None):
                several = f" For codes in several columns, use {spelled('codes')}." * (name == "event")
                raise DataError(f"{bad_option(name, value, example)}{several}")
        for name in ("skip_others", "sort"):
            if getattr(self, name) not in (True, False):
                raise bad_option(name, getattr(self, name), True)
        examples = {"columns": {"x": "Level"}, "where": {"pump": 3}, "codes": {"starts": "ON"}}
        for name, table in examples.items():
            if not isinstance(getattr(self, name), Mapping):
                raise bad_option(name, getattr(self, name), table)
        for name, column in self.columns.items():
            if not isinstance(column, str):
                raise DataError(f"{entry('columns', name)} is {column!r}. Give the name of one column.")
        for column, wanted in self.where.items():
            _check_values(wanted, entry("where", column))
        self.codes_by_event()

    def codes_by_event(self) -> dict[str, list[Code]]:
        return {str(event): _codes(given, entry("codes", event)) for event, given in self.codes.items()}

    def check_names(self, events: Collection[str], values: Collection[str]) -> None:
        """Refuse what the model has no use for."""
        for event in self.codes:
            if str(event) not in events:
                raise DataError(f"{entry('codes', event)} is no event of the model. {suggest(event, events)}")
        for name in self.columns:
            if str(name) not in values:
                fix = suggest(name, values) if values else "It needs only times and events: leave this out."
                raise DataError(f"{entry('columns', name)} is no value that the estimator reads. {fix}")


NAMES = tuple(field.name for field in dataclasses.fields(LogOptions))


def entry(option: str, key: object) -> str:
    """One line of a table of options, as a message names it."""
    return f"{str(key)!r} in {spelled(option, entry=str(key))}"


def _codes(given: Any, subject: str) -> list[Code]:
    codes: list[Code] = []
    for each in [given] if isinstance(given, Mapping) else listed(given):
        code = {str(column): cell for column, cell in each.items()} if isinstance(each, Mapping) else None
        if code == {} or (code is None and not _is_value(each)):
            raise DataError(f"{subject} is {given!r}. {_CODE_FORMS}")
        for wanted in (code or {}).values():
            _check_values(wanted, subject)
        codes.append({None: [each]} if code is None else {k: listed(wanted) for k, wanted in code.items()})
    if not codes:
        raise DataError(f"{subject} is {given!r}. {_CODE_FORMS}")
    return codes


_CODE_FORMS = (
    "Give a value of the column of events, a table of columns and their values, or a list of either."
)


def _is_value(value: Any) -> bool:
    return isinstance(value, str | numbers.Number)


def _check_values(wanted: Any, subject: str) -> None:
    if isinstance(wanted, Mapping) or not listed(wanted) or not all(map(_is_value, listed(wanted))):
        raise DataError(f"{subject} has {wanted!r}. Give text, a number, or a list of those.")
