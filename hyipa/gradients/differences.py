"""The range over which a parameter is moved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyipa.engine import codes
from hyipa.errors import refuse
from hyipa.gradients.stencils import Axis
from hyipa.model.checks import Checker
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import as_number
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

RANDOM_STEP, EXACT_STEP = 1e-2, 1e-6
"""Half-widths, as shares of a parameter's size. A random model needs enough paths to jump inside one."""


def size_of(job: Job, parameter: ModelSymbol) -> float:
    """What a parameter's changes are measured against: itself, or its bounds if it is 0 or they are narrower."""
    if job.is_integer(parameter):
        return max(abs(job.settings[parameter]), 1.0)
    low, high = job.program.core.settings[parameter].bounds
    return min(abs(job.settings[parameter]) or (np.inf if high - low < np.inf else 1.0), high - low)


def axis_of(job: Job, parameter: ModelSymbol) -> Axis:
    return Axis(
        job.settings[parameter], *job.program.core.settings[parameter].bounds, size_of(job, parameter)
    )


def bracket(job: Job, parameter: ModelSymbol, half_width: float) -> tuple[float, float]:
    (low, high), value = job.program.core.settings[parameter].bounds, job.settings[parameter]
    if low == high:
        raise refuse(
            f"parameter {parameter.name!r}", "has equal bounds, so it cannot move. Leave it out of `wrt`."
        )
    return max(value - half_width, low), min(value + half_width, high)


def unit_step(job: Job, parameter: ModelSymbol) -> tuple[float, float]:
    """From an integer's value to the next, or from the one before at its upper bound."""
    (low, high), value = bracket(job, parameter, 1), job.settings[parameter]
    return (value, high) if high > value else (low, value)


def moved(job: Job, parameter: ModelSymbol, value: float, differentiated: bool) -> Job:
    return job.changed(
        settings={**job.settings, parameter: value}, wrt=(parameter,) if differentiated else ()
    )


def leashed(job: Job, nominal: Outcomes) -> Job:
    """A wide move may make a model run away, and that must end as a failure."""
    most_events = int(1000 * nominal.rows[:, codes.EFFORT].max()) + 10**5
    return job.changed(max_events=min(job.max_events, most_events))


def half_widths(job: Job, step: float | Mapping[Any, float] | None) -> dict[ModelSymbol, float]:
    share = RANDOM_STEP if job.program.core.streams else EXACT_STEP
    widths = {parameter: share * size_of(job, parameter) for parameter in job.wrt}
    given = step if isinstance(step, Mapping) else {} if step is None else dict.fromkeys(job.wrt, step)
    for key, value in given.items():
        parameter = Checker(job.program.declared).symbol(key, "`step`", "parameter")
        if job.is_integer(parameter):
            raise refuse("`step`", f"names {parameter.name!r}, an integer, whose step is 1. Leave it out.")
        widths[parameter] = as_number(value, "`step`")
        if widths[parameter] <= 0:
            raise refuse("`step`", f"is {value}. Give a positive half-width.")
    return widths
