"""Works out which event types can set off which in the same instant.

It assumes at first that none can, and adds what it cannot rule out until nothing changes. What it
knows after a transition is that transition's guard, and the values that guards have fixed.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Kind, Surface
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import AllOf, AnyOf, Between, Negation, is_random, symbols_in
from hyipa.derivation.system import EventType, System
from hyipa.model.symbols import ModelSymbol, t

Signs = frozenset[int]
Facts = list[tuple[sp.Expr, Signs]]
Substitution = dict[ModelSymbol, sp.Expr]

_ANY: Signs = frozenset((-1, 0, 1))


def solved(system: System, g: sp.Expr) -> Substitution:
    """The guard's own equation, solved for a state (or time) that it is linear in."""
    linear = [
        (variable, slope)
        for variable, slope in system.partials(g).items()
        if (variable in system.flows or variable == t) and system.number(slope)
    ]
    variable, slope = min(linear, key=lambda each: each[0] == t, default=(None, None))
    return {} if variable is None else {variable: sp.expand(variable - g / slope)}


class Causes:
    """`inducers[h]` may set off h in their instant. `known_values[mode, i]` hold all through a mode."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.inducers: dict[EventType, set[EventType]] = {each: set() for each in system.event_types}
        self.known_values: dict[tuple[ModelSymbol | None, int | None], Substitution] = {}
        # Each pair of events asks about the same few expressions, which a table makes large.
        self._speed = functools.cache(lambda g: along(g, system.flows))
        self._varying = functools.cache(
            lambda value: frozenset(symbols_in(value)).difference(system.settings)
        )
        self._facts = functools.cache(self._find_facts)
        self._can_stand_still = functools.cache(self._may_rest)
        self._readers = self._index_readers()
        self._written = {each: self._written_by(each) for each in [system.start, *system.event_types]}
        self._unknown: dict[ModelSymbol, sp.Dummy] = defaultdict(sp.Dummy)
        self._writers: dict[ModelSymbol, list[EventType]] = defaultdict(list)
        by_action = {each.action: each for each in system.event_types if each.action}
        for each in system.event_types:
            for variable in each.writes:
                self._writers[variable].append(each)
            if each.kink and not each.crossings:
                self.inducers[each].add(system.start)
            if each.action and each.action.after:
                self.inducers[each] = {by_action[cause] for cause in each.action.after if cause in by_action}
        grown = True
        while grown:
            self._propagate_known_values()
            grown = False
            for cause in [system.start, *system.event_types]:
                for effect in self._suspects(cause):
                    if cause not in self.inducers[effect] and self._may_induce(cause, effect):
                        self.inducers[effect].add(cause)
                        grown = True

    def _watched(self, event_type: EventType) -> list[Surface]:
        if event_type.kink is not None:
            return [event_type.kink]
        assert event_type.action is not None
        if event_type.action.edge:
            return [event_type.action.edge[0]]
        return [surface for surface, _ in self.system.atoms(event_type.condition)]

    def _index_readers(self) -> nx.DiGraph:
        """An edge leads from each variable to the outputs and event types that may react to it."""
        system, graph = self.system, nx.DiGraph()
        for output, value in system.outputs.items():
            graph.add_edges_from((read, output) for read in symbols_in(value))
        for each in system.event_types:
            if each.action is None or each.action.after is None:
                guards = [system.g[surface] for surface in self._watched(each)]
                reads = symbols_in(each.condition, *guards, *(self._speed(g) for g in guards))
                graph.add_edges_from((read, each) for read in [*reads, *self._enablers(each)])
        return graph

    def _enablers(self, event_type: EventType) -> list[ModelSymbol]:
        """The mode variables that decide whether it is watched at all."""
        if event_type.kink is not None:
            return [modes.variable for modes in event_type.kink.kinked_in or () if modes is not None]
        return [event_type.action.source.variable] if event_type.action and event_type.action.source else []

    def _written_by(self, cause: EventType) -> set[ModelSymbol]:
        timers = [*cause.starts, *([cause.timer] if cause.timer else [])]
        direct = {
            *cause.writes,
            *(v for timer in timers for v in (timer.level, timer.pending, *timer.carried)),
        }
        reached = (nx.descendants(self._readers, v) for v in direct if v in self._readers)
        return direct.union(*({node for node in nodes if isinstance(node, ModelSymbol)} for nodes in reached))

    def _suspects(self, cause: EventType) -> Iterator[EventType]:
        if cause is self.system.start:
            yield from (each for each in self.system.event_types if each.action and each.action.is_level)
            return
        readers = (reader for v in self._written[cause] if v in self._readers for reader in self._readers[v])
        yield from dict.fromkeys(reader for reader in readers if isinstance(reader, EventType))

    def ways(self, event_type: EventType) -> list[tuple[Surface, int] | None]:
        """Its crossings, and None if it can also come about otherwise."""
        otherwise = self.inducers[event_type] or not event_type.crossings
        return [*event_type.crossings, *([None] if otherwise else [])]

    def known_at(
        self, event_type: EventType, source: int | None, crossing: tuple[Surface, int] | None
    ) -> Substitution:
        known_values = dict(self.known_values.get((event_type.mode, source), {}))
        if crossing is not None:
            known_values |= solved(self.system, self.system.g[crossing[0]].xreplace(known_values))
        return known_values

    def _known_after(self, event_type: EventType, known_values: Substitution) -> Substitution:
        values = {
            **known_values,
            **{variable: value.xreplace(known_values) for variable, value in event_type.writes.items()},
        }
        return {
            v: value
            for v, value in values.items()
            if v.role == "state" and self.system.number(value) is not None
        }

    def _known_initially(self) -> Substitution:
        zeros = {v: sp.S.Zero for v in self.system.core.origins if v.role == "state"}
        return self._known_after(
            self.system.start, {v: 0 * v for v in zeros if v not in self.system.start.writes}
        )

    def _propagate_known_values(self) -> None:
        system = self.system
        self.known_values, initial = {}, self._known_initially()

        def enter(mode: ModelSymbol, index: int | None, known_values: Substitution) -> bool:
            kept = {
                v: value
                for v, value in known_values.items()
                if system.flows.get(v, sp.S.Zero).xreplace({mode: sp.Integer(index)}) == 0
                and all(writer.mode == mode for writer in self._writers[v])
            }
            old = self.known_values.get((mode, index))
            self.known_values[mode, index] = (
                kept if old is None else {v: x for v, x in old.items() if kept.get(v) == x}
            )
            return self.known_values[mode, index] != old

        for mode, (_, first) in system.core.modes.items():
            enter(
                mode,
                first,
                {v: x for v, x in initial.items() if system.owner(system.flows.get(v, t)) == mode},
            )
        changed = True
        while changed:
            changed = False
            for each in system.event_types:
                for source in each.sources if each.mode is not None else ():
                    for way in self.ways(each) if (each.mode, source) in self.known_values else ():
                        after = self._known_after(each, self.known_at(each, source, way))
                        target = each.writes.get(each.mode, sp.Integer(source))
                        for index in [int(target)] if target.is_Integer else system.values_of(each.mode):
                            changed |= enter(each.mode, index, after)

    def _find_facts(self, cause: EventType, source: int | None, way: tuple[Surface, int] | None) -> Facts:
        """What holds just before `cause` fires."""
        system, facts = self.system, []
        here = {} if source is None else {cause.mode: sp.Integer(source)}
        for part in cause.condition.args if isinstance(cause.condition, AllOf) else [cause.condition]:
            if not isinstance(part, AnyOf) and len(atoms := list(system.atoms(part))) == 1:
                facts.append(
                    (
                        system.g[atoms[0][0]],
                        atoms[0][1] | ({0} if system.core.moves(atoms[0][0].g) else set()),
                    )
                )
        if way is not None:
            facts.append((system.g[way[0]], frozenset([0])))
            facts.append((self._speed(system.g[way[0]]), frozenset([way[1]] if way[1] else (-1, 1))))
        if way is not None or (cause.timer and not self.inducers[cause]):
            # Time has passed in this mode, so none of its other guards held.
            for other in system.event_types:
                resting = other.mode == cause.mode and source in other.sources and other is not cause
                if (
                    resting
                    and other.action
                    and other.action.is_level
                    and isinstance(other.condition, Between)
                ):
                    facts += [
                        (system.g[surface], signs) for surface, signs in system.atoms(other.condition, False)
                    ]
        return [(fact.xreplace(here), signs) for fact, signs in facts]

    def _signs(self, expression: sp.Expr, facts: Facts) -> Signs:
        system = self.system
        varying = self._varying(expression)
        if not varying and (value := system.number(expression)) is not None:
            return frozenset([(value > 0) - (value < 0)])
        signs = _ANY
        for fact, known in facts:
            if self._varying(fact) != varying or is_random(fact):
                continue
            for orientation in (1, -1):
                offset = system.number(sp.expand(expression - orientation * fact))
                if offset is not None:
                    turned, shift = {orientation * sign for sign in known}, (offset > 0) - (offset < 0)
                    signs &= turned if not shift else {shift} if -shift not in turned else _ANY
        return signs

    def _may_induce(self, cause: EventType, effect: EventType) -> bool:
        if cause is self.system.start:
            first = {mode: sp.Integer(index) for mode, (_, index) in self.system.core.modes.items()}
            return self._may_hold(effect, {**self._known_initially(), **first, t: sp.S.Zero}, [])
        if cause is effect and effect.action and effect.action.edge:
            return False
        written = self._written[cause]
        guards = [self.system.g[surface] for surface in self._watched(effect)]
        jumps = not written.isdisjoint([*symbols_in(effect.condition, *guards), *self._enablers(effect)])
        for source in cause.sources:
            for way in self.ways(cause):
                known_values = self.known_at(cause, source, way)
                facts = [
                    (fact.xreplace(known_values), signs) for fact, signs in self._facts(cause, source, way)
                ]
                here = {} if source is None else {cause.mode: sp.Integer(source)}
                after = {
                    **known_values,
                    **here,
                    **{v: x.xreplace({**known_values, **here}) for v, x in cause.writes.items()},
                }
                if way is not None and way[1]:
                    after.setdefault(way[0].side, sp.Integer(way[1]))
                after |= {v: self._unknown[v] for v in written - after.keys()}
                # A change of flow alone matters only to a state that is on the surface.
                if not jumps and not any(self._may_touch(g.xreplace(after), facts, effect) for g in guards):
                    continue
                if self._may_hold(effect, after, facts):
                    return True
        return False

    def _may_touch(self, g: sp.Expr, facts: Facts, effect: EventType) -> bool:
        can_rest = effect.kink is not None or len(self._watched(effect)) > 1
        signs = self._signs(g, facts)
        return signs == {0} or (0 in signs and can_rest and self._can_stand_still(effect))

    def _may_rest(self, effect: EventType) -> bool:
        """Whether the state may be resting on one of its surfaces when something else happens."""
        system = self.system
        for surface in self._watched(effect):
            if surface.sliding is not None:
                return True
            g = system.g[surface]
            mode = system.owner(self._speed(g))
            levels = [
                g.xreplace(self.known_values.get((mode, index), {})) for index in system.values_of(mode)
            ]
            speeds = [
                self._speed(g).xreplace({mode: index} if mode else {}) for index in system.values_of(mode)
            ]
            for value, speed in zip(levels, speeds, strict=True):
                if (speed == 0 or speed.has(Between)) and not system.number(value):
                    return True
        return False

    def _may_hold(self, effect: EventType, after: Substitution, facts: Facts) -> bool:
        system = self.system
        mode = after.get(effect.mode)
        if effect.action and mode is not None and mode.is_Integer and int(mode) not in effect.sources:
            return False
        if (
            effect.kink is not None
            and after.get(effect.kink.side) == effect.writes[effect.kink.side]
            and effect.crossings
        ):
            return False

        def just_after(surface: Surface) -> Signs:
            signs = self._signs(system.g[surface].xreplace(after), facts)
            if 0 in signs and system.core.moves(surface.g):
                return (
                    (signs - {0})
                    | self._signs(self._speed(system.g[surface]).xreplace(after), facts)
                    | _curving(surface)
                )
            return signs

        def _curving(surface: Surface) -> Signs:
            speed = self._speed(system.g[surface]).xreplace(after)
            return (
                _ANY
                if 0 in self._signs(speed, facts)
                and speed != 0
                and system.core.moves(self._speed(system.g[surface]))
                else frozenset()
            )

        def possible(test: sp.Expr, wanted: bool) -> bool:
            if isinstance(test, Negation):
                return possible(test.args[0], not wanted)
            if isinstance(test, AllOf | AnyOf):
                return (all if isinstance(test, AllOf) == wanted else any)(
                    possible(part, wanted) for part in test.args
                )
            for surface, signs in system.atoms(test, wanted):
                return not signs.isdisjoint(just_after(surface))
            return test.xreplace(after) != int(not wanted)

        if effect.action and effect.action.edge and effect.action.kind == Kind.TRANSITION:
            surface, direction = effect.action.edge
            return just_after(surface) != {-direction} or not direction
        return possible(effect.condition, True)
