"""Judges whether plain IPA's gradient in one parameter is biased.

Over a bracket around the parameter, each path's change in cost is set against the integral of its
derivative (Simpson's rule). The two differ by the path's jumps, so curvature does not pass for bias.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from hyipa.calculus.variants import fixed_choices
from hyipa.engine import codes
from hyipa.errors import SimulationError
from hyipa.gradients.differences import EXACT_STEP, bracket, leashed, size_of
from hyipa.gradients.pathwise import gradient_samples
from hyipa.gradients.soundness import Examination, Verdict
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
_NARROWING, _MOST_NARROWINGS = 8, 8
_SUSPECTS = 6
_COMPARED_PATHS = 100
_FEWEST_OCCURRENCES = 20
_NEGLIGIBLE = 0.02

_DEFAULT = 'By default, estimate replaces IPA where it sees this; method="finite-difference" always does.'
_REMEDIES = (
    f"{_DEFAULT} To make IPA itself sound, charge a rate or a smooth penalty in place of a count or a "
    "threshold, model the jobs as a fluid, or write a random branch as hy.Bernoulli or "
    "target={mode: probability}, whose likelihood-ratio term is added for you."
)


@stored
@dataclass(frozen=True)
class Finding:
    """The evidence on plain IPA's derivative of one cost in one parameter.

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


def findings(
    job: Job, parameter: ModelSymbol, costs: list[int], paths: int, most_paths: int, tests: int, run: Runner
) -> list[Finding]:
    """One for each of the `costs`. `tests` is how many the whole check makes."""
    nominal = run(job.changed(wrt=(parameter,)), paths)
    is_examined = np.isin(np.arange(nominal.costs.shape[1]), costs)
    doubts = Examination(nominal, gradient_samples(nominal), run, is_examined).verdicts[:, 0]
    plain = _BiasTest(nominal, doubts, tests, run, holds_choices=False)
    if not plain.is_scored:
        return [plain.finding(cost, most_paths) for cost in costs]
    # A discrete draw makes costs jump by design, and its term is noisy. With its outcomes held, other jumps show.
    held, found = _BiasTest(nominal, doubts, tests, run, holds_choices=True), []
    for cost in costs:
        finding, in_the_mean = held.finding(cost, most_paths), plain.finding(cost, paths)
        if finding.witness is not None and held.changes_a_choice(finding.witness):
            finding = plain.finding(cost, most_paths)
        elif finding.witness is not None:
            # Only a jump that the model itself makes can be replayed.
            ends = plain.around(finding.witness)
            witness = find_witness(job, parameter, cost, finding.witness.path, ends, run)
            finding = replace(finding, witness=witness)
        found.append(in_the_mean if in_the_mean.verdict == BIASED != finding.verdict else finding)
    return found


class _Comparison:
    """[path, cost] arrays over one bracket. If choices are held, the `term` of their likelihood stands apart."""

    def __init__(self, here: Outcomes, half_width: float, run: Runner, holds_choices: bool) -> None:
        job, paths = here.job, len(here.rows)
        (parameter,) = job.wrt
        self.half_width, self.ends = half_width, bracket(job, parameter, half_width)
        (low, high), value = self.ends, job.settings[parameter]
        is_centred = self.ends == (value - half_width, value + half_width)
        middle = here if is_centred else run(job.at(parameter, (low + high) / 2), paths)
        runs = [run(job.at(parameter, low), paths), middle, run(job.at(parameter, high), paths)]
        self.slopes = np.array(
            [
                (each.derivatives[:, :-1] if holds_choices else gradient_samples(each))[:, :, 0]
                for each in runs
            ]
        )
        self.costs = runs[1].costs
        self.ipa = (self.slopes[0] + 4 * self.slopes[1] + self.slopes[2]) / 6
        self.difference = (runs[2].costs - runs[0].costs) / (high - low)
        self.noise = 1e-11 * np.abs(self.costs) / (high - low)
        self.term = np.zeros_like(self.ipa)
        if holds_choices:
            self.term = (gradient_samples(here) - here.derivatives[:, :-1])[:, :, 0]

    def bias(self, cost: int) -> Statistic:
        return Statistic(self.ipa[:, cost] - self.difference[:, cost])

    def is_flat(self, cost: int) -> bool:
        return not self.slopes[:, :, cost].any()

    def is_biased(self, cost: int, errors: float) -> bool:
        bias = self.bias(cost)
        return bool(abs(bias.mean) > errors * bias.stderr + self.noise[:, cost].mean())

    def is_biased_by_kinks(self, cost: int) -> bool:
        """Simpson's rule errs at a kink, but by less than the change of slope. At a cliff it errs by more."""
        gaps = np.abs(self.ipa - self.difference)[:, cost]
        beyond = np.maximum(gaps - np.ptp(self.slopes[:, :, cost], axis=0) - self.noise[:, cost], 0)
        return self.is_biased(cost, 3) and bool(beyond.mean() < 0.1 * abs(self.bias(cost).mean))

    def is_quiet(self, cost: int, share: float) -> bool:
        """Whether the slopes move the cost, within the bracket, by less than this share of its spread."""
        change = self.half_width * np.abs(self.ipa[:, cost]).mean()
        return bool(change < share * self.costs[:, cost].std())

    def is_narrow(self, cost: int, margin: float, least_scale: float = 0.0) -> bool:
        """Whether the bias, give or take the margin, is a negligible share of the gradient."""
        gradient = Statistic(self.difference[:, cost] + self.term[:, cost])
        assured = abs(gradient.mean) - 2 * np.nan_to_num(gradient.stderr)
        scale = max(assured, least_scale)
        return bool(abs(self.bias(cost).mean) + margin <= _NEGLIGIBLE * scale + self.noise[:, cost].mean())

    def suspects(self, cost: int) -> list[int]:
        """The paths with the most unexplained change, plainly and for their curvature."""
        gap = np.abs(self.ipa - self.difference)[:, cost] - self.noise[:, cost]
        bend = np.ptp(self.slopes[:, :, cost], axis=0) + 1e-3 * np.abs(self.ipa[:, cost]).mean() + 1e-300
        ranked = [np.argsort(-score, kind="stable")[:_SUSPECTS] for score in (gap / bend, gap)]
        return [path for path in dict.fromkeys(np.column_stack(ranked).ravel().tolist()) if gap[path] > 0]


class _BiasTest:
    """Tests the derivatives of all costs in the one parameter of `nominal`. `doubts` are the probe's verdicts."""

    def __init__(
        self, nominal: Outcomes, doubts: np.ndarray, tests: int, run: Runner, holds_choices: bool
    ) -> None:
        job = nominal.job
        (self.parameter,) = job.wrt
        self.value, self.size = job.settings[self.parameter], size_of(job, self.parameter)
        self.paths, self.doubts, self.tests, self.run = len(nominal.rows), doubts, tests, run
        self.holds_choices, self.is_scored = holds_choices, nominal.scores.any() and not holds_choices
        self.is_random = bool(job.program.core.streams)
        self.may_jump = job.influence.may_jump[:, 0] & job.influence.is_random
        if holds_choices:
            job = job.anchored(fixed_choices)
        self.job = leashed(job, nominal)
        self._here = Outcomes(self.job, nominal.rows)
        self._comparisons: dict[tuple[float, int], _Comparison] = {}
        self.is_tied = (nominal.rows[:_COMPARED_PATHS, codes.DOUBT] != 0).mean() > 0.1
        self.agreement = self._agreement(nominal.derivatives[:_COMPARED_PATHS, :-1, 0])

    def finding(self, cost: int, most_paths: int) -> Finding:
        compared = self._compare((_STEP if self.is_random else EXACT_STEP) * self.size, self.paths)
        if compared.is_flat(cost) and not (compared.difference[:, cost].any() or self.holds_choices):
            wide = self._compare(_WIDE_STEP * self.size, self.paths)
            if wide.is_flat(cost) and (found := self._witnesses(wide, cost)):
                advice = (
                    f"The cost changes with {self.parameter.name!r} only in steps, which IPA does not show. "
                )
                return self._report(wide, cost, found, BIASED, advice + _REMEDIES)
        compared = self._widened(compared, cost)
        found = self._witnesses(compared, cost)
        # Where every path jumps at one value, the mean jumps too. That is no bias here, unless it is here.
        if len(found) == 2 and abs(found[0].value - found[1].value) <= 4 * NARROWEST * self.size:
            distance = abs(found[0].value - self.value)
            if distance <= 4 * NARROWEST * self.size:
                advice = "The mean cost itself jumps at this value, so it has no derivative. Compare the two sides."
                return self._report(compared, cost, found, BIASED, advice)
            compared = self._compare(distance / 2, self.paths)
            found = self._witnesses(compared, cost)
        for _ in range(_MOST_NARROWINGS if self.is_random else 0):
            if not self._is_too_wide(compared, cost, found):
                break
            compared = self._compare(compared.half_width / _NARROWING, self.paths)
            found = self._witnesses(compared, cost)
        paths = self.paths
        while (judged := self._judge(compared, cost, found))[0] == INCONCLUSIVE and paths < most_paths:
            paths = min(4 * paths, most_paths)
            compared = self._compare(compared.half_width, paths)
            found = found or self._witnesses(compared, cost)
        return self._report(compared, cost, found, *judged)

    def around(self, witness: Witness) -> tuple[float, float]:
        reach = 1e-9 * max(self.size, abs(witness.value))
        return witness.value - reach, witness.value + reach

    def changes_a_choice(self, witness: Witness) -> bool:
        """A draw whose chances depend on the state cannot be held. Where its outcome changes, so does the score."""
        below, above = (
            self.run(self.job.at(self.parameter, value), 1, witness.path).scores[0, 0]
            for value in self.around(witness)
        )
        return not math.isclose(below, above, rel_tol=1e-5, abs_tol=1e-5 / self.size)

    def _compare(self, half_width: float, paths: int) -> _Comparison:
        """Over this bracket, or a narrower one if the model cannot run at its ends."""
        if (half_width, paths) not in self._comparisons:
            if len(self._here.rows) < paths:
                self._here = self.run(self.job, paths)
            try:
                compared = _Comparison(
                    self._here.chosen(slice(paths)), half_width, self.run, self.holds_choices
                )
            except SimulationError:
                if half_width < 1e-3 * self.size:
                    raise
                compared = self._compare(half_width / 4, paths)
            self._comparisons[half_width, paths] = compared
        return self._comparisons[half_width, paths]

    def _agreement(self, slopes: np.ndarray) -> np.ndarray:
        fine = self._compare(EXACT_STEP * self.size, len(slopes))
        allowed = 1e-4 * (np.abs(slopes) + np.median(np.abs(slopes), axis=0)) + fine.noise
        return (np.abs(slopes - fine.difference) <= allowed).mean(axis=0)

    def _witnesses(self, compared: _Comparison, cost: int) -> list[Witness]:
        """Up to two."""
        suspects = [] if self.is_scored else compared.suspects(cost)
        found = (
            find_witness(self.job, self.parameter, cost, path, compared.ends, self.run) for path in suspects
        )
        return list(itertools.islice(filter(None, found), 2))

    def _widened(self, first: _Comparison, cost: int) -> _Comparison:
        """A level that happens to lie near 0 has its jumps far outside a bracket that goes by its size."""
        if not (self.may_jump[cost] and first.is_quiet(cost, 5e-4)):
            return first
        farthest = max(abs(self.value), 1) * (1e3 if self.doubts[cost] == Verdict.JUMPS else 1)
        # A cost with no slope is biased if it jumps at all. Another needs enough jumps to tell where they lie.
        compared, errors = first, 4 if first.is_flat(cost) else 15
        while compared.is_quiet(cost, 0.05) and 10 * compared.half_width <= farthest:
            if compared.is_biased(cost, errors):
                break
            wider = self._compare(10 * compared.half_width, self.paths)
            if np.ptp(wider.ends) < 3 * np.ptp(compared.ends):
                break
            compared = wider
        return compared if compared.is_biased(cost, 4) or self._witnesses(compared, cost) else first

    def _is_too_wide(self, compared: _Comparison, cost: int, found: list[Witness]) -> bool:
        """Whether a narrower bracket tells another story: of jumps that crowd or lie aside, or of wiggles."""
        if self.is_scored or (not found and self._is_shown_sound(compared, cost)):
            return False
        wide, narrow = (
            compared.bias(cost),
            self._compare(compared.half_width / _NARROWING, self.paths).bias(cost),
        )
        is_coarse = narrow.stderr < wide.stderr / 1.5 or compared.is_biased_by_kinks(cost)
        if not found and self.doubts[cost] < Verdict.HEAVY_TAILED and is_coarse:
            return True
        # Jumps too rare for the narrow bracket to meet still vary as the wide one says.
        error = max(narrow.stderr, math.sqrt(_NARROWING) * wide.stderr)
        return abs(narrow.mean - wide.mean) > 4 * error + 0.1 * abs(wide.mean)

    def _is_shown_sound(self, compared: _Comparison, cost: int) -> bool:
        """With no jump in sight, a gradient near 0 is measured by the size of its samples."""
        bias = compared.bias(cost)
        typical = 0.0 if self.is_scored else float(np.abs(compared.difference[:, cost]).mean())
        return compared.is_narrow(cost, np.nan_to_num(bias.high - bias.mean), typical)

    def _judge(self, compared: _Comparison, cost: int, found: list[Witness]) -> tuple[str, str]:
        bias, count, name = compared.bias(cost), len(compared.ipa), self.parameter.name
        if not math.isfinite(bias.mean):
            return INCONCLUSIVE, f"Some sample derivatives are not finite. {_DEFAULT}"
        level = 1 - FALSE_ALARM / (2 * self.tests)
        margin = student_quantile(level, count - 1) * bias.stderr if count > 1 else 0.0
        is_significant = abs(bias.mean) > margin + compared.noise[:, cost].mean()
        if found and is_significant:
            return BIASED, f"The sample cost jumps as {name!r} moves, which IPA misses. {_REMEDIES}"
        if doubt := self._doubt(compared, cost, found):
            return INCONCLUSIVE, doubt
        if found and compared.is_narrow(cost, margin):
            return CONSISTENT, "The sample cost jumps, but the bias is below 2% of the gradient."
        if found:
            advice = "The sample cost jumps, but the bias is not told from noise. Check with more paths."
            return INCONCLUSIVE, f"{advice} {_DEFAULT}"
        if self._is_shown_sound(compared, cost):
            return CONSISTENT, "IPA matches finite differences to within 2%."
        if is_significant and count > 1 and not compared.is_narrow(cost, 0):
            advice = f"IPA misses part of the change that {name!r} makes, as where a cost is all but a step."
            return BIASED, f"{advice} {_REMEDIES}"
        return INCONCLUSIVE, "The interval on the bias is too wide to put it below 2%. Check with more paths."

    def _doubt(self, compared: _Comparison, cost: int, found: list[Witness]) -> str | None:
        """Why the interval on the bias cannot be taken at its word."""
        bias = compared.bias(cost)
        if self.doubts[cost] == Verdict.HEAVY_TAILED and not compared.is_narrow(
            cost, 3 * (bias.high - bias.mean)
        ):
            return f"The sample derivatives have so heavy a tail that their interval understates the error. {_DEFAULT}"
        costs = compared.costs[:, cost]
        occurrences = np.count_nonzero(costs != np.median(costs))
        # A cost that is the same on every path, and has a slope there, is not waiting for a rare event.
        may_be_rare = self.may_jump[cost] and (occurrences or compared.is_flat(cost))
        if may_be_rare and occurrences < min(_FEWEST_OCCURRENCES, len(costs) / 10):
            return f"The cost differs on {occurrences} of {len(costs):,} paths, too few to judge. Run more."
        if found or self.is_scored:
            return None
        if self.is_tied and self.agreement[cost] < 0.9:
            return "Events tie at this very value, so the two sides differ. Move it slightly."
        if self.doubts[cost] == Verdict.NOISY or self.agreement[cost] < 0.8:
            return f"No jump was found, but the paths are so sensitive that their derivatives say little. {_DEFAULT}"
        return None

    def _report(
        self, compared: _Comparison, cost: int, found: list[Witness], verdict: str, advice: str
    ) -> Finding:
        ipa, difference = (
            Statistic(each[:, cost] + compared.term[:, cost]) for each in (compared.ipa, compared.difference)
        )
        agreement, witness = float(self.agreement[cost]), next(iter(found), None)
        return Finding(
            verdict, ipa, difference, compared.bias(cost), compared.ends, agreement, witness, advice
        )
