"""Replays a record of jobs with faster servers, more or fewer of them, and a limit on the line."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.arrays import check_length, whole
from hyipa.discrete._fit import fit_of, likeliest_servers
from hyipa.discrete._inputs import positive
from hyipa.discrete._job_replay import JobReplay, doubt_about
from hyipa.discrete._servers import Record, Served, serve
from hyipa.errors import DataError, IPAWarning, refuse, warn_user

if TYPE_CHECKING:
    from hyipa.data.jobs import JobTable

_MOST_SIZES, _MOST_REPLAYED, _SPREAD_SIZES = 1000, 30_000_000, 16


def replay_jobs(
    file: Any,
    *,
    servers: int | None = None,
    speeds: Iterable[float] = (1.1, 1.25, 1.5, 2),
    sizes: Iterable[int] | None = None,
    arrival: str | None = None,
    start: str | None = None,
    end: str | None = None,
    duration: str | None = None,
    wait: str | None = None,
    where: Mapping[str, Any] | None = None,
    skip_faulty: bool = False,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> JobReplay:
    """Fit a first-come queue to a table with a row for each job, and replay the jobs with that queue changed.

    Parameters
    ----------
    file
        A CSV, TSV, xlsx or Parquet file, an open stream or a DataFrame. Rows may come in any order.
    servers
        By default the number that best explains the recorded waits, or 1 if none are recorded.
    speeds
        How many times as fast the servers might have been.
    sizes
        Limits on the jobs present, those in service included. By default each one up to the first that loses
        no job or, where those are too many, a spread of them.
    arrival, start, end, duration, wait
        The columns, if their names leave a doubt. `duration` is the time in service, without the wait.
    where
        Keeps the rows that have these values, as in `{"pool": "gpu"}`.
    skip_faulty
        Count and leave out a row with no arrival, or whose times run backwards. Otherwise it is an error.
    time_unit
        The unit of the results, and of plain numbers whose column names none. For timestamps it is "s" by default.
    duration_unit
        What 1 stands for in the columns of durations and waits, as in "ms" or "30ms".
    decimal, dates, timezone, encoding, sheet
        As for `Trace.read`.
    """
    from hyipa.data.jobs import read_jobs
    from hyipa.data.options import ReadOptions

    servers = None if servers is None else whole("servers", servers, 1)
    factors = [positive("speeds", speed) for speed in _several("speeds", speeds)]
    limits = None if sizes is None else [whole("sizes", size, 1) for size in _several("sizes", sizes)]
    if not isinstance(where, Mapping | None):
        raise refuse("`where`", f"is {where!r}. Give a dictionary such as {{'pool': 'gpu'}}.")
    columns = {"arrival": arrival, "start": start, "end": end, "duration": duration, "wait": wait}
    table = read_jobs(
        file,
        ReadOptions(time_unit, None, decimal, dates, timezone, encoding, sheet),
        named={role: str(name) for role, name in columns.items() if name is not None},
        where=where or {},
        duration_unit=duration_unit,
        skip_faulty=skip_faulty,
    )
    result = _replayed(table, servers, factors, limits)
    if result.fit is not None and result.fit["verdict"] == "poor":
        warn_user(doubt_about(result), IPAWarning)
    return result


def _several(name: str, given: Any) -> list[Any]:
    return list(check_length(name, given)) if np.iterable(given) and not isinstance(given, str) else [given]


def _replayed(table: JobTable, given: int | None, speeds: list[float], sizes: list[int] | None) -> JobReplay:
    record, starts = _in_order(table)
    servers = given or (1 if starts is None else likeliest_servers(record, starts))
    base, tick = serve(record, servers), table.tick

    def changed(count: int, speed: float) -> dict[str, float]:
        faster = record._replace(services=record.services / speed)
        served = base if (count, speed) == (servers, 1) else serve(faster, count)
        span = float(record.arrivals[-1] - record.arrivals[0])
        load = float(np.nansum(faster.services)) / (count * span) if span else np.nan
        return {"servers": count, "speed": speed, "load": load, **_measures(faster, served.starts, tick)}

    designs = [
        (servers, 1.0),
        *((servers, speed) for speed in speeds),
        (servers + 1, 1.0),
        (servers - 1, 1.0),
    ]
    return JobReplay(
        source=table.source,
        columns=table.columns,
        unit=table.unit,
        counts=_counts(table, record, starts),
        servers=servers,
        servers_from="given" if given else "assumed" if starts is None else "inferred",
        fit=None if starts is None else fit_of(record, starts, base.starts, servers),
        recorded=None if starts is None else _measures(record, starts, tick),
        derivative=_derivative(record, base, tick),
        derivative_above=_derivative(record, serve(record, servers, side=1), tick),
        changes=[changed(count, speed) for count, speed in dict.fromkeys(designs) if count],
        buffers=_buffers(record, base, servers, sizes, tick),
    )


def _in_order(table: JobTable) -> tuple[Record, np.ndarray | None]:
    """The jobs that were served, and their recorded starts, which order those that arrive together."""
    arrivals, starts, services = table.arrivals, table.starts, table.services
    served = np.flatnonzero(~np.isnan(services if starts is None else starts))
    if np.isnan(services[served]).all():
        raise DataError(
            f"{table.source} has no job that both started and ended. Check its columns and filters."
        )
    if starts is None:
        order = served[np.argsort(arrivals[served], kind="stable")]
        return Record(arrivals[order], services[order], float(arrivals.max())), None
    order = served[np.lexsort((services[served] != 0, starts[served], arrivals[served]))]
    last = max(arrivals.max(), np.nanmax(starts), np.nanmax(starts + services))
    return Record(arrivals[order], services[order], float(last)), starts[order]


def _counts(table: JobTable, record: Record, starts: np.ndarray | None) -> dict[str, int]:
    return {
        "rows": len(table.arrivals) + table.filtered + table.faulty,
        "filtered": table.filtered,
        "faulty": table.faulty,
        "never_started": len(table.arrivals) - len(record.arrivals),
        "replayed": len(record.arrivals),
        "never_ended": int(np.isnan(record.services).sum()),
        "ended_last": 0 if starts is None else int((starts + record.services == record.last).sum()),
        **({} if table.duplicated is None else {"duplicated": table.duplicated}),
    }


def _measures(record: Record, starts: np.ndarray, tick: float) -> dict[str, float]:
    waits = starts - record.arrivals
    return {
        "share_waiting": float(np.mean(waits > 0)),
        "wait": float(waits.mean() * tick),
        "wait_95": float(np.quantile(waits, 0.95, method="inverted_cdf") * tick),
        "sojourn": float(np.nanmean(waits + record.services) * tick),
    }


def _derivative(record: Record, served: Served, tick: float) -> dict[str, float]:
    sojourn = np.nanmean(served.slopes + record.services)
    return {"wait": float(served.slopes.mean() * tick) + 0.0, "sojourn": float(sojourn * tick)}


def _buffers(
    record: Record, base: Served, servers: int, sizes: list[int] | None, tick: float
) -> list[dict[str, float]]:
    """A limit makes no job later, so each size replays only the unlimited queue's busy periods that exceed it."""
    cleared = np.maximum.accumulate(record.ends(base.starts))
    firsts = np.flatnonzero(record.arrivals >= np.append(-np.inf, cleared[:-1]))
    longest = np.repeat(np.maximum.reduceat(base.places, firsts), np.diff(firsts, append=len(cleared)))
    if sizes is None:
        most = int(longest.max())
        is_small = most < _MOST_SIZES and longest.sum() <= _MOST_REPLAYED
        rooms = range(most + 1) if is_small else np.geomspace(1, most + 1, _SPREAD_SIZES).round() - 1
        sizes = [servers + int(room) for room in rooms]
    elif sizes and min(sizes) < servers:
        raise refuse(
            "`sizes`", f"has {min(sizes)}, but a size counts the jobs in service. Give {servers} or more."
        )
    rows = []
    count, starts = len(longest), base.starts
    untouched = np.zeros(4)
    for size in sorted(set(sizes)):
        if not (overflows := longest > size - servers).all():
            untouched += _totals(record.only(~overflows), starts[~overflows])
            record, starts, longest = record.only(overflows), starts[overflows], longest[overflows]
        limited = _totals(record, serve(record, servers, size - servers).starts)
        admitted, wait, ended, sojourn = (untouched + limited).tolist()
        row = {"size": size, "lost": count - int(admitted), "share_lost": (count - admitted) / count}
        rows.append(row | {"wait": wait / admitted * tick, "sojourn": sojourn / (ended or np.nan) * tick})
    return rows


def _totals(record: Record, starts: np.ndarray) -> np.ndarray:
    """How many jobs were admitted and their waits, then how many of them ended and their sojourns."""
    waits = starts - record.arrivals
    spans = (waits, waits + record.services)
    return np.array([total for each in spans for total in (np.count_nonzero(each == each), np.nansum(each))])
