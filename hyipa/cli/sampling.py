"""The verbs that run paths."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hyipa
from hyipa.cli.draws import loaded_with
from hyipa.cli.options import (
    AsJson,
    Cluster,
    Costs,
    MaxEvents,
    Method,
    ModelFile,
    PlotFile,
    Rtol,
    Seed,
    Settings,
    Workers,
    Wrt,
    call_options,
    check_output,
    connected,
)
from hyipa.cli.output import PLOT_ENDINGS, attributes, save_plot, show, show_json
from hyipa.cli.signals import Inputs, SignalHorizon, read_signals, takes_inputs
from hyipa.data.writing import TABLE_ENDINGS, write_table

if TYPE_CHECKING:
    from rich.console import RenderableType

    from hyipa.runtime.events import Event


@takes_inputs
def simulate(
    file: ModelFile,
    inputs: Inputs,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Wrt = None,
    path: Annotated[int, typer.Option(min=0, help="Which path of the seed to run.")] = 0,
    events: Annotated[
        int | None, typer.Option(min=0, help="How many events to list.  [default: 10; with --json, all]")
    ] = None,
    plot: PlotFile = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the event log, as .csv, .tsv, .xlsx or .parquet."),
    ] = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Run one path, and print its costs, their derivatives and its events."""

    check_output(plot, "--plot", PLOT_ENDINGS)
    check_output(log, "--log", TABLE_ENDINGS)
    options = call_options(settings, rng=seed, wrt=wrt, rtol=rtol, max_events=max_events)
    with loaded_with(file, inputs, {"--log": log, "--plot": plot}) as model:
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.simulate(model, horizon, path=path, **options)
    if as_json:
        fields = attributes(result, "seed", "time", "costs", "gradient")
        show_json(
            "simulate", model=model.name, horizon=horizon, path=path, **fields, events=result.events[:events]
        )
    elif result.events and events != 0:
        show(result._tables(), _event_table(result.events, events or 10))
    else:
        show(result._tables())
    if log is not None:
        write_table(result.to_pandas(), log)
    if plot is not None:
        save_plot(result.plot(), plot)


@takes_inputs
def estimate(
    file: ModelFile,
    inputs: Inputs,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Wrt = None,
    paths: Annotated[
        int | None,
        typer.Option(min=1, help="How many paths to run.  [default: 1000; 1 if nothing is random]"),
    ] = None,
    precision: Annotated[
        float | None, typer.Option(help="Add paths until intervals are within this share.")
    ] = None,
    method: Method = "auto",
    step: Annotated[float | None, typer.Option(help="The half-width of finite differences.")] = None,
    hessian: Annotated[bool, typer.Option("--hessian", help="Also estimate second derivatives.")] = False,
    checked: Annotated[bool, typer.Option("--check", help="Also test plain IPA for bias.")] = False,
    workers: Workers = None,
    cluster: Cluster = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Estimate each cost and its gradient, with 95% confidence intervals."""

    options = call_options(settings, wrt=wrt, workers=workers, rtol=rtol, max_events=max_events)
    options["progress"] = sys.stderr.isatty()
    with loaded_with(file, inputs) as model, connected(cluster) as options["executor"]:
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.estimate(
            model,
            horizon,
            paths=paths,
            precision=precision,
            rng=seed,
            method=method,
            step=step,
            hessian=hessian,
            **options,
        )
        if result._is_exact:
            result._keep_one_path()
        verdicts = hyipa.check(model, horizon, rng=result.seed, **options) if checked else None
    if as_json:
        fields = attributes(result, "horizon", "paths", "seed", "method", "costs", "gradient")
        fields |= attributes(result, "hessian") if hessian else {}
        show_json(
            "estimate",
            model=model.name,
            **fields,
            check=verdicts and attributes(verdicts, "verdict", "evidence"),
        )
        return
    tables = result._tables()
    if verdicts is not None:
        show(tables, verdicts._tables())
    else:
        show(tables)


def _event_table(events: Sequence[Event], most: int) -> RenderableType:
    from rich.console import Group
    from rich.text import Text

    from hyipa.display.tables import table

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


@takes_inputs
def steady_state(
    file: ModelFile,
    inputs: Inputs,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Wrt = None,
    warmup: Annotated[float | None, typer.Option(help="The time to leave out.  [default: a tenth]")] = None,
    batches: Annotated[int, typer.Option(min=2, help="How many batches give the intervals.")] = 30,
    method: Method = "auto",
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Estimate each cost per unit of time, and its gradient, from one long path."""

    options = call_options(settings, rng=seed, wrt=wrt, warmup=warmup, rtol=rtol, max_events=max_events)
    with loaded_with(file, inputs) as model:
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.steady_state(
            model, horizon, batches=batches, method=method, progress=sys.stderr.isatty(), **options
        )
    if as_json:
        fields = attributes(result, "horizon", "seed", "costs", "gradient")
        show_json("steady-state", model=model.name, batches=batches, method=method, **fields)
    else:
        show(result._tables())


@takes_inputs
def check(
    file: ModelFile,
    inputs: Inputs,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Wrt = None,
    cost: Costs = None,
    paths: Annotated[
        int | None, typer.Option(min=2, help="How many paths.  [default: a few seconds' worth]")
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Test plain IPA for bias, and show where a cost jumps."""

    options = call_options(settings, rng=seed, wrt=wrt, workers=workers, rtol=rtol, max_events=max_events)
    with loaded_with(file, inputs) as model, connected(cluster) as options["executor"]:
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.check(model, horizon, paths=paths, costs=cost, progress=sys.stderr.isatty(), **options)
    if as_json:
        show_json("check", model=model.name, **attributes(result, "horizon", "seed", "verdict", "evidence"))
    else:
        show(result._tables())
