"""The options that the verbs share, and how they are read."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hyipa
from hyipa.cli.overwriting import Outputs, keep_apart, spare, spare_data, sparing_what_is_read

if TYPE_CHECKING:
    from hyipa.model.automaton import Automaton

ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A Python file that declares `model`. It is executed.")
]
Seed = Annotated[
    int | None, typer.Option(min=0, help="Makes the run repeatable. Without it, one is drawn and printed.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or a constant. Repeatable."),
]
Wrt = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Differentiate only in this parameter. Repeatable.")
]
Rtol = Annotated[float | None, typer.Option(help="The relative error allowed in a step.  [default: 1e-14]")]
MaxEvents = Annotated[
    int | None, typer.Option(min=1, help="The most events on a path.  [default: 1000000000]")
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="How many threads to use.  [default: one for each core]")
]
Costs = Annotated[
    list[str] | None, typer.Option("--cost", metavar="NAME", help="Only this cost. Repeatable.")
]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the paths on this Dask scheduler.")]
Method = Annotated[str, typer.Option(help="auto, ipa, or finite-difference on common random numbers.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
PlotFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Save a plot, as .png, .svg or .pdf.")]


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    from hyipa.errors import PLACE

    token = PLACE.set(place)
    try:
        yield
    finally:
        PLACE.reset(token)


@contextlib.contextmanager
def loaded(
    file: Path, outputs: Outputs | None = None, signals: list[str] | None = None
) -> Iterator[Automaton]:
    """The file's model. While it is in use, a bad argument is blamed on the command line.

    `outputs` are refused if they would replace the model, what it reads, or a file of `--signal`.
    """
    outputs = outputs or {}
    keep_apart(outputs)
    spare([file], "the model file itself", outputs)
    for name, source in assignments(signals, "--signal", "alpha=traffic.csv").items():
        spare_data(source, f"the data of --signal {name}", outputs)
    # What the file prints must not mix with a result that a program reads.
    with contextlib.redirect_stdout(sys.stderr), sparing_what_is_read(outputs):
        model = hyipa.load(file)
    with _at("on the command line"):
        yield model


def assignments(given: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for each in given or ():
        name, equals, value = (part.strip() for part in each.partition("="))
        if not (name and equals and value):
            raise hyipa.ModelError(f"{option} was given {each!r}. Write it as in {option} {example}.")
        if name in pairs:
            raise hyipa.ModelError(f"{option} gives {name!r} twice. Give it once.")
        pairs[name] = value
    return pairs


def call_options(settings: list[str] | None, **others: Any) -> dict[str, Any]:
    """The keyword arguments of a call. An option that was left out keeps the call's default."""
    given = {name: value for name, value in others.items() if value is not None}
    return {"parameters": named_numbers(settings, "--set"), **given}


def named_numbers(given: list[str] | None, option: str) -> dict[str, float]:
    numbers = {}
    for name, value in assignments(given, option, "theta=2.5").items():
        try:
            numbers[name] = float(value)
        except ValueError:
            raise hyipa.ModelError(
                f"{option} gives {name!r} the value {value!r}. Give a number such as 2.5."
            ) from None
    return numbers


def number_list(text: str, option: str) -> list[float]:
    """The numbers of "1,2,5", of "LOW:HIGH:COUNT", or the whole ones of "LOW..HIGH"."""
    import numpy as np

    from hyipa.arrays import MOST_RESULTS

    try:
        if ".." in text:
            low, high = map(int, text.split(".."))
            ends, count = (float(low), float(high)), high - low + 1
        elif ":" in text:
            first, last, size = text.split(":")
            ends, count = (float(first), float(last)), int(size)
        else:
            return [float(each) for each in text.split(",")]
        if count > MOST_RESULTS:
            raise hyipa.ModelError(f"{option} asks for {count:,} values. Give at most {MOST_RESULTS:,}.")
        return list(np.linspace(*ends, count).tolist())
    except (ValueError, OverflowError):
        raise hyipa.ModelError(
            f"{option} is {text!r}. Write it as 1,2,5 or, for 9 values, as 1:5:9, or for whole numbers as 1..5."
        ) from None


def check_output(file: Path | None, option: str, endings: tuple[str, ...]) -> None:
    """Refuse a file that cannot be written before the run, not after it."""
    if file is None:
        return
    if file.suffix.lower() not in endings:
        raise hyipa.DataError(f"{option} was given {str(file)!r}. End its name with {' or '.join(endings)}.")
    if not os.path.isdir(file.parent) or os.path.isdir(file):
        raise hyipa.DataError(
            f"{option} was given {str(file)!r}, which cannot be written. Name a file in a folder that exists."
        )


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask cluster at `address`, or None."""
    if address is None:
        yield None
        return
    try:
        from dask.distributed import Client
    except ImportError:
        raise hyipa.ModelError(
            "--cluster needs Dask. Install hyipa with its extra: pip install '.[dask]'."
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise hyipa.ModelError(
            f"--cluster is {address!r}, where no Dask scheduler answers ({error}). Check it."
        ) from None
    with client:
        yield client
