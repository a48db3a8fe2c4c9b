"""A document as one HTML page that loads nothing, and that fits a window 1,200 pixels wide."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

from hyipa.display.document import Grid, Heading, Paragraph
from hyipa.display.fitting import Cases, Fitter, Pieces, Sign, shared_out
from hyipa.display.mathml import mathml

_BRACE = (
    "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 8 100' preserveAspectRatio='none'%3E"
    "%3Cpath d='M8 1Q4 1 4 9V42Q4 50 0 50Q4 50 4 58V91Q4 99 8 99' fill='none' stroke='black' "
    "vector-effect='non-scaling-stroke'/%3E%3C/svg%3E"
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1, h2, h3, p { overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #c9d1d9; margin-top: 2.5rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
@media (max-width: 1150px) { table { display: block; overflow-x: auto } }
th { position: sticky; top: 0; background: #eaf2fb }
th, td { text-align: left; vertical-align: baseline; padding: .3rem .7rem; border-bottom: 1px solid #e1e6eb }
td > div { margin-bottom: .15em; padding-left: 1.5em; text-indent: -1.5em }
td > div > * { text-indent: 0 }
math { font-size: 1.1em; math-style: normal; margin: .15em 0 }
.words { font: .91em system-ui, sans-serif }
:is(msub, munder) > .words:last-child { font-size: .68em }
mtd { math-style: normal; text-align: left; padding: .15em .8em .15em 0 }
.prime { padding: 0 .04em 0 .08em }
.tucked { margin-left: -.35em }
.d { padding-right: .1em }
.brace { padding-left: .8em; background: url("BRACE") 0 0 / .5em 100% no-repeat }
span.brace { display: inline-grid; grid-template-columns: auto auto; gap: .4em 1em; vertical-align: middle;
  align-items: baseline }
img { display: block; max-width: 100%; margin: 1rem auto }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f6f8; padding: .8rem }
""".replace("BRACE", _BRACE)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAGE, _MARGIN = 110, 5
"""In digits: the page, and what a column needs besides its widest piece."""


class Picture(NamedTuple):
    figure: Any
    caption: str
    is_dense: bool = False
    """Whether it has so many points that pixels take less room than vectors."""


class Code(NamedTuple):
    text: str


class _Writer:
    def __init__(self) -> None:
        self._fitter = Fitter()

    def block(self, block: Heading | Paragraph | Grid | Picture | Code) -> str:
        match block:
            case Heading(level, text):
                return f"<h{level}>{escape(text)}</h{level}>"
            case Paragraph(run):
                return f"<p>{self._line(self._fitter.fitted(run, _PAGE - _MARGIN), _PAGE)}</p>"
            case Code(text):
                return f"<pre>{escape(text)}</pre>"
            case Picture():
                return _picture(block)
        return self._table(block)

    def _table(self, grid: Grid) -> str:
        fitter, rows = self._fitter, [[[heading] for heading in grid.headings], *grid.rows]
        total = _PAGE - _MARGIN * len(grid.headings)
        needs = [
            max(fitter.widest(fitter.fitted(run, total)) for cell in column for run in cell)
            for column in zip(*rows, strict=True)
        ]
        rooms, lines = shared_out(needs, total), list[str]()
        for row in rows:
            tag, cells = "td" if lines else "th", []
            for cell, room in zip(row, rooms, strict=True):
                runs = [self._line(fitter.fitted(run, room), room) for run in cell]
                content = "".join(f"<div>{run}</div>" for run in runs) if len(runs) > 1 else "".join(runs)
                cells.append(f"<{tag}>{content}</{tag}>")
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join(["<table>", *lines, "</table>"])

    def _line(self, pieces: Pieces, room: float) -> str:
        """A line can break between `math` elements. A sign joins what it belongs with."""
        parts: list[str] = []
        is_open = False
        for piece in pieces:
            if isinstance(piece, str | Cases):
                parts.append(self._text(piece, room) if isinstance(piece, str) else self._cases(piece, room))
                is_open = False
                continue
            is_sign = isinstance(piece, Sign)
            closes = is_sign and piece.text in ")],;"
            if is_open or (closes and parts and parts[-1].endswith("</math>")):
                parts[-1] = f"{parts[-1].removesuffix('</math>')}{mathml(piece)}</math>"
            else:
                parts.append(f"<math>{mathml(piece)}</math>")
            is_open = is_sign and not closes
        return "".join(parts)

    def _cases(self, cases: Cases, room: float) -> str:
        cells = (f"<span>{self._line(pieces, room / 3)}</span>" for row in cases.rows for pieces in row)
        return f'<span class="brace">{"".join(cells)}</span>'

    def _text(self, text: str, room: float) -> str:
        """A word that is too long for its column may break anywhere."""
        words = re.split(r"( )", text)
        return "".join("<wbr>".join(map(escape, w if self._fitter.width(w) > room else [w])) for w in words)


def _picture(picture: Picture) -> str:
    import matplotlib.pyplot as plt

    buffer, form = io.BytesIO(), "png" if picture.is_dense else "svg"
    with plt.rc_context({"svg.hashsalt": "hyipa"}):
        picture.figure.savefig(buffer, format=form, dpi=130, metadata={"Date": None})
    plt.close(picture.figure)
    kind, data = "png" if picture.is_dense else "svg+xml", base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(picture.caption)}" src="data:image/{kind};base64,{data}">'


def to_html(title: str, blocks: Iterable[Heading | Paragraph | Grid | Picture | Code]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>"
    )
    body = "\n".join(map(_Writer().block, blocks))
    return f'<!doctype html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>\n{body}\n</body>\n</html>\n'
