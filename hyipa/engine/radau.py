"""The coefficients of Radau IIA collocation."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from hyipa.engine.codes import STAGES


@functools.cache
def radau_tableau() -> np.ndarray:
    """The nodes c, the matrix A, and the matrix that turns values at the nodes into coefficients."""
    stages = STAGES
    radau = Legendre.basis(stages, domain=[0, 1]) - Legendre.basis(stages - 1, domain=[0, 1])
    nodes = np.append(np.sort(radau.roots().real)[:-1], 1.0)
    points, weights = np.polynomial.legendre.leggauss(stages)
    matrix, to_coefficients = np.empty((stages, stages)), np.empty((stages, stages))
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        # Products and quadrature keep the matrix accurate, where a Vandermonde solve would lose 4 digits.
        abscissae = np.outer(nodes, (points + 1) / 2)
        matrix[:, j] = (
            np.prod((abscissae[..., None] - others) / (node - others), axis=-1) @ weights * nodes / 2
        )
        to_coefficients[:, j] = Polynomial.fromroots(others).coef / (node * np.prod(node - others))
    return np.concatenate([nodes, matrix.ravel(), to_coefficients.ravel()])
