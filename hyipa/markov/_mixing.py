"""Policy iteration on dense matrices whose chains forget within a few steps.

There the potentials come from a few products with a vector, which cost far less than a factorisation. For any h, the
average lies between the least and the greatest entry of f + (P − I) h, so their spread is its error.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hyipa.markov._actions import TIE, Actions
from hyipa.markov._chain import Chain
from hyipa.markov._inputs import ROW_SUM_ERROR, Sparse

_MOST_SWEEPS, _MOST_POLICIES = 60, 30
_ERROR = 1e-13
"""Of the average, as a share of itself."""


class Found(NamedTuple):
    policy: np.ndarray
    chain: Chain
    history: list[float]


def solve_if_mixing(P: Any, actions: Actions, start: Any) -> Found | None:
    """None for anything else, a faulty matrix included."""
    states = actions.states
    matrices = list(P) if isinstance(P, list | tuple) or getattr(P, "ndim", 0) == 3 else []
    if len(matrices) != len(actions.cost) or not all(_is_dense(each, len(states)) for each in matrices):
        return None
    sums = np.array([matrix @ np.ones(len(states)) for matrix in matrices])
    if not (abs(sums - 1) <= ROW_SUM_ERROR)[actions.allowed].all() or not np.isfinite(sums).all():
        return None
    policy, history = actions.first(start), []
    moves, potentials = np.empty((len(states), len(states))), np.zeros(len(states))
    changed = np.ones(len(states), bool)
    for _ in range(_MOST_POLICIES):
        for action, matrix in enumerate(matrices):
            rows = np.flatnonzero(changed & (policy == action))
            moves[rows] = matrix[rows]
        average = _relax(potentials, moves, sums[policy, states], actions.cost[policy, states])
        # A state that all reach in one step shows that there is one closed class.
        if average is None or not moves.min(axis=0).any():
            return None
        history.append(average)
        drift = np.array([matrix @ potentials for matrix in matrices]) - sums * potentials
        error = TIE * (abs(actions.cost) + abs(average)) + TIE / 1000 * abs(potentials).max()
        better, _ = actions.improve(policy, [(actions.cost + drift, error)])
        if not (changed := better != policy).any():
            return Found(
                policy, Chain._of(_generator(moves), actions.cost[policy, states], is_balanced=True), history
            )
        policy = better
    return None


def _is_dense(matrix: Any, size: int) -> bool:
    is_table = type(matrix) is np.ndarray and matrix.dtype == float and matrix.shape == (size, size)
    return bool(is_table and np.count_nonzero(matrix[0]) > size / 4 and matrix.min() >= 0)


def _relax(potentials: np.ndarray, moves: np.ndarray, sums: np.ndarray, cost: np.ndarray) -> float | None:
    """Brings the potentials to those of this chain, and returns its average. None if that is slow."""
    spread = np.inf
    for _ in range(_MOST_SWEEPS):
        gains = cost + moves @ potentials - sums * potentials
        low, high = gains.min(), gains.max()
        if high - low <= _ERROR * min(abs(low), abs(high)):
            return float(low + high) / 2
        if not high - low < 0.8 * spread:
            break
        potentials += gains - gains[0]
        spread = high - low
    return None


def _generator(moves: np.ndarray) -> Sparse:
    """Takes over the matrix. SciPy's own conversion takes longer than the whole search."""
    from scipy import sparse

    size = len(moves)
    np.fill_diagonal(moves, 0)
    np.fill_diagonal(moves, -moves.sum(axis=1))
    index = np.int32 if size**2 < 2**31 else np.int64
    columns, starts = np.tile(np.arange(size, dtype=index), size), np.arange(size + 1, dtype=index) * size
    generator = sparse.csr_array((moves.ravel(), columns, starts), shape=moves.shape)
    generator.eliminate_zeros()
    return generator
