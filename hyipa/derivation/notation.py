"""Writes the terms of the core as the field does: formulas, the conditions of their cases, and events."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable
from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.core import SLIDING, Surface, two_sides
from hyipa.calculus.terms import Between, Select, rewriting
from hyipa.derivation.abbreviations import Call
from hyipa.derivation.arranging import DIGITS, arranged, numerals
from hyipa.derivation.cases import Case, Where
from hyipa.derivation.equations import Equations
from hyipa.derivation.letters import Letters
from hyipa.derivation.naming import Naming
from hyipa.derivation.readable import Larger, Sign, Smaller
from hyipa.derivation.regions import ON, Choice
from hyipa.derivation.singularities import where_nonzero
from hyipa.derivation.system import is_prime
from hyipa.derivation.ways import Way
from hyipa.display.document import TextRun
from hyipa.display.formulas import Indicator, Notated, Relation, Text, Words
from hyipa.model.symbols import ModelSymbol, t

_RELATIONS = {(1,): ">", (0, 1): "≥", (-1,): "<", (-1, 0): "≤", (0,): "=", (-1, 1): "≠"}
_TURNED = {">": "<", "≥": "≤", "<": ">", "≤": "≥", "=": "=", "≠": "≠"}


class Notation:
    def __init__(self, equations: Equations, naming: Naming) -> None:
        self._regions, self._instants, self._core = (
            equations.regions,
            equations.instants,
            equations.system.core,
        )
        self.letters = Letters(equations.instants, naming)
        timers = (each for each in self._core.observables if each.role == "timer")
        self.time_left = {equations.system.tidy(self._core.observables[each]): each for each in timers}
        self.lasting = Writer(self, None)

    def mode_names(self, mode: Any, indices: Iterable[int | None]) -> str:
        return " or ".join(
            self._core.modes[mode][0][index] for index in sorted(each or 0 for each in indices)
        )

    def at_event(self, written: Collection[ModelSymbol]) -> Writer:
        return Writer(self, written)

    def at_time(self, time: str) -> Writer:
        return Writer(self, None, time)


class Writer:
    """At an event, derivatives and what it writes are marked as the values before it. Between events nothing is."""

    def __init__(self, notation: Notation, written: Collection[ModelSymbol] | None, time: str = "") -> None:
        self._time = time
        self._notation, self._written, self._letters = notation, written, notation.letters
        self._regions, self._instants = notation._regions, notation._instants
        self._system = self._regions.system
        self._time_left = notation.time_left
        self._shown = rewriting(self._part)

    def __call__(self, expression: sp.Expr, own: sp.Expr | None = None) -> sp.Expr:
        return self._shown(arranged(expression, own))

    def equation(self, left: sp.Expr, cases: list[Case], own: sp.Expr | None = None) -> sp.Eq:
        rows = [
            (self(case.value, own), self.condition(case.where) if case.where else sp.true) for case in cases
        ]
        return sp.Eq(
            left, sp.Piecewise(*rows, evaluate=False) if len(rows) > 1 else rows[0][0], evaluate=False
        )

    def _symbol(self, symbol: ModelSymbol) -> Notated:
        letters = self._letters
        if symbol.is_Dummy or (symbol == t and self._written is None):
            return letters.of(symbol)
        if symbol == t:
            return letters.event_time
        changes = is_prime(symbol) and symbol not in self._instants.seeds
        if self._written is None:
            changes |= symbol.role == "state" if self._time == "0" else symbol in self._regions.flows
            return letters.of(symbol).at(self._time) if changes and self._time else letters.of(symbol)
        if symbol in self._instants.kept:
            return letters.of(symbol).at("due")
        changes |= symbol in self._written or symbol in self._system.outputs
        return letters.of(symbol).at(f"{letters.event_time.name}⁻") if changes else letters.of(symbol)

    def _part(self, node: sp.Expr) -> sp.Expr | None:
        shown = self._shown
        if node.is_Symbol or node in self._time_left:
            return self._symbol(self._time_left.get(node, node))
        if node.is_Rational and not (node.is_Integer and abs(node) < 10**DIGITS):
            return sp.Mul(sp.sign(node), *numerals(abs(node), True))
        if node.is_Float:
            return shown(sp.Rational(repr(float(node))))
        if isinstance(node, terms.RANDOM):
            return self._letters.of(node)
        if node.is_Add:
            return sp.Add(*map(shown, node.args), evaluate=False)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow and isinstance(node.base, terms.Test) and node.exp.is_positive:
            return shown(node.base)
        if node.is_Pow:
            base = where_nonzero(node.base) if node.exp.is_negative else node.base
            return shown(base) ** (node.exp if node.exp.is_Rational and node.exp.q <= 3 else shown(node.exp))
        if isinstance(node, Select):
            test, chosen, other = node.args
            parts = [(chosen, test), (other, terms.Negation(test))]
            return sp.Add(
                *(shown(sp.Mul(value, test)) for value, test in parts if value != 0), evaluate=False
            )
        if isinstance(node, terms.Test):
            return Indicator(self._test(node))
        if isinstance(node, Larger) and node.args[0] == -node.args[1]:
            return sp.Abs(shown(node.args[0]), evaluate=False)
        if isinstance(node, Larger | Smaller):
            return (Maximum if isinstance(node, Larger) else Minimum)(*map(shown, node.args))
        if isinstance(node, terms.Floor):
            return sp.floor(shown(node.args[0]), evaluate=False)
        if isinstance(node, terms.Frozen | terms.Vanishing):
            return shown(node.args[0])
        if isinstance(node, Call):
            return self._letters.function(node.args[0], node.slots, [*map(shown, node.args[2:])])
        if isinstance(node, terms.Term):
            return sp.Function(type(node).__name__)(*map(shown, node.args))
        return node.func(*map(shown, node.args), evaluate=False) if node.args else node

    def _product(self, product: sp.Mul) -> sp.Expr:
        number, rest = product.as_coeff_Mul()
        factors = [self._shown(arranged(factor, None)) for factor in sp.Mul.make_args(rest)]
        sums = [each for each in factors if each.is_Add]
        if number < 0 and sums and any(term.could_extract_minus_sign() for term in sums[0].args):
            factors[factors.index(sums[0])] = sp.Add(*(-term for term in sums[0].args), evaluate=False)
            number = -number
        shown = sp.Mul(*numerals(abs(sp.Rational(number)), False), *factors)
        return shown if number > 0 else -shown

    def sides(self, g: sp.Expr) -> tuple[sp.Expr, sp.Expr, int]:
        """g as (left, right, 1), or -g as (left, right, -1)."""
        if isinstance(g, Select) and g.args[2] == 1:
            g = g.args[1]  # It is only watched where it is defined.
        g = self._regions.readable.with_extremes(g)
        moving = [each for each in g.free_symbols if each == t or each in self._regions.flows]
        fixed, varying = g.as_independent(
            *(moving or g.free_symbols - self._system.settings.keys()), as_Add=True
        )
        direction = -1 if all(term.could_extract_minus_sign() for term in sp.Add.make_args(varying)) else 1
        if varying != 0 and not any(
            (direction * term).could_extract_minus_sign() for term in sp.Add.make_args(varying)
        ):
            return direction * varying, -direction * fixed, direction
        return (*two_sides(g), 1)

    def _relation(self, g: sp.Expr, signs: Iterable[int], write: Writer) -> Relation:
        left, right, direction = self.sides(g)
        return Relation(
            write(left), _RELATIONS[tuple(sorted(direction * sign for sign in signs))], write(right)
        )

    def _region(self, surface: Surface, sides: Collection[int]) -> Words:
        g, plain = self._regions.g[surface], self._notation.lasting
        if surface.sliding is None or len(ON.intersection(sides)) != 1:
            return self._relation(g, {side % SLIDING * side for side in sides}, plain)
        left, right, _ = self.sides(g)
        staying = [plain(left), " sliding on " if SLIDING in sides else " resting on ", plain(right)]
        others = [side for side in sides if side not in ON]
        return Words(*([self._relation(g, others, plain), " or "] if others else []), *staying)

    def _test(self, test: sp.Expr, holds: bool = True) -> Words:
        if isinstance(test, terms.Negation):
            return self._test(test.args[0], not holds)
        if isinstance(test, terms.AllOf | terms.AnyOf):
            word = " and " if isinstance(test, terms.AllOf) == holds else " or "
            parts = (
                [self._test(each, holds)]
                if not isinstance(each, terms.AllOf | terms.AnyOf)
                else ["(", self._test(each, holds), ")"]
                for each in test.args
            )
            return Words(*joined(parts, word))
        if not isinstance(test, Between):
            return Relation(
                self(test.args[0] if isinstance(test, terms.Test) else test), "≠" if holds else "=", sp.S.Zero
            )
        subject, low, high = test.args
        choice = self._regions.choice_in(test)
        if choice.subject is not test and choice.subject != test:
            values = [v for v, made in choice.values.items() if (test.xreplace(made) == 1) == holds]
            return self._chosen(choice, values)
        if low == high:
            return Relation(self(subject), "=" if holds else "≠", low)
        inside = Relation(low, "≤", self(subject), "≤", high)
        return inside if holds else Words("not ", inside)

    def _chosen(self, choice: Choice, values: Collection[Any]) -> Words:
        subject = choice.subject
        if isinstance(subject, Surface):
            return self._region(subject, values)
        if isinstance(subject, Sign):
            return self._relation(subject.args[0], values, self)
        if subject is None:
            return Words(*joined([self.way(way) for way in choice.values if way in values], " or "))
        if subject.is_Symbol:
            return Words(self._notation.mode_names(subject, values))
        return self._test(subject, 1 in values)

    def crossing(self, surface: Surface, direction: int) -> TextRun:
        """As in "x reaches z", or with a direction, "x rises to z"."""
        left, right, turn = self.sides(self._regions.g[surface])
        verb = {1: " rises to ", -1: " falls to ", 0: " reaches "}[direction * turn]
        return [self._notation.lasting(left), verb, self._notation.lasting(right)]

    def way(self, way: Way) -> TextRun:
        if isinstance(way.trigger, tuple):
            return self.crossing(*way.trigger)
        return [f"{way.trigger.origin.label} expires" if way.trigger else "another event causes it"]

    def place(self, where: Where) -> list[Any]:
        """As in "in busy and 0 < x < z, if x rises to z"."""
        phrases: dict[str, list[Words]] = {"in ": [], "into ": [], "if ": []}
        for choice, values in where.items():
            if self._is_implied(choice, where):
                continue
            is_place = isinstance(choice.subject, Surface) or choice.subject in self._regions.modes
            word = "into " if choice.is_after else "in " if is_place else "if "
            phrases[word].append(self._chosen(choice, values))
        runs = []
        for word, parts in phrases.items():
            parts = _chained(parts)
            bracketed = [["(", part, ")"] if len(parts) > 1 and _has_or(part) else [part] for part in parts]
            runs += [[word, *joined(bracketed, " and ")]] if parts else []
        return joined(runs, ", ")

    def _is_implied(self, choice: Choice, where: Where) -> bool:
        """As x < 2 is by x < 1."""
        if not isinstance(choice.subject, Surface) or len(ON & where[choice]) == 1:
            return False

        def fact(kink: Choice, sides: Iterable[int]) -> tuple[sp.Expr, frozenset[int]]:
            return self._regions.g[kink.subject], frozenset(side % SLIDING * side for side in sides)

        opposite, agree = (
            fact(choice, choice.values.keys() - where[choice]),
            self._regions.signs.are_consistent,
        )
        return any(
            not agree([opposite, fact(other, sides)])
            # Of two that imply each other, neither goes.
            and agree([fact(choice, where[choice]), fact(other, other.values.keys() - sides)])
            for other, sides in where.items()
            if other is not choice
            and isinstance(other.subject, Surface)
            and other.is_after == choice.is_after
        )

    def condition(self, places: list[Where]) -> Words:
        return Words(*joined(map(self.place, places), "; or "))


def joined(runs: Iterable[TextRun], joint: str) -> list[Any]:
    return [piece for run in runs for piece in (joint, *run)][1:]


def _has_or(words: Words) -> bool:
    return any(isinstance(piece, Text) and " or " in piece.name for piece in words.args)


def _chained(parts: list[Words]) -> list[Words]:
    """x > 0 and x < z, as 0 < x < z."""
    for one, other in itertools.permutations(parts, 2):
        if all(isinstance(each, Relation) and len(each.args) == 3 for each in (one, other)):
            (left, above, low), (same, below, high) = one.args, other.args
            if left == same and above.name in ">≥" and below.name in "<≤":
                chain = Relation(low, _TURNED[above.name], left, below, high)
                return _chained([chain if each is one else each for each in parts if each is not other])
    return parts


Maximum, Minimum = sp.Function("max"), sp.Function("min")
