"""Means over the paths on which a cost is defined, where it is 0/0 on others.

With m that mean and s the share of those paths, a path's cost L becomes m + (L - m) / s, or m if it is undefined.
These values have the mean m and its standard error. With m and s held, their expectation has the derivative of m,
also where a parameter moves which paths count, so every estimator can take them for the cost.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hyipa.errors import IPAWarning, warn_user
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

_PILOT_PATHS = 200


class Filling:
    """A runner whose costs are filled in as those of `nominal` are. One that is never defined there becomes 0."""

    def __init__(self, run: Runner, nominal: Outcomes) -> None:
        self.unfilled = run
        self.undefined = np.isnan(nominal.costs).sum(axis=0)
        """[cost]: on how many nominal paths."""
        defined = len(nominal.rows) - self.undefined
        self.is_never_defined = defined == 0
        self._means = np.nansum(nominal.costs, axis=0) / np.maximum(defined, 1)
        self._scales = np.where(defined, len(nominal.rows) / np.maximum(defined, 1), 0)

    def __call__(self, job: Job, count: int, first: int = 0) -> Outcomes:
        return self.filled(self.unfilled(job, count, first))

    def filled(self, outcomes: Outcomes) -> Outcomes:
        filled = Outcomes(outcomes.job, outcomes.rows.copy())
        has_ended = ~np.isnan(outcomes.rows[:, :1])
        # A variant of the model may have further costs.
        own = filled.costs[:, : len(self._means)]
        own[:] = np.where(np.isnan(own) & has_ended, self._means, own)
        for cost in np.flatnonzero(self.undefined):
            mean, scale = self._means[cost], self._scales[cost]
            filled.costs[:, cost] = mean + scale * (filled.costs[:, cost] - mean)
            filled.derivatives[:, cost] *= scale
        return filled


def defined_costs(run: Runner, job: Job, count: int) -> np.ndarray:
    """[path, cost], filled in from these very paths, as the ends of a wide difference must be."""
    run = run.unfilled if isinstance(run, Filling) else run
    outcomes = run(job, count)
    if not job.program.has_ratios:
        return outcomes.costs
    filling = Filling(run, outcomes)
    return np.where(filling.is_never_defined, np.nan, filling.filled(outcomes).costs)


def with_defined_costs(job: Job, run: Runner, costs: list[str]) -> Runner:
    """A runner that fills in as a pilot says, with a warning if any of these costs is 0/0 there."""
    if not job.program.has_ratios:
        return run
    count = _PILOT_PATHS if job.program.core.streams else 1
    filling = Filling(run, run(job.changed(wrt=()), count))
    counts = counts_by_name(job, filling.undefined)
    warn_of_undefined({name: counts[name] for name in costs if name in counts}, count)
    return filling


def counts_by_name(job: Job, undefined: np.ndarray) -> dict[str, int]:
    return {
        name: count for name, count in zip(job.program.core.costs, undefined.tolist(), strict=True) if count
    }


def warn_of_undefined(undefined: Mapping[str, int], paths: int, where: str = "") -> None:
    """`undefined` says on how many paths each cost is."""
    if not undefined:
        return
    counts = ", ".join(f"cost {name!r} on {count:,}" for name, count in undefined.items())
    warn_user(
        f"A ratio is 0/0{where}: {counts} of {paths:,} paths. The mean and its gradient are those over the other "
        "paths, and NaN if there are none. To give those paths a value, write the cost with Piecewise.",
        IPAWarning,
    )
