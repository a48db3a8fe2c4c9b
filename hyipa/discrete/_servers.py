"""The first-come, first-served queue with several servers, fed with a record of jobs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hyipa.discrete._compiling import compiled


class Record(NamedTuple):
    """Jobs in the order of arrival. One whose service is NaN holds its server until `last`, at any speed."""

    arrivals: np.ndarray
    services: np.ndarray
    last: float

    def ends(self, starts: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.services), np.maximum(starts, self.last), starts + self.services)

    def only(self, wanted: np.ndarray) -> Record:
        return Record(self.arrivals[wanted], self.services[wanted], self.last)


class Served(NamedTuple):
    """What became of each job.

    Attributes
    ----------
    starts
        NaN if it was lost.
    slopes
        The derivative of its start in a factor on all service times.
    places
        Its place in the line as it arrived, from 1, or 0 if it did not wait.
    """

    starts: np.ndarray
    slopes: np.ndarray
    places: np.ndarray


def serve(record: Record, servers: int, room: int | None = None, side: int = -1) -> Served:
    """Start empty, with `room` places to wait in. At a tie, slopes are from below if `side` is -1, else from above."""
    count = len(record.arrivals)
    served = Served(np.empty(count), np.empty(count), np.empty(count, np.int64))
    _serve(*record, min(servers, count), count if room is None else room, float(side), *served)
    return served


@compiled
def _serve(
    arrivals: np.ndarray,
    services: np.ndarray,
    last: float,
    servers: int,
    room: int,
    side: float,
    starts: np.ndarray,
    slopes: np.ndarray,
    places: np.ndarray,
) -> None:
    # A heap of the times at which the servers come free. A tie goes to the one that the change makes earlier.
    free, lean = np.full(servers, -np.inf), np.zeros(servers)
    line, head, tail = np.empty(len(arrivals)), 0, 0
    for i in range(len(arrivals)):
        now = arrivals[i]
        while head < tail and line[head] <= now:
            head += 1
        places[i] = tail - head + 1 if free[0] > now else 0
        if places[i] > room:
            starts[i] = slopes[i] = np.nan
            continue
        start, drift = (free[0], lean[0]) if (free[0], lean[0]) > (now, 0.0) else (now, 0.0)
        starts[i], slopes[i] = start, side * drift
        if start > now:
            line[tail] = start
            tail += 1
        if np.isnan(services[i]):
            end = (start, drift) if (start, drift) > (last, 0.0) else (last, 0.0)
        else:
            end = (start + services[i], drift + side * services[i])
        parent, child = 0, 1
        while child < servers:
            if child + 1 < servers and (free[child + 1], lean[child + 1]) < (free[child], lean[child]):
                child += 1
            if end <= (free[child], lean[child]):
                break
            free[parent], lean[parent] = free[child], lean[child]
            parent, child = child, 2 * child + 1
        free[parent], lean[parent] = end
