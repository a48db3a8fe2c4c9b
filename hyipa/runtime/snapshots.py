"""The derivatives of a path's states in every parameter, at some given times, from one run."""

from __future__ import annotations

import numpy as np

from hyipa.model.symbols import ModelSymbol
from hyipa.native import TIME_RESOLUTION
from hyipa.runtime.job import Job
from hyipa.runtime.paths import LivePath

SAME_INSTANT = 1 + TIME_RESOLUTION

_MOST_TIMES, _MOST_NUMBERS = 2000, 40_000_000


class Snapshots:
    """A copy of the path is ended at each time, which brings all that moves up to date."""

    def __init__(self, job: Job, number: int, times: np.ndarray, variables: list[ModelSymbol]) -> None:
        self.times, self._columns = times.copy(), {variable: i for i, variable in enumerate(variables)}
        slots = [job.program.slots[variable] for variable in variables]
        self._table = np.empty((times.size, len(slots), len(job.wrt)))
        path, ended = LivePath(job, number), None
        for index in np.argsort(times, axis=None).tolist():
            time = float(times.flat[index])
            path.run(until=time * SAME_INSTANT)
            ended = path.copy(into=ended)
            ended.end(at=min(max(time, path.now), job.horizon))
            self._table[index] = ended.derivatives_in(slots)

    @staticmethod
    def suit(job: Job, times: np.ndarray, variables: list[ModelSymbol], kept: list[Snapshots]) -> bool:
        numbers = (times.size + sum(each.times.size for each in kept)) * len(variables) * len(job.wrt)
        return 0 < times.size <= _MOST_TIMES and numbers <= _MOST_NUMBERS

    def slope(self, variable: ModelSymbol, lane: int) -> np.ndarray:
        return self._table[:, self._columns[variable], lane].reshape(self.times.shape)
