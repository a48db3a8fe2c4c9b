"""Finds the header of a log, and its columns of times and of measured values."""

from __future__ import annotations

from hyipa.data.cells import OpenTable
from hyipa.data.codes import named_columns
from hyipa.data.headers import Header, time_column
from hyipa.data.log_options import LogOptions
from hyipa.data.options import spelled
from hyipa.errors import DataError


def log_header(options: LogOptions, states: list[str]) -> Header:
    """A column for one of `states` will do in place of that of the events."""
    names = [*([] if options.time is None else [options.time]), *named_columns(options)]
    asking = [name for name in ("time", "event", "codes") if getattr(options, name)]
    if asking:
        fix = f"Check the names in {' and '.join(map(spelled, asking))}."
        fix += f" Name the column of times with {spelled('time')}." * (options.time is None)
    else:
        fix = (
            f"Name the columns above the data, or choose them with {spelled('time')} and {spelled('event')}."
        )
    return Header(
        tuple(names),
        is_certain=True,
        needs_time=options.time is None,
        fix=fix,
        instead=tuple(options.columns.get(name, name) for name in states),
    )


def time_position(table: OpenTable, options: LogOptions, wanted: list[str], taken: list[int]) -> int:
    """A measured value is not taken for the times, even if it is called `t` or `service time`."""
    if options.time is not None:
        return table.require(options.time, "time")
    if (plain := table.find("time")) is not None:
        return plain
    measured = [options.columns.get(name, name) for name in wanted]
    return time_column(table, {*taken, *(k for name in measured for k in table.alike(name))})


def value_columns(
    table: OpenTable, names: list[str], options: LogOptions, taken: list[int]
) -> dict[str, int]:
    """A column that is exactly one name is not lent to another: a model may have both x and X."""
    chosen = {str(name): table.require(column, "columns", name) for name, column in options.columns.items()}
    exact = set(names)
    owners: dict[int, str] = {}
    for name in (name for name in names if name not in chosen):
        others = [k for k in table.alike(name) if (each := table.names[k].strip()) != name and each in exact]
        position = table.find(name, [*taken, *chosen.values(), *others])
        if position is not None and (rival := owners.setdefault(position, name)) != name:
            raise DataError(
                f"{table.source} has a column {table.names[position].strip()!r}, which may be {rival!r} or "
                f"{name!r}. Spell it exactly."
            )
    return {name: position for position, name in owners.items()} | chosen
