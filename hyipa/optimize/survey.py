"""Looks around a point: over what length each parameter acts, and in which ones IPA cannot be trusted."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hyipa.calculus.coupling import TICK_PERIOD
from hyipa.calculus.variants import coupled
from hyipa.errors import IPAWarning, SimulationError, warn_user
from hyipa.gradients.coupled_differences import couplings
from hyipa.gradients.offers import Wanted
from hyipa.optimize.budget import OutOfBudget
from hyipa.optimize.lengths import measure_lengths
from hyipa.optimize.problem import Problem
from hyipa.optimize.roughness import Roughness
from hyipa.optimize.sources import ModelSource
from hyipa.optimize.wide_differences import WideDifferences

_WIDEST_UNTIL = 500
"""The paths up to which differences span a whole length. With more, noise matters less than bias."""

_EXACT_WIDTH = 1e-6


@dataclass(frozen=True)
class Survey:
    """Plain values, which a checkpoint can hold. The lists have an entry for each parameter."""

    lengths: list[float]
    """Over these, the mean costs are straight to within their noise."""
    first_cost: float
    jumps: list[bool]
    """Whether IPA has ever been found biased or useless."""
    flat: list[bool]
    """Whether IPA is 0 here, though the cost may move."""
    narrowing: float = 1.0
    coupling: list[float | None] | None = None
    """The most events of a coupled path; and its tick period, 0 for no ticks or None for the ordinary streams."""
    paths: int = 0
    """How many the search had run before it."""

    def applied(self, problem: Problem) -> Problem:
        """The problem in this survey's scale, with differences where it needs them."""
        region, source, lengths = problem.region, problem.source, np.array(self.lengths)
        span = region.high - region.low
        problem = problem.rescaled(np.minimum(4 * lengths, np.where(span > 0, span, np.inf)))
        if not isinstance(source, ModelSource) or not (is_wide := self._by_differences(source)).any():
            return problem
        is_exact = source.gradient == "finite-difference" and not source.is_random
        widths = is_wide * lengths * (_EXACT_WIDTH if is_exact else self.narrowing)
        # Only the whole length is known to reach past a flat stretch.
        is_reaching = np.logical_and(self.flat, np.logical_not(self.jumps))
        differences = WideDifferences(region, np.where(is_reaching, is_wide * lengths, widths), is_reaching)
        job = source.job
        if self.coupling is not None:
            most_events, period = self.coupling
            job = job if period is None else job.variant(coupled, {TICK_PERIOD: period or math.inf})
            job = job.changed(max_events=most_events)
        return dataclasses.replace(problem, source=source.with_differences(differences, job))

    def _by_differences(self, source: ModelSource) -> np.ndarray:
        is_integer = np.array(list(map(source.job.is_integer, source.job.wrt)))
        if source.gradient == "auto":
            return np.asarray(is_integer | self.jumps | self.flat)
        return (is_integer | (source.gradient == "finite-difference")) & (not callable(source.gradient))


def survey(
    problem: Problem, x: np.ndarray, seed: int, paths: float, earlier: Survey | None, warns: bool = False
) -> Survey:
    """On about that many paths. With `warns`, a search that was told to use IPA learns of its bias."""
    source, ledger, x = problem.source, problem.ledger, problem.region.rounded(x)
    spent, nowhere = ledger.paths, [False] * len(x)
    paths_by_next = min(8 * spent, ledger.allowance)
    with ledger.at_most(max(paths / 2, 4 * source.least)):
        lengths, moves_cost, first_cost = measure_lengths(
            problem, x, seed, (np.array(earlier.lengths), earlier.first_cost) if earlier else None
        )
    found = dataclasses.replace(
        earlier or Survey([], first_cost, nowhere, nowhere),
        lengths=lengths.tolist(),
        narrowing=(_WIDEST_UNTIL / max(paths_by_next, _WIDEST_UNTIL)) ** (1 / 4),
        paths=spent,
    )
    if not isinstance(source, ModelSource):
        return found
    if source.gradient == "auto" or (warns and source.gradient == "ipa"):
        roughness = Roughness(source, problem.region, x, lengths * found.narrowing, np.array(found.jumps))
        with ledger.at_most(max(paths / 2, 48)), contextlib.suppress(OutOfBudget):
            roughness.examine(seed, int(np.clip(paths / 8, 12, 4096)), moves_cost)
        if source.gradient == "ipa" and not any(found.jumps):
            _warn_of_bias(roughness.biased)
        found = dataclasses.replace(found, jumps=roughness.jumps.tolist(), flat=roughness.flat.tolist())
    if found.coupling is None and source.is_random and found._by_differences(source).any():
        with contextlib.suppress(OutOfBudget, SimulationError):
            found = dataclasses.replace(found, coupling=_closest_coupling(source, x, seed))
    return found


def _closest_coupling(source: ModelSource, x: np.ndarray, seed: int) -> list[float | None]:
    job = couplings(Wanted(source.at(x, seed), 0, {}, source.run, 0))[-1].job
    period = job.settings.get(TICK_PERIOD)
    return [job.max_events, 0 if period == math.inf else period]


def _warn_of_bias(entries: list[str]) -> None:
    if entries:
        warn_user(
            f"IPA is biased for {', '.join(entries[:4])}, so the search may end at the wrong point. "
            'Leave `gradient` at "auto" (--gradient in the command); check shows the evidence.',
            IPAWarning,
        )
