"""Whether a transition's guard can already hold when another event is over.

`Causes` looks at one event at a time. This follows the sign of one guard through all the modes, so it sees
that a stock which has been growing since the last event is not empty.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import sympy as sp

from hyipa.calculus.core import Role, Surface
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import Between
from hyipa.derivation.algebra import substituted
from hyipa.derivation.causes import Facts, Signs
from hyipa.derivation.regions import Regions
from hyipa.derivation.signs import ANY
from hyipa.derivation.system import EventType, System
from hyipa.model.walks import symbols_in

Index = int | None
_NONE: Signs = frozenset()


def threshold(system: System, transition: EventType) -> tuple[Surface, Signs] | None:
    """The surface and the signs of a guard that is one comparison, and that waits for no other event."""
    action = transition.action
    if action is None or not action.is_level or not isinstance(transition.condition, Between):
        return None
    return next(system.atoms(transition.condition), None)


class Margins:
    """`is_covered` says whether, in a mode, the crossing of a kink is printed as part of a transition."""

    def __init__(self, regions: Regions, is_covered: Callable[[EventType, Index], bool]) -> None:
        self._regions, self._system, self._is_covered = regions, regions.system, is_covered
        self._of_mode: dict[object, list[EventType]] = defaultdict(list)
        self._crossing: dict[object, list[EventType]] = defaultdict(list)
        for each in self._system.event_types:
            self._of_mode[each.mode].append(each)
            for read in symbols_in(*(regions.g[surface] for surface, _ in each.crossings)):
                self._crossing[read].append(each)

    def may_be_induced(self, transition: EventType) -> bool:
        system, causes = self._system, self._regions.causes
        if not causes.inducers.get(transition):
            return False
        if (guard := threshold(system, transition)) is None:
            return True
        g = self._regions.g[guard[0]]
        states = [each for each in symbols_in(g) if each not in system.settings]
        if not all(each.role == "state" and each in system.core.observables for each in states):
            return True
        steps = [each for state in states for each in (*causes.writers[state], *self._crossing[state])]
        steps += self._of_mode[transition.mode] if transition.mode is not None else []
        fresh = self._after_events(g, transition.mode, list(dict.fromkeys(steps)))
        return any(
            (fresh[source] | self._lasting(g, transition.mode, source, fresh[source])) & (guard[1] | {0})
            for source in transition.sources
        )

    def _after_events(self, g: sp.Expr, mode: sp.Expr, steps: list[EventType]) -> dict[Index, Signs]:
        """The signs of g in each mode, just after the start or one of the events that bear on it."""
        system = self._system
        fresh = dict.fromkeys(system.values_of(mode), _NONE)
        fresh[None if mode is None else system.core.modes[mode][1]] = self._regions.first_signs(g)
        earlier = None
        while fresh != earlier:
            earlier = dict(fresh)
            for step in steps:
                is_own = mode is not None and step.mode == mode
                for source in step.sources if is_own else fresh:
                    target = step.writes.get(mode)
                    ends = [source] if target is None else [int(target)] if target.is_Integer else fresh
                    signs = _NONE.union(*self._after(g, mode, source, fresh[source], step))
                    for end in ends:
                        fresh[end] |= signs
        return fresh

    def _after(
        self, g: sp.Expr, mode: sp.Expr, source: Index, fresh: Signs, step: EventType
    ) -> Iterator[Signs]:
        """The signs that each way of an event leaves."""
        regions, lasting = self._regions, self._lasting(g, mode, source, fresh)
        after = regions.readable.exact(substituted(g, step.writes))
        is_covered = all(
            self._is_covered(step, each) for each in ([source] if step.mode == mode else step.sources)
        )
        for surface, _ in () if is_covered or not fresh else step.crossings:
            known = regions.level_of(surface)
            there = substituted(g, known)
            before = regions.signs.of(there) if self._system.number(there) is not None else lasting
            yield self._signs(substituted(after, known), [(there, before)]) if before else _NONE
        if None in regions.causes.ways(step):
            before = lasting if self._waits(g, step, mode, source) else fresh | lasting
            yield self._signs(after, [(g, before)]) if before else _NONE

    def _signs(self, g: sp.Expr, facts: Facts) -> Signs:
        agree = self._regions.signs.are_consistent
        return frozenset(sign for sign in ANY if agree([(g, frozenset([sign])), *facts]))

    def _lasting(self, g: sp.Expr, mode: sp.Expr, index: Index, first: Signs) -> Signs:
        """The signs once some time has passed in a mode."""
        regions = self._regions
        here = {} if index is None else {mode: sp.Integer(index)}
        speeds = regions.signs.of(substituted(along(g, regions.flows), here))
        reached = {s for s in ANY for one in first if s == one or (1 if s > one else -1) in speeds}
        # With no way to stand still, it is on the surface for an instant at most.
        moving_on = frozenset(reached) - (_NONE if 0 in speeds else {0})
        return moving_on & self._signs(g, regions.idle_guards(mode, index))

    def _waits(self, g: sp.Expr, step: EventType, mode: sp.Expr, source: Index) -> bool:
        """Whether it needs a timer that each way into the mode, and each jump of g, starts for a positive time."""
        system, causes, timer = self._system, self._regions.causes, step.timer
        if timer is None or timer.concurrent or causes.inducers[step] or mode is None:
            return False
        entries = [
            e for e in causes.writers[mode] if not e.writes[mode].is_Integer or e.writes[mode] == source
        ]
        entries += [system.start] * (system.core.modes[mode][1] == source)
        jumps = (each for state in symbols_in(g) for each in causes.writers[state])
        entries += [each for each in jumps if mode not in each.writes]
        starts = (each.starts.get(timer, (None, None)) for each in entries)
        return all(
            role is Role.START_AFTER and self._regions.signs.of(self._regions.readable.exact(length)) == {1}
            for role, length in starts
        )
