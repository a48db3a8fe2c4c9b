"""Takes out of an expression what only the engine needs, and puts back the user's max, min and abs."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus.terms import AnyOf, Between, Magnitude, NonNegative, Positive, Select, Step, Term
from hyipa.derivation.algebra import expanded, size
from hyipa.derivation.system import System, prime
from hyipa.model.walks import rewriting, symbols_in
from hyipa.native import ROUNDING

_LARGEST_COMPARED = 60
_LARGEST_DIVISOR = 10_000


class Sign(Step):
    """The sign of a value at one instant."""

    @classmethod
    def simplified(cls, *args: sp.Expr) -> sp.Expr | None:
        return sp.sign(args[0]) if args[0].is_comparable else None


class Larger(Term):
    @classmethod
    def simplified(cls, *args: sp.Expr) -> sp.Expr | None:
        return max(args) if all(each.is_comparable for each in args) else None


class Smaller(Term):
    @classmethod
    def simplified(cls, *args: sp.Expr) -> sp.Expr | None:
        return min(args) if all(each.is_comparable for each in args) else None


def _digits(number: float) -> int:
    return len(f"{abs(number):.12e}".partition("e")[0].rstrip("0"))


def apart_from_rounding(g: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """(value, sizes) with g = value + ROUNDING sizes. A comparison allows so for the rounding of its terms."""
    value, sizes = [], []
    for term in sp.Add.make_args(g):
        factor, rest = term.as_coeff_Mul()
        if factor.is_Rational and factor.q > 10**9:
            size = sp.Rational(f"{float(factor) / ROUNDING:.12e}")
            if _digits(float(size)) + 3 < _digits(float(factor)) or (
                rest.has(Magnitude) and abs(factor) < 1e-9
            ):
                factor = sp.S.Zero
                sizes.append(size * rest)
            else:
                short = sp.Rational(f"{float(factor):.12e}")
                # A number has taken in its own allowance, which shows in its last digits.
                if rest == 1 and abs(abs((factor - short) / short / ROUNDING) - 1) < 0.2:
                    sizes.append(abs(short) * sp.sign(factor - short))
                    factor = short
        value.append(factor * rest)
    return sp.Add(*value), sp.Add(*sizes)


def _without_noise(g: sp.Expr) -> sp.Expr:
    value = apart_from_rounding(g.xreplace(dict.fromkeys(g.atoms(Magnitude), sp.S.Zero)))[0]
    parts = (term.as_coeff_Mul() for term in sp.Add.make_args(value))
    return sp.Add(
        *(
            (sp.Rational(f"{float(c):.12e}") if c.is_Rational and c.q > 10**9 else c) * rest
            for c, rest in parts
        )
    )


def _signed(g: sp.Expr, low: int, high: int) -> sp.Expr:
    return Between(Sign(-g), -high, -low) if g.could_extract_minus_sign() else Between(Sign(g), low, high)


class Readable:
    """`exact` has no allowance for rounding, no test of a lone mode and no guard on a sliding weight."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._lone = {mode for mode, (names, _) in system.core.modes.items() if len(names) == 1}
        self._sliding = {surface.sliding for surface in system.g}
        own = system.outputs.keys() - system.core.observables.keys()
        self.weights = {y: system.outputs[y] for y in own if y.name == "weight"}
        """Each share of the time that a sliding state spends above its kink. They are written out."""
        self._weights_of = {prime(y): y for y in self.weights}
        self.exact = rewriting(self._exact)
        self.with_extremes = rewriting(self._extreme)
        self.while_sliding = rewriting(self._weight)

    def _exact(self, node: sp.Expr) -> sp.Expr | None:
        if node in self._lone:
            return sp.S.Zero
        if node in self.weights:
            return self.exact(self.while_sliding(self.weights[node]))
        if node in self._weights_of:
            return self._system.derivative(self.exact(self._weights_of[node]))
        if isinstance(node, Select) and not self._sliding.isdisjoint(symbols_in(node.args[0])):
            test, mixture, free = node.args
            return Select(*map(self.exact, (test, self.while_sliding(mixture), free)))
        if isinstance(node, Positive | NonNegative):
            for term in sp.Add.make_args(node.args[0]):
                factor, rest = term.as_coeff_Mul()
                if isinstance(node, NonNegative) and isinstance(rest, Magnitude) and factor < -0.5:
                    return _signed(self.exact(rest.args[0]), 0, 0)
            return _signed(_without_noise(self.exact(node.args[0])), int(isinstance(node, Positive)), 1)
        if isinstance(node, AnyOf):
            return _joined(list(map(self.exact, node.args)))
        return None

    def _weight(self, node: sp.Expr) -> sp.Expr | None:
        """While a state slides, the speeds on its two sides differ. One of them has been divided by as a float."""
        if node.is_Rational and node.q > 10**9:
            near = node.limit_denominator(_LARGEST_DIVISOR)
            return near if abs(near - node) * 10**15 < abs(node) else node
        if isinstance(node, Select) and isinstance(test := node.args[0], Positive):
            return self.while_sliding(node.args[1]) if node.args[2] == 0 and not test.has(Magnitude) else None
        return None

    def _extreme(self, node: sp.Expr) -> sp.Expr | None:
        if not isinstance(node, Select) or not isinstance(test := node.args[0], Between):
            return None
        subject, low, high = test.args
        surface = self._system.surfaces.get(subject)
        if low + high == 0 or not (surface or isinstance(subject, Sign)):
            return None
        g = self.exact(self._system.g[surface]) if surface else subject.args[0]
        chosen, other, g = map(self.with_extremes, (*node.args[1:], g))
        direction = _direction(chosen - other, g) * int(sp.sign(low + high))
        return {1: Larger, -1: Smaller}[direction](chosen, other) if direction else None


def _joined(tests: list[sp.Expr]) -> sp.Expr:
    """g > 0 or g = 0, as one test."""
    if len(tests) == 2 and all(isinstance(test, Between) for test in tests):
        (one, low, middle), (other, next_up, high) = sorted((test.args for test in tests), key=lambda a: a[1])
        if one == other and middle + 1 == next_up:
            return Between(one, low, high)
    return AnyOf(*tests)


def _direction(difference: sp.Expr, g: sp.Expr) -> int:
    """1 or -1 if `difference` is a positive or a negative number times g, else 0."""
    whole = {each: sp.Dummy() for each in sp.Tuple(difference, g).atoms(Term)}
    difference, g = difference.xreplace(whole), g.xreplace(whole)
    if size(difference) + size(g) > _LARGEST_COMPARED:
        return 0
    one, other = (expanded(each).as_content_primitive()[1] for each in (difference, g))
    return 1 if one == other else -1 if one == -other else 0
