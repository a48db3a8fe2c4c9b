"""Gives the symbols that a derivation invents names that none of the user's prints as."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.core import Core
from hyipa.derivation.system import ELAPSED, TAU, is_prime, prime
from hyipa.display.mathematics import latex_math
from hyipa.model.symbols import ModelSymbol, t

DRAW = sp.Symbol("draw", real=True)

_MEANINGS = {
    t: "time",
    TAU: "the derivative of an event's time",
    ELAPSED: "the time since the last event",
    DRAW: "a random draw",
}


def _look(name: str) -> str:
    """Names with one look, such as tau and τ, or s1 and s_1, are typeset alike."""
    return re.sub(r"\\text|[{}]", "", latex_math(sp.Symbol(name)))


def unprimed(symbol: ModelSymbol) -> ModelSymbol:
    return ModelSymbol(symbol.name[:-1], symbol.role.removeprefix("prime of "), symbol.owner)


class Naming:
    """Maps each symbol to the one that is shown for it: itself, unless that would be misread."""

    def __init__(self, core: Core) -> None:
        self._own = {*core.settings, *core.observables} - core.modes.keys()
        names = {symbol.name for symbol in self._own}
        quantities = {symbol.name for symbol in self._own if symbol.role != "cost"}
        self._own -= {symbol for symbol in self._own if symbol.role == "cost" and symbol.name in quantities}
        self._primes = {_look(f"{name}'") for name in names}
        self._taken = set(map(_look, names.union(*(modes for modes, _ in core.modes.values()))))
        self._shown: dict[sp.Symbol, sp.Symbol] = {}
        for symbol in (TAU, ELAPSED):  # These two choose their names first.
            self(symbol)

    def __call__(self, symbol: sp.Symbol) -> sp.Symbol:
        if symbol not in self._shown:
            name = self._name(symbol)
            if name == symbol.name:
                self._shown[symbol] = symbol
            elif isinstance(symbol, ModelSymbol):
                self._shown[symbol] = ModelSymbol(name, symbol.role, symbol.owner)
            else:
                self._shown[symbol] = type(symbol)(name, real=True)
        return self._shown[symbol]

    def _name(self, symbol: sp.Symbol) -> str:
        if symbol in self._own:
            return str(symbol.name)
        if isinstance(symbol, ModelSymbol) and is_prime(symbol):
            stem = self(unprimed(symbol)).name
            while _look(f"{stem}'") in self._taken:
                stem = f"({stem})"
            return f"{stem}'"
        return next(
            name
            for name in _candidates(symbol)
            if _look(name) not in self._taken and _look(name) not in self._primes
        )

    def legend(self, used: set[sp.Symbol]) -> Iterator[list[object]]:
        """What each of these shown symbols means, if it has had to give up its usual name."""
        for symbol, shown in sorted(self._shown.items(), key=lambda each: each[1].name):
            if shown == symbol or shown not in used:
                continue
            if symbol in _MEANINGS or not isinstance(symbol, ModelSymbol):
                yield [shown, " is ", _MEANINGS.get(symbol, f"a random {symbol.name}")]
            elif is_prime(symbol) and shown != prime(self(unprimed(symbol))):
                yield [shown, " is the derivative of ", self(unprimed(symbol))]
            elif symbol.role == "seen":
                yield [shown, f" is the value in the event's column {symbol.name!r}"]
            else:
                kept = unprimed(symbol) if is_prime(symbol) else symbol
                whose = "the cost" if kept.role == "cost" else "the estimator's own"
                yield [self(kept), f" is {whose} {kept.name!r}"]


def _candidates(symbol: sp.Symbol) -> Iterator[str]:
    yield symbol.name
    if getattr(symbol, "role", None) == "seen":
        yield f"{symbol.name} after"
    if getattr(symbol, "role", None) == "cost":
        yield f"{symbol.name} cost"
    for number in itertools.count(1):
        yield f"tau_{number}'" if symbol == TAU else f"{symbol.name}_{number}"
