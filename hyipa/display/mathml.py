"""Formulas as MathML, which browsers typeset themselves."""

from __future__ import annotations

import re
from html import escape
from typing import Any

import sympy as sp
from sympy.printing.mathml import MathMLPresentationPrinter
from sympy.printing.pretty.pretty_symbology import greek_unicode

from hyipa.display.fitting import Sign
from hyipa.display.formulas import NUMERAL, Notated, Spelling, Text, Words, spelt
from hyipa.display.mathematics import has_words, ordered_terms, plain_math


class _MathML(MathMLPresentationPrinter):
    """SymPy writes text nodes as they are, so each name is escaped here."""

    def _tag(self, tag: str, *children: Any, **attributes: str) -> Any:
        node = self.dom.createElement(tag)
        for child in children:
            node.appendChild(self.dom.createTextNode(escape(child)) if isinstance(child, str) else child)
        for name, value in attributes.items():
            node.setAttribute(name.rstrip("_"), value)
        return node

    def _text(self, text: str) -> Any:
        """A browser drops ordinary spaces at the ends."""
        return self._tag("mtext", text.replace(" ", "\u00a0"), class_="words")

    def _tight(self, sign: str) -> Any:
        return self._tag("mo", sign, lspace="0", rspace="0", stretchy="false")

    def _name(self, stem: Any, subscript: Any, primes: int) -> Any:
        """The character ′ is raised already, so as a superscript it would float above the line."""
        node = self._tag("mrow", stem, self._tag("mtext", "′" * primes, class_="prime")) if primes else stem
        if subscript is None:
            return node
        return self._tag("msub", node, self._tag("mrow", subscript, class_="tucked") if primes else subscript)

    def _letter(self, text: str) -> Any:
        """One letter is a variable, and more are a word."""
        return self._tag("mn" if text.isdigit() else "mi", text)

    def _spelt(self, spelling: Spelling, primes: int = 0, below: Any = None) -> Any:
        index = [spelling.subscript] if spelling.is_label else re.findall(r"[0-9]+|.", spelling.subscript)
        lower = [self._tight(each) if each in "+-" else self._letter(each) for each in index]
        lower += [] if below is None else [self._tight(",")] * bool(lower) + [below]
        return self._name(self._letter(spelling.stem), self._tag("mrow", *lower) if lower else None, primes)

    def _argument(self, text: str) -> Any:
        """Such as τ⁺ or t + s."""
        nodes = []
        for word in text.split(" + "):
            node, side = self._letter(word.rstrip("⁺⁻")), {"⁺": "+", "⁻": "−"}.get(word[-1])
            nodes += [self._tag("mo", "+"), self._tag("msup", node, self._tight(side)) if side else node]
        return self._tag("mrow", self._tight("("), *nodes[1:], self._tight(")"))

    def emptyPrinter(self, node: Any) -> Any:
        return self._text(plain_math(node))

    def _print_Basic(self, node: sp.Basic) -> Any:
        return self.emptyPrinter(node)

    _print_Table = _print_Basic

    def _print_Draw(self, draw: Any) -> Any:
        parts = [self._tag("mi", draw.law)]
        for position, (word, value) in enumerate(draw.shown):
            parts += [self._tag("mo", "," if position else "("), self._text(word), self._print(value)]
        return self._tag("mrow", *parts, self._tag("mo", ")"))

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> Any:
        name = symbol.name.removesuffix("'")
        parts = re.fullmatch(r"([A-Za-z]+)_?(\d*)", name)
        if parts and (len(parts[1]) == 1 or parts[1] in greek_unicode):
            stem, index = (
                greek_unicode.get(parts[1], parts[1]),
                self._tag("mn", parts[2]) if parts[2] else None,
            )
        else:
            stem, index = name, None
        return self._name(self._tag("mi", stem), index, name != symbol.name)

    _print_Dummy = _print_MatrixSymbol = _print_Symbol

    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        return ordered_terms(total)

    def _print_Notated(self, symbol: Notated) -> Any:
        if symbol.rank == NUMERAL:
            return self._tag("mn", symbol.stem)
        below = self._spelt(spelt(symbol.below)) if symbol.below else None
        node = self._spelt(symbol.spelling, symbol.primes, below)
        return self._tag("mrow", node, self._argument(symbol.argument)) if symbol.argument else node

    def _print_Text(self, text: Any) -> Any:
        return self._text(text.name)

    def _print_Words(self, words: Any) -> Any:
        return self._tag("mrow", *map(self._print, words.args))

    def _print_Relation(self, chain: Any) -> Any:
        parts = (
            self._tag("mo", each.name) if isinstance(each, Text) else self._print(each) for each in chain.args
        )
        return self._tag("mrow", *parts)

    def _print_Indicator(self, indicator: Any) -> Any:
        test = self._print(indicator.args[0])
        return self._tag("mrow", self._tag("mn", "𝟏"), self._tight("["), test, self._tight("]"))

    def _bracketed(self, *parts: sp.Expr) -> Any:
        inside = [node for part in parts for node in (self._tag("mo", ","), self._print(part))][1:]
        return self._tag("mrow", self._tag("mo", "("), *inside, self._tag("mo", ")"))

    def _print_Applied(self, call: Any) -> Any:
        return self._tag("mrow", self._print(call.args[0]), self._bracketed(*call.args[1:]))

    def _print_Over(self, whole: Any) -> Any:
        sign, term, indices = whole.args
        head = self._tag("munder", self._tag("mo", {"Σ": "∑", "Π": "∏"}[sign.name]), self._print(indices))
        is_bracketed = term.is_Add or term.could_extract_minus_sign()
        return self._tag("mrow", head, self._bracketed(term) if is_bracketed else self._print(term))

    def _print_Rate(self, rate: Any) -> Any:
        rows = (self._tag("mrow", self._tag("mi", rate.sign, class_="d"), self._print(x)) for x in rate.args)
        return self._tag("mfrac", *rows)

    def _print_Mul(self, product: sp.Mul) -> Any:
        """Words side by side would read as one name."""
        node = super()._print_Mul(product)
        if has_words(product):
            for row in [
                node,
                *node.childNodes,
                *(each for child in node.childNodes for each in child.childNodes),
            ]:
                if row.nodeName == "mo" and row.firstChild.data == "&InvisibleTimes;":
                    row.firstChild.data = "·"
        return node

    def _print_Float(self, number: sp.Float) -> Any:
        return self._tag("mn", plain_math(number))

    def _print_Piecewise(self, cases: sp.Piecewise) -> Any:
        """The page's style draws the brace, which only some fonts can stretch."""
        rows = []
        for value, test in cases.args:
            words = [self._text("otherwise") if test is sp.true else self._print(test)]
            if test is not sp.true and not isinstance(test, Words):
                words.insert(0, self._text("if "))
            rows.append(self._tag("mtr", self._tag("mtd", self._print(value)), self._tag("mtd", *words)))
        return self._tag("mrow", self._tag("mtable", *rows), class_="brace")


def mathml(piece: Any) -> str:
    """An expression or a sign, to stand inside a `math` element."""
    if isinstance(piece, Sign):
        return _sign(piece)
    markup = _MathML().doprint(piece).replace("<mo>-</mo>", "<mo>−</mo>").replace("<mn>-", "<mn>−")
    markup = re.sub(r"&InvisibleTimes;(?=</mo>(<msup>|<mrow>)*<mn>)", "·", markup)
    markup = markup.replace("&ExponentialE;", "e")
    if "<mfrac" not in markup and "<mtable" not in markup:
        # A bracket that may stretch is given the room of its widest form.
        markup = re.sub(r"<mo>([()|])</mo>", r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)
    # Names side by side would read as one name.
    return markup.replace("<mo>&InvisibleTimes;", '<mo lspace="0.1em" rspace="0.1em">&InvisibleTimes;')


def _sign(sign: Sign) -> str:
    text = escape(sign.text.replace("-", "−"))
    if sign.text.isalnum():
        return f"<mi>{text}</mi>"
    markup = f'<mo form="infix" stretchy="false">{text}</mo>'
    if sign.text in "()[]":
        markup = f'<mo lspace="0" rspace="0" stretchy="false">{text}</mo>'
    return markup if sign.power is None else f"<msup>{markup}{mathml(sign.power)}</msup>"
