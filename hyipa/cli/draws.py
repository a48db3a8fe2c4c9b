"""`--draw NAME=FILE`: a draw of the model takes its values from a column."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import hyipa
from hyipa.cli.options import loaded
from hyipa.cli.overwriting import Outputs, spare_data
from hyipa.cli.signals import Inputs, keywords_for

if TYPE_CHECKING:
    from hyipa.model.automaton import Automaton


@contextlib.contextmanager
def loaded_with(file: Path, inputs: Inputs, outputs: Outputs | None = None) -> Iterator[Automaton]:
    """As `loaded`, with the draws that `inputs` record."""
    files = inputs.draw_files
    for name, source in files.items():
        spare_data(source, f"the data of --draw {name}", outputs or {})
        if signal := next((each for each in inputs.signal_files if _belongs(name, each)), None):
            raise hyipa.DataError(f"--draw {name} is part of what --signal {signal} replaces. Give only one.")
    if [*files.values(), *inputs.signal_files.values()].count("-") > 1:
        raise hyipa.DataError("Standard input is named twice, and can be read once. Save it as a file.")
    with loaded(file, outputs, inputs.signal) as model:
        columns = {name: _column(model, inputs, name, source) for name, source in files.items()}
        yield model.with_draws(columns) if columns else model


def _belongs(draw: str, signal: str) -> bool:
    return signal in (target := draw.partition("#")[0], target.rpartition(".")[0])


def _reads_times(inputs: Inputs, name: str) -> bool:
    from hyipa.data.draws import MOMENTS

    keywords = keywords_for(inputs, name)
    return bool(name in inputs.signal_files or keywords["kind"] in MOMENTS or keywords["time"] or inputs.sort)


def _column(model: Automaton, inputs: Inputs, name: str, source: str) -> object:
    from hyipa.data.draws import CLOCK_OPTIONS
    from hyipa.model.named_draws import named_draws, outcomes

    keywords = keywords_for(inputs, name)
    for key in ("window", "gaps"):
        is_its_own = any(each.startswith(f"{name}:") for each in getattr(inputs, key) or ())
        if keywords.pop(key) is not None and (is_its_own or not inputs.signal):
            raise hyipa.DataError(f"--{key} is for a signal, and {name!r} is a draw. Leave it out.")
    if not _reads_times(inputs, name) and any(
        _reads_times(inputs, x) for x in inputs.signal_files | inputs.draw_files
    ):
        keywords |= dict.fromkeys(CLOCK_OPTIONS)  # They are meant for another file.
    draw = named_draws(model._declared).get(name)
    keywords["kind"] = keywords["kind"] or (
        "labels" if draw and outcomes(model._declared, draw) else "values"
    )
    return hyipa.Column(sys.stdin if source == "-" else source, **keywords)
