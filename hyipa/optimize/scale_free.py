"""Steps of stochastic approximation that need no scale of the cost or of the parameters.

Each slope is divided by its recent size, and each parameter has a *gain*, the length of its usual step. That grows
while the parameter keeps its direction and shrinks when it turns round (Kesten, 1958). The steps' recent drift is
added to each, which speeds the way along a narrow valley.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyipa.optimize.region import Region, Row

_FIRST_GAIN, _LONGEST_STEP, _CLIFF = 0.05, 3.0, 3.0
"""As a share of the parameter's scale, in gains, and in a slope's recent size."""

_KEENNESS, _KEEN_STEPS, _CAUTION = 0.4, 20, 1.3
"""How fast a gain changes at first, after how many steps that has begun to fade, and how much faster it falls."""

_NEWS, _PUSH, _PUSHED_STEPS = 0.1, 2.0, 50
"""The weight of a move in the drift, how many drifts are added to a move, and after how many steps in full."""

_LEAST_GAIN, _MOST_OWED = 0.03, 9.0
"""Under differences: the least gain as a share of their width, and in gains how much of a step may be put off."""

_REACH, _LUCKY_RUN, _HASTE = 0.25, 4, 1.3
"""A difference says nothing of what lies beyond its length, so a step keeps within that share of the scale.
Once a parameter has kept its direction for more steps than luck explains, that grows by a factor at each."""


def scale_free_step(
    region: Region,
    x: np.ndarray,
    gradient: np.ndarray,
    memory: dict[str, Any],
    walls: Sequence[Row] = (),
    widths: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, dict[str, Any]]:
    """The move from x, along `walls`, and the memory after it. `widths` are those of any differences."""
    # A search that the first release began has counted its turns instead.
    first_gains = _FIRST_GAIN * region.scale / (1 + memory.get("turns", 0)) ** 0.6
    gains, count = np.array(memory.get("gains", first_gains)), memory.get("count", 0) + 1
    sizes, last, drift = (np.array(memory.get(name, np.zeros(len(x)))) for name in ("sizes", "step", "drift"))
    sizes = np.where(sizes > 0, np.maximum(sizes, 1e-6 * np.abs(gradient)), np.abs(gradient))
    if not sizes.any():
        return np.zeros(len(x)), memory
    rates = gains / np.maximum(sizes, 1e-6 * (gains * sizes).max() / gains)
    metric = np.sqrt(rates * (gains * sizes).max())
    move = _projected(region, x, -rates * gradient, metric, walls)
    # What a constraint holds back is not felt.
    felt = np.minimum(np.abs(move) / rates, 5 * sizes)
    # A slope far steeper than usual that faces the drift is a cliff. To glide down to it again with the same gain
    # would look like progress, and the search would bounce for ever.
    push = np.abs(move) / gains
    is_cliff = (push > _CLIFF) & (move * drift < 0)
    gains = np.where(is_cliff, gains / np.clip(push / _CLIFF, 1, 4), gains)
    drift = np.where(is_cliff, 0, drift) * (1 if gradient.any() else 0.5)
    # A difference is large on the few paths that jump. To cut those short would bias it, so the rest is taken later.
    wanted = move + np.array(memory.get("owed", 0.0))
    move = wanted / max(np.abs(wanted / gains).max() / _LONGEST_STEP, 1)
    owed = np.where(widths, np.clip(wanted - move, -_MOST_OWED * gains, _MOST_OWED * gains), 0)
    step, weight = move / gains, max(1 / (3 + count / 10), 0.05)
    sizes = np.where(np.abs(step) > 1e-6, np.sqrt((1 - weight) * sizes**2 + weight * felt**2), sizes)
    agreement = np.clip(step * last, -1, 1)
    keenness = _KEENNESS / np.sqrt(1 + count / _KEEN_STEPS) * np.where(agreement < 0, _CAUTION, 1)
    gains = gains * np.exp(keenness * agreement)
    gains = np.minimum(gains, np.maximum(region.high - region.low, region.scale) / 4)
    runs = np.where(step * last > 0, np.array(memory.get("runs", 0)) + 1, 0)
    reach = np.where(widths, _REACH * region.scale * _HASTE ** np.clip(runs - _LUCKY_RUN, 0, 100), np.inf)
    gains = np.clip(gains, _LEAST_GAIN * widths, reach / 2)
    move = np.clip(move, -reach, reach)
    drift = drift + _NEWS * (move - drift)
    pushed = np.clip(move + _PUSH * min(count / _PUSHED_STEPS, 1) * drift, -reach, reach)
    move = _projected(region, x, pushed, metric, walls)
    learnt = {"gains": gains, "sizes": sizes, "step": step, "drift": drift, "owed": owed, "runs": runs}
    return move, memory | {"count": count} | {name: each.tolist() for name, each in learnt.items()}


def _projected(
    region: Region, x: np.ndarray, move: np.ndarray, metric: np.ndarray, walls: Sequence[Row]
) -> np.ndarray:
    """Only a projection in the metric of the steps leaves a constrained optimum where it is."""
    scaled = region.rescaled(metric)
    if not walls:
        return scaled.project(x + move) - x
    rows = [(slope / region.scale * metric, gap, is_equality) for slope, gap, is_equality in walls]
    return np.asarray(metric * scaled.best_step(x, -move / metric, np.eye(len(x)), np.inf, rows))
