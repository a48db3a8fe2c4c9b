"""Names each draw of a model after what it sets, and puts other expressions in the place of some."""

from __future__ import annotations

import copy
import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from hyipa.model.declarations import Declarations, Transition
from hyipa.model.draws import Draw
from hyipa.model.processes import Jumps, MarkovModulated, OnOff, Process
from hyipa.model.symbols import ModelSymbol

_ASPECTS: dict[type, dict[str, str]] = {
    Jumps: {"_value": "", "_every": ".every"},
    OnOff: {"_high": ".high", "_low": ".low", "_on": ".on", "_off": ".off"},
}


class Source(NamedTuple):
    """The draws of one law that set one quantity. `repeat` tells apart those that stand in one expression."""

    target: str
    law: str
    arguments: tuple[sp.Basic, ...]
    repeat: int


class Target(NamedTuple):
    """The mode that a transition picks."""

    transition: Transition


class ChainDraw(NamedTuple):
    """Of a `MarkovModulated` signal: the time between jumps, "every", or the state entered, "next"."""

    signal: ModelSymbol
    aspect: str


Randomness = Source | Transition | Target | ChainDraw
"""A transition stands for its wait at a rate."""


def named_draws(declared: Declarations) -> dict[str, Randomness]:
    found: dict[str, dict[Randomness, None]] = defaultdict(dict)

    def note(target: str, expression: sp.Expr) -> sp.Expr:
        found[target] |= dict.fromkeys(_sources(target, expression).values())
        return expression

    _rewrite(declared, note)
    for transition in declared.transitions:
        if transition._rule.rate is not None:
            found[transition.name][transition] = None
        if len(transition._rule.targets) > 1:
            found[f"{transition.name}.target"][Target(transition)] = None
    for signal, chain in declared.signals.items():
        if isinstance(chain, MarkovModulated):
            for aspect in ("every", "next")[: 1 + chain._has_choice]:
                found[f"{signal.name}.{aspect}"][ChainDraw(signal, aspect)] = None
    return {
        f"{target}#{number}" if len(sources) > 1 else target: source
        for target, sources in found.items()
        for number, source in enumerate(sources, 1)
    }


def described_draws(declared: Declarations) -> dict[str, str]:
    return {name: described(declared, source) for name, source in named_draws(declared).items()}


def outcomes(declared: Declarations, source: Randomness) -> dict[str, int]:
    """For a draw that picks among things with names, the number that stands for each."""
    match source:
        case Target(transition):
            return {mode.name: mode._index for mode in transition._rule.targets}
        case ChainDraw(signal, "next"):
            return {str(state): state for state in range(len(vars(declared.signals[signal])["_values"]))}
        case Source(target) if (state := declared.named("state").get(target)) is not None:
            return {
                label: number for number, label in reversed(list(enumerate(declared.states[state].labels)))
            }
    return {}


def described(declared: Declarations, source: Randomness) -> str:
    if labels := outcomes(declared, source):
        return f"one of {', '.join(map(repr, sorted(labels, key=labels.__getitem__)))}"
    if isinstance(source, Target | ChainDraw):
        return "the time until the chain jumps"
    if isinstance(source, Transition):
        return f"the wait at rate {sp.sstr(source._rule.rate, full_prec=False)}"
    return sp.sstr(Draw(Str(source.law), sp.S.Zero, *source.arguments), full_prec=False)


def replace_draws(declared: Declarations, replacements: Mapping[Source, sp.Expr]) -> None:
    def replaced(target: str, expression: sp.Expr) -> sp.Expr:
        sources = _sources(target, expression).items()
        return expression.xreplace(
            {draw: replacements[each] for draw, each in sources if each in replacements}
        )

    _rewrite(declared, replaced)


def _sources(target: str, expression: sp.Expr) -> dict[Draw, Source]:
    seen: Counter[Any] = Counter()
    sources = {}
    for draw in sorted(expression.atoms(Draw), key=lambda draw: draw.args[1]):
        sources[draw] = Source(target, draw.law, draw.arguments, seen[draw.law, draw.arguments])
        seen[draw.law, draw.arguments] += 1
    return sources


def _rewrite(declared: Declarations, change: Callable[[str, sp.Expr], sp.Expr]) -> None:
    """Pass each expression that may hold a draw through `change`, after the name of what it sets."""
    for symbol, process in declared.signals.items():
        if isinstance(process, Process):
            declared.signals[symbol] = _rewritten(symbol.name, process, change)
    holders: dict[Any, Any] = {**declared.states, **declared.timers}
    for symbol, holder in holders.items():
        if holder.initial is not None:
            holder.initial = change(symbol.name, holder.initial)
    for transition in declared.transitions:
        for field in ("reset", "start", "carry"):
            old = getattr(transition._rule, field)
            new: Any = {symbol: change(symbol.name, value) for symbol, value in old.items()}
            if new != old:
                transition._rule = dataclasses.replace(transition._rule, **{field: new})
    for symbol, cost in declared.costs.items():
        cost.on.update({transition: change(symbol.name, amount) for transition, amount in cost.on.items()})


def _rewritten(name: str, process: Process, change: Callable[[str, sp.Expr], sp.Expr]) -> Process:
    twin = copy.copy(process)
    if isinstance(twin, MarkovModulated):
        values = tuple(change(f"{name}.{state}", value) for state, value in enumerate(twin._values))
        rates = change(f"{name}.rates", sp.Tuple(*(sp.Tuple(*row) for row in twin._generator)))
        twin = twin._with(_values=values, _generator=tuple(map(tuple, rates)))
    for kind, aspects in _ASPECTS.items():
        if isinstance(twin, kind):
            vars(twin).update(
                {key: change(name + aspect, vars(twin)[key]) for key, aspect in aspects.items()}
            )
            twin._expressions = tuple(vars(twin)[key] for key in aspects)
    return process if twin._expressions == process._expressions else twin
