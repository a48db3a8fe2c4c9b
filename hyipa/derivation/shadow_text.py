"""Core expressions as Python that carries unknown values, as NaN, and bounds on errors."""

from __future__ import annotations

from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.closed_forms import ARGUMENT
from hyipa.calculus.derivatives import Partials
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.system import ELAPSED, System
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import ROUNDING

_WHOLE = ("mode", "flag")


class ShadowText(PythonText):
    """A variable is `v[slot]`. A choice whose test cannot be told is NaN."""

    rounding = repr(ROUNDING)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.slots: dict[ModelSymbol, int] = {t: 0}
        self.partials = Partials(lambda s: s != ELAPSED and s not in system.settings and s.role not in _WHOLE)

    def slot(self, symbol: ModelSymbol) -> int:
        return self.slots.setdefault(symbol, len(self.slots))

    def value(self, expression: sp.Expr) -> str:
        try:
            return "nan" if terms.is_random(expression) else self._print(expression)
        except NotImplementedError:
            return "nan"

    def error(self, expression: sp.Expr, errors: str = "e") -> str:
        """To first order, from those of the variables."""
        if isinstance(expression, terms.Select) and self.partials(expression):
            test, chosen, other = expression.args
            return self._choice(test, self.error(chosen, errors), self.error(other, errors))
        parts = []
        for read, partial in self.partials(expression).items():
            error = f"{errors}[{self.slot(read)}]"
            # A branch that is not taken may read what is unknown.
            scaled = f"((slope := abs({self.value(partial)})) and slope * {error})"
            parts.append(error if partial in (1, -1) else scaled)
        return f"({' + '.join(parts)})" if parts else "0.0"

    def holds(self, test: sp.Expr, wanted: bool = True) -> str:
        """Whether the test is known to be `wanted`."""
        match test:
            case terms.Negation():
                return self.holds(test.args[0], not wanted)
            case terms.AllOf() | terms.AnyOf():
                word = " and " if isinstance(test, terms.AllOf) == wanted else " or "
                return f"({word.join(self.holds(part, wanted) for part in test.args)})"
            case terms.Between(args=(variable, low, high)):
                name = self._print(variable)
                if wanted:
                    return f"{name} == {low}" if low == high else f"{low} <= {name} <= {high}"
                return f"({name} < {low} or {name} > {high})"
            case terms.Positive():
                return f"{self._print(test.args[0])} {'>' if wanted else '<='} 0"
            case terms.NonNegative():
                return f"{self._print(test.args[0])} {'>=' if wanted else '<'} 0"
        return str(bool(test) == wanted) if test.is_Integer else f"{self._print(test)} == {int(wanted)}"

    def _choice(self, test: sp.Expr, chosen: str, other: str) -> str:
        return f"({chosen} if {self.holds(test)} else {other} if {self.holds(test, False)} else nan)"

    def _bare(self, node: sp.Expr) -> str:
        if isinstance(node, terms.Select):
            return self._choice(node.args[0], self._print(node.args[1]), self._print(node.args[2]))
        if isinstance(node, terms.Test):
            return self._choice(node, "1", "0")
        if isinstance(node, terms.Frozen | terms.Reading):
            return self._print(node.args[0])
        return super()._bare(node)

    def _print_Symbol(self, symbol: Any) -> str:
        if symbol in (ARGUMENT, ELAPSED):
            return super()._print_Symbol(symbol)
        return f"v[{self.slot(symbol)}]"

    def _print_NaN(self, _: sp.Expr) -> str:
        return "nan"


def or_unknown(assignments: dict[str, str]) -> Lines:
    """Assigns in turn. Outside a function's domain, all become unknown."""
    lines = [f"{target} = {text}" for target, text in assignments.items()]
    failure = [f"{' = '.join(assignments)} = nan"]
    return block("try:", lines) + block("except (ArithmeticError, ValueError):", failure)
