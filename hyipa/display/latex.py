"""A document as a whole LaTeX file, in which no line is overfull."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun
from hyipa.display.fitting import Cases, Fitter, Pieces, Sign, letter_width, shared_out
from hyipa.display.mathematics import latex_math, latex_text

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,amssymb,array,graphicx,longtable}
\usepackage[margin=2cm]{geometry}
\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\setlength{\lineskip}{4pt}\setlength{\lineskiplimit}{3pt}
\setcounter{MaxMatrixCols}{50}
\newcolumntype{L}[1]{>{\raggedright\arraybackslash\setlength{\lineskip}{4pt}}p{#1\linewidth}}
\newcommand{\rowrule}{\noalign{\smallskip}\hline\noalign{\smallskip}}
\newcommand{\keeproom}{\par\ifdim\dimexpr\pagegoal-\pagetotal\relax<8\baselineskip\newpage\fi}
% Shrinks its argument only if that is wider than the line.
\newsavebox{\fitted}
\newcommand{\fit}[1]{\sbox{\fitted}{#1}%
  \ifdim\wd\fitted>0.9\linewidth\resizebox{0.9\linewidth}{!}{\usebox{\fitted}}\else\usebox{\fitted}\fi}
\begin{document}
\raggedright"""
_LINE, _GUTTER, _LONGEST_WORD = 88, 2.4, 24
_TALLEST_ROW, _MOST_SHRINKING = 40, 1.3
_SIGNS = {"·": r"\cdot", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "∂": r"\partial", "1": r"\mathbf{1}"}
_SIGNS |= {sign: rf"\bigl{sign}\penalty900\relax" for sign in "(["} | {sign: rf"\bigr{sign}" for sign in ")]"}
_SIGNS |= {"/": r"\big/\allowbreak", ",": r",\allowbreak", ";": r";\allowbreak\ "}


def _letter_width(character: str) -> float:
    """A character that pdfLaTeX's fonts lack is written as its code point."""
    if latex_text(character).startswith("(U+"):
        return 9.0
    return 1.5 if character in "#&+<=>^~≤≥" else letter_width(character)


class _Writer:
    """`room` is the width of the line or of the column."""

    def __init__(self) -> None:
        self._fitter = Fitter(_letter_width)

    def text(self, text: str, room: float = _LONGEST_WORD) -> str:
        """A long word may break anywhere."""
        words = []
        for word in text.split(" "):
            is_long = self._fitter.width(word) > min(room, _LONGEST_WORD)
            words.append(r"\allowbreak{}".join(map(latex_text, word if is_long else [word])))
        return re.sub(r"(^| )'(?=\w)", r"\1`", " ".join(words))

    def line(self, run: TextRun, room: float = _LINE) -> str:
        return self._pieces(self._fitter.fitted(run, _LINE), room)

    def _pieces(self, pieces: Pieces, room: float = _LINE) -> str:
        parts = []
        for kind, group in itertools.groupby(pieces, _kind):
            if kind is str:
                parts.append(self.text("".join(group), room))
            elif kind is Cases:
                parts += [self._stacked(cases) for cases in group]
            else:
                parts.append(rf"$\displaystyle {_on_lines([self._mathematics(x, room) for x in group])}$")
        return "".join(parts)

    def _mathematics(self, piece: Any, room: float) -> str:
        if isinstance(piece, Sign):
            sign = _SIGNS.get(piece.text, rf"\operatorname{{{piece.text}}}" if piece.text[1:] else piece.text)
            return sign if piece.power is None else f"{sign}^{{{latex_math(piece.power)}}}"
        code, surely_fits = latex_math(piece), self._fitter.width(piece) <= 0.7 * room
        if r"\frac" in code:
            code = code.replace(r" \\ ", r" \\[1ex] ")
        return code if surely_fits else rf"\fit{{$\displaystyle {code}$}}"

    def _stacked(self, cases: Cases) -> str:
        rows = (
            rf"\item[$\triangleright$] {self._pieces(x)}\quad {self._pieces(test)}" for x, test in cases.rows
        )
        return "\n".join(["", r"\begin{itemize}", *rows, r"\end{itemize}", ""])

    def grid(self, grid: Grid) -> Iterator[str]:
        """A table if its formulas fit their columns and its rows fit a page. Else a list, which can break anywhere."""
        rows = [[[heading] for heading in grid.headings], *grid.rows]
        spans = [
            max(self._span(run) for cell in column for run in cell) + 1 for column in zip(*rows, strict=True)
        ]
        rooms = shared_out(spans, _LINE - _GUTTER * len(spans))
        if not all(self._fits(cell, room) for row in rows for cell, room in zip(row, rooms, strict=True)):
            yield from self._list(grid)
            return
        columns = "".join(f"L{{{room / _LINE:.3f}}}" for room in rooms)
        head, *body = (" & ".join(map(self._cell, row, rooms)) + r" \\ \rowrule" for row in rows)
        yield from [rf"\begin{{longtable}}[l]{{@{{}}{columns}@{{}}}}", head + r" \endhead", *body]
        yield "\\end{longtable}\n"

    def _span(self, run: TextRun) -> float:
        return sum(map(self._fitter.width, self._fitter.fitted(run, _LINE)))

    def _fits(self, cell: Sequence[TextRun], room: float) -> bool:
        pieces = [
            piece for run in cell for piece in self._fitter.fitted(run, _LINE) if not isinstance(piece, str)
        ]
        height = sum(_height(run) * math.ceil(self._span(run) / room) for run in cell)
        is_narrow = self._fitter.widest(pieces) <= _MOST_SHRINKING * room
        return is_narrow and height <= _TALLEST_ROW and not any(isinstance(piece, Cases) for piece in pieces)

    def _cell(self, cell: Sequence[TextRun], room: float) -> str:
        return "\n\\par\\smallskip ".join(self.line(run, room) for run in cell)

    def _list(self, grid: Grid) -> Iterator[str]:
        yield r"\begin{itemize}"
        for first, *cells in grid.rows:
            style = r"\bfseries " if cells else ""
            yield rf"\item{{{style}{self._lines(first)}}}"
            for heading, cell in zip(grid.headings[1:], cells, strict=True):
                if cell:
                    yield rf"\par\textit{{{self.line(heading)}}}: {self._lines(cell)}"
        yield r"\end{itemize}"

    def _lines(self, cell: Sequence[TextRun]) -> str:
        return (", " if _is_text(cell) else "\n\\par ").join(map(self.line, cell))


def _kind(piece: Any) -> type | None:
    """None for mathematics."""
    return str if isinstance(piece, str) else Cases if isinstance(piece, Cases) else None


def _is_text(cell: Sequence[TextRun]) -> bool:
    return all(isinstance(piece, str) for run in cell for piece in run)


def _height(run: TextRun) -> int:
    """In lines, roughly."""
    code = "".join(latex_math(piece) for piece in run if not isinstance(piece, str))
    return (1 + code.count(r"\\")) * (2 if r"\frac" in code else 1)


def _on_lines(parts: list[str]) -> str:
    """TeX limits the length of a line of its input."""
    return (" " if sum(map(len, parts)) < 200 else "\n").join(parts)


def to_latex(document: Document) -> str:
    writer, parts = _Writer(), [_PREAMBLE]
    for block in document:
        if isinstance(block, Heading):
            parts.append(rf"\keeproom\{'sub' * (block.level - 1)}section*{{{writer.text(block.text)}}}")
        elif isinstance(block, Paragraph):
            parts.append(f"{writer.line(block.run)}\n")
        elif block.rows:
            parts += writer.grid(block)
    return "\n".join([*parts, r"\end{document}", ""])
