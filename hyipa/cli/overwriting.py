"""Keeps a command from writing over a file that it reads, or twice into one file."""

from __future__ import annotations

import contextlib
import functools
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import hyipa

Outputs = Mapping[str, Path | None]
"""The file that each option names, if it is given."""

Source = str | Path | int
"""A file's name or descriptor."""

_watching: list[list[Source]] = []


def _is_same_file(output: Path, source: Source) -> bool:
    try:
        written, read = output.stat(), os.stat(source)
    except (OSError, ValueError):
        return False
    return stat.S_ISREG(written.st_mode) and os.path.samestat(written, read)


def spare(sources: Iterable[Source], role: str, outputs: Outputs) -> None:
    """Refuse an output that is one of `sources`, by whatever name or link."""
    for source in sources:
        for option, output in outputs.items():
            if output is not None and _is_same_file(output, source):
                raise hyipa.DataError(f"{option} is {str(output)!r}, {role}. Name another file.")


def spare_data(name: str, role: str, outputs: Outputs) -> None:
    """As `spare`, for a table as the command line names it: - is standard input."""
    spare([0 if name == "-" else os.path.expanduser(name)], role, outputs)


def keep_apart(outputs: Outputs) -> None:
    taken: dict[str, str] = {}
    for option, output in outputs.items():
        if output is not None and (other := taken.setdefault(os.path.realpath(output), option)) != option:
            raise hyipa.DataError(f"{option} is {str(output)!r}, the file of {other}. Name another file.")


@contextlib.contextmanager
def sparing_what_is_read(outputs: Outputs) -> Iterator[None]:
    """A model file is a program, so only running it shows which data and modules it reads."""
    if not any(output is not None and os.path.isfile(output) for output in outputs.values()):
        yield
        return
    _watch_openings()
    opened: list[Source] = []
    _watching.append(opened)
    known = set(sys.modules)
    try:
        yield
    finally:
        _watching.pop()
    # A module's source is not opened if its bytecode is cached.
    imported = [getattr(sys.modules[name], "__file__", None) for name in set(sys.modules) - known]
    spare([*opened, *filter(None, imported)], "which the model file reads", outputs)


@functools.cache
def _watch_openings() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching:
            file, _, flags = arguments
            if not isinstance(file, int) and not flags & os.O_WRONLY:
                _watching[-1].append(os.path.abspath(file))

    sys.addaudithook(note)
