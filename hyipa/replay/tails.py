"""The chance that a random expression of the core exceeds a value, for many values at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from hyipa.calculus import terms
from hyipa.calculus.evaluation import evaluate
from hyipa.calculus.terms import RANDOM, ExponentialVariate, GammaQuantile, Variate, is_random
from hyipa.model.walks import symbols_in

Values = Mapping[Any, Any]
Tail = Callable[[np.ndarray, Values], np.ndarray]
"""Given the values of the symbols. It is over 1 below the support, under 0 above it, and NaN where unknown."""

_SAMPLED = 2**16

_OPERATIONS: dict[type, Callable[..., Any]] = {
    terms.Select: lambda test, a, b: np.where(test == 1, a, np.where(test == 0, b, np.nan)),
    terms.Between: lambda x, low, high: 0 * x + ((low <= x) & (x <= high)),
    terms.Positive: lambda x: np.heaviside(x, 0),
    terms.NonNegative: lambda x: np.heaviside(x, 1),
    terms.Negation: lambda test: 1 - test,
    terms.AllOf: lambda *tests: math.prod(tests),
    terms.AnyOf: lambda *tests: 1 - math.prod(1 - each for each in tests),
    terms.Lookup: lambda table, index: table[np.asarray(index, int)],
    terms.Position: lambda table, _, u: np.searchsorted(table, u, side="right") - 1,
    GammaQuantile: special.gammaincinv,
    Variate: lambda u: u,
    ExponentialVariate: lambda u: -np.log(u),
    **dict.fromkeys((terms.Outcome, terms.Frozen, terms.Reading), lambda x: x),
}
"""Draws as functions of their streams, and tests that are NaN where what they read is unknown."""


def _evaluated(node: sp.Expr, values: Values) -> Any:
    try:
        return evaluate(node, lambda symbol: values.get(symbol, np.nan), _OPERATIONS)
    except KeyError:
        return np.nan


def tail_of(value: sp.Expr, fixed: Values) -> Tail:
    """Takes off shifts, scales and powers, down to a plain law. `fixed` has the settings and the tables."""
    if not is_random(value):
        return lambda x, _: np.nan * x
    if isinstance(value, terms.Select) and not is_random(test := value.args[0]):
        one, other = (tail_of(each, fixed) for each in value.args[1:])
        return lambda x, v: _OPERATIONS[terms.Select](_evaluated(test, v), one(x, v), other(x, v))
    draws = value.atoms(*RANDOM)
    shift, rest = value.as_independent(*draws, as_Add=True)
    scale, core = rest.as_independent(*draws, as_Add=False)
    if core != value:
        inner = tail_of(core, fixed)
        return lambda x, v: _turned(
            inner((x - _evaluated(shift, v)) / (factor := _evaluated(scale, v)), v), factor
        )
    if isinstance(value, sp.exp):
        inner = tail_of(value.args[0], fixed)
        return lambda x, v: np.where(x < 0, 2, inner(np.log(x), v))
    is_power = value.is_Pow and isinstance(value.base, Variate | ExponentialVariate | GammaQuantile)
    if is_power and not is_random(value.exp):
        inner = tail_of(value.base, fixed)
        return lambda x, v: np.where(
            x < 0, 2, _turned(inner(x ** (1 / (power := _evaluated(value.exp, v))), v), power)
        )
    return _plain_tail(value) or _sampled_tail(value, fixed)


def _turned(tail: np.ndarray, slope: Any) -> np.ndarray:
    return np.where(slope < 0, 1 - tail, tail)


def _plain_tail(value: sp.Expr) -> Tail | None:
    if isinstance(value, Variate):
        return lambda x, _: 1 - x
    if isinstance(value, ExponentialVariate):
        return lambda x, _: np.exp(-x)
    if isinstance(value, GammaQuantile) and not is_random(shape := value.args[0]):
        return lambda x, v: np.where(x < 0, 2, special.gammaincc(_evaluated(shape, v), x))
    angle, radius = value.atoms(Variate), value.atoms(ExponentialVariate)
    if len(angle) == len(radius) == 1 and value == sp.cos(2 * sp.pi * angle.pop()) * sp.sqrt(radius.pop()):
        return lambda x, _: special.erfc(x) / 2
    return None


def _sampled_tail(value: sp.Expr, fixed: Values) -> Tail:
    """From a seeded sample, which tells no support. A law that reads a state or a Sequence is unknown."""
    read = symbols_in(value)
    if any(each.role != "stream" and each not in fixed for each in read):
        return lambda x, _: np.nan * x
    rng, strata = np.random.default_rng(0), (np.arange(_SAMPLED) + 0.5) / _SAMPLED
    streams = {each: rng.permutation(strata) for each in read if each.role == "stream"}
    sample = np.sort(_evaluated(value, {**fixed, **streams}) + 0 * strata)
    unknown = np.nan if np.isnan(sample).any() else 0.0
    return lambda x, _: 1 - np.searchsorted(sample, x, side="right") / (_SAMPLED + 1) + unknown + 0 * x
