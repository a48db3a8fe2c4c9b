"""IPA: the derivative of the sample cost, with the likelihood-ratio term of the discrete draws."""

from __future__ import annotations

import numpy as np

from hyipa.gradients.derivative import IPA, Derivative
from hyipa.runtime.running import Outcomes


def gradient_samples(outcomes: Outcomes) -> np.ndarray:
    """[path, cost, parameter]: the sample derivative plus (cost - baseline) * score."""
    pathwise, score, costs = outcomes.derivatives[:, :-1], outcomes.derivatives[:, -1:], outcomes.costs
    if not score.any():
        return pathwise
    # The mean of the other paths is a baseline that lowers the variance and adds no bias.
    baseline = (costs.sum(axis=0) - costs) / max(len(costs) - 1, 1)
    return pathwise + (costs - baseline)[:, :, None] * score


def pathwise_derivatives(outcomes: Outcomes, reason: str = "unchecked; as asked") -> list[list[Derivative]]:
    """[cost][parameter]"""
    samples = gradient_samples(outcomes)
    return [[Derivative(each, IPA, reason) for each in row.T] for row in np.moveaxis(samples, 1, 0)]
