"""Which modes and regions can hold together, between events or at one. In doubt, they can."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from hyipa.calculus.core import SLIDING, Surface, sign_on
from hyipa.derivation.algebra import size, substituted
from hyipa.derivation.causes import Facts, Substitution
from hyipa.derivation.readable import Larger, Sign, Smaller
from hyipa.derivation.regions import ON, Choice, Regions, Situation
from hyipa.derivation.signs import ANY, Lasting
from hyipa.model.symbols import t
from hyipa.model.walks import rewriting, symbols_in

_MOST_TRIALS = 30
"""The combinations of open choices that are tried, in search of one that the facts allow."""
_LARGEST_FACT = 1000


def _staying(regions: Regions, surface: Surface, side: int) -> Facts:
    """What the speeds must be for a state that is on a kink to go to a side, or to stay."""
    if side == SLIDING:
        return [(regions.speed(surface, each), frozenset((0, -each))) for each in (1, -1)]
    speed = regions.speed(surface, side)
    if side == 0:
        there = substituted(speed, regions.level_of(surface))
        return [(Lasting(each), frozenset([0])) for each in dict.fromkeys((speed, there))]
    return [(speed, frozenset((side, 0) if regions.system.moves(speed) else (side,)))]


def is_reached(regions: Regions, surface: Surface, side: int) -> bool:
    if (surface, side) not in regions.reached:
        regions.reached[surface, side] = True  # The search below may come back to this question.
        regions.reached[surface, side] = side == 0 or _can_enter(regions, surface, side)
    return regions.reached[surface, side]


def drop_impossible_sliding(regions: Regions) -> None:
    """Twice over, since one kink may have to be settled before another."""
    open_kinks = {surface for surface in regions.kinks if surface.sliding is not None}
    for _ in range(2):
        for surface in regions.kinks:
            if surface in open_kinks and not is_reached(regions, surface, SLIDING):
                open_kinks.remove(surface)
                regions.never_slides(surface)


def _can_enter(regions: Regions, surface: Surface, side: int) -> bool:
    def can_hold(*speeds: tuple[int, frozenset[int]]) -> bool:
        facts = [(regions.speed(surface, where), signs) for where, signs in speeds]
        facts.append((regions.g[surface], frozenset([0, sign_on(side)])))
        return Scene(regions, facts={None: facts}).is_possible({})

    if side == SLIDING:
        # Both sides push the state back, or it cannot rest on the kink although neither lets it go.
        pushed_back = can_hold((1, frozenset([-1])), (-1, frozenset([1])))
        return pushed_back or can_hold((1, ANY - {1}), (-1, ANY - {-1}), (0, ANY - {0}))
    g = regions.g[surface]
    reads = (each for each in symbols_in(g) if each != t and each not in regions.system.settings)
    jumps = any(each.role != "state" or regions.causes.writers[each] for each in reads)
    return jumps or side in regions.first_signs(g) or can_hold((side, frozenset([side])))


@dataclass(eq=False)
class Scene:
    """What is known between events (`lasts`), or at an event that comes about in one way."""

    regions: Regions
    lasts: bool = False
    allowed: dict[Choice, tuple[Any, ...]] = field(default_factory=dict)
    """These choices are made first, from these values."""
    facts: dict[Any, Facts] = field(default_factory=dict)
    """For each value of the first of those choices, or for None."""
    known: Substitution = field(default_factory=dict)
    after: Substitution = field(default_factory=dict)
    crossed: Surface | None = None
    leaves_its_region: bool = False
    """A transition on a kink may turn the state back, but the kink's own event does not."""
    is_induced: bool = False
    _verdicts: dict[object, bool] = field(default_factory=dict)

    def first_of(self, choice: Choice, situation: Situation) -> Choice:
        """A region after an event depends on the one before it, unless the state jumps."""
        before = self.regions.kinks.get(choice.subject) if choice.is_after else None
        if before is None or before in situation or self._jumps(choice.subject):
            return choice
        return before

    def _jumps(self, surface: Surface) -> bool:
        return bool(substituted(self.regions.g[surface], self.after) != self.regions.g[surface])

    def settled(self, value: sp.Expr, situation: Situation) -> sp.Expr:
        """Without each max and min that the situation decides."""

        def decided(node: sp.Expr) -> sp.Expr | None:
            if not isinstance(node, Larger | Smaller):
                return None
            one, other = map(settle, node.args)
            sign = 1 if isinstance(node, Larger) else -1
            for winner, loser in ((one, other), (other, one)):
                if not self.is_possible(situation, (loser - winner, frozenset([sign]))):
                    return winner
            return node.func(one, other)

        settle = rewriting(decided)
        return settle(value) if size(value) <= _LARGEST_FACT else value

    def is_possible(self, situation: Situation, *supposed: tuple[sp.Expr, frozenset[int]]) -> bool:
        return self._search(situation, supposed, _MOST_TRIALS)

    def _search(self, situation: Situation, supposed: tuple[Any, ...], trials: float) -> bool:
        key = frozenset(situation.items()), supposed, math.floor(trials)
        if key not in self._verdicts:
            facts = self._facts_in(situation, list(supposed))
            self._verdicts[key] = facts is not None and self.regions.signs.are_consistent(facts)
            if facts and self._verdicts[key]:
                choices = (self.regions.choices.get(each) for each in symbols_in(*(g for g, _ in facts)))
                choice = next((each for each in choices if each and not each.is_after), None)
                if choice and choice not in situation and (each := trials / len(choice.values)) >= 1:
                    trial = (
                        {**situation, choice: value} for value in self.allowed.get(choice, choice.values)
                    )
                    self._verdicts[key] = any(self._search(one, supposed, each) for one in trial)
        return self._verdicts[key]

    def _facts_in(self, situation: Situation, facts: Facts) -> Facts | None:
        """None if the situation cannot be, whatever the signs."""
        regions = self.regions
        chosen: dict[sp.Expr, sp.Expr] = {}
        facts += self.facts.get(next((situation.get(each) for each in self.allowed), None), ())
        for choice, value in situation.items():
            chosen |= choice.values[value]
            if isinstance(choice.subject, Surface):
                if (more := self._in_region(choice, value, situation)) is None:
                    return None
                facts += more
            elif isinstance(choice.subject, Sign):
                facts.append((choice.subject.args[0], frozenset([value])))
            elif regions.modes.get(choice.subject) is choice:
                facts += regions.held(choice.subject, value)
                facts += regions.idle_guards(choice.subject, value) if self.lasts else []
        small = ((g, signs) for g, signs in facts if size(g) <= _LARGEST_FACT)
        return [(substituted(substituted(g, chosen), self.known), signs) for g, signs in small]

    def _in_region(self, choice: Choice, side: int, situation: Situation) -> Facts | None:
        regions, surface = self.regions, choice.subject
        if not is_reached(regions, surface, side):
            return None
        g = regions.g[surface]
        moves = regions.system.moves(g)
        # At an event, a moving state may be on the edge of its region.
        signs = frozenset([0] if side in ON else [side, 0] if moves and not self.lasts else [side])
        facts, is_on_kink = [(g, signs)], side in ON
        if choice.is_after and not self._jumps(surface):
            earlier = regions.kinks[surface]
            before = situation[earlier]
            at_kink = surface is self.crossed or regions.signs.of(substituted(g, self.known)) == {0}
            if side != before and not (moves and (before in ON or at_kink or self.is_induced)):
                return None
            if side == before and surface is self.crossed and self.leaves_its_region:
                return None
            is_on_kink |= side != before or at_kink
        facts += _staying(regions, surface, side) if moves and is_on_kink else []
        after = self.after if choice.is_after else {}
        return [(substituted(each, after), signs) for each, signs in facts if size(each) <= _LARGEST_FACT]
