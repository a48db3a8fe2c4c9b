"""Splits a group in which many parts only read a few upstream states, as targets read an agent's position.

Each part is stepped with copies of those states, so an event expands one part, and like parts share a kernel.
A copy is a slot of its own for the same symbol: no expression is rewritten, and the core knows nothing of it.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Role, Surface, Use
from hyipa.calculus.dependencies import Group, partition
from hyipa.calculus.derivatives import Partials
from hyipa.calculus.sums import varying_symbols
from hyipa.model.symbols import ModelSymbol, t

Copies = dict[ModelSymbol, ModelSymbol]
Member = ModelSymbol | Surface

FEWEST_PARTS = 8
_LEAST_GAIN = 1.5
_QUIET_STEPS = 8
"""A group's steps between events are taken to cost as much as the events of this many surfaces."""
_OPERATIONS_AS_A_SURFACE = 200
"""A long kernel compiles and runs worse than in proportion, even where there is no event."""


class Split:
    """The groups of a core, and what its formulas must know of their copies."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self.groups = partition(core)
        self.originals: Copies = {}
        self.copies_read: dict[Action | Surface, Copies] = defaultdict(dict)
        self._copies: dict[ModelSymbol, list[ModelSymbol]] = defaultdict(list)
        self._driven: dict[object, list[ModelSymbol]] = defaultdict(list)
        if large := [group for group in self.groups if len(group.states + group.surfaces) > FEWEST_PARTS]:
            self._split(large)
        stored = {e.target for action in core.actions for e in action.effects if e.role == Role.STORE}
        self.renewed = {state for target in stored for state in self._driven.get(target, ())}

    def with_renewals(self, effects: list[Effect]) -> list[Effect]:
        """Whatever changes an upstream state's course also sets its copies to it.

        Feedback through events corrects the original's error, and would leave a copy's to grow.
        """
        stored = {effect.target: effect.value for effect in effects if effect.role == Role.STORE}
        driven = dict.fromkeys(state for target in stored for state in self._driven.get(target, ()))
        return effects + [
            Effect(Role.STORE, copy, stored.get(state, state))
            for state in driven
            for copy in self._copies[state]
        ]

    def _split(self, large: list[Group]) -> None:
        graph = _Graph(self.core)
        best: dict[Group, tuple[_Cut, dict[object, Group]]] = {}
        to_beat = functools.cache(lambda group: _cost(self.core, [group]) / _LEAST_GAIN)
        costs: dict[Group, float] = {}
        counts = {graph.readers[state] for group in large for state in group.states}
        # How many readers make a state upstream depends on the model, so each power of two is tried.
        for least in sorted({1 << n.bit_length() - 1 for n in counts if n >= FEWEST_PARTS}, reverse=True):
            cut = _Cut(graph, large, least)
            for group in large:
                if len(parts := cut.parts(group)) >= FEWEST_PARTS:
                    cost = _cost(self.core, parts.values())
                    if cost < costs.get(group, to_beat(group)):
                        best[group], costs[group] = (cut, parts), cost
        for group, (cut, parts) in best.items():
            self._adopt(cut, cut.upstream[group], parts)
        self.groups = [
            part for group in self.groups for part in (best[group][1].values() if group in best else [group])
        ]

    def _adopt(self, cut: _Cut, upstream: list[ModelSymbol], parts: dict[object, Group]) -> None:
        for state in upstream:
            for driver in cut.graph.behind(state):
                self._driven[driver].append(state)
        for key, part in itertools.islice(parts.items(), 1, None):
            for state in (state for state in part.states if state in upstream):
                copy = part.copies[state] = ModelSymbol(state.name, "copy", len(self.originals))
                self.originals[copy] = state
                self._copies[state].append(copy)
            readers: list[Action | Surface] = [*part.surfaces, *cut.actions[key]]
            for reader in readers:
                self.copies_read[reader] |= part.copies


class _Graph:
    """What each flow, definition, surface and action reads, and which of them could be copied."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self.reads: dict[Member | Action, frozenset[ModelSymbol]] = {
            **{symbol: varying_symbols(value) for symbol, value in (core.flows | core.definitions).items()},
            **{surface: varying_symbols(surface.g) for surface in core.surfaces},
        }
        for action in core.actions:
            edge = [action.edge[0].sign] if action.edge else []
            self.reads[action] = varying_symbols(action.guard, *edge, *(e.value for e in action.effects))
        self.readers = Counter(itertools.chain.from_iterable(self.reads.values()))
        self.surface_of = {flag: each for each in core.surfaces for flag in _flags(each)}
        self._of_timers = {x for each in core.timers for x in (each.odometer, each.level, *each.carried)} - {
            t
        }
        self._delayed = {each for delay in core.delays for each in (delay.value, delay.source, delay.lag)}
        self._behind: dict[ModelSymbol, set[ModelSymbol]] = {}

    def behind(self, state: ModelSymbol) -> set[ModelSymbol]:
        """The state, and all that its course depends on between actions."""
        if state not in self._behind:
            found, pending = {state}, [state]
            while pending:
                symbol = pending.pop()
                new = self.reads.get(self.surface_of.get(symbol, symbol), frozenset()) - found
                found |= new
                pending += new
            self._behind[state] = found
        return self._behind[state]

    def upstream_of(self, group: Group, least: int) -> list[ModelSymbol]:
        """Its states with at least so many readers, and those behind them. Empty if copies might stray."""
        wide = [state for state in group.states if self.readers[state] >= least]
        if not wide or not self._delayed.isdisjoint(group.states):
            return []
        drivers: set[ModelSymbol] = set()
        for state in wide:
            drivers |= set() if state in drivers else self.behind(state)
        states = [state for state in group.states if state in drivers]
        if len(group.states + group.surfaces) - len(states) < FEWEST_PARTS:
            return []
        if any(state.role != "state" for state in states) or not drivers.isdisjoint(self._of_timers):
            return []
        kinks = {self.surface_of[flag] for flag in drivers if flag in self.surface_of}
        kinks = {kink for kink in kinks if any(read in self.core.flows for read in self.reads[kink])}
        # A flow that jumps at a kink is feedback with no action at which to renew the copies.
        if any(use == Use.CLIFF for kink in kinks for _, use in kink.uses):
            return []
        graph = nx.DiGraph((read, x) for x in states for read in self.reads[x] if read in self.core.flows)
        loops = nx.strongly_connected_components(graph)
        return states if all(self._is_orderly(loop) for loop in loops) else []

    def _is_orderly(self, loop: set[ModelSymbol]) -> bool:
        """Whether states that feed back are one, or two and autonomous, or linear, and so cannot be chaotic."""
        if len(loop) == 1:
            return True
        drivers = self.behind(next(iter(loop)))
        if len(loop) == 2 and not any(x == t or x in self.core.flows for x in drivers - loop):
            return True
        partials = Partials(loop.__contains__)
        slopes = (varying_symbols(*partials(self.core.flows[state]).values()) for state in loop)
        kinks = [self.reads[self.surface_of[flag]] for flag in drivers if flag in self.surface_of]
        return all(map(loop.isdisjoint, itertools.chain(kinks, slopes)))


class _Cut:
    """The parts into which a core falls, if what has `least` readers or drives such a state joins nothing."""

    def __init__(self, graph: _Graph, groups: list[Group], least: int) -> None:
        self.graph = graph
        self.upstream = {group: graph.upstream_of(group, least) for group in groups}
        self.actions: dict[object, list[Action]] = defaultdict(list)
        self._joined = nx.utils.UnionFind()
        self._drivers = {
            x for states in self.upstream.values() for state in states for x in graph.behind(state)
        }
        self._steering: set[Surface] = {each for x, each in graph.surface_of.items() if x in self._drivers}
        if self._drivers:
            self._join(least)

    def _join(self, least: int) -> None:
        """What an event changes stays with its surface, so that events which interact are found together."""
        graph, followers = self.graph, []
        for node, reads in graph.reads.items():
            written = _flags(node) if isinstance(node, Surface) else []
            if isinstance(node, Action):
                written = [e.target for e in node.effects if isinstance(e.target, ModelSymbol)]
                if not self._drivers.isdisjoint(written):
                    self._steering.update(graph.surface_of[x] for x in reads if x in graph.surface_of)
                    continue
                followers.append(node)
            own = [x for x in reads if graph.readers[x] < least or x in graph.core.flows]
            shared = [x for x in (*own, *written) if x not in self._drivers and x.role not in _COMMON]
            self._joined.union(node, *shared)
        for action in followers:
            self.actions[self._joined[action]].append(action)

    def parts(self, group: Group) -> dict[object, Group]:
        """The first holds the originals. Each other begins with the upstream states that it reads."""
        graph, upstream = self.graph, self.upstream[group]
        if not upstream:
            return {}
        first, moving = Group(list(upstream)), set(group.states).difference(upstream)
        parts: dict[object, Group] = defaultdict(Group)
        for state in (state for state in group.states if state in moving):
            parts[self._joined[state]].states.append(state)
        for surface in group.surfaces:
            steers = surface in self._steering and graph.reads[surface].isdisjoint(moving)
            (first if steers else parts[self._joined[surface]]).surfaces.append(surface)
        # One part steps the originals, which saves them a group and a kernel of their own.
        host = next((key for key, part in parts.items() if part.surfaces), None)
        if not first.surfaces and host is not None:
            guest = parts.pop(host)
            first = Group(first.states + guest.states, guest.surfaces)
        for part in parts.values():
            members: list[Member] = [*part.states, *part.surfaces]
            reads = {x for member in members for x in graph.reads[member]}
            needed = {x for state in upstream if state in reads for x in graph.behind(state)}
            part.states[:0] = [state for state in upstream if state in needed]
        return {None: first, **parts}


_COMMON = ("time", "tally", "record")
"""The roles of variables that many parts may use without bearing on one another."""


def _flags(surface: Surface) -> list[ModelSymbol]:
    return [surface.sign, surface.side, *([] if surface.sliding is None else [surface.sliding])]


def _cost(core: Core, groups: Iterable[Group]) -> float:
    """A rough measure of a path's work: each group's operations, times how often it is expanded."""
    total = 0.0
    for group in groups:
        pending: list[sp.Expr] = [*(core.flows[x] for x in group.states), *(s.g for s in group.surfaces)]
        seen = set()
        while pending:
            if (node := pending.pop()).args and node not in seen:
                seen.add(node)
                pending += node.args
        size = len(seen) + len(group.states)
        total += size * (_QUIET_STEPS + len(group.surfaces) + size / _OPERATIONS_AS_A_SURFACE)
    return total
