"""Where a kernel leaves its results, for the tables that the engine reads."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple


class SeriesPlace(NamedTuple):
    """Where the coefficients of a series are kept."""

    offset: int
    degree: int


@dataclass
class FormulaLayout:
    """Value i is at out[i]. `terms[i]` pairs the position of an input with the place of its partial."""

    terms: list[list[tuple[int, int]]]
    size: int
    addresses: dict[str, int] = field(default_factory=dict)


@dataclass
class FlowLayout:
    exact: bool
    states: list[SeriesPlace] = field(default_factory=list)
    tangents: list[SeriesPlace] = field(default_factory=list)
    surfaces: list[SeriesPlace] = field(default_factory=list)
    noise: list[int] = field(default_factory=list)
    controls: list[tuple[int, int, int]] = field(default_factory=list)
    """For each series that limits the step: its offset, that of its argument, and the kind of limit."""
    seeds: list[int] = field(default_factory=list)
    """The positions of the inputs whose derivatives drive those of the states."""
    size: int = 0
    lasting_size: int = 0
    """Of the first part, which holds all that is read after a step has been planned."""
    tangent_size: int = 0
    addresses: dict[str, int] = field(default_factory=dict)

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count
