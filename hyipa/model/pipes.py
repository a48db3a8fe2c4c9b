"""Gives each `blocks.delay` the form that suits it, which only the whole model and its inputs can tell.

The block declares a concurrent timer that carries each change of a flow. That is cheap, and `derive` can write it
out. Where the flow or the time moves between events, a delayed output takes its place.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from hyipa.model.declarations import Declarations, Pipe, Requirement, Transition
from hyipa.model.delays import NEGATIVE_TIME, Conveyed, Delayed
from hyipa.model.draws import Draw
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import atoms, has

_STEPS = (sp.floor, sp.ceiling, sp.sign, sp.Heaviside)


def with_smooth_pipes(declared: Declarations, replaced: Mapping[ModelSymbol, Any]) -> Declarations:
    """The model with each pipe replaced that needs it, or the same model if none does."""
    smooth: list[Pipe] = []
    waiting = [pipe for pipe in declared.pipes if not has(pipe.time, Draw)]
    while waiting:
        # What leaves one pipe may enter another.
        moves = _motion(declared, {**declared.signals, **replaced}, {pipe.leaving for pipe in smooth})
        found = [
            pipe
            for pipe in waiting
            if moves(pipe.time) or (moves(pipe.flow) and _is_fixed(declared, pipe.time))
        ]
        smooth += [pipe for pipe in found if _is_private(declared, pipe)]
        waiting = [pipe for pipe in waiting if found and pipe not in found]
    return _replacing(declared, smooth) if smooth else declared


def _motion(
    declared: Declarations, signals: Mapping[ModelSymbol, Any], moving: set[ModelSymbol]
) -> Callable[[sp.Basic], bool]:
    """The test of whether an expression may change between events."""
    known: dict[sp.Basic, bool] = dict.fromkeys([t, *declared.timers, *moving], True)
    rates = {s: state.flow for s, state in declared.states.items() if s not in declared.peaks}
    rates |= {s: cost.rate for s, cost in declared.costs.items()}
    values = {s: cases or {} for s, cases in {**declared.outputs, **declared.peaks}.items()}
    values |= {s: {None: process} for s, process in signals.items() if isinstance(process, sp.Expr)}

    def moves(node: sp.Basic) -> bool:
        if node not in known:
            known[node] = False  # The outputs may yet be refused for a loop.
            if node in rates:
                known[node] = not all(rate.is_zero and rate.is_number for rate in rates[node].values())
            elif node in values:
                known[node] = any(map(moves, values[node].values()))
            elif isinstance(node, sp.Piecewise):
                known[node] = any(moves(value) for value, _ in node.args)
            elif not isinstance(node, _STEPS):
                known[node] = isinstance(node, Delayed) or any(map(moves, node.args))
        return known[node]

    return moves


def _is_fixed(declared: Declarations, time: sp.Expr) -> bool:
    """Whether a time that does not move never jumps either."""
    reset = {state for transition in declared.transitions for state in transition._rule.reset}
    fixed = {*declared.settings, *(declared.states.keys() - reset - declared.peaks.keys())}
    fixed -= {symbol for symbol, state in declared.states.items() if state.flow}
    read, fresh = set[ModelSymbol](), atoms(time, ModelSymbol)
    while fresh:
        read |= fresh
        named = {symbol: declared.outputs.get(symbol) or {} for symbol in fresh - fixed}
        if any(None not in cases for cases in named.values()):
            return False
        fresh = {symbol for cases in named.values() for symbol in atoms(cases[None], ModelSymbol)} - read
    return True


def _is_private(declared: Declarations, pipe: Pipe) -> bool:
    """Whether nothing outside it names its insides, which the smooth form lacks, or sets what leaves it."""
    own = _transitions_of(declared, pipe)
    rules = [transition._rule for transition in declared.transitions if transition not in own]
    is_set = declared.states[pipe.leaving].flow or any(pipe.leaving in rule.reset for rule in rules)
    return not is_set and {*own, *pipe.hidden}.isdisjoint(mentions([rules, declared.costs]))


def _transitions_of(declared: Declarations, pipe: Pipe) -> list[Transition]:
    return [each for each in declared.transitions if each._rule.part.symbol == pipe.hidden[0]]


def _replacing(declared: Declarations, pipes: list[Pipe]) -> Declarations:
    kept = declared.with_rules({each: None for pipe in pipes for each in _transitions_of(declared, pipe)})
    hidden = {symbol for pipe in pipes for symbol in pipe.hidden[1:]}

    def without_hidden(table: dict[ModelSymbol, Any]) -> dict[ModelSymbol, Any]:
        return {symbol: entry for symbol, entry in table.items() if symbol not in hidden}

    kept.places, kept.states = without_hidden(kept.places), without_hidden(kept.states)
    kept.timers, kept.outputs = without_hidden(kept.timers), without_hidden(kept.outputs)
    for pipe in pipes:
        del kept.states[pipe.leaving]
        kept.outputs[pipe.leaving] = {None: Conveyed(pipe.flow, pipe.time, sp.S.Zero)}
        subject, place = f"the time of delay {pipe.name!r}", declared.places[pipe.leaving]
        kept.requirements += (Requirement(pipe.time, subject, NEGATIVE_TIME, place, False),)
    kept.pipes = tuple(pipe for pipe in kept.pipes if pipe not in pipes)
    return kept
