"""`--signal NAME=FILE`, and the options that say how a file is read."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import hyipa
from hyipa.cli.options import assignments


def option(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=description)


TimeUnit = Annotated[
    str | None, option("--time-unit", "SPAN", "One unit of model time, such as s or 5min, for timestamps.")
]
Start = Annotated[
    str | None, option("--start", "TIME", "The file's time that is time 0.  [default: its first timestamp]")
]
Decimal = Annotated[str | None, option("--decimal", "MARK", "The decimal mark, a point or a comma.")]
Dates = Annotated[str | None, option("--dates", "ORDER", "The order within a date: dmy, mdy or ymd.")]
Timezone = Annotated[
    str | None, option("--timezone", "ZONE", "The zone of timestamps that name none, such as Europe/Paris.")
]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The text's encoding, such as cp1252.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook, by name or number.")]
Sort = Annotated[bool, typer.Option("--sort", help="Put the rows in order of time.")]

SignalHorizon = Annotated[
    float | None, typer.Option(help="How long a path runs.  [default: to the end of the shortest --signal]")
]
Repeated = list[str] | None
_ADDRESSED = ("kind", "time", "column", "window", "gaps")
Where = Annotated[Repeated, option("--where", "COLUMN=VALUE", "Keep only such rows. Repeatable.")]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The options of `--signal`. Those that repeat apply to all signals, or to one after "NAME:"."""

    signal: Annotated[
        Repeated,
        option(
            "--signal",
            "NAME=FILE",
            "Read a signal from a file. Repeatable: --kind and the five options after it then apply to one signal "
            "if written as in --kind NAME:counts.",
        ),
    ] = None
    draw: Annotated[
        Repeated,
        option("--draw", "NAME=FILE", "Take a draw's values from a file. Repeatable, as --signal is."),
    ] = None
    kind: Annotated[
        Repeated,
        option(
            "--kind",
            "KIND",
            "What its rows are: rates, counts or arrivals; for a draw, values, repeated, labels, times or gaps.",
        ),
    ] = None
    time: Annotated[Repeated, option("--time", "COLUMN", "Its column of times.")] = None
    column: Annotated[Repeated, option("--column", "COLUMN", "Its column of rates, counts or sizes.")] = None
    where: Where = None
    window: Annotated[Repeated, option("--window", "LENGTH", "The interval to count arrivals in.")] = None
    gaps: Annotated[Repeated, option("--gaps", "FILL", "The rate where rows are missing: zero or hold.")] = (
        None
    )
    sort: Sort = False
    time_unit: TimeUnit = None
    start: Start = None
    decimal: Decimal = None
    dates: Dates = None
    timezone: Timezone = None
    encoding: Encoding = None
    sheet: Sheet = None

    @property
    def signal_files(self) -> dict[str, str]:
        return assignments(self.signal, "--signal", "alpha=traffic.csv")

    @property
    def draw_files(self) -> dict[str, str]:
        return assignments(self.draw, "--draw", "service=jobs.csv")


def takes_inputs(verb: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a dataclass in place of the verb's parameter `inputs`, which has that type."""
    own = inspect.signature(verb, eval_str=True).parameters
    bundle = own["inputs"].annotation
    added = inspect.signature(bundle).parameters
    parameters = [each for name, each in {**own, **added}.items() if name != "inputs"]

    @functools.wraps(verb)
    def command(**given: Any) -> None:
        inputs = bundle(**{name: given.pop(name) for name in added})
        verb(inputs=inputs, **given)

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def read_signals(inputs: Inputs, horizon: float | None) -> tuple[dict[str, Any], float]:
    """The `signals` and the `horizon` of a call. Use it within `loaded`, so that messages name options."""
    from hyipa.errors import ModelWarning, warn_user

    files = inputs.signal_files
    sources = {*files.values(), *inputs.draw_files.values()}
    if len(sources) > 1 and inputs.time_unit is not None and inputs.start is None:
        raise hyipa.DataError(
            f"{'--draw' if inputs.draw else '--signal'} names several files, whose clocks may start at different "
            "times. Say which moment is time 0, as in --start '2024-03-31 14:00'."
        )
    named = files | inputs.draw_files
    for key in _ADDRESSED if named else ():
        choices = [_addressed(getattr(inputs, key), name, named) for name in named]
        for value in choices[0][0] if all(own for _, own in choices) else ():
            warn_user(
                f"--{key} {value} applies to no file, since each has its own. Leave it out.", ModelWarning
            )
    if not files:
        for name in (name for name, value in vars(inputs).items() if value and not sources):
            flag = f"--{name.replace('_', '-')}"
            raise hyipa.DataError(
                f"{flag} says how to read a file, but there is none. Add --signal NAME=FILE."
            )
        if horizon is None:
            raise hyipa.ModelError("--horizon is missing. Say how long a path runs, as in --horizon 100.")
        return {}, horizon
    for name in (name for name in files if keywords_for(inputs, name)["kind"] is None):
        raise hyipa.DataError(
            f"--signal {name}={files[name]} does not say what its rows are. "
            "Add --kind rates, --kind counts (amounts per interval) or --kind arrivals (a row for each)."
        )
    traces = {
        name: hyipa.Trace.read(sys.stdin if file == "-" else file, **keywords_for(inputs, name))
        for name, file in files.items()
    }
    if horizon is None:
        horizon = min(trace.duration for trace in traces.values())
    for name, trace in traces.items():
        if horizon > trace.duration * (1 + 1e-9):
            warn_user(
                f"--horizon is {horizon:g}, but {files[name]} ends at {trace.duration:.10g}, so {name!r} stays "
                f"at {trace.values[-1]:g} from there on. Leave out --horizon to stop where the data does.",
                ModelWarning,
            )
    return traces, horizon


def keywords_for(inputs: Inputs, name: str) -> dict[str, Any]:
    """The options for one signal or draw, as the arguments of `Trace.read`."""
    files = inputs.signal_files | inputs.draw_files
    keywords = {key: value for key, value in vars(inputs).items() if key not in ("signal", "draw")}
    for key in _ADDRESSED:
        shared, own = _addressed(keywords[key], name, files)
        if len(chosen := own or shared) > 1:
            raise hyipa.DataError(
                f"--{key} gives {name!r} both {chosen[0]!r} and {chosen[1]!r}. "
                f"Give one, or name the signal of each, as in --{key} {name}:{chosen[0]}."
            )
        keywords[key] = chosen[0] if chosen else None
    shared, own = _addressed(inputs.where, name, files)
    return keywords | {"where": conditions(shared + own)}


def conditions(given: list[str], flag: str = "--where", example: str = "detector=16") -> dict[str, list[str]]:
    """The values that are allowed in each column."""
    allowed: dict[str, list[str]] = {}
    for condition in given:
        for column, value in assignments([condition], flag, example).items():
            allowed.setdefault(column, []).append(value)
    return allowed


def _addressed(given: Repeated, name: str, files: dict[str, str]) -> tuple[list[str], list[str]]:
    """The values for every signal, and those for this one alone."""
    shared = [each for each in given or () if not each.startswith(tuple(f"{other}:" for other in files))]
    return shared, [each.removeprefix(f"{name}:") for each in given or () if each.startswith(f"{name}:")]
