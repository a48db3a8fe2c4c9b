"""Simpler forms of blocks, with the same law but not the same paths. Only estimators of gradients run them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from hyipa.model.declarations import Declarations, Mode, Part, Shortcut, Transition
from hyipa.model.processes import Process
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import atoms


def with_shortcuts(declared: Declarations, signals: Mapping[ModelSymbol, Any]) -> Declarations:
    """The model with every shortcut taken whose hidden parts nothing else mentions."""
    taken = list(declared.shortcuts)
    # A block that cannot take its shortcut may go on to read what another's would hide.
    while taken:
        mentioned = _mentioned(declared, signals, taken)
        possible = [each for each in taken if mentioned.isdisjoint(_lost_in(each))]
        if len(possible) == len(taken):
            return _taking(declared, taken)
        taken = possible
    return declared


def _lost_in(shortcut: Shortcut) -> set[ModelSymbol | Transition]:
    dropped = [transition for transition, fields in shortcut.changes.items() if fields is None]
    return {*shortcut.hidden, *shortcut.timers, *dropped}


def _mentioned(
    declared: Declarations, signals: Mapping[ModelSymbol, Any], shortcuts: list[Shortcut]
) -> set[ModelSymbol | Transition]:
    """All that the model mentions once these are taken. A block may still mention its own hidden parts."""
    changed = {transition for each in shortcuts for transition in each.changes}
    rules = [transition._rule for transition in declared.transitions if transition not in changed]
    invariants = [mode._invariant for part in declared.parts for mode in part.modes]
    timers = declared.timers | {symbol: timer for each in shortcuts for symbol, timer in each.timers.items()}
    rates = [(timer.rate, timer.initial) for timer in timers.values()]
    quantities = (
        declared.states,
        declared.outputs,
        declared.peaks,
        declared.costs,
        declared.signals,
        signals,
    )
    found = set(mentions([rules, invariants, rates, [list(table.values()) for table in quantities]]))
    for each in shortcuts:
        kept = [vars(old._rule) | fields for old, fields in each.changes.items() if fields is not None]
        found |= set(mentions(kept)) - _lost_in(each)
    return found


def _taking(declared: Declarations, shortcuts: list[Shortcut]) -> Declarations:
    changes = {transition: fields for each in shortcuts for transition, fields in each.changes.items()}
    hidden = {symbol for each in shortcuts for symbol in each.hidden}
    return dataclasses.replace(
        declared.with_rules(changes),
        states={
            s: dataclasses.replace(each, flow={}) if s in hidden else each
            for s, each in declared.states.items()
        },
        timers=declared.timers | {s: timer for each in shortcuts for s, timer in each.timers.items()},
        shortcuts=(),
    )


def mentions(item: Any) -> Iterator[ModelSymbol | Transition]:
    if isinstance(item, Transition):
        yield item
    elif isinstance(item, sp.Basic):
        yield from atoms(item, ModelSymbol)
    elif isinstance(item, Process):
        yield from mentions(item._expressions)
    elif isinstance(item, Mode):
        yield item._part.symbol
    elif isinstance(item, Mapping):
        yield from mentions(list(item.items()))
    elif isinstance(item, list | tuple):
        for each in item:
            yield from mentions(each)
    elif dataclasses.is_dataclass(item) and not isinstance(item, Part):
        yield from mentions(vars(item))
