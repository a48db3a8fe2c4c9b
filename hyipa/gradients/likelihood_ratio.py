"""The likelihood ratio (Glynn, 1990), with the martingales of the exponential clocks as control variates.

One run serves every parameter. Its variance grows with the length of a path, so it suits short paths, or many
parameters.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from hyipa.calculus.core import Core
from hyipa.calculus.scores import scored, scoring_of
from hyipa.calculus.terms import ExponentialVariate, Variate
from hyipa.calculus.variants import nominal_value
from hyipa.engine import codes
from hyipa.errors import SimulationError
from hyipa.gradients import coupled_differences
from hyipa.gradients.derivative import LIKELIHOOD_RATIO, Derivative
from hyipa.gradients.offers import Offer, Wanted, work_of
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import has, substituted, symbols_in
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes

_FEWEST_PATHS, _PATHS_PER_CONTROL = 64, 4
_PILOT_WORK = 20_000
"""Short paths get a pilot of this much work, which then sees rare costs too."""

_FEWEST_SIGHTINGS = 8
"""A pilot must see a cost vary, and a clock fire, this often to know what either adds to the variance."""

_NUMBERS_PER_BATCH = 4_000_000


class _Samples(NamedTuple):
    """[path, cost, parameter], where a cost is the part of it that the parameter reaches. Scores have no cost."""

    slopes: np.ndarray
    costs: np.ndarray
    scores: np.ndarray


def offers(wanted: Wanted) -> dict[ModelSymbol, Offer]:
    parameters = _provably_unbiased(wanted)
    if not parameters:
        return {}
    estimator = _Estimator(wanted, wanted.job.anchored(scored).changed(wrt=tuple(parameters)))
    try:
        return estimator.offers()
    except SimulationError:
        return {}


def _provably_unbiased(wanted: Wanted) -> list[ModelSymbol]:
    """The parameters that, once scored, can move no event and no branch, and that sit at no rate of 0."""
    job, program = wanted.job, wanted.job.program
    candidates = _read_by_chance(program.core) & wanted.costs.keys()
    if not candidates:
        return []
    scoring = scoring_of(program.declared, program.replaced, program.finals)
    values = {symbol: sp.Float(value) for symbol, value in job.settings.items()}
    values |= {nominal_value(symbol): value for symbol, value in values.items()}
    for factor in scoring.factors:
        value = substituted(factor, values)
        if not (value.is_number and value.is_finite and value.is_nonzero):
            candidates -= set(symbols_in(factor))
    may_jump = dict(zip(scoring.core.settings, scoring.influence.may_jump.T, strict=True))
    return [
        parameter for parameter in wanted.costs if parameter in candidates and not may_jump[parameter].any()
    ]


def _read_by_chance(core: Core) -> set[ModelSymbol]:
    """What the draws and the rates of timers may read."""
    values = [effect.value for effects in core.formulas() for effect in effects]
    draws = [value for value in values if has(value, Variate, ExponentialVariate)]
    rates = [core.flows[timer.odometer] for timer in core.timers if timer.odometer in core.flows]
    return set(symbols_in(*draws, *rates, *core.definitions.values())) if draws else set()


class _Estimator:
    """`job` is the scored one. Its main paths are run once, when the first offer is taken."""

    def __init__(self, wanted: Wanted, job: Job) -> None:
        self.wanted, self.job, program = wanted, job, job.program
        self.scoring = scoring = scoring_of(program.declared, program.replaced, program.finals)
        self.clocks = scoring.firings.stop - scoring.firings.start
        reaches = dict(zip(scoring.core.settings, scoring.influence.reaches[scoring.parts].T, strict=True))
        self.is_reached = np.array([reaches[each] | reaches[nominal_value(each)] for each in job.wrt]).T
        """[part, parameter]"""
        self.fewest = max(_FEWEST_PATHS, _PATHS_PER_CONTROL * self.clocks)
        self.count = wanted.count

    def offers(self) -> dict[ModelSymbol, Offer]:
        wanted, job = self.wanted, self.job.changed(seed=self.wanted.pilot_seed)
        work = work_of(wanted.run(job, 4))
        # With several parameters, the pilots of the rivals are fixed costs to outweigh too.
        replicates = wanted.replicates(work / len(job.wrt) / min(len(job.wrt), 3))
        self.count = wanted.count * max(replicates, math.ceil(self.fewest / wanted.count))
        shared = min(wanted.pilot_count * len(job.wrt), self.count // 24)
        size = max(wanted.pilot_count, shared, self.fewest, min(int(_PILOT_WORK / work), self.count))
        outcomes = wanted.run(job, min(size, self.batch))
        pilot = self._samples(outcomes)
        is_exposed = np.any(outcomes.derivatives[:, self.scoring.exposures], axis=0)
        is_rare = outcomes.costs[:, self.scoring.exposures].sum(axis=0) < _FEWEST_SIGHTINGS
        is_seen = (pilot.costs != np.median(pilot.costs, axis=0)).sum(axis=0) >= _FEWEST_SIGHTINGS
        # Fitting the controls adds to the variance of few paths more than to that of many.
        fitting = (1 - self.clocks / len(pilot.costs)) / (1 - self.clocks / self.count)
        effort = self.count / wanted.count * work_of(outcomes) / len(job.wrt)
        found = {}
        for column, parameter in enumerate(job.wrt):
            costs = wanted.costs[parameter]
            if (
                self._is_sound(pilot, column)
                and is_seen[costs, column].all()
                and not is_exposed[is_rare, column].any()
            ):
                errors = np.sqrt(_cautious_variance(pilot.slopes[:, costs, column]) * fitting / self.count)
                found[parameter] = Offer(errors, effort, functools.partial(self._deliver, column))
        return found

    @property
    def batch(self) -> int:
        """As many paths as fit in a modest memory, with the derivatives of all their controls."""
        return max(_NUMBERS_PER_BATCH // (len(self.job.program.core.costs) * len(self.job.wrt)), self.fewest)

    def _is_sound(self, samples: _Samples, column: int) -> bool:
        """A score has mean zero, unless outcomes that matter are too rare to have been drawn."""
        scores = samples.scores[:, column]
        if not np.isfinite(samples.slopes[:, self.wanted.costs[self.job.wrt[column]], column]).all():
            return False
        return bool(abs(scores.mean()) < 4 * scores.std() / math.sqrt(len(scores)))

    def _samples(self, outcomes: Outcomes) -> _Samples:
        """A cost less any multiple of a martingale has the same mean, so the estimator is applied to that."""
        costs, derivatives, scores = outcomes.costs, outcomes.derivatives, outcomes.scores
        martingales = costs[:, self.scoring.firings] - costs[:, self.scoring.exposures]
        parts = costs[:, self.scoring.parts]
        with np.errstate(all="ignore"):
            residuals, weights = _fit_on_other_paths(martingales, parts)
            slopes = derivatives[:, self.scoring.parts] + residuals[:, :, None] * scores[:, None]
            slopes += weights @ derivatives[:, self.scoring.exposures]
        # A doubt may be a probability of exactly 0.
        slopes[outcomes.rows[:, codes.DOUBT] != 0] = math.nan
        return _Samples(self._reached_sums(slopes), self._reached_sums(parts[:, :, None]), scores.copy())

    def _reached_sums(self, parts: np.ndarray) -> np.ndarray:
        """From parts to costs. A part that a parameter cannot reach would only add noise."""
        reached, owners = np.where(self.is_reached, parts, 0), np.array(self.scoring.owners)
        sums = [reached[:, owners == cost].sum(axis=1) for cost in range(self.scoring.parts.start)]
        return np.stack(sums, axis=1)

    @functools.cached_property
    def _main(self) -> _Samples | None:
        edges = np.linspace(0, self.count, max(self.count // self.batch, 1) + 1).astype(int).tolist()
        try:
            batches = [
                self._samples(self.wanted.run(self.job, end - start, start))
                for start, end in itertools.pairwise(edges)
            ]
        except SimulationError:
            return None
        return _Samples(*map(np.concatenate, zip(*batches, strict=True)))

    def _deliver(self, column: int) -> list[Derivative]:
        wanted, parameter, samples = self.wanted, self.job.wrt[column], self._main
        costs = wanted.costs[parameter]
        if samples is None or not self._is_sound(samples, column):
            alone = Wanted(wanted.job, wanted.count, {parameter: costs}, wanted.run, wanted.spent)
            return coupled_differences.offers(alone)[parameter].deliver()
        how = f"the score of {self.count} paths of its own"
        return [
            Derivative(
                wanted.averaged(samples.slopes[:, cost, column]),
                LIKELIHOOD_RATIO,
                how,
                _allowance(
                    samples.costs[:, cost, column], samples.scores[:, column], samples.slopes[:, cost, column]
                ),
            )
            for cost in costs
        ]


def _fit_on_other_paths(controls: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals [path, cost] and weights [path, cost, control], each from a fit that leaves its path out.

    So nothing that multiplies a path's score depends on that path, and no bias enters. The ridge keeps a control
    that is rarely other than 0 from being fitted to one path.
    """
    # Paths run along the last axis here, which is much faster where controls are few.
    design, targets = np.vstack([np.ones(len(costs)), controls.T]).copy(), costs.T.copy()
    ridge = np.diag([0.0] + [1.0] * controls.shape[1])
    gains = np.linalg.inv(design @ design.T + ridge) @ design
    weights = targets @ gains.T
    residuals = (targets - weights @ design) / (1 - (gains * design).sum(axis=0))
    weights_without = weights[:, 1:, None] - residuals[:, None] * gains[1:]
    return residuals.T, np.moveaxis(weights_without, -1, 0)


def _cautious_variance(samples: np.ndarray) -> np.ndarray:
    """Products of a cost and a score have long tails, so the variance is raised by its own standard error."""
    squares = (samples - samples.mean(axis=0)) ** 2
    return squares.mean(axis=0) + squares.std(axis=0) / math.sqrt(len(samples))


def _allowance(costs: np.ndarray, scores: np.ndarray, slopes: np.ndarray) -> float:
    """As if a few more paths were as extreme as any, or escaped the controls, however well those fit."""
    extreme, uncontrolled = np.abs(slopes - slopes.mean()).max(), costs.std() * scores.std()
    return 2 * math.hypot(extreme, uncontrolled) / len(costs)
