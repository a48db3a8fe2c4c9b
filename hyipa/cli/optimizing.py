"""The verb that optimises."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

import hyipa
from hyipa.cli.draws import loaded_with
from hyipa.cli.options import (
    AsJson,
    Cluster,
    MaxEvents,
    ModelFile,
    PlotFile,
    Rtol,
    Seed,
    Settings,
    Workers,
    call_options,
    check_output,
    connected,
)
from hyipa.cli.output import PLOT_ENDINGS, attributes, save_plot, show, show_json
from hyipa.cli.signals import Inputs, SignalHorizon, read_signals, takes_inputs


@takes_inputs
def optimize(
    file: ModelFile,
    inputs: Inputs,
    cost: Annotated[
        str | None, typer.Option(metavar="NAME", help="The cost to lower.  [default: the only one]")
    ] = None,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Move only this parameter. Repeatable.")
    ] = None,
    constraint: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="Such as 'a + b <= 24'. Repeatable.")
    ] = None,
    integer: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A whole parameter. Repeatable.")
    ] = None,
    maximize: Annotated[bool, typer.Option("--maximize", help="Raise the cost instead.")] = False,
    tail_mean: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Use the mean beyond this quantile.")
    ] = None,
    quantile: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Use this quantile of the cost.")
    ] = None,
    method: Annotated[str, typer.Option(help="adaptive, robbins-monro or fixed-sample.")] = "adaptive",
    gradient: Annotated[str, typer.Option(help="auto, ipa or finite-difference.")] = "auto",
    budget: Annotated[
        int | None,
        typer.Option(min=1, help="The most paths in all, probes and the closing estimate included."),
    ] = None,
    iterations: Annotated[int | None, typer.Option(min=1, help="The most iterations.")] = None,
    paths: Annotated[
        int | None, typer.Option(min=1, help="The paths in an iteration; if adaptive, in the first.")
    ] = None,
    step: Annotated[float | None, typer.Option(help="A fixed step for robbins-monro.")] = None,
    clip: Annotated[float | None, typer.Option(help="The longest move for robbins-monro.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the state here, and go on from it.")
    ] = None,
    plot: PlotFile = None,
    workers: Workers = None,
    cluster: Cluster = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Find the parameters at which a cost is least. Ctrl-C prints the best so far."""

    check_output(plot, "--plot", PLOT_ENDINGS)
    if None not in (tail_mean, quantile):
        raise hyipa.ModelError("--tail-mean and --quantile are both given. Give one.")
    options = call_options(
        settings,
        rng=seed,
        wrt=wrt,
        constraints=constraint,
        integers=integer,
        iterations=iterations,
        budget=budget,
        paths=paths,
        step=step,
        clip=clip,
        workers=workers,
        rtol=rtol,
        max_events=max_events,
    )
    outputs = {"--checkpoint": checkpoint, "--plot": plot}
    with loaded_with(file, inputs, outputs) as model, connected(cluster) as options["executor"]:
        options["signals"], horizon = read_signals(inputs, horizon)
        costs = list(model._declared.named("cost"))
        if cost is None and len(costs) != 1:
            raise hyipa.ModelError(f"--cost is missing. Name one of {costs}.")
        name = cost or costs[0]
        target: object = name if tail_mean is None else hyipa.TailMean(name, tail_mean)
        target = target if quantile is None else hyipa.Quantile(name, quantile)
        options |= {"method": method, "gradient": gradient, "maximize": maximize, "checkpoint": checkpoint}
        result = hyipa.minimize(model, target, horizon, progress=sys.stderr.isatty(), **options)
    if as_json:
        fields = attributes(
            result, "seed", "status", "parameters", "cost", "limited", "neighbours", "slope", "paths"
        )
        show_json(
            "optimize", model=model.name, horizon=horizon, **fields, history=result.history.to_dict("records")
        )
    else:
        show(result._tables())
    if plot is not None:
        save_plot(result.plot(), plot)
