"""Judges whether the gradient in one parameter is biased.

Over a bracket around the parameter, each path's change in cost is set against the integral of its
derivative (Simpson's rule). The two differ by the path's jumps, so curvature does not pass for bias.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hyipa.engine import codes
from hyipa.errors import SimulationError
from hyipa.gradients.differences import EXACT_STEP, bracket, moved, size_of
from hyipa.gradients.pathwise import gradient_samples
from hyipa.gradients.witness import NARROWEST, Witness, find_witness
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner
from hyipa.statistics import Statistic, student_quantile
from hyipa.storage import stored

CONSISTENT, BIASED, INCONCLUSIVE = "consistent", "biased", "inconclusive"

FALSE_ALARM = 1e-3
"""The chance that the test in the mean fails somewhere in a whole check of a sound model."""

_STEP, _WIDE_STEP = 0.05, 0.5
_SUSPECTS = 6
_COMPARED_PATHS = 100
_NEGLIGIBLE = 0.02

_REMEDIES = (
    'Use estimate(..., method="finite-difference"). Or remove the jump: charge a rate or a smooth penalty in '
    "place of a count or a threshold, model the jobs as a fluid, or write a random branch as hy.Bernoulli or "
    "target={mode: probability}, whose likelihood-ratio term is added for you."
)


@stored
@dataclass(frozen=True)
class Finding:
    """The evidence on one cost's derivative in one parameter.

    Attributes
    ----------
    verdict
        "consistent", "biased" or "inconclusive".
    ipa, difference, bias
        Means over the `bracket` of parameter values, with intervals: the estimator, the finite difference
        on common random numbers, and the first less the second, paired path by path.
    bracket
        The lowest and the highest parameter value that were compared.
    agreement
        The share of paths on which the sample derivative equals a very fine difference.
    witness
        A jump of the sample cost, or None if none was found.
    advice
        What the verdict means, and what to do.
    """

    verdict: str
    ipa: Statistic
    difference: Statistic
    bias: Statistic
    bracket: tuple[float, float]
    agreement: float
    witness: Witness | None
    advice: str


class _Comparison:
    """[path, cost] arrays over one bracket."""

    def __init__(self, job: Job, parameter: ModelSymbol, half_width: float, paths: int, run: Runner) -> None:
        self.job, self.parameter, self.run = job, parameter, run
        self.ends = low, high = bracket(job, parameter, half_width)
        runs = [
            run(moved(job, parameter, value, differentiated=True), paths)
            for value in (low, (low + high) / 2, high)
        ]
        self.slopes = np.array([gradient_samples(each)[:, :, 0] for each in runs])
        self.scored = any(each.derivatives[:, -1].any() for each in runs)
        self.ipa = (self.slopes[0] + 4 * self.slopes[1] + self.slopes[2]) / 6
        self.difference = (runs[2].costs - runs[0].costs) / (high - low)
        self.noise = 1e-11 * np.abs(runs[1].costs) / (high - low)

    def is_flat(self, cost: int) -> bool:
        return not self.slopes[:, :, cost].any()

    def disagrees(self, cost: int) -> bool:
        gap = Statistic(self.ipa[:, cost] - self.difference[:, cost])
        return bool(abs(gap.mean) > max(3 * gap.stderr, _NEGLIGIBLE * abs(self.difference[:, cost].mean())))

    def witnesses(self, cost: int) -> list[Witness]:
        """Up to two, from the paths with the most unexplained change, plainly and for their curvature."""
        gap = np.abs(self.ipa - self.difference)[:, cost] - self.noise[:, cost]
        bend = np.ptp(self.slopes[:, :, cost], axis=0) + 1e-3 * np.abs(self.ipa[:, cost]).mean() + 1e-300
        ranked = [np.argsort(-score, kind="stable")[:_SUSPECTS] for score in (gap / bend, gap)]
        found: list[Witness] = []
        for path in dict.fromkeys(np.column_stack(ranked).ravel().tolist()):
            if (
                len(found) < 2
                and gap[path] > 0
                and (each := find_witness(self.job, self.parameter, cost, path, self.ends, self.run))
            ):
                found.append(each)
        return found


class Examination:
    """Examines the derivatives of all costs in one parameter."""

    def __init__(
        self, job: Job, parameter: ModelSymbol, paths: int, most_paths: int, tests: int, run: Runner
    ) -> None:
        self.job, self.parameter, self.run = job, parameter, run
        self.paths, self.most_paths, self.tests = paths, most_paths, tests
        self.size = size_of(job, parameter)
        self._comparisons: dict[tuple[float, int], _Comparison] = {}
        self.agreement = self._agreement()

    def _compare(self, half_width: float, paths: int) -> _Comparison:
        """Over this bracket, or a narrower one if the model cannot run at its ends."""
        if (half_width, paths) not in self._comparisons:
            try:
                compared = _Comparison(self.job, self.parameter, half_width, paths, self.run)
            except SimulationError:
                if half_width < 1e-3 * self.size:
                    raise
                compared = self._compare(half_width / 4, paths)
            self._comparisons[half_width, paths] = compared
        return self._comparisons[half_width, paths]

    def _agreement(self) -> np.ndarray:
        fine = self._compare(EXACT_STEP * self.size, min(self.paths, _COMPARED_PATHS))
        here: Outcomes = self.run(self.job.changed(wrt=(self.parameter,)), len(fine.ipa))
        slopes = here.derivatives[:, :-1, 0]
        self.is_tied = (here.rows[:, codes.DOUBT] != 0).mean() > 0.1
        allowed = 1e-4 * (np.abs(slopes) + np.median(np.abs(slopes), axis=0)) + fine.noise
        return (np.abs(slopes - fine.difference) <= allowed).mean(axis=0)

    def finding(self, cost: int) -> Finding:
        is_random = bool(self.job.program.core.streams)
        half_width, paths = (_STEP if is_random else EXACT_STEP) * self.size, self.paths
        near = self._compare(half_width, paths)
        if near.is_flat(cost) and not near.difference[:, cost].any():
            wide = self._compare(_WIDE_STEP * self.size, paths)
            if wide.is_flat(cost) and (found := wide.witnesses(cost)):
                advice = f"The cost changes with {self.parameter.name!r} only in steps, which no derivative shows. "
                return self._report(BIASED, wide, cost, found, advice + _REMEDIES)
        found = [] if near.scored else near.witnesses(cost)
        # Where every path jumps at one value, the mean jumps too. That is no bias here, unless it is here.
        if len(found) == 2 and abs(found[0].value - found[1].value) <= 4 * NARROWEST * self.size:
            distance = abs(found[0].value - self.job.settings[self.parameter])
            if distance <= 4 * NARROWEST * self.size:
                advice = "The mean cost itself jumps at this value, so it has no derivative. Compare the two sides."
                return self._report(BIASED, near, cost, found, advice)
            half_width = distance / 2
            found = self._compare(half_width, paths).witnesses(cost)
        # Without a jump, a clear gap may be the quadrature's, on a cost that wiggles within the bracket.
        for _ in range(2 if is_random and not near.scored else 0):
            if not found and self._compare(half_width, paths).disagrees(cost):
                half_width /= 8
                found = self._compare(half_width, paths).witnesses(cost)
        while (judged := self._judge(self._compare(half_width, paths), cost, found))[0] == INCONCLUSIVE:
            if paths >= self.most_paths:
                break
            paths = min(4 * paths, self.most_paths)
            found = found or ([] if near.scored else self._compare(half_width, paths).witnesses(cost))
        return self._report(judged[0], self._compare(half_width, paths), cost, found, judged[1])

    def _judge(self, compared: _Comparison, cost: int, found: list[Witness]) -> tuple[str, str]:
        difference = Statistic(compared.difference[:, cost])
        bias, count = Statistic(compared.ipa[:, cost] - difference.samples), len(difference.samples)
        margin = (
            student_quantile(1 - FALSE_ALARM / (2 * self.tests), count - 1) * bias.stderr
            if count > 1
            else 0.0
        )
        scale = max(abs(difference.mean), abs(float(compared.ipa[:, cost].mean())))
        if not math.isfinite(bias.mean):
            return INCONCLUSIVE, 'Some sample derivatives are not finite. Use method="finite-difference".'
        significant = abs(bias.mean) > margin + compared.noise[:, cost].mean()
        if significant and (found or (compared.scored and abs(bias.mean) > _NEGLIGIBLE * scale)):
            return (
                BIASED,
                f"The sample cost jumps as {self.parameter.name!r} moves, which IPA misses. {_REMEDIES}",
            )
        if found:
            if abs(bias.mean) + margin <= _NEGLIGIBLE * scale:
                return CONSISTENT, "The sample cost jumps, but the bias is below 2% of the gradient."
            return (
                INCONCLUSIVE,
                "The sample cost jumps, but the bias is not told from noise. Check with more paths.",
            )
        if compared.scored:
            return (
                CONSISTENT,
                "With its likelihood-ratio term, the estimator matches finite differences in the mean.",
            )
        if self.is_tied and self.agreement[cost] < 0.9:
            return INCONCLUSIVE, "Events tie at this very value, so the two sides differ. Move it slightly."
        erratic = count > 1 and bias.stderr > 3 * difference.stderr + _NEGLIGIBLE * scale
        if erratic or self.agreement[cost] < 0.8:
            return INCONCLUSIVE, (
                "No jump was found, but the paths are so sensitive that their derivatives say little. "
                'Shorten the horizon, or use method="finite-difference".'
            )
        return CONSISTENT, "No jump was found, and IPA matches finite differences."

    def _report(
        self, verdict: str, compared: _Comparison, cost: int, found: list[Witness], advice: str
    ) -> Finding:
        ipa, difference = compared.ipa[:, cost], compared.difference[:, cost]
        statistics = Statistic(ipa), Statistic(difference), Statistic(ipa - difference)
        agreement = float(self.agreement[cost])
        return Finding(verdict, *statistics, compared.ends, agreement, next(iter(found), None), advice)
