"""Tells which source of hyipa this process runs, so that what it caches is never taken for another's work.

The package imports this module first, and the others only as they are needed.
"""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Iterator

_PACKAGE = os.path.dirname(os.path.abspath(__file__))

_Stamps = tuple[tuple[str, int, int, int, int], ...]


def _files(folder: str) -> Iterator[os.DirEntry[str]]:
    for entry in sorted(os.scandir(folder), key=lambda each: each.name):
        if entry.name.endswith(".py"):
            yield entry
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _files(entry.path)


def _stamps() -> _Stamps:
    try:
        statuses = [(file.path, file.stat()) for file in _files(_PACKAGE)]
    except OSError:
        return ()
    return tuple((path, s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for path, s in statuses)


_AT_IMPORT = _stamps()


@functools.cache
def _content(stamps: _Stamps) -> bytes:
    content = hashlib.sha256()
    for path, size, *_ in stamps:
        with open(path, "rb") as file:
            content.update(repr((path.removeprefix(_PACKAGE), size)).encode() + file.read())
    return content.digest()


def digest() -> bytes | None:
    """Of every file. None once one has changed, as in an upgrade, since this process may hold either version."""
    try:
        content = _content(_AT_IMPORT)
    except OSError:
        return None
    return content if _AT_IMPORT and _stamps() == _AT_IMPORT else None
