"""Batches of whole busy periods."""

from __future__ import annotations

import numpy as np

from hyipa.arrays import whole
from hyipa.statistics import BatchMean, batch_mean


def batch_edges(backlog: np.ndarray, batches: int) -> np.ndarray:
    """The first job of each batch, then the number of jobs. Cuts wait for a busy period to start."""
    count = len(backlog)
    starts = np.append(np.flatnonzero(backlog <= 0), count)
    even = np.linspace(0, count, min(whole("batches", batches, 2), count) + 1)
    return np.unique(starts[np.searchsorted(starts, even)])


def job_mean(terms: np.ndarray, edges: np.ndarray) -> BatchMean:
    return batch_mean(np.add.reduceat(terms, edges[:-1], dtype=float), np.diff(edges))
