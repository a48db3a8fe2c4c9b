"""Judges, for each cost and parameter, whether the sample derivative along one long path can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hyipa.engine import codes
from hyipa.gradients.differences import size_of
from hyipa.gradients.drift import DriftWatch
from hyipa.gradients.long_run_costs import LongRunCosts
from hyipa.gradients.replications import Window, run, windowed_job
from hyipa.gradients.soundness import Examination, Verdict, has_rare_clock
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

LEAST_EFFORT = 20_000
"""On a path with fewer events, a probe would take longer than the path."""

_PROBED_SHARE, _LONGEST_SHARE, _LEAST_PROBED_EFFORT = 1 / 400, 1 / 30, 50
"""Of the horizon, for each path of the probe."""

_LEAST_EFFORT_WITH_A_LINE = 3000
"""An item that expires or changes places in a ranked timer makes a large jump, which light traffic makes rare."""

_PROBED_PATHS, _REPEATS = 24, 8
"""Only a ray can find a jump, and an `Examination` casts one for every few paths. So each path is listed repeatedly."""

_MOST_NOISE_GROWTH = 50
"""Of the variance per unit of time. The probe's paths may be too short to show all of a sound one."""


class LongPath(NamedTuple):
    """What one long path gave: [batch, cost] the rates at which costs accrued, and IPA's [batch, cost, parameter]."""

    job: Job
    costs: LongRunCosts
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
        reaches, may_jump, _, may_slope = path.job.influence
        self.drifts = reaches & path.watch.drifting()
        self.may_drift = np.zeros_like(reaches)
        """Where short windows contradict the long path, as if time drifted where no glance saw it."""
        self.has_score = reaches & (path.ending.scores[0] != 0)
        self.verdicts = np.where(reaches, Verdict.UNCHECKED, Verdict.UNREACHED)
        self.variances = np.full(reaches.shape, math.inf)
        """Of a short window's sample derivative, times its length."""
        has_accrued = np.abs(path.rates).max(axis=0) > 0
        is_flat = may_jump & ~path.slopes.any(axis=0) & has_accrued[:, None]
        is_blind = is_flat.all(axis=1).any() or (is_flat & ~may_slope).any()
        is_suspect = self.drifts.any() or is_blind or not path.job.program.core.streams
        if (reaches & ~self.has_score).any() and (path.ending.effort >= LEAST_EFFORT or is_suspect):
            self._probe(is_flat, has_accrued & may_jump.any(axis=1))
        # The path itself may have met a test of a draw against a parameter, too rare for the probe.
        if path.ending.rows[0, codes.DOUBT] == codes.PROBED and Verdict.JUMPS not in self.verdicts:
            self.verdicts[may_jump] = Verdict.JUMPS
        is_rare = reaches & has_rare_clock(path.job, path.job.horizon)
        self.verdicts[is_rare & (self.verdicts <= Verdict.NOISY)] = Verdict.RARE_OUTCOME

    def _probe(self, is_flat: np.ndarray, could_jump: np.ndarray) -> None:
        path, count = self._path, len(self.verdicts)
        horizon = path.job.horizon
        has_line = any(timer.ranks for timer in path.job.program.core.timers)
        shares = (
            _PROBED_SHARE,
            (_LEAST_EFFORT_WITH_A_LINE if has_line else _LEAST_PROBED_EFFORT) / path.ending.effort,
            8 * path.watch.longest_wait / horizon,
        )
        length = horizon * min(max(shares), _LONGEST_SHARE)
        while True:
            short = run(windowed_job(path.job, Window(0, length), purpose=0), _PROBED_PATHS)
            is_rare = ((short.costs[:, :count] != 0).mean(axis=0) < 0.5) & could_jump
            if not is_rare.any() or length >= horizon * _LONGEST_SHARE:
                break
            length = min(4 * length, horizon * _LONGEST_SHARE)
        slopes = short.derivatives[:, :-1]
        listed = short.chosen(np.tile(np.arange(_PROBED_PATHS), _REPEATS))
        examined = np.arange(slopes.shape[1]) < count
        examination = Examination(listed, listed.derivatives[:, :-1], _run_listed, examined, _REPEATS)
        self.verdicts = examination.verdicts[:count]
        # A rare count that has no slope can only move by jumps.
        self.verdicts[is_flat & is_rare[:, None]] = Verdict.JUMPS
        # A count that has no slope in the windows either can only move by jumps.
        _, _, is_random, may_slope = path.job.influence
        is_count = is_flat & ~may_slope & is_random[:, None] & (self.verdicts == Verdict.NO_JUMP_FOUND)
        is_shifted = is_flat & slopes[:, :count].any(axis=0)
        self.verdicts[is_count & ~is_shifted] = Verdict.ONLY_JUMPS
        self.variances = slopes[:, :count].var(axis=0) * length
        self.verdicts[self._has_grown_noisy() & (self.verdicts < Verdict.NOISY)] = Verdict.NOISY
        self.may_drift = self.contradicted(slopes[:, :count])

    def _has_grown_noisy(self) -> np.ndarray:
        """Perturbations that wander and never die out make the long path far noisier than the short ones."""
        slopes = self._path.slopes
        squared_errors = slopes.var(axis=0) / len(slopes)
        says_little = squared_errors > (0.1 * slopes.mean(axis=0)) ** 2
        has_grown = squared_errors * self._path.job.horizon > _MOST_NOISE_GROWTH * self.variances
        return says_little & has_grown & (self._path.ending.effort >= LEAST_EFFORT)

    def contradicted(self, windowed: np.ndarray, columns: int | slice = slice(None)) -> np.ndarray:
        """Where sample derivatives in windows are nothing like those of the long path."""
        path = self._path
        sizes = np.array([size_of(path.job, each) or 1.0 for each in path.job.wrt])
        negligible = (0.01 * np.abs(path.rates.mean(axis=0))[:, None] / sizes)[:, columns]
        slopes = path.slopes[:, :, columns]
        error = np.sqrt(sum(each.var(axis=0) / len(each) for each in (slopes, windowed)))
        gap = np.abs(slopes.mean(axis=0) - windowed.mean(axis=0))
        return gap > 5 * error + 0.7 * np.abs(slopes.mean(axis=0)) + negligible


def _run_listed(job: Job, count: int, first: int = 0) -> Outcomes:
    assert job.variations is not None
    variations = job.variations._replace(paths=job.variations.paths % _PROBED_PATHS)
    return run(job.changed(variations=variations), count, first)
