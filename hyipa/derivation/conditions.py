"""Writes when a case holds: modes, regions, comparisons, and the ways in which an event comes about."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.core import SLIDING, Surface, sign_on, two_sides
from hyipa.calculus.terms import Between, Select
from hyipa.derivation.cases import Where
from hyipa.derivation.readable import Sign
from hyipa.derivation.regions import ON, Choice, Regions
from hyipa.derivation.ways import Way
from hyipa.display.document import TextRun
from hyipa.display.formulas import Relation, Text, Words
from hyipa.model.symbols import t

_RELATIONS = {(1,): ">", (0, 1): "≥", (-1,): "<", (-1, 0): "≤", (0,): "=", (-1, 1): "≠"}
_TURNED = {">": "<", "≥": "≤", "<": ">", "≤": "≥", "=": "=", "≠": "≠"}


Write = Callable[[sp.Expr], sp.Expr]


class Conditions:
    """`write` gives the formulas of a test, and `plain` those of a region, which name no moment."""

    def __init__(self, regions: Regions, write: Write, plain: Write, mode_names: Callable[..., str]) -> None:
        self._regions, self._system = regions, regions.system
        self._write, self._plain, self._mode_names = write, plain, mode_names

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

    def _relation(self, g: sp.Expr, signs: Iterable[int], write: Write) -> Relation:
        left, right, direction = self.sides(g)
        return Relation(
            write(left), _RELATIONS[tuple(sorted(direction * sign for sign in signs))], write(right)
        )

    def _region(self, surface: Surface, sides: Collection[int]) -> Words:
        g, plain = self._regions.g[surface], self._plain
        if surface.sliding is None or len(ON.intersection(sides)) != 1:
            return self._relation(g, set(map(sign_on, sides)), plain)
        left, right, _ = self.sides(g)
        staying = [plain(left), " sliding on " if SLIDING in sides else " resting on ", plain(right)]
        others = [side for side in sides if side not in ON]
        return Words(*([self._relation(g, others, plain), " or "] if others else []), *staying)

    def test(self, test: sp.Expr, holds: bool = True) -> Words:
        if isinstance(test, terms.Negation):
            return self.test(test.args[0], not holds)
        if isinstance(test, terms.AllOf | terms.AnyOf):
            word = " and " if isinstance(test, terms.AllOf) == holds else " or "
            parts = (
                [self.test(each, holds)]
                if not isinstance(each, terms.AllOf | terms.AnyOf)
                else ["(", self.test(each, holds), ")"]
                for each in test.args
            )
            return Words(*joined(parts, word))
        if not isinstance(test, Between):
            return Relation(
                self._write(test.args[0] if isinstance(test, terms.Test) else test),
                "≠" if holds else "=",
                sp.S.Zero,
            )
        subject, low, high = test.args
        choice = self._regions.choice_in(test)
        if choice.subject is not test and choice.subject != test:
            values = [v for v, made in choice.values.items() if (test.xreplace(made) == 1) == holds]
            return self._chosen(choice, values)
        if low == high:
            return Relation(self._write(subject), "=" if holds else "≠", low)
        inside = Relation(low, "≤", self._write(subject), "≤", high)
        return inside if holds else Words("not ", inside)

    def _chosen(self, choice: Choice, values: Collection[Any]) -> Words:
        subject = choice.subject
        if isinstance(subject, Surface):
            return self._region(subject, values)
        if isinstance(subject, Sign):
            return self._relation(subject.args[0], values, self._write)
        if subject is None:
            return Words(*joined([self.way(way) for way in choice.values if way in values], " or "))
        if subject.is_Symbol:
            return Words(self._mode_names(subject, values))
        return self.test(subject, 1 in values)

    def crossing(self, surface: Surface, direction: int) -> TextRun:
        """As in "x reaches z", or with a direction, "x rises to z"."""
        left, right, turn = self.sides(self._regions.g[surface])
        verb = {1: " rises to ", -1: " falls to ", 0: " reaches "}[direction * turn]
        return [self._plain(left), verb, self._plain(right)]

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
            return self._regions.g[kink.subject], frozenset(map(sign_on, sides))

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
