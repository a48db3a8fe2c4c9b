"""Writes results: tables for people, JSON for programs, and plots."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyipa.files import write_atomically, writing

if TYPE_CHECKING:
    from rich.console import RenderableType

JSON_VERSION = 1
PLOT_ENDINGS = (".png", ".svg", ".pdf")


def show(*parts: RenderableType) -> None:
    from hyipa.display.tables import as_text
    from hyipa.display.text import printable

    text = "\n\n".join(part if isinstance(part, str) else as_text(part) for part in parts)
    print(printable(text))


def show_source(text: str) -> None:
    """Other programs read source as UTF-8, whatever the encoding of the pipe that takes it to them."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(_encoded(f"{text.rstrip()}\n"))
    else:
        show(text.rstrip())


def attributes(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "stderr"):
        source = ("method", "reason") if hasattr(value, "reason") else ()
        return _plain(attributes(value, "mean", "stderr", "low", "high", *source))
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(verb: str, indent: int | None = 2, **fields: Any) -> None:
    print(
        json.dumps(
            _plain({"format": f"hyipa {verb}", "version": JSON_VERSION, **fields}), indent=indent, default=str
        )
    )


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def save_text(text: str, file: Path) -> None:
    with writing(file):
        write_atomically(file, [_encoded(text)])


def save_plot(axes: Any, file: Path) -> None:
    import numpy as np

    picture = io.BytesIO()
    with writing(file):
        np.ravel(axes)[0].figure.savefig(picture, format=file.suffix[1:].lower(), dpi=130)
        write_atomically(file, [picture.getvalue()])
