"""Tables as aligned text. Names go in as `Text`, so that none is read as markup."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

_RULED_HEAD = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], names: Sequence[int] = (0,)) -> Table:
    """Columns listed in `names` are aligned left, the others right."""
    result = Table(box=_RULED_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        result.add_column(Text(heading), justify="left" if position in names else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(Text, row))
    return result


def as_text(renderable: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=160, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def titled_table(
    title: str,
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    names: Sequence[int] = (0,),
    if_empty: str | None = None,
    notes: Iterable[str] = (),
) -> RenderableType:
    """A title, a table or the sentence that stands in for an empty one, and lines of notes."""
    body = table(headings, rows, names) if rows or if_empty is None else Text(if_empty)
    return Group(Text(title), Text(), body, *map(Text, notes))
