"""Confirms that the model, run on a log's inputs, gives that log again."""

from __future__ import annotations

import math

from hyipa.replay.follower import Follower
from hyipa.sampling.path import Path

_LEAST_REPRODUCED = 0.9
"""The share of a rough log's rows that the run at its own parameters must give again. An exact log needs all."""


class Undetermined(Exception):
    """The log does not tell what a change would have done. The text is the reason."""


def rows_reproduced(path: Path, follower: Follower, until: float) -> tuple[int, int]:
    """How many of the log's rows the path has, with their times and values, and how many there are."""
    precision, events = follower.state.precision, path.to_pandas()
    rows = [
        (name, time, cells)
        for event, cells, (time, *_) in follower.state.marks()
        if (name := getattr(event, "name", "")) in follower.evidence.recorded and time <= until
    ]
    share = 0.05 if precision.is_rough else 1e-4
    reach = max(5 * precision.resolution, share * until / max(len(rows), 1))
    found = {name: part.to_dict("list") for name, part in events.groupby("event")}
    measured = [each.column for each in follower.shadow.quantities if each.role != "carried"]
    slack = {
        x: share * events[x].abs().max() + 5 * precision.tolerance(x, 0) for x in measured if x in events
    }
    passed, missed = dict.fromkeys(found, 0), []
    for name, time, cells in rows:
        times = found[name]["time"] if name in found else []
        while (k := passed.get(name, 0)) < len(times) and times[k] < time - reach:
            passed[name] += 1
        is_met = k < len(times) and times[k] <= time + reach
        passed[name] = k + is_met
        if not is_met or any(abs(found[name][x][k] - cells.get(x, math.nan)) > slack[x] for x in slack):
            missed.append(f"{name!r} at t = {time:.10g}")
    spare = sum(len(found[name]["time"]) for name in found.keys() & follower.evidence.recorded)
    spare -= len(rows)
    if max(len(missed), spare) > (1 - _LEAST_REPRODUCED) * len(rows) * precision.is_rough:
        fault = (
            f"does not give {len(missed):,} of its {len(rows):,} rows again, first {missed[0]}"
            if missed
            else f"has {spare:,} events that it lacks"
        )
        raise Undetermined(f"run on its inputs at the logged parameters, the model {fault}")
    return len(rows) - len(missed), len(rows)
