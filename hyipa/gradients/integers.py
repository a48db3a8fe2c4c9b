"""Differences between two given values of a parameter, such as an integer's J(k + 1) - J(k)."""

from __future__ import annotations

import numpy as np

from hyipa.gradients.coupled_differences import Coupling, couplings
from hyipa.gradients.derivative import DIFFERENCES, Derivative, allowance_for_rarity
from hyipa.gradients.differences import unit_step
from hyipa.gradients.offers import Wanted, work_of
from hyipa.gradients.soundness import FEWEST_PATHS
from hyipa.gradients.undefined import defined_costs
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner


def unit_differences(job: Job, parameter: ModelSymbol, nominal: Outcomes, run: Runner) -> list[Derivative]:
    """One for each cost."""
    low, high = unit_step(job, parameter)
    reason = f"an integer, J({high:.0f}) - J({low:.0f})"
    if high == job.settings[parameter]:
        reason += " at its upper bound"
    costs = np.arange(nominal.costs.shape[1])
    wanted = Wanted(job, len(nominal.rows), {parameter: costs}, run, work_of(nominal))
    return secants(wanted, nominal, parameter, (low, high), reason)


def secants(
    wanted: Wanted, nominal: Outcomes, parameter: ModelSymbol, ends: tuple[float, float], reason: str
) -> list[Derivative]:
    """The slope of each wanted cost between two values, in the coupling that a pilot finds best."""

    def slopes(job: Job, count: int) -> np.ndarray:
        below, above = (defined_costs(wanted.run, job.at(parameter, end), count) for end in ends)
        return (above - below)[:, wanted.costs[parameter]] / (ends[1] - ends[0])

    def price(coupling: Coupling) -> float:
        variances = slopes(coupling.job.changed(seed=wanted.pilot_seed), wanted.pilot_count).var(axis=0)
        return float(np.log(np.nan_to_num(variances) * coupling.work + 1e-300).mean())

    if wanted.count < FEWEST_PATHS or not wanted.job.program.core.streams:
        samples = slopes(wanted.job.changed(wrt=()), wanted.count)
    else:
        # At a tie, the last is the closest.
        best = min(reversed(couplings(wanted)), key=price)
        replicates = wanted.replicates(2 * best.work)
        samples = wanted.averaged(slopes(best.job, replicates * wanted.count))
    may_jump = wanted.job.changed(wrt=(parameter,)).influence.may_jump[wanted.costs[parameter], 0]
    # If none of n paths differs from the rest, up to 3 in n may (the rule of three).
    is_unseen = may_jump & (np.ptp(samples, axis=0) <= 1e-9 * np.abs(samples).max(axis=0))
    spreads = np.ptp(nominal.costs[:, wanted.costs[parameter]], axis=0) / (ends[1] - ends[0])
    unseen = is_unseen * 0.5 * spreads / wanted.count
    return [
        Derivative(each, DIFFERENCES, f"{reason}, but the cost is always 0/0 at one end")
        if np.isnan(each).any()
        else Derivative(each, DIFFERENCES, reason, max(allowance_for_rarity(each), float(allowance)))
        for each, allowance in zip(samples.T, unseen, strict=True)
    ]
