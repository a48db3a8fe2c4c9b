"""The options that settle what a file leaves open, and how a message spells them."""

from __future__ import annotations

import codecs
import contextlib
import contextvars
import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hyipa.errors import PLACE, DataError, ModelWarning, warn_user

DATE_ORDERS = ("dmy", "mdy", "ymd")


WRITTEN: contextvars.ContextVar[Mapping[str, str] | None] = contextvars.ContextVar("written", default=None)
"""The file and line of each option, and "option.entry", that the present call took from a TOML file."""

_FLAGS = {"codes": "--code", "columns": "--column"}


def spelled(name: str, *values: object, entry: str | None = None) -> str:
    """An option as the user would type it, in Python, TOML or the shell, with each of its values.

    `entry` is the key of the line that is meant, in an option that is a table.
    """
    places = WRITTEN.get() or {}
    if place := places.get(f"{name}.{entry}") or places.get(name):
        return " or ".join(f"{name} = {_in_toml(value)}" for value in values) or f"`{name}` ({place})"
    if PLACE.get() is None:
        return " or ".join(f"{name}={value!r}" for value in values) or f"`{name}`"
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if name == "midrun" and values == (False,):
        return "--no-midrun"
    return " or ".join(f"{flag} {_in_shell(value)}" for value in values if value is not True) or flag


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Within it, `refuse` points to the line of this option, if a TOML file gave it."""
    token = PLACE.set((WRITTEN.get() or {}).get(name) or PLACE.get())
    try:
        yield
    finally:
        PLACE.reset(token)


def _in_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_in_toml(key)} = {_in_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _in_shell(value: object) -> str:
    return shlex.quote(
        ",".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else str(value)
    )


def bad_option(name: str, value: object, *examples: object) -> DataError:
    return DataError(f"{spelled(name)} is {value!r}. Give one such as {spelled(name, *examples)}.")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise DataError(f"{spelled(name)} is {value!r}. Give {spelled(name, *choices)}.")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. None leaves the matter to what the file itself shows."""

    time_unit: Any = None
    start: Any = None
    decimal: str | None = None
    dates: str | None = None
    timezone: Any = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ","))
        check_choice("dates", self.dates, DATE_ORDERS)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise bad_option("encoding", self.encoding, "cp1252", "utf-16") from None

    def check_use(self, source: str, stores: str, has_timestamps: bool | None = None) -> None:
        """Unless it is told otherwise, times are timestamps if they have a unit."""
        is_plain = self.time_unit is None if has_timestamps is None else not has_timestamps
        numeric = (
            f"with no {spelled('time_unit')} " * (has_timestamps is None) + "the times are plain numbers"
        )
        reasons = {
            "sheet": stores != "xlsx" and f"{source} is no workbook",
            "encoding": stores != "text" and f"{source} is no text file",
            "dates": is_plain and numeric,
            "timezone": is_plain and numeric,
        }
        for name, reason in reasons.items():
            if reason and (value := getattr(self, name)) is not None:
                object_to(name, value, reason)


def object_to(name: str, value: object, reason: str) -> None:
    """Refuse an option of a TOML file that cannot apply. A keyword only warns, since older programs may pass it."""
    problem = f"{spelled(name)} is {value!r}, but {reason}. Leave it out."
    if name in (WRITTEN.get() or {}):
        raise DataError(problem)
    warn_user(problem, ModelWarning)
