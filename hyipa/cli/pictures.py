"""The verbs that draw."""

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
    Method,
    ModelFile,
    PlotFile,
    Rtol,
    Seed,
    Settings,
    Workers,
    call_options,
    check_output,
    connected,
    loaded,
    number_list,
)
from hyipa.cli.output import (
    PLOT_ENDINGS,
    attributes,
    save_plot,
    save_text,
    show,
    show_json,
    show_source,
)
from hyipa.cli.signals import Inputs, SignalHorizon, read_signals, takes_inputs


def draw(
    file: ModelFile,
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .svg, .pdf or .dot file.  [default: print DOT]"),
    ] = None,
    component: Annotated[
        str | None, typer.Option(metavar="NAME", help="Picture the automaton of this component.")
    ] = None,
) -> None:
    """Draw the model as its automaton, or a network by its components."""
    check_output(output, "--output", (*PLOT_ENDINGS, ".dot"))
    with loaded(file, {"--output": output}) as model:
        if output is not None and output.suffix.lower() != ".dot":
            save_plot(model.plot(component=component), output)
        elif component is not None:
            raise hyipa.ModelError(
                "--component is for a picture, as DOT holds them all. Add --output FILE.svg."
            )
        elif output is None:
            show_source(model.to_dot())
        else:
            save_text(model.to_dot(), output)


@takes_inputs
def sweep(
    file: ModelFile,
    inputs: Inputs,
    cost: Annotated[
        str | None, typer.Option(metavar="NAME", help="The cost.  [default: the only one]")
    ] = None,
    wrt: Annotated[
        str | None, typer.Option(metavar="NAME", help="The parameter to move.  [default: the only one]")
    ] = None,
    values: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", help="A list, as 1,2,5, or LOW:HIGH:COUNT.  [default: 12 within the bounds]"
        ),
    ] = None,
    horizon: SignalHorizon = None,
    seed: Seed = None,
    settings: Settings = None,
    paths: Annotated[
        int | None,
        typer.Option(min=1, help="How many paths at each value.  [default: 500; 1 if nothing is random]"),
    ] = None,
    plot: PlotFile = None,
    workers: Workers = None,
    cluster: Cluster = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
    method: Method = "auto",
) -> None:
    """Estimate a cost and its slope along one parameter, and plot the slopes as tangents."""
    check_output(plot, "--plot", PLOT_ENDINGS)
    options = call_options(settings, rng=seed, paths=paths, workers=workers, rtol=rtol, max_events=max_events)
    options |= {
        "method": method,
        "wrt": wrt,
        "values": None if values is None else number_list(values, "--values"),
    }
    with loaded_with(file, inputs, {"--plot": plot}) as model, connected(cluster) as options["executor"]:
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.sweep(model, cost, horizon, progress=sys.stderr.isatty(), **options)
    if as_json:
        fields = attributes(result, "horizon", "paths", "seed", "values", "costs", "gradient")
        show_json("sweep", model=model.name, **fields)
    else:
        show(repr(result))
    if plot is not None:
        save_plot(result.plot(), plot)
