"""Runs the paths of a job on threads. The engine returns every few milliseconds, so Ctrl-C is heard."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hyipa.engine import layout
from hyipa.engine.machine import Machine
from hyipa.errors import refuse
from hyipa.sampling.program import Job

_SLICE = 2_000_000
_FIRST_SLICE = 50_000
"""Work done alone before other threads start, since a short job is not worth their cost."""


@dataclass(frozen=True)
class Outcomes:
    """One row for each path."""

    job: Job
    rows: np.ndarray

    @property
    def costs(self) -> np.ndarray:
        return self.rows[:, layout.FIRST_COST : layout.FIRST_COST + self.job.program.tables.cost_count]

    @property
    def derivatives(self) -> np.ndarray:
        """[path, cost, parameter], with the score of the discrete draws as one more cost."""
        count = self.job.program.tables.cost_count
        return self.rows[:, layout.FIRST_COST + count :].reshape(len(self.rows), count + 1, len(self.job.wrt))


Runner = Callable[[Job, int], Outcomes]
"""Runs that many paths of a job, from path 0 on."""


class PathFailed(Exception):
    """Carries the machine as it stood when a path failed, and that path's outcome up to then."""

    def __init__(self, machine: Machine, outcome: Outcomes) -> None:
        self.machine, self.outcome = machine, outcome
        self.number = int(machine.fields["path"])


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_to_end(job: Job, machine: Machine, number: int) -> Outcomes:
    """Run one path, to its end or its failure."""
    rows = np.zeros((1, machine.result_size))
    machine.assign(job.key, number, rows)
    run_on(machine)
    return Outcomes(job, rows)


def run_on(machine: Machine) -> None:
    while machine.work(_SLICE):
        pass


def run_paths(
    job: Job, first: int, count: int, workers: int = 1, report: Callable[[float], None] | None = None
) -> Outcomes:
    """Raises `PathFailed` for the lowest path that fails. `report` is told how many paths are done."""
    return _Run(job, first, count, min(workers, count), report).finish()


class _Run:
    def __init__(
        self, job: Job, first: int, count: int, workers: int, report: Callable[[float], None] | None
    ):
        self.job, self.first, self.workers, self.report = job, first, workers, report
        self.machines = [job.machine()]
        try:
            self.rows = np.zeros((count, self.machines[0].result_size))
        except (MemoryError, ValueError):
            raise refuse(
                "`paths`", f"is {count}, too many samples to keep in memory. Ask for fewer."
            ) from None
        self.lock = threading.Lock()
        self.taken, self.end = 0, count
        self.failures: list[BaseException] = []
        self.threads: list[threading.Thread] = []

    def finish(self) -> Outcomes:
        try:
            self._work(self.machines[0], leads=True)
            for thread in self.threads:
                while thread.is_alive():
                    thread.join(0.05)
                    self._report()
        except BaseException:
            self.end = 0
            for thread in self.threads:
                thread.join()
            raise
        if self.failures:
            raise min(self.failures, key=lambda failure: getattr(failure, "number", -1))
        for machine in self.machines:
            self.job.release(machine)
        return Outcomes(self.job, self.rows)

    def _take(self) -> tuple[int, int]:
        """Batches shrink as the work runs out, so that all threads end together."""
        with self.lock:
            start, left = self.taken, self.end - self.taken
            self.taken += max(left if self.workers == 1 else -(-left // (2 * self.workers)), 0)
            return start, self.taken

    def _work(self, machine: Machine, leads: bool = False) -> None:
        fuel = _FIRST_SLICE if leads and self.workers > 1 else _SLICE
        while (batch := self._take())[0] < batch[1]:
            machine.assign(self.job.key, self.first + batch[0], self.rows[batch[0] : batch[1]])
            while self._gives_way(machine) or machine.work(fuel):
                if machine.fields["path"] - self.first >= self.end:
                    return
                if fuel == _FIRST_SLICE:
                    fuel = _SLICE
                    self._start_threads()
                if leads:
                    self._report()
            if machine.fields["status"]:
                position = int(machine.fields["path"]) - self.first
                self._give_up(
                    PathFailed(machine, Outcomes(self.job, self.rows[position : position + 1])), position
                )
                return

    def _gives_way(self, machine: Machine) -> bool:
        """Crowded paths go on one at a time, so that timers which multiply fill one thread's memory, not all."""
        if not machine.is_crowded:
            return False
        path = machine.fields["path"]
        waits = any(other.is_crowded and other.fields["path"] < path for other in self.machines)
        if waits:
            time.sleep(0.01)
        return waits

    def _give_up(self, failure: BaseException, end: int) -> None:
        with self.lock:
            self.failures.append(failure)
            self.end = min(self.end, end)

    def _help(self) -> None:
        try:
            self.machines.append(machine := self.job.machine())
            self._work(machine)
        except BaseException as error:
            self._give_up(error, 0)

    def _start_threads(self) -> None:
        for _ in range(self.workers - 1):
            thread = threading.Thread(target=self._help, daemon=True)
            thread.start()
            self.threads.append(thread)

    def _report(self) -> None:
        if self.report is not None:
            busy = [machine.fields for machine in self.machines if machine.fields["underway"]]
            waiting = sum(f["last_path"] - f["path"] - f["now"] / (self.job.horizon or 1) for f in busy)
            self.report(self.taken - waiting)
