"""For printing, a smooth expression that is vast when written out becomes a function with a name.

SymPy walks an expression as a tree, even to multiply it by 0, so nesting 24 deep would take hours.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from hyipa.calculus.core import Core
from hyipa.calculus.terms import Term
from hyipa.derivation.algebra import size
from hyipa.derivation.system import System
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting, symbols_in

_VAST, _REPETITION = 2000, 10


class Call(Term):
    """Call(number, slots, *arguments): a numbered function, differentiated in the arguments that `slots` lists."""

    def fdiff(self, position: int) -> sp.Expr:
        slots = sorted([*self.slots, position - 3])
        return Call(self.args[0], Str(" ".join(map(str, slots))), *self.args[2:])

    @property
    def slots(self) -> list[int]:
        return [int(each) for each in self.args[1].name.split()]


def uses_in(expressions: list[sp.Basic]) -> Counter[sp.Basic]:
    """How often each subexpression is written, if all that hold it are written once."""
    uses: Counter[sp.Basic] = Counter()
    pending = list(expressions)
    while pending:
        uses[node := pending.pop()] += 1
        if uses[node] == 1:
            pending.extend(node.args)
    return uses


def is_vast(expression: sp.Basic) -> bool:
    """Whether it is long only because it repeats its parts."""
    return size(expression) > _VAST and size(expression) > _REPETITION * uses_in([expression]).total()


def has_vast_expression(declared: Declarations) -> bool:
    tables: list[dict[Any, sp.Expr]] = [state.flow for state in declared.states.values()]
    tables += [cases or {} for cases in declared.outputs.values()]
    tables += [{**cost.rate, **cost.on, "final": cost.final} for cost in declared.costs.values()]
    tables += [{**each._rule.reset, "when": each._rule.when} for each in declared.transitions]
    return any(value is not None and is_vast(value) for table in tables for value in table.values())


class Abbreviated(System):
    def __init__(self, core: Core, settings: dict[ModelSymbol, float], wrt: tuple[ModelSymbol, ...]) -> None:
        self.calls: dict[sp.Expr, Call] = {}
        self._shortened = rewriting(self._call)
        super().__init__(core, settings, wrt)

    def tidy(self, expression: sp.Expr) -> sp.Expr:
        return super().tidy(self._shortened(expression))

    def _call(self, node: sp.Expr) -> sp.Expr | None:
        if not is_vast(node) or any(isinstance(each, Term) for each in uses_in([node])):
            return None
        self.calls[node] = Call(len(self.calls) + 1, Str(""), *sorted(symbols_in(node), key=str))
        return self.calls[node]

    def definitions(self) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """Each function, after a name for each part that is repeated in them."""
        uses, steps = uses_in(list(self.calls)), list[tuple[sp.Expr, sp.Expr]]()

        def name(node: sp.Expr) -> sp.Expr | None:
            if uses[node] < 2 or size(node) < 5:
                return None
            value = node.func(*map(named, node.args))
            steps.append((ModelSymbol(f"z{len(steps) + 1}", "part", 0), value))
            return steps[-1][0]

        named = rewriting(name)
        wholes = [(call, named(node)) for node, call in self.calls.items()]
        yield from [*steps, *wholes]
