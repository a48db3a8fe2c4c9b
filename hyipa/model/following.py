"""Makes a recorded value follow the settings that its draw read, or holds those that it cannot follow."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import sympy as sp

from hyipa.errors import ModelWarning, warn_user
from hyipa.model.declarations import Declarations
from hyipa.model.draws import Draw
from hyipa.model.laws import LAWS
from hyipa.model.named_draws import Source
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol, t


def following_rate(declared: Declarations, name: str, rate: sp.Expr, wait: sp.Expr) -> sp.Expr:
    return following(declared, name, Source("", "Exponential", (sp.S.One / rate,), 0), wait, is_rate=True)


def hold_chances(declared: Declarations, name: str, chances: list[sp.Expr]) -> None:
    """No outcome tells how near it was to being another."""
    following(declared, name, Source("", "Choice", tuple(chances), 0), sp.S.Zero)


def following(
    declared: Declarations, name: str, source: Source, value: sp.Expr, is_rate: bool = False
) -> sp.Expr:
    """The value of the same quantile at any settings. A setting for which that is unknown is held as declared."""
    arguments = tuple(_spelt_out(declared, each) for each in source.arguments)
    read = sp.Tuple(*arguments).atoms(ModelSymbol)
    direct, varying = read & declared.settings.keys(), read - declared.settings.keys()
    if varying:
        listed = ", ".join(sorted(repr(symbol.name) for symbol in varying))
        warn_user(f"The draw {name!r} reads {listed}, which its recorded values do not follow.", ModelWarning)
    held = behind(declared, varying) & declared.settings.keys()
    # A wait at a rate that moves, like a draw of a draw, has no quantile that its value alone would tell.
    if (is_rate and varying) or sp.Tuple(*arguments).has(Draw):
        held |= direct
    moved = value
    for setting in sorted(direct - held, key=str):
        if _at_quantile(declared, source.law, arguments, value, {setting}) is None:
            held.add(setting)
    if direct - held:
        moved = _at_quantile(declared, source.law, arguments, value, direct - held)
    for setting in held:
        declared.settings[setting] = dataclasses.replace(declared.settings[setting], held_by=name)
    return moved


def _at_quantile(
    declared: Declarations, law: str, arguments: tuple[Any, ...], value: sp.Expr, free: set[ModelSymbol]
) -> sp.Expr | None:
    as_declared = {symbol: sp.Float(setting.value) for symbol, setting in declared.settings.items()}
    new = [
        each.xreplace({s: number for s, number in as_declared.items() if s not in free}) for each in arguments
    ]
    moved = LAWS[law].at_quantile(value, [each.xreplace(as_declared) for each in arguments], new)
    return None if moved is None or moved.has(sp.zoo, sp.nan, sp.oo) or not moved.has(value) else moved


def _spelt_out(declared: Declarations, expression: sp.Basic) -> sp.Basic:
    """With outputs and signals that are plain expressions written out. The passes are bounded, since they may loop."""
    plain = {s: cases[None] for s, cases in declared.outputs.items() if cases and None in cases}
    plain |= {s: process for s, process in declared.signals.items() if isinstance(process, sp.Expr)}
    plain = {s: value for s, value in plain.items() if declared.kind_of(s) != "delayed value"}
    for _ in range(min(len(plain), 8)):
        expression = expression.xreplace(plain)
    return expression


def behind(declared: Declarations, quantities: set[ModelSymbol]) -> set[ModelSymbol]:
    """These quantities, and all that their definitions lead to."""
    tables: list[Mapping[Any, Any]] = [declared.states, declared.outputs, declared.signals, declared.timers]
    tables += [declared.peaks, declared.costs]
    tables += [each._rule.reset | each._rule.start | each._rule.carry for each in declared.transitions]
    reached, fresh = set[ModelSymbol](), quantities - {t}
    while fresh:
        reached |= fresh
        definitions = [table[symbol] for table in tables for symbol in fresh if symbol in table]
        fresh = {each for each in mentions(definitions) if isinstance(each, ModelSymbol)} - reached
    return reached
