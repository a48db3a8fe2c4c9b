"""A document of text, mathematics and tables, and its forms for the terminal and in Markdown.

A `str` is always literal text, and a SymPy object is mathematics.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rich.console import Group
from rich.text import Text

from hyipa.display.mathematics import latex_math, plain_math
from hyipa.display.tables import as_text, table

TextRun = Sequence[Any]
"""Pieces of text and mathematics on one line."""


class Heading(NamedTuple):
    level: int
    text: str


class Paragraph(NamedTuple):
    run: TextRun


class Grid(NamedTuple):
    """Each cell is a list of lines."""

    headings: Sequence[TextRun]
    rows: Sequence[Sequence[Sequence[TextRun]]]


Document = Sequence[Heading | Paragraph | Grid]


def _line(run: TextRun, text: Callable[[str], str], mathematics: Callable[[Any], str]) -> str:
    return "".join(text(piece) if isinstance(piece, str) else mathematics(piece) for piece in run)


def from_tables(renderable: Any) -> list[Paragraph | Grid]:
    """The text and the tables of a printed result."""
    if isinstance(renderable, Group):
        return [block for each in renderable.renderables for block in from_tables(each)]
    if isinstance(renderable, Text):
        return [Paragraph([renderable.plain.replace("\n", " ")])] if renderable.plain else []
    rows = zip(*(column.cells for column in renderable.columns), strict=True)
    headings = [[column.header.plain] for column in renderable.columns]
    return [Grid(headings, [[[[cell.plain]] for cell in row] for row in rows])]


def plain_line(run: TextRun) -> str:
    return _line(run, str, plain_math)


def to_text(document: Document, spell: Callable[[str], str] = str) -> str:
    """`spell` rewrites each piece of text before it is laid out."""

    def line(run: TextRun) -> str:
        return spell(plain_line(run))

    parts = []
    for block in document:
        if isinstance(block, Heading):
            title = spell(block.text)
            parts.append(f"{title}\n{'=-~'[block.level - 1] * len(title)}")
        elif isinstance(block, Paragraph):
            parts.append(textwrap.fill(line(block.run), 110, break_long_words=False, break_on_hyphens=False))
        else:
            rows = [["\n".join(map(line, cell)) for cell in row] for row in block.rows]
            headings = [*map(line, block.headings)]
            parts.append(as_text(table(headings, rows, names=range(len(headings)))))
    return "\n\n".join(parts)


def markdown_text(text: str) -> str:
    return (
        re.sub(r"[\\`*_\[\]|#~!]", r"\\\g<0>", text.replace("&", "&amp;"))
        .replace("<", "&lt;")
        .replace("$", "&#36;")
    )


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def to_markdown(document: Document) -> str:
    def line(run: TextRun) -> str:
        return _line(run, markdown_text, lambda piece: f"${latex_math(piece)}$")

    parts = []
    for block in document:
        if isinstance(block, Heading):
            parts.append(f"{'#' * block.level} {markdown_text(block.text)}")
        elif isinstance(block, Paragraph):
            parts.append(line(block.run))
        else:
            rows = [["<br>".join(map(line, cell)) for cell in row] for row in block.rows]
            parts.append(markdown_table([*map(line, block.headings)], rows))
    return "\n\n".join(parts) + "\n"
