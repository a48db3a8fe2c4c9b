"""Means with their confidence intervals: over independent paths, or along one path."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hyipa.display.numbers import rounded
from hyipa.storage import stored


@functools.cache
def student_quantile(probability: float, freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, probability))


class Interval:
    """Gives a `mean` with a `stderr` its 95% confidence interval, by Student's t."""

    if TYPE_CHECKING:

        @property
        def mean(self) -> float: ...
        @property
        def stderr(self) -> float: ...

    @property
    def _freedom(self) -> int:
        raise NotImplementedError

    @property
    def low(self) -> float:
        return self.mean - self._half_width

    @property
    def high(self) -> float:
        return self.mean + self._half_width

    @property
    def _half_width(self) -> float:
        return student_quantile(0.975, self._freedom) * self.stderr

    def __float__(self) -> float:
        return self.mean


def mean_text(statistic: Interval) -> str:
    return rounded(statistic.mean, statistic.stderr)


def interval_text(statistic: Interval) -> str:
    if math.isnan(statistic.stderr):
        return "needs 2 paths"
    return f"{rounded(statistic.low, statistic.stderr)} to {rounded(statistic.high, statistic.stderr)}"


@stored
class Statistic(Interval):
    """A mean over independent paths.

    Attributes
    ----------
    mean, stderr
        The sample mean and its standard error, which is NaN for a single path.
    low, high
        The ends of its 95% confidence interval, by Student's t.
    samples
        The value on each path.
    """

    _allowance = 0.0
    """An error that the spread of the samples does not show."""

    def __init__(self, samples: np.ndarray, allowance: float = 0.0) -> None:
        self.samples, self._allowance = samples, allowance

    @functools.cached_property
    def mean(self) -> float:
        return float(self.samples.mean())

    @functools.cached_property
    def stderr(self) -> float:
        count = len(self.samples)
        if count < 2 or not math.isfinite(self.mean):
            return math.nan
        return math.hypot(
            float((self.samples - self.samples[0]).std(ddof=1)) / math.sqrt(count), self._allowance
        )

    @property
    def _freedom(self) -> int:
        return len(self.samples) - 1

    def __repr__(self) -> str:
        return f"{mean_text(self)} (95%: {interval_text(self)})"


@stored
@dataclass(frozen=True, repr=False)
class BatchMean(Interval):
    """A mean over one path, cut into batches.

    With batch sums Y_b and weights n_b, the mean is m = sum Y_b / sum n_b. Its variance is estimated as for
    a regenerative ratio, by B / (B - 1) sum (Y_b - m n_b)^2 / (sum n_b)^2. For a smooth function of such
    means it comes from the jackknife.

    Attributes
    ----------
    mean, stderr
        The mean and its standard error, which is NaN for a single batch.
    low, high
        The ends of its 95% confidence interval, by Student's t.
    batches
        How many batches the path gave.
    """

    mean: float
    stderr: float
    batches: int

    @property
    def _freedom(self) -> int:
        return self.batches - 1

    def __repr__(self) -> str:
        if self.batches < 2:
            return f"{self.mean + 0.0:.6g} (too few busy periods for an interval)"
        low, high = rounded(self.low, self.stderr), rounded(self.high, self.stderr)
        return f"{mean_text(self)} (95%: {low} to {high})"


def batch_mean(sums: np.ndarray, weights: np.ndarray) -> BatchMean:
    # Jobs that all come at one instant span no time, and their sums over time are 0.
    count, total = len(sums), float(weights.sum()) or 1.0
    mean = float(sums.sum()) / total
    spread = math.hypot(*(sums - mean * weights)) / total
    return BatchMean(mean, spread * math.sqrt(count / (count - 1)) if count > 1 else math.nan, count)


def jackknife(whole: float, without: np.ndarray) -> BatchMean:
    """An estimate, with the error that its values `without` each batch in turn imply."""
    return BatchMean(float(whole), math.sqrt((len(without) - 1) * without.var()), len(without))
