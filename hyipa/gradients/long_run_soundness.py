"""Judges, for each cost and parameter, whether the sample derivative along one long path can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hyipa.gradients.drift import DriftWatch
from hyipa.gradients.replications import Window, run, windowed_job
from hyipa.gradients.soundness import FEWEST_PATHS, Examination, Verdict
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

LEAST_EFFORT = 20_000
"""On a path with fewer events, a probe would take longer than the path."""

_PROBED_SHARE, _LONGEST_SHARE, _LEAST_PROBED_EFFORT = 1 / 400, 1 / 30, 50
"""Of the horizon, for each path of the probe."""


class LongPath(NamedTuple):
    """What one long path gave: [batch, cost] the rates at which costs accrued, and IPA's [batch, cost, parameter]."""

    job: Job
    rates: np.ndarray
    slopes: np.ndarray
    ending: Outcomes
    watch: DriftWatch


class LongRunExamination:
    """Its arrays are [cost, parameter], for what each cost accrues.

    A jump at the horizon does no harm per unit of time. The probe's windowed costs have none.
    """

    def __init__(self, path: LongPath) -> None:
        self._path = path
        reaches, may_jump, _ = path.job.influence
        self.drifts = reaches & path.watch.drifting()
        self.has_score = reaches & (path.ending.scores[0] != 0)
        self.verdicts = np.where(reaches, Verdict.UNCHECKED, Verdict.UNREACHED)
        self.variances = np.full(reaches.shape, math.inf)
        """Of a short window's sample derivative, times its length."""
        is_flat = may_jump & ~path.slopes.any(axis=0) & path.rates.any(axis=0)[:, None]
        is_suspect = self.drifts.any() or is_flat.all(axis=1).any() or not path.job.program.core.streams
        if (reaches & ~self.has_score).any() and (path.ending.effort >= LEAST_EFFORT or is_suspect):
            self._probe(is_flat)

    def _probe(self, is_flat: np.ndarray) -> None:
        path, count = self._path, len(self.verdicts)
        horizon = path.job.horizon
        shares = (
            _PROBED_SHARE,
            _LEAST_PROBED_EFFORT / path.ending.effort,
            3 * path.watch.longest_wait / horizon,
        )
        length = horizon * min(max(shares), _LONGEST_SHARE)
        while True:
            short = run(windowed_job(path.job, Window(0, length), purpose=0), FEWEST_PATHS)
            is_rare = ((short.costs[:, :count] != 0).mean(axis=0) < 0.5) & path.rates.any(axis=0)
            if not is_rare.any() or length >= horizon * _LONGEST_SHARE:
                break
            length = min(4 * length, horizon * _LONGEST_SHARE)
        slopes = short.derivatives[:, :-1]
        examination = Examination(short, slopes, run, np.arange(slopes.shape[1]) < count)
        self.verdicts = examination.verdicts[:count]
        # A rare count that has no slope can only move by jumps.
        self.verdicts[is_flat & is_rare[:, None]] = Verdict.JUMPS
        self.variances = slopes[:, :count].var(axis=0) * length
        self.drifts |= self._disagree(slopes[:, :count])

    def _disagree(self, windowed: np.ndarray) -> np.ndarray:
        """Where the windows show another slope than the long path, as if time drifted where no glance saw it."""
        ours, theirs = self._path.slopes, windowed
        error = np.sqrt(sum(each.var(axis=0) / len(each) for each in (ours, theirs)))
        sizes = np.array([abs(self._path.job.settings[each]) or 1.0 for each in self._path.job.wrt])
        negligible = 0.01 * np.abs(self._path.rates.mean(axis=0))[:, None] / sizes
        gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0))
        return gap > 5 * error + 0.7 * np.abs(ours.mean(axis=0)) + negligible
