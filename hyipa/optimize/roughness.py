"""A probe that a small budget can pay for: in which parameters a search must not steer by IPA."""

from __future__ import annotations

import numpy as np

from hyipa.calculus.variants import fixed_choices
from hyipa.engine import codes
from hyipa.gradients.probe import Findings, Probe, Rays
from hyipa.gradients.soundness import has_rare_clock, has_rare_outcome
from hyipa.optimize.region import Region
from hyipa.optimize.sources import ModelSource
from hyipa.runtime.running import Outcomes

_TOO_NOISY = 10
"""IPA says little if its variance, over a ray, is this many times that of the changes that rays really make."""

_UNEXPLAINED, _SHARE_OF_RAYS = 0.25, 0.15
"""Nor does it if it leaves this much of a typical change unexplained, on that share of the rays."""

_CLOCKED_PATHS = 100
"""A clock is rare if it would fire only a few times on this many paths, or on those of the probe if they are more."""


class Roughness:
    """Its arrays have an entry for each parameter. They hold what is known so far, should the paths run out."""

    def __init__(self, source: ModelSource, region: Region, x: np.ndarray, jumps: np.ndarray) -> None:
        self._source, self._region, self._x = source, region, x
        self._is_real = ~np.array(list(map(source.job.is_integer, source.job.wrt)))
        self._may_jump = source.job.influence.may_jump[source.columns] & self._is_real & ~jumps
        self._nominal: Outcomes | None = None
        self.jumps, self.flat, self.rare = jumps.copy(), np.zeros(len(x), bool), np.zeros(len(x), bool)
        self.uncleared = np.zeros(len(x), bool)
        self.biased: list[str] = []
        """The entries in which a jump was found, in words."""

    def run_paths(self, seed: int, count: int) -> None:
        """Paths that never draw an outcome, or never fire a clock, say nothing of its part in the slope."""
        source = self._source
        if not (source.is_random or self._may_jump.any()):
            return
        self._nominal = nominal = source.run(source.at(self._x, seed), count if source.is_random else 1)
        if source.is_random:
            time = nominal.rows[:, codes.END_TIME].mean() * max(count, _CLOCKED_PATHS)
            is_rare = has_rare_outcome(nominal.scores) | has_rare_clock(nominal.job, time)
            self.rare = is_rare & self._is_real & source.job.influence.reaches[source.columns].any(axis=0)

    def examine(self, lengths: np.ndarray, moves_cost: np.ndarray) -> None:
        """On a ray from each of those paths. `moves_cost` marks the entries whose cost is known to move."""
        source, nominal, may_jump = self._source, self._nominal, self._may_jump
        if nominal is None or not may_jump.any():
            return
        slopes = nominal.derivatives[:, source.columns]
        is_flat = np.asarray(~slopes.any(axis=0) & ~nominal.scores.any(axis=0))
        is_blind = moves_cost | is_flat.all(axis=1, keepdims=True)
        self.flat = (may_jump & is_flat & is_blind).any(axis=0)
        # With nothing random, a jump leaves the slope on either side of it exact.
        if source.is_random:
            self._look_for_jumps(nominal, np.asarray(may_jump.any(axis=0)), lengths)

    def _look_for_jumps(self, nominal: Outcomes, suspects: np.ndarray, lengths: np.ndarray) -> None:
        source, job, count = self._source, nominal.job, len(nominal.rows)
        random = np.random.default_rng([job.seed, 1])
        if nominal.scores.any():
            job = job.anchored(fixed_choices)
        probe, is_second_look = Probe(nominal, job, source.run), False
        costs = np.isin(np.arange(nominal.costs.shape[1]), source.columns)
        while suspects.any():
            shares = random.choice([-1, 1], (count, len(suspects))) * random.uniform(
                0.7, 1, (count, len(suspects))
            )
            ends = self._region.short_of_bounds(self._x, self._x + shares * lengths * suspects)
            rays = Rays(np.arange(count), ends - self._x)
            self.uncleared = suspects
            findings = probe.search(rays, costs, int(np.clip(count // 16, 2, 32)))
            found = np.zeros_like(suspects)
            for jump in findings.jumps[:4]:
                if (suspects & ~found).any():
                    movers = suspects & ~found & probe.movers(jump)
                    self._note(jump.costs, movers)
                    found |= movers
                    self.jumps |= movers
            if not found.any():
                found = suspects & self._says_little(nominal, rays, findings)
                # Ripples of a continuous cost are explained over shorter rays, and chaos is not.
                if found.any() and not is_second_look:
                    lengths, is_second_look = lengths / 4, True
                    continue
            self.jumps |= found
            self.uncleared = suspects = suspects & ~found & found.any()

    def _says_little(self, nominal: Outcomes, rays: Rays, findings: Findings) -> np.ndarray:
        """[parameter]: where IPA is of no use though no jump was pinned down, as on a chaotic path."""
        columns = self._source.columns
        real = np.nan_to_num(findings.changes[:, columns] ** 2).mean(axis=0)
        is_unexplained = findings.unexplained[:, columns] > _UNEXPLAINED * np.sqrt(real)
        claimed = nominal.derivatives[:, columns].var(axis=0) * (rays.moves**2).mean(axis=0)
        is_noisy = ~(claimed <= _TOO_NOISY * real[:, None]) & (real > 0)[:, None]
        # A ratio that is 0/0 on some paths may hide a parameter's moving which paths count.
        return np.asarray(is_noisy.any(axis=0) | (is_unexplained.mean(axis=0) > _SHARE_OF_RAYS).any())

    def _note(self, costs: np.ndarray, movers: np.ndarray) -> None:
        source = self._source
        jumping = dict.fromkeys(
            name for name, at in zip(source.costs, source.columns, strict=True) if costs[at]
        )
        self.biased += [
            f"d {cost}/d {self._region.names[at]}" for cost in jumping for at in np.flatnonzero(movers)
        ]
