"""The laws that a draw may have. All that is known of one is its entry in `LAWS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import sympy as sp

PROBABILITY_SLACK = 1e-9
"""How far from 1 a set of probabilities may sum."""

_LARGEST_COUNT = 10**12
"""A count takes time as the square root of its mean."""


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

    def count(self, a: sp.Expr, b: sp.Expr, u: sp.Expr) -> sp.Expr:
        """The u-quantile of the count with P(k) / P(k − 1) = b / k − a, for a in [0, 1]."""

    def whole_part(self, value: sp.Expr) -> sp.Expr:
        """The floor, with no warning of its jumps."""

    def scored(
        self, value: sp.Expr, log_mass: Callable[[sp.Expr], sp.Expr], chances: list[sp.Expr]
    ) -> sp.Expr:
        """A discrete value, whose mass adds to the score. It lacks outcomes where one of `chances` is 0."""

    def tabulated(self, edges: Any, coefficients: Any) -> sp.Expr:
        """A number from a table of quantiles."""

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
    shown: Callable[..., list[tuple[str, sp.Basic]]] = lambda *arguments: [("", each) for each in arguments]
    """The arguments as they are printed, each with its keyword or none."""
    at_quantile: Callable[[sp.Expr, list[sp.Expr], list[sp.Expr]], sp.Expr | None] = lambda x, old, new: None
    """The value that has under the `new` arguments the quantile of x under the `old`, if a formula gives it."""


def _never_negative(*arguments: sp.Basic) -> list[sp.Basic]:
    return []


def _first(*arguments: sp.Basic) -> list[sp.Basic]:
    return [arguments[0]]


def _ratio(new: sp.Expr, old: sp.Expr) -> sp.Expr:
    """Common factors cancel, since they may be 0."""
    return sp.S.One if new == old else sp.cancel(new / old) if old.free_symbols else new / old


def _shifted(x: sp.Expr, old: list[sp.Expr], new: list[sp.Expr]) -> sp.Expr:
    """The arguments are a location and a scale."""
    return new[0] + (x - old[0]) * _ratio(new[1], old[1])


def _powered(x: sp.Expr, old: list[sp.Expr], new: list[sp.Expr]) -> sp.Expr:
    """The arguments are a shape and a scale, and (x / scale) ** shape has a fixed law."""
    if old[0] == new[0]:
        return x * _ratio(new[1], old[1])
    return new[1] * (x / old[1]) ** _ratio(old[0], new[0])


def _between(x: sp.Expr, old: list[sp.Expr], new: list[sp.Expr]) -> sp.Expr | None:
    """The first and last arguments are the ends. One between them must keep its share of the way."""
    old_span, new_span = ([ends[0], ends[-1] - ends[0]] for ends in (old, new))
    drift = sp.expand(_shifted(old[1], old_span, new_span) - new[1])
    is_affine = all(abs(c) < 1e-12 for c in drift.as_coefficients_dict().values())
    return _shifted(x, old_span, new_span) if is_affine or len(old) == 2 else None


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


def _beta(source: RandomSource, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """A ratio of gamma numbers, in logarithms, since one with a small shape underflows."""
    first, second = (sp.log(source.gamma(s + 1)) - source.exponential() / s for s in (a, b))
    logit = first - second
    return source.if_positive(logit, 1 / (1 + sp.exp(-logit)), sp.exp(logit) / (1 + sp.exp(logit)))


def _times_log(source: RandomSource, count: sp.Expr, chance: sp.Expr) -> sp.Expr:
    return source.if_positive(count, count * sp.log(chance), sp.S.Zero)


def _poisson(source: RandomSource, mean: sp.Expr) -> sp.Expr:
    count = source.count(sp.S.Zero, mean, source.uniform())
    return source.scored(count, lambda k: _times_log(source, k, mean) - mean, [mean])


def _binomial(source: RandomSource, n: sp.Expr, p: sp.Expr) -> sp.Expr:
    """The rarer outcome is counted."""
    u, rare = source.uniform(), source.if_positive(1 - 2 * p, p, 1 - p)
    odds = rare / (1 - rare)
    rarer = source.count(odds, (n + 1) * odds, source.if_positive(1 - 2 * p, u, 1 - u))
    return source.scored(
        source.if_positive(1 - 2 * p, rarer, n - rarer),
        lambda k: _times_log(source, k, p) + _times_log(source, n - k, 1 - p),
        [p, 1 - p],
    )


def _geometric(source: RandomSource, p: sp.Expr) -> sp.Expr:
    # 2 atanh(p / (2 - p)) is -log(1 - p), with no rounding of a small p.
    hazard = 2 * sp.atanh(p / (2 - p))
    failures = source.whole_part(-sp.log(source.uniform()) / hazard) if p != 1 else sp.S.Zero
    return 1 + source.scored(failures, lambda k: sp.log(p) + _times_log(source, k, 1 - p), [1 - p])


def _chance(p: sp.Expr) -> list[Margin]:
    return [Margin(each, False, "its probability must lie between 0 and 1") for each in (p, 1 - p)]


def _size_of_count(size: sp.Expr, name: str) -> list[Margin]:
    return [
        Margin(size, False, f"its {name} must not be negative"),
        Margin(
            _LARGEST_COUNT - size, False, f"its {name} must be at most 1e12; hy.Normal serves beyond that"
        ),
    ]


def _mean_or_rate(mean: sp.Expr) -> list[tuple[str, sp.Basic]]:
    above, below = sp.fraction(mean)
    is_rate = below != 1 and (above == 1 or (above.is_Float and not below.is_number))
    return [("rate", below / above) if is_rate else ("mean", mean)]


LAWS: dict[str, Law] = {
    "Uniform": Law(
        at_quantile=_between,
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
        shown=_mean_or_rate,
        at_quantile=lambda x, old, new: x * _ratio(new[0], old[0]),
    ),
    "Normal": Law(variate=_normal, margins=_spread, log_density=_normal_log_density, at_quantile=_shifted),
    "LogNormal": Law(
        at_quantile=lambda x, old, new: sp.exp(new[0]) * (x / sp.exp(old[0])) ** _ratio(new[1], old[1]),
        variate=lambda source, mu, sigma: sp.exp(_normal(source, mu, sigma)),
        margins=_spread,
        signed_by=_never_negative,
        log_density=lambda x, mu, sigma: _normal_log_density(sp.log(x), mu, sigma) - sp.log(x),
    ),
    "Weibull": Law(
        at_quantile=_powered,
        variate=lambda source, shape, scale: scale * source.exponential() ** (1 / shape),
        margins=_shape_and_scale,
        signed_by=_never_negative,
        log_density=lambda x, shape, scale: (
            sp.log(shape / scale) + (shape - 1) * sp.log(x / scale) - (x / scale) ** shape
        ),
    ),
    "Gamma": Law(
        at_quantile=lambda x, old, new: _powered(x, old, new) if old[0] == new[0] else None,
        variate=lambda source, shape, scale: scale * source.gamma(shape),
        margins=_shape_and_scale,
        signed_by=_never_negative,
        log_density=lambda x, shape, scale: (
            (shape - 1) * sp.log(x / scale) - x / scale - sp.log(scale) - sp.loggamma(shape)
        ),
    ),
    "Pareto": Law(
        at_quantile=_powered,
        variate=lambda source, shape, scale: scale * sp.exp(source.exponential() / shape),
        has_edge=True,
        margins=_shape_and_scale,
        signed_by=_never_negative,
    ),
    "Triangular": Law(
        variate=_triangular, has_edge=True, margins=_ordered, signed_by=_first, at_quantile=_between
    ),
    # It has no density here, since a draw that rounds to 1 would have an infinite score.
    "Beta": Law(
        variate=_beta,
        has_edge=True,
        margins=lambda a, b: [Margin(shape, True, "its shapes must be positive") for shape in (a, b)],
        signed_by=_never_negative,
    ),
    "Distribution": Law(
        variate=lambda source, least, median, edges, coefficients: source.tabulated(edges, coefficients),
        has_edge=True,
        signed_by=_first,
        shown=lambda least, median, edges, coefficients: [("median", sp.Float(f"{float(median):.6g}"))],
    ),
    "Poisson": Law(
        variate=_poisson, margins=lambda mean: _size_of_count(mean, "mean"), signed_by=_never_negative
    ),
    "Binomial": Law(
        variate=_binomial,
        margins=lambda n, p: [
            *_size_of_count(n, "number of trials"),
            Margin(sp.floor(n) - n, False, "its number of trials must be whole"),
            *_chance(p),
        ],
        signed_by=_never_negative,
    ),
    "Geometric": Law(
        variate=_geometric,
        margins=lambda p: [*_chance(p), Margin(p, True, "its probability must be positive")],
        signed_by=_never_negative,
    ),
    "Choice": Law(
        variate=lambda source, options, probabilities: source.one_of(options, probabilities),
        margins=lambda options, probabilities: probability_margins(probabilities),
        signed_by=_first,
    ),
    "Empirical": Law(variate=lambda source, options: source.one_of(options), signed_by=_first),
    "Sequence": Law(variate=lambda source, options, repeats: source.next_of(options), signed_by=_first),
}
