"""A path as a value: it can be started, run to a time or an event, copied, and compared with another."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping

import numpy as np

from hyipa.calculus.core import Timer
from hyipa.engine import codes
from hyipa.engine.memory import PathMemory
from hyipa.errors import Error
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
        self.has_ended = False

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

    def derivatives_in(self, rows: list[int]) -> np.ndarray:
        """[row, parameter], as of the latest event that touched each. The row of a variable is its slot."""
        arrays = self.memory.arrays
        return arrays["rows"].reshape(len(arrays["masks"]), -1)[rows, : len(self.job.wrt)]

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
        if self.has_ended:
            raise Error(f"The path has ended at t = {self.now:g}. End a copy of it instead, or extend it.")
        if math.isnan(until):
            raise Error("The path cannot run until t = nan. Give a time.")
        self.memory.call["until_time"], self.memory.call["until_event"] = until, event
        while not self.memory.ask(codes.RUN, SLICE):
            pass

    def end(self, at: float | None = None) -> Outcomes:
        """Run to the horizon, or to an earlier time that the path has not passed, and total the costs there.

        A path that fails gives its costs up to then, so the caller must look at `memory.has_failed`.
        """
        if at is not None and not self.has_ended:
            self._bring_horizon_to(at)
        self.run()
        rows = np.zeros((1, self.memory.result_size))
        self.memory.report_to(rows, self.number)
        self.memory.ask(codes.END)
        self.has_ended = True
        return Outcomes(self.job, rows)

    def _bring_horizon_to(self, time: float) -> None:
        if not self.now <= time <= self.job.horizon:
            span = f"from its present, {self.now!r}, to its horizon, {self.job.horizon!r}"
            raise Error(f"The path cannot end at t = {time}. Give a time {span}.")
        self.job, state = self.job.changed(horizon=time), self.memory.state
        state["horizon"] = time
        if state["in_round"] and time == self.now:
            state["closing"] = 1

    def copy(self, into: LivePath | None = None) -> LivePath:
        """Copying `into` a path of the same job that is no longer needed saves allocating one."""
        if self.memory.is_recording or (into is not None and into.memory.is_recording):
            raise Error("A path that keeps a log or a trace cannot be copied, or be copied into.")
        if into is self:
            return self
        if into is None:
            into = copy.copy(self)
            into.memory = self.job.new_memory()
        elif into.job is not self.job:
            self._require_same(into, "program", "wrt", "rtol", "max_events")
        into.memory.copy_from(self.memory)
        into.job, into.number, into.has_ended = self.job, self.number, self.has_ended
        into.memory.call["number"] = self.number
        return into

    def has_same_future_as(self, other: LivePath) -> bool:
        """Whether the same events await both, and add the same to each count and integral. If in doubt, False.

        What they have accrued may differ, and then so may the change in a final cost that is not linear in it.
        """
        if other.job is not self.job:
            self._require_same(other, "program", "rtol")
        return self.memory.has_same_future_as(other.memory)

    def _require_same(self, other: LivePath, *fields: str) -> None:
        for field in fields:
            if getattr(self.job, field) != getattr(other.job, field):
                raise Error(
                    f"The two paths belong to jobs that differ in `{field}`. Start both from one job."
                )

    def extend(
        self, horizon: float, settings: Mapping[ModelSymbol, float] | None = None, forget: bool = False
    ) -> None:
        """Let a path that has ended go on, perhaps with new settings, and with `forget` from zero derivatives."""
        if not self.has_ended:
            raise Error("The path has not ended, so it cannot be extended. End it first.")
        if self.memory.has_failed:
            raise Error(f"The path has failed at t = {self.now:g}, so it cannot be extended.")
        if not horizon >= self.now:
            raise Error(f"The path cannot be extended to t = {horizon}. Give {self.now!r} or later.")
        for symbol, value in (settings or {}).items():
            self.memory.arrays["values"][self.job.program.slots[symbol]] = value
        self.job = self.job.changed(horizon=horizon, settings={**self.job.settings, **(settings or {})})
        self.memory.state["horizon"] = horizon
        if forget:
            self.memory.ask(codes.FORGET)
        self.memory.ask(codes.REOPEN)
        self.has_ended = False
