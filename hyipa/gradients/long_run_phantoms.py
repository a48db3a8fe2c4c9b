"""Long-run derivatives by phantoms: how fast the derivative of a total grows between two horizons.

What the start and the end of a path add to that derivative is the same at both, and cancels.
"""

from __future__ import annotations

import math

import numpy as np

from hyipa.calculus.jump_process import HORIZON
from hyipa.calculus.phantoms import SPACING
from hyipa.errors import SimulationError
from hyipa.gradients import phantoms
from hyipa.gradients.derivative import PHANTOMS, Derivative, allowance_for_rarity
from hyipa.gradients.long_run_costs import LongRunCosts
from hyipa.gradients.offers import Wanted
from hyipa.gradients.replications import PATHS, Replications, run
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job

_PATHS_PER_SAMPLE = 3

_SETTLING_SHARE = 1 / 8
"""Of the window. The first horizon lies at least so far in."""

_FEWEST_PAIRS = 100
"""If a path affords fewer, its pairs take too long to meet."""


def long_run_phantoms(
    job: Job, further: Replications, parameter: ModelSymbol, costs: np.ndarray
) -> list[Derivative] | None:
    """For the job of a long path, over the window of its further paths. None where phantoms do not suit."""
    opens, length = further.window
    first, last = max(opens, _SETTLING_SHARE * length), opens + length
    seed = int(np.random.SeedSequence([job.seed, 4]).generate_state(1, np.uint64)[0] >> 1)
    own = job.changed(horizon=last, seed=seed)
    try:
        plan = phantoms.plan_for(Wanted(own, PATHS, {parameter: costs}, run, further.nominal.effort))
        if plan is None or plan.job.settings[SPACING] > 1 / _FEWEST_PAIRS:
            return None
        if parameter in plan.dating:
            return None  # What the end adds then grows with the horizon, and does not cancel.
        # The horizons differ, so that what a periodic model adds at either shows as spread.
        early, late = (0.2 * (last - first) * (np.arange(PATHS) * math.sqrt(k) % 1) for k in (3, 2))
        growths = np.array([_growth(plan.job, i, first + early[i], last - late[i]) for i in range(PATHS)])
    except SimulationError:
        return None
    lane = 1 + plan.job.wrt.index(parameter)
    whole = LongRunCosts(job.changed(wrt=(parameter,)))
    samples = whole.samples(growths[:, :, 0], growths[:, :, lane, None])[1][:, costs, 0]
    if not phantoms.responds(samples):
        return None
    how = f"{phantoms.HOW}, along {_PATHS_PER_SAMPLE * PATHS} further paths between t = {first:.6g} and {last:.6g}"
    return [Derivative(each, PHANTOMS, how, allowance_for_rarity(each)) for each in samples.T]


def _growth(job: Job, sample: int, first: float, last: float) -> np.ndarray:
    """For each cost, the rate at which it grows, and then those of its derivatives."""

    def totals(horizon: float) -> np.ndarray:
        ended = job.at(HORIZON, horizon).changed(horizon=horizon)
        outcomes = run(ended, _PATHS_PER_SAMPLE, sample * _PATHS_PER_SAMPLE)
        return np.dstack([outcomes.costs, outcomes.derivatives[:, :-1]]).mean(axis=0)

    return (totals(last) - totals(first)) / (last - first)
