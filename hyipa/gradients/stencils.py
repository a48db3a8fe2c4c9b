"""Finite differences of any sampled quantity.

The difference over a step h is corrected by that over 2h or 3h, which cancels the curvature (Richardson's
extrapolation). That is exact only for a smooth mean, so a share of the correction goes into the interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyipa.errors import SimulationError
from hyipa.gradients.derivative import allowance_for_rarity

Sampler = Callable[[float, int], np.ndarray]
"""[sample, output] at one value of the parameter, on common random numbers, for that many samples."""

SMOOTH, ROUGH = 0.6, 2.0
"""How much of the correction goes into the interval. Where the mean's curvature may jump, as it does at the edge
of a density, the error of a difference falls only as its step, and the correction mends a third of it."""

_FEWEST_OUTER = 64
"""The correction varies little, so only some of the samples take it, but this many at least."""

_MOST_ATTEMPTS = 5

_FINER = (1 / 3.7, 1 / 15)
"""The shares of a step at which its result is tested. They divide no period that the step does."""

_TESTS = ((1 / 16, 1.5), (1 / 4, 2.2), (1, 3.0))
"""Each takes this share of the samples, and leads to the next if it is off by so many standard errors."""


class Axis(NamedTuple):
    """A parameter's value and bounds, and a first guess at the scale of its changes."""

    value: float
    low: float
    high: float
    size: float


class Stencil(NamedTuple):
    """A step to both sides of a value or, if `side` is 1 or -1, to that side alone."""

    value: float
    step: float
    side: int = 0
    outer: int = 2
    """How many times wider the step is that corrects it."""
    doubt: float = ROUGH

    @property
    def ends(self) -> tuple[float, float]:
        return self.value - self.step * (self.side <= 0), self.value + self.step * (self.side >= 0)

    @property
    def order(self) -> int:
        """The power of the step in the error of the plain difference."""
        return 1 if self.side else 2

    @property
    def extrapolation(self) -> float:
        """The share of the gap between the two differences that is the narrower one's error."""
        return 1 / (self.outer**self.order - 1)

    def scaled(self, factor: float) -> Stencil:
        return self._replace(step=self.step * factor)

    def difference(self, sample: Sampler, count: int) -> np.ndarray:
        low, high = self.ends
        return (sample(high, count) - sample(low, count)) / (high - low)


class Differences(NamedTuple):
    samples: np.ndarray
    """[sample, output], with the curvature cancelled."""
    allowances: np.ndarray
    stencil: Stencil


def differentiate(sample: Sampler, stencil: Stencil, count: int) -> Differences:
    """The step is narrowed if these samples show more curvature than the pilot did, or the model fails."""
    outer_count = max(count // stencil.outer**2, min(count, _FEWEST_OUTER))
    for retries in reversed(range(_MOST_ATTEMPTS)):
        try:
            plain = stencil.difference(sample, count)
            gaps = plain[:outer_count] - stencil.scaled(stencil.outer).difference(sample, outer_count)
        except SimulationError:
            if not retries:
                raise
            stencil = stencil.scaled(0.4)
            continue
        samples, corrections = plain.copy(), gaps * stencil.extrapolation
        samples[:outer_count] += corrections * (count / outer_count)
        correction = np.abs(corrections.mean(axis=0))
        noise = standard_errors(corrections)
        excess = correction - 2.5 * noise - standard_errors(samples) / stencil.doubt
        if not retries:
            break
        if (excess > 1e-9 * np.abs(samples).max(axis=0)).any():
            stencil = stencil.scaled(0.5)
        elif narrower := _contradiction(sample, stencil, plain, gaps, stencil.doubt * correction):
            stencil = narrower
        else:
            break
    correction = np.sqrt(np.maximum(correction**2 - noise**2 / 2, 0))
    rarity = [allowance_for_rarity(column) for column in samples.T]
    return Differences(samples, np.hypot(stencil.doubt * correction, rarity), stencil)


def _contradiction(
    sample: Sampler, stencil: Stencil, samples: np.ndarray, gaps: np.ndarray, allowance: np.ndarray
) -> Stencil | None:
    """A far narrower step that gives another slope, as where the mean ripples and this step spans the ripples."""
    tolerance = allowance + 1e-6 * np.abs(samples.mean(axis=0))
    for factor in _FINER:
        finer = stencil.scaled(factor)
        for share, errors in _TESTS:
            count = max(int(share * len(samples)), min(len(samples), _FEWEST_OUTER // 4))
            try:
                changes = finer.difference(sample, count) - samples[:count]
            except SimulationError:
                break
            # The correction is the change that is to be expected.
            off = np.abs(changes.mean(axis=0) - stencil.extrapolation * gaps.mean(axis=0))
            # Jumps too rare for the narrow step to meet still vary as the wide step says.
            variance = np.maximum(changes.var(axis=0), gaps.var(axis=0) / factor)
            if (off <= errors * np.sqrt(variance / count) + tolerance).all():
                break
        else:
            return finer
    return None


def standard_errors(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0) / math.sqrt(max(len(samples) - 1, 1))
