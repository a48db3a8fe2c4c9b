"""Chooses the step of a finite difference from a pilot, on a ladder of steps that double.

The step is the widest at which the correction for curvature stays below the sampling error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hyipa.errors import SimulationError
from hyipa.gradients.derivative import Derivative
from hyipa.gradients.stencils import ROUGH, SMOOTH, Axis, Sampler, Stencil, standard_errors

_MOST_HALVINGS, _MOST_DOUBLINGS = 36, 30
_FEWEST_RESPONSES = 6
_MOST_BEND = 0.5


@dataclass(frozen=True)
class _Rung:
    """What a pilot says of one step. Each array has an entry for each output."""

    stencil: Stencil
    differences: np.ndarray
    gaps: np.ndarray
    """[sample, output]: the differences less those over twice the step."""
    rounding: np.ndarray
    bends: np.ndarray
    """[sample, output]: the slope to the right of the value, less that to its left."""
    steepness: np.ndarray
    """The mean size of those slopes."""
    wider_bends: np.ndarray
    """The bends over twice the step."""

    @property
    def is_parabola(self) -> np.ndarray:
        """Then its bend doubles with the step, as that of a kink or a hump does not, and harms no difference."""
        excess = self.wider_bends - 2 * self.bends
        doubt = np.abs(excess.mean(axis=0)) + 2 * standard_errors(excess)
        return doubt < 0.2 * np.abs(self.bends.mean(axis=0)) - self.rounding

    def bends_less_than(self, share: float) -> np.ndarray:
        bend, noise = np.abs(self.bends.mean(axis=0)), standard_errors(self.bends)
        return self.is_parabola | (bend <= np.maximum(share * self.steepness, 2.2 * noise) + self.rounding)

    @functools.cached_property
    def corrections(self) -> np.ndarray:
        return self.gaps * self.stencil.extrapolation

    @property
    def correction(self) -> np.ndarray:
        return np.abs(self.corrections.mean(axis=0))

    @property
    def noise(self) -> np.ndarray:
        """That of the correction."""
        return standard_errors(self.corrections)

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of one corrected sample."""
        return (self.differences + self.corrections).std(axis=0)

    @property
    def responses(self) -> np.ndarray:
        """On how many samples the step makes any difference to the slope."""
        return (np.abs(self.gaps) > self.rounding).sum(axis=0)


def _predicted(wider: _Rung) -> np.ndarray:
    """The correction at half its step, if the mean is smooth."""
    return (wider.correction - wider.noise / 2) / 2**wider.stencil.order


def _is_kinked(rung: _Rung, wider: _Rung) -> np.ndarray:
    """Whether the mean bends much more beyond this rung than within it."""
    return _predicted(wider) > 2 * rung.correction + 2 * rung.noise


class ChosenStep(NamedTuple):
    stencil: Stencil
    errors: np.ndarray
    """The standard error that each output is expected to have."""
    is_resolved: bool
    """False if the mean changes abruptly at the value itself, however narrow the step."""
    responses: int
    """On how many samples the step changed a slope."""

    @property
    def shortfall(self) -> int:
        """How many more responses it takes to know its errors, which may otherwise be far too small."""
        return max(_FEWEST_RESPONSES - self.responses, 0)


Groups = list[tuple[np.ndarray, ChosenStep]]
"""Some outputs, and the step that they share."""


def grouped_steps(
    search: Callable[[Sampler], ChosenStep], pilot: Sampler, outputs: np.ndarray, size: float
) -> Groups:
    """Outputs share a step, unless some that have little noise would force a far narrower one on the rest."""

    def for_these(chosen: np.ndarray) -> ChosenStep:
        return search(columns_of(pilot, chosen))

    shared = for_these(outputs)
    if len(outputs) > 1 and shared.stencil.step < size / 50:
        is_wide = np.array(
            [for_these(each).stencil.step > 6 * shared.stencil.step for each in outputs[:, None]]
        )
        if 0 < is_wide.sum() < len(outputs):
            narrow = outputs[~is_wide]
            return [(narrow, for_these(narrow)), *grouped_steps(search, pilot, outputs[is_wide], size)]
    return [(outputs, shared)]


def by_output(
    groups: Groups, at_step: Callable[[np.ndarray, ChosenStep], list[Derivative]]
) -> list[Derivative]:
    """The entries of every group, in the order of the outputs."""
    found: dict[int, Derivative] = {}
    for outputs, plan in groups:
        found |= zip(outputs.tolist(), at_step(outputs, plan), strict=True)
    return [found[output] for output in sorted(found)]


def columns_of(sample: Sampler, outputs: np.ndarray) -> Sampler:
    return lambda value, count: sample(value, count)[:, outputs]


class StepSearch:
    """Finds the step for `count` samples, on a ladder of steps that each take `pilot_count` from `pilot`.

    The pilot is asked for some values more than once, so it should remember them.
    """

    def __init__(
        self, pilot: Sampler, axis: Axis, count: int, pilot_count: int, doubt: float = ROUGH
    ) -> None:
        self._axis, self._count, self._pilot_count = axis, count, pilot_count
        self._sample, self._doubt = pilot, doubt
        self._is_hemmed_in = False
        """Whether the model failed at a central step that was still too narrow to meet many jumps."""

    def best(self) -> ChosenStep:
        """Central differences, or one-sided ones where a bound or a failure leaves those too little room."""
        value, low, high, size = self._axis
        room, plans, failures = min(value - low, high - value), list[ChosenStep](), []
        for side, reach in ((0, room), (1, high - value), (-1, value - low)):
            is_cramped = bool(plans) and reach > 8 * room and 8 * plans[0].stencil.step > room
            if reach > 0 and (not plans or is_cramped or self._is_hemmed_in):
                stencil = Stencil(
                    value, min(size / 4, 0.499 * reach), side, doubt=SMOOTH if side else self._doubt
                )
                try:
                    plans.append(self._search(stencil, reach))
                except SimulationError as error:
                    failures.append(error)
        if not plans:
            raise failures[0]
        return min(plans, key=lambda plan: (plan.shortfall, np.log(plan.errors + 1e-300).sum()))

    def is_far_too_wide(self, stencil: Stencil) -> bool:
        """Whether twice this step is wrong beyond doubt, by more than its sampling error."""
        rung = self._rung(stencil)
        curvature = 4 * (rung.correction - 4 * standard_errors(rung.corrections))
        tolerated = self._error(rung) + 1e-3 * np.abs(rung.differences.mean(axis=0)) + rung.rounding
        # Past a cliff the correction may be small, but it grows as the step narrows.
        narrower = self._rung(stencil.scaled(1 / 8))
        is_growing = narrower.correction - 4 * narrower.noise > 2 * rung.correction + narrower.rounding
        return bool(((curvature > tolerated) | is_growing).any())

    def _rung(self, stencil: Stencil) -> _Rung:
        count = self._pilot_count
        differences = stencil.difference(self._sample, count)
        gaps = differences - stencil.scaled(2).difference(self._sample, count)
        largest = np.abs(self._sample(stencil.ends[1], count)).max(axis=0)

        def sides(scale: int) -> list[np.ndarray]:
            if stencil.side:
                return [differences, differences]
            return [stencil.scaled(scale)._replace(side=s).difference(self._sample, count) for s in (-1, 1)]

        (left, right), (far_left, far_right) = sides(1), sides(2)
        steepness, rounding = (np.abs(left) + np.abs(right)).mean(axis=0) / 2, 1e-11 * largest / stencil.step
        return _Rung(stencil, differences, gaps, rounding, right - left, steepness, far_right - far_left)

    def _search(self, stencil: Stencil, reach: float) -> ChosenStep:
        rung = self._first_that_runs(stencil)
        begins_narrow_enough = self._is_narrow_enough(rung, None)
        if begins_narrow_enough:
            rung, wider = self._widened(rung, reach)
        else:
            rung, wider = self._narrowed(rung)
        is_rare = (rung.responses < _FEWEST_RESPONSES) & ((wider or rung).responses > 0)
        is_vague = (
            is_rare | (standard_errors(rung.differences) > 0.1 * rung.steepness + rung.rounding)
        ).any()
        if is_vague and 16 * self._pilot_count <= self._count:
            self._pilot_count *= 4
            return self._search(stencil, reach)
        # A ladder that widened past steps that met few jumps may end on one that looks bent by chance.
        is_resolved = self._is_narrow_enough(rung, wider) or (begins_narrow_enough and wider is None)
        flags = is_resolved, int(rung.responses.max())
        if wider is None or _is_kinked(rung, wider).any():
            return ChosenStep(rung.stencil, 1.15 * self._error(rung), *flags)
        # The wider rung shows the mean to be smooth so far out, and a wider outer step adds less noise.
        factor = self._room_to_grow(rung, wider)
        stencil = rung.stencil.scaled(factor)
        if factor < 1.5 and 3 * stencil.step < min(reach, 0.6 * self._axis.size):
            stencil = stencil._replace(outer=3)
        return ChosenStep(stencil, 1.1 * self._error(rung) / math.sqrt(factor), *flags)

    def _first_that_runs(self, stencil: Stencil) -> _Rung:
        for _ in range(6):
            try:
                return self._rung(stencil)
            except SimulationError:
                stencil = stencil.scaled(0.25)
        return self._rung(stencil)

    def _narrowed(self, rung: _Rung) -> tuple[_Rung, _Rung]:
        for _ in range(_MOST_HALVINGS):
            rung, wider = self._rung(rung.stencil.scaled(0.5)), rung
            if self._is_narrow_enough(rung, wider):
                break
        return rung, wider

    def _widened(self, first: _Rung, reach: float) -> tuple[_Rung, _Rung | None]:
        """A parameter's size says nothing of its scale if it is a level that happens to lie near 0."""
        rung, idle_doublings = first, 0
        for _ in range(_MOST_DOUBLINGS):
            if 4 * rung.stencil.step >= reach:
                break
            try:
                wider = self._rung(rung.stencil.scaled(2))
            except SimulationError:
                self._is_hemmed_in |= not rung.stencil.side and rung.responses.max() < _FEWEST_RESPONSES
                break
            is_bent = wider.responses.max() >= _FEWEST_RESPONSES and not self._is_flat(wider, None)
            if is_bent and not self._is_bent_by_chance(wider, reach):
                return (rung, wider) if self._is_narrow_enough(rung, wider) else self._narrowed(rung)
            is_silent = rung.responses < _FEWEST_RESPONSES
            # A pilot's spread is noisy, so one doubling that gains nothing is no reason to stop.
            idle_doublings = (
                0 if (is_silent | (wider.spread < 0.85 * rung.spread)).any() else idle_doublings + 1
            )
            if idle_doublings == 2:
                break
            rung = wider
        return (rung if rung.responses.any() else first), None

    def _is_bent_by_chance(self, rung: _Rung, reach: float) -> bool:
        """On a long ladder some rung is, where few samples respond. The next is then flat again."""
        is_doubtful = (rung.responses < 0.01 * self._pilot_count) & (rung.correction <= 3 * rung.noise)
        if not is_doubtful.all() or 4 * rung.stencil.step >= reach:
            return False
        try:
            return self._is_flat(self._rung(rung.stencil.scaled(2)), None)
        except SimulationError:
            return False

    def _error(self, rung: _Rung) -> np.ndarray:
        return rung.spread / math.sqrt(self._count)

    def _tolerated(self, rung: _Rung) -> np.ndarray:
        """The correction at which the sum of the variance and the allowance is least."""
        # Only the variance that comes from jumps falls as the step widens. The gaps show how much that is.
        falling = np.clip(2.5 * rung.gaps.var(axis=0), 0.1 * rung.spread**2, rung.spread**2)
        return 0.5 / rung.stencil.doubt * np.sqrt(falling / self._count) + rung.rounding

    def _curvature(self, rung: _Rung, wider: _Rung | None) -> np.ndarray:
        """The correction as the next wider step predicts it, unless that is at odds with what was measured."""
        measured = rung.correction - rung.noise
        if wider is None:
            # A slope that changes at some rate is likely to curve at that rate too.
            bend = np.maximum(np.abs(rung.bends.mean(axis=0)) - standard_errors(rung.bends), 0)
            return np.maximum(measured, bend**2 / (6 * rung.steepness + 1e-300))
        predicted = np.maximum(_predicted(wider), rung.correction - 2.5 * rung.noise)
        return np.where(
            _is_kinked(rung, wider), measured, np.minimum(predicted, rung.correction + rung.noise)
        )

    def _is_flat(self, rung: _Rung, wider: _Rung | None) -> bool:
        # Where the slope changes by much of itself within a step, a small correction is a coincidence.
        is_straight = rung.bends_less_than(_MOST_BEND)
        if wider is not None:
            is_straight &= wider.bends_less_than(2 * _MOST_BEND)
        return bool((is_straight & (self._curvature(rung, wider) <= self._tolerated(rung))).all())

    def _is_narrow_enough(self, rung: _Rung, wider: _Rung | None) -> bool:
        is_flat = self._is_flat(rung, wider)
        if is_flat and (wider is None or _is_kinked(rung, wider).any()):
            # Two differences also agree where they lie either side of a hump.
            narrower = self._rung(rung.stencil.scaled(0.5))
            is_flat = bool((narrower.correction - 3 * narrower.noise <= self._tolerated(narrower)).all())
        return is_flat and not self._hides_a_cliff(rung)

    def _hides_a_cliff(self, rung: _Rung) -> bool:
        """Whether the mean changes within a small part of the step, which far narrower ones then show."""
        count = max(self._pilot_count // 4, min(self._pilot_count, 24))
        for factor in (1 / 16, 1 / 512):
            narrow = rung.stencil.scaled(factor).difference(self._sample, count)
            changes = narrow - (rung.differences + rung.corrections)[:count]
            # Jumps too rare for the narrow step to meet still vary as the wide step says.
            variance = np.maximum(changes.var(axis=0), 2 * rung.gaps.var(axis=0) / factor)
            allowed = (
                4 * np.sqrt(variance / count)
                + rung.correction
                + self._tolerated(rung)
                + rung.rounding / factor
            )
            if (np.abs(changes.mean(axis=0)) > allowed).any():
                return True
        return False

    def _room_to_grow(self, rung: _Rung, wider: _Rung) -> float:
        """How far towards the next wider step the correction stays tolerable."""
        if not wider.bends_less_than(1.5 * _MOST_BEND).all():
            return 1.0
        ratios = self._tolerated(rung) / np.maximum(self._curvature(rung, wider), 1e-300)
        return float(np.clip(ratios.min(), 1, 4) ** (1 / (rung.stencil.order + 0.5)))
