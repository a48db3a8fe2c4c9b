"""The equations of one event, in as few cases as its ways and regions allow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import sympy as sp

from hyipa.derivation.algebra import size
from hyipa.derivation.cases import Case, Leaf, are_few, merged, read_by, split
from hyipa.derivation.causes import Substitution
from hyipa.derivation.instants import Instant, Instants
from hyipa.derivation.linear import LARGEST_COLLECTED, is_derivative
from hyipa.derivation.reduction import Reduction
from hyipa.derivation.regions import Choice, Situation
from hyipa.derivation.system import TAU, EventType
from hyipa.derivation.ways import Way
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_MOST_CASES = 4
"""Of an update. With more, it is written with the flows' names."""


@dataclass(eq=False)
class Row:
    """The equations of one event. They all read the values before it."""

    event_type: EventType
    ways: list[Way]
    sources: list[int | None]
    tau: list[Case]
    updates: dict[ModelSymbol, list[Case]] = field(default_factory=dict)


class RowWriter:
    def __init__(self, instants: Instants, reduction: Reduction, tidy: Callable[[sp.Expr], sp.Expr]) -> None:
        self.instants, self.regions, self.system = instants, instants.regions, instants.system
        self._reduction, self.tidy = reduction, tidy

    def row(self, instant: Instant) -> Row | None:
        by_way = {way: self._tau_leaves(instant, way) for way in instant.ways}
        ways = [way for way, leaves in by_way.items() if leaves]
        if not ways:
            return None
        how = Choice(None, {way: {} for way in ways})
        leaves = [({how: way, **situation}, tau) for way in ways for situation, tau in by_way[way]]
        mode = self.regions.modes.get(instant.event_type.mode)
        sources = list(dict.fromkeys(situation.get(mode) for situation, _ in leaves))  # type: ignore[arg-type]
        row = Row(instant.event_type, ways, sources, merged(leaves))
        moves = any(case.value != 0 for case in row.tau)
        for variable, value in instant.updates.items():
            cases = self._update(instant, how, variable, value if moves else value.xreplace({TAU: sp.S.Zero}))
            if any(case.value != variable for case in cases):
                row.updates[variable] = cases
        return row

    def _tau_leaves(self, instant: Instant, way: Way) -> list[Leaf]:
        def ratio(parts: sp.Expr, situation: Situation) -> sp.Expr:
            shift, speed = map(self.tidy, parts.xreplace(self._known(instant, situation, way.scene.known)))
            return (sp.factor_terms(shift) if size(shift) <= LARGEST_COLLECTED else shift) / speed

        parts = sp.Tuple(way.shift, way.speed)
        leaves = split(self.instants.with_flows(parts, way), way.scene, ratio)
        if leaves is not None and (not leaves or are_few(merged(leaves), _MOST_CASES)):
            return leaves
        named = self.regions.readable.with_extremes(parts)
        leaves = split(named, way.scene, ratio)
        if leaves is not None and (not leaves or are_few(merged(leaves), _MOST_CASES)):
            return leaves
        return [({}, named[0] / named[1])]

    def _known(self, instant: Instant, situation: Situation, at_crossing: Substitution) -> Substitution:
        """The values that the guard and the mode fix, and the derivatives that have one value in the mode."""
        mode = instant.event_type.mode
        if (choice := self.regions.modes.get(mode)) is None or choice not in situation:
            return at_crossing
        held = self.regions.causes.known_values.get((mode, situation[choice]), {})
        derivatives = self._reduction.singletons(mode, [situation[choice]])
        return {**derivatives, **held, **{v: x.xreplace(held) for v, x in at_crossing.items()}}

    def _update(self, instant: Instant, how: Choice, variable: ModelSymbol, value: sp.Expr) -> list[Case]:
        """In cases if they are few, with τ′ written out where that is simpler; else with the names of the flows."""
        ways: list[Way] = list(how.values)
        for solves in (True, False) if value.has(TAU) and any(way.is_crossing for way in ways) else (False,):
            found = [self._in_way(instant, how, way, variable, value, solves) for way in ways]
            if None in found:
                continue
            leaves = [leaf for each in found for leaf in each or ()]
            if solves and len({each for _, each in leaves if not each.has(TAU)} - {variable}) > 0:
                still = {way for way in ways if way.shift == 0}
                leaves = [(s, x.xreplace({TAU: sp.S.Zero}) if s[how] in still else x) for s, x in leaves]
            cases = merged(leaves, variable)
            if are_few(cases, _MOST_CASES) and all(each.role != "later output" for each in read_by(cases)):
                return cases
        if variable in self.instants.driven and variable not in instant.written:
            return []
        value = self.regions.readable.with_extremes(value)
        return [Case(self.tidy(value.xreplace(ways[0].scene.known if len(ways) == 1 else {})), [])]

    def _in_way(
        self, instant: Instant, how: Choice, way: Way, variable: ModelSymbol, value: sp.Expr, solves: bool
    ) -> list[Leaf] | None:
        """Among several ways, the guard's equation is not used unless it solves the rule, so that they merge."""
        is_only_way = len(how.values) == 1

        def finish(parts: sp.Expr, situation: Situation) -> sp.Expr:
            known = self._known(instant, situation, way.scene.known if is_only_way else {})
            plain = self.tidy(parts[0].xreplace(known))
            if len(parts) > 1 and plain.has(TAU):
                at_crossing = self._known(instant, situation, way.scene.known)
                solved = self.tidy(plain.xreplace({TAU: parts[1] / parts[2]}).xreplace(at_crossing))
                plain = solved if self._is_simpler(variable, solved, plain, is_only_way) else plain
            return variable if plain == known.get(variable) else plain

        parts = sp.Tuple(value, *((way.shift, way.speed) if solves and way.is_crossing else ()))
        leaves = split(self.instants.with_flows(parts, way), way.scene, finish)
        return None if leaves is None else [({how: way, **situation}, each) for situation, each in leaves]

    def _is_simpler(self, variable: ModelSymbol, solved: sp.Expr, plain: sp.Expr, is_only_way: bool) -> bool:
        """Whether writing τ′ out gives a state's derivative a fixed value, or else leaves less to measure."""

        def measured(value: sp.Expr) -> int:
            return sum(
                not is_derivative(each) and each not in self.system.settings for each in symbols_in(value)
            )

        if measured(solved):
            return False
        is_fixed = all(each in self.instants.seeds for each in symbols_in(solved) if is_derivative(each))
        return (is_fixed and variable.role == "prime of state") or (is_only_way and measured(plain) > 0)
