"""The columns of an event log: what an observer of the system would write down."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus.core import Core, Kind
from hyipa.calculus.terms import is_random
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import substituted

INITIAL_SIDE = "initial side of "


def is_measured(core: Core, variable: ModelSymbol) -> bool:
    return variable in core.observables and variable.role in ("state", "signal", "output", "carried")


def column(variable: ModelSymbol) -> str:
    return f"{variable.name} ({variable.role})" if variable.name in ("time", "event") else variable.name


def drawn_column(variable: ModelSymbol) -> str:
    """Where an event that sets the variable at random says what it drew."""
    if variable.role in ("signal", "record"):
        return column(variable)
    return f"{variable.name} {'amount' if variable.role in ('tally', 'cost') else 'after'}"


def initial_values(core: Core) -> dict[ModelSymbol, sp.Expr]:
    """What the set-up stores, in terms of settings and of the variables that it stores at random."""
    values: dict[ModelSymbol, sp.Expr] = {}
    for effects in core.setup:
        known = {variable: value for variable, value in values.items() if not is_random(value)}
        values |= {
            e.target: substituted(e.value, {**known, t: sp.S.Zero})
            for e in effects
            if isinstance(e.target, ModelSymbol)
        }
    return values


def logged_sign(core: Core, variable: ModelSymbol) -> int:
    """A log gives a kink's side as its name reads, left less right, which may be minus the side of g."""
    return -1 if any(surface.side == variable and surface.reversed for surface in core.surfaces) else 1


def initial_columns(core: Core) -> dict[ModelSymbol, str]:
    """For each variable whose value at time 0 the model may leave open, its column in the first row."""
    columns = {v: f"{v.name} initial" for v, value in initial_values(core).items() if is_random(value)}
    for action in core.actions:
        if action.kind == Kind.KINK and action.source is None:
            columns |= {
                e.target: f"{e.target.name} initial"
                for e in action.effects
                if isinstance(e.target, ModelSymbol)
            }
    for surface in core.surfaces:
        if surface.kinked_in:
            columns[surface.side] = INITIAL_SIDE + surface.name
        if surface.sliding is not None:
            columns[surface.sliding] = f"initially {surface.relation(2)}"
    return columns
