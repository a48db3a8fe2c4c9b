"""Estimates long-run derivatives from further paths of their own, each of which weighs its costs in a window."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hyipa.calculus.windows import OPENS, PACE, windowed
from hyipa.gradients.coupled_differences import best_coupling, couplings
from hyipa.gradients.derivative import DIFFERENCES, IPA, Derivative, allowance_for_rarity
from hyipa.gradients.differences import axis_of, unit_step
from hyipa.gradients.drift import GOLDEN
from hyipa.gradients.long_run_costs import LongRunCosts
from hyipa.gradients.offers import Wanted
from hyipa.gradients.stencils import Axis, Sampler, Stencil, differentiate
from hyipa.gradients.step_search import ChosenStep, StepSearch, by_output, grouped_steps
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.diagnosis import explain_failure
from hyipa.runtime.job import Job
from hyipa.runtime.program import program_of
from hyipa.runtime.running import Outcomes, PathFailed, run_paths

PATHS = 30

_PATHS_PER_DIFFERENCE, _CORRECTED_PATHS = 2, 15
"""A sample of the differences averages two paths. The correction for curvature varies little, and takes fewer."""

_PILOT_PATHS, _PILOT_SHARE, _LEAST_PILOT_EFFORT = 24, 1 / 16, 300


class Window(NamedTuple):
    opens: float
    length: float

    def on(self, job: Job) -> Job:
        """A job with windowed costs, set to this window."""
        settings = {**job.settings, OPENS: self.opens, PACE: 1 / self.length}
        return job.changed(settings=settings, horizon=self.opens + self.length)

    def scaled(self, factor: float) -> Window:
        return self._replace(length=factor * self.length)


def windowed_job(job: Job, window: Window, purpose: int) -> Job:
    """Each `purpose` has paths of its own."""
    declared = windowed(job.program.declared, job.program.slots, window.opens > 0)
    program = program_of(declared, job.program.replaced, finals=False)
    seed = int(np.random.SeedSequence([job.seed, 3, purpose]).generate_state(1, np.uint64)[0] >> 1)
    return window.on(job.changed(program=program, seed=seed, express=True))


def run(job: Job, count: int, first: int = 0) -> Outcomes:
    try:
        return run_paths(job, first, count)
    except PathFailed as failed:
        error = explain_failure(job.program, failed.memory)
    error.args = (f'{error} This is on a further path, run for the gradient; method="ipa" runs none.',)
    raise error


class Replications:
    """Paths of a long path's job. Their windows differ in length, so that errors from the ends show as spread."""

    def __init__(self, job: Job, window: Window, differentiated: tuple[ModelSymbol, ...]) -> None:
        self._long, self.window = job.changed(wrt=differentiated), window
        self._job = windowed_job(self._long, window, purpose=1)
        self._cost_count, self._is_random = len(job.program.core.costs), bool(job.program.core.streams)
        self.nominal = self._run(self._job, PATHS if differentiated else PATHS // 2)
        self.rates = self.nominal.costs[:, : self._cost_count]

    def slopes(self, parameter: ModelSymbol) -> np.ndarray:
        """[path, cost]: IPA's derivatives of the `rates`."""
        return self.nominal.derivatives[:, : self._cost_count, self._job.wrt.index(parameter)]

    def pathwise(self, parameter: ModelSymbol, costs: np.ndarray) -> list[Derivative]:
        whole = LongRunCosts(self._long.changed(wrt=(parameter,)))
        samples = whole.samples(self.rates, self.slopes(parameter)[:, :, None])[1][:, costs, 0]
        return self._entries(samples, IPA, f"sample derivatives on {PATHS}")

    def differences(self, parameter: ModelSymbol, costs: np.ndarray) -> list[Derivative]:
        axis = axis_of(self._long, parameter)
        side = (
            0 if min(axis.value - axis.low, axis.high - axis.value) > axis.size / 4 else _roomier_side(axis)
        )
        job, pilot = self._best_coupling(parameter, costs, Stencil(axis.value, axis.size / 8, side))
        count = _PATHS_PER_DIFFERENCE * PATHS if self._is_random else PATHS

        def search(part: Sampler) -> ChosenStep:
            return StepSearch(part, axis, round(count / self._pilot_share), _PILOT_PATHS).best()

        def at_step(outputs: np.ndarray, plan: ChosenStep) -> list[Derivative]:
            return self._at_step(self._sampler(job, parameter, costs[outputs]), plan.stencil, count)

        return by_output(grouped_steps(search, pilot, np.arange(len(costs)), axis.size), at_step)

    def _at_step(self, sample: Sampler, stencil: Stencil, count: int) -> list[Derivative]:
        corrected, allowances, stencil = differentiate(sample, stencil, _CORRECTED_PATHS)
        corrections = corrected - stencil.difference(sample, _CORRECTED_PATHS)
        samples = stencil.difference(sample, count).reshape(-1, PATHS, len(allowances)).mean(axis=0)
        noise = corrections.std(axis=0, ddof=1) / math.sqrt(_CORRECTED_PATHS) if self._is_random else 0
        low, high = stencil.ends
        how = f"differences from {low:.6g} to {high:.6g}, less their curvature, on {count}"
        return self._entries(
            samples + corrections.mean(axis=0), DIFFERENCES, how, np.hypot(allowances, noise)
        )

    def unit_differences(self, parameter: ModelSymbol, costs: np.ndarray) -> list[Derivative]:
        low, high = unit_step(self._long, parameter)
        stencil = Stencil(low, high - low, side=1)
        job, _ = self._best_coupling(parameter, costs, stencil)
        samples = stencil.difference(self._sampler(job, parameter, costs), PATHS)
        rarity = np.array([allowance_for_rarity(each) for each in samples.T])
        return self._entries(samples, DIFFERENCES, f"differences on {PATHS}", rarity)

    @property
    def _pilot_share(self) -> float:
        """A pilot's windows are shorter by this factor."""
        return min(max(_PILOT_SHARE, _LEAST_PILOT_EFFORT / self.nominal.effort), 1) if self._is_random else 1

    def _best_coupling(
        self, parameter: ModelSymbol, costs: np.ndarray, stencil: Stencil
    ) -> tuple[Job, Sampler]:
        """The job whose differences vary least for their work, and its pilot."""
        wanted = Wanted(
            self.window.scaled(self._pilot_share).on(self._job), PATHS, {parameter: costs}, run, 0
        )
        candidates = couplings(wanted)
        pilots: list[Sampler] = [
            functools.cache(self._sampler(each.job.changed(seed=wanted.pilot_seed), parameter, costs, True))
            for each in candidates
        ]
        best = best_coupling(candidates, pilots, stencil, _PILOT_PATHS)
        return candidates[best].job, pilots[best]

    def _sampler(
        self, job: Job, parameter: ModelSymbol, costs: np.ndarray, is_pilot: bool = False
    ) -> Sampler:
        found: dict[float, np.ndarray] = {}

        def sample(value: float, count: int) -> np.ndarray:
            moved, rates = job.at(parameter, value), found.get(value, self.rates[:0])
            if (first := len(rates)) < count:
                is_short = is_pilot and self._is_random
                outcomes = (run if is_short else self._run)(moved, count - first, first)
                rates = found[value] = np.concatenate([rates, outcomes.costs[:, : self._cost_count]])
            whole = LongRunCosts(self._long.changed(wrt=()).at(parameter, value))
            samples = whole.samples(rates[:count])[0][:, costs]
            # A pilot may be too short to give a ratio its denominator.
            return np.nan_to_num(samples, posinf=0, neginf=0) if is_pilot else samples

        return sample

    def _run(self, job: Job, count: int, first: int = 0) -> Outcomes:
        windows = {
            path: self.window.scaled(1 - 0.3 * (path * GOLDEN % 1)) for path in range(first, first + count)
        }
        rows = [run(window.on(job), 1, path).rows for path, window in windows.items()]
        return Outcomes(job, np.concatenate(rows))

    def _entries(
        self, samples: np.ndarray, method: str, how: str, allowances: np.ndarray | float = 0.0
    ) -> list[Derivative]:
        # With nothing random, the paths share most of their error, so it does not average out.
        shared = 0 if self._is_random else 2 * samples.std(axis=0) + 1e-9 * np.abs(samples).max(axis=0)
        opens, length = self.window
        reason = f"{how} further paths, weighted from t = {opens:.6g} to at most {opens + length:.6g}"
        allowances = np.broadcast_to(np.hypot(allowances, shared), samples.shape[1])
        return [
            Derivative(each, method, reason, float(allowance))
            for each, allowance in zip(samples.T, allowances, strict=True)
        ]


def _roomier_side(axis: Axis) -> int:
    return 1 if axis.high - axis.value > axis.value - axis.low else -1
