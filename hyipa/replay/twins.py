"""Finds how far a gradient could move, by replaying the log with other errors of the clock and the measurements."""

from __future__ import annotations

import contextlib
import copy
import math
from random import Random

import numpy as np

from hyipa.replay.course import Evidence
from hyipa.replay.misfits import Misfit, Row
from hyipa.replay.ordering import MOST_ATTEMPTS
from hyipa.replay.running import Gradient, Run

_TWINS, _TWINS_IF_INTEGRATED = 8, 4
_SAFETY = 3.0
"""The uncertainty is so many times the largest change that a twin finds."""
_STRETCH, _STRETCH_IF_INTEGRATED = 500, 10
"""In rows. Twins replay the first few stretches as one, and then ever fewer of the others."""
_FIRST = 6
_LONG_CHAIN, _HASTY_ATTEMPTS = 12, 4


def _flat(gradient: Gradient) -> np.ndarray:
    return np.array([value for row in gradient.values() for value in row.values()])


class _Twin:
    """Half of them err alike in all rows of an event and all cells of a column. The others err afresh each time."""

    def __init__(self, main: Run, index: int, chance: Random) -> None:
        self._index, self._chance, self._biases = index, chance, dict[str, int]()
        self._precision = main.follower.state.precision
        self.banked: np.ndarray | float = 0.0
        """What it had found by the times that it was refused."""
        self.fork(main)

    def fork(self, main: Run) -> None:
        self.run = main.copy()
        follower = self.run.follower
        follower.chance, follower.state.precision = self._chance, self._precision.widened()
        follower.evidence = copy.copy(follower.evidence)
        if self._index % 4 == 3:
            # It supposes that an event with no row at all may have happened unrecorded.
            follower.evidence = Evidence(follower.shadow.by_name, by_component=False)
            follower.evidence.note(main.follower.evidence.recorded)

    def _sign(self, name: str) -> int:
        if self._index % 2 or name not in self._biases:
            self._biases[name] = self._chance.choice((-1, 1))
        return self._biases[name]

    def _delay(self, event: str) -> float:
        """In units of the resolution."""
        return self._chance.uniform(-1, 1) if self._index % 2 else self._sign(event) / 2

    def _spoiled(self, rows: list[Row], end: float) -> list[Row]:
        resolution, tolerances = self._precision.resolution, self._precision.tolerances
        spoiled, latest = [], self.run.time
        for row in rows:
            latest = min(max(latest, row.time + resolution * self._delay(row.event)), end)
            noisy = {
                k: x + tolerances[k] * self._sign(f" {k}") for k, x in row.cells.items() if tolerances.get(k)
            }
            spoiled.append(Row(row.number, latest, row.event, row.cells | noisy))
        return spoiled

    def take(self, rows: list[Row], end: float) -> bool:
        """Returns whether it could."""
        order = rows[:]
        for i in range(len(rows) - 1):
            resolution = self._precision.resolution
            if (
                resolution
                and abs(order[i + 1].time - order[i].time) <= 1.001 * resolution
                and self._chance.random() < 0.5
            ):
                order[i : i + 2] = (
                    order[i + 1]._replace(time=order[i].time),
                    order[i]._replace(time=order[i + 1].time),
                )
        tries = [(self._spoiled(order, end), MOST_ATTEMPTS), (rows, MOST_ATTEMPTS)]
        if len(rows) > _LONG_CHAIN:
            # To mend all the swaps in a long chain of near rows takes long, and seldom succeeds.
            hasty = [tries[0][0], self._spoiled(rows, end)]
            tries = [*((each, _HASTY_ATTEMPTS) for each in hasty), (rows, 10 * _HASTY_ATTEMPTS)]
        for each, attempts in tries:
            with contextlib.suppress(Misfit):
                (run := self.run.copy()).take(each, attempts)
                run.follower.state.drawn.clear()
                self.run = run
                return True
        return False

    def change(self, main: Run, horizon: float | None = None) -> np.ndarray | float:
        """How far its gradient is from that of the main run, which is closed at the horizon if there is one."""
        time = max(self.run.time, main.time) if horizon is None else horizon
        run = self.run
        if horizon is not None:
            with contextlib.suppress(Misfit):
                (closed := run.copy()).close(time)
                run = closed
        with contextlib.suppress(ValueError, ArithmeticError, KeyError):
            # An error may have moved the last row past a horizon that is that row's own time.
            own, other = run.gradient(max(time, run.time)), main.gradient(time)
            if own is not None and other is not None:
                return self.banked + np.abs(_flat(own) - _flat(other))
        return self.banked


class Twins:
    """Give it each instant's rows just before the main run takes them."""

    def __init__(self, is_integrated: bool) -> None:
        self._twins: list[_Twin] = []
        self._behind: list[_Twin] = []
        self._chance, self._length = Random(0), _STRETCH_IF_INTEGRATED if is_integrated else _STRETCH
        self._count = _TWINS_IF_INTEGRATED if is_integrated else _TWINS
        self._found: np.ndarray | float = 0.0
        self._per_row: np.ndarray | float = 0.0
        """What the latest stretch found for each of its rows. It stands for those that are passed over."""
        self._rows, self._stretch, self._is_resting = 0, 0, False

    def take(self, main: Run, rows: list[Row], end: float) -> None:
        self._catch_up(main)
        if self._rows >= self._length * (1 if self._stretch else _FIRST):
            self._found = self._found + (change := self._in_stretch(main))
            self._per_row, self._twins, self._rows = change / self._rows, [], 0
            self._stretch += 1
            self._is_resting = bool(self._stretch % (8 * math.isqrt(self._stretch)))
        self._rows += len(rows)
        if not self._is_resting:
            self._twins = self._twins or [_Twin(main, index, self._chance) for index in range(self._count)]
            for twin in self._twins:
                twin.run.follower.evidence.note(main.follower.evidence.recorded)
            self._behind = [twin for twin in self._twins if not twin.take(rows, end)]
            for twin in self._behind:
                twin.banked = twin.change(main)

    def rows_of_rest(self) -> int:
        """How many more rows can go by without it, as `rest` is then told."""
        return self._is_resting * max(self._length - self._rows, 0)

    def rest(self, rows: int) -> None:
        self._rows += rows

    def _catch_up(self, main: Run) -> None:
        while self._behind:
            self._behind.pop().fork(main)

    def _in_stretch(self, main: Run, horizon: float | None = None) -> np.ndarray | float:
        largest = self._per_row * self._rows * self._is_resting
        for twin in self._twins:
            largest = np.maximum(largest, twin.change(main, horizon))
        return largest

    def uncertainty(self, main: Run, gradient: Gradient, horizon: float) -> Gradient:
        self._catch_up(main)
        total = _SAFETY * (self._found + self._in_stretch(main, horizon))
        sizes = iter(np.broadcast_to(total, _flat(gradient).shape).tolist())
        return {cost: {name: next(sizes) for name in row} for cost, row in gradient.items()}
