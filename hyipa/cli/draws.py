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
        columns = {name: _column(inputs, name, source) for name, source in files.items()}
        yield model.with_draws(columns) if columns else model


def _belongs(draw: str, signal: str) -> bool:
    return signal in (target := draw.partition("#")[0], target.rpartition(".")[0])


def _column(inputs: Inputs, name: str, source: str) -> object:
    keywords = keywords_for(inputs, name)
    for key in ("window", "gaps"):
        is_its_own = any(each.startswith(f"{name}:") for each in getattr(inputs, key) or ())
        if keywords.pop(key) is not None and (is_its_own or not inputs.signal):
            raise hyipa.DataError(f"--{key} is for a signal, and {name!r} is a draw. Leave it out.")
    keywords["kind"] = keywords["kind"] or "values"
    return hyipa.Column(sys.stdin if source == "-" else source, **keywords)
