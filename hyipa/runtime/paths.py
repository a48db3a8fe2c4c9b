"""A path as a value: it can be started, run to a time or an event, copied, and compared with another."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping

import numpy as np

from hyipa.calculus.core import Timer
from hyipa.engine import codes
from hyipa.engine.memory import PathMemory
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.job import Job
from hyipa.runtime.running import SLICE, Outcomes

_NEVER = 1 << 62


class LivePath:
    """Path `number` of a job, just after its set-up. Pausing it, or copying it, changes none of its bits."""

    def __init__(self, job: Job, number: int = 0, memory: PathMemory | None = None) -> None:
        self.job, self.number = job, number
        self.memory = memory or job.new_memory()
        self.memory.call["number"] = number
        self.memory.ask(codes.START)

    @property
    def now(self) -> float:
        """The time of its latest event or step."""
        return float(self.memory.state["now"])

    @property
    def event_count(self) -> int:
        return int(self.memory.state["event_count"])

    def value(self, variable: ModelSymbol) -> float:
        """A variable that moves is up to date only once the path has ended."""
        return float(self.memory.arrays["values"][self.job.program.slots[variable]])

    def is_sensitive(self, variable: ModelSymbol) -> bool:
        """Whether it has a derivative other than zero at present."""
        return bool(self.memory.arrays["masks"][self.job.program.slots[variable]])

    def next_instance(self, timer: Timer) -> int:
        """The serial number of the instance of a concurrent timer that expires next."""
        arrays = self.memory.arrays
        head = arrays["timers"]["head"][self.job.program.core.timers.index(timer)]
        return int(arrays["instances"]["order"][head])

    def sensitive_instances(self, known: set[int]) -> set[int]:
        """The serial numbers of the recent instances whose time or load has a derivative, or that are `known`."""
        arrays, tables = self.memory.arrays, self.job.program.linked.tables[0]
        serials = arrays["instances"]["order"][: self.memory.state["instances_used"]]
        masks = arrays["masks"][tables["instance_row"] :].reshape(-1, 1 + tables["most_carried"])
        return known.intersection(serials.tolist()).union(serials[masks[: len(serials)].any(axis=1)].tolist())

    def run(self, until: float = math.inf, event: int = _NEVER) -> None:
        """Take all that falls due up to the time `until`, but pause once `event` events have happened."""
        self.memory.call["until_time"], self.memory.call["until_event"] = until, event
        while not self.memory.ask(codes.RUN, SLICE):
            pass

    def end(self, at: float | None = None) -> Outcomes:
        """Run to the horizon, or to an earlier time that the path has not passed, and total the costs there."""
        if at is not None:
            self.memory.state["horizon"] = at
            self.job = self.job.changed(horizon=at)
        self.run()
        rows = np.zeros((1, self.memory.result_size))
        self.memory.report_to(rows, self.number)
        self.memory.ask(codes.END)
        return Outcomes(self.job, rows)

    def copy(self, into: LivePath | None = None) -> LivePath:
        """Copying `into` a path of the same job that is no longer needed saves allocating one."""
        if into is None:
            into = copy.copy(self)
            into.memory = self.job.new_memory()
        into.memory.copy_from(self.memory)
        into.job, into.number = self.job, self.number
        into.memory.call["number"] = self.number
        return into

    def has_same_future_as(self, other: LivePath) -> bool:
        """Whether the same events and further costs await both, whatever each has accrued. If in doubt, False."""
        return self.memory.has_same_future_as(other.memory)

    def extend(
        self, horizon: float, settings: Mapping[ModelSymbol, float] | None = None, forget: bool = False
    ) -> None:
        """Let a path that has ended go on, perhaps with new settings, and with `forget` from zero derivatives."""
        for symbol, value in (settings or {}).items():
            self.memory.arrays["values"][self.job.program.slots[symbol]] = value
        self.job = self.job.changed(horizon=horizon, settings={**self.job.settings, **(settings or {})})
        self.memory.state["horizon"] = horizon
        if forget:
            self.memory.ask(codes.FORGET)
        self.memory.ask(codes.REOPEN)
