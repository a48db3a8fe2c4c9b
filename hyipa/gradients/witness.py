"""Looks for a path, and a value of a parameter, at which a sample cost jumps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hyipa.engine import codes
from hyipa.gradients.differences import moved, size_of
from hyipa.gradients.probe import OFF_MIDDLE
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.events import Event, Events
from hyipa.runtime.job import Job
from hyipa.runtime.running import Runner
from hyipa.runtime.traces import Traces
from hyipa.storage import stored

NARROWEST = 1e-11
"""The last bracket, as a share of the parameter's size."""


@stored
@dataclass(frozen=True)
class Witness:
    """A jump of one sample cost. `simulate` with the check's seed and this `path` shows it.

    Attributes
    ----------
    path, value, jump
        On this path, the cost changes by `jump` as the parameter rises through `value`.
    event, time
        The first event that differs between the two sides, and when; None if no event does.
    change
        What happens to that event, in words.
    """

    path: int
    value: float
    jump: float
    event: str | None
    time: float | None
    change: str


class _Point(NamedTuple):
    value: float
    cost: float
    slope: float


def _unexplained(left: _Point, right: _Point) -> float:
    return abs(right.cost - left.cost - (right.value - left.value) * (left.slope + right.slope) / 2)


def find_witness(
    job: Job, parameter: ModelSymbol, cost: int, path: int, ends: tuple[float, float], run: Runner
) -> Witness | None:
    """Bisect towards the half in which the derivative explains less of the change."""

    def point(value: float) -> _Point:
        outcome = run(moved(job, parameter, value, differentiated=True), 1, path)
        return _Point(value, float(outcome.costs[0, cost]), float(outcome.derivatives[0, cost, 0]))

    def events(value: float) -> Events:
        plain = moved(job, parameter, value, differentiated=False).changed(express=False)
        return Events(Traces(plain, path, int(run(plain, 1, path).rows[0, codes.EVENT_COUNT])))

    left, right = map(point, ends)
    negligible = max(1e-4 * _unexplained(left, right), 1e-9 * max(abs(left.cost), abs(right.cost)))
    narrowest = max(NARROWEST * size_of(job, parameter), 1e-14 * abs(left.value))
    while right.value - left.value > narrowest:
        middle = point(left.value + OFF_MIDDLE * (right.value - left.value))
        left, right = max((left, middle), (middle, right), key=lambda half: _unexplained(*half))
        if not _unexplained(left, right) > negligible:
            return None
    jump = right.cost - left.cost
    if not abs(jump) > 1e3 * (right.value - left.value) * max(abs(left.slope), abs(right.slope)):
        return None
    below, above = events(left.value), events(right.value)
    return Witness(path, (left.value + right.value) / 2, jump, *_first_difference(below, above))


def _first_difference(below: Sequence[Event], above: Sequence[Event]) -> tuple[str | None, float | None, str]:
    def together(one: Event, other: Event) -> bool:
        return abs(one.time - other.time) <= 1e-5 * max(one.time, other.time)

    pairs = enumerate(zip(below, above, strict=False))
    i = next(
        (i for i, (a, b) in pairs if a.name != b.name or not together(a, b)), min(len(below), len(above))
    )
    if i == len(below) == len(above):
        return None, None, "no event changes, but a reset, a draw or a final cost takes another branch"
    if i == len(above) or (
        i < len(below) and below[i].time < above[i].time and not together(below[i], above[i])
    ):
        return below[i].name, below[i].time, f"{below[i].name!r} at t = {below[i].time:.6g} vanishes"
    if i == len(below) or not together(below[i], above[i]):
        return above[i].name, above[i].time, f"{above[i].name!r} at t = {above[i].time:.6g} appears"
    old, new = below[i], above[i]
    tied_below, tied_above = (
        {e.name for e in side[i : i + 16] if together(e, old)} for side in (below, above)
    )
    at = f"at t = {old.time:.6g}"
    if new.name in tied_below and old.name in tied_above:
        return new.name, new.time, f"{old.name!r} and {new.name!r} change order {at}"
    if new.name in tied_below:
        return old.name, old.time, f"{old.name!r} {at} vanishes, as {new.name!r} comes first"
    if old.name in tied_above:
        return new.name, new.time, f"{new.name!r} {at} appears, just before {old.name!r}"
    return new.name, new.time, f"{new.name!r} {at} takes the place of {old.name!r}"
