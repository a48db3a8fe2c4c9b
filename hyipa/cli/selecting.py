"""The verb that picks the best of some designs."""

from __future__ import annotations

import dataclasses
import sys
from typing import TYPE_CHECKING, Annotated, Any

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
    assignments,
    call_options,
    check_output,
    connected,
    number_list,
)
from hyipa.cli.output import PLOT_ENDINGS, attributes, save_plot, show, show_json
from hyipa.cli.overwriting import spare_data
from hyipa.cli.signals import Inputs, SignalHorizon, read_signals, takes_inputs

if TYPE_CHECKING:
    from hyipa.model.automaton import Automaton
    from hyipa.optimize.selection import Selection


@takes_inputs
def select(
    file: ModelFile,
    inputs: Inputs,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="A list, as 1,2,5, or LOW:HIGH:COUNT, or the whole numbers LOW..HIGH. "
            "Repeatable: each combination is a design.",
        ),
    ] = None,
    designs: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A table with a column for each parameter and a row for each design."
        ),
    ] = None,
    cost: Annotated[
        str | None, typer.Option(metavar="NAME", help="The cost to compare.  [default: the only one]")
    ] = None,
    horizon: SignalHorizon = None,
    budget: Annotated[int | None, typer.Option(min=1, help="The most paths in all.")] = None,
    confidence: Annotated[
        float, typer.Option(help="The least chance that the best design is among the contenders.")
    ] = 0.95,
    maximize: Annotated[bool, typer.Option("--maximize", help="Seek the greatest cost instead.")] = False,
    seed: Seed = None,
    settings: Settings = None,
    plot: PlotFile = None,
    workers: Workers = None,
    cluster: Cluster = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
    as_json: AsJson = False,
) -> None:
    """Pick the best of a grid or a table of designs, and list those that cannot be told from it."""
    check_output(plot, "--plot", PLOT_ENDINGS)
    if bool(grid) == (designs is not None):
        raise hyipa.ModelError("Give the designs in one way: as in --grid servers=1..8, or --designs FILE.")
    options = call_options(
        settings, rng=seed, budget=budget, workers=workers, rtol=rtol, max_events=max_events
    )
    options |= {"confidence": confidence, "maximize": maximize, "progress": sys.stderr.isatty()}
    outputs = {"--plot": plot}
    with loaded_with(file, inputs, outputs) as model, connected(cluster) as options["executor"]:
        candidates: Any
        if designs is None:
            axes = assignments(grid, "--grid", "servers=1..8")
            varied = candidates = {name: number_list(text, f"--grid {name}") for name, text in axes.items()}
        else:
            spare_data(designs, "the table of --designs", outputs)
            candidates = _read(designs, model, inputs)
            varied = candidates[0]
            if not (inputs.signal or inputs.draw):
                inputs = dataclasses.replace(inputs, decimal=None, encoding=None, sheet=None)
        for name in (name for name in options["parameters"] if name in varied):
            raise hyipa.ModelError(f"--set gives {name!r}, which the designs set too. Give it once.")
        options["signals"], horizon = read_signals(inputs, horizon)
        result = hyipa.select(model, cost, horizon, candidates, **options)
    if as_json:
        fields = attributes(
            result, "horizon", "seed", "confidence", "paths", "status", "best", "cost", "regret"
        )
        fields |= attributes(result, "shortlist", "contenders")
        show_json("select", model=model.name, **fields, designs=_records(result))
    else:
        show(repr(result))
    if plot is not None:
        save_plot(result.plot(), plot)


def _read(file: str, model: Automaton, inputs: Inputs) -> list[dict[str, float]]:
    from hyipa.data.designs import read_designs
    from hyipa.data.options import ReadOptions

    reading = ReadOptions(decimal=inputs.decimal, encoding=inputs.encoding, sheet=inputs.sheet)
    known = model._declared.named("parameter", "constant")
    return read_designs(sys.stdin if file == "-" else file, known, reading)


def _records(result: Selection) -> list[dict[str, Any]]:
    findings = {name.replace(" ", "_"): column.tolist() for name, column in result._findings().items()}
    return [
        {"design": dict(zip(result._names, values, strict=True))}
        | {name: column[row] for name, column in findings.items()}
        for row, values in enumerate(result._values.tolist())
    ]
