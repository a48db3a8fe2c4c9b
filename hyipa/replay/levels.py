"""Finds the events between sampled levels, and what else may have happened there."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hyipa.errors import DataError
from hyipa.model.declarations import Declarations
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol, t
from hyipa.replay.precision import Precision
from hyipa.replay.steering import Steered, habits_of, job_of, steady
from hyipa.replay.strands import Strands
from hyipa.replay.switches import steerable
from hyipa.replay.threads import Reading

if TYPE_CHECKING:
    from hyipa.data.logs import Chunk

MOST_JUMPS = 2
"""The most jumps of a signal that an interval may hold, in the mean. A thread gives it one."""

_MOST_INTERVALS = 2**24


class Levels:
    """Takes the rows of a log of readings, from the first at which the state is known."""

    def __init__(
        self,
        declared: Declarations,
        settings: dict[ModelSymbol, float],
        wrt: tuple[ModelSymbol, ...],
        first: Chunk,
        tolerance: object,
        midrun: bool | None,
    ) -> None:
        self.source, self._midrun = first.source, midrun
        states = [symbol for symbol in declared.states if symbol.name in first.values]
        at_zero = {
            k: float(x[0]) for k, x in first.values.items() if first.times[0] == 0 and np.isfinite(x[0])
        }
        steered, switches = steerable(declared, at_zero)
        job = job_of(steered, settings, wrt)
        self.model, self._declared = Steered(job, steered, switches, states, self.source), steered
        self.names = [state.name for state in states]
        self.precision = Precision(0, tolerance, self.names)
        self.strands = Strands(self.model, habits_of(job, self.model.signals, self.model.is_switch))
        self._has_all_digits = np.zeros(len(states), bool)
        self._first_end = float(first.times[-1])
        self.count, self.start, self.time, self.longest = 0, math.nan, 0.0, 0.0
        self.gaps, self._extremes = np.zeros(len(states)), np.full((2, len(states)), np.nan)
        self._initial = self.model.initial_levels(steady((h.low + h.high) / 2 for h in self.strands.habits))
        self._previous = np.full(len(states), np.nan)
        self.rests: Counter[tuple[str, float]] = Counter()
        """How often a level stayed put at its highest or lowest, although nothing held it there."""

    def play(self, chunks: Iterable[Chunk], horizon: float) -> Iterator[None]:
        """Yields after each chunk."""
        for chunk in chunks:
            self.precision.note(chunk.times, chunk.values)
            table = np.column_stack([chunk.values[name] for name in self.names])
            if (endless := np.isinf(table).any(axis=1)).any():
                raise DataError(
                    f"{self.source}, row {chunk.rows[endless][0]}: a reading is infinite. Correct it."
                )
            known = np.vstack([self._extremes, table])
            self._extremes = np.array([np.fmin.reduce(known), np.fmax.reduce(known)])
            self._has_all_digits |= [
                any(float(f"{x:.9g}") != x == x for x in each) for each in table[:1000].T.tolist()
            ]
            for row, time, levels in zip(chunk.rows.tolist(), chunk.times.tolist(), table, strict=True):
                if self.strands.plain.latest is not None and self.time >= horizon:
                    return
                if not np.isnan(levels).all():
                    self._take(row, time, levels)
            yield

    def _take(self, row: int, time: float, levels: np.ndarray) -> None:
        slack = self._slack(levels)
        if math.isnan(self.start) and not self._begins(row, time, Reading((0.0, 0.0), levels, slack)):
            return
        reading = Reading((self.time - self.start, time - self.start), levels, slack)
        if time > self.time:
            self._check_interval(row, time - self.time)
            if self.strands.plain.latest is None:
                # The engine takes its scales from a horizon, which a stream does not tell.
                reach = max(_MOST_INTERVALS * (time - self.time), 256 * (self._first_end - self.start))
                self.model.job = self.model.job.changed(horizon=reach)
            if reading.span[1] >= self.model.job.horizon:
                raise DataError(
                    f"{self.source}, row {row}: the readings go on too long. Replay them in parts."
                )
            self._step(row, reading)
        elif self.strands.plain.latest is not None and not reading.is_met_by(
            self.strands.plain.latest[0].outcome
        ):
            raise DataError(
                f"{self.source}, row {row}: time {time:.10g} is read twice, differently. Keep one row."
            )
        self.count, self.time, self._previous = self.count + 1, time, levels

    def _begins(self, row: int, time: float, reading: Reading) -> bool:
        """A log that begins elsewhere than the model is followed from its first reading of the initial state."""
        if time < 0:
            raise DataError(f"{self.source}, row {row}: its time is before 0. Give an earlier start.")
        initial = self._initial
        is_soon = all(time <= MOST_JUMPS * each.holding for each in self.strands.habits)
        if not self.count and not self._midrun and is_soon and (time > 0 or np.isnan(reading.levels).any()):
            self.start = 0.0
        elif self._is_initial(reading):
            self.start = self.time = time
        elif self._midrun is False or not self._may_begin_late():
            raise DataError(
                f"{self.source}, row {row}: it reads {self._shown(reading.levels)} at time {time:.10g}, but the model "
                f"begins with {self._shown(initial)} at time 0. Give the model that initial state."
            )
        else:
            self.count += 1
        if self.start > 0 and (self._midrun is False or not self._may_begin_late()):
            raise DataError(
                f"{self.source}, row {row}: the readings begin at time {time:.10g}. Begin them at time 0."
            )
        return not math.isnan(self.start)

    def _is_initial(self, reading: Reading) -> bool:
        return bool((abs(reading.levels - self._initial) <= reading.slack).all())

    def _may_begin_late(self) -> bool:
        """Only if the readings give the whole state, and the model has no calendar."""
        declared = self._declared
        rules = [each._rule for each in declared.transitions]
        is_dated = t in set(mentions([rules, declared.states, declared.outputs, declared.costs]))
        is_whole = len(self.names) == len(declared.states) and len(self.strands.habits) == len(
            declared.signals
        )
        return is_whole and not (is_dated or declared.timers or any(self.model.is_switch))

    def _check_interval(self, row: int, interval: float) -> None:
        self.longest = max(self.longest, interval)
        for signal, habit in zip(self.model.signals, self.strands.habits, strict=True):
            if interval > MOST_JUMPS * habit.holding:
                raise DataError(
                    f"{self.source}, row {row}: it comes {interval:.6g} after the reading before, and by its law "
                    f"{signal.name!r} jumps about {interval / habit.holding:.2g} times in so long. Too much may hide "
                    "there. Read the levels more often, or end the replay before this gap."
                )

    def _errors(self) -> np.ndarray:
        return np.array([self.precision.tolerances.get(name, 0.0) for name in self.names])

    def _slack(self, levels: np.ndarray) -> np.ndarray:
        """A column is taken to have six digits unless it shows more."""
        rough = [
            self.precision.tolerance(name, x) for name, x in zip(self.names, levels.tolist(), strict=True)
        ]
        given = np.where(self._has_all_digits, self._errors(), rough)
        return np.nan_to_num(given + 1e-7 * abs(self._extremes).max(axis=0)) + 1e-12

    def _step(self, row: int, reading: Reading) -> None:
        levels, errors = reading.levels, self._errors()
        # A level that stays near a boundary is on it: noise would otherwise put every such event in doubt.
        errors[abs(levels - self._previous) <= 2 * errors] = 0
        if not self.strands.take(reading, errors):
            raise self._no_path(row, reading)
        assert self.strands.plain.latest is not None
        self.gaps = np.fmax(self.gaps, abs(self.strands.plain.latest[0].outcome.levels - levels))
        if (is_still := (levels == self._previous) & (levels == self._extremes).any(axis=0)).any():
            self.rests.update(
                (self.names[k], float(levels[k]))
                for k in np.flatnonzero(is_still & self.strands.free_levels())
            )

    def _no_path(self, row: int, reading: Reading) -> DataError:
        habits = self.strands.habits
        ends = dict.fromkeys([steady(each.low for each in habits), steady(each.high for each in habits)])
        reached = [
            self._shown(each.levels) for end in ends if (each := self.strands.plain.tried(end, reading))
        ]
        model = f"comes to {' or '.join(dict.fromkeys(reached))}" if reached else "fails"
        model += " with its signals at their least or greatest" * bool(habits)
        return DataError(
            f"{self.source}, row {row}: no path of the model was found that reads {self._shown(reading.levels)} at "
            f"time {self.start + reading.span[1]:.10g}. From the reading before, the model {model}. Check its "
            "settings, or give a tolerance for noisy readings."
        )

    def _shown(self, levels: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(self.names, levels, strict=True) if x == x)
