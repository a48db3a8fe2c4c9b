"""Keeps the small steps of a search on its limits, when each step sees them only through much noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from hyipa.optimize.problem import Problem
from hyipa.optimize.scale_free import scale_free_step
from hyipa.optimize.sources import Sample

_NEWS, _REPAIRED, _NEAR = 0.15, 0.3, 0.06
"""The weight of a sample in the recent means; the share of a gap that a step closes; and how near a limit binds."""

_MOST_HASTE, _CAUTIOUS_STEPS = 16, 30

TOWARDS_BOUND = 0.5
"""The share of the way to a bound that a step may go in search of a limit. A cost often has a pole there."""


def limited_step(
    problem: Problem, x: np.ndarray, here: Sample, memory: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    """A move along the limits that bind, and one towards them. Recent means say which do, and how they lie."""
    region, values, slopes = problem.region, here.values.mean(axis=0), here.slopes.mean(axis=0)
    recent_values, recent_slopes = (
        np.array(memory.get(*each)) for each in (("values", values), ("slopes", slopes))
    )
    rows = problem.limit_rows(x, recent_values, recent_slopes)
    nearby = [(slope, gap + _NEAR * np.abs(slope).sum(), is_equality) for slope, gap, is_equality in rows]
    multipliers = problem.multipliers(x, recent_slopes[0] * region.scale, nearby)
    binding = [
        (slope, gap)
        for (slope, recent_gap, is_equality), multiplier, gap in zip(
            rows, multipliers, problem.gaps(x, values), strict=True
        )
        if slope.any() and (is_equality or multiplier > 0 or recent_gap > 0)
    ]
    gradient = problem.lagrangian(slopes[None], multipliers)[0] / region.scale
    move, memory = scale_free_step(region, x, gradient, memory, [(slope, 0.0, True) for slope, _ in binding])
    move /= max(np.abs(move / region.scale).max() / _NEAR, 1)
    haste = memory.get("haste", 1.0)
    if binding:
        reaches = [haste * _NEAR * np.abs(slope).sum() for slope, _ in binding]
        repairs = [
            (a, np.clip(_REPAIRED * gap, -reach, reach), True)
            for (a, gap), reach in zip(binding, reaches, strict=True)
        ]
        move += region.scale * region.best_step(
            region.project(x + move), np.zeros(len(x)), np.eye(len(x)), 2 * haste * _NEAR, repairs
        )
    # The way to a limit that stays far out of reach is taken in ever longer steps.
    is_far = any(_REPAIRED * gap > haste * _NEAR * np.abs(slope).sum() > 0 for slope, gap, _ in rows)
    haste = min(1.3 * haste, _MOST_HASTE) if is_far else max(haste / 2, 1)
    if is_far or memory.get("count", 0) <= _CAUTIOUS_STEPS:
        move = region.short_of_bounds(x, x + move, TOWARDS_BOUND) - x
    # Values are carried to the new point along their slopes.
    recent_slopes += _NEWS * (slopes - recent_slopes)
    recent_values += _NEWS * (values - recent_values) + recent_slopes @ move
    return move, memory | {"haste": haste, "values": recent_values.tolist(), "slopes": recent_slopes.tolist()}
