"""The verb that replays a table of jobs, with no model."""

from __future__ import annotations

import sys
from typing import Annotated, Any

import typer

import hyipa
from hyipa.cli.options import AsJson, PlotFile, _at, check_output, number_list
from hyipa.cli.output import PLOT_ENDINGS, save_plot, show, show_json
from hyipa.cli.overwriting import spare_data
from hyipa.cli.signals import Dates, Decimal, Encoding, Sheet, Timezone, conditions


def _column(description: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"The column of {description}, if its name leaves a doubt.")


def queue(
    file: Annotated[str, typer.Argument(help="A table with a row for each job, or - for standard input.")],
    servers: Annotated[
        int | None, typer.Option(min=1, help="How many servers.  [default: the best fit; with no starts, 1]")
    ] = None,
    speeds: Annotated[
        str, typer.Option(metavar="LIST", help="How many times as fast the servers might have been.")
    ] = "1.1,1.25,1.5,2",
    sizes: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Limits on the jobs present, such as 4,8 or 4..20.  [default: each]"
        ),
    ] = None,
    arrival: Annotated[str | None, _column("arrival times")] = None,
    start: Annotated[str | None, _column("the times at which service began")] = None,
    end: Annotated[str | None, _column("the times at which it ended")] = None,
    duration: Annotated[str | None, _column("times in service")] = None,
    wait: Annotated[str | None, _column("waits")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable.")
    ] = None,
    skip_faulty: Annotated[
        bool, typer.Option("--skip-faulty", help="Count and leave out rows whose times run backwards.")
    ] = False,
    time_unit: Annotated[
        str | None, typer.Option(metavar="SPAN", help="The unit of the results, and of plain numbers.")
    ] = None,
    duration_unit: Annotated[
        str | None, typer.Option(metavar="SPAN", help="What 1 stands for in durations and waits, such as ms.")
    ] = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    plot: PlotFile = None,
    as_json: AsJson = False,
) -> None:
    """Say what faster servers, one more or fewer, or a limited buffer would have done to recorded jobs."""
    check_output(plot, "--plot", PLOT_ENDINGS)
    spare_data(file, "the table of jobs", {"--plot": plot})
    limits: Any = None if sizes is None else number_list(sizes, "--sizes")
    with _at("on the command line"):
        result = hyipa.discrete.replay_jobs(
            sys.stdin if file == "-" else file,
            servers=servers,
            speeds=number_list(speeds, "--speeds"),
            sizes=limits,
            arrival=arrival,
            start=start,
            end=end,
            duration=duration,
            wait=wait,
            where=conditions(where or [], example="pool=gpu"),
            skip_faulty=skip_faulty,
            time_unit=time_unit,
            duration_unit=duration_unit,
            decimal=decimal,
            dates=dates,
            timezone=timezone,
            encoding=encoding,
            sheet=sheet,
        )
    if as_json:
        show_json("queue", **vars(result))
    else:
        show(result._tables())
    if plot is not None:
        save_plot(result.plot(), plot)
