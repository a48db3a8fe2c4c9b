"""A probe that a small budget can pay for: in which parameters a search must not steer by IPA."""

from __future__ import annotations

import numpy as np

from hyipa.calculus.variants import fixed_choices
from hyipa.gradients.probe import Findings, Probe, Rays
from hyipa.optimize.region import Region
from hyipa.optimize.sources import ModelSource
from hyipa.runtime.running import Outcomes

_TOO_NOISY = 10
"""IPA says little if its variance, over a ray, is this many times that of the changes that rays really make."""

_UNEXPLAINED, _SHARE_OF_RAYS = 0.25, 0.15
"""Nor does it if it leaves this much of a typical change unexplained, on that share of the rays."""


class Roughness:
    """Its arrays have an entry for each parameter. They hold what is known so far, should the paths run out."""

    def __init__(
        self, source: ModelSource, region: Region, x: np.ndarray, lengths: np.ndarray, jumps: np.ndarray
    ) -> None:
        self._source, self._region, self._x, self._lengths = source, region, x, lengths
        self._is_real = ~np.array(list(map(source.job.is_integer, source.job.wrt)))
        self.jumps, self.flat = jumps.copy(), np.zeros(len(x), bool)
        self.biased: list[str] = []
        """The entries in which a jump was found, in words."""

    def examine(self, seed: int, count: int, moves_cost: np.ndarray) -> None:
        """On `count` paths and as many rays. `moves_cost` marks the entries whose cost is known to move."""
        source = self._source
        job = source.at(self._x, seed)
        may_jump = job.influence.may_jump[source.columns] & self._is_real & ~self.jumps
        if not may_jump.any():
            return
        nominal = source.run(job, count if source.is_random else 1)
        slopes = nominal.derivatives[:, source.columns]
        is_flat = np.asarray(~slopes.any(axis=0) & ~nominal.scores.any(axis=0))
        is_blind = moves_cost | is_flat.all(axis=1, keepdims=True)
        self.flat = (may_jump & is_flat & is_blind).any(axis=0)
        # With nothing random, a jump leaves the slope on either side of it exact.
        if source.is_random:
            self._look_for_jumps(nominal, may_jump, np.random.default_rng([seed, 1]))

    def _look_for_jumps(self, nominal: Outcomes, entries: np.ndarray, random: np.random.Generator) -> None:
        source, job, count = self._source, nominal.job, len(nominal.rows)
        if nominal.scores.any():
            job = job.anchored(fixed_choices)
        probe, suspects = Probe(nominal, job, source.run), np.asarray(entries.any(axis=0))
        costs = np.isin(np.arange(nominal.costs.shape[1]), source.columns)
        while suspects.any():
            shares = random.choice([-1, 1], (count, len(suspects))) * random.uniform(
                0.7, 1, (count, len(suspects))
            )
            ends = self._region.short_of_bounds(self._x, self._x + shares * self._lengths * suspects)
            rays = Rays(np.arange(count), ends - self._x)
            # Until the probe has cleared them, they count as rough.
            known, self.jumps = self.jumps, self.jumps | suspects
            findings = probe.search(rays, costs, int(np.clip(count // 16, 2, 32)))
            found = np.zeros_like(suspects)
            for jump in findings.jumps[:4]:
                if (suspects & ~found).any():
                    movers = suspects & ~found & probe.movers(jump)
                    self._note(jump.costs, movers)
                    found |= movers
            if not found.any():
                found = suspects & self._says_little(nominal, rays, findings)
            self.jumps = known | found
            suspects = suspects & ~found & found.any()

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
