"""A document as a whole LaTeX file, in which no line is overfull."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun
from hyipa.display.fitting import Cases, Fitter, Pieces, Sign, letter_width
from hyipa.display.mathematics import latex_math, latex_text

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,amssymb,graphicx}
\usepackage[margin=2cm]{geometry}
\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\setlength{\lineskip}{4pt}\setlength{\lineskiplimit}{3pt}
\setcounter{MaxMatrixCols}{50}
% Shrinks its argument only if that is wider than the line.
\newsavebox{\fitted}
\newcommand{\fit}[1]{\sbox{\fitted}{#1}%
  \ifdim\wd\fitted>0.9\linewidth\resizebox{0.9\linewidth}{!}{\usebox{\fitted}}\else\usebox{\fitted}\fi}
\begin{document}
\raggedright"""
_LINE, _SURELY_FITS, _LONGEST_WORD = 90, 60, 24
_MOST_TABLE_LINES = 24
_SIGNS = {"·": r"\cdot", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "∂": r"\partial", "1": r"\mathbf{1}"}
_SIGNS |= {sign: rf"\bigl{sign}\allowbreak" for sign in "(["} | {sign: rf"\bigr{sign}" for sign in ")]"}
_SIGNS |= {"/": r"\big/\allowbreak", ",": r",\allowbreak", ";": r";\allowbreak\ "}


def _letter_width(character: str) -> float:
    """A character that pdfLaTeX's fonts lack is written as its code point."""
    return 9.0 if latex_text(character).startswith("(U+") else letter_width(character)


class _Writer:
    def __init__(self) -> None:
        self._fitter = Fitter(_letter_width)

    def text(self, text: str) -> str:
        """A long word may break anywhere."""
        words = re.split(r"( )", re.sub(r"\s", " ", text))
        return "".join(
            r"\allowbreak{}".join(
                map(latex_text, word if self._fitter.width(word) > _LONGEST_WORD else [word])
            )
            for word in words
        )

    def line(self, run: TextRun) -> str:
        return self._pieces(self._fitter.fitted(run, _LINE))

    def _pieces(self, pieces: Pieces) -> str:
        parts = []
        for kind, group in itertools.groupby(
            pieces, lambda x: type(x) if isinstance(x, str | Cases) else None
        ):
            if kind is str:
                parts.append(self.text("".join(group)))
            elif kind is Cases:
                parts += [self._stacked(cases) for cases in group]
            else:
                parts.append(rf"$\displaystyle {_on_lines(list(map(self._mathematics, group)))}$")
        return "".join(parts)

    def _mathematics(self, piece: Any) -> str:
        if isinstance(piece, Sign):
            sign = _SIGNS.get(piece.text, rf"\operatorname{{{piece.text}}}" if piece.text[1:] else piece.text)
            return sign if piece.power is None else f"{sign}^{{{latex_math(piece.power)}}}"
        code = latex_math(piece)
        return code if self._fitter.width(piece) <= _SURELY_FITS else rf"\fit{{$\displaystyle {code}$}}"

    def _stacked(self, cases: Cases) -> str:
        rows = (
            rf"\item[$\triangleright$] {self._pieces(x)}\quad {self._pieces(test)}" for x, test in cases.rows
        )
        return "\n".join(["", r"\begin{itemize}", *rows, r"\end{itemize}", ""])

    def grid(self, grid: Grid) -> Iterator[str]:
        """A table if it fits the page, and else a list, whose lines can break."""
        rows = [[[heading] for heading in grid.headings], *grid.rows]
        widths = (max(self._span(run) for row in rows for run in row[i] or [[]]) for i in range(len(rows[0])))
        heights = [max(sum(map(_height, cell)) for cell in row) for row in grid.rows]
        if sum(width + 2 for width in widths) > 1.15 * _LINE or max(heights) > _MOST_TABLE_LINES:
            yield from self._list(grid)
            return
        tops = itertools.accumulate(heights, initial=0)
        for _, chunk in itertools.groupby(
            zip(grid.rows, tops, strict=False), lambda x: x[1] // _MOST_TABLE_LINES
        ):
            yield rf"\fit{{\begin{{tabular}}{{@{{}}{'l' * len(grid.headings)}@{{}}}}"
            for row in [rows[0], *(row for row, _ in chunk)]:
                yield " & ".join(map(self._cell, row)) + r" \\ \noalign{\smallskip\hrule\smallskip}"
            yield "\\end{tabular}}\n"

    def _span(self, run: TextRun) -> float:
        pieces = self._fitter.fitted(run, _LINE)
        return (
            2 * _LINE if any(isinstance(x, Cases) for x in pieces) else sum(map(self._fitter.width, pieces))
        )

    def _cell(self, cell: Any) -> str:
        lines = [self.line(run) for run in cell]
        if len(lines) < 2:
            return "".join(lines)
        return r"\begin{tabular}[t]{@{}l@{}}" + "\\\\ \\noalign{\\smallskip}\n".join(lines) + r"\end{tabular}"

    def _list(self, grid: Grid) -> Iterator[str]:
        yield r"\begin{itemize}"
        for first, *cells in grid.rows:
            yield r"\item{} " + r"\par ".join(rf"{{\bfseries {self.line(run)}}}" for run in first)
            for heading, cell in zip(grid.headings[1:], cells, strict=True):
                if cell:
                    yield rf"\par\textit{{{self.line(heading)}}}: " + "\n\\par ".join(map(self.line, cell))
        yield r"\end{itemize}"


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
            parts.append(rf"\{'sub' * (block.level - 1)}section*{{{writer.text(block.text)}}}")
        elif isinstance(block, Paragraph):
            parts.append(f"{writer.line(block.run)}\n")
        elif block.rows:
            parts += writer.grid(block)
    return "\n".join([*parts, r"\end{document}", ""])
