"""Takes out of a model the randomness beside its signals that readings determine, or that no derivative feels."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import sympy as sp

from hyipa.model.declarations import Changes, Declarations, Transition
from hyipa.model.draws import Draw, Exponential
from hyipa.model.edges import rises
from hyipa.model.processes import Jumps
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol


def steerable(
    declared: Declarations, initial: Mapping[str, float]
) -> tuple[Declarations, dict[ModelSymbol, ModelSymbol]]:
    """Also returns the signals that now set off its switches, each with the mode that it changes.

    A switch is a change of mode at random times which no parameter moves, such as a failure or a repair. Its signal
    jumps as often as it fires. `initial` has the readings at time 0.
    """
    read = set(mentions([*_dynamics(declared), list(declared.costs.values())]))
    waits = _waits(declared, read)
    timers = {each._rule.on for each in waits}
    signals = {each: ModelSymbol(each.name, "signal", 0) for each in waits}
    changes: Changes = {
        each: {"start": {timer: wait for timer, wait in each._rule.start.items() if timer not in timers}}
        | ({"rate": None, "on": rises(signals[each] - sp.S.Half)} if each in signals else {})
        for each in declared.transitions
    }
    model = declared.with_rules(changes)
    model = dataclasses.replace(
        model,
        places={s: place for s, place in model.places.items() if s not in timers}
        | {signal: each._rule.place for each, signal in signals.items()},
        signals=model.signals | {signal: Jumps(0, every=waits[each]) for each, signal in signals.items()},
        timers={symbol: timer for symbol, timer in model.timers.items() if symbol not in timers},
        states={
            x: dataclasses.replace(state, initial=sp.Float(initial[x.name]))
            if x.name in initial and _is_outside(state.initial)
            else state
            for x, state in model.states.items()
        },
        costs={
            symbol: dataclasses.replace(cost, on={k: x for k, x in cost.on.items() if not _is_outside(x)})
            if symbol not in read
            else cost
            for symbol, cost in model.costs.items()
        },
    )
    return model, {signal: each._rule.part.symbol for each, signal in signals.items()}


def _reads_only_constants(item: Any) -> bool:
    return all(getattr(each, "role", None) == "constant" for each in mentions(item))


def _is_outside(value: sp.Expr) -> bool:
    return any(draw.law != "Sequence" for draw in value.atoms(Draw)) and _reads_only_constants(value)


def _dynamics(declared: Declarations) -> list[Any]:
    """Every expression outside the costs. A timer that is only started and waited for is in none."""
    tables: list[Mapping[Any, Any]] = [declared.states, declared.outputs, declared.signals, declared.timers]
    found = [list(table.values()) for table in (*tables, declared.peaks)]
    for rule in (each._rule for each in declared.transitions):
        edge = None if isinstance(rule.on, ModelSymbol) else rule.on
        found += [[edge, rule.when, rule.rate, rule.reset, rule.carry, rule.cancel, *rule.start.values()]]
    return found


def _wait(declared: Declarations, transition: Transition, read: set[Any]) -> sp.Expr | None:
    """The law of the time to a transition that only changes the mode, if it reads nothing but constants."""
    rule = transition._rule
    if rule.when is not None or rule.reset or len(rule.targets) != 1 or not rule.sources:
        return None
    if rule.rate is not None:
        return Exponential(rate=rule.rate) if rule.rate != 0 and _reads_only_constants(rule.rate) else None
    if not isinstance(rule.on, ModelSymbol) or (timer := declared.timers.get(rule.on)) is None:
        return None
    rules = [each._rule for each in declared.transitions]
    waits = [each.start[rule.on] for each in rules if rule.on in each.start]
    waits += [] if timer.initial is None else [timer.initial]
    is_own = rule.on not in read and not timer.concurrent and sum(each.on == rule.on for each in rules) == 1
    pace = timer.rate.get(None, sp.S.Zero)
    is_plain = waits and pace != 0 and _reads_only_constants([*waits, pace])
    return max(waits, key=_is_outside) / pace if is_own and is_plain else None


def _waits(declared: Declarations, read: set[Any]) -> dict[Transition, sp.Expr]:
    """The switches. Only their like, random or not, may start their timers, or enter and leave their modes."""
    waits = {each: wait for each in declared.transitions if (wait := _wait(declared, each, read)) is not None}

    def moves(other: Transition, switch: Transition) -> bool:
        rule, own = other._rule, switch._rule
        modes = [*(rule.sources or rule.part.modes), *rule.targets] if rule.targets else []
        return own.on in rule.start or len({mode in own.sources for mode in modes}) > 1

    while moved := [
        switch for switch in waits if any(e not in waits and moves(e, switch) for e in declared.transitions)
    ]:
        waits = {each: wait for each, wait in waits.items() if each not in moved}
    return {each: wait for each, wait in waits.items() if _is_outside(wait)}
