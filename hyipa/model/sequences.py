"""Finds each `Sequence` that stands in several places of a model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import sympy as sp

from hyipa.errors import ModelWarning, warn_user
from hyipa.model.declarations import Declarations
from hyipa.model.draws import Draw
from hyipa.model.processes import Jumps, MarkovModulated, OnOff, Process
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import atoms


def sequences_in(expression: sp.Basic) -> list[Draw]:
    return sorted((draw for draw in atoms(expression, Draw) if draw.law == "Sequence"), key=str)


def shared_sequences(declared: Declarations, signals: Mapping[ModelSymbol, Process | sp.Expr]) -> list[Draw]:
    """Those that set one quantity from several places, which take their values in turn.

    One that sets several quantities could be meant to repeat its values for each, or to deal them out.
    """
    uses: dict[Draw, list[tuple[ModelSymbol, str]]] = defaultdict(list)
    for symbol, aspect, expression in _assignments(declared, signals):
        for sequence in sequences_in(expression):
            uses[sequence].append((symbol, aspect))
    shared = []
    for sequence, targets in uses.items():
        distinct = list(dict.fromkeys(targets))
        if len(distinct) > 1:
            first, second = (
                f"{aspect}{symbol.role} {symbol.name!r} ({declared.places[symbol]})"
                for symbol, aspect in distinct[:2]
            )
            warn_user(
                f"One hy.Sequence sets both {first} and {second}, and each place starts at its first value. "
                "Call hy.Sequence once for each, with the values that it should get.",
                ModelWarning,
            )
        elif len(targets) > 1:
            shared.append(sequence)
    return shared


def _assignments(
    declared: Declarations, signals: Mapping[ModelSymbol, Process | sp.Expr]
) -> Iterator[tuple[ModelSymbol, str, sp.Expr]]:
    """Each expression that may hold a draw, after the quantity that it sets and which aspect of it."""
    yield from ((symbol, "", state.initial) for symbol, state in declared.states.items())
    yield from ((s, "", timer.initial) for s, timer in declared.timers.items() if timer.initial is not None)
    for rule in (transition._rule for transition in declared.transitions):
        yield from ((symbol, "", value) for symbol, value in (rule.reset | rule.start | rule.carry).items())
    for symbol, cost in declared.costs.items():
        yield from ((symbol, "", amount) for amount in cost.on.values())
    for symbol, process in signals.items():
        match process:
            case Jumps():
                aspects = {"value": process._value, "holding time": process._every}
            case OnOff():
                aspects = {"high value": process._high, "low value": process._low}
                aspects |= {"on time": process._on, "off time": process._off}
            case MarkovModulated():
                # A chain's values stand in its set-up and in the jump from each state.
                yield from ((symbol, "", value) for value in process._values * 2)
                rates = [rate for row in process._generator for rate in row]
                parts = {"stays": process._stays, "states": process._entered, "rates": rates}
                yield from 2 * [(symbol, f"the {word} of ", sp.Tuple(*each)) for word, each in parts.items()]
                continue
            case _:
                continue
        yield from ((symbol, f"the {aspect} of ", value) for aspect, value in aspects.items())
