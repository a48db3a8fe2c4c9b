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

_FAR = 8
"""In lengths, how far a survey holds. That doubles each time a search goes beyond it."""


@dataclass(frozen=True)
class Survey:
    """Plain values, which a checkpoint can hold. The lists have an entry for each parameter."""

    at: list[float]
    lengths: list[float]
    """Over these, the mean costs are straight to within their noise."""
    first_cost: float
    jumps: list[bool]
    """Whether IPA has ever been found biased or useless."""
    flat: list[bool]
    """Whether IPA is 0 here, though the cost may move."""
    uncleared: list[bool]
    """Whether the probe ran out of paths before it could tell."""
    rare: list[bool]
    """Whether it sets a chance or a rate so small that few paths, or none, show its part in the slope."""
    quiet: list[bool]
    """Whether the objective hardly moves with it here, as on a plateau."""
    harmless: float
    """A change of the objective that is small beside its noise."""
    narrowing: float = 1.0
    coupling: list[float | None] | None = None
    """The most events of a coupled path; and its tick period, 0 for no ticks or None for the ordinary streams."""
    paths: int = 0
    """How many the search had run before it."""
    is_scouted: bool = False
    """Whether the search has looked further off in the quiet parameters."""
    early: int = 0
    """How many surveys came before their time, this one included."""

    def is_left_behind(self, x: list[float]) -> bool:
        """Whether a search at x has gone so far that it should look around again before its time."""
        return bool((np.abs(np.subtract(x, self.at)) > _FAR * 2**self.early * np.array(self.lengths)).any())

    def after_leap(self, start: np.ndarray, end: np.ndarray, whole: np.ndarray) -> Survey:
        """A length that was stretched to reach across a plateau is too long beyond it."""
        shorter = np.minimum(self.lengths, np.maximum(np.abs(end - start) / 6, whole))
        lengths = np.where(np.all([self.quiet, self.flat, end != start], axis=0), shorter, self.lengths)
        return dataclasses.replace(self, at=end.tolist(), lengths=lengths.tolist())

    @property
    def is_rough(self) -> np.ndarray:
        """[parameter]: whether IPA will not do."""
        return np.asarray(np.any([self.jumps, self.flat, self.uncleared, self.rare], axis=0))

    def applied(self, problem: Problem) -> Problem:
        """The problem in this survey's scale, with differences where it needs them."""
        region, source, lengths = problem.region, problem.source, np.array(self.lengths)
        span = region.high - region.low
        problem = problem.rescaled(np.minimum(4 * lengths, np.where(span > 0, span, np.inf)))
        if not isinstance(source, ModelSource) or not (is_wide := self._by_differences(source)).any():
            return problem
        is_exact = source.gradient == "finite-difference" and not source.is_random
        # The bends of parameters that move together add up.
        widths = is_wide * lengths * (_EXACT_WIDTH if is_exact else self.narrowing / is_wide.sum() ** (1 / 3))
        # Only the whole length is known to reach past a flat stretch.
        is_reaching = np.array(self.flat) & ~np.logical_or(self.jumps, self.uncleared)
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
            return np.asarray(is_integer | self.is_rough)
        return (is_integer | (source.gradient == "finite-difference")) & (not callable(source.gradient))


def survey(
    problem: Problem, x: np.ndarray, seed: int, paths: float, earlier: Survey | None, warns: bool = False
) -> Survey:
    """On about that many paths. With `warns`, a search that was told to use IPA learns of its bias."""
    source, ledger, x = problem.source, problem.ledger, problem.region.rounded(x)
    spent, nowhere = ledger.paths, [False] * len(x)
    paths_by_next = min(8 * spent, ledger.allowance)
    roughness, for_probe = None, max(paths / 2, 48)
    if isinstance(source, ModelSource) and (
        source.gradient == "auto" or (warns and source.gradient == "ipa")
    ):
        roughness = Roughness(source, problem.region, x, np.array(earlier.jumps if earlier else nowhere))
        with contextlib.suppress(OutOfBudget):
            roughness.run_paths(seed, int(np.clip(paths / 8, 12, 4096)))
        for_probe -= ledger.paths - spent
    is_rare = roughness.rare if roughness else np.array(nowhere)
    with ledger.at_most(max(paths if is_rare.any() else paths / 2, 4 * source.least)):
        known = None
        if earlier:
            # A long way travelled is a better guess than a length that was measured where it began.
            known = np.maximum(earlier.lengths, np.abs(x - earlier.at) / _FAR), earlier.first_cost
        measured = measure_lengths(problem, x, seed, known, is_rare)
    found = Survey(
        at=x.tolist(),
        lengths=measured.lengths.tolist(),
        first_cost=measured.first_cost,
        jumps=earlier.jumps if earlier else nowhere,
        flat=earlier.flat if earlier else nowhere,
        uncleared=nowhere,
        rare=is_rare.tolist(),
        quiet=measured.is_quiet.tolist(),
        harmless=measured.harmless,
        narrowing=(_WIDEST_UNTIL / max(paths_by_next, _WIDEST_UNTIL)) ** (1 / 4),
        coupling=earlier.coupling if earlier else None,
        paths=spent,
        early=earlier.early + earlier.is_left_behind(x.tolist()) if earlier else 0,
    )
    if not isinstance(source, ModelSource):
        return found
    if roughness:
        with ledger.at_most(for_probe), contextlib.suppress(OutOfBudget):
            roughness.examine(measured.lengths * found.narrowing, measured.moves_cost)
        if source.gradient == "ipa" and not any(found.jumps):
            _warn_of_bias(roughness.biased)
        found = dataclasses.replace(
            found,
            jumps=roughness.jumps.tolist(),
            flat=roughness.flat.tolist(),
            uncleared=roughness.uncleared.tolist(),
        )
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
