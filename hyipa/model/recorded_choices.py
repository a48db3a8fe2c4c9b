"""Recorded values for what picks a mode, a queue or the state of a chain, and for the stays of a chain."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from hyipa.errors import refuse, suggest
from hyipa.model.declarations import Declarations, Transition
from hyipa.model.draws import Draw, Sequence, Table
from hyipa.model.following import following_rate, hold_chances
from hyipa.model.processes import MarkovModulated
from hyipa.model.symbols import ModelSymbol


def as_outcomes(name: str, values: Any, labels: Mapping[str, int]) -> sp.Expr:
    """A `Sequence` of the outcomes' numbers. Text is taken for numbers only if none of it is a label."""
    subject, repeat = f"the draw {name!r}", False
    if isinstance(values, Draw) and values.law == "Sequence":
        listed, repeat = values.arguments[0], bool(values.arguments[1])
        values = listed.numbers if isinstance(listed, Table) else list(listed.args)
    if isinstance(values, str | sp.Basic) or not np.iterable(values):
        raise refuse(subject, f"is given {values!r}. Give a list of names, or hy.Column(..., kind='labels').")
    items = [each if np.isscalar(each) else _name_of(each) for each in values]
    by_label = _spellings(labels)
    texts = {each for each in set(items) if isinstance(each, str)}
    found: dict[Any, Any] = {x: by_label.get(x, by_label.get(x.strip().casefold())) for x in texts}
    is_named = any(number is not None for number in found.values())
    for position, item in enumerate(items):
        if item not in found or found[item] is None:
            found[item] = None if item in texts and is_named else _number(item)
            if found[item] not in labels.values():
                problem = f"has {str(item)!r} as value {position + 1}, which is none of its outcomes."
                raise refuse(subject, f"{problem} {suggest(item, labels)}")
    return Sequence([found[item] for item in items], repeat=repeat)


def _name_of(item: Any) -> str:
    """That of a mode or a queue."""
    return str(getattr(item, "name", None) or getattr(getattr(item, "_part", None), "name", item))


def _spellings(labels: Mapping[str, int]) -> dict[str, int]:
    """Case and a component's prefix may be left out, where that leaves no doubt."""
    loose: dict[str, set[int]] = {}
    for label, number in labels.items():
        for spelling in (label, label.rpartition(".")[2]):
            loose.setdefault(spelling.casefold(), set()).add(number)
    return {spelling: min(each) for spelling, each in loose.items() if len(each) == 1} | dict(labels)


def _number(item: Any) -> float | None:
    try:
        return float(item)
    except (TypeError, ValueError):
        return None


def record_targets(declared: Declarations, name: str, transition: Transition, modes: sp.Expr) -> None:
    rule = transition._rule
    hold_chances(declared, name, list(rule.targets.values()))
    sure = {mode: sp.Piecewise((1, sp.Eq(modes, mode._index)), (0, True)) for mode in rule.targets}
    transition._rule = dataclasses.replace(rule, targets=sure)


def record_stays(declared: Declarations, name: str, signal: ModelSymbol, waits: sp.Expr) -> None:
    chain = _chain(declared, signal)
    stays = [sp.oo if q.is_zero else following_rate(declared, name, q, waits) for q in chain._leaving]
    declared.signals[signal] = chain._with(_stays=tuple(stays))


def record_states(declared: Declarations, name: str, signal: ModelSymbol, states: sp.Expr) -> None:
    chain, (listed, repeats) = _chain(declared, signal), states.arguments
    path = listed.numbers.astype(int).tolist()
    for position, (old, new) in enumerate(itertools.pairwise([0, *path, *path[: int(repeats)]])):
        if old == new or chain._generator[old][new].is_zero:
            problem = f"has {new} as value {position + 1}, but the chain cannot jump there from state {old}."
            raise refuse(
                f"the draw {name!r}", f"{problem} Give the state that each jump enters, without the first 0."
            )
    shares = [
        sp.cancel(rate / leaving)
        for i, (row, leaving) in enumerate(zip(chain._generator, chain._leaving, strict=True))
        for j, rate in enumerate(row)
        if i != j and not rate.is_zero
    ]
    hold_chances(declared, name, shares)
    declared.signals[signal] = chain._with(_entered=(states,))


def _chain(declared: Declarations, signal: ModelSymbol) -> MarkovModulated:
    chain = declared.signals[signal]
    assert isinstance(chain, MarkovModulated)
    return chain
