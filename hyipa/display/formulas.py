"""The parts of a formula that SymPy lacks: symbols such as x₁′(τ⁺), conditions in words, indicators and rates."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean
from sympy.printing.pretty.pretty_symbology import greek_unicode

NUMERAL, VALUE, DERIVATIVE, EVENT_TIME_DERIVATIVE = range(4)
"""The order of factors in a product."""
LOWERED = dict(zip("0123456789ijkm+-", "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₘ₊₋", strict=True))
_LOOKS_LATIN = set("ΑΒΕΖΗΙΚΜΝΟΡΤΧο")


class Spelling(NamedTuple):
    stem: str
    """A letter, or else a word."""
    subscript: str = ""
    is_label: bool = False
    """Whether the subscript is a name, as in c_p, and no number."""

    def __str__(self) -> str:
        return f"{self.stem}_{self.subscript}" if self.is_label else self.stem + lowered(self.subscript)


def lowered(index: str) -> str:
    return "".join(LOWERED.get(each, each) for each in index)


def spelt(name: str) -> Spelling:
    """`alpha1` as α with the index 1, and `c_p` as c with the label p."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|\[([-+0-9ij]+)\]|_([A-Za-z0-9]+))?", name)
    if not parts:
        return Spelling(name)
    letter = greek_unicode.get(parts[1], parts[1])
    stem = parts[1] if letter in _LOOKS_LATIN else letter
    if parts[4]:
        return Spelling(stem, parts[4], True) if len(stem) == 1 else Spelling(name)
    return Spelling(stem, parts[2] or parts[3] or "")


class Notated(sp.Symbol):
    """A name, with another below it, primes and an argument. It is spelt when it is printed, unless `verbatim`."""

    __slots__ = ("argument", "below", "primes", "rank", "stem", "verbatim")
    stem: str
    below: str
    primes: int
    argument: str
    rank: int
    verbatim: bool

    def __new__(
        cls,
        stem: str,
        below: str = "",
        primes: int = 0,
        argument: str = "",
        rank: int = VALUE,
        verbatim: bool = False,
    ) -> Notated:
        name = stem + f"_{below}" * bool(below) + "'" * primes + f"({argument})" * bool(argument)
        symbol = sp.Symbol.__xnew__(cls, name)
        symbol.stem, symbol.below, symbol.primes, symbol.argument = stem, below, primes, argument
        symbol.rank, symbol.verbatim = rank, verbatim
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.stem, self.below, self.primes, self.argument, self.rank, self.verbatim), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, self.rank

    def sort_key(self, order: str | None = None) -> tuple[Any, ...]:
        kind, *rest = super().sort_key(order)
        return ({NUMERAL: (1, 0, "Number"), VALUE: kind}.get(self.rank, (9, self.rank, "")), *rest)

    def at(self, argument: str) -> Notated:
        return Notated(self.stem, self.below, self.primes, argument, self.rank, self.verbatim)

    def renamed(self, rule: Callable[[str], str]) -> Notated:
        return type(self)(
            rule(self.stem), rule(self.below), self.primes, self.argument, self.rank, self.verbatim
        )

    @property
    def spelling(self) -> Spelling:
        return Spelling(self.stem) if self.verbatim or self.rank == NUMERAL else spelt(self.stem)

    @property
    def text(self) -> str:
        text, marks, below = str(self.spelling), "′" * self.primes, str(spelt(self.below))
        if self.rank == EVENT_TIME_DERIVATIVE:
            return text + marks + lowered(below)
        text += (f"_({below})" if " " in below else f"_{below}") * bool(below) + marks
        return text + f"({self.argument})" * bool(self.argument)


class Text(Notated):
    """Words or a sign within a formula."""

    __slots__ = ()


class Words(Boolean):
    """A condition, as text and mathematics in turn."""

    def __new__(cls, *pieces: Any) -> Words:
        return sp.Basic.__new__(
            cls, *(Text(piece) if isinstance(piece, str) else piece for piece in pieces if piece != "")
        )


class Relation(Words):
    """Expressions with a sign such as ≤ between each two."""


class Indicator(sp.Expr):
    """1 where a condition holds, and 0 elsewhere."""

    is_commutative = True
    is_number = False


class Applied(sp.Expr):
    """Applied(F, x, y) is F(x, y)."""

    is_commutative = True
    is_number = False


class Over(sp.Expr):
    """Over(Text("Σ"), term, Text("i = 0 to 9")) is a sum, and with "Π" a product."""

    is_commutative = True
    is_number = False

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        """It comes last in a product, so that it is clear how far it reaches."""
        return 10, 0, cls.__name__


class Rate(sp.Expr):
    """Rate(y, x) is dy/dx."""

    is_commutative = True
    is_number = False
    sign = "d"


class Partial(Rate):
    sign = "∂"
