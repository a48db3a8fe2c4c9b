"""Settles whole-numbered parameters by paired comparisons with their neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hyipa.errors import SimulationError, refuse
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Region
from hyipa.optimize.searches import beyond_noise
from hyipa.optimize.sources import named
from hyipa.statistics import Statistic
from hyipa.storage import stored


@stored
@dataclass(frozen=True)
class Neighbour:
    """Other whole `parameters`, and the `difference` of their cost from the answer's, on common random numbers."""

    parameters: dict[str, float]
    difference: Statistic


def _neighbours(region: Region, x: np.ndarray) -> Iterator[np.ndarray]:
    """One more or one less; under a budget, also one moved from here to there."""
    units = np.eye(len(x))[region.whole]
    swaps = [a - b for a, b in itertools.permutations(units, 2)] if region.linear or region.limits else []
    return (x + move for move in [*units, *-units, *swaps] if region.allows(x + move))


def nearest_allowed(region: Region, x: np.ndarray) -> np.ndarray:
    if region.allows(region.rounded(x)):
        return region.rounded(x)
    # Each whole parameter goes to its floor or its ceiling, whichever set is nearest; the others may move to fit.
    floor = np.where(region.whole, np.floor(x), 0)
    bounds = optimize.Bounds(
        np.where(region.whole, 0, region.low),
        np.where(region.whole, np.minimum(1, region.high - floor), region.high),
    )
    rows = [(c.parameters, -(c.parameters @ floor + c.offset), c.is_equality) for c in region.linear]
    constraints = [optimize.LinearConstraint(a, b if equal else -np.inf, b) for a, b, equal in rows]
    solved = optimize.milp(
        region.whole * (1 - 2 * (x - floor)), integrality=region.whole, bounds=bounds, constraints=constraints
    )
    if not solved.success:
        raise refuse(
            "the search", f"ended at {x.tolist()}, and no whole numbers near it meet the constraints."
        )
    return region.rounded(floor + solved.x)


def settle(
    problem: Problem, x: np.ndarray, seed: int, paths: int
) -> tuple[np.ndarray, list[Neighbour], bool]:
    """Move to the best neighbour until none is better. The flag says whether it got that far."""
    region, seen = problem.region, dict[tuple[float, ...], np.ndarray | None]()

    def values(point: np.ndarray) -> np.ndarray | None:
        if tuple(point) not in seen:
            try:
                seen[tuple(point)] = problem.source.sample(point, seed, paths, slopes=False).values
            except SimulationError:
                if not seen:
                    raise
                seen[tuple(point)] = None
        return seen[tuple(point)]

    def merit(point: np.ndarray) -> tuple[float, float]:
        if (sample := values(point)) is None:
            return np.inf, np.inf
        return problem.misses(point, sample).sum(), sample[:, 0].mean()

    def is_better(point: np.ndarray) -> bool:
        """The search has put many more paths into x than a comparison has, so noise must not move it."""
        own, other = values(x), values(point)
        if own is None or other is None or not merit(point) < merit(x):
            return False
        return merit(point)[0] < merit(x)[0] or beyond_noise(own[:, 0] - other[:, 0])

    x = nearest_allowed(region, x)
    try:
        values(x)
        for _ in range(200):
            best = min(filter(is_better, _neighbours(region, x)), key=merit, default=x)
            if is_settled := best is x:
                break
            x = best
        compared = [(p, other) for p in _neighbours(region, x) if (other := values(p)) is not None]
    except OutOfBudget:
        return x, [], False
    own = values(x)
    assert own is not None
    return (
        x,
        [
            Neighbour(named(region.names, p, region.whole), Statistic(problem.sign * (v - own)[:, 0]))
            for p, v in compared
        ],
        is_settled,
    )
