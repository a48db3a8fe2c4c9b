"""Results as aligned text. Names go in as `Text`, so that none is read as markup."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from hyipa.optimize.results import Run
    from hyipa.replay.online import Replay
    from hyipa.runtime.events import Event
    from hyipa.sampling.checking import Check
    from hyipa.sampling.estimation import Estimate
    from hyipa.sampling.path import Path
    from hyipa.sampling.sweeping import Sweep
    from hyipa.statistics import Statistic

_RULED_HEAD = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], names: Sequence[int] = (0,)) -> Table:
    """Columns listed in `names` are aligned left, the others right."""
    result = Table(box=_RULED_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        result.add_column(Text(heading), justify="left" if position in names else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(Text, row))
    return result


def as_text(renderable: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=160, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def rounded(value: float, error: float) -> str:
    """A value with as many digits as two digits of its error reach."""
    if not (math.isfinite(value) and 1e-10 * abs(value) < error < math.inf):
        return f"{value + 0.0:.10g}"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 7:
        return f"{value:.{max(places, 0)}f}"
    return f"{value:.{max(places + math.floor(math.log10(abs(value) or error)), 0)}e}"


def interval(statistic: Statistic) -> str:
    if math.isnan(statistic.stderr):
        return "needs 2 paths"
    return f"{rounded(statistic.low, statistic.stderr)} to {rounded(statistic.high, statistic.stderr)}"


def estimate_tables(estimate: Estimate) -> RenderableType:
    samples = "batches of one path, per unit of time" if estimate.method == "steady state" else "paths"
    title = f"{estimate._model_name}: {estimate.paths:,} {samples}, horizon {estimate.horizon:g}"
    title += f", seed {estimate.seed}" + ", by finite differences" * (estimate.method == "finite-difference")
    rows = [
        (name, rounded(each.mean, each.stderr), f"{each.stderr:.2g}", interval(each))
        for name, each in estimate._statistics()
    ]
    body = table(("", "mean", "std. error", "95% interval"), rows) if rows else Text("The model has no cost.")
    return Group(Text(title), Text(), body)


def sweep_tables(sweep: Sweep) -> RenderableType:
    paths = f"{sweep.paths:,} path{'s' * (sweep.paths > 1)}"
    title = f"{sweep._model_name}: {paths} at each value, horizon {sweep.horizon:g}, seed {sweep.seed}"
    rows = [
        [
            f"{value:.6g}",
            *(text for each in pair for text in (rounded(each.mean, each.stderr), interval(each))),
        ]
        for value, *pair in sweep._rows
    ]
    headings = [
        sweep._parameter,
        sweep._cost,
        "95% interval",
        f"d {sweep._cost}/d {sweep._parameter}",
        "95% interval",
    ]
    if sweep.paths == 1:
        headings, *rows = ([row[0], row[1], row[3]] for row in (headings, *rows))
    return Group(Text(title), Text(), table(headings, rows, names=()))


def path_tables(path: Path) -> RenderableType:
    title = (
        f"{path._model_name}: one path to t = {path.time:.10g}, {len(path.events):,} events, seed {path.seed}"
    )
    rows = []
    for cost, value in path.costs.items():
        rows.append((cost, f"{value:.10g}"))
        rows += [(f"d {cost}/d {name}", f"{slope + 0.0:.10g}") for name, slope in path.gradient[cost].items()]
    return Group(Text(title), Text(), table(("", "value"), rows) if rows else Text("The model has no cost."))


def event_table(events: Sequence[Event], most: int) -> RenderableType:
    parameters = list(events[0].time_gradient)[:4]
    rows = [
        (
            f"{each.time:.6g}",
            each.name,
            each.kind,
            *(f"{each.time_gradient[p] + 0.0:.6g}" for p in parameters),
        )
        for each in events[:most]
    ]
    listed = table(
        ("time", "event", "kind", *(f"d time/d {name}" for name in parameters)), rows, names=(1, 2)
    )
    return listed if len(events) <= most else Group(listed, Text(f"... and {len(events) - most:,} more"))


def check_tables(check: Check) -> RenderableType:
    rows, notes, advised = [], [], set()
    for cost, parameter, found in check._findings():
        name, is_exact = f"d {cost}/d {parameter}", len(found.bias.samples) == 1
        means = [rounded(each.mean, each.stderr) for each in (found.ipa, found.difference)]
        bias = f"{found.bias.mean:.2g}" if is_exact else rounded(found.bias.mean, found.bias.stderr)
        spread = "" if is_exact else interval(found.bias)
        rows.append((name, found.verdict, *means, bias, spread, f"{found.agreement:.0%}"))
        if found.witness is not None or found.verdict != "consistent":
            note, seen = f"{name} is {found.verdict}. ", found.witness
            if seen is not None:
                note += f"On path {seen.path}, {cost} jumps by {seen.jump:.4g} as {parameter} rises through "
                note += f"{seen.value:.10g}: {seen.change}. "
            notes += [Text(), Text(textwrap.fill(note + found.advice * (found.advice not in advised), 100))]
            advised.add(found.advice)
    consistent = [found.bias for *_, found in check._findings() if found.verdict == "consistent"]
    if any(bias.low > 0 or bias.high < 0 for bias in consistent):
        note = "A consistent row's interval may miss 0 by chance, or by too little to matter."
        notes += [Text(), Text(textwrap.fill(note, 100))]
    title = f"{check._model_name}: check for bias, horizon {check.horizon:g}, seed {check.seed}"
    headings = ("", "verdict", "IPA", "differences", "bias", "95% interval", "paths agreeing")
    body = table(headings, rows, names=(0, 1)) if rows else Text("The model has no gradient to check.")
    return Group(Text(title), Text(), body, *notes)


def replay_tables(replay: Replay) -> RenderableType:
    title = f"{replay._model_name}: {replay.event_count:,} observed events to t = {replay.horizon:.10g}"
    rows = [
        (f"d {cost}/d {name}", f"{x + 0.0:.10g}")
        for cost, row in replay.gradient.items()
        for name, x in row.items()
    ]
    return Group(Text(title), Text(), table(("", "value"), rows), *map(Text, replay._lacking.values()))


def run_tables(run: Run) -> RenderableType:
    status = f"{run.status} after" if hasattr(run, "status") else "after"
    title = f"{run._model_name}: {status} {len(run._rows):,} iterations, seed {run.seed}"
    rows = [(name, f"{value:.6g}", "") for name, value in run.parameters.items()]
    if hasattr(run, "cost"):
        costs = [(run._label, run.cost), *getattr(run, "limited", {}).items()]
        rows += [(name, rounded(each.mean, each.stderr), interval(each)) for name, each in costs]
    for other in getattr(run, "neighbours", ()):
        changed = ", ".join(f"{n} = {x:g}" for n, x in other.parameters.items() if x != run.parameters[n])
        each = other.difference
        rows.append((f"change at {changed}", rounded(each.mean, each.stderr), interval(each)))
    return Group(Text(title), Text(), table(("", "value", "95% interval"), rows))
