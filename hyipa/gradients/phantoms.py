"""Phantoms: the exact derivative in a parameter that sets exponential rates, the chances of draws, or fixed dates.

It is E ∫ r′(t) [L with one more firing at t − L without] dt, with a like term for each draw and the slope of L on the
fixed path. The times t are spaced evenly in ∫ |r′| dt, from a random phase.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyipa.calculus.jump_process import HORIZON
from hyipa.calculus.phantoms import SPACING, PairedCore, emphasis, paired
from hyipa.errors import SimulationError
from hyipa.gradients import coupled_differences
from hyipa.gradients.derivative import PHANTOMS, Derivative, allowance_for_rarity
from hyipa.gradients.offers import Offer, Wanted, pilot_count_for
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

_STEP_WORK, _ACTION_WORK = 0.1, 0.012
"""One step of one path of a pair takes this work, in events of the engine, and more for each action of the model."""

_PAIRS_TO_PATH = 4.0
"""Pairs get this many times the work of the path that they leave."""

_TRIAL_PAIRS, _FEWEST_RESPONSES = 4, 6

HOW = "pairs of paths that differ in one firing or one outcome"


class PhantomPlan(NamedTuple):
    """A job whose derivatives in the `served` parameters are those of phantoms, and the steps of one of its paths."""

    job: Job
    served: list[ModelSymbol]
    effort: float
    step_work: float
    dating: list[ModelSymbol]
    """The parameters that move dates."""


def plan_for(wanted: Wanted) -> PhantomPlan | None:
    """Gives each parameter an equal share of the phantoms. Raises `SimulationError` if a pilot fails."""
    job = wanted.job.variant(paired, {HORIZON: wanted.job.horizon})
    phantoms = job.program.core.phantoms if isinstance(job.program.core, PairedCore) else None
    if phantoms is None or wanted.costs.keys().isdisjoint(phantoms.parameters):
        return None
    # A phantom at a rate of 0 may make a model run away, and that must end as a failure.
    most_events = int(10**4 * wanted.spent * len(wanted.costs)) + 10**7
    job = job.changed(wrt=tuple(phantoms.parameters), express=True, max_events=most_events)

    def pilot(spacing: float) -> Outcomes:
        return wanted.run(job.at(SPACING, spacing).changed(seed=wanted.pilot_seed), wanted.pilot_count)

    plain = pilot(math.inf)
    # A parameter that parts two dates which coincide has NaN for its derivatives.
    is_tied = np.isnan(plain.derivatives).any(axis=(0, 1))
    masses = dict(zip(job.wrt, np.where(is_tied, 0, plain.scores.mean(axis=0)).tolist(), strict=True))
    served = [parameter for parameter in wanted.costs if masses.get(parameter)]
    if not served:
        return None
    for parameter in served:
        job = job.at(emphasis(parameter), 1 / masses[parameter] / len(served))
    pair_effort = max((pilot(1 / _TRIAL_PAIRS).effort - plain.effort) / _TRIAL_PAIRS, 2)
    pairs = len(served) * max(_PAIRS_TO_PATH * plain.effort / pair_effort, 1)
    step_work = _STEP_WORK + _ACTION_WORK * len(phantoms.process.core.actions)
    effort, dating = plain.effort + pairs * pair_effort, list(phantoms.dates.shifts if phantoms.dates else ())
    return PhantomPlan(job.at(SPACING, 1 / pairs), served, effort, step_work, dating)


def offers(wanted: Wanted) -> dict[ModelSymbol, Offer]:
    try:
        plan = plan_for(wanted)
        return _offers(wanted, plan) if plan else {}
    except SimulationError:
        return {}


def _offers(wanted: Wanted, plan: PhantomPlan) -> dict[ModelSymbol, Offer]:
    job, work_per_step = plan.job, plan.step_work / len(plan.served)
    replicates = wanted.replicates(work_per_step * plan.effort)
    count = replicates * wanted.count
    trial = wanted.run(job.changed(seed=wanted.pilot_seed), pilot_count_for(count))
    run = functools.cache(lambda: wanted.averaged(wanted.run(job, count).derivatives))
    found = {}
    for parameter in plan.served:
        lane, costs = job.wrt.index(parameter), wanted.costs[parameter]
        samples = trial.derivatives[:, costs, lane]
        if responds(samples):
            errors = samples.std(axis=0, ddof=1) / math.sqrt(count)
            deliver = functools.partial(_deliver, wanted, parameter, lane, run)
            found[parameter] = Offer(errors, replicates * work_per_step * trial.effort, deliver)
    return found


def responds(samples: np.ndarray) -> bool:
    """Whether each cost responds on enough paths for their spread to say how well it is estimated."""
    return bool(np.isfinite(samples).all() and np.count_nonzero(samples, axis=0).min() >= _FEWEST_RESPONSES)


def _deliver(
    wanted: Wanted, parameter: ModelSymbol, lane: int, run: Callable[[], np.ndarray]
) -> list[Derivative]:
    costs = wanted.costs[parameter]
    with contextlib.suppress(SimulationError):
        if np.isfinite(samples := run()[:, costs, lane]).all():
            return [Derivative(each, PHANTOMS, HOW, allowance_for_rarity(each)) for each in samples.T]
    return coupled_differences.offers(replace(wanted, costs={parameter: costs}))[parameter].deliver()
