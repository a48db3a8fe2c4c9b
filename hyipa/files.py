"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from hyipa.errors import DataError

PATIENCE = 2.0
"""How many seconds to wait for another program to let go of a file."""

_PAUSE = 0.02


class FileInUse(PermissionError):
    """The new file was whole, but could not take the old one's place. Windows refuses while that is open."""


def write_atomically(file: Path, pieces: Iterable[bytes], patience: float = PATIENCE) -> None:
    """Links are followed. A file keeps its permissions, and a new one takes the umask's."""
    try:
        old = file.stat()
    except FileNotFoundError:
        old = None
    descriptor = None if old is None else _descriptor(file, old)
    if descriptor is not None or (old is not None and not stat.S_ISREG(old.st_mode)):
        # A device, a pipe or a stream of this process cannot be replaced, only written to.
        with open(file if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.writelines(pieces)
        return
    if old is not None and not os.access(file, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    target = Path(os.path.realpath(file))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            if old is not None:
                _inherit(draft, old)
            stream.writelines(pieces)
            stream.flush()
            os.fsync(stream.fileno())
        _replace(draft, target, patience)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _descriptor(file: Path, status: os.stat_result) -> int | None:
    """The open stream that a name such as /dev/stdout stands for. The shell may be appending it to a file."""
    if file.name.isdecimal() and os.path.realpath(file.parent) == os.path.realpath("/dev/fd"):
        return int(file.name)
    for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
        with contextlib.suppress(OSError):
            # Windows numbers no device, so there all of them would look the same.
            if stream is not None and status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                stream.flush()
                return descriptor
    return None


def _inherit(draft: Path, old: os.stat_result) -> None:
    """As far as this user and this file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def _replace(draft: Path, target: Path, patience: float) -> None:
    for tries_left in range(round(patience / _PAUSE), -1, -1):
        try:
            return os.replace(draft, target)
        except PermissionError as error:
            if not tries_left:
                raise FileInUse(error.errno, "it is protected, or another program has it open") from error
        time.sleep(_PAUSE)
    return None


@contextlib.contextmanager
def writing(file: str | os.PathLike[str], subject: str = "") -> Iterator[None]:
    """Turn the system's refusal into one message."""
    try:
        yield
    except OSError as error:
        named = f"{subject} {str(file)!r}".lstrip()
        raise DataError(f"Cannot write {named}: {error.strerror or error}. Choose another place.") from None
