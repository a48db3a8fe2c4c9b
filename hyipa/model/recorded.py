"""Gives some draws of a model recorded values, and settles what the parameters that they read then do."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from hyipa.errors import refuse, suggest
from hyipa.model.declarations import Declarations, Rule, StateDeclaration, TimerDeclaration, Transition
from hyipa.model.draws import Draw, Sequence, _draw
from hyipa.model.following import following, following_rate
from hyipa.model.named_draws import ChainDraw, Target, described, named_draws, outcomes, replace_draws
from hyipa.model.recorded_choices import as_outcomes, record_states, record_stays, record_targets
from hyipa.model.symbols import ModelSymbol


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
) -> sp.Expr | list[str]:
    """A `Sequence` of the numbers in a column of a CSV, TSV, xlsx or Parquet file, a stream or a DataFrame.

    Parameters
    ----------
    kind
        "values": the cells as they stand. "repeated": the same, over and over. "times": the cells are moments,
        and the draws are the waits up to each, from time 0. "gaps": the same without the wait for the first.
        After the last moment, the wait is endless. "labels": a list of the cells' text, for a draw that picks a
        mode or a queue.
    time, sort
        The column of times that orders the values, and whether to sort by it. By default they come as in the file.
    where, time_unit, start, decimal, dates, timezone, encoding, sheet
        As for `Trace.read`.
    """
    from hyipa.data.draws import read_draws
    from hyipa.data.options import ReadOptions

    reading = ReadOptions(time_unit, start, decimal, dates, timezone, encoding, sheet)
    where = {} if where is None else where
    values = read_draws(file, reading, kind=kind, column=column, time=time, where=where, sort=sort)
    return values.tolist() if kind == "labels" else Sequence(values, repeat=kind == "repeated")


def record_draws(declared: Declarations, recorded: Mapping[Any, Any]) -> None:
    """Changes the model in place."""
    known, replacements = named_draws(declared), {}
    for key, values in recorded.items():
        if (name := str(getattr(key, "name", key))) not in known:
            listed = (f"{each!r} is {described(declared, source)}" for each, source in known.items())
            fix = f"{'; '.join(listed)}." if 0 < len(known) <= 12 else suggest(name, known)
            raise refuse(f"{name!r}", f"names no draw of the model. {fix}")
        source = known[name]
        labels = outcomes(declared, source)
        sequence = as_outcomes(name, values, labels) if labels else _as_sequence(name, values)
        match source:
            case Transition():
                _wait_for(declared, source, following_rate(declared, name, source._rule.rate, sequence))
            case Target(transition):
                record_targets(declared, name, transition, sequence)
            case ChainDraw(signal, aspect):
                (record_states if aspect == "next" else record_stays)(declared, name, signal, sequence)
            case _:
                replacements[source] = following(declared, name, source, sequence)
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
