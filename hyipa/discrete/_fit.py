"""How well a first-come queue explains the waits in a record, and with how many servers."""

from __future__ import annotations

import bisect
import functools
from typing import Any

import numpy as np

from hyipa.discrete._servers import Record, serve

CLOSE, ROUGH = 0.1, 0.5
"""The largest misfits that earn these verdicts."""


def _rounding(record: Record, starts: np.ndarray) -> float:
    """Whole ticks have none."""
    is_whole = not (starts % 1).any() and not np.nansum(record.services % 1)
    return 0.0 if is_whole else 64 * float(np.spacing(record.last))


def most_in_service(record: Record, starts: np.ndarray) -> int:
    ends = np.sort(np.where(np.isnan(record.services), np.inf, starts + record.services))
    gone = np.searchsorted(ends, np.sort(starts) + _rounding(record, starts), side="right")
    return max(int((np.arange(1, len(starts) + 1) - gone).max()), 1)


def likeliest_servers(record: Record, starts: np.ndarray) -> int:
    """The most that were ever busy, unless fewer fit better, as when clocks that disagree make jobs overlap."""
    peak = most_in_service(record, starts)

    @functools.cache
    def errors(servers: int) -> tuple[float, float]:
        late = serve(record, servers).starts - starts
        return float(abs(late).sum()), float(late.sum())

    if errors(peak)[0] == 0:
        return peak
    # Every wait falls as servers are added, so the best fit lies about where the total is right.
    balanced = bisect.bisect_left(range(peak), True, lo=1, key=lambda servers: errors(servers)[1] <= 0)
    rivals = {peak, peak - 1, balanced - 1, balanced, balanced + 1}
    return min((each for each in rivals if 1 <= each <= peak), key=lambda each: (errors(each)[0], -each))


def fit_of(record: Record, starts: np.ndarray, replayed: np.ndarray, servers: int) -> dict[str, Any]:
    """`misfit` sums the errors job by job, so another order of service shows even if the mean wait is right."""
    waits, errors = starts - record.arrivals, abs(replayed - starts)
    rounding = _rounding(record, starts)
    waited, matches = waits > rounding, errors <= rounding
    misfit = 0.0 if matches.all() else float(errors.sum() / waits.sum()) if waited.any() else np.inf
    if matches.all():
        verdict = "exact" if waited.any() else "untested"
    else:
        verdict = "close" if misfit <= CLOSE else "rough" if misfit <= ROUGH else "poor"
    return {
        "verdict": verdict,
        "misfit": misfit,
        "waited": int(waited.sum()),
        "matched": int((waited & matches).sum()),
        "overtaking": int((starts < np.maximum.accumulate(starts) - rounding).sum()),
        "idle_share": 0.0 if matches.all() else _waiting_beside_idle(record, starts, servers),
        "most_in_service": most_in_service(record, starts),
    }


def _waiting_beside_idle(record: Record, starts: np.ndarray, servers: int) -> float:
    """The share of all waiting that was done while fewer than `servers` jobs were in service."""
    times = np.concatenate([record.arrivals, np.sort(starts), np.sort(record.ends(starts))])
    order = np.argsort(times, kind="stable")
    kinds = order[:-1] // len(starts)
    in_line, in_service = (np.cumsum(np.array(steps)[kinds]) for steps in ([1, -1, 0], [0, 1, -1]))
    waiting = in_line * np.diff(times[order])
    return float(waiting[in_service < servers].sum() / total) if (total := waiting.sum()) else 0.0
