"""Drafts the rows of actions and timers."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import sympy as sp

from hyipa.calculus import dependencies
from hyipa.calculus.core import (
    Action,
    Kind,
    Timer,
)
from hyipa.calculus.terms import ALWAYS, AllOf, Between, Negation
from hyipa.engine import codes
from hyipa.model.symbols import t
from hyipa.model.walks import symbols_in
from hyipa.runtime.draft import Draft, Row


def add_actions(draft: Draft) -> list[Row]:
    rows = {}
    for index, action in enumerate(draft.core.actions):
        with draft.reading(draft.split.copies_read[action]):
            rows[action] = _action_row(draft, index, action)
    earlier_rivals: dict[object, list[Row]] = defaultdict(list)
    for index, (action, row) in enumerate(rows.items()):
        for cause in action.after or ():
            if isinstance(cause, Timer):
                row["timer"] = draft.timer_numbers[cause]
                draft.timer_rows[row["timer"]]["listeners"].append(index)
                draft.timer_rows[row["timer"]]["reads"] += row["reads"]
            else:
                rows[cause]["followers"].append(index)
        if action.after:
            for rival in earlier_rivals[action.rivals, *action.after]:
                rival["rivals"].append(index)
            earlier_rivals[action.rivals, *action.after].append(row)
    return list(rows.values())


def _action_row(draft: Draft, index: int, action: Action) -> Row:
    source, level = action.source.test if action.source else ALWAYS, action.is_level
    tested = [
        draft.surface_by_sign[flag] for flag in symbols_in(action.condition) if flag in draft.surface_by_sign
    ]
    read = [source, action.condition, *(e.value for e in action.effects)]
    own = set(draft.slots_of(symbol for symbol in symbols_in(*read) if symbol != t))
    reads = own.union(*(draft.surface_reads[surface] for surface in tested))
    if level:
        for mode in draft.mode_rows(*action.source) if action.source else ():
            mode["actions"].append(index)
        for flag in symbols_in(action.condition):
            surface = draft.surface_by_sign.get(flag)
            guarded = draft.surface_rows[surface] if surface else draft.slot_row(flag)
            guarded["guards"].append(index)
    if action.kind == Kind.EXPIRY:
        draft.surface_rows[tested[0]]["expiry"] = index
    if action.edge is not None:
        draft.surface_rows[action.edge[0]]["edges"].append((index, action.edge[1]))
    for surface in [action.edge[0]] if action.edge else tested if level else ():
        if action.kind != Kind.FAILURE:
            draft.surface_rows[surface]["reads"] += sorted(reads - draft.surface_reads[surface])
    branches: list[tuple[int, float, float, int, int]] = []
    return {
        "condition": _branch(draft, action.guard, codes.HOLDS, codes.FAILS, branches),
        "source": _branch(draft, source, codes.HOLDS, codes.FAILS, branches),
        "branches": branches,
        "level": level,
        "formula": draft.add_effects(action.effects),
        "followers": [],
        "rivals": [],
        "cancels": [draft.timer_numbers[timer] for timer in action.cancels],
        "timer": -1,
        "expires": -1 if action.expires is None else draft.timer_numbers[action.expires],
        "takes": -1 if action.takes is None else draft.timer_numbers[action.takes],
        "waits": action.kind == Kind.EXPIRY and action.expires is not None and action.expires.concurrent,
        "logged": action.is_logged,
        "stops": action.stops,
        "fails": action.kind == Kind.FAILURE,
        "is_last": action.kind >= Kind.PEAK,
        "reads": sorted(reads),
    }


def _branch(draft: Draft, test: sp.Expr, inside: int, outside: int, branches: list[Any]) -> int:
    """Adds the branches of a test, and returns the first."""
    if isinstance(test, Between):
        branches.append((draft.slot(test.args[0]), float(test.args[1]), float(test.args[2]), inside, outside))
        return len(branches) - 1
    if isinstance(test, Negation):
        return _branch(draft, test.args[0], outside, inside, branches)
    if test.is_number:
        return inside if test else outside
    for part in reversed(test.args):
        first = _branch(draft, part, inside, outside, branches)
        inside, outside = (first, outside) if isinstance(test, AllOf) else (inside, first)
    return first


def add_timers(draft: Draft) -> None:
    exogenous = dependencies.exogenous_timers(draft.core)
    induced = dependencies.induced_timers(draft.core)
    for timer, row in zip(draft.core.timers, draft.timer_rows, strict=True):
        kind = codes.INDUCED if timer in induced else codes.ENDOGENOUS
        row["reads"].append(draft.slot(timer.pending))
        row.update(
            clock=timer.odometer == t,
            concurrent=timer.concurrent,
            level_slot=draft.slot(timer.level),
            pending_slot=draft.slot(timer.pending),
            odometer_slot=draft.slot(timer.odometer),
            carried=draft.slots_of(timer.carried),
            kind=codes.EXOGENOUS if timer in exogenous else kind,
            ranks=timer.ranks,
            taken_slot=-1 if timer.taken is None else draft.slot(timer.taken),
            head=-1,
            first=-1,
        )
