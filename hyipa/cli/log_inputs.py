"""The options of `replay` that say how a log is read."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer

import hyipa
from hyipa.cli import signals
from hyipa.cli.options import assignments
from hyipa.cli.signals import Repeated, conditions, option


@dataclasses.dataclass(frozen=True)
class LogInputs:
    options: Annotated[
        Path | None, option("--options", "FILE", "A TOML file that holds any of the options below.")
    ] = None
    time: Annotated[str | None, option("--time", "COLUMN", "The column of times.")] = None
    event: Annotated[str | None, option("--event", "COLUMN", "The column of events.")] = None
    column: Annotated[
        Repeated, option("--column", "NAME=COLUMN", "The column of a measured value. Repeatable.")
    ] = None
    where: signals.Where = None
    code: Annotated[
        Repeated,
        option(
            "--code",
            "EVENT=CODE",
            "The log's code for an event, as in starts=ON or green:EventId=1,Phase=6. Repeatable.",
        ),
    ] = None
    skip_others: Annotated[
        bool, typer.Option("--skip-others", help="Pass over rows that are no event of the model.")
    ] = False
    sort: signals.Sort = False
    time_unit: signals.TimeUnit = None
    start: signals.Start = None
    decimal: signals.Decimal = None
    dates: signals.Dates = None
    timezone: signals.Timezone = None
    encoding: signals.Encoding = None
    sheet: signals.Sheet = None

    def keywords(self) -> dict[str, Any]:
        """The arguments of `Estimator.run`, without those that were left out."""
        given = dict(vars(self))
        given["columns"] = assignments(given.pop("column"), "--column", "x=Level")
        given["where"], given["codes"] = conditions(self.where or []), _codes(given.pop("code") or [])
        return {name: value for name, value in given.items() if value not in (None, False, {})}


def _codes(given: list[str]) -> dict[str, list[Any]]:
    codes: dict[str, list[Any]] = {}
    code: Any
    for each in given:
        # The "=" of a name such as "x >= b" separates nothing.
        if in_columns := re.fullmatch(r"((?:[^=]|[<>]=)+):([^=]+=.*)", each):
            pairs = re.split(r",(?=[^,=]+=)", in_columns[2])
            event, code = in_columns[1], conditions(pairs, "--code", "green:EventId=1,Phase=6")
        elif plain := re.fullmatch(r"(.*?[^<>])=(.*\S.*)", each):
            event, code = plain[1], plain[2]
        else:
            raise hyipa.ModelError(
                f"--code was given {each!r}. Write it as in --code starts=ON or --code green:EventId=1,Phase=6."
            )
        codes.setdefault(event.strip(), []).append(code)
    return codes
