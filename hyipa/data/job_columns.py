"""Finds the columns of a table of jobs by their names, and reads the times and spans in them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import Cells, OpenTable, flags, folded
from hyipa.data.numerals import Numerals, looks_like_number
from hyipa.data.options import spelled
from hyipa.errors import DataError

MOMENTS, SPANS = ("arrival", "start", "end"), ("duration", "wait")

_NAMES = {
    "arrival": "arriv(e|es|ed|als?)|submit(ted)?|submission|creat(e|ed|ion)|(en)?queued|enqueue|received|released?",
    "start": "(service )?(start(s|ed)?|beg[iau]n)( service)?|scheduled|dispatched|dequeued|answered",
    "end": "(service )?(end(s|ed)?|finish(ed)?)( service)?|complet(e|ed|ion)"
    "|depart(s|ed|ures?)?|delet(ed|ion)|done|exit",
    "duration": "(service )?durations?|services?|processing|run|runtime|exec(ution)?|handl(e|ing)|burst",
    "wait": "wait(s|ed|ing)?",
}
_FILLER = {"time", "times", "timestamp", "ts", "t", "date", "datetime", "utc", "at", "on", "of", "in", "job"}
_UNIT = re.compile(r"ns|us|μs|ms|s|secs?|(milli|micro|nano)?seconds|mins?|minutes|h|hrs?|hours|days")
_NO_VALUE = r"^(?i:nan|nat|na|n/a|#n/a|null|none|unknown|-+|\\N)$"
_CLOCK_SPAN = (
    r"^(?:(?P<days>\d+)(?:-| days?,? *))?(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?:[.,](?P<fraction>\d+))?$"
)


class Column(NamedTuple):
    """`date` is the column beside a time of day, and `unit` is the one that the name ends with."""

    position: int
    date: int | None
    unit: str | None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def unit_in(name: str) -> str | None:
    words = _words(name)
    return words[-1] if len(words) > 1 and _UNIT.fullmatch(words[-1]) else None


def _meaning(name: str) -> str:
    words = _words(name)[: -1 if unit_in(name) else None]
    return " ".join(word for word in words if word not in _FILLER) if words else "?"


def names_arrival(name: str) -> bool:
    return re.fullmatch(f"|{_NAMES['arrival']}", _meaning(name)) is not None


def refuse_totals(labels: Cells) -> None:
    """A spreadsheet's last row would pass for one more job."""
    if not labels.all_numbers and pa.types.is_string(labels.array.type):
        is_total = pc.match_substring_regex(labels.text, r"^(?i:(grand |sub)?totals?):?$")
        labels.refuse(flags(is_total), "so the row sums up the others. Remove it.")


def job_columns(table: OpenTable, named: Mapping[str, str]) -> dict[str, Column]:
    """The arrivals, and the fewest columns that give the service times and, if it is there, the start."""
    found = {role: [table.require(name)] for role, name in named.items()}
    if len({positions[0] for positions in found.values()}) < len(found):
        raise DataError(f"{' and '.join(map(spelled, named))} name one column twice. Give each its own.")
    taken = [positions[0] for positions in found.values()]
    free = {k: _meaning(name) for k, name in enumerate(table.names) if k not in taken}
    for role, pattern in _NAMES.items():
        if role not in found and (fitting := [k for k in free if re.fullmatch(pattern, free[k])]):
            found[role] = fitting
    if "arrival" not in found and (plain := [k for k in free if not free[k]]):
        found["arrival"] = plain
    if "arrival" not in found:
        fix = f"Name that of the arrival times with {spelled('arrival')}."
        raise DataError(f"{table.source} has the columns {table.listed()}. {fix}")
    return {role: _column(table, role, found[role]) for role in ("arrival", *_enough(table, found, named))}


def _enough(table: OpenTable, found: Mapping[str, list[int]], named: Mapping[str, str]) -> tuple[str, ...]:
    wanted = named.keys() - {"arrival"}
    pairs = [("start", "end"), ("start", "duration"), ("wait", "duration"), ("end", "duration")]
    choices = [roles for roles in [*pairs, ("wait", "end"), ("duration",)] if wanted <= set(roles)]
    if not choices:
        given = " and ".join(map(spelled, sorted(wanted)))
        raise DataError(f"{given} say the same thing twice, and may disagree. Leave one out.")
    for roles in choices:
        if found.keys() >= set(roles):
            return roles
    raise DataError(
        f"{table.source} has the columns {table.listed()}, and none is known to tell how long a job was served. "
        f"Name the columns with {spelled('start')} and {spelled('end')}, or with {spelled('duration')}."
    )


def _column(table: OpenTable, role: str, positions: list[int]) -> Column:
    def is_date(k: int) -> bool:
        return "date" in (words := _words(table.names[k])) and "time" not in words

    times = [k for k in positions if not is_date(k)] or positions
    if len(times) > 1:
        rivals = " or ".join(repr(table.names[k].strip()) for k in times[:4])
        raise DataError(f"{table.source} may have the {role} in {rivals}. Name one with {spelled(role)}.")
    name, others = table.names[times[0]], [k for k in range(len(table.names)) if k != times[0] and is_date(k)]
    dates = [k for k in others if _meaning(table.names[k]) == _meaning(name)]
    dates += [k for k in others if not _meaning(table.names[k])]
    return Column(times[0], dates[0] if dates and role in MOMENTS else None, unit_in(name))


def filled(cells: Cells) -> np.ndarray:
    if cells.all_numbers or pa.types.is_temporal(cells.array.type):
        return ~flags(cells.array.is_null(nan_is_null=True))
    return flags(pc.invert(pc.match_substring_regex(cells.text, _NO_VALUE)))


def holds_clock(cells: Cells) -> bool:
    """Whether the first cell is a timestamp, or a span such as 1:30:00, and no plain number."""
    if cells.all_numbers or pa.types.is_temporal(cells.array.type):
        return not cells.all_numbers
    return (
        not looks_like_number(cells.text[:1])[0]
        and re.search(r"\d[-:/ ]\w|\d\.\d+\.|\d{8}T|\d, \d{4}", cells.text[0].as_py()) is not None
    )


def finite_numbers(cells: Cells, numerals: Numerals) -> np.ndarray:
    numbers = numerals.read(cells)
    cells.refuse(np.isinf(numbers), "but it must be finite. Leave it empty if it is not known.")
    return numbers


def clock_spans(cells: Cells, first_field: float | None) -> np.ndarray:
    """Seconds. In a span with only two fields, the first is `first_field` seconds long."""
    if pa.types.is_duration(cells.array.type):
        return cells.array.cast(pa.duration("ns")).cast(pa.int64()).to_numpy() / 1e9
    parts = pc.extract_regex(cells.text, _CLOCK_SPAN)
    cells.refuse(flags(parts.is_null()), "which is not a length of time. Write a number, or as in 1:30:00.")
    days, first, second, third = (
        pc.utf8_lpad(parts.field(name), 1, "0").cast(pa.float64()).to_numpy()
        for name in ("days", "first", "second", "third")
    )
    fraction = pc.binary_join_element_wise("0.", parts.field("fraction"), "0", "").cast(pa.float64())
    is_short = flags(pc.equal(parts.field("third"), ""))
    if first_field not in (60, 3600):
        fix = f"Give {spelled('duration_unit', 'h', 'min')}."
        cells.refuse(is_short, f"which may be hours and minutes, or minutes and seconds. {fix}")
    short = (60 * first + second + fraction.to_numpy()) * (first_field or 0) / 60
    return 86_400 * days + np.where(is_short, short, 3600 * first + 60 * second + third + fraction.to_numpy())
