"""Differences in many parameters at once (Spall, 1992), by the rows of a Hadamard matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hyipa.optimize.region import Region


@dataclass(frozen=True)
class WideDifferences:
    """`widths` are half-widths, and 0 for the parameters that have another estimator."""

    region: Region
    widths: np.ndarray
    keeps_width: np.ndarray | bool = False
    """Whether a width holds even near a bound."""

    @property
    def columns(self) -> np.ndarray:
        return np.flatnonzero(self.widths)

    @property
    def pairs(self) -> int:
        """Of runs, for one sample of the gradient."""
        return 1 << (len(self.columns) - 1).bit_length() if len(self.columns) else 0

    def sample(
        self, x: np.ndarray, seed: int, values_at: Callable[[np.ndarray, int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the values around x, and their slopes. `values_at` takes a point and the number of its pair."""
        random, columns = np.random.default_rng([seed, 4]), self.columns
        # Another design each time, so that what third derivatives add to a slope averages out.
        design = linalg.hadamard(self.pairs)[:, random.permutation(self.pairs)[: len(columns)]]
        signs = np.zeros((self.pairs, len(x)))
        signs[:, columns] = design * random.choice([-1, 1], len(columns))
        low, high = self._ends(x)
        forth = np.array([values_at(np.where(row > 0, high, low), pair) for pair, row in enumerate(signs)])
        back = np.array([values_at(np.where(row > 0, low, high), pair) for pair, row in enumerate(signs)])
        rises = np.einsum("prc,pj->rcj", forth - back, signs[:, columns]) / self.pairs
        spans = (high - low)[columns]
        return (forth + back).mean(axis=0) / 2, rises / np.where(spans > 0, spans, np.inf)

    def _ends(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Near a bound they close in, since a lopsided difference is the slope of another point."""
        region = self.region
        room = np.minimum(x - region.low, region.high - x)
        widths = np.where(self.keeps_width, self.widths, np.clip(0.9 * room, self.widths / 3, self.widths))
        widths = np.where(region.whole & (widths > 0), np.maximum(np.round(widths), 1), widths)
        return region.short_of_bounds(x, x - widths), region.short_of_bounds(x, x + widths)
