"""Removes states from a chain without ever subtracting (Grassmann, Taksar and Heyman, 1985).

A state's rate of leaving is always the sum of its moves, so a rare move keeps all its digits. While the chain is
sparse, states that are not neighbours go together. The rest go one by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hyipa.markov._inputs import Sparse, off_diagonal


class _Round(NamedTuple):
    """States that were removed together. Both lists count within the states that were left before."""

    removed: np.ndarray
    kept: np.ndarray
    leaving: np.ndarray
    exits: Sparse
    """The chance of each kept state after a removed one."""
    entries: Sparse
    """The rates from kept states to removed ones."""
    neighbours: Sparse


def _check_range(leaving: np.ndarray) -> None:
    limits = np.finfo(leaving.dtype)
    if not (leaving > limits.tiny / limits.eps).all():
        raise FloatingPointError("a rate of leaving underflows")


def _unlinked(links: Sparse, free: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Free states that have fewer links than any free neighbour, and so cause little fill."""
    degrees = np.diff(links.indptr)
    rank = np.where(free, degrees + random.random(len(free)), np.inf)
    least = np.full(len(free), np.inf)
    least[degrees > 0] = np.minimum.reduceat(rank[links.indices], links.indptr[:-1][degrees > 0])
    return free & (rank <= least)


class Elimination:
    """Solves with minus a generator, less the rows and columns of some `pins` that every state reaches.

    It computes in the type of `moves`, and raises FloatingPointError if that has too little range.
    `steps` gives differences along the moves, and between the further `pairs` of states.
    """

    def __init__(self, moves: Sparse, pins: np.ndarray, pairs: Sparse | None = None) -> None:
        from scipy import sparse

        free = np.ones(moves.shape[0], bool)
        free[pins] = False
        self._free, self._type = free, moves.dtype
        links = moves.astype(bool) if pairs is None else moves.astype(bool) + pairs.astype(bool)
        links = sparse.csr_array(links + links.T)
        self._rounds: list[_Round] = []
        # Ties are broken at random, as in order a long line of states would lose only one in each round.
        random = np.random.default_rng(0)
        while free.any() and len(free) > 64 and links.nnz < len(free) ** 2 / 20:
            chosen = _unlinked(links, free, random)
            removed, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            exits, staying, neighbours = moves[removed][:, kept], moves[kept], links[removed][:, kept]
            leaving, entries = exits.sum(axis=1), staying[:, removed]
            _check_range(leaving)
            exits.data /= leaving.repeat(np.diff(exits.indptr))
            self._rounds.append(_Round(removed, kept, leaving, exits, entries, neighbours))
            moves = off_diagonal(staying[:, kept] + entries @ exits)
            links = sparse.csr_array(links[kept][:, kept] + neighbours.T @ neighbours)
            free = free[kept]
        self._order = np.argsort(~free, kind="stable")
        self._leaving = np.zeros(free.sum(), self._type)
        self._links = links
        rest = self._order if free.any() else self._order[:0]
        self._table = self._one_by_one(moves[rest][:, rest].toarray())

    def _one_by_one(self, table: np.ndarray) -> np.ndarray:
        """Leaves each state's chances of exit right of the diagonal, and its rates of entry below it."""
        for k in range(len(self._leaving)):
            table[k, k + 1 :] += table[k, :k] @ table[:k, k + 1 :]
            table[k + 1 :, k] += table[k + 1 :, :k] @ table[:k, k]
            self._leaving[k] = table[k, k + 1 :].sum()
            _check_range(self._leaving[k : k + 1])
            table[k, k + 1 :] /= self._leaving[k]
        return table

    def _gather(self, right: np.ndarray, transposed: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Each state's part of the solution that comes from itself and the states removed before it."""
        values = np.zeros(len(self._free), self._type)
        values[self._free] = right
        parts = []
        for each in self._rounds:
            own = values[each.removed]
            parts.append(own / each.leaving)
            values = values[each.kept] + (own @ each.exits if transposed else each.entries @ parts[-1])
        values, table = values[self._order], self._table
        for k, leaving in enumerate(self._leaving):
            passed = table[k, k + 1 :] if transposed else table[k + 1 :, k] / leaving
            values[k + 1 :] += passed * values[k]
            values[k] /= leaving
        values[len(self._leaving) :] = 0
        return parts, values

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Both `right` and the result leave out the pins."""
        parts, last = self._gather(right, transposed)
        for k in reversed(range(len(self._leaving))):
            shares = self._table[k + 1 :, k] / self._leaving[k] if transposed else self._table[k, k + 1 :]
            last[k] += shares @ last[k + 1 :]
        known = last[self._order.argsort()]
        for each, part in zip(reversed(self._rounds), reversed(parts), strict=True):
            values = np.empty(len(each.kept) + len(each.removed), self._type)
            values[each.kept] = known
            later = known @ each.entries / each.leaving if transposed else each.exits @ known
            values[each.removed] = part + later
            known = values
        return known[self._free]

    def steps(self, right: np.ndarray, at_pins: np.ndarray) -> Sparse:
        """x[i] - x[j] for linked states, where x solves with `right` and has the values `at_pins`, by state.

        It never forms x, which can be so large that its rounding exceeds the steps.
        """
        from scipy import sparse

        parts, last = self._gather(right, False)
        count, (tails, heads) = len(self._leaving), self._links.nonzero()
        if count:
            table = np.zeros_like(self._table)
            table[count:, count:] = at_pins[:, None] - at_pins
            for k in reversed(range(count)):
                table[k, k + 1 :] = last[k] + self._table[k, k + 1 :] @ table[k + 1 :, k + 1 :]
                table[k + 1 :, k] = -table[k, k + 1 :]
            places = self._order.argsort()
            found = table[places[tails], places[heads]]
        else:
            found = at_pins[tails] - at_pins[heads]
        steps = sparse.csr_array((found, (tails, heads)), self._links.shape, self._type)
        for each, part in zip(reversed(self._rounds), reversed(parts), strict=True):
            new = (each.exits @ steps).multiply(each.neighbours) + sparse.diags_array(part) @ each.neighbours
            places = np.concatenate([each.kept, each.removed]).argsort()
            steps = sparse.block_array([[steps, -new.T], [new, None]], format="csr")[places][:, places]
        return steps
