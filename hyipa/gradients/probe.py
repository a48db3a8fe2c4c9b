"""Looks for jumps of the sample cost, which IPA misses, by moving many parameters at once.

Some paths are run again a little way off, each along its own *ray* in the space of parameters. While a
cost's slope only rises or only falls along a ray, the secant lies between the slopes at the two ends. What
lies outside is *unexplained*. The rays with most of it are bisected: a kink's share vanishes, and a jump's stays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hyipa.engine import codes
from hyipa.runtime.job import Job, Variations
from hyipa.runtime.running import Outcomes, Runner

OFF_MIDDLE = 0.4967
"""Where a bisection cuts, so that no point lands on a round number at which events tie."""

_BISECTIONS_OF_ALL, _MOST_BISECTIONS, _MOST_UNMASKINGS = 3, 48, 12
_STEEPEST = 3000.0
"""A rise this many times steeper than its surroundings is as bad as a jump, even if it is smooth."""


class Rays(NamedTuple):
    paths: np.ndarray
    moves: np.ndarray
    """[ray, parameter]: from the nominal values to the ray's far end."""

    def chosen(self, rays: np.ndarray) -> Rays:
        return Rays(self.paths[rays], self.moves[rays])


class Points(NamedTuple):
    """One point on each of some rays: how far along, and [ray, cost] the costs and their slopes along the ray."""

    shares: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray

    def chosen(self, rays: np.ndarray) -> Points:
        return Points(*(each[rays] for each in self))

    def where(self, mine: np.ndarray, other: Points) -> Points:
        shares = np.where(mine, self.shares, other.shares)
        return Points(
            shares, *(np.where(mine[:, None], a, b) for a, b in zip(self[1:], other[1:], strict=True))
        )


class Jump(NamedTuple):
    """On one path, the costs change by `sizes` between two shares of a move."""

    path: int
    move: np.ndarray
    before: float
    after: float
    sizes: np.ndarray
    costs: np.ndarray
    """Which costs do jump."""


@dataclass(frozen=True)
class Findings:
    jumps: list[Jump]
    unexplained: np.ndarray
    """[ray, cost], over each whole ray."""
    changes: np.ndarray
    """[ray, cost]: from one end to the other; NaN where the model failed."""


class Probe:
    """Probes around the paths of `nominal`, which were run with derivatives."""

    def __init__(self, nominal: Outcomes, job: Job, run: Runner) -> None:
        """`job` may be a variant of the nominal one that has the same paths at the nominal values."""
        self.nominal, self._run = nominal, run
        # A move may make a model run away.
        most_events = min(job.max_events, int(8 * nominal.rows[:, codes.EFFORT].max()) + 1000)
        self._job = job.changed(max_events=most_events)
        self.values = np.array([job.settings[parameter] for parameter in job.wrt])
        sizes = np.nan_to_num(np.abs(nominal.costs)).mean(axis=0)
        is_exact = not job.program.linked.implicit_sizes
        self._noise = (1e-11 if is_exact else max(1e-8, 10 * job.rtol)) * sizes + 1e-13 * sizes.max()

    def outcomes(self, paths: np.ndarray, moves: np.ndarray) -> Outcomes:
        return self._run(self._job.changed(variations=Variations(paths, self.values + moves)), len(paths))

    def search(self, rays: Rays, costs: np.ndarray, suspects: int) -> Findings:
        """Bisects that many rays, for jumps in the `costs` that are marked."""
        near = self._points(np.zeros(len(rays.paths)), self.nominal.chosen(rays.paths), rays)
        far = self._points_at(np.ones(len(rays.paths)), rays)
        unexplained, changes = self._unexplained(near, far), far.costs - near.costs
        typical = np.nan_to_num(np.abs(changes) + np.abs(near.slopes)).mean(axis=0) + self._noise + 1e-300
        lengths = np.abs(rays.moves / (np.abs(rays.moves).max(axis=0) + 1e-300)).max(axis=1) + 1e-300
        suspicion = unexplained * costs / typical / np.sqrt(lengths)[:, None]
        order = np.argsort(-suspicion.max(axis=1), kind="stable")[:suspects]
        order = order[suspicion[order].max(axis=1) > 0]
        targets = suspicion[order].argmax(axis=1)
        jumps = self._bisect(rays.chosen(order), near.chosen(order), far.chosen(order), targets)
        if not jumps:
            jumps = self._masked_jumps(rays, near, far, costs / typical, suspects)
        return Findings(jumps, unexplained, changes)

    def _masked_jumps(
        self, rays: Rays, left: Points, right: Points, weights: np.ndarray, count: int
    ) -> list[Jump]:
        """A curved term can explain a jump away. But its share falls fourfold at each bisection."""
        off_middle, bend = self._gaps(left, right)
        suspicion = np.where((off_middle > self._noise) & (off_middle <= bend), off_middle * weights, 0)
        order = np.argsort(-suspicion.max(axis=1), kind="stable")[:count]
        order = order[suspicion[order].max(axis=1) > 0]
        rays, left, right = rays.chosen(order), left.chosen(order), right.chosen(order)
        targets = suspicion[order].argmax(axis=1)
        for _ in range(_MOST_UNMASKINGS if len(order) else 0):
            own = np.arange(len(targets)), targets
            off_middle, bend = (each[own] for each in self._gaps(left, right))
            left, right = self._halved(rays, left, right, lambda a, b, own=own: self._gaps(a, b)[0][own])
            new_off_middle, new_bend = (each[own] for each in self._gaps(left, right))
            is_bare = self._unexplained(left, right)[own] > 0
            if is_bare.any():
                bare = rays.chosen(is_bare), left.chosen(is_bare), right.chosen(is_bare), targets[is_bare]
                if jumps := self._bisect(*bare):
                    return jumps
            is_open = ~is_bare & (new_off_middle * bend > 1.7 * off_middle * new_bend)
            if not is_open.any():
                break
            rays, left, right = rays.chosen(is_open), left.chosen(is_open), right.chosen(is_open)
            targets = targets[is_open]
        return []

    def _halved(
        self, rays: Rays, left: Points, right: Points, suspicion: Callable[..., np.ndarray]
    ) -> tuple[Points, Points]:
        """The ends of the more suspect half of each stretch."""
        middle = self._points_at(left.shares + OFF_MIDDLE * (right.shares - left.shares), rays)
        goes_left = suspicion(left, middle) > suspicion(middle, right)
        return left.where(goes_left, middle), middle.where(goes_left, right)

    def movers(self, jump: Jump) -> np.ndarray:
        """Which parameters, each moved alone, carry the path across this jump."""
        moved = np.flatnonzero(jump.move)
        if len(moved) == 1:
            return jump.move != 0
        nudges = np.zeros((len(moved), len(jump.move)))
        nudges[np.arange(len(moved)), moved] = 30 * (jump.after - jump.before) * jump.move[moved]
        start = jump.before * jump.move
        moves = np.concatenate([start + nudges, start - nudges, [start]])
        costs = self.outcomes(np.full(len(moves), jump.path), moves).costs[:, jump.costs]
        crossed = (np.abs(costs[:-1] - costs[-1]) > np.abs(jump.sizes[jump.costs]) / 2).any(axis=1)
        found = np.zeros(len(jump.move), bool)
        found[moved] = crossed.reshape(2, -1).any(axis=0)
        return found if found.any() else jump.move != 0

    def is_shared(self, jump: Jump, paths: np.ndarray) -> bool:
        """Whether one of these other paths jumps at the very same place."""
        paths = np.setdiff1d(paths, [jump.path])
        rays = Rays(paths, np.tile(jump.move, (len(paths), 1)))
        ends = (self._points_at(np.full(len(paths), share), rays) for share in (jump.before, jump.after))
        return bool(
            len(paths) and (self._unexplained(*ends) > 0.02 * np.abs(jump.sizes))[:, jump.costs].any()
        )

    def _points_at(self, shares: np.ndarray, rays: Rays) -> Points:
        return self._points(shares, self.outcomes(rays.paths, shares[:, None] * rays.moves), rays)

    def _points(self, shares: np.ndarray, outcomes: Outcomes, rays: Rays) -> Points:
        slopes = (np.nan_to_num(outcomes.derivatives[:, :-1], posinf=0, neginf=0) @ rays.moves[:, :, None])[
            :, :, 0
        ]
        return Points(shares, outcomes.costs, slopes)

    def _gaps(self, left: Points, right: Points) -> tuple[np.ndarray, np.ndarray]:
        """How far the change in cost is from that of the mean slope, and how far a bend could put it."""
        width = (right.shares - left.shares)[:, None]
        off_middle = np.abs(right.costs - left.costs - width * (left.slopes + right.slopes) / 2)
        return off_middle, width * np.abs(right.slopes - left.slopes) / 2

    def _unexplained(self, left: Points, right: Points) -> np.ndarray:
        unexplained = np.subtract(*self._gaps(left, right))
        return np.where(unexplained > self._noise, unexplained, 0.0)

    def _bisect(self, rays: Rays, left: Points, right: Points, targets: np.ndarray) -> list[Jump]:
        """Each ray is bisected towards the half in which more of its target cost is unexplained."""
        jumps: list[Jump] = []
        first = self._unexplained(left, right)[np.arange(len(targets)), targets]
        for step in range(_MOST_BISECTIONS if len(targets) else 0):
            own = np.arange(len(targets)), targets
            left, right = self._halved(rays, left, right, lambda a, b, own=own: self._unexplained(a, b)[own])
            unexplained = self._unexplained(left, right)
            widths = right.shares - left.shares
            steepness = unexplained / widths[:, None]
            surroundings = np.maximum(np.abs(left.slopes), np.abs(right.slopes))
            is_steep = (steepness[own] > _STEEPEST * first) & (unexplained[own] > 1e-7 * first)
            for ray in np.flatnonzero(is_steep):
                costs = steepness[ray] > _STEEPEST * surroundings[ray]
                costs[targets[ray]] = True
                sizes = right.costs[ray] - left.costs[ray]
                ends = left.shares[ray], right.shares[ray]
                jumps.append(Jump(int(rays.paths[ray]), rays.moves[ray], *ends, sizes, costs))
            is_open = ~is_steep & (steepness[own] > 0.02 * first)
            if step >= _BISECTIONS_OF_ALL:
                is_open = _most_promising(is_open, steepness[own] / first, targets)
            if not is_open.any():
                break
            if not is_open.all():
                rays, left, right = rays.chosen(is_open), left.chosen(is_open), right.chosen(is_open)
                targets, first = targets[is_open], first[is_open]
        return jumps


def extremity(costs: np.ndarray) -> np.ndarray:
    """[path]: the most standard deviations by which one of its costs is off the mean."""
    return np.asarray((np.abs(costs - costs.mean(axis=0)) / (costs.std(axis=0) + 1e-300)).max(axis=1))


def _most_promising(is_open: np.ndarray, growth: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Half of the open rays, or three, and one for each cost. A jump's steepness doubles at each step."""
    order = [ray for ray in np.argsort(-growth, kind="stable") if is_open[ray]]
    kept = np.zeros_like(is_open)
    kept[order[: max(len(order) // 2, 3)]] = True
    kept[list({targets[ray]: ray for ray in reversed(order)}.values())] = True
    return kept
