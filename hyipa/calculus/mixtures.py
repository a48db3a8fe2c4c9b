"""Averages of an expression over the two sides of each kink that is sliding."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import sympy as sp

from hyipa.calculus.core import Core, Modes, Surface, Use
from hyipa.calculus.derivatives import along
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.sums import additive_terms, varying_symbols
from hyipa.calculus.terms import ALWAYS, NEVER, AnyOf, Between, Select, equals
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import nodes_in, rewriting, symbols_in


@dataclass(eq=False)
class Relay:
    """The cliffs at which one moving quantity meets still levels, such as the rows of a table.

    The quantity slides on one level at a time, so they all share one weight.
    """

    speed: sp.Expr
    weight: ModelSymbol
    """The share of time spent above the level."""
    cliffs: dict[Surface, int] = field(default_factory=dict)
    """For each, 1 if its g rises with the quantity, else -1."""

    @property
    def first(self) -> Surface:
        return next(iter(self.cliffs))


Sides = dict[Relay, int]
"""Relays put above (1) or below (-1) the level that they slide on. At 0 one is only written out."""


class Mixtures:
    """Finds the relays of a core, whose speeds depend on their own sides, and gives them sliding modes."""

    def __init__(self, core: Core, surfaces: Surfaces) -> None:
        self._core, self._surfaces = core, surfaces
        self._outputs = dict(core.definitions)
        self._by_side = {surface.side: surface for surface in core.surfaces}
        self._arguments = {
            **{surface.side: surface.g for surface in core.surfaces},
            **{whole: argument for argument, whole in surfaces.floors.items()},
        }
        self._relay_of: dict[ModelSymbol, Relay] = {}
        self._behind: dict[sp.Expr, frozenset[Relay]] = {}
        self.relays = self._find_relays()
        if self.relays:
            self._follow_outputs()
        for relay in self.relays:
            self._add_variants(relay)

    def _find_relays(self) -> list[Relay]:
        core = self._core
        parallel: dict[sp.Expr, dict[Surface, int]] = defaultdict(dict)
        for surface in core.surfaces:
            if _is_cliff(surface) and core.moves(surface.g):
                quantity, direction = _moving_part(core, surface.g)
                parallel[quantity][surface] = direction
        relays = []
        for directions in parallel.values():
            speed = along(next(iter(directions)).g, core.flows)
            read = self._read_by(speed)
            if not (cliffs := [surface for surface in directions if surface.side in read]):
                continue
            weight = core.variable("weight", "output", cliffs[0].origin)
            relays.append(Relay(along(cliffs[0].g, core.flows), weight))
            for surface in cliffs:
                self._enlist(relays[-1], surface, directions[surface] * directions[cliffs[0]])
        return relays

    def _enlist(self, relay: Relay, surface: Surface, direction: int) -> None:
        relay.cliffs[surface] = direction
        self._relay_of[surface.side] = relay
        surface.sliding = self._core.variable("sliding", "mode", surface.origin)
        self._core.modes[surface.sliding] = (["free", "sliding"], 0)
        surface.uses.append((Modes(surface.sliding, (1,)), Use.BACKGROUND))

    def _add_variants(self, relay: Relay) -> None:
        """A level that another relay switches is two levels while that one slides, and either may be slid on."""
        quantity, direction = _moving_part(self._core, relay.first.g)
        for surface in [each for each in relay.cliffs if self.behind(each.g)]:
            mean = self._average(equals(surface.side, 1), {}, frozenset([relay]))
            for variant in (self._by_side[each] for each in symbols_in(mean) if each in self._by_side):
                its_quantity, its_direction = _moving_part(self._core, variant.g)
                if variant.sliding is None and its_quantity == quantity:
                    self._enlist(relay, variant, direction * its_direction)
            self._follow_outputs()

    def _follow_outputs(self) -> None:
        """Finds anew what is behind each output, in an order that follows no long chain by recursion."""
        self._behind.clear()
        for output in self._outputs:
            self.behind(output)

    def _hidden_in(self, symbol: sp.Expr) -> sp.Expr:
        """The value of an output, or the argument of a kink."""
        return self._outputs.get(symbol, self._arguments.get(symbol, sp.S.Zero))

    def _read_by(self, expression: sp.Expr) -> set[ModelSymbol]:
        read, fresh = set(), set(symbols_in(expression))
        while fresh:
            read |= fresh
            fresh = set(symbols_in(*map(self._hidden_in, fresh))) - read
        return read

    def behind(self, node: sp.Expr) -> frozenset[Relay]:
        """The relays that an expression selects on, itself or through outputs and other kinks."""
        if node not in self._behind:
            parts = [self._hidden_in(node)] if node.is_Symbol else node.args
            own = [self._relay_of[node]] if node in self._relay_of else []
            self._behind[node] = frozenset(own).union(*map(self.behind, parts))
        return self._behind[node]

    def mixed(self, expression: sp.Expr, fixed: Sides, unmixed: frozenset[Relay] = frozenset()) -> sp.Expr:
        """The expression on the `fixed` sides, averaged over each other relay that is sliding."""
        if not self.behind(expression):
            return expression
        if isinstance(expression, Select) and not self.behind(expression.args[0]):
            test, *branches = expression.args
            return Select(test, *(self.mixed(branch, fixed, unmixed) for branch in branches))
        terms = additive_terms(expression)
        if len(terms) > 1:
            return sp.Add(*(self.mixed(term, fixed, unmixed) for term in terms))
        return self._average(expression, fixed, unmixed)

    def _average(self, term: sp.Expr, fixed: Sides, unmixed: frozenset[Relay]) -> sp.Expr:
        given = self._on_sides(term, fixed)
        relay = next(
            (each for each in self._to_average(given) if each not in unmixed and not fixed.get(each)), None
        )
        if relay is None:
            return given
        above, below = (self._average(term, {**fixed, relay: side}, unmixed) for side in (1, -1))
        free = self._average(term, fixed, unmixed | {relay})
        read = self._read_by(term)
        cliffs = [self._by_side[side] for side in read if self._relay_of.get(side) is relay]
        if not cliffs or any(self.behind(surface.g) for surface in cliffs):
            cliffs = list(relay.cliffs)
        modes = sorted(
            (surface.sliding for surface in cliffs if surface.sliding), key=lambda mode: mode.owner
        )
        return Select(
            AnyOf(*(equals(mode, 1) for mode in modes)), below + relay.weight * (above - below), free
        )

    def _to_average(self, term: sp.Expr) -> list[Relay]:
        """An output is itself averaged, which is enough wherever it enters linearly."""
        hiding = [symbol for symbol in varying_symbols(term) if self.behind(symbol)]
        needed = [each for each in hiding if each not in self._outputs or not self._is_linear(term, each)]
        return sorted(frozenset().union(*map(self.behind, needed)), key=lambda relay: relay.weight.owner)

    def _on_sides(self, term: sp.Expr, fixed: Sides) -> sp.Expr:
        """A kink of a relay's output becomes a kink of its value on that side, watched while it slides."""

        def rule(node: sp.Expr) -> sp.Expr | None:
            if self.behind(node).isdisjoint(fixed):
                return node
            if node in self._outputs:
                return rewritten(self._outputs[node])
            if node in self._arguments:
                return self._floor(rewritten(self._arguments[node]), node)
            if not isinstance(node, Between) or node.args[0] not in self._by_side:
                return None
            surface, (low, high) = self._by_side[node.args[0]], node.args[1:]
            relay = self._relay_of.get(surface.side)
            g = self._arguments[surface.side]
            if relay not in fixed or any(fixed.get(inner) for inner in self.behind(g)):
                g = rewritten(g)
            if g.is_number:
                return Between(sp.sign(g), low, high)
            if g == self._arguments[surface.side]:
                if relay not in fixed:
                    return node
                alone = len(relay.cliffs) == 1 and not self.behind(g)
                return _beside(surface, fixed[relay] * relay.cliffs[surface], low, high, alone)
            variant, direction = self._variant(surface, g, next(each for each in fixed if fixed[each]))
            test = Between(variant.side, *sorted((direction * low, direction * high)))
            return rewritten(test) if self._relay_of.get(variant.side) in fixed else test

        rewritten = rewriting(rule)
        return rewritten(term)

    def _variant(self, surface: Surface, g: sp.Expr, relay: Relay) -> tuple[Surface, int]:
        use = Use.CLIFF if _is_cliff(surface) else Use.CORNER
        for sliding in (cliff.sliding for cliff in relay.cliffs if cliff.sliding):
            variant, direction = self._surfaces.find(g, surface.origin, Modes(sliding, (1,)), use)
        self._by_side[variant.side] = variant
        self._arguments.setdefault(variant.side, variant.g)
        return variant, direction

    def _floor(self, argument: sp.Expr, original: ModelSymbol) -> sp.Expr:
        if argument.is_number:
            return sp.floor(argument)
        whole = Continuous(self._surfaces, {}, self._core.origins[original], None).floor(argument, ALWAYS)
        self._arguments[whole] = argument
        return whole

    def _is_linear(self, expression: sp.Expr, output: ModelSymbol) -> bool:
        """Whether the expression is affine in `output`, with no factor that switches along with it."""
        if expression == output or output not in nodes_in(expression):
            return True
        if isinstance(expression, Select):
            parts, others = expression.args[1:], expression.args[:1]
        elif expression.is_Add:
            parts, others = expression.args, ()
        elif expression.is_Mul:
            parts = [next(factor for factor in expression.args if output in nodes_in(factor))]
            others = [factor for factor in expression.args if factor is not parts[0]]
        else:
            return False
        independent = all(self.behind(other).isdisjoint(self.behind(output)) for other in others)
        return independent and all(self._is_linear(part, output) for part in parts)

    def is_additive(self, expression: sp.Expr, relays: frozenset[Relay]) -> bool:
        """Whether the expression is a sum of parts that each select on one of `relays` at most."""
        if len(relays & self.behind(expression)) < 2:
            return True
        if expression in self._outputs:
            return self.is_additive(self._outputs[expression], relays)
        parts = [part for part in expression.args if relays & self.behind(part)]
        splits = (
            expression.is_Add
            or (expression.is_Mul and len(parts) == 1)
            or (isinstance(expression, Select) and expression.args[0] not in parts)
        )
        return splits and all(self.is_additive(part, relays) for part in parts)


def _is_cliff(surface: Surface) -> bool:
    return any(use is Use.CLIFF for _, use in surface.uses)


def _moving_part(core: Core, g: sp.Expr) -> tuple[sp.Expr, int]:
    """What moves in g, scaled so that parallel surfaces agree, and 1 or -1 as g rises with it or falls."""
    if isinstance(g, Select) and g.args[2] == 1:
        quantity, direction = _moving_part(core, g.args[1])
        return Select(g.args[0], quantity, 1), direction
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(g) if core.moves(term)]
    scale = min(terms, key=lambda term: sp.default_sort_key(term[1]))[0] if terms else sp.S.One
    quantity = sp.Add(*(sp.Rational(factor) / sp.Rational(scale) * rest for factor, rest in terms))
    return quantity, 1 if scale > 0 else -1


def _beside(surface: Surface, side: int, low: sp.Expr, high: sp.Expr, alone: bool) -> sp.Expr:
    """Whether the surface's side is in [low, high], with the side 0 of sliding taken for `side`."""
    if side == 0:
        return Between(surface.side, low, high)
    if alone:
        return Between(side, low, high)
    holds = [each for each in (-1, 0, 1) if low <= (each or side) <= high]
    return Between(surface.side, holds[0], holds[-1]) if holds else NEVER
