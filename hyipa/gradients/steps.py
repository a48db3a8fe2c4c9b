"""A mean that moves in steps, as it does in a real parameter that is used as a queue's size.

Its derivative is 0 between the steps and does not exist on one. What is given instead is the slope between the
middles of the *treads* on either side, or of the two that meet where the value lies on a step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hyipa.errors import SimulationError
from hyipa.gradients.derivative import IPA, Derivative
from hyipa.gradients.differences import axis_of
from hyipa.gradients.integers import secants
from hyipa.gradients.offers import Wanted, work_of
from hyipa.gradients.probe import OFF_MIDDLE, Probe, extremity
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.running import Outcomes, Runner

SMALL_MOVE = 0.01
"""This and the next two are shares of a parameter's size."""

_ON_A_STEP, _RESOLUTION = 1e-7, 1e-11
_PATHS = 12


class Point(NamedTuple):
    """[path, cost] at one value of the parameter. They are NaN where the model fails."""

    value: float
    costs: np.ndarray
    slopes: np.ndarray

    def chosen(self, paths: np.ndarray) -> Point:
        return Point(self.value, self.costs[paths], self.slopes[paths])


class _Scattered(Exception):
    """Each path jumps at a value of its own, so the mean has no step there."""


class Line:
    """Some costs of a few paths, as the parameter in one `column` of the gradient moves."""

    def __init__(self, probe: Probe, column: int, paths: np.ndarray, costs: np.ndarray) -> None:
        self._probe, self._column, self._paths, self._costs = probe, column, paths, costs
        nominal = probe.nominal.chosen(paths)
        self.axis = axis_of(nominal.job, nominal.job.wrt[column])
        self.origin = self._point(self.axis.value, nominal)
        self.jumping = np.zeros(len(costs), bool)
        """The costs that have been seen to jump at a step."""

    def at(self, value: float, chosen: np.ndarray | slice = slice(None)) -> Point:
        paths = self._paths[chosen]
        moves = np.zeros((len(paths), len(self._probe.values)))
        moves[:, self._column] = value - self.axis.value
        return self._point(value, self._probe.outcomes(paths, moves))

    def _point(self, value: float, outcomes: Outcomes) -> Point:
        slopes = np.nan_to_num(outcomes.derivatives[:, self._costs, self._column], posinf=0, neginf=0)
        return Point(value, outcomes.costs[:, self._costs], slopes)

    def inside(self, value: float) -> float:
        """The nearest value that lies short of the bounds, on which a model is often degenerate."""
        here, low, high, size = self.axis
        margin = _ON_A_STEP * size
        return min(max(value, min(low + margin, here)), max(high - margin, here))

    def jumps(self, near: Point, far: Point) -> np.ndarray:
        """[path, cost]: whether the change between two points is more than their slopes explain."""
        width = far.value - near.value
        off_middle = np.abs(far.costs - near.costs - width * (near.slopes + far.slopes) / 2)
        tolerance = max(1e-9, 10 * self._probe.nominal.job.rtol)
        noise = tolerance * (np.abs(near.costs) + np.abs(far.costs) + np.abs(near.slopes) * self.axis.size)
        return np.asarray(off_middle - np.abs(width * (far.slopes - near.slopes)) / 2 > noise)

    def next_step(self, start: float, side: int) -> float | None:
        """The first one past `start` on that side, if it lies within about the parameter's size."""
        near = self.origin if start == self.axis.value else self.at(self.inside(start))
        for share in (_ON_A_STEP, 0.03, 0.11, 0.27, 0.53, 0.97, 1.3):
            end = self.inside(start + side * share * self.axis.size)
            if end == near.value or np.isnan((far := self.at(end)).costs).all():
                return None
            if (step := self._first_step(near, far)) is not None:
                return step
            near = far
        return None

    def _first_step(self, near: Point, far: Point) -> float | None:
        paths, margin = np.arange(len(self._paths)), _RESOLUTION * self.axis.size
        while len(jumping := np.flatnonzero(self.jumps(near, far).any(axis=1))):
            paths, near, far = paths[jumping], near.chosen(jumping), far.chosen(jumping)
            # One path alone shows a step only at a whole number, where no draw puts a jump.
            low, high = sorted((near.value, far.value))
            if len(paths) == 1 < len(self._paths) and math.ceil(low - margin) > high + margin:
                raise _Scattered
            if abs(far.value - near.value) <= _RESOLUTION * self.axis.size:
                self.jumping |= self.jumps(near, far).any(axis=0)
                return far.value
            middle = self.at(near.value + OFF_MIDDLE * (far.value - near.value), paths)
            near, far = (near, middle) if self.jumps(near, middle).any() else (middle, far)
        return None

    def step_after(self, step: float | None, side: int) -> float | None:
        try:
            return None if step is None else self.next_step(step + side * _ON_A_STEP * self.axis.size, side)
        except _Scattered:
            return None


class Treads(NamedTuple):
    ends: tuple[float, float] | None
    """The values between which the slope is taken; None if the steps lie far off, or too close."""
    holds: tuple[float, float]
    """The steps on either side of the value, or infinities."""
    is_lone: bool = False
    """Whether there is just one step."""


def find_treads(line: Line, narrowest: float = 0.0) -> Treads | None:
    """None if the mean shows no steps. Treads below the `narrowest` share of the size are not followed."""
    value, _, _, size = line.axis
    try:
        steps = {side: line.next_step(value, side) for side in (-1, 1)}
    except _Scattered:
        return None
    distances = {side: math.inf if step is None else abs(step - value) for side, step in steps.items()}
    if not line.jumping.any():
        return None
    own = distances[-1] + distances[1]
    holds = _tidy(value - distances[-1], min(own, size)), _tidy(value + distances[1], min(own, size))
    if own < narrowest * size:
        return Treads(None, holds)
    beyond = {side: line.step_after(step, side) for side, step in steps.items()}
    widths = {side: _width(steps[side], beyond[side]) for side in steps}
    if not any(distances[side] <= max(2 * (widths[side] or 0), SMALL_MOVE * size) for side in steps):
        return Treads(None, holds)
    nearer = -1 if distances[-1] < distances[1] else 1
    # A tread that has no end is taken to be as wide as the one beside it.
    usual = _width(*steps.values()) or widths[nearer] or widths[-nearer] or 2 * SMALL_MOVE * size

    def middle(side: int) -> float:
        return value + side * (distances[side] + (widths[side] or usual) / 2)

    is_between = distances[nearer] > _ON_A_STEP * size and steps[-nearer] is not None
    other = middle(-nearer) if is_between else value + nearer * (distances[nearer] - usual / 2)
    low, high = sorted(_tidy(end, usual) for end in (middle(nearer), other))
    return Treads(
        (max(low, line.axis.low), min(high, line.axis.high)), holds, math.isinf(own) and not widths[nearer]
    )


def _width(one: float | None, other: float | None) -> float | None:
    return None if one is None or other is None else abs(other - one)


def _tidy(value: float, scale: float) -> float:
    """Without the digits that bisection left open."""
    return round(value, 5 - math.floor(math.log10(scale))) if math.isfinite(value) else value


def range_text(ends: tuple[float, float]) -> str:
    """With as many digits as tell the two apart."""
    low, high = ends
    digits = 6 if high - low > 1e-4 * abs(high) else 10
    return f"from {low:.{digits}g} to {high:.{digits}g}"


def slopes_over_steps(
    nominal: Outcomes, run: Runner, entries: np.ndarray
) -> dict[tuple[int, int], Derivative]:
    """For those of the marked [cost, parameter] `entries` of a random model that move in steps."""
    job, probe, found = nominal.job, Probe(nominal, nominal.job, run), {}
    for column in np.flatnonzero(entries.any(axis=0)).tolist():
        parameter, costs = job.wrt[column], np.flatnonzero(entries[:, column])
        line = Line(probe, column, _telling_paths(nominal.costs[:, costs]), costs)
        if (treads := find_treads(line)) is None:
            continue
        if treads.ends is None:
            reason = "the steps of the mean lie far off"
            for cost in _unmoved(nominal, run, line, parameter, treads.holds, costs):
                found[cost, column] = Derivative(np.zeros(len(nominal.rows)), IPA, reason)
            continue
        costs = costs[line.jumping | ~nominal.derivatives[:, costs, column].any(axis=0)]
        wanted = Wanted(job, len(nominal.rows), {parameter: costs}, run, work_of(nominal))
        reason = f"the mean moves in steps, slope {range_text(treads.ends)}"
        slopes = secants(wanted, nominal, parameter, treads.ends, reason)
        for each in slopes:
            each._treads = treads.ends
        found |= {(cost, column): slope for cost, slope in zip(costs.tolist(), slopes, strict=True)}
    return found


def _unmoved(
    nominal: Outcomes,
    run: Runner,
    line: Line,
    parameter: ModelSymbol,
    steps: tuple[float, float],
    costs: np.ndarray,
) -> list[int]:
    """Those of the costs that stay as they are on every path, up to halfway to the steps."""
    value, _, _, size = line.axis
    job, is_same = nominal.job.changed(wrt=()), np.ones(len(costs), bool)
    for step in steps:
        end = line.inside(value + float(np.clip(step - value, -size / 2, size / 2)) / 2)
        try:
            changes = run(job.at(parameter, end), len(nominal.rows)).costs - nominal.costs
        except SimulationError:
            return []
        is_same &= (np.abs(changes) <= 1e-12 * np.abs(nominal.costs))[:, costs].all(axis=0)
    return list(costs[is_same].tolist())


def _telling_paths(costs: np.ndarray) -> np.ndarray:
    """A rare jump is most easily found on a path that has taken it, so half are the most extreme."""
    extreme = np.argsort(-extremity(costs), kind="stable")[: _PATHS // 2]
    return np.union1d(extreme, np.arange(min(_PATHS // 2, len(costs))))
