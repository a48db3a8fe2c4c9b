"""Turns the nested selections of an expression into a flat list of the cases that can occur."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import sympy as sp

from hyipa.calculus.core import Surface
from hyipa.calculus.terms import AllOf, AnyOf, Negation, Test
from hyipa.derivation.algebra import reads, size
from hyipa.derivation.regions import ON, Choice, Situation
from hyipa.derivation.scenes import Scene
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_MOST_SITUATIONS = 120
_FEW_MODES = 27
_LARGEST_SPLIT = 3000

Where = dict[Choice, frozenset[Any]]
Leaf = tuple[Situation, sp.Expr]


class Case(NamedTuple):
    value: sp.Expr
    where: list[Where]
    """Any one of these. It is empty for "otherwise", and for the only case."""


def are_few(cases: list[Case], most: int) -> bool:
    return 0 < len(cases) <= most and sum(len(case.where) for case in cases) <= most + 1


def read_by(cases: list[Case]) -> list[ModelSymbol]:
    return [each for case in cases for each in symbols_in(case.value) if not each.is_Dummy]


def first_test(expression: sp.Expr) -> sp.Expr | None:
    """The outermost test that has no other inside it."""
    seen, pending = set(), [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Test) and not isinstance(node, AllOf | AnyOf | Negation):
            inner = first_test(node.args[0])
            return node if inner is None else inner
        if node not in seen:
            seen.add(node)
            pending.extend(reversed(node.args))
    return None


def split(
    expression: sp.Expr,
    scene: Scene,
    finish: Callable[[sp.Expr, Situation], sp.Expr],
    by: Iterable[Choice] = (),
) -> list[Leaf] | None:
    """Its value in each situation that can occur, after `finish`. None if that takes too much work."""
    if size(expression) > _LARGEST_SPLIT or _has_too_many_modes(expression, scene):
        return None
    first = [*scene.allowed, *by]
    leaves: list[Leaf] = []
    pending: list[Leaf] = [({}, expression)]
    for _ in range(_MOST_SITUATIONS):
        if not pending:
            finished = ((where, finish(scene.settled(each, where), where)) for where, each in leaves)
            return [(where, each) for where, each in finished if not each.has(sp.nan, sp.zoo)]
        situation, value = pending.pop()
        if not scene.is_possible(situation):
            continue
        choice = next((each for each in first if each not in situation), None)
        if choice is None and (test := first_test(value)) is not None:
            choice = scene.first_of(scene.regions.choice_in(test), situation)
        if choice is not None:
            for each in reversed(scene.allowed.get(choice, tuple(choice.values))):
                pending.append(({**situation, choice: each}, choice.made(each, value)))
        # An undefined value is a crossing with no speed, a mixture of equal flows, or a row that a table lacks.
        elif not value.has(sp.nan, sp.zoo):
            leaves.append((situation, value))
    return None


def _has_too_many_modes(expression: sp.Expr, scene: Scene) -> bool:
    """Few combinations of regions can occur, but nearly all of modes can, so the split would only reach its bound."""
    choices = {scene.regions.choices.get(each) for each in reads(expression)}
    counts = {each: len(scene.allowed.get(each, each.values)) for each in choices if each}
    modes = math.prod(count for each, count in counts.items() if not isinstance(each.subject, Surface))
    return modes > _FEW_MODES and math.prod(counts.values()) > 2 * _MOST_SITUATIONS


def overlaps(where: Where, situation: Situation) -> bool:
    return all(situation[choice] in values for choice, values in where.items() if choice in situation)


def covers(where: Where, situation: Situation) -> bool:
    return all(choice in situation and situation[choice] in values for choice, values in where.items())


def merged(leaves: list[Leaf], usual: sp.Expr | None = None) -> list[Case]:
    """One case for each value, under conditions as short as the other cases allow. `usual` is "otherwise"."""
    by_value: dict[sp.Expr, list[Situation]] = defaultdict(list)
    for situation, value in leaves:
        by_value[value].append(situation)
    if len(by_value) == 1:
        return [Case(leaves[0][1], [])]
    cases = []
    for value, own in by_value.items():
        others = [situation for situation, each in leaves if each != value]
        found: list[Where] = []
        for situation in own:
            if not any(covers(where, situation) for where in found):
                found.append(_widened(situation, own, others))
        cases.append(Case(value, _without_redundant(found, own)))
    longest = max(cases, key=lambda case: len(case.where), default=None)
    last = next((case for case in cases if case.value == usual), None)
    if last is None and longest is not None and len(longest.where) > 1:
        last = longest
    return [case for case in cases if case is not last] + ([Case(last.value, [])] if last else [])


def _widened(situation: Situation, own: list[Situation], others: list[Situation]) -> Where:
    where = {choice: frozenset([value]) for choice, value in situation.items()}

    def is_clear(trial: Where) -> bool:
        return not any(overlaps(trial, other) for other in others)

    for choice in reversed(situation):
        if is_clear(rest := {each: values for each, values in where.items() if each is not choice}):
            where = rest
    for choice in list(where):
        values = dict.fromkeys(each[choice] for each in own if choice in each)
        for value in values:
            if is_clear(trial := {**where, choice: where[choice] | {value}}):
                where = trial
        is_on_kink = isinstance(choice.subject, Surface) and where[choice] & ON
        if is_on_kink and is_clear(trial := {**where, choice: where[choice] | ON}):
            where = trial
    return where


def _without_redundant(found: list[Where], own: list[Situation]) -> list[Where]:
    for where in list(found):
        rest = [each for each in found if each is not where]
        if all(any(covers(each, situation) for each in rest) for situation in own):
            found = rest
    return found
