"""The verbs that derive an estimator, and replay a log through it."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

import hyipa
from hyipa.cli.log_inputs import LogInputs
from hyipa.cli.options import (
    AsJson,
    Costs,
    ModelFile,
    Settings,
    Wrt,
    assignments,
    call_options,
    loaded,
    named_numbers,
)
from hyipa.cli.output import attributes, save_text, show, show_json, show_source
from hyipa.cli.signals import takes_inputs
from hyipa.errors import suggest

_FORMATS = {"text": ".txt", "markdown": ".md", "latex": ".tex", "python": ".py"}


def derive(
    file: ModelFile,
    form: Annotated[
        str | None,
        typer.Option("--format", help="text, markdown, latex or python.  [default: by --output's ending]"),
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it to this file.")] = None,
    settings: Settings = None,
    wrt: Wrt = None,
    as_json: AsJson = False,
    partials: Annotated[
        bool, typer.Option("--partials", help="Add the partial derivatives of the flows and the guards.")
    ] = False,
) -> None:
    """Print the IPA estimator as mathematics, or as a Python module."""
    from hyipa.display.document import to_text
    from hyipa.display.text import printable

    by_ending = {ending: name for name, ending in _FORMATS.items()}
    form = form or by_ending.get(output.suffix.lower() if output else "", "text")
    if form not in _FORMATS:
        raise hyipa.ModelError(f"--format is {form!r}. {suggest(form, _FORMATS)}")
    if partials and (form == "python" or (as_json and output is None)):
        raise hyipa.ModelError(
            "--partials adds to the mathematics. Give --format text, markdown or latex, and no --json."
        )
    with loaded(file, {"--output": output}) as model:
        estimator = hyipa.derive(model, **call_options(settings, wrt=wrt))
    text = estimator.to_python() if form == "python" else getattr(estimator, f"to_{form}")(partials=partials)
    text += "\n" * (form == "text")
    if output is not None:
        save_text(text, output)
    if as_json:
        show_json(
            "derive",
            model=model.name,
            **attributes(estimator, "observes", "summary", "values", "events", "flows"),
        )
    elif output is None and form == "text":
        show(to_text(estimator._document_with(partials), printable))
    elif output is None:
        show_source(text)


def _tolerance(given: list[str] | None) -> float | dict[str, float] | None:
    try:
        if given and len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {
            name: float(size) for name, size in assignments(given, "--tolerance", "x=0.1").items()
        } or None
    except ValueError:
        raise hyipa.ModelError(
            f"--tolerance was given {' and '.join(map(repr, given or ()))}. Give one number, "
            "or one for each column, as in --tolerance x=0.1."
        ) from None


@takes_inputs
def replay(
    file: ModelFile,
    inputs: LogInputs,
    log: Annotated[
        str, typer.Argument(help="A file of events or of sampled levels, or - for standard input.")
    ] = "-",
    horizon: Annotated[
        float | None, typer.Option(help="The end of the observation.  [default: the last event]")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Print the gradient so far as events arrive.")
    ] = False,
    resolution: Annotated[
        float | None,
        typer.Option(help="How finely the log's clock reads, in the model's time.  [default: by its digits]"),
    ] = None,
    tolerance: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]SIZE", help="The largest error of the measured values, or of one. Repeatable."
        ),
    ] = None,
    midrun: Annotated[
        bool | None,
        typer.Option(
            "--midrun/--no-midrun",
            help="Whether the log begins in the middle of a path.  [default: as it shows]",
        ),
    ] = None,
    change: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Say what the costs would have been at this value. Repeatable."
        ),
    ] = None,
    settings: Settings = None,
    wrt: Wrt = None,
    cost: Costs = None,
    as_json: AsJson = False,
) -> None:
    """Run the estimator on the event log of a real system."""

    def print_so_far(time: float, gradient: dict[str, dict[str, float]]) -> None:
        if as_json:
            show_json("replay", indent=None, horizon=time, gradient=gradient)
        else:
            slopes = (f"d {c}/d {p} = {x:.10g}" for c, row in gradient.items() for p, x in row.items())
            show(f"t = {time:.10g}: {', '.join(slopes)}")
        sys.stdout.flush()

    reading = inputs.keywords() | {
        "resolution": resolution,
        "tolerance": _tolerance(tolerance),
        "midrun": midrun,
    }
    with loaded(file) as model:
        estimator = hyipa.derive(model, **call_options(settings, wrt=wrt))
        result = estimator._replay(
            sys.stdin if log == "-" else log,
            horizon,
            cost,
            reading,
            print_so_far if follow else None,
            named_numbers(change, "--change") or None,
        )
    if as_json:
        show_json(
            "replay",
            indent=None if follow else 2,
            model=model.name,
            **attributes(result, "horizon", "event_count", "passed_over", "gradient"),
            **attributes(result, "uncertainty", "start", "resolution", "tolerance", "fit", "change"),
            cautions=list(result._cautions),
        )
    else:
        show(result._tables())
