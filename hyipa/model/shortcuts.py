"""Simpler forms of blocks, with the same law but not the same paths. Only estimators of gradients run them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from hyipa.model.declarations import Declarations, Mode, Part, Shortcut, Transition
from hyipa.model.processes import Process
from hyipa.model.symbols import ModelSymbol


def with_shortcuts(declared: Declarations, signals: Mapping[ModelSymbol, Any]) -> Declarations:
    """The model with every shortcut taken whose hidden parts nothing else mentions."""
    internal = {transition for each in declared.shortcuts for transition in (*each.dropped, each.renewer)}
    rules = [transition._rule for transition in declared.transitions if transition not in internal]
    invariants = [mode._invariant for part in declared.parts for mode in part.modes]
    quantities = (
        declared.states,
        declared.outputs,
        declared.peaks,
        declared.timers,
        declared.costs,
        declared.signals,
        signals,
    )
    own = {each.timer for each in declared.shortcuts}
    definitions = [each for table in quantities for symbol, each in table.items() if symbol not in own]
    mentioned = set(_mentions([rules, invariants, definitions]))
    taken = [
        each for each in declared.shortcuts if mentioned.isdisjoint([*each.hidden, *each.dropped, each.timer])
    ]
    return _taking(declared, taken) if taken else declared


def _taking(declared: Declarations, shortcuts: list[Shortcut]) -> Declarations:
    dropped = {transition for each in shortcuts for transition in each.dropped}
    hidden = {symbol for each in shortcuts for symbol in each.hidden}
    renewals = {each.renewer: {each.timer: each.declaration.initial} for each in shortcuts}
    copies = {old: Transition(old.name, old._rule) for old in declared.transitions if old not in dropped}
    for old, copy in copies.items():
        rule = old._rule
        on = copies.get(rule.on, rule.on) if isinstance(rule.on, Transition) else rule.on
        copy._rule = dataclasses.replace(rule, on=on, start={**rule.start, **renewals.get(old, {})})
    return dataclasses.replace(
        declared,
        transitions=list(copies.values()),
        states={
            s: dataclasses.replace(each, flow={}) if s in hidden else each
            for s, each in declared.states.items()
        },
        timers={**declared.timers, **{each.timer: each.declaration for each in shortcuts}},
        costs={
            symbol: dataclasses.replace(cost, on={copies[each]: amount for each, amount in cost.on.items()})
            for symbol, cost in declared.costs.items()
        },
        compiled={},
    )


def _mentions(item: Any) -> Iterator[ModelSymbol | Transition]:
    if isinstance(item, Transition):
        yield item
    elif isinstance(item, sp.Basic):
        yield from item.atoms(ModelSymbol)
    elif isinstance(item, Process):
        yield from _mentions(item._expressions)
    elif isinstance(item, Mode):
        yield item._part.symbol
    elif isinstance(item, Mapping):
        yield from _mentions(list(item.items()))
    elif isinstance(item, list | tuple):
        for each in item:
            yield from _mentions(each)
    elif dataclasses.is_dataclass(item) and not isinstance(item, Part):
        yield from _mentions(vars(item))
