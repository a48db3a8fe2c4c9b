"""The options that settle what a file leaves open, and how a message spells them."""

from __future__ import annotations

import codecs
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hyipa.errors import PLACE, DataError

DATE_ORDERS = ("dmy", "mdy", "ymd")


def spelled(name: str, *values: object) -> str:
    """An option as the user would type it, in Python or on the command line, with each of its values."""
    if PLACE.get() is None:
        return " or ".join(f"{name}={value!r}" for value in values) or f"`{name}`"
    flag = f"--{name.replace('_', '-')}"
    return " or ".join(f"{flag} {shlex.quote(str(value))}" for value in values) or flag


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
