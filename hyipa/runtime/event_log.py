"""A path's events as a table of what an observer would see."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hyipa.calculus.columns import column, drawn_column, initial_columns, is_measured, logged_sign
from hyipa.calculus.core import SCORE
from hyipa.calculus.terms import is_random
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.program import Program
from hyipa.runtime.traces import Traces


def event_log(program: Program, traces: Traces) -> pd.DataFrame:
    core, times, numbers = program.core, traces.log[:, 0], traces.log[:, 1].astype(int)
    used, positions = np.unique(numbers, return_inverse=True)
    names = np.array([program.event_name(number) for number in used], dtype=object)[positions]
    measured = {symbol: value for symbol, value in core.observables.items() if is_measured(core, symbol)}
    stores = [
        (number, action.name, effect.target, effect.value)
        for number, action in enumerate(core.actions)
        for effect in action.effects
        if isinstance(effect.target, ModelSymbol) and effect.target != SCORE
    ]
    # A signal's jumps share a name, so each fills the cells that any of them draws.
    told = {
        (name, target) for _, name, target, value in stores if target.role == "signal" or is_random(value)
    }
    drawn = [(number, target) for number, name, target, _ in stores if (name, target) in told]
    initial = initial_columns(core)
    traces.record([*measured.values(), *(variable for _, variable in drawn), *initial])

    before = np.arange(len(times))
    columns = {"time": times, "event": names}
    columns |= {column(symbol): traces.value(value, times, before) for symbol, value in measured.items()}
    for number, variable in drawn:
        rows = np.flatnonzero(numbers == number)
        values = traces.value(variable, times[rows], rows + 1)
        if variable.role in ("tally", "cost"):
            values -= traces.value(variable, times[rows], rows)
        columns.setdefault(drawn_column(variable), np.full(len(times), np.nan))[rows] = values
    for variable, name in initial.items() if len(times) else ():
        columns[name] = np.full(len(times), np.nan)
        columns[name][:1] = logged_sign(core, variable) * traces.first(variable)
    return pd.DataFrame(columns)
