"""Paths of a model beside a running one, each an interval long. They show where its IPA is biased, and mend that."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from hyipa.errors import IPAWarning, SimulationError, refuse, suggest, warn_user
from hyipa.gradients import replications
from hyipa.optimize.budget import Ledger
from hyipa.optimize.problem import Problem
from hyipa.optimize.region import Region
from hyipa.optimize.sources import ModelSource, seed_for
from hyipa.optimize.survey import Survey, survey
from hyipa.runtime.job import Job
from hyipa.statistics import Statistic

GRADIENTS = ("auto", "ipa")

_SURVEY_PATHS, _FIRST_RESURVEY, _REPLICATES, _TEST_REPLICATES = 128, 8, 2, 32
_BIASED, _UNLIKE = 0.1, 0.25
"""The shares by which two slopes, and two costs, must differ beyond their noise for a warning."""


def check_gradient(gradient: str) -> None:
    if gradient not in GRADIENTS:
        raise refuse("`gradient`", f"is {gradient!r}. {suggest(gradient, GRADIENTS)}")


class SidePaths:
    """`parts` are the costs that matter. The paths start at time 0, on random numbers of their own."""

    def __init__(self, job: Job, parts: list[str], region: Region) -> None:
        job, ledger = job.changed(express=True), Ledger()
        run = ledger.counting(replications.run)
        self._source = ModelSource(job, run, ledger, parts[0], parts[1:], 1.0, "auto", region.whole)
        # In the long run the jumps of a path add up, even if nothing is random.
        self._source.is_random, self._source.fewest = True, 16
        self._problem = Problem(
            job.program.core.name, parts[-1], 1.0, region, self._source, parts[1:], ledger
        )
        self._job, self._updates = job, 0
        self._survey: Survey | None = None
        self._gaps: list[np.ndarray] = []
        self.region = region
        """In the scale over which the parameters act."""

    def look(self, x: np.ndarray) -> np.ndarray:
        """Call it at each update. It marks the parameters in which the running path's IPA will not do."""
        self._updates += 1
        if self._updates in (1, *(_FIRST_RESURVEY * 4**k for k in range(12))):
            with contextlib.suppress(SimulationError):
                found = survey(self._problem, x, self._seed(0), _SURVEY_PATHS + 16 * len(x), self._survey)
                is_scored = self._source.run(self._source.at(x, self._seed(0)), 4).scores.any(axis=0)
                self._survey = dataclasses.replace(
                    found, jumps=np.logical_or(is_scored, found.jumps).tolist()
                )
                self.region = self._survey.applied(self._problem).region
        if self._survey is None:
            if self._updates == 1:
                warn_user(
                    "Further paths of the model failed, so nothing has tested IPA for bias.", IPAWarning
                )
            return np.zeros(len(x), bool)
        return self._survey.is_rough

    def mended(self, x: np.ndarray, rates: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The running path's slopes [cost, parameter], with differences of side paths where IPA will not do."""
        if not (is_rough := self.look(x)).any():
            return slopes
        assert self._survey is not None
        side = self._survey.applied(self._problem).source.sample(x, self._seed(1), _REPLICATES)
        columns, slopes, interval = self._source.columns, slopes.copy(), self._job.horizon
        slopes[columns] = np.where(is_rough, side.slopes.mean(axis=0) / interval, slopes[columns])
        self._gaps.append(np.array([rates[columns], side.values.mean(axis=0) / interval]))
        return slopes

    def warn_if_unlike(self) -> None:
        """Side paths stand for the running one only if the system forgets its start within an interval."""
        if len(self._gaps) > 4 and any(
            _differ(ours, theirs, _UNLIKE) for ours, theirs in np.transpose(self._gaps, (2, 1, 0))
        ):
            warn_user(
                f"IPA is biased for {self._problem.label!r}, so its slopes came from further paths of one interval. "
                "Their costs are unlike those of the running path, so the steps may be biased too. Make the interval "
                "long beside the system's memory, or use hy.minimize.",
                IPAWarning,
            )

    def biased(self, x: np.ndarray) -> list[str]:
        """The parameters in which IPA and differences plainly disagree, on the model."""
        if not (is_rough := self.look(x)).any() or self._survey is None:
            return []
        narrow = dataclasses.replace(self._survey, narrowing=self._survey.narrowing / 2).applied(
            self._problem
        )
        wide, own = (
            each.source.sample(x, self._seed(1), _TEST_REPLICATES).slopes for each in (narrow, self._problem)
        )
        return [
            self.region.names[column]
            for column in np.flatnonzero(is_rough)
            if any(map(_differ, wide[..., column].T, own[..., column].T))
        ]

    def _seed(self, purpose: int) -> int:
        return seed_for(self._job.seed, self._updates, purpose)


def _differ(ours: np.ndarray, theirs: np.ndarray, share: float = _BIASED) -> bool:
    gap = Statistic(ours - theirs)
    return bool(abs(gap.mean) > 3 * gap.stderr + share * max(abs(ours.mean()), abs(theirs.mean())))
