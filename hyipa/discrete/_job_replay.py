"""The result of `replay_jobs`, and how it shows itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.tabular import Tabular
from hyipa.display.text import counted
from hyipa.storage import stored

if TYPE_CHECKING:
    from rich.console import RenderableType

_SHOWN_SIZES = 20


@stored
@dataclass(frozen=True, repr=False)
class JobReplay(Tabular):
    """What a first-come queue does with a record of jobs. Every figure is exact for that queue and those jobs.

    Attributes
    ----------
    source, columns, unit
        The file, the column read for each role, and the unit of time, or None if it is the file's own.
    counts
        The `rows`; those `filtered`, `faulty` or `never_started`; and the rest, which are `replayed`. Of these,
        the jobs that `never_ended`, and those that `ended_last`, at the record's last instant. Rows that are neither
        filtered nor faulty are `duplicated` if they repeat an earlier one in every column, of up to 1,000.
    servers, servers_from
        Their number, and whether it was "given", "inferred" or "assumed".
    fit
        None if no starts are recorded. Otherwise the `verdict` and the `misfit`; the jobs that `waited`, those of
        them whose wait is `matched`, and those `overtaking` another; the `idle_share` of the waiting, done beside
        an idle server; and the `most_in_service` at once.
    recorded
        The `share_waiting`, the mean `wait`, its 95th percentile `wait_95` and the mean `sojourn`, or None.
    derivative, derivative_above
        Of the mean `wait` and `sojourn` in a factor on all service times, at 1: from below, as for faster servers,
        and from above. They differ only if events tie.
    changes
        The measures of `recorded` and the `load`, for each number of `servers` and `speed`. The first is unchanged.
    buffers
        For each `size`: the jobs `lost`, their `share_lost`, and the mean `wait` and `sojourn` of the others.
    """

    source: str
    columns: dict[str, str]
    unit: str | None
    counts: dict[str, int]
    servers: int
    servers_from: str
    fit: dict[str, Any] | None
    recorded: dict[str, float] | None
    derivative: dict[str, float]
    derivative_above: dict[str, float]
    changes: list[dict[str, float]]
    buffers: list[dict[str, float]]

    def plot(self) -> Any:
        """Draw the mean wait against the speed and the servers, and the loss against the size. Returns the axes."""
        from matplotlib.ticker import MaxNLocator, PercentFormatter

        from hyipa.display.plots import literal, new_axes

        by_speed, by_servers, by_size = axes = new_axes(1, ncols=3, figsize=(11, 3.6))
        for ax, moved, held in ((by_speed, "speed", "servers"), (by_servers, "servers", "speed")):
            rows = [row for row in self.changes if row[held] == self.changes[0][held]]
            ax.plot(
                *zip(*sorted((row[moved], row["wait"]) for row in rows), strict=True), "o-", label="replayed"
            )
            if self.recorded is not None:
                ax.plot(self.changes[0][moved], self.recorded["wait"], "kx", markersize=10, label="recorded")
            ax.set(xlabel=moved, ylabel=literal("mean wait" + (f" ({self.unit})" if self.unit else "")))
        by_speed.legend(frameon=False)
        by_size.plot(*([row[key] for row in self.buffers] for key in ("size", "share_lost")), ".-")
        by_size.set(xlabel="most jobs present", ylabel="jobs lost")
        by_size.yaxis.set_major_formatter(PercentFormatter(1))
        for ax in (by_servers, by_size):
            ax.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
        fit = (
            "no recorded waits to test it on"
            if self.fit is None
            else f"fit to the record: {self.fit['verdict']}"
        )
        by_size.figure.suptitle(literal(f"{self.source} in {_queue(self)}; {fit}"))
        return axes

    def _tables(self) -> RenderableType:
        from rich.console import Group
        from rich.text import Text

        from hyipa.display.tables import table

        read = ", ".join(
            role if role == name else f"{role} from {name!r}" for role, name in self.columns.items()
        )
        title = f"{self.source}: {counted(self.counts['replayed'], 'job')} replayed ({read})"
        lines = [title + (f", times in {self.unit}" if self.unit else ""), *_left_out(self.counts), ""]
        rows = [] if self.recorded is None else [["recorded", "", *_measures(self.recorded)]]
        rows += [[self._label(row), _number(row["load"], 3), *_measures(row)] for row in self.changes]
        shown = np.unique(np.geomspace(1, len(self.buffers) or 1, _SHOWN_SIZES).round().astype(int)) - 1
        buffers = self.buffers if len(self.buffers) <= _SHOWN_SIZES else [self.buffers[k] for k in shown]
        sizes = [
            [
                f"{row['size']:,}",
                f"{row['lost']:,}",
                _share(row["share_lost"]),
                *(_number(row[key]) for key in ("wait", "sojourn")),
            ]
            for row in buffers
        ]
        hidden = len(self.buffers) - len(buffers)
        return Group(
            *map(Text, [*lines, *_judgement(self), ""]),
            table(("", "load", "waited", "mean wait", "95% wait", "mean sojourn"), rows),
            *map(Text, ["", *self._notes(), ""]),
            table(("most present", "lost", "share", "mean wait", "mean sojourn"), sizes, names=()),
            *[Text(f"{hidden:,} more sizes are in `buffers`, and in the JSON.")] * (hidden > 0),
        )

    def _label(self, row: dict[str, float]) -> str:
        if row["speed"] != 1:
            return f"{row['speed']:g} times as fast"
        return "replayed" if row["servers"] == self.servers else counted(int(row["servers"]), "server")

    def _notes(self) -> Iterator[str]:
        def slopes(of: dict[str, float]) -> str:
            return f"mean wait {_number(of['wait'])}, mean sojourn {_number(of['sojourn'])}"

        yield f"Derivative in a scale on the service times: {slopes(self.derivative)}."
        if slopes(self.derivative) != slopes(self.derivative_above):
            yield f"Events tie, so that is for faster servers. For slower ones: {slopes(self.derivative_above)}."
        if self.counts["replayed"] > 1 and any(row["load"] >= 1 for row in self.changes):
            yield "At a load of 1 or more, work comes faster than it is done, and a longer record would wait longer."


def _left_out(counts: dict[str, int]) -> Iterator[str]:
    if count := counts["filtered"]:
        yield f"Left out by the filter: {counted(count, 'row')}. The rest are taken to have the servers to themselves."
    if count := counts["faulty"]:
        yield f"Left out as faulty: {counted(count, 'row')}."
    if count := counts.get("duplicated", 0):
        yield (
            f"Duplicated: {counted(count, 'row')}, the same as an earlier one in every column. "
            "Each counts as a job, so remove any that was written twice."
        )
    if count := counts["never_started"]:
        yield f"Left out: {counted(count, 'job')} that never started, or whose service is not recorded."
        yield "No figure counts their waits, or the work that they would have brought."
    if count := counts["never_ended"]:
        yield f"Never ended: {counted(count, 'job')}. Each holds a server to the end of the record, and has no sojourn."
    if (count := counts["ended_last"]) > 2:
        yield f"{count:,} jobs end at the record's last instant. If it cut them off, their service times are too short."


def _judgement(result: JobReplay) -> Iterator[str]:
    if (fit := result.fit) is None:
        yield f"Fit: unknown. No waits are recorded, so nothing shows that the system is {_queue(result)}."
    elif fit["verdict"] == "untested":
        yield f"Fit: untested. No job waited, as none would in {_queue(result)}."
        yield "That shows neither the order of service, nor whether there are more servers."
    elif fit["verdict"] == "exact":
        yield f"Fit: exact. Every recorded wait is that of {_queue(result)}; {counted(fit['waited'], 'job')} waited."
    else:
        yield f"Fit: {fit['verdict']}. {_misfit(result)}"
        if fit["waited"]:
            yield f"Of {counted(fit['waited'], 'job')} that waited, it gives {fit['matched']:,} the recorded wait."
        if fit["overtaking"]:
            yield f"{counted(fit['overtaking'], 'job')} started ahead of one that had come earlier."
        if fit["idle_share"]:
            yield f"{_share(fit['idle_share'])} of the waiting was done while a server would have stood idle."
        if fit["most_in_service"] > result.servers:
            yield f"Up to {fit['most_in_service']:,} jobs were in service at once."
        yield {
            "close": "A change that is smaller than this misfit may not carry over to the recorded system.",
            "rough": "The replays below are only a rough guide to the recorded system.",
            "poor": "The replays below are of that queue alone. They do not say what the recorded system would do.",
        }[fit["verdict"]]


def doubt_about(result: JobReplay) -> str:
    return f"The replays of {result.source} do not say what the recorded system would do. {_misfit(result)}"


def _misfit(result: JobReplay) -> str:
    assert result.fit is not None
    if math.isinf(misfit := result.fit["misfit"]):
        return f"No job waited, but some would in {_queue(result)}."
    return f"Job by job, {_queue(result)} is off by {_share(misfit)} of the recorded waiting."


def _queue(result: JobReplay) -> str:
    return f"a first-come queue with {counted(result.servers, 'server')} ({result.servers_from})"


def _measures(row: dict[str, float]) -> list[str]:
    return [_share(row["share_waiting"]), *(_number(row[key]) for key in ("wait", "wait_95", "sojourn"))]


def _share(share: float) -> str:
    return f"{_number(100 * share, 3)}%"


def _number(value: float, digits: int = 5) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"
