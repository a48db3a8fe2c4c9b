"""Gives some draws of a model recorded values, and settles what the parameters that they read then do."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from hyipa.errors import ModelWarning, refuse, suggest, warn_user
from hyipa.model.declarations import Declarations, Rule, StateDeclaration, TimerDeclaration, Transition
from hyipa.model.draws import Draw, Sequence, _draw
from hyipa.model.laws import LAWS
from hyipa.model.named_draws import Source, described, named_draws, replace_draws
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol, t


def Column(
    file: Any,
    column: str | None = None,
    *,
    kind: str = "values",
    time: str | None = None,
    where: Mapping[str, Any] | None = None,
    sort: bool = False,
    time_unit: str | None = None,
    start: Any = None,
    decimal: str | None = None,
    dates: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> sp.Expr:
    """A `Sequence` of the numbers in a column of a CSV, TSV, xlsx or Parquet file, a stream or a DataFrame.

    Parameters
    ----------
    kind
        "values": the cells as they stand. "repeated": the same, over and over. "times": the cells are moments,
        and the draws are the waits up to each, from time 0. "gaps": the same without the wait for the first.
        After the last moment, the wait is endless.
    time, sort
        The column of times that orders the values, and whether to sort by it. By default they come as in the file.
    where, time_unit, start, decimal, dates, timezone, encoding, sheet
        As for `Trace.read`.
    """
    from hyipa.data.draws import read_draws
    from hyipa.data.options import ReadOptions

    reading = ReadOptions(time_unit, start, decimal, dates, timezone, encoding, sheet)
    values = read_draws(file, reading, kind=kind, column=column, time=time, where=where or {}, sort=sort)
    return Sequence(values, repeat=kind == "repeated")


def record_draws(declared: Declarations, recorded: Mapping[Any, Any]) -> None:
    """Changes the model in place."""
    known, replacements = named_draws(declared), {}
    for key, values in recorded.items():
        if (name := str(getattr(key, "name", key))) not in known:
            listed = (f"{each!r} is {described(source)}" for each, source in known.items())
            fix = f"{'; '.join(listed)}." if 0 < len(known) <= 12 else suggest(name, known)
            raise refuse(f"{name!r}", f"names no draw of the model. {fix}")
        source, sequence = known[name], _as_sequence(name, values)
        if isinstance(source, Transition):
            _wait_for(
                declared, source, _moving(declared, name, _as_wait(source._rule), sequence, source._rule)
            )
        else:
            replacements[source] = _moving(declared, name, source, sequence)
    for outer in replacements:
        for inner in sp.Tuple(*outer.arguments).atoms(Draw):
            if any(each[:3] == (outer.target, inner.law, inner.arguments) for each in replacements):
                raise refuse(
                    f"the draw {inner}", "is an argument of another that is replaced. Replace only one."
                )
    replace_draws(declared, replacements)
    declared.shortcuts = ()  # They hold for the laws that were declared.
    declared.compiled.clear()


def _as_sequence(name: str, values: Any) -> sp.Expr:
    """A new one, so that two draws which are given one list each take all of it."""
    if isinstance(values, Draw) and values.law == "Sequence":
        return _draw("Sequence", *values.arguments)
    if isinstance(values, str | sp.Basic) or not np.iterable(values):
        fix = "Give a list of numbers, a hy.Sequence, or hy.Column(file, column)."
        raise refuse(f"the draw {name!r}", f"is given {values!r}. {fix}")
    return Sequence(values)


def _as_wait(rule: Rule) -> Source:
    return Source("", "Exponential", (sp.S.One / rule.rate,), 0)


def _moving(
    declared: Declarations, name: str, source: Source, value: sp.Expr, rule: Rule | None = None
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
    if (rule is not None and varying) or sp.Tuple(*arguments).has(Draw):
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


def _wait_for(declared: Declarations, transition: Transition, wait: sp.Expr) -> None:
    """In place of its rate, give it a timer that runs while it is enabled."""
    rule = transition._rule
    assert rule.rate is not None

    def new_symbol(suffix: str, role: str) -> ModelSymbol:
        symbol = ModelSymbol(f"{transition.name} {suffix}", role, declared.owner)
        if ("quantity", symbol.name) in declared.names:
            raise refuse(
                f"transition {transition.name!r}", f"needs the name {symbol.name!r}. Rename that quantity."
            )
        declared.places[symbol] = declared.names["quantity", symbol.name] = rule.place
        return symbol

    enabled = sp.true if rule.when is None else rule.when
    if not rule.rate.atoms(ModelSymbol) <= declared.settings.keys():
        enabled &= rule.rate > 0
    timer, pace = new_symbol("wait", "timer"), sp.Piecewise((1, enabled), (0, True))
    declared.timers[timer] = TimerDeclaration(dict.fromkeys(rule.sources or [None], pace), wait, False)
    timed = dataclasses.replace(rule, rate=None, when=None, on=timer, start=rule.start | {timer: wait})
    if enabled is not sp.true or rule.sources:
        # A wait that ends in the instant in which the transition is disabled must not be lost.
        due = new_symbol("due", "state")
        declared.states[due] = StateDeclaration(sp.S.Zero)
        noting = Rule(rule.part, (), {}, None, timer, {due: sp.S.One}, {}, {}, (), False, rule.place)
        declared.transitions.append(Transition(due.name, noting))
        timed = dataclasses.replace(
            timed, on=None, when=enabled & (due > 0), reset=rule.reset | {due: sp.S.Zero}
        )
    transition._rule = timed
