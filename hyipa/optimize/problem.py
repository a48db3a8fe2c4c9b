"""Reads the arguments that describe an optimisation problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from hyipa.errors import refuse, suggest
from hyipa.gradients.methods import METHODS
from hyipa.model.checks import Checker, as_bounds, check_bounds, check_setting
from hyipa.model.values import as_number, one_or_many
from hyipa.optimize.budget import Ledger
from hyipa.optimize.region import Region, Row, read_constraints
from hyipa.optimize.sources import OWN_COST, FunctionSource, ModelSource, Source
from hyipa.runtime.job import Job
from hyipa.runtime.running import Runner
from hyipa.sampling.risk import Risk


@dataclass(frozen=True)
class Problem:
    title: str
    label: str
    """The objective, as the user named it."""
    sign: float
    region: Region
    source: Source
    limited: list[str]
    ledger: Ledger

    def _weights(self) -> np.ndarray:
        """[limit, column of a sample]"""
        rows = [[0.0, *(limit.costs.get(name, 0.0) for name in self.limited)] for limit in self.region.limits]
        return np.array(rows).reshape(-1, 1 + len(self.limited))

    def gaps(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[..., limit]: by how much each limit on costs is passed."""
        own = [limit.parameters @ x + limit.offset for limit in self.region.limits]
        return np.asarray(values @ self._weights().T + own)

    def misses(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[limit]: by how much the mean of these values misses each, or 0."""
        gaps = self.gaps(x, values.mean(axis=0))
        return np.where([limit.is_equality for limit in self.region.limits], np.abs(gaps), gaps.clip(0))

    def limit_rows(self, x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> list[Row]:
        """Each limit on costs, linearised from their means and mean slopes, as `Region.rows` gives them."""
        limits = zip(self.region.limits, self._weights(), self.gaps(x, values), strict=True)
        return [
            ((limit.parameters + weights @ slopes) * self.region.scale, float(gap), limit.is_equality)
            for limit, weights, gap in limits
        ]

    def multipliers(self, x: np.ndarray, slope: np.ndarray, limits: list[Row]) -> np.ndarray:
        """Those of the limits on costs, by least squares over all the constraints that bind at x."""
        region = self.region
        if not limits:
            return np.zeros(0)
        walls = [
            (sign * unit, 0.0, False)
            for sign, end in ((-1, region.low), (1, region.high))
            for unit in np.eye(len(x))[np.abs(x - end) < 1e-9 * region.scale]
        ]
        rows = [*limits, *region.rows(x), *walls]
        sizes = np.array([np.abs(a).max() or 1.0 for a, _, _ in rows])
        normals = np.array(
            [a * (b > -1e-7 * size) / size for (a, b, _), size in zip(rows, sizes, strict=True)]
        )
        floor, unit = [-np.inf if equal else 0.0 for _, _, equal in rows], np.abs(slope).max() or 1.0
        solved = optimize.lsq_linear(normals.T, -slope / unit, (floor, np.inf), "bvls")
        return np.asarray(solved.x * unit / sizes)[: len(limits)]

    def lagrangian(self, slopes: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """[replication, parameter]: its gradient in scaled units."""
        total = slopes[:, 0]
        for multiplier, limit, weights in zip(multipliers, self.region.limits, self._weights(), strict=True):
            total = total + multiplier * (limit.parameters + weights @ slopes)
        return np.asarray(total * self.region.scale)

    def rescaled(self, scale: np.ndarray) -> Problem:
        return dataclasses.replace(self, region=self.region.rescaled(scale))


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


def model_problem(
    job: Job, run: Runner, ledger: Ledger, cost: Any, region: Region, gradient: Any, maximize: bool
) -> Problem:
    name, sign = cost_name(job, cost), -1.0 if maximize else 1.0
    limited = list(dict.fromkeys(each for limit in region.limits for each in limit.costs))
    if not callable(gradient) and gradient not in METHODS:
        raise refuse("`gradient`", f"is {gradient!r}. {suggest(gradient, METHODS)} A function will do too.")
    if callable(gradient) and limited:
        raise refuse(
            "`gradient`", "is a function, which gives no slope for the limited costs. Use a built-in source."
        )
    objective, label = (cost, repr(cost)) if isinstance(cost, Risk) else (name, name)
    source = ModelSource(job, ledger.counting(run), ledger, objective, limited, sign, gradient, region.whole)
    return Problem(job.program.core.name, label, sign, region, source, limited, ledger)


def start_values(parameters: Any) -> dict[str, float]:
    if not isinstance(parameters, Mapping):
        raise refuse(
            "`parameters`", f"is {parameters!r}. With no model, give the starting values, as in {{'k': 5}}."
        )
    return {str(name): as_number(value, f"parameter {name!r}") for name, value in parameters.items()}


def function_problem(function: Any, ledger: Ledger, region: Region, maximize: bool) -> Problem:
    sign = -1.0 if maximize else 1.0
    source = FunctionSource(function, ledger, region.names, sign, region.whole)
    return Problem(getattr(function, "__name__", "function"), OWN_COST, sign, region, source, [], ledger)
