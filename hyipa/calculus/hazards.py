"""A transition with a rate waits for a hidden timer, which runs down from a unit exponential at that rate."""

from __future__ import annotations

import sympy as sp

from hyipa.model.declarations import Declarations, TimerDeclaration, Transition
from hyipa.model.draws import Exponential
from hyipa.model.symbols import ModelSymbol

UNIT_EXPONENTIAL = Exponential(mean=1)


def hazard_timers(
    declared: Declarations,
) -> tuple[dict[Transition, ModelSymbol], dict[ModelSymbol, TimerDeclaration]]:
    """The timer of each such transition, and its declaration. It stands still while the transition is disabled."""
    symbols, timers = {}, {}
    for transition in declared.transitions:
        rule = transition._rule
        if rule.rate is None:
            continue
        rate = rule.rate if rule.when is None else sp.Piecewise((rule.rate, rule.when), (0, True))
        symbol = symbols[transition] = ModelSymbol(f"{transition.name} hazard", "hazard", declared.owner)
        timers[symbol] = TimerDeclaration(
            dict.fromkeys(rule.sources or [None], rate), UNIT_EXPONENTIAL, False
        )
    return symbols, timers
