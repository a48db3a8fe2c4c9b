"""Core expressions as Python. A user's name reaches the code only as a quoted string or a made-up identifier."""

from __future__ import annotations

import re
from typing import Any

import sympy as sp
from sympy.printing.pycode import PythonCodePrinter

from hyipa.calculus import terms
from hyipa.calculus.closed_forms import ARGUMENT, template
from hyipa.calculus.columns import column
from hyipa.derivation.system import ELAPSED, TAU, System, is_prime
from hyipa.model.functions import Routine, is_smooth, orders_of, smooth
from hyipa.model.symbols import ModelSymbol, t


class PythonText(PythonCodePrinter):
    """Variables become attributes of `self`. With `in_row`, what is measured is read from the row `seen`."""

    def __init__(self, system: System) -> None:
        super().__init__({"strict": False})
        self.system = system
        self.in_row = False
        self.definitions: dict[str, str] = {}
        """The code of each function that was printed and that `math` lacks."""
        self._identifiers: dict[object, str] = {}
        self._taken = {
            "time",
            "tune",
            "start",
            "advance",
            "observe",
            "gradient",
            "causes",
            "stopped",
            "outputs",
            "cause",
            "check",
        }

    def identifier(self, key: object, name: str) -> str:
        if key not in self._identifiers:
            stem = re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_")[:40] or "v"
            stem = f"v{stem}" if stem[0].isdigit() else f"{stem}_" if stem in self.reserved_words else stem
            self._identifiers[key] = next(
                n for i in range(1, 10**6) if (n := stem + f"_{i}" * (i > 1)) not in self._taken
            )
            self._taken.add(self._identifiers[key])
        return self._identifiers[key]

    def attribute(self, symbol: ModelSymbol) -> str:
        return "self." + self.identifier(symbol, f"d {symbol.name}" if is_prime(symbol) else symbol.name)

    def text(self, expression: sp.Expr, in_row: bool = False) -> str:
        self.in_row = in_row
        return str(self._print(expression))

    def mode_test(self, mode: Any, indices: list[Any]) -> str:
        names = tuple(self.system.core.modes[mode][0][index] for index in indices)
        return (
            f"{self.attribute(mode)} == {names[0]!r}"
            if len(names) == 1
            else f"{self.attribute(mode)} in {names!r}"
        )

    def mode_value(self, mode: ModelSymbol, index: sp.Expr, in_row: bool) -> str:
        names = self.system.core.modes[mode][0]
        return repr(names[int(index)]) if index.is_Integer else f"{names!r}[int({self.text(index, in_row)})]"

    def _print(self, node: Any, **settings: Any) -> str:
        if not is_smooth(node):
            return str(super()._print(node, **settings))
        value, argument = smooth(node).value, self._print(node.args[-1])
        if isinstance(value, Routine):
            return value.python.format(argument)
        name = "_".join(["", type(node).__name__, *map(str, orders_of(node))])
        if name not in self.definitions:
            formula = self._print(template(value, orders_of(node)))
            self.definitions[name] = f"def {name}({ARGUMENT}):\n    return {formula}"
        return f"{name}(float({argument}))"

    def _print_Symbol(self, symbol: ModelSymbol) -> str:
        if symbol == ARGUMENT:
            return str(symbol)
        if symbol in (t, TAU, ELAPSED):
            return {t: "t", TAU: "tau", ELAPSED: "s"}[symbol]
        if symbol.role == "seen":
            return f"seen[{symbol.name!r}]"
        return (
            f"seen[{column(symbol)!r}]"
            if self.in_row and symbol in self.system.measured
            else self.attribute(symbol)
        )

    def _print_Pow(self, power: sp.Expr, rational: bool = False) -> str:
        if (power.exp.is_Integer and abs(power.exp) <= 4) or abs(power.exp) == sp.S.Half:
            return str(super()._print_Pow(power, rational))
        # Unlike **, this gives no complex number, and the integrator can replace it where it overflows.
        return f"math.pow({self._print(power.base)}, {self._print(power.exp)})"

    def _print_Between(self, test: sp.Expr) -> str:
        variable, low, high = test.args
        if variable in self.system.core.modes:
            return f"({self.mode_test(variable, list(range(low, high + 1)))})"
        return (
            f"({self._print(variable)} == {low})"
            if low == high
            else f"({low} <= {self._print(variable)} <= {high})"
        )

    def _print_Term(self, term: sp.Expr) -> str:
        parts = [self._print(arg) for arg in term.args]
        match term:
            case terms.Select():
                return f"({parts[1]} if {parts[0]} else {parts[2]})"
            case terms.AllOf() | terms.AnyOf():
                return f"({(' and ' if isinstance(term, terms.AllOf) else ' or ').join(parts)})"
        forms = {
            terms.Positive: "({} > 0)",
            terms.NonNegative: "({} >= 0)",
            terms.Negation: "(not {})",
            terms.Magnitude: "abs({})",
            terms.Floor: "math.floor({})",
        }
        return forms[type(term)].format(*parts)
