"""The dates of a jump process: when a surface in t is crossed, and whether all dates are known in advance."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import NamedTuple

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Kind, Origin, Role, Surface, Timer
from hyipa.calculus.derivatives import Partials, rounding
from hyipa.calculus.terms import AllOf, Magnitude, Negation, Positive, Select, Step, Test, is_random
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import atoms, substituted, symbols_in

DATES = Origin("a date", None)

_NOISE = 1e-10
"""Wider than an instant of the loop of pairs, so that a surface just crossed is not seen from its old side."""


class Dated(NamedTuple):
    """A surface whose sign is kept by two actions. One plans the date of crossing whenever g changes its form."""

    g: sp.Expr
    plans: Action
    crosses: Action


def differs(one: sp.Expr, other: sp.Expr = sp.S.Zero) -> sp.Expr:
    """The test of whether two values are apart by more than drift."""
    return Positive(Magnitude(one - other) - _NOISE * (rounding(one) + rounding(other)))


def is_linear_in_time(core: Core, surface: Surface) -> bool:
    reads = symbols_in(surface.g)
    if t not in reads or surface.sliding is not None or not core.flows.keys().isdisjoint(reads):
        return False
    return t not in symbols_in(_speed(surface.g), *atoms(surface.g, Test, Step))


def _speed(g: sp.Expr) -> sp.Expr:
    return Partials(t.__eq__)(g).get(t, sp.S.Zero)


def dated(core: Core, g: sp.Expr, sign: ModelSymbol, never: sp.Expr) -> Dated:
    """Adds a timer to the core. `never` is a time that no path reaches."""
    names = ("planned speed", "planned offset", "date", "date pending")
    planned_speed, planned_offset, level, pending = (core.variable(name, "flag", DATES) for name in names)
    timer = Timer(DATES, t, level, pending)
    core.timers.append(timer)
    speed, offset = _speed(g), substituted(g, {t: sp.S.Zero})
    plans = Action("plans a date", Kind.KINK, DATES)
    plans.condition = Positive(differs(speed, planned_speed) + differs(offset, planned_offset))
    plans.effects = [
        Effect(Role.STORE, planned_speed, speed),
        Effect(Role.STORE, planned_offset, offset),
        Effect(Role.STORE, sign, Select(differs(g), _sign_of(g), _sign_of(speed))),
        Effect(Role.START_AT, timer, Select(AllOf(differs(g), Positive(-g * speed)), -offset / speed, never)),
    ]
    crosses = Action("meets a date", Kind.KINK, DATES, after=[timer])
    crosses.effects = [Effect(Role.STORE, sign, _sign_of(planned_speed))]
    return Dated(g, plans, crosses)


def _sign_of(value: sp.Expr) -> sp.Expr:
    return Select(Positive(value), 1, Select(Positive(-value), -1, 0))


def is_met_apart(g: sp.Expr, slope_of_g: sp.Expr) -> sp.Expr:
    """Whether a surface is met just as it is planned, though a parameter would move it off that instant."""
    return AllOf(Negation(differs(g)), differs(slope_of_g))


def is_scheduled(core: Core, clocks: Collection[Timer]) -> bool:
    """Whether no draw and no exponential clock reaches a timer's due time, so that no two can swap by chance."""
    graph = nx.DiGraph(("chance", clock) for clock in clocks)
    graph.add_node("chance")

    def link(target: Hashable, *values: sp.Expr) -> None:
        graph.add_edges_from((read, target) for read in symbols_in(*values))
        graph.add_edges_from([("chance", target)] * any(map(is_random, values)))

    for action in core.actions:
        link(action, action.guard)
        graph.add_edges_from((cause, action) for cause in action.after or ())
        graph.add_edges_from((action, other) for other in core.actions if _are_rivals(action, other))
        graph.add_edges_from((action, timer) for timer in action.cancels)
        for _, target, value in action.effects:
            graph.add_edge(action, target)
            link(target, value)
    for timer in core.timers:
        graph.add_edges_from([(timer, timer.level), (timer, timer.pending)])
    for variable, flow in core.flows.items():
        link(variable, flow)
    return nx.descendants(graph, "chance").isdisjoint(timer for timer in core.timers if timer not in clocks)


def _are_rivals(one: Action, other: Action) -> bool:
    return bool(one.after) and one.after == other.after and one.rivals is other.rivals
