"""A model with nothing random has one path. Its slope is exact, but may hold only over a tiny range."""

from __future__ import annotations

import functools

import numpy as np

from hyipa.calculus.influence import settings_behind_surfaces
from hyipa.engine import codes
from hyipa.errors import SimulationError
from hyipa.gradients.derivative import DIFFERENCES, IPA, Derivative
from hyipa.gradients.differences import axis_of
from hyipa.gradients.probe import Probe
from hyipa.gradients.steps import SMALL_MOVE, Line, Point, find_treads, range_text
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

_TOLERANCE = 0.1
"""The exact slope is kept if it is within this share of the slope over a small move."""

_DENSE = SMALL_MOVE / 8
"""Of steps this close, so many lie within a small move that it does not matter where it ends."""

_EXAMINED_ALONE, _SLIGHT_EFFORT = 16, 100_000
"""Parameters are first moved together if there are more, or if a path for each would take more events in all."""

_ROUGH_RTOL = 1e-7

_REMEMBERED = 512
_ONE = np.zeros(1, int)


class _RememberingProbe(Probe):
    """Costs that jump together are searched at the same values."""

    def __init__(self, nominal: Outcomes, job: Job, run: Runner) -> None:
        super().__init__(nominal, job, run)
        self._outcomes = functools.lru_cache(_REMEMBERED)(self._of_the_path)

    def _of_the_path(self, moves: bytes) -> Outcomes:
        table = np.frombuffer(moves).reshape(-1, len(self.values))
        return super().outcomes(np.zeros(len(table), int), table)

    def outcomes(self, paths: np.ndarray, moves: np.ndarray) -> Outcomes:
        return self._outcomes(moves.tobytes())


def repeating(run: Runner) -> Runner:
    """Runs one path, and repeats its row."""

    def repeat(job: Job, count: int, first: int = 0) -> Outcomes:
        if job.variations is not None:
            return run(job, count, first)
        return Outcomes(job, np.repeat(run(job, 1, first).rows, count, axis=0))

    return repeat


def examined_slopes(nominal: Outcomes, run: Runner, examined: np.ndarray | None) -> list[list[Derivative]]:
    """[cost][parameter]. `examined` may mark the costs that matter."""
    job, count = nominal.job, len(nominal.rows)
    table = [
        [Derivative(each, IPA, "exact, as nothing is random") for each in row.T]
        for row in np.moveaxis(nominal.derivatives[:, :-1], 1, 0)
    ]
    reaches, may_jump, *_ = job.influence
    behind = settings_behind_surfaces(job.program.core)
    may_kink = reaches & np.array([each in behind for each in job.wrt], bool)
    entries = (may_jump | may_kink) & np.isfinite(nominal.derivatives[0, :-1])
    if examined is not None:
        entries = entries & examined[:, None]
    if not entries.any():
        return table
    probe, moved = _RememberingProbe(nominal.chosen(_ONE), job, run), entries.any(axis=0).sum()
    if moved > _EXAMINED_ALONE or (moved > 2 and moved * nominal.effort > _SLIGHT_EFFORT):
        # The steps of a parameter with little or no slope would be lost among the others' slopes.
        effects = np.abs(nominal.derivatives[0, :-1]) * [axis_of(job, each).size for each in job.wrt]
        is_flat = may_jump & (50 * effects <= effects.max(axis=1, keepdims=True)) & (moved <= _EXAMINED_ALONE)
        entries = entries & (is_flat | _is_in_doubt(nominal, run, may_jump)[:, None])
    is_tied = bool(nominal.rows[0, codes.DOUBT])
    for column in np.flatnonzero(entries.any(axis=0)).tolist():
        lane = column
        if len(job.wrt) > _EXAMINED_ALONE:
            # A line needs the slope in its own parameter only.
            narrow = job.changed(wrt=(job.wrt[column],), is_trial=True)
            probe, lane = _RememberingProbe(run(narrow, 1), narrow, run), 0
        for cost in np.flatnonzero(entries[:, column]).tolist():
            line = Line(probe, lane, _ONE, np.array([cost]))
            if found := _over_a_range(line, may_jump[cost, column], is_tied):
                table[cost][column] = Derivative(np.full(count, found[0]), DIFFERENCES, found[1])
    return table


def _is_in_doubt(nominal: Outcomes, run: Runner, may_jump: np.ndarray) -> np.ndarray:
    """[cost]: whether it may jump and has no slope, or its slopes mispredict small moves of all parameters at once."""
    job, slopes = nominal.job, nominal.derivatives[0, :-1]
    values, low, high, sizes = np.array([axis_of(job, parameter) for parameter in job.wrt]).T
    moves = np.random.default_rng(0).uniform(-1, 1, (3, len(values))) * SMALL_MOVE * sizes
    moves = np.clip(np.concatenate([moves, -moves]), 0.99 * (low - values), 0.99 * (high - values))
    is_foreseen = np.zeros(len(slopes), bool)
    for share in (0.25, 1.0):
        ahead, behind = np.split(np.array([_rough_costs(nominal, run, values + share * x) for x in moves]), 2)
        costs, foreseen = nominal.costs[0], share * np.subtract(*np.split(moves, 2)) @ slopes.T
        errors = np.abs(ahead - behind - foreseen).max(axis=0)
        with np.errstate(all="ignore"):
            # A cost that has decayed through many decades is far from linear, but its logarithm is not.
            errors = np.fmin(errors, np.abs(costs * np.log(ahead / behind) - foreseen).max(axis=0))
        is_foreseen |= errors < _TOLERANCE * share * np.hypot.reduce(slopes * SMALL_MOVE * sizes, axis=1)
        is_foreseen |= np.isclose([ahead, behind], costs, 1e-12, 0).all(axis=(0, 1)) & ~may_jump.any(axis=1)
        if is_foreseen.all():
            break
    return ~is_foreseen


def _rough_costs(nominal: Outcomes, run: Runner, values: np.ndarray) -> np.ndarray:
    """With no derivatives and loose steps, they take a fraction of a path's time. NaN if the model fails there."""
    job = nominal.job
    settings = job.settings | dict(zip(job.wrt, values.tolist(), strict=True))
    most_events = min(job.max_events, int(8 * nominal.effort) + 1000)
    rough = job.changed(settings=settings, wrt=(), rtol=max(job.rtol, _ROUGH_RTOL), max_events=most_events)
    try:
        return np.asarray(run(rough, 1).costs[0])
    except SimulationError:
        return nominal.costs[0] * np.nan


def _secant(one: Point, other: Point) -> float:
    return float((other.costs - one.costs).item() / (other.value - one.value))


def _over_a_range(line: Line, may_jump: bool, is_tied: bool) -> tuple[float, str] | None:
    """A slope and its reason, or None where the exact slope serves."""
    value, _, _, size = line.axis
    exact, ends = line.origin.slopes.item(), (value - SMALL_MOVE * size, value + SMALL_MOVE * size)
    low, high = (_or_origin(line, end) for end in ends)
    if low.value == high.value:
        return None
    slope = _secant(low, high)
    rounding = 1e-9 * abs(line.origin.costs.item()) / (SMALL_MOVE * size)
    tolerance = _TOLERANCE * max(abs(slope), abs(exact)) + rounding
    is_close = abs(slope - exact) <= tolerance
    if is_close and abs(exact) > rounding:
        return None
    treads = find_treads(line, _DENSE) if may_jump else None
    if treads and treads.ends and not treads.is_lone and treads.ends[1] - treads.ends[0] >= SMALL_MOVE * size:
        low, high = (_or_origin(line, end) for end in treads.ends)
        why, holds = "the cost moves in steps", treads.holds
    elif is_close:
        return None
    else:
        reaches = [_reach(line, end, tolerance) for end in (low, high)]
        if not any(is_abrupt for _, is_abrupt in reaches):
            return None
        if is_tied and (reaches[0][0] == low.value or reaches[1][0] == high.value):
            return None  # It is the slope on one side of a lone tie, of which there is a warning.
        why, holds = "jumps or kinks lie close", (reaches[0][0], reaches[1][0])
        if treads is not None:
            holds = max(holds[0], treads.holds[0]), min(holds[1], treads.holds[1])
        if treads and treads.ends:
            low, high = _mid_tread(line, low, -1), _mid_tread(line, high, 1)
    if low.value == high.value:
        return None
    reason = f"{why}, slope {range_text((low.value, high.value))}"
    return _secant(low, high), f"{reason}; the exact slope, {exact + 0.0:.10g}, holds {range_text(holds)}"


def _or_origin(line: Line, value: float) -> Point:
    """The point at a value, unless the model fails there."""
    point = line.at(min(max(value, line.axis.low), line.axis.high))
    return point if np.isfinite(point.costs).all() else line.origin


def _mid_tread(line: Line, end: Point, side: int) -> Point:
    """The middle of the tread at an end of a range, so that the range holds its fair share of steps."""
    inner, outer = line.next_step(end.value, -side), line.next_step(end.value, side)
    if inner is None or outer is None or abs(outer - inner) > 2 * SMALL_MOVE * line.axis.size:
        return end
    return _or_origin(line, (inner + outer) / 2)


def _reach(line: Line, end: Point, tolerance: float) -> tuple[float, bool]:
    """How far towards `end` the exact slope holds, and whether a jump or a kink ends that, and no smooth bend."""
    origin = line.origin

    def holds(point: Point) -> bool:
        slopes = np.array([point.slopes.item(), _secant(origin, point)])
        rounding = 1e-12 * abs(origin.costs.item() / (point.value - origin.value))
        return bool((np.abs(slopes - origin.slopes.item()) <= tolerance + rounding).all())

    near = origin
    for share in 4.0 ** np.arange(-9, 1) if end is not origin else ():
        far = end if share == 1 else line.at(origin.value + share * (end.value - origin.value))
        if not holds(far):
            for _ in range(14):
                middle = line.at((near.value + far.value) / 2)
                near, far = (middle, far) if holds(middle) else (near, middle)
            is_kink = abs((far.slopes - near.slopes).item()) > 0.02 * tolerance
            return near.value, is_kink or bool(line.jumps(near, far).any())
        near = far
    return near.value, False
