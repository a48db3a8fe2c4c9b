"""Phantoms: the exact derivative in a parameter that sets the rates of exponential clocks, or the chances of draws.

It is E ∫ r′(t) [L with one more firing at t − L without] dt, with a like term for each draw and the slope of L on the
fixed path. The times t are spaced evenly in ∫ |r′| dt, from a random phase.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hyipa.calculus.jump_process import HORIZON
from hyipa.calculus.phantoms import SPACING, PairedCore, emphasis, paired
from hyipa.errors import SimulationError
from hyipa.gradients import coupled_differences
from hyipa.gradients.derivative import PHANTOMS, Derivative, allowance_for_rarity
from hyipa.gradients.offers import Offer, Wanted
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

_STEP_WORK = 0.15
"""The work of one step of one path of a pair, in events of the engine."""

_PAIRS_TO_PATH = 4.0
"""Pairs get this many times the work of the path that they leave."""

_FEWEST_RESPONSES = 6

_HOW = "pairs of paths that differ in one firing or one outcome"


def offers(wanted: Wanted) -> dict[ModelSymbol, Offer]:
    job = wanted.job.variant(paired, {HORIZON: wanted.job.horizon})
    core = job.program.core
    if (
        not isinstance(core, PairedCore)
        or core.phantoms is None
        or wanted.costs.keys().isdisjoint(core.phantoms.parameters)
    ):
        return {}
    # A phantom at a rate of 0 may make a model run away, and that must end as a failure.
    most_events = int(10**4 * wanted.spent * len(wanted.costs)) + 10**7
    job = job.changed(wrt=tuple(core.phantoms.parameters), express=True, max_events=most_events)
    try:
        return _offers(wanted, job)
    except SimulationError:
        return {}


def _offers(wanted: Wanted, job: Job) -> dict[ModelSymbol, Offer]:
    def pilot(trial: Job, count: int) -> Outcomes:
        return wanted.run(trial.changed(seed=wanted.pilot_seed), count)

    plain = pilot(job.at(SPACING, math.inf), wanted.pilot_count)
    masses = dict(zip(job.wrt, plain.scores.mean(axis=0).tolist(), strict=True))
    served = [parameter for parameter in wanted.costs if masses.get(parameter)]
    if not served:
        return {}
    for parameter in served:
        job = job.at(emphasis(parameter), 1 / masses[parameter] / len(served))
    pair_effort = max(pilot(job.at(SPACING, 1 / 4), wanted.pilot_count).effort - plain.effort, 8) / 4
    job = job.at(SPACING, min(pair_effort / (_PAIRS_TO_PATH * plain.effort), 1) / len(served))
    trial = pilot(job, 2 * wanted.pilot_count)
    work = _STEP_WORK * trial.effort / len(served)
    replicates = wanted.replicates(work)
    run = functools.cache(lambda: wanted.averaged(wanted.run(job, replicates * wanted.count).derivatives))
    found = {}
    for parameter in served:
        lane, costs = job.wrt.index(parameter), wanted.costs[parameter]
        samples = trial.derivatives[:, costs, lane]
        # A pilot that has hardly seen a cost respond cannot say how well it would be estimated.
        if np.count_nonzero(samples, axis=0).min() >= _FEWEST_RESPONSES:
            errors = samples.std(axis=0, ddof=1) / math.sqrt(replicates * wanted.count)
            deliver = functools.partial(_deliver, wanted, parameter, lane, run)
            found[parameter] = Offer(errors, replicates * work, deliver)
    return found


def _deliver(
    wanted: Wanted, parameter: ModelSymbol, lane: int, run: Callable[[], np.ndarray]
) -> list[Derivative]:
    costs = wanted.costs[parameter]
    try:
        samples = run()[:, costs, lane]
    except SimulationError:
        return coupled_differences.offers(replace(wanted, costs={parameter: costs}))[parameter].deliver()
    return [Derivative(each, PHANTOMS, _HOW, allowance_for_rarity(each)) for each in samples.T]
