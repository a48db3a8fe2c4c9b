"""Reads the arguments that describe an optimisation problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.errors import refuse, suggest
from hyipa.model.checks import Checker, as_bounds, check_bounds, check_setting
from hyipa.model.values import as_number, one_or_many
from hyipa.optimize.region import Region, read_constraints
from hyipa.optimize.sources import OWN_COST, FunctionSource, ModelSource, Source
from hyipa.runtime.job import Job
from hyipa.runtime.running import Runner
from hyipa.sampling.risk import Risk

METHODS = ("ipa", "finite-difference")


@dataclass(frozen=True)
class Problem:
    title: str
    label: str
    """The objective, as the user named it."""
    sign: float
    region: Region
    source: Source
    limited: list[str]

    def limit_rows(
        self, x: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> list[tuple[np.ndarray, float, bool]]:
        """Each limit on costs, linearised from their means and mean slopes, as `Region.rows` gives them."""
        rows = []
        for limit in self.region.limits:
            weights = np.array([0.0, *(limit.costs.get(name, 0.0) for name in self.limited)])
            slope = (limit.parameters + weights @ slopes) * self.region.scale
            rows.append(
                (slope, float(limit.parameters @ x + weights @ values + limit.offset), limit.is_equality)
            )
        return rows


def _by_name(given: Any, names: list[str], subject: str) -> dict[str, Any]:
    pairs = given.items() if isinstance(given, Mapping) else ((each, True) for each in one_or_many(given))
    found = {str(getattr(key, "name", key)): value for key, value in pairs}
    for name in found.keys() - set(names):
        raise refuse(subject, f"names {name!r}, which is not being optimised. {suggest(name, names)}")
    return found


def read_region(
    start: dict[str, float],
    declared: dict[str, tuple[float, float]],
    fixed: dict[str, float],
    costs: list[str],
    bounds: Any,
    constraints: Any,
    integers: Any,
) -> Region:
    names = list(start)
    if not names:
        raise refuse("the search", "has no parameter to move. Declare one, or give `parameters` or `wrt`.")
    given = {
        name: as_bounds(pair, f"parameter {name!r}")
        for name, pair in _by_name(bounds, names, "`bounds`").items()
    }
    for name, pair in given.items():
        for end in pair if name in declared else ():
            check_bounds(f"a bound of {name!r}", end, declared[name])
    limits = np.array([given.get(name) or declared.get(name) or (-np.inf, np.inf) for name in names])
    whole = np.isin(names, list(_by_name(integers, names, "`integers`")))
    rows = read_constraints(one_or_many(constraints), names, fixed, costs)
    return Region(names, np.array(list(start.values())), limits, rows, whole)


def job_region(job: Job, bounds: Any = None, constraints: Any = None, integers: Any = None) -> Region:
    declared = job.program.core.settings
    given = _by_name(bounds, [symbol.name for symbol in job.wrt], "`bounds`")
    for symbol in job.integers:
        for end in (
            as_bounds(given[symbol.name], f"parameter {symbol.name!r}") if symbol.name in given else ()
        ):
            check_setting(f"a bound of {symbol.name!r}", end, declared[symbol])
    return read_region(
        {symbol.name: job.settings[symbol] for symbol in job.wrt},
        {symbol.name: declared[symbol].bounds for symbol in job.wrt},
        {symbol.name: value for symbol, value in job.settings.items() if symbol not in job.wrt},
        list(job.program.core.costs),
        bounds,
        constraints,
        [*one_or_many(integers), *job.integers],
    )


def cost_name(job: Job, cost: Any) -> str:
    return str(
        Checker(job.program.declared)
        .symbol(cost.cost if isinstance(cost, Risk) else cost, "`cost`", "cost")
        .name
    )


def model_problem(job: Job, run: Runner, cost: Any, region: Region, gradient: Any, maximize: bool) -> Problem:
    name, sign = cost_name(job, cost), -1.0 if maximize else 1.0
    limited = list(dict.fromkeys(each for limit in region.limits for each in limit.costs))
    if not callable(gradient) and gradient not in METHODS:
        raise refuse("`gradient`", f"is {gradient!r}. {suggest(gradient, METHODS)} A function will do too.")
    if callable(gradient) and limited:
        raise refuse(
            "`gradient`", "is a function, which gives no slope for the limited costs. Use a built-in source."
        )
    source = ModelSource(
        job, run, cost if isinstance(cost, Risk) else name, limited, sign, gradient, region.whole
    )
    return Problem(
        job.program.core.name, repr(cost) if isinstance(cost, Risk) else name, sign, region, source, limited
    )


def start_values(parameters: Any) -> dict[str, float]:
    if not isinstance(parameters, Mapping):
        raise refuse(
            "`parameters`", f"is {parameters!r}. With no model, give the starting values, as in {{'k': 5}}."
        )
    return {str(name): as_number(value, f"parameter {name!r}") for name, value in parameters.items()}


def function_problem(function: Any, region: Region, maximize: bool) -> Problem:
    sign = -1.0 if maximize else 1.0
    source = FunctionSource(function, region.names, sign, region.whole)
    return Problem(getattr(function, "__name__", "function"), OWN_COST, sign, region, source, [])
