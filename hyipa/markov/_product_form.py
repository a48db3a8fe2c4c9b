"""The product form of a closed network, by convolution, in logarithms so as not to overflow."""

from __future__ import annotations

import itertools

import numpy as np

from hyipa.storage import stored


def _convolve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    result = np.empty(len(left))
    for total in range(len(left)):
        terms = left[: total + 1] + right[total::-1]
        peak = terms.max()
        result[total] = peak + np.log(np.exp(terms - peak).sum())
    return result


@stored
class ProductForm:
    """π(n) is proportional to the product over servers i, and k up to n_i, of visits[i] / rates[i, k - 1]."""

    def __init__(self, visits: np.ndarray, rates: np.ndarray) -> None:
        self._logs = np.pad(np.log(visits[:, None] / rates).cumsum(axis=1), ((0, 0), (1, 0)))
        self._before = list(itertools.accumulate(self._logs, _convolve))
        self._constants = self._before[-1]
        self.throughput = visits * np.exp(self._constants[-2] - self._constants[-1])

    def law(self, states: np.ndarray) -> np.ndarray:
        return np.exp(self._logs[np.arange(len(self._logs)), states].sum(axis=1) - self._constants[-1])

    def queue_lengths(self) -> np.ndarray:
        after = list(itertools.accumulate(self._logs[:0:-1], _convolve))[::-1]
        others = np.array([after[0], *map(_convolve, self._before, after[1:]), self._before[-2]])
        return np.exp(self._logs + others[:, ::-1] - self._constants[-1]) @ np.arange(len(self._constants))
