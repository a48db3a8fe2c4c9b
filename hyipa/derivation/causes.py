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
from hyipa.calculus.terms import AllOf, AnyOf, Between, Negation, is_random
from hyipa.derivation.algebra import expanded, substituted
from hyipa.derivation.system import EventType, System
from hyipa.display.progress import watched
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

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
    return {} if variable is None else {variable: expanded(variable - g / slope)}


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
        self._solved = functools.cache(lambda g: solved(system, g))
        self.facts = functools.cache(self._find_facts)
        self._can_stand_still = functools.cache(self._may_rest)
        self._rows = {surface.sliding: surface for surface in system.g if surface.sliding is not None}
        self._other_rows = functools.cache(self._find_other_rows)
        self._readers = self._index_readers()
        self._written = {each: self._written_by(each) for each in [system.start, *system.event_types]}
        self._unknown: dict[ModelSymbol, sp.Dummy] = defaultdict(sp.Dummy)
        self.writers: dict[ModelSymbol, list[EventType]] = defaultdict(list)
        by_action = {each.action: each for each in system.event_types if each.action}
        for each in system.event_types:
            for variable in each.writes:
                self.writers[variable].append(each)
            if each.kink and not each.crossings:
                self.inducers[each].add(system.start)
            if each.action and each.action.after:
                self.inducers[each] = {by_action[cause] for cause in each.action.after if cause in by_action}
        tried: dict[EventType, object] = {}
        grown = True
        while grown:
            self._propagate_known_values()
            grown = False
            for cause in watched([system.start, *system.event_types], "events: what they cause"):
                self._outcomes: dict[object, tuple[Substitution, Facts]] = {}
                known = [self.known_values.get((cause.mode, source)) for source in cause.sources]
                if tried.get(cause) == (evidence := (known, bool(self.inducers.get(cause)))):
                    continue
                tried[cause] = evidence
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
            known_values |= self._solved(substituted(self.system.g[crossing[0]], known_values))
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
                if substituted(system.flows.get(v, sp.S.Zero), {mode: sp.Integer(index)}) == 0
                and all(writer.mode == mode for writer in self.writers[v])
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
            for entry in self._entries():
                changed |= enter(*entry)

    def _entries(self) -> Iterator[tuple[ModelSymbol, int | None, Substitution]]:
        """Each way out of a mode that has been reached: the mode entered, and the values known there."""
        for each in self.system.event_types:
            for source in each.sources:
                if each.mode is None or (each.mode, source) not in self.known_values:
                    continue
                target = each.writes.get(each.mode, sp.Integer(source))
                indices = [int(target)] if target.is_Integer else self.system.values_of(each.mode)
                for way in self.ways(each):
                    after = self._known_after(each, self.known_at(each, source, way))
                    yield from ((each.mode, index, after) for index in indices)

    def _find_facts(self, cause: EventType, source: int | None, way: tuple[Surface, int] | None) -> Facts:
        """What holds just before `cause` fires."""
        system, facts = self.system, []
        here = {} if source is None else {cause.mode: sp.Integer(source)}
        for part in cause.condition.args if isinstance(cause.condition, AllOf) else [cause.condition]:
            if not isinstance(part, AnyOf) and len(atoms := list(system.atoms(part))) == 1:
                surface, signs = atoms[0]
                facts.append((system.g[surface], signs | {0} if system.moves(surface.g) else signs))
        if way is not None:
            surface, direction = way
            speed = self._speed(system.g[surface])
            facts.append((system.g[surface], frozenset([0])))
            facts.append((speed, frozenset([direction] if direction else (-1, 1))))
        if way is not None or (cause.timer and not self.inducers[cause]):
            facts += self.idle_guards(cause.mode, source, cause)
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
                offset = system.number(expanded(expression - orientation * fact))
                if offset is not None:
                    turned, shift = {orientation * sign for sign in known}, (offset > 0) - (offset < 0)
                    signs &= turned if not shift else {shift} if -shift not in turned else _ANY
        return signs

    def idle_guards(
        self, mode: ModelSymbol | None, source: int | None, cause: EventType | None = None
    ) -> Iterator[tuple[sp.Expr, Signs]]:
        """Time has passed in this mode, so none of its guards held, but for that of `cause`."""
        for other in self.system.event_types:
            is_rival = other is not cause and other.mode == mode and source in other.sources
            if is_rival and other.action and other.action.is_level and isinstance(other.condition, Between):
                for surface, signs in self.system.atoms(other.condition, False):
                    yield self.system.g[surface], signs

    def _find_other_rows(self, row: Surface | None) -> Substitution:
        """The sides of the other levels of a table, none of them sliding, while its state is on this one."""
        sides: Substitution = {}
        if row is None or row.sliding is None:
            return sides
        on_row = [(self.system.g[row], frozenset([0]))]
        for surface, g in self.system.g.items():
            if surface.sliding is not None and 0 not in (signs := self._signs(g, on_row)):
                sides |= {surface.side: sp.Integer(min(signs)), surface.sliding: sp.S.Zero}
        return sides

    def sides_at(self, event_type: EventType, way: tuple[Surface, int] | None) -> Substitution:
        """What an event on one row of a table finds of the other rows, unless a jump may have passed them."""
        row = self._rows.get(event_type.mode, event_type.kink)
        is_crossing = way is not None and way[0] is row
        if row is None or row.sliding is None or (not is_crossing and self._jumps_about(row)):
            return {}
        return self._other_rows(row)

    def _jumps_about(self, row: Surface) -> bool:
        """Whether an event can move the state or the level of this row, or find its side out of date."""
        where, modes = row.kinked_in, self.system.core.modes
        always = any(each is None or len(each.indices) == len(modes[each.variable][0]) for each in where)
        reads = self._varying(self.system.g[row])
        return not always or any(self.writers[read] or read.role not in ("state", "time") for read in reads)

    def _may_induce(self, cause: EventType, effect: EventType) -> bool:
        if cause is self.system.start:
            first = {mode: sp.Integer(index) for mode, (_, index) in self.system.core.modes.items()}
            return self._may_hold(effect, {**self._known_initially(), **first, t: sp.S.Zero}, [])
        if cause is effect and effect.action and effect.action.edge:
            return False
        written = self._written[cause]
        guards = [self.system.g[surface] for surface in self._watched(effect)]
        jumps = not written.isdisjoint([*symbols_in(effect.condition, *guards), *self._enablers(effect)])
        # Only a jump reaches two rows of a table in one instant, and then it is the cause of both.
        other_rows = self._other_rows(self._rows.get(cause.mode, cause.kink))
        if not jumps and effect.kink is not None and effect.kink.side in other_rows:
            return False
        if effect.mode in other_rows and not self._jumps_about(self._rows[effect.mode]):
            return False
        for source in cause.sources:
            for way in self.ways(cause):
                if (cause, source, way) not in self._outcomes:
                    self._outcomes[cause, source, way] = self._outcome(cause, source, way)
                after, facts = self._outcomes[cause, source, way]
                # A change of flow alone matters only to a state that is on the surface.
                if not jumps and not any(
                    self._may_touch(substituted(g, after), facts, effect) for g in guards
                ):
                    continue
                if self._may_hold(effect, after, facts):
                    return True
        return False

    def _outcome(
        self, cause: EventType, source: int | None, way: tuple[Surface, int] | None
    ) -> tuple[Substitution, Facts]:
        """The values just after `cause`, in terms of those before it, and what is known of the latter."""
        known = self.known_at(cause, source, way)
        facts = [(substituted(fact, known), signs) for fact, signs in self.facts(cause, source, way)]
        before = known if source is None else {**known, cause.mode: sp.Integer(source)}
        after = before | {variable: substituted(value, before) for variable, value in cause.writes.items()}
        if way is not None and way[1]:
            after.setdefault(way[0].side, sp.Integer(way[1]))
        after |= {variable: self._unknown[variable] for variable in self._written[cause] - after.keys()}
        return self.sides_at(cause, way) | after, facts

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
        action, kink, mode = effect.action, effect.kink, after.get(effect.mode)
        if action and mode is not None and mode.is_Integer and int(mode) not in effect.sources:
            return False
        if kink is not None and effect.crossings and after.get(kink.side) == effect.writes[kink.side]:
            return False
        if action and action.edge and action.kind == Kind.TRANSITION:
            surface, direction = action.edge
            return self._signs_just_after(surface, after, facts) != {-direction} or not direction
        return self._may_be(True, effect.condition, after, facts)

    def _may_be(self, wanted: bool, test: sp.Expr, after: Substitution, facts: Facts) -> bool:
        if isinstance(test, Negation):
            return self._may_be(not wanted, test.args[0], after, facts)
        if isinstance(test, AllOf | AnyOf):
            combine = all if isinstance(test, AllOf) == wanted else any
            return combine(self._may_be(wanted, part, after, facts) for part in test.args)
        for surface, signs in self.system.atoms(test, wanted):
            return not signs.isdisjoint(self._signs_just_after(surface, after, facts))
        return test.xreplace(after) != int(not wanted)

    def _signs_just_after(self, surface: Surface, after: Substitution, facts: Facts) -> Signs:
        """On the surface the speed decides, and where that may be 0 too the path may curve either way."""
        system = self.system
        signs = self._signs(substituted(system.g[surface], after), facts)
        if 0 not in signs or not system.moves(surface.g):
            return signs
        speed = self._speed(system.g[surface])
        speed_after = substituted(speed, after)
        speed_signs = self._signs(speed_after, facts)
        if 0 in speed_signs and speed_after != 0 and system.moves(speed):
            return _ANY
        return (signs - {0}) | speed_signs
