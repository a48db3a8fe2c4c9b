"""How a result shows itself. This file imports nothing heavy, since every result inherits from it."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType


class Tabular:
    """Prints as aligned text, and displays as tables in a notebook."""

    def _tables(self) -> RenderableType:
        raise NotImplementedError

    def __repr__(self) -> str:
        from hyipa.display.tables import as_text
        from hyipa.display.text import printable

        return printable(as_text(self._tables()))

    def _repr_markdown_(self) -> str:
        from hyipa.display.document import from_tables, to_markdown

        return to_markdown(from_tables(self._tables()))
