"""Tabulates the quantile function of a SciPy law, so that drawing from it runs no Python."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hyipa.errors import ModelError, refuse

_SUBJECT = "hy.Distribution"
_TAIL = 1e-12
"""So much of the probability at each end gets the last value that is tabulated."""

_MISPLACED = 1e-9
"""The error allowed in the distribution function."""

_MOST_LISTED, _MOST_RUNS, _MOST_PIECES = 2**17, 500_000, 50_000

_NODES = np.linspace(0, 1, 7)
"""A cubic goes through every second of these points of its piece, and is tested at the others."""


class Quantiles(NamedTuple):
    """From each of `edges` to the next, the quantile at u is a polynomial in u − edge.

    With two coefficients it is a run of outcomes, and the second term is rounded down.
    """

    edges: np.ndarray
    coefficients: np.ndarray
    """[piece, power]"""


def tabulate(law: Any) -> Quantiles:
    from scipy import special, stats

    family = getattr(law, "dist", law)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete) or (family is law and family.numargs):
        fix = "Give a frozen SciPy law of one variable, such as scipy.stats.gamma(2, scale=3)."
        raise refuse(_SUBJECT, f"was given {type(law).__name__}. {fix}")
    try:
        median = law.median()
    except TypeError:
        median = None
    if median is None or np.ndim(median) or not np.isfinite(median):
        fix = "Give one valid number for each. To use a parameter, scale or shift the draw itself."
        raise refuse(_SUBJECT, f"cannot evaluate {family.name} at its arguments. {fix}")
    with np.errstate(all="ignore"):
        if isinstance(family, stats.rv_continuous):
            limit = -special.logit(_TAIL)
            return _cubics(law, median, special.expit(np.linspace(-limit, limit, 57)))
        if hasattr(family, "xk"):
            return _steps(family.xk + (law.support()[0] - family.xk[0]), family.pk)
        return _outcomes(law, median)


def _outcomes(law: Any, median: float) -> Quantiles:
    """The range grows until it gains no more, since SciPy's search for a far quantile can exhaust memory."""
    reach, held = 16, 0.0
    low, high = law.support()
    while reach <= _MOST_LISTED:
        values = median + np.arange(-round(min(reach, median - low)), round(min(reach, high - median)) + 1)
        masses = law.pmf(values)
        if held > 1 - 1e-6 and masses.sum() - held < _TAIL:
            return _steps(values, masses)
        reach, held = 2 * reach, masses.sum()
    return _runs(law, median)


def _runs(law: Any, median: float) -> Quantiles:
    """A wide law as runs of outcomes that are all but equally likely. A run is halved until they are."""
    lengths = 2.0 ** np.arange(1000)
    starts, widths = (
        np.concatenate([-2 * lengths, [-1, 0], lengths]),
        np.concatenate([lengths, [1, 1], lengths]),
    )
    done: list[np.ndarray] = []
    while len(starts):
        # Only masses are asked for, since SciPy may add them up one by one for a far probability.
        first, middle, beyond = np.nan_to_num(law.pmf(median + starts + np.outer([0, 0.5, 1], widths) // 1))
        by_simpson = widths * (first + 4 * middle + beyond) / 6 + (first - beyond) / 2
        masses = np.where(widths == 1, first, by_simpson)
        unevenness = widths * np.ptp([first, middle, beyond], axis=0)
        is_done = (widths == 1) | (unevenness <= np.clip(masses / 100, _TAIL / 10, 4 * _MISPLACED))
        done.append(np.array([starts, widths, masses])[:, is_done & (masses > _TAIL**2)])
        starts, widths = _halves(starts[~is_done], widths[~is_done])
        if len(starts) + sum(each.shape[1] for each in done) > _MOST_RUNS:
            raise _too_rough("masses")
    runs = np.concatenate(done, axis=1)
    starts, widths, masses = runs[:, np.argsort(runs[0])]
    if not abs(masses.sum() - 1) < 1e-5:
        raise _too_rough("masses")
    chances = masses / masses.sum()
    return Quantiles(
        np.append(0, np.cumsum(chances)[:-1]), np.column_stack([median + starts, widths / chances])
    )


def _halves(starts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.append(starts, starts + widths / 2), np.tile(widths / 2, 2)


def _too_rough(what: str) -> ModelError:
    fix = "Give hy.Empirical a large sample of it instead."
    return refuse(_SUBJECT, f"gets {what} from SciPy that are not finite, or too rough. {fix}")


def _steps(values: np.ndarray, masses: np.ndarray) -> Quantiles:
    values, masses = values[masses > 0], masses[masses > 0]
    return Quantiles(np.append(0, np.cumsum(masses)[:-1]) / masses.sum(), values[:, None].astype(float))


def _cubics(law: Any, median: float, grid: np.ndarray) -> Quantiles:
    """Each piece is halved until its error is negligible both in probability and in the mean."""
    spread, ends = law.ppf(0.9) - law.ppf(0.1), law.ppf(grid[[0, -1]])
    edges, pieces = [np.array([0, grid[-1]])], [np.outer(ends, [1, 0, 0, 0])]
    starts, widths = grid[:-1], np.diff(grid)
    powers = _NODES[:, None] ** np.arange(4)
    while len(starts):
        values = law.ppf(starts[:, None] + widths[:, None] * _NODES)
        if not np.isfinite(values).all() or len(starts) + sum(map(len, edges)) > _MOST_PIECES:
            raise _too_rough("quantiles")
        rises = values - values[:, :1]
        fits = np.linalg.solve(powers[::2], rises[:, ::2].T).T
        # A cubic that may turn round could leave the support, so a line stands in for it.
        _, linear, square, cubic = fits.T
        may_turn = np.min([linear, linear + square, linear + 2 * square + 3 * cubic], axis=0) < 0
        fits[may_turn] = np.outer(rises[may_turn, -1], [0, 1, 0, 0])
        errors = np.abs(fits @ powers.T - rises).max(axis=1) - 16 * np.spacing(np.abs(values).max(axis=1))
        rise = np.abs(rises[:, -1])
        # A tail with no mean is held to a share of its values, or to what the rounding of u allows.
        in_the_mean = np.maximum(_TAIL * spread, _MISPLACED * widths * np.abs(values[:, 0] - median))
        allowed = np.clip(in_the_mean, 1e-15 * rise, _MISPLACED * rise)
        is_done = (errors * widths <= allowed) | (errors < 1e-290) | (widths < _TAIL / 10)
        fits[:, 0] = values[:, 0]
        edges.append(starts[is_done])
        pieces.append((fits / widths[:, None] ** np.arange(4))[is_done])
        starts, widths = _halves(starts[~is_done], widths[~is_done])
    order = np.argsort(np.concatenate(edges))
    return Quantiles(np.concatenate(edges)[order], np.concatenate(pieces)[order])
