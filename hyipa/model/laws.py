"""The laws that a draw may have. All that is known of one is its entry in `LAWS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import sympy as sp

PROBABILITY_SLACK = 1e-9
"""How far from 1 a set of probabilities may sum."""


class Margin(NamedTuple):
    """An expression that must be >= 0, or > 0 if `strict`."""

    value: sp.Expr
    strict: bool
    wording: str


class RandomSource(Protocol):
    """What a variate is made of. Each random number has a stream of its own, keyed by the order of the calls."""

    def uniform(self) -> sp.Expr:
        """A number strictly between 0 and 1."""

    def exponential(self) -> sp.Expr:
        """An exponential number with mean 1."""

    def gamma(self, shape: sp.Expr) -> sp.Expr:
        """A gamma number with scale 1."""

    def wait(self, time: sp.Expr) -> sp.Expr:
        """The time, made endless where it divides by a rate of -0."""

    def if_positive(self, margin: sp.Expr, chosen: sp.Expr, other: sp.Expr) -> sp.Expr:
        """One of two forms that agree where the margin is 0."""

    def one_of(self, options: Any, probabilities: sp.Tuple | None = None) -> sp.Expr:
        """A random option. Probabilities that move with a parameter add to the score."""

    def next_of(self, options: Any) -> sp.Expr:
        """The option after the one that this draw gave last."""


@dataclass(frozen=True)
class Law:
    """Each field that is a function ends with the arguments of the draw."""

    variate: Callable[..., sp.Expr]
    """The draw, made from a `RandomSource`. Its derivative is the draw's. Changing it changes what a seed gives."""
    margins: Callable[..., list[Margin]] = lambda *arguments: []
    """What the law asks of its arguments."""
    signed_by: Callable[..., list[sp.Basic] | None] = lambda *arguments: None
    """The arguments of which one must be negative for the draw to be; None if that does not settle it."""
    log_density: Callable[..., sp.Expr] | None = None
    """At a value inside the support. Only a continuous law whose support never moves has one."""
    has_edge: bool = False
    """Its density jumps or bends somewhere, so a mean may have a kink, which differences must allow for."""
    is_wait: bool = False
    """Its margins are times, which a rate of 0 makes endless."""


def _never_negative(*arguments: sp.Basic) -> list[sp.Basic]:
    return []


def _first(*arguments: sp.Basic) -> list[sp.Basic]:
    return [arguments[0]]


def _shape_and_scale(shape: sp.Expr, scale: sp.Expr) -> list[Margin]:
    return [
        Margin(shape, True, "its shape must be positive"),
        Margin(scale, True, "its scale must be positive"),
    ]


def _spread(mean: sp.Expr, std: sp.Expr) -> list[Margin]:
    return [Margin(std, False, "its standard deviation must not be negative")]


def _ordered(low: sp.Expr, mode: sp.Expr, high: sp.Expr) -> list[Margin]:
    order = "it needs low <= mode <= high and low < high"
    return [
        Margin(mode - low, False, order),
        Margin(high - mode, False, order),
        Margin(high - low, True, order),
    ]


def probability_margins(probabilities: sp.Tuple) -> list[Margin]:
    excess = sp.Add(*probabilities) - 1
    total = "its probabilities must sum to 1"
    return [
        *(Margin(p, False, "each probability must lie between 0 and 1") for p in probabilities),
        Margin(PROBABILITY_SLACK - excess, False, total),
        Margin(PROBABILITY_SLACK + excess, False, total),
    ]


def _normal(source: RandomSource, mean: sp.Expr, std: sp.Expr) -> sp.Expr:
    """Box and Muller (1958)."""
    return mean + std * sp.sqrt(2 * source.exponential()) * sp.cos(2 * sp.pi * source.uniform())


def _normal_log_density(x: sp.Expr, mean: sp.Expr, std: sp.Expr) -> sp.Expr:
    return -(((x - mean) / std) ** 2) / 2 - sp.log(std) - sp.log(2 * sp.pi) / 2


def _triangular(source: RandomSource, low: sp.Expr, mode: sp.Expr, high: sp.Expr) -> sp.Expr:
    u = source.uniform()
    rising = low + sp.sqrt(u * (high - low) * (mode - low))
    falling = high - sp.sqrt((1 - u) * (high - low) * (high - mode))
    return source.if_positive(mode - low - u * (high - low), rising, falling)


LAWS: dict[str, Law] = {
    "Uniform": Law(
        variate=lambda source, low, high: low + (high - low) * source.uniform(),
        has_edge=True,
        margins=lambda low, high: [Margin(high - low, False, "its lower end must not exceed its upper end")],
        signed_by=_first,
    ),
    "Exponential": Law(
        variate=lambda source, mean: source.wait(mean) * source.exponential(),
        has_edge=True,
        margins=lambda mean: [Margin(mean, False, "its mean and rate must not be negative")],
        signed_by=_never_negative,
        log_density=lambda x, mean: -x / mean - sp.log(mean),
        is_wait=True,
    ),
    "Normal": Law(variate=_normal, margins=_spread, log_density=_normal_log_density),
    "LogNormal": Law(
        variate=lambda source, mu, sigma: sp.exp(_normal(source, mu, sigma)),
        margins=_spread,
        signed_by=_never_negative,
        log_density=lambda x, mu, sigma: _normal_log_density(sp.log(x), mu, sigma) - sp.log(x),
    ),
    "Weibull": Law(
        variate=lambda source, shape, scale: scale * source.exponential() ** (1 / shape),
        margins=_shape_and_scale,
        signed_by=_never_negative,
        log_density=lambda x, shape, scale: (
            sp.log(shape / scale) + (shape - 1) * sp.log(x / scale) - (x / scale) ** shape
        ),
    ),
    "Gamma": Law(
        variate=lambda source, shape, scale: scale * source.gamma(shape),
        margins=_shape_and_scale,
        signed_by=_never_negative,
        log_density=lambda x, shape, scale: (
            (shape - 1) * sp.log(x / scale) - x / scale - sp.log(scale) - sp.loggamma(shape)
        ),
    ),
    "Pareto": Law(
        variate=lambda source, shape, scale: scale * sp.exp(source.exponential() / shape),
        has_edge=True,
        margins=_shape_and_scale,
        signed_by=_never_negative,
    ),
    "Triangular": Law(variate=_triangular, has_edge=True, margins=_ordered, signed_by=_first),
    "Choice": Law(
        variate=lambda source, options, probabilities: source.one_of(options, probabilities),
        margins=lambda options, probabilities: probability_margins(probabilities),
        signed_by=_first,
    ),
    "Empirical": Law(variate=lambda source, options: source.one_of(options), signed_by=_first),
    "Sequence": Law(variate=lambda source, options, repeats: source.next_of(options), signed_by=_first),
}
