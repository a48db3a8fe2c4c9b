"""Keeps compiled work on disk. Each file holds a checksum of its key and content, so damage is noticed."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import llvmlite
import platformdirs

from hyipa import native
from hyipa.files import write_atomically

_DIGEST_SIZE = 32

_MOST_BYTES = 200 * 2**20
"""Of one kind of file. Past that, those that were used longest ago go."""

_WRITES_PER_PRUNING = 32


def folder() -> Path:
    return Path(os.environ.get("HYIPA_CACHE") or platformdirs.user_cache_dir("hyipa", appauthor=False))


class Entry:
    """What this LLVM makes for this processor from `sources`."""

    def __init__(self, kind: str, sources: Iterable[bytes]) -> None:
        key = hashlib.sha256(repr((llvmlite.__version__, native.processor())).encode())
        for source in sources:
            key.update(source)
        self._kind, self._key = kind, key.digest()
        self._file = folder() / f"{kind}-{key.hexdigest()[:24]}.bin"

    def read(self) -> bytes | None:
        try:
            stored = self._file.read_bytes()
        except OSError:
            return None
        seal, code = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if seal != self._seal(code):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._file)
        return code

    def save(self, code: bytes) -> None:
        """Raises `OSError`."""
        self._file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._file, [self._seal(code), code])
        # Listing the folder takes longer than a write. A key is as good as a count, and needs no state.
        if self._key[0] % _WRITES_PER_PRUNING == 0:
            with contextlib.suppress(OSError):
                self._prune()

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._key + code).digest()

    def _prune(self) -> None:
        statuses = {
            file: file.stat() for file in self._file.parent.glob(f"{self._kind}-{'[0-9a-f]' * 24}.bin")
        }
        total = 0
        for file in sorted(statuses, key=lambda each: -statuses[each].st_mtime):
            total += statuses[file].st_size
            if total > _MOST_BYTES:
                file.unlink()
