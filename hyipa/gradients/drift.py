"""Notices parameters whose perturbations grow along a path without bound, as when one stretches time."""

from __future__ import annotations

import numpy as np

from hyipa.model.symbols import t
from hyipa.runtime.job import Job
from hyipa.runtime.paths import LivePath

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, less their whole parts, spread evenly and follow no period."""

_STAGES, _GLANCES = (1 / 64, 1 / 8, 1.0), 7
"""Each stage ends at this share of the horizon, and its second half has this many glances."""

_LEAST_GROWTH = 2.5
"""From one stage to the next. Growth in proportion to time gives 8."""

_LEAST_ELASTICITY = 20
"""A state's derivative matters if a change of one part in so many would carry it over its whole range."""


class DriftWatch:
    """Glances at a path as it runs, at times that no period is likely to divide."""

    def __init__(self, job: Job) -> None:
        program, self._horizon = job.program, job.horizon
        shares = np.sort(0.5 + 0.5 * (np.arange(1, _GLANCES + 1) * GOLDEN % 1))
        self._due = (job.horizon * np.outer(_STAGES, shares)).ravel().tolist() if job.wrt else []
        self._sizes = np.array([abs(job.settings[parameter]) or 1.0 for parameter in job.wrt])
        timers = [timer for timer in program.core.timers if timer.level in program.slots]
        self._alarms = [program.slots[timer.level] for timer in timers if timer.odometer == t]
        self._states = [program.slots[s] for s in program.declared.states if s in program.slots]
        self._states += [program.slots[timer.level] for timer in timers if timer.odometer != t]
        latest_event = int(program.linked.tables[0]["cause_row"]) + 1
        # A timer that runs down at a rate has no due time, and carries a shift in what it has run.
        odometers = [program.slots[timer.odometer] for timer in timers if timer.odometer != t]
        self._rows = [latest_event, *self._alarms, *odometers, *self._states]
        self._derivatives: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._waits: list[np.ndarray] = []

    def follow(self, path: LivePath, until: float) -> None:
        """Run the path through the glances that are due before that time."""
        while self._due and self._due[0] < until:
            path.run(self._due.pop(0))
            values = path.memory.arrays["values"]
            self._derivatives.append(np.abs(path.derivatives_in(self._rows)))
            self._values.append(values[self._states])
            self._waits.append(values[self._alarms] - path.now)

    @property
    def longest_wait(self) -> float:
        """How far ahead the slowest timer is usually set, of those that expire often enough to average."""
        waits = np.median(self._waits, axis=0)
        return float(waits[waits < self._horizon / 20].max(initial=0))

    def drifting(self) -> np.ndarray:
        """[parameter], once the path has reached its horizon."""
        stages = np.reshape(self._derivatives, (len(_STAGES), _GLANCES, len(self._rows), -1))
        early, middle, late = np.sort(stages, axis=1)[:, _GLANCES // 2]
        grows = (middle > _LEAST_GROWTH * early) & (late > _LEAST_GROWTH * middle)
        # A running total has a growing derivative too, but so has it a growing range.
        states = slice(len(self._rows) - len(self._states), None)
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(self._values, axis=0)[:, None]
        grows[states] &= late[states] * self._sizes > _LEAST_ELASTICITY * ranges
        return np.any(grows, axis=0)
