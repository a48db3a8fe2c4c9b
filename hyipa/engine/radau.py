"""The coefficients of Radau IIA collocation."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from hyipa.engine.codes import PROBE_NODE, STAGES
from hyipa.native import LANES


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


@functools.cache
def stage_tableau() -> np.ndarray:
    """Matrices that act on vectors of stages, by columns, the eigenvalues of A⁻¹, and two rows.

    They are −A⁻¹; the maps to its eigenvectors' coordinates and back; and those from values at the nodes to
    values at the nodes of the first half, and to coefficients. Of two conjugates, one is kept.
    The rows give the value and the slope at the probe.
    """
    nodes, matrix, to_coefficients = np.split(radau_tableau(), [STAGES, STAGES * (1 + STAGES)])
    inverse = np.linalg.inv(matrix.reshape(STAGES, STAGES))
    values, vectors = np.linalg.eig(inverse)
    kept = np.argsort(-values.imag)[: LANES // 2]
    to_modes = np.ascontiguousarray(np.linalg.inv(vectors)[kept].T).view(float).T[:STAGES]
    weighted = vectors[:, kept].conj() * np.where(values[kept].imag > 0, 2, 1)
    from_modes = np.ascontiguousarray(weighted).view(float)[:, :STAGES]
    first_half, probe = np.empty((STAGES, STAGES)), np.zeros((2, LANES))
    for j, node in enumerate(nodes):
        others = np.append(np.delete(nodes, j), 0.0)
        first_half[:, j] = np.prod((nodes[:, None] / 2 - others) / (node - others), axis=-1)
        probe[:, j] = np.prod((PROBE_NODE - others) / (node - others))
        probe[1, j] *= np.sum(1 / (PROBE_NODE - others))
    matrices = [-inverse, to_modes, from_modes, first_half, to_coefficients.reshape(STAGES, STAGES)]
    columns = np.pad(np.transpose(matrices, (0, 2, 1)), [(0, 0), (0, 0), (0, LANES - STAGES)], "edge")
    columns[1, :, STAGES:] = 0.0  # The last mode is real. Elsewhere the spare lane repeats the last stage.
    return np.concatenate([columns.ravel(), values[kept].view(float), probe.ravel()])
