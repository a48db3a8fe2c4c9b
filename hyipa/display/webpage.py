"""A document as one HTML page that loads nothing. Mathematics is MathML, which browsers typeset themselves."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import sympy as sp
from sympy.printing.mathml import MathMLPresentationPrinter
from sympy.printing.pretty.pretty_symbology import greek_unicode

from hyipa.display.document import Grid, Heading, Paragraph, TextRun
from hyipa.display.mathematics import plain_math

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h1, h2, h3, p { overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #c9d1d9; margin-top: 2.5rem }
.scroll { overflow: auto; max-height: 42rem; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th { position: sticky; top: 0; background: #eaf2fb }
th, td { text-align: left; vertical-align: top; padding: .3rem .8rem; border-bottom: 1px solid #e1e6eb }
math { font-size: 1.1em; math-style: normal }
mtd { text-align: left }
img { display: block; max-width: 100%; margin: 1rem auto }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f6f8; padding: .8rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Picture(NamedTuple):
    figure: Any
    caption: str
    is_dense: bool = False
    """Whether it has so many points that pixels take less room than vectors."""


class Code(NamedTuple):
    text: str


class _MathML(MathMLPresentationPrinter):
    """SymPy writes text nodes as they are, so each name is escaped here."""

    def _tag(self, tag: str, *children: Any) -> Any:
        node = self.dom.createElement(tag)
        for child in children:
            node.appendChild(self.dom.createTextNode(escape(child)) if isinstance(child, str) else child)
        return node

    def _print_Draw(self, draw: Any) -> Any:
        parts = [self._tag("mi", draw.law)]
        for position, (word, value) in enumerate(draw.shown):
            parts += [self._tag("mo", "," if position else "("), self._tag("mtext", word), self._print(value)]
        return self._tag("mrow", *parts, self._tag("mo", ")"))

    def _print_Table(self, table: Any) -> Any:
        return self._tag("mtext", plain_math(table))

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> Any:
        name = symbol.name.removesuffix("'")
        parts = re.fullmatch(r"([A-Za-z]+)_?(\d*)", name)
        if parts and (len(parts[1]) == 1 or parts[1] in greek_unicode):
            node = self._tag("mi", greek_unicode.get(parts[1], parts[1]))
            node = self._tag("msub", node, self._tag("mn", parts[2])) if parts[2] else node
        else:
            node = self._tag("mi", name)
        return node if name == symbol.name else self._tag("msup", node, self._tag("mo", "′"))

    _print_Dummy = _print_MatrixSymbol = _print_Symbol

    def _print_Float(self, number: sp.Float) -> Any:
        return self._tag("mn", plain_math(number))

    def _print_Piecewise(self, cases: sp.Piecewise) -> Any:
        rows = []
        for value, test in cases.args:
            words = [self._tag("mtext", "otherwise")]
            if test is not sp.true:
                words = [self._tag("mtext", "if\u00a0"), self._print(test)]
            rows.append(self._tag("mtr", self._tag("mtd", self._print(value)), self._tag("mtd", *words)))
        return self._tag("mrow", self._tag("mo", "{"), self._tag("mtable", *rows))


def _mathematics(expression: Any) -> str:
    markup = _MathML().doprint(expression).replace("<mo>-</mo>", "<mo>−</mo>")
    markup = re.sub(r"&InvisibleTimes;(?=</mo>(<msup>|<mrow>)*<mn>)", "·", markup)
    # Names side by side would read as one name.
    markup = markup.replace(
        "<mo>&InvisibleTimes;</mo>", '<mo lspace="0.1em" rspace="0.1em">&InvisibleTimes;</mo>'
    )
    return f"<math>{markup}</math>"


def _line(run: TextRun) -> str:
    return "".join(escape(piece) if isinstance(piece, str) else _mathematics(piece) for piece in run)


def _picture(picture: Picture) -> str:
    import matplotlib.pyplot as plt

    buffer, form = io.BytesIO(), "png" if picture.is_dense else "svg"
    with plt.rc_context({"svg.hashsalt": "hyipa"}):
        picture.figure.savefig(buffer, format=form, dpi=130, metadata={"Date": None})
    plt.close(picture.figure)
    kind, data = "png" if picture.is_dense else "svg+xml", base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(picture.caption)}" src="data:image/{kind};base64,{data}">'


def _block(block: Heading | Paragraph | Grid | Picture | Code) -> str:
    match block:
        case Heading(level, text):
            return f"<h{level}>{escape(text)}</h{level}>"
        case Paragraph(run):
            return f"<p>{_line(run)}</p>"
        case Code(text):
            return f"<pre>{escape(text)}</pre>"
        case Picture():
            return _picture(block)
    head = "".join(f"<th>{_line(heading)}</th>" for heading in block.headings)
    rows = ("".join(f"<td>{'<br>'.join(map(_line, cell))}</td>" for cell in row) for row in block.rows)
    body = "\n".join(f"<tr>{row}</tr>" for row in (head, *rows))
    return f'<div class="scroll"><table>\n{body}\n</table></div>'


def to_html(title: str, blocks: Iterable[Heading | Paragraph | Grid | Picture | Code]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>"
    )
    body = "\n".join(map(_block, blocks))
    return f'<!doctype html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>\n{body}\n</body>\n</html>\n'
