"""Reads the options of a log from a TOML file, and keeps the line of each for messages."""

from __future__ import annotations

import contextlib
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from hyipa.data.cells import UNDECODED
from hyipa.data.lines import decoded, pieces
from hyipa.data.log_options import NAMES
from hyipa.data.options import WRITTEN, bad_option, spelled
from hyipa.errors import DataError, suggest

VERSION = 1
_LONGEST = 1 << 20

_KEY = r"""\s*(?:"([^"]*)"|'([^']*)'|([\w-]+))\s*"""
_LINE = re.compile(rf"\s*(\[+)?{_KEY}(?:\.{_KEY})?[=.\]]")


@contextlib.contextmanager
def log_options(
    given: Mapping[str, Any], also: Collection[str] = (), is_followed: bool = False
) -> Iterator[dict[str, Any]]:
    """The options of a call, over those in the file that its `options` names. None means not given.

    `also` are the names of those that the caller takes for itself. While the options are in use, a message about
    one from the file gives its line.
    """
    known = (*NAMES, *also)
    for name in given:
        if name not in (*known, "options"):
            raise DataError(f"{spelled(name)} is no option of a log. {suggest(name, known, len(known))}")
    chosen = {name: value for name, value in given.items() if value is not None}
    options, places = _read(chosen.pop("options"), known) if "options" in chosen else ({}, {})
    for name, value in chosen.items():
        is_table = isinstance(value, Mapping) and isinstance(options.get(name), Mapping)
        options[name] = {**options[name], **value} if is_table else value
        for key in [name, *(f"{name}.{key}" for key in (value if is_table else ()))]:
            places.pop(key, None)
    token = WRITTEN.set(places)
    try:
        if is_followed and options.get("sort"):
            raise DataError(
                f"{spelled('sort')} needs the whole log, but {spelled('follow')} answers as rows arrive. Give only one."
            )
        yield options
    finally:
        WRITTEN.reset(token)


def _read(file: Any, known: Collection[str]) -> tuple[dict[str, Any], dict[str, str]]:
    if not isinstance(file, str | os.PathLike):
        raise bad_option("options", file, "controller.toml")
    name, text = os.path.basename(file), _text(os.path.expanduser(file))
    try:
        options = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = int(found[1]) if (found := re.search(r"at line (\d+)", str(error))) else text.count("\n")
        line = text.split("\n")[number - 1].strip()[:60]
        problem = re.sub(r" \(at .*\)$", "", str(error))
        raise DataError(
            f"{name}, line {number}: {line!r} is not valid TOML ({problem}). Write each key once, as in "
            'time = "TimeStamp", with straight quotes around text and around a key that has spaces.'
        ) from None
    places = dict.fromkeys(options, name) | {key: f"{name}, line {k}" for key, k in _lines(text).items()}
    if (version := options.pop("version", None)) is None:
        raise DataError(f"{name} has no version. Make its first line: version = {VERSION}")
    if type(version) is not int or version != VERSION:
        raise DataError(
            f"{places['version']}: the version is {version!r}, and this hyipa reads version {VERSION}. "
            f"Write version = {VERSION}, or use the hyipa that the file was written for."
        )
    for key in options:
        if key not in known:
            raise DataError(
                f"{places[key]}: {key!r} is no option of a log. {suggest(key, known, len(known))}"
            )
    return options, places


def _text(path: str) -> str:
    try:
        with open(path, "rb") as stream:
            text = ""
            for run in decoded(pieces(stream), None, os.path.basename(path)):
                if len(text := text + run) > _LONGEST:
                    raise DataError(f"{path!r} is too long for a file of options. Name the TOML file.")
    except OSError as error:
        raise DataError(
            f"Cannot read {path!r}: {error.strerror}. Name a TOML file that can be read."
        ) from None
    for number, line in enumerate(text.split("\n"), 1):
        if UNDECODED in line.partition("#")[0]:
            raise DataError(
                f"{os.path.basename(path)}, line {number}: {line!r} is not UTF-8. Save it as that."
            )
    return text


def _lines(text: str) -> dict[str, int]:
    """Where each key, and each "table.key", is first written. `tomllib` does not say."""
    lines: dict[str, int] = {}
    table: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if found := _LINE.match(line):
            keys = [key for key in found.groups()[1:] if key is not None]
            table, path = (keys, keys) if found[1] else (table, table + keys)
            for depth in (1, 2):
                lines.setdefault(".".join(path[:depth]), number)
    return lines
