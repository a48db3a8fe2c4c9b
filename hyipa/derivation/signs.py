"""Which signs an expression can have, at the model's settings. Where it cannot tell, it allows them all."""

from __future__ import annotations

import functools
from collections import defaultdict
from itertools import combinations

import sympy as sp

from hyipa.calculus.terms import ALWAYS, NEVER, ExponentialVariate, Select, Term, Variate
from hyipa.derivation.algebra import expanded, reads, size
from hyipa.derivation.causes import Facts, Signs
from hyipa.derivation.system import System
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

ANY: Signs = frozenset((-1, 0, 1))
_LARGEST = 120
_MOST_BRANCHINGS = 4
_RESIDUE = 10**12
_DRAWS = (Variate, ExponentialVariate)


class Lasting(Term):
    """Its argument, of which a fact speaks for a stretch of time."""


class SignFinder:
    """Of a signal it uses the values if they are listed, and otherwise only whether it is a positive draw."""

    def __init__(self, system: System, uses_positive: bool) -> None:
        self._system = system
        written: dict[ModelSymbol, set[sp.Expr]] = defaultdict(set)
        for event_type in [system.start, *system.event_types]:
            for variable, value in event_type.writes.items():
                if variable.role == "signal":
                    written[variable].update(_alternatives(value))
        self.of = functools.cache(self._signs)
        self.level = functools.cache(self._level)
        self._listed = {v: values for v, values in written.items() if all(map(self._is_fixed, values))}
        self._drawn = {v for v, values in written.items() if all(map(_has_density, values))}
        self.positive: set[ModelSymbol] = set()
        if uses_positive:
            self.positive = {v for v in self._drawn if all(self._of_sum(x) == {1} for x in written[v])}

    def _is_fixed(self, expression: sp.Expr) -> bool:
        return all(each in self._system.settings for each in reads(expression))

    def _sign(self, fixed: sp.Expr) -> int | None:
        value = self._system.number(fixed)
        return None if value is None else (value > 0) - (value < 0)

    def _signs(self, expression: sp.Expr, branchings: int = _MOST_BRANCHINGS) -> Signs:
        if isinstance(expression, Lasting):
            return self.of(expression.args[0]) - (
                {0} if self._follows_the_time(expression.args[0]) else set()
            )
        if _has_residue(expression):
            return ANY
        if self._is_fixed(expression) and (sign := self._sign(expression)) is not None:
            return frozenset([sign])
        if size(expression) > _LARGEST:
            return ANY
        branches = []
        if choice := next((each for each in sp.preorder_traversal(expression) if type(each) is Select), None):
            branches = [{choice.args[0]: holds} for holds in (ALWAYS, NEVER)]
        elif signal := next((each for each in symbols_in(expression) if each in self._listed), None):
            branches = [{signal: value} for value in self._listed[signal]]
        if branches and branchings:
            return frozenset().union(
                *(self.of(expression.xreplace(each), branchings - 1) for each in branches)
            )
        if any(map(_has_residue, self._terms(expression).values())):
            return ANY
        signs = self._of_sum(expression)
        level = self.level(expression)
        is_drawn = level is not None and self._drawn.issuperset(self._terms(level[0]))
        return signs - {0} if is_drawn else signs

    def _follows_the_time(self, total: sp.Expr) -> bool:
        """Whether it has a term that varies with the time alone, which nothing else will cancel for long."""
        terms = self._terms(total).items() if size(total) <= _LARGEST else ()
        return any(
            reads(varying) - self._drawn - self._system.settings.keys() == {t} and self._sign(factor)
            for varying, factor in terms
            if not varying.has(Term)
        )

    def _terms(self, total: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """What varies in each term, and its fixed factor."""
        found: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        is_linear = all(self._is_fixed(power) for power in total.atoms(sp.Pow))
        for term in sp.Add.make_args(expanded(total) if is_linear else total):
            factors = sp.Mul.make_args(term)
            varying = sp.Mul(*(each for each in factors if not self._is_fixed(each)))
            found[varying] += sp.Mul(*filter(self._is_fixed, factors))
        return {varying: factor for varying, factor in found.items() if factor != 0}

    def _of_sum(self, total: sp.Expr) -> Signs:
        signs = set()
        for varying, factor in self._terms(total).items():
            factors = (each for each in sp.Mul.make_args(varying) if each != 1)
            is_positive = all(x in self.positive or isinstance(x, (*_DRAWS, sp.exp)) for x in factors)
            signs.add(self._sign(factor) if is_positive else None)
        if signs <= {0}:
            return frozenset([0])
        return frozenset([1]) if signs - {0} == {1} else frozenset([-1]) if signs - {0} == {-1} else ANY

    def _level(self, g: sp.Expr) -> tuple[sp.Expr, sp.Expr, int] | None:
        """(u, c, d) if g has the sign of d (u - c), where c is fixed and parallel surfaces share u."""
        if size(g) > _LARGEST // 2 or g.has(sp.zoo, sp.nan):
            return None
        terms = self._terms(g)
        if any(map(_has_residue, terms.values())):
            return None
        offset = terms.pop(sp.S.One, sp.S.Zero)
        if not terms or not (direction := self._sign(scale := terms[min(terms, key=sp.default_sort_key)])):
            return None
        return sp.Add(*(factor / scale * each for each, factor in terms.items())), -offset / scale, direction

    def are_consistent(self, facts: Facts) -> bool:
        """False only if no state has all these signs."""
        bounds: dict[sp.Expr, list[tuple[sp.Expr, set[int]]]] = defaultdict(list)
        for g, wanted in facts:
            if not (signs := wanted & self.of(g)):
                return False
            if (level := self.level(g.args[0] if isinstance(g, Lasting) else g)) is not None:
                quantity, offset, direction = level
                bounds[quantity].append((offset, {direction * sign for sign in signs}))
        # Intervals of a line meet if each two of them do.
        for (one, of_one), (other, of_other) in (
            p for each in bounds.values() for p in combinations(each, 2)
        ):
            (gap,) = signs if len(signs := self.of(other - one)) == 1 else (None,)
            if gap is not None and not (gap in of_one or -gap in of_other if gap else of_one & of_other):
                return False
        return True


def _has_residue(total: sp.Expr) -> bool:
    """Whether a term may be what rounding has left of 0, as in the flow of a state that slides."""
    numbers = (term.as_coeff_Mul()[0] for term in sp.Add.make_args(total))
    return any(each.is_Rational and each.q > _RESIDUE * abs(each.p) > 0 for each in numbers)


def _alternatives(value: sp.Expr) -> list[sp.Expr]:
    """The values among which it chooses, as a Markov-modulated signal does."""
    if not isinstance(value, Select):
        return [value]
    return [each for branch in value.args[1:] for each in _alternatives(branch)]


def _has_density(value: sp.Expr) -> bool:
    parts = value.atoms(Term)
    return bool(parts) and all(isinstance(part, _DRAWS) for part in parts)
