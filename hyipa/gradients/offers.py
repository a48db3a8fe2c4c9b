"""What is asked of an estimator that may stand in for IPA, and what it offers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hyipa.gradients.derivative import Derivative
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

_EXPRESS_SPEED = 2.5
"""How many times faster the express loop takes an event, roughly."""

_OVER_SPENT, _OVER_SETTING_UP, _MOST_REPLICATES = 6, 400_000, 32


@dataclass(frozen=True)
class Wanted:
    """For each parameter, the positions of the costs whose derivatives are wanted, on `count` paths."""

    job: Job
    count: int
    costs: dict[ModelSymbol, np.ndarray]
    run: Runner
    spent: float
    """The work on one ordinary path, shared out among these parameters."""
    thrift: float = 1.0
    """The share of the usual work that will do, where the paths are many for the sake of the costs alone."""

    def replicates(self, work: float) -> int:
        """How many runs of this much work to average in each sample, so that they outweigh the fixed costs."""
        worthwhile = max(
            _OVER_SPENT * self.thrift * self.spent, _OVER_SETTING_UP / self.count / len(self.costs)
        )
        return min(math.ceil(worthwhile / work), _MOST_REPLICATES)

    def averaged(self, runs: np.ndarray) -> np.ndarray:
        """One sample for each path, from a whole number of replicates."""
        return runs.reshape(-1, self.count, *runs.shape[1:]).mean(axis=0)

    @property
    def pilot_count(self) -> int:
        return pilot_count_for(self.count)

    @property
    def pilot_seed(self) -> int:
        """A pilot has paths of its own, so that the choice of an estimator does not bias it."""
        return int(np.random.SeedSequence([self.job.seed, 2]).generate_state(1, np.uint64)[0] >> 1)


class Offer(NamedTuple):
    """For one parameter. `errors` and the result of `deliver` have an entry for each wanted cost."""

    errors: np.ndarray
    """The standard errors that a pilot predicts."""
    effort: float
    """This parameter's share of the work for one sample, as `work_of` counts it."""
    deliver: Callable[[], list[Derivative]]


Estimator = Callable[[Wanted], dict[ModelSymbol, Offer]]
"""Makes an offer for each parameter for which it is sound."""


def pilot_count_for(runs: int) -> int:
    return max(runs // 40, 24)


def work_of(outcomes: Outcomes) -> float:
    """The work of one path, in events and not in seconds, so that no choice depends on the machine."""
    job = outcomes.job
    is_express = job.express and job.program.express(len(job.wrt)) is not None
    return outcomes.effort / (_EXPRESS_SPEED if is_express else 1)
