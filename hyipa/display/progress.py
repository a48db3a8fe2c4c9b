"""A progress bar on standard error."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 0.5
"""Seconds."""


@contextlib.contextmanager
def progress_bar(total: float, shown: bool, unit: str = "paths") -> Iterator[Callable[[float], None] | None]:
    """Yields a function to tell how much is done, or None if the bar is not shown."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(f"{total:,} {unit}", total=total)
        yield lambda done: bar.update(task, completed=done)


def watched(items: Collection[Item], unit: str) -> Iterator[Item]:
    """The items. If they take long and someone is there to see it, a bar shows how many are done."""
    is_seen = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    with contextlib.ExitStack() as stack:
        began, tell = time.monotonic(), None
        for done, item in enumerate(items):
            if is_seen and tell is None and time.monotonic() - began > _PATIENCE:
                tell = stack.enter_context(progress_bar(len(items), True, unit))
            if tell is not None:
                tell(done)
            yield item
