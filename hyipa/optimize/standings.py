"""Compares each design with the leader of a race, on the paths that both have run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hyipa.statistics import student_quantile

FEWEST_PATHS = 20
"""No design is judged on fewer."""

_ROUNDING = 1e-11
_TAIL_WEIGHT = 2
_RARE_SKEWNESS = 8
"""That of an event on about one path in 65."""

_QUIET_PATHS_IN_ALL, _QUIET_PATHS_EACH = 64_000, 2000


class Heat(NamedTuple):
    """The designs that have run equally many paths, and `costs[design, path]`."""

    designs: np.ndarray
    costs: np.ndarray

    def chosen(self, rows: np.ndarray) -> Heat:
        return Heat(self.designs[rows], self.costs[rows])


@dataclass(frozen=True)
class Standings:
    """Arrays over the designs."""

    leader: int
    counts: np.ndarray
    gaps: np.ndarray
    """How much worse than the leader each was, in the mean. NaN if it has no cost yet."""
    margins: np.ndarray
    """How far a gap may be from the truth. Infinite where the paths do not tell."""
    is_quiet: np.ndarray
    """Whether the gap was the same on every path."""
    is_twin: np.ndarray
    """Whether it was 0 on every path, as the leader's own is."""

    @property
    def is_beaten(self) -> np.ndarray:
        return np.asarray(self.gaps > self.margins)

    @property
    def is_judged(self) -> np.ndarray:
        return np.asarray((self.counts >= FEWEST_PATHS) | np.isfinite(self.margins))

    @property
    def ranking(self) -> np.ndarray:
        """The leader; its rivals, from those that went furthest; the beaten, by their gaps; and the unjudged.

        A budget sets aside only designs that look worse than those which go on to be judged.
        """
        is_beaten = self.is_beaten
        tiers = np.where(is_beaten, 2, np.where(self.is_judged, 1, 3))
        tiers[self.leader] = 0
        return np.lexsort((self.gaps, np.where(is_beaten, 0, -self.counts), tiers))


def filled(costs: np.ndarray) -> np.ndarray:
    """With ratios of 0/0 filled in along the last axis, as `gradients/undefined.py` explains."""
    is_defined = ~np.isnan(costs)
    if is_defined.all():
        return costs
    with np.errstate(invalid="ignore"):
        defined = is_defined.sum(axis=-1, keepdims=True)
        means = np.nansum(costs, axis=-1, keepdims=True) / defined
        return np.asarray(means + np.where(is_defined, costs - means, 0) * costs.shape[-1] / defined)


def quiet_count(designs: int, most_paths: float) -> float:
    """A gap that never varies may hide a rare event. How many paths each of that many designs must show it on."""
    return min(max(_QUIET_PATHS_IN_ALL, _QUIET_PATHS_EACH * designs), most_paths) / max(designs, 2)


def judge(heats: dict[int, Heat], size: int, risk: float, most_quiet_paths: float) -> Standings:
    """`risk` is the chance, at each count of paths, that the best of `size` designs is beaten there."""
    front = heats[max(heats)]
    row = int(np.nan_to_num(filled(front.costs).mean(axis=1), nan=np.inf).argmin())
    leader, leading = int(front.designs[row]), front.costs[row]
    counts, gaps, margins = np.zeros(size, int), np.full(size, np.nan), np.full(size, np.inf)
    is_quiet, is_twin = np.zeros(size, bool), np.zeros(size, bool)
    outliers, outlier_weights = np.zeros(size), np.zeros(size)
    rivals, rare_size = -1, 0.0
    for count, (designs, costs) in sorted(heats.items(), reverse=True):
        rivals += len(designs)
        own, common = filled(costs), filled(leading[:count])
        differences = own - common
        counts[designs], gaps[designs] = count, differences.mean(axis=1)
        if count < FEWEST_PATHS:
            continue
        noise = rounding(own, common)
        is_quiet[designs] = np.ptp(differences, axis=1) <= noise
        is_twin[designs] = np.abs(differences).max(axis=1) <= noise
        shape, quantile = _Shape.of(differences), -student_quantile(risk / max(rivals, 1), count - 1)
        student = quantile * shape.deviation / math.sqrt(count)
        margins[designs] = student + noise + _TAIL_WEIGHT * _unseen_tails(leading, count)
        # With this term for skew, Student's bound also nears Poisson's for a few large values.
        outliers[designs], outlier_weights[designs] = shape.outlier, quantile**2 / (2 * count)
        rare_size = max(rare_size, shape.rare_size)
    # A rare event that parted any design from the leader may yet part the others.
    outliers = np.maximum(outliers, rare_size)
    outliers[is_quiet] = max(rare_size, _Shape.of(filled(leading[None])).rare_size)
    margins += outlier_weights * outliers
    is_untried = is_quiet & (counts < quiet_count(is_quiet.sum(), most_quiet_paths))
    margins[is_twin | is_untried | np.isnan(margins)] = np.inf
    gaps[leader] = margins[leader] = 0
    is_twin[leader] = True
    return Standings(leader, counts, gaps, margins, is_quiet, is_twin)


def rounding(own: np.ndarray, leading: np.ndarray) -> np.ndarray:
    """For each row of costs, the difference from the leader's that may be rounding alone."""
    return np.asarray(_ROUNDING * np.maximum(np.abs(own).max(axis=1), np.abs(leading).max()))


class _Shape(NamedTuple):
    """Of each row of samples."""

    deviation: np.ndarray
    outlier: np.ndarray
    """The third central moment over the second: the size of a rare value, and 0 for a symmetric law."""

    @classmethod
    def of(cls, samples: np.ndarray) -> _Shape:
        deviations = samples - samples.mean(axis=1, keepdims=True)
        squares = deviations**2
        second, third = squares.sum(axis=1), (squares * deviations).sum(axis=1)
        freedom = max(samples.shape[1] - 1, 1)
        return cls(np.sqrt(second / freedom), np.abs(third) / np.where(second > 0, second, 1))

    @property
    def rare_size(self) -> float:
        return float(self.outlier.max(initial=0, where=self.outlier > _RARE_SKEWNESS * self.deviation))


def _unseen_tails(leading: np.ndarray, count: int) -> float:
    """The part of the leader's mean that lies outside all that its first `count` paths showed."""
    early = leading[:count]
    if np.isnan(early).all():
        return np.inf
    return float(np.nanmean(np.abs(leading - leading.clip(np.nanmin(early), np.nanmax(early)))))
