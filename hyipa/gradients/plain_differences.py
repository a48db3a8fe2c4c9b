"""Central differences on a seed's ordinary paths: `method="finite-difference"`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.gradients import coupled_differences
from hyipa.gradients.derivative import DIFFERENCES, Derivative
from hyipa.gradients.differences import axis_of, bracket, half_widths
from hyipa.gradients.offers import Wanted, work_of
from hyipa.gradients.stencils import Stencil
from hyipa.gradients.step_search import StepSearch
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

_FEWEST_PATHS = 48
"""With fewer, a test of the step would take longer than the differences."""


def plain_derivatives(
    job: Job, nominal: Outcomes, step: float | Mapping[Any, float] | None, run: Runner
) -> list[list[Derivative]]:
    """[cost][parameter]. A default step that does not suit the scale of the model is replaced."""
    count, plain, widths = len(nominal.rows), job.changed(wrt=()), half_widths(job, step)
    given = {getattr(key, "name", key) for key in step} if isinstance(step, Mapping) else set()
    is_tested = (
        (step is None or isinstance(step, Mapping)) and job.program.core.streams and count >= _FEWEST_PATHS
    )
    table: list[list[Derivative]] = [[] for _ in nominal.costs.T]
    for parameter, reached in zip(job.wrt, job.influence.reaches.T, strict=True):
        low, high = bracket(job, parameter, widths[parameter])
        below, above = (run(plain.at(parameter, value), count).costs for value in (low, high))
        samples = (above - below) / (high - low)
        column = [
            Derivative(each, DIFFERENCES, f"as asked; from {low:.6g} to {high:.6g}") for each in samples.T
        ]
        if is_tested and parameter.name not in given and reached.any():
            wanted = Wanted(job, count, {parameter: np.flatnonzero(reached)}, run, work_of(nominal))
            _replace_misfits(column, wanted, widths[parameter], nominal)
        for row, entry in zip(table, column, strict=True):
            row.append(entry)
    return table


def _replace_misfits(column: list[Derivative], wanted: Wanted, width: float, nominal: Outcomes) -> None:
    ((parameter, costs),) = wanted.costs.items()
    axis, spreads = axis_of(wanted.job, parameter), nominal.costs.std(axis=0)
    slopes = np.sqrt([np.mean(entry.samples**2) for entry in column])
    misfits = (
        costs
        if _is_too_wide(wanted, parameter, width)
        else costs[(100 * slopes * axis.size < spreads)[costs]]
    )
    if len(misfits):
        offer = coupled_differences.offers(dataclasses.replace(wanted, costs={parameter: misfits}))[parameter]
        for cost, entry in zip(misfits, offer.deliver(), strict=True):
            entry.reason = f"a step of 1% does not suit this parameter; {entry.reason}"
            column[cost] = entry


def _is_too_wide(wanted: Wanted, parameter: ModelSymbol, width: float) -> bool:
    axis = axis_of(wanted.job, parameter)
    if not axis.low <= axis.value - width < axis.value + width <= axis.high:
        return False
    pilot = coupled_differences.sampler(wanted, wanted.job.changed(wrt=()), parameter, is_pilot=True)
    return StepSearch(pilot, axis, wanted.count, 24).is_far_too_wide(Stencil(axis.value, width / 2))
