"""One entry of a gradient, and which estimator gave it."""

from __future__ import annotations

import math

import numpy as np

from hyipa.statistics import Statistic

IPA, LIKELIHOOD_RATIO, PHANTOMS, DIFFERENCES = "ipa", "likelihood-ratio", "phantoms", "finite-difference"


class Derivative(Statistic):
    """An estimate of the derivative of a mean cost in one parameter.

    Attributes
    ----------
    mean, low, high, samples
        As for a cost.
    stderr
        Its standard error. That of differences allows for curvature too.
    method
        The estimator that gave it: "ipa", "likelihood-ratio", "phantoms" or "finite-difference".
    reason
        Why that one, and after a semicolon how. It begins with "unchecked" if nothing tested IPA for bias.
    """

    _least_half_width = 0.0
    _treads: tuple[float, float] | None = None
    """Where the mean moves in steps, the two values between which this is its slope."""

    def __init__(self, samples: np.ndarray, method: str, reason: str = "", allowance: float = 0.0) -> None:
        super().__init__(samples, allowance)
        self.method, self.reason = method, reason

    def _widen(self, half_width: float) -> None:
        self._least_half_width = half_width

    @property
    def _half_width(self) -> float:
        return max(super()._half_width, self._least_half_width)

    @property
    def _source(self) -> str:
        """The estimator and the reason, in brief."""
        return f"{self.method}: {self.reason.partition(';')[0]}" if self.reason else self.method


def allowance_for_rarity(samples: np.ndarray) -> float:
    """A few samples that differ from the rest understate the variance, so it is taken as if two more did."""
    deviations = samples - np.median(samples)
    rare = deviations[np.abs(deviations) > 1e-6 * np.abs(deviations).max()]
    return math.sqrt(2 * np.mean(rare**2)) / len(samples) if 0 < len(rare) < len(samples) / 2 else 0.0
