"""Runs the paths of a job, and gives its costs and their gradient by the method that a user names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hyipa.errors import refuse, suggest
from hyipa.gradients.choice import best_derivatives
from hyipa.gradients.derivative import IPA, Derivative
from hyipa.gradients.integers import unit_differences
from hyipa.gradients.pathwise import pathwise_derivatives
from hyipa.gradients.plain_differences import plain_derivatives
from hyipa.runtime.diagnosis import warn_of_doubts
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner
from hyipa.statistics import Statistic

METHODS = ("auto", "ipa", "finite-difference")

Step = float | Mapping[Any, float] | None


class Gradient(NamedTuple):
    """`derivatives` is [cost][parameter]. `outcomes` are the seed's ordinary paths, without the integers."""

    outcomes: Outcomes
    costs: list[Statistic]
    derivatives: list[list[Derivative]]

    def warn_of_doubts(self) -> None:
        """Ties and grazes concern only the entries that IPA gave."""
        if any(entry.method == IPA for row in self.derivatives for entry in row):
            warn_of_doubts(self.outcomes)


def check_method(method: str, step: Step = None) -> None:
    if method not in METHODS:
        raise refuse("`method`", f"is {method!r}. {suggest(method, METHODS)}")
    if method != "finite-difference" and step is not None:
        raise refuse("`step`", f'is given, but {method!r} takes no step. Add method="finite-difference".')


def gradient_of(
    job: Job, count: int, run: Runner, method: str, step: Step = None, costs: np.ndarray | None = None
) -> Gradient:
    """Where `costs` marks some, only their derivatives are examined for bias."""
    found = _in_real_parameters(job.without_integers(), count, run, method, step, costs)
    for parameter in job.integers:
        column = unit_differences(job, parameter, found.outcomes, run)
        for row, entry in zip(found.derivatives, column, strict=True):
            row.insert(job.wrt.index(parameter), entry)
    return found


def _in_real_parameters(
    job: Job, count: int, run: Runner, method: str, step: Step, costs: np.ndarray | None
) -> Gradient:
    outcomes = run(job.changed(wrt=()) if method == "finite-difference" else job, count)
    statistics = list(map(Statistic, outcomes.costs.T))
    if method == "finite-difference":
        return Gradient(outcomes, statistics, plain_derivatives(job, outcomes, step, run))
    if method == "ipa":
        return Gradient(outcomes, statistics, pathwise_derivatives(outcomes))
    return Gradient(outcomes, statistics, best_derivatives(outcomes, run, costs))
