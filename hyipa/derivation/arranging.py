"""Numbers and sums in the forms in which a person would write them."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

import sympy as sp

from hyipa.derivation.algebra import size
from hyipa.derivation.linear import coefficients
from hyipa.display.formulas import NUMERAL, Notated

DIGITS = 12
_LARGEST_ARRANGED = 400


def _digits(text: str) -> int:
    return len(text.partition("e")[0].replace(".", "").strip("0"))


def numerals(number: sp.Rational, stands_alone: bool) -> list[sp.Expr]:
    """A positive number in its shortest form: 15.1, 1/3, or as a divisor, 1/1.6."""
    value = Fraction(int(number.p), int(number.q))
    near = value.limit_denominator(10**7)
    value = near if abs(near - value) * 10**15 < value else value
    forms = [(f"{float(value):.{DIGITS}g}", "1"), (str(value.numerator), str(value.denominator))]
    if value < 1 and not stands_alone:
        forms.append(("1", f"{float(1 / value):.{DIGITS}g}"))
    if value.numerator == 1 and not stands_alone:
        above, below = forms[-1]
    else:
        above, below = min(
            forms,
            key=lambda form: sum(_digits(part) + 1 for part in form if part != "1") + (form == forms[1]),
        )
    return [Notated(text, rank=NUMERAL) ** power for text, power in ((above, 1), (below, -1)) if text != "1"]


def arranged(expression: sp.Expr, own: sp.Expr | None) -> sp.Expr:
    """With the derivatives that share a factor gathered, as in 2 (θ′ - x′). The result is for printing only."""
    if not expression.is_Add or size(expression) > _LARGEST_ARRANGED:
        return expression
    groups: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]] = defaultdict(list)
    parts: list[sp.Expr] = []
    for derivative, factor in coefficients(expression).items():
        if derivative == own or (derivative.is_Symbol and derivative.role == "tau"):
            parts.insert(0 if derivative == own else len(parts), factor * derivative)
        elif factor != 0:
            number, rest = factor.as_coeff_Mul()
            groups[rest].append((number, derivative))
    for rest, members in groups.items():
        common = abs(members[0][0]) if len({abs(number) for number, _ in members}) == 1 else sp.S.One
        common *= -1 if all(number < 0 for number, _ in members) else 1
        total = sp.Add(*(number / common * derivative for number, derivative in members))
        is_bracketed = total.is_Add and rest == 1 and abs(common) != 1
        parts.append(sp.Mul(common, total, evaluate=False) if is_bracketed else sp.Mul(common, rest, total))
    return sp.Add(*(term for part in parts for term in sp.Add.make_args(part)), evaluate=False)
