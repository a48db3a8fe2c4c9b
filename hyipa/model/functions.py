"""The functions that an expression may use. All that is known of one is its entry in `FUNCTIONS`."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

Form = Callable[..., sp.Expr]
"""An expression in a function's arguments."""


@dataclass(frozen=True)
class Alias:
    """A function that is written with others before anything else is done. Its kinks become events."""

    meaning: Form


@dataclass(frozen=True)
class Routine:
    """A function's value from libraries."""

    c: str
    array: Callable[[Any], Any]
    python: str
    """Code that needs only `math`, with {0} for the argument."""
    exceeds_domain: bool = False
    """The C routine gives a number outside the function's domain, where it should give NaN."""


@dataclass(frozen=True)
class Smooth:
    """A function of its last argument, u. Any argument before that is an order: a fixed whole number.

    Its Taylor series follows from f(u)′ = slope × u′. So slopes of slopes must come back to functions
    met before, as those of sin do, or else reach one whose value is a formula.
    """

    value: Routine | Form
    """A formula may use `floor`, and `Piecewise` on `>`, to pick among forms that agree. These are no events."""
    slope: Form | None = None
    """By default, SymPy's."""

    # What a step or a root search must beware of.
    domain: Form | None = None
    """Negative where the function is not real, and 0 at its branch points."""
    edges: tuple[int, ...] = ()
    """The arguments at which its value is finite and its slope is not."""
    poles: Form | None = None
    """Continuous, and 0 at its poles."""
    saturates: bool = False
    """Far from 0 it or its reciprocal is flat to rounding, so its series gives no notice of a pulse ahead."""
    periodic: bool = False
    logarithmic: bool = False
    """Its shape depends on ratios of u, however small u is."""
    exponentials: tuple[float, float] | None = None
    """The a and b for which it is a eᵘ + b e⁻ᵘ. Products of such functions are kept from overflowing."""
    inherits_rounding: bool = False
    """The rounding error of u shows in full at its zeros."""
    cancels: Form | None = None
    """The size of the numbers that cancel at its zeros."""


def _standard(name: str, array: Callable[[Any], Any]) -> Routine:
    """For a function that C and Python's `math` know by one name."""
    return Routine(name, array, f"math.{name}({{0}})")


def _scipy(name: str) -> Callable[[Any], Any]:
    # SciPy is slow to import, and most models do without it.
    return lambda u: getattr(importlib.import_module("scipy.special"), name)(u)


def _octants(y: sp.Expr, x: sp.Expr) -> sp.Expr:
    """atan2 in pieces that are each smooth, so that its jump is a surface."""
    return sp.Piecewise(
        (sp.atan(y / x), x > abs(y)),
        (sp.pi / 2 - sp.atan(x / y), y > abs(x) / 2),
        (-sp.pi / 2 - sp.atan(x / y), -y > abs(x) / 2),
        (sp.atan(y / x) + sp.pi, y >= 0),
        (sp.atan(y / x) - sp.pi, True),
    )


def _acot(u: sp.Expr) -> sp.Expr:
    """atan(1 / u) by its half angle, so that each side is smooth up to the jump at 0."""
    side = sp.Piecewise((1, u >= 0), (-1, True))
    return 2 * side * sp.atan(1 / (sp.sqrt(1 + u**2) + side * u))


def _polygamma(order: sp.Integer, u: sp.Expr) -> sp.Expr:
    """By reflection, recurrence and the asymptotic series (Abramowitz and Stegun, 1964, section 6.4)."""
    z, shift = sp.Dummy(), 10
    far = z + shift
    tail = sum(sp.bernoulli(k) / k * far**-k for k in range(2, 18, 2))
    digamma = sp.log(far) - far**-1 / 2 - tail - sum(1 / (z + k) for k in range(shift))
    cotangent = sp.pi * sp.cos(sp.pi * z) / sp.sin(sp.pi * z)
    right = digamma.diff(z, order).xreplace({z: sp.Piecewise((u, u > 0), (1 - u, True))})
    poles = cotangent.diff(z, order).xreplace({z: u - sp.floor(u + sp.S.Half)})
    sign = sp.Piecewise((1, u > 0), ((-1) ** order, True))
    return sign * right - sp.Piecewise((0, u > 0), (poles, True))


def _gamma_poles(u: sp.Expr) -> sp.Expr:
    return sp.Piecewise((1, u > sp.S.Half), (sp.sin(sp.pi * u), True))


FUNCTIONS: dict[type, Smooth | Alias] = {
    sp.exp: Smooth(_standard("exp", np.exp), saturates=True, exponentials=(1, 0)),
    sp.log: Smooth(_standard("log", np.log), domain=lambda u: u, logarithmic=True, cancels=lambda u: 1),
    sp.sin: Smooth(_standard("sin", np.sin), periodic=True, inherits_rounding=True),
    sp.cos: Smooth(_standard("cos", np.cos), periodic=True, inherits_rounding=True),
    sp.tan: Smooth(_standard("tan", np.tan), periodic=True, poles=sp.cos),
    sp.cot: Alias(lambda u: sp.cos(u) / sp.sin(u)),
    sp.sec: Alias(lambda u: 1 / sp.cos(u)),
    sp.csc: Alias(lambda u: 1 / sp.sin(u)),
    sp.asin: Smooth(_standard("asin", np.arcsin), domain=lambda u: 1 - u**2, edges=(-1, 1)),
    sp.acos: Smooth(_standard("acos", np.arccos), domain=lambda u: 1 - u**2, edges=(-1, 1)),
    sp.atan: Smooth(_standard("atan", np.arctan)),
    sp.acot: Alias(_acot),
    sp.asec: Alias(lambda u: sp.acos(1 / u)),
    sp.acsc: Alias(lambda u: sp.asin(1 / u)),
    sp.atan2: Alias(_octants),
    sp.sinh: Smooth(_standard("sinh", np.sinh), saturates=True, exponentials=(0.5, -0.5)),
    sp.cosh: Smooth(_standard("cosh", np.cosh), saturates=True, exponentials=(0.5, 0.5)),
    sp.tanh: Smooth(_standard("tanh", np.tanh), saturates=True),
    sp.coth: Alias(lambda u: 1 / sp.tanh(u)),
    sp.sech: Alias(lambda u: 1 / sp.cosh(u)),
    sp.csch: Alias(lambda u: 1 / sp.sinh(u)),
    sp.asinh: Smooth(_standard("asinh", np.arcsinh)),
    sp.acosh: Smooth(_standard("acosh", np.arccosh), domain=lambda u: u - 1, edges=(1,)),
    sp.atanh: Smooth(_standard("atanh", np.arctanh), domain=lambda u: 1 - u**2),
    sp.acoth: Alias(lambda u: sp.atanh(1 / u)),
    sp.asech: Alias(lambda u: sp.acosh(1 / u)),
    sp.acsch: Alias(lambda u: sp.asinh(1 / u)),
    sp.erf: Smooth(_standard("erf", np.vectorize(math.erf)), saturates=True),
    sp.erfc: Smooth(_standard("erfc", np.vectorize(math.erfc)), saturates=True),
    sp.gamma: Smooth(
        Routine("tgamma", _scipy("gamma"), "math.gamma({0})"), poles=_gamma_poles, saturates=True
    ),
    sp.loggamma: Smooth(
        Routine("lgamma", _scipy("loggamma"), "math.lgamma(max(float({0}), 0))", exceeds_domain=True),
        domain=lambda u: u,
        logarithmic=True,
        cancels=lambda u: 1,
    ),
    sp.factorial: Alias(lambda u: sp.gamma(u + 1)),
    sp.polygamma: Smooth(
        _polygamma, poles=lambda order, u: _gamma_poles(u), cancels=lambda order, u: 3 if order == 0 else 0
    ),
}

KINKS = (sp.Piecewise, sp.Min, sp.Max, sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod)
"""What lowering turns into surfaces itself. Any other function with a kink is an alias written with these."""

_NO_HAZARDS = Smooth(lambda u: u)


def smooth(node: sp.Basic) -> Smooth:
    """The entry of a node's function. Any other node has one with no hazards."""
    entry = FUNCTIONS.get(type(node))
    return entry if isinstance(entry, Smooth) else _NO_HAZARDS


def is_smooth(node: sp.Basic) -> bool:
    return isinstance(FUNCTIONS.get(type(node)), Smooth)


def orders_of(node: sp.Basic) -> tuple[sp.Basic, ...]:
    return tuple(node.args[:-1]) if is_smooth(node) else ()


def meaning_of(node: sp.Basic) -> sp.Expr | None:
    """What a node stands for, if its function is an alias."""
    entry = FUNCTIONS.get(type(node))
    return entry.meaning(*node.args) if isinstance(entry, Alias) else None
