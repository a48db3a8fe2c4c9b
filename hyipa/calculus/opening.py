"""Lets the set-up see each kink on the side that it takes just after time 0.

The set-up runs before any surface is watched, so it works each side out from the values at hand.
"""

from __future__ import annotations

import networkx as nx
import sympy as sp

from hyipa.calculus.core import SCORE, Core, Effect, Origin, Role, Timer, Use
from hyipa.calculus.derivatives import along, rounding
from hyipa.calculus.kinks import Surfaces
from hyipa.calculus.terms import AllOf, Floor, Negation, Positive, Reading, Select, Vanishing, equals
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting, symbols_in
from hyipa.native import ROUNDING

_HIGHEST_ORDER = 4
"""A path whose first so many derivatives keep it on a kink is taken to stay there."""


def resolve_kinks_in_setup(core: Core, surfaces: Surfaces) -> None:
    """A side may depend on a flow that reads a later state, which is then set up earlier."""
    kinks = {*(surface.side for surface in core.surfaces), *surfaces.floors.values()}
    readers = [index for index, effects in enumerate(core.setup) if not kinks.isdisjoint(_read(effects))]
    if not readers:
        return
    order = nx.DiGraph()
    order.add_nodes_from(range(len(core.setup)))
    writers: dict[ModelSymbol, int] = {}
    for index, effects in enumerate(core.setup):
        read = _read(_Opening(core, surfaces, set(), 0).resolved(effects) if index in readers else effects)
        order.add_edges_from((writers[variable], index) for variable in read if variable in writers)
        writers |= dict.fromkeys(_written(effects), index)
    for index in readers:
        waiting = {index, *nx.descendants(order, index)}
        unknown = {variable for variable, writer in writers.items() if writer in waiting}
        core.setup[index] = _Opening(core, surfaces, unknown, 2).resolved(core.setup[index])
        needed = {writers[variable] for variable in _read(core.setup[index]) if variable in writers}
        order.add_edges_from((writer, index) for writer in needed - waiting)
    core.setup = [core.setup[index] for index in nx.lexicographical_topological_sort(order)]


def _read(effects: list[Effect]) -> list[ModelSymbol]:
    return symbols_in(*(effect.value for effect in effects))


def _written(effects: list[Effect]) -> list[ModelSymbol]:
    targets = [effect.target for effect in effects]
    clocks = [part for each in targets if isinstance(each, Timer) for part in (each.level, each.pending)]
    return [*clocks, *(each for each in targets if isinstance(each, ModelSymbol) and each != SCORE)]


class _Opening:
    """Replaces sides by their values at time 0, as the event loop would find them after so many `rounds`.

    Before the first round a path on a kink has side 0. Each round follows the flows of the one before.
    """

    def __init__(self, core: Core, surfaces: Surfaces, unknown: set[ModelSymbol], rounds: int) -> None:
        self._core, self._unknown = core, unknown
        self._by_side = {surface.side: surface for surface in core.surfaces}
        self._floors = {whole: argument for argument, whole in surfaces.floors.items()}
        self._earlier = _Opening(core, surfaces, unknown, rounds - 1) if rounds else None
        self._departures: dict[tuple[sp.Expr, int], tuple[sp.Expr, sp.Expr]] = {}
        self._checks: list[Effect] = []
        self._value = rewriting(self._rule)

    def resolved(self, effects: list[Effect]) -> list[Effect]:
        resolved = [effect._replace(value=self._value(effect.value)) for effect in effects]
        return [*dict.fromkeys(self._checks), *resolved]

    def _rule(self, node: sp.Expr) -> sp.Expr | None:
        if isinstance(node, Reading):
            return self._value(node.args[0])
        if node in self._core.definitions:
            return self._value(self._core.definitions[node])
        if node in self._floors:
            argument = self._floors[node]
            nearest = Floor(self._value(argument) + sp.S.Half)
            side = self._side(argument, nearest, self._core.origins[node])
            return Select(equals(side, -1), nearest - 1, nearest)
        if node not in self._by_side:
            return None
        surface = self._by_side[node]
        if any(use is Use.CLIFF for _, use in surface.uses):
            return self._side(surface.g, sp.S.Zero, surface.origin)
        # Both sides of a corner give one value, though not one derivative.
        g = self._value(surface.g)
        side = _sign(g, sp.S.Zero)
        wording = f"{surface.origin} is read at time 0 exactly at one of its kinks"
        self._checks.append(Effect(Role.PROBE, wording, Select(equals(side, 0), Vanishing(g), 1)))
        return side

    def _side(self, g: sp.Expr, level: sp.Expr, origin: Origin) -> sp.Expr:
        distance = self._value(g) - level
        if self._earlier is None:
            return _sign(distance, sp.S.Zero)
        speed = along(g, self._core.flows)
        departure, is_open = self._earlier._departure(speed, 1)
        if self._earlier._earlier is not None:
            # A path that turns back in the second round slides, and has no side.
            first_departure, _ = self._earlier._earlier._departure(speed, 1)
            is_open = Select(equals(first_departure * departure, -1), 1, is_open)
        if (undecided := AllOf(is_open, equals(_sign(distance, sp.S.Zero), 0))) != 0:
            wording = (
                f"{origin} is read by an initial value while exactly on a jump, and takes no side there that "
                "is known beforehand. Write that initial value out, or start off the jump"
            )
            self._checks.append(Effect(Role.REQUIRE, wording, Negation(undecided)))
        return _sign(distance, departure)

    def _departure(self, derivative: sp.Expr, order: int) -> tuple[sp.Expr, sp.Expr]:
        """The sign of the first derivative that is not zero, and the test that it needs an unknown value."""
        if derivative == 0 or order > _HIGHEST_ORDER:
            return sp.S.Zero, sp.S.Zero
        if (derivative, order) not in self._departures:
            value = self._value(derivative)
            if self._unknown.isdisjoint(symbols_in(value)):
                later, is_open = self._departure(along(derivative, self._core.flows), order + 1)
                found = _sign(value, later), AllOf(equals(_sign(value, sp.S.Zero), 0), is_open)
            else:
                found = sp.S.Zero, sp.S.One
            self._departures[derivative, order] = found
        return self._departures[derivative, order]


def _sign(value: sp.Expr, at_zero: sp.Expr) -> sp.Expr:
    noise = ROUNDING * rounding(value) if value.is_Add else sp.S.Zero
    return Select(Positive(value - noise), 1, Select(Positive(-value - noise), -1, at_zero))
