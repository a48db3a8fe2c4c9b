"""Prints SymPy expressions so that no name of a user's is read as markup."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary
from sympy.printing.str import StrPrinter

from hyipa.display.formulas import (
    DERIVATIVE,
    LOWERED,
    NUMERAL,
    Indicator,
    Notated,
    Rate,
    Relation,
    Spelling,
    Text,
    Words,
    spelt,
)

_WIDEST_ALIGNED = 70
_STAR = "\0"
"""Stands for an asterisk in a name while those of products are replaced."""
_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"$\backslash$",
    "^": r"$\wedge$",
    "~": r"$\sim$",
    "<": r"$\mathord{<}$",
    ">": r"$\mathord{>}$",
    "|": r"$\vert$",
    "[": "{[}",
    "]": "{]}",
    "`": "'",
    "′": "$'$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "⁺": "$^{+}$",
    "⁻": "$^{-}$",
    **{small: f"${{}}_{{{sign}}}$" for sign, small in LOWERED.items()},
}


def _greek(character: str) -> str | None:
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = match[2].lower().replace("lamda", "lambda") if match else ""
    if not match or name not in greek_letters_set:
        return None
    name = name.capitalize() if match[1] == "CAPITAL" else name
    return str(tex_greek_dictionary.get(name, f"\\{name}"))


def _escaped(character: str) -> str:
    """Text, or mathematics between dollar signs. Only what pdfLaTeX's own fonts hold is left as it is."""
    if character.isascii():
        return _ESCAPES.get(character, character)
    if letter := _greek(character):
        return f"${letter}$"
    accented = unicodedata.normalize("NFD", character)[0].isascii() and ord(character) < 0x100
    return (
        character
        if accented or character in "ßøØæÆ"
        else _ESCAPES.get(character, f"(U+{ord(character):04X})")
    )


def latex_text(text: str) -> str:
    pieces = map(_escaped, text)
    return "".join(rf"\ensuremath{{{each.strip('$')}}}" if each.startswith("$") else each for each in pieces)


def _upright(name: str) -> str:
    """A name inside mathematics, with no dollar sign, so that Markdown's delimiters stay paired."""
    pieces = []
    for word in re.findall(r"[A-Za-z0-9 .,:;()/+=-]+|.", name):
        piece = word if len(word) > 1 else _escaped(word)
        if piece.startswith("$"):
            pieces.append(f"{{{piece.strip('$')}}}")
        else:
            pieces.append(piece if piece.startswith("\\") else rf"\text{{{piece}}}")
    return "".join(pieces)


def _letter(text: str) -> str:
    """One letter is a variable, and more are a word."""
    is_plain = text.isascii() and (text.isdigit() or (len(text) == 1 and text.isalpha()))
    return text if is_plain else (len(text) == 1 and _greek(text)) or _upright(text)


def _typeset(spelling: Spelling, primes: int = 0, below: str = "") -> str:
    index = _letter(spelling.subscript) if spelling.is_label else spelling.subscript
    lower = ",".join(filter(None, [index, below]))
    return _letter(spelling.stem) + "'" * primes + f"_{{{lower}}}" * bool(lower)


def ordered_terms(total: sp.Add) -> list[sp.Expr]:
    """As one would write them: the derivative that is updated, what is added, what is taken away, and τ′."""
    terms = total.as_ordered_terms()
    if not total.has(Notated):
        return list(terms)

    def place(term: sp.Expr) -> tuple[bool, ...]:
        rank = max((each.rank for each in term.atoms(Notated)), default=NUMERAL)
        leads = term == total.args[0] and term.is_Symbol and rank == DERIVATIVE
        return not leads, rank > DERIVATIVE, term.could_extract_minus_sign(), rank == NUMERAL

    return sorted(terms, key=place)


def above_and_below(product: sp.Expr) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The factors of its numerator and of its denominator, in order."""
    above, below = [], []
    for factor in product.as_ordered_factors() if product.is_commutative else product.args:
        if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
            below.append(
                factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp, evaluate=False)
            )
        else:
            above.append(factor)
    return above, below


class _Latex(LatexPrinter):
    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        return ordered_terms(total)

    def _print_Notated(self, symbol: Notated) -> str:
        if symbol.rank == NUMERAL:
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", symbol.stem)
        text = _typeset(symbol.spelling, symbol.primes, _typeset(spelt(symbol.below)) if symbol.below else "")
        if symbol.argument:
            parts = re.split("( [+] |[⁺⁻])", symbol.argument)
            signs = {" + ": " + ", "⁺": "^{+}", "⁻": "^{-}"}
            text += f"({''.join(signs.get(each) or _letter(each) for each in parts if each)})"
        return f"{{{text}}}" if symbol.primes else text

    def _print_Mul(self, product: sp.Expr) -> str:
        outer = self._settings["mul_symbol_latex"]
        self._settings["mul_symbol_latex"] = r" \cdot " if has_words(product) else r"\,"
        text = str(super()._print_Mul(product))
        self._settings["mul_symbol_latex"] = outer
        return text

    def _print_Text(self, text: Text) -> str:
        return _upright(text.name)

    def _print_Words(self, words: Words) -> str:
        return "".join(map(self._print, words.args))

    def _print_Relation(self, relation: Relation) -> str:
        signs = {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq"}
        return " ".join(
            str(signs.get(x.name, x.name)) if type(x) is Text else self._print(x) for x in relation.args
        )

    def _print_Indicator(self, indicator: Indicator) -> str:
        return rf"\mathbf{{1}}\left[{self._print(indicator.args[0])}\right]"

    def _print_Applied(self, call: sp.Expr) -> str:
        return rf"{self._print(call.args[0])}\left({', '.join(map(self._print, call.args[1:]))}\right)"

    def _print_Over(self, whole: sp.Expr) -> str:
        sign, term, indices = whole.args
        text = self._print(term)
        text = rf"\left({text}\right)" if term.is_Add or term.could_extract_minus_sign() else text
        return {"Σ": r"\sum", "Π": r"\prod"}[sign.name] + f"_{{{self._print(indices)}}} {text}"

    def _print_Rate(self, rate: Rate) -> str:
        sign = "d" if rate.sign == "d" else r"\partial"
        return rf"\frac{{{sign}\,{self._print(rate.args[0])}}}{{{sign} {self._print(rate.args[1])}}}"

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        if not isinstance(cases.args[0].cond, Words):
            return str(super()._print_Piecewise(cases))
        lines = (f"{self._print(value)} & {self._print(condition_of(test))}" for value, test in cases.args)
        return r"\begin{cases} " + r" \\ ".join(lines) + r" \end{cases}"

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        name = symbol.name.removesuffix("'")
        stem, index = re.fullmatch(r"(.*?)_?(\d*)", name).groups()  # type: ignore[union-attr]
        if stem.lower() in greek_letters_set or re.fullmatch("[A-Za-z]", stem):
            text = super()._print_Symbol(sp.Symbol(stem)) + (f"_{{{index}}}" if index else "")
        else:
            text = _upright(name)
        return text if name == symbol.name else f"{{{text}'}}"

    def _print_Abs(self, expression: sp.Expr, exp: str | None = None) -> str:
        return (
            str(super()._print_Abs(expression, exp))
            .replace(r"\left|", r"\left\vert")
            .replace(r"\right|", r"\right\vert ")
        )


class _Plain(StrPrinter):
    def _print_Equality(self, equation: sp.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        parts = [
            self._print(value) + ("" if test is sp.true else f" if {self._print(test)}")
            for value, test in cases.args
        ]
        return f"({' else '.join(parts)})"


class _Notation(_Plain):
    """A formula of an estimator. Each of its cases takes a line."""

    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        return ordered_terms(total)

    def _print_Equality(self, equation: sp.Eq) -> str:
        left = f"{self._print(equation.lhs)} = "
        return left + str(self._print(equation.rhs)).replace("\n", "\n" + " " * len(left))

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        lines = [(self._print(value), self._print(condition_of(test))) for value, test in cases.args]
        width = min(max(len(value) for value, _ in lines), _WIDEST_ALIGNED)
        return "\n".join(f"{{ {value:{width}}   {test}" for value, test in lines)

    def _print_Notated(self, symbol: Notated) -> str:
        return symbol.text.replace("*", _STAR)

    def _print_Text(self, text: Text) -> str:
        return str(text.name).replace("*", _STAR)

    def _print_Words(self, words: Words) -> str:
        return (" " if isinstance(words, Relation) else "").join(map(self._print, words.args))

    def _print_Indicator(self, indicator: Indicator) -> str:
        return f"1[{self._print(indicator.args[0])}]"

    def _print_Applied(self, call: sp.Expr) -> str:
        return f"{self._print(call.args[0])}({self.stringify(call.args[1:], ', ')})"

    def _print_Over(self, whole: sp.Expr) -> str:
        return "{}({} for {})".format(*map(self._print, whole.args))

    def _print_Rate(self, rate: Rate) -> str:
        top, bottom = map(self._print, rate.args)
        top, bottom = (
            f"({text})" if _is_word(each) else text
            for each, text in zip(rate.args, (top, bottom), strict=True)
        )
        return f"{rate.sign}{top}/{rate.sign}{bottom}"

    def _print_Abs(self, size: sp.Expr) -> str:
        return f"|{self._print(size.args[0])}|"

    def _print_MatrixBase(self, matrix: sp.MatrixBase) -> str:
        return "[" + "; ".join(self.stringify(row, ", ") for row in matrix.tolist()) + "]"

    def doprint(self, expression: sp.Basic) -> str:
        return str(self._print(expression)).replace("**", "^").replace("*", "·").replace(_STAR, "*")


def _is_word(symbol: sp.Expr) -> bool:
    return not isinstance(symbol, Notated) or len(symbol.spelling.stem) > 1


def has_words(product: sp.Expr) -> bool:
    """Whether a product needs its dots, since words side by side would read as one name."""
    names = (factor.as_base_exp()[0] for factor in product.args)
    stems = (x.spelling.stem if isinstance(x, Notated) else spelt(x.name).stem for x in names if x.is_Symbol)
    return any(len(stem) > 1 and not stem[0].isdigit() for stem in stems)


def condition_of(test: sp.Basic) -> sp.Basic:
    return Words("otherwise") if test is sp.true else test


def latex_math(expression: Any) -> str:
    return str(_Latex({"mul_symbol": r"\,", "full_prec": False}).doprint(expression))


def plain_math(expression: Any) -> str:
    printer = _Notation if isinstance(expression, sp.Basic) and expression.has(Notated, Words) else _Plain
    return str(printer({"full_prec": False}).doprint(expression))


def as_declared(piece: Any) -> str:
    """Text, or mathematics for a program to read: with names as they were declared, and in ASCII if they are."""
    if isinstance(piece, str):
        return piece
    if isinstance(piece, Words):
        signs = {"≤": "<=", "≥": ">=", "≠": "!="}
        return (" " * isinstance(piece, Relation)).join(signs.get(x, x) for x in map(as_declared, piece.args))
    return str(_Plain({"full_prec": False}).doprint(piece))
