"""Core expressions as Python. A user's name reaches the code only as a quoted string or a made-up identifier."""

from __future__ import annotations

import itertools
import keyword
import math
import re
import unicodedata
from fractions import Fraction
from typing import Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.pycode import PythonCodePrinter

from hyipa.calculus import terms
from hyipa.calculus.closed_forms import ARGUMENT, template
from hyipa.calculus.columns import column
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.readable import apart_from_rounding
from hyipa.derivation.system import ELAPSED, TAU, System, is_prime
from hyipa.display.mathematics import above_and_below
from hyipa.model.functions import Routine, is_smooth, orders_of, smooth
from hyipa.model.symbols import ModelSymbol, t

_MEMBERS = {"time", "causes", "stopped", "tune", "start", "advance", "gradient", "cause", "check"}
_MEMBERS |= {"required_cause", "measure", "update_outputs"}
_LOCALS = {
    "self",
    "t",
    "s",
    "tau",
    "seen",
    "values",
    "after",
    "sizes",
    "math",
    "abs",
    "float",
    "max",
    "ROUNDING",
}
_LARGEST_DIVISOR = 10_000
_LONGEST_SIDE = 30
_GREEK = re.compile(r"GREEK (?:SMALL|CAPITAL) LETTER (\w+)")


class PythonText(PythonCodePrinter):
    """Variables become attributes of `self`. With `in_row`, what is measured is read from the row `seen`."""

    rounding = "ROUNDING"

    def __init__(self, system: System) -> None:
        super().__init__({"strict": False})
        self.system = system
        self.in_row = False
        self.locals: dict[sp.Expr, str] = {}
        """The variables and subexpressions that a local name stands for."""
        self.definitions: dict[str, Lines] = {}
        """The code of each function that was printed and that `math` lacks."""
        self._identifiers: dict[object, str] = {}
        self._taken = set(_MEMBERS)

    def identifier(self, key: object, name: str) -> str:
        if key not in self._identifiers:
            stem = re.sub(r"[^0-9A-Za-z]+", "_", "".join(map(_romanized, name)))[:40].strip("_") or "v"
            stem = f"v{stem}" if stem[0].isdigit() else f"{stem}_" if keyword.iskeyword(stem) else stem
            names = (stem + f"_{i}" * (i > 1) for i in itertools.count(1))
            self._identifiers[key] = next(name for name in names if name not in self._taken)
            self._taken.add(self._identifiers[key])
        return self._identifiers[key]

    def attribute(self, symbol: ModelSymbol) -> str:
        name = f"d {symbol.name}" if is_prime(symbol) else symbol.name
        if symbol in self.system.surfaces:
            name = self.system.surfaces[symbol].name.replace(" = ", " vs ")
            # The constructor says what each side means, so a long formula need not be spelt out at each use.
            name = name if len(name) <= _LONGEST_SIDE else "side"
        return "self." + self.identifier(symbol, name)

    def local_name(self, symbol: ModelSymbol) -> str:
        name = self.attribute(symbol).removeprefix("self.")
        return name + "_" * (name in _LOCALS)

    def text(self, expression: sp.Expr, in_row: bool = False) -> str:
        self.in_row = in_row
        return self._bare(expression)

    def factor_text(self, expression: sp.Expr, in_row: bool = False) -> str:
        """In brackets if a product needs them."""
        self.in_row = in_row
        return self.parenthesize(expression, PRECEDENCE["Add"])

    def mode_test(self, mode: Any, indices: list[Any], negated: bool = False) -> str:
        names = tuple(self.system.core.modes[mode][0][index] for index in indices)
        if len(names) == 1:
            return f"{self.attribute(mode)} {'!=' if negated else '=='} {names[0]!r}"
        return f"{self.attribute(mode)} {'not in' if negated else 'in'} {names!r}"

    def mode_value(self, mode: ModelSymbol, index: sp.Expr, in_row: bool) -> str:
        names = self.system.core.modes[mode][0]
        return repr(names[int(index)]) if index.is_Integer else f"{names!r}[int({self.text(index, in_row)})]"

    def parenthesize(self, item: sp.Expr, level: int, strict: bool = False) -> str:
        return self.locals.get(item) or str(super().parenthesize(item, level, strict))

    def _print(self, node: Any, **settings: Any) -> str:
        if node in self.locals:
            return self.locals[node]
        if not is_smooth(node):
            return str(super()._print(node, **settings))
        value, argument = smooth(node).value, self._bare(node.args[-1])
        if isinstance(value, Routine):
            return value.python.format(argument)
        name = "_".join(["", type(node).__name__, *map(str, orders_of(node))])
        if name not in self.definitions:
            formula = self._bare(template(value, orders_of(node)))
            self.definitions[name] = block(f"def {name}({ARGUMENT}):", [f"return {formula}"])
        return f"{name}(float({argument}))"

    def _print_Symbol(self, symbol: ModelSymbol) -> str:
        if symbol == ARGUMENT:
            return str(symbol)
        if symbol in (t, TAU, ELAPSED):
            return {t: "t", TAU: "tau", ELAPSED: "s"}[symbol]
        if symbol.role == "seen":
            return f"seen[{symbol.name!r}]"
        if self.in_row and symbol in self.system.measured:
            return f"seen[{column(symbol)!r}]"
        return self.attribute(symbol)

    def _print_Float(self, number: sp.Number) -> str:
        return repr(float(number)).replace("inf", "math.inf")

    def _print_Integer(self, number: sp.Integer) -> str:
        return str(number.p) if abs(number.p) < 10**15 else self._print_Float(number)

    def _print_Rational(self, number: sp.Rational) -> str:
        return self._print_Float(number) if _is_decimal(number) else f"{number.p} / {number.q}"

    _print_Half = _print_Rational

    def _print_Add(self, total: sp.Expr, order: None = None) -> str:
        value, sizes = apart_from_rounding(total) if total.has(terms.Magnitude) else (total, sp.S.Zero)
        parts = [self.parenthesize(part, 0) for part in value.as_ordered_terms() if part != 0]
        if sizes != 0:
            is_taken = sizes.could_extract_minus_sign()
            allowance = self.parenthesize(-sizes if is_taken else sizes, PRECEDENCE["Add"])
            parts.append("-" * is_taken + f"{self.rounding} * {allowance}")
        first = next((part for part in parts if not part.startswith(("-", self.rounding))), parts[0])
        parts.remove(first)
        return first + "".join(f" - {part[1:]}" if part.startswith("-") else f" + {part}" for part in parts)

    def _print_Mul(self, product: sp.Expr) -> str:
        number, rest = product.as_coeff_Mul()
        size, (above, below) = abs(number), above_and_below(rest)
        if size.is_Rational and size.q < _LARGEST_DIVISOR and (size.p == 1 or not _is_decimal(size)):
            size, below = sp.Integer(size.p), [sp.Integer(size.q)] * (size.q > 1) + below
        texts = [self._print(size)] if size != 1 or not above else []
        texts += [self.parenthesize(factor, PRECEDENCE["Mul"]) for factor in above]
        divisors = [self.parenthesize(factor, PRECEDENCE["Mul"]) for factor in below]
        divisor = f"({' * '.join(divisors)})" if len(divisors) > 1 else "".join(divisors)
        return "-" * bool(number < 0) + " * ".join(texts) + (divisor and f" / {divisor}")

    def _print_Pow(self, power: sp.Expr, rational: bool = False) -> str:
        base, exponent = power.args
        if abs(exponent) == sp.S.Half:
            return "1 / " * bool(exponent < 0) + f"math.sqrt({self._bare(base)})"
        if exponent.is_Integer and abs(exponent) <= 4:
            text = self.parenthesize(base, PRECEDENCE["Pow"])
            return f"1 / {text}" if exponent == -1 else f"{text}**{exponent}"
        # Unlike **, this gives no complex number, and the integrator can replace it where it overflows.
        return f"math.pow({self._bare(base)}, {self._bare(exponent)})"

    def _print_Magnitude(self, magnitude: sp.Expr) -> str:
        (value,) = magnitude.args
        if isinstance(value, sp.exp):
            return self._print(value)
        # A leading minus binds to the first factor alone, so dropping it changes only a product's sign.
        return f"abs({self._bare(value).removeprefix('-' * value.is_Mul)})"

    def _print_Floor(self, floor: sp.Expr) -> str:
        return f"math.floor({self._bare(floor.args[0])})"

    def _print_Term(self, term: sp.Expr) -> str:
        return f"({self._bare(term)})"

    def _bare(self, node: sp.Expr) -> str:
        """Without the brackets that a test or a choice needs inside arithmetic."""
        if node in self.locals:
            return self.locals[node]
        match node:
            case terms.Select(args=(test, chosen, other)):
                return f"{self._print(chosen)} if {self._test(test)} else {self._bare(other)}"
            case terms.AllOf():
                return " and ".join(map(self._clause, node.args))
            case terms.AnyOf():
                return " or ".join(map(self._clause, node.args))
            case terms.Negation():
                return f"not {self._print(node.args[0])}"
            case terms.Positive() | terms.NonNegative():
                return f"{self._print(node.args[0])} {'>' if isinstance(node, terms.Positive) else '>='} 0"
            case terms.Between():
                return self._between(*node.args)
            case terms.Term() if not isinstance(node, terms.Magnitude | terms.Floor):
                raise NotImplementedError(type(node).__name__)
        return self._print(node)

    def _test(self, test: sp.Expr) -> str:
        return self._print(test) if isinstance(test, terms.Select) else self._bare(test)

    def _clause(self, test: sp.Expr) -> str:
        return self._print(test) if isinstance(test, terms.AllOf | terms.AnyOf) else self._test(test)

    def _between(self, variable: sp.Expr, low: sp.Integer, high: sp.Integer) -> str:
        if variable in self.system.core.modes:
            return self.mode_test(variable, list(range(low, high + 1)))
        name = self._print(variable)
        if low == high:
            return f"{name} == {low}"
        if variable in self.system.surfaces and (low == -1 or high == 1):
            return f"{name} <= {high}" if low == -1 else f"{name} >= {low}"
        return f"{low} <= {name} <= {high}"


def _is_decimal(number: sp.Rational) -> bool:
    """Whether it reads better as a float than as a fraction."""
    value = float(number)
    if not math.isfinite(value) or number.q >= _LARGEST_DIVISOR:
        return True
    return Fraction(repr(value)) == Fraction(number.p, number.q)


def _romanized(character: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[1].lower().replace("lamda", "lambda")
    return "".join(
        part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part)
    )
