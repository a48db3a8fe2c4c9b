"""The designs that `select` chooses among, and their costs on common paths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.arrays import MOST_RESULTS, check_length
from hyipa.engine import codes
from hyipa.errors import SimulationError, refuse
from hyipa.model.checks import Checker, check_setting
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import as_list, as_number, one_or_many
from hyipa.runtime.job import Job, Variations
from hyipa.runtime.running import Runner

_EXAMPLE = "{'servers': 3, 'size': 10}"

# One batch for all designs spares a call for each, but carries derivatives, and compiles a loop for them.
_FEWEST_BATCHED_DESIGNS = 128
_MOST_BATCHED_EVENTS = 5000


def design_text(names: list[str], values: np.ndarray) -> str:
    pairs = (f"{name} = {value:.10g}" for name, value in zip(names, values, strict=True))
    return ", ".join(pairs)


@dataclass(frozen=True)
class Designs:
    """Distinct designs as they were given, and as `values[design, symbol]`."""

    given: list[dict[Any, Any]]
    symbols: tuple[ModelSymbol, ...]
    values: np.ndarray

    @property
    def names(self) -> list[str]:
        return [symbol.name for symbol in self.symbols]

    def text(self, design: int) -> str:
        return design_text(self.names, self.values[design])


def as_designs(declared: Declarations, designs: Any, settings: Mapping[ModelSymbol, float]) -> Designs:
    """What a design leaves out has its value in `settings`. Of designs that are alike, the first is kept."""
    listed = _listed(designs)
    if not listed:
        raise refuse("`designs`", f"is empty. Give at least one design, such as {_EXAMPLE}.")
    check = Checker(declared)
    chosen = [_checked(check, design, number) for number, design in enumerate(listed, start=1)]
    symbols = tuple(dict.fromkeys(itertools.chain.from_iterable(chosen)))
    if not symbols:
        raise refuse("`designs`", f"sets no parameter. Give designs such as {_EXAMPLE}.")
    distinct: dict[tuple[float, ...], dict[Any, Any]] = {}
    for design, values in zip(listed, chosen, strict=True):
        row = tuple(values.get(symbol, settings[symbol]) for symbol in symbols)
        distinct.setdefault(row, dict(design))
    return Designs(list(distinct.values()), symbols, np.array(list(distinct)))


def _listed(designs: Any) -> list[Any]:
    if hasattr(designs, "columns") and hasattr(designs, "to_dict"):
        return list(designs.to_dict("records"))
    if not isinstance(designs, Mapping):
        return list(as_list(check_length("designs", designs), "`designs`"))
    axes = [
        one_or_many(check_length("designs", axis.tolist() if isinstance(axis, np.ndarray) else axis))
        for axis in designs.values()
    ]
    for key, axis in zip(designs, axes, strict=True):
        if not axis:
            raise refuse("the grid of designs", f"has no value for {str(key)!r}. Give at least one.")
    if (size := math.prod(map(len, axes))) > MOST_RESULTS:
        raise refuse("the grid of designs", f"has {size:,} points. Give at most {MOST_RESULTS:,}.")
    return [dict(zip(designs, point, strict=True)) for point in itertools.product(*axes)]


def _checked(check: Checker, design: Any, number: int) -> dict[ModelSymbol, float]:
    if not isinstance(design, Mapping):
        raise refuse(f"design {number}", f"is {design!r}. Give a dict such as {_EXAMPLE}.")
    values = {}
    for key, value in design.items():
        symbol = check.symbol(key, f"design {number}", "parameter", "constant")
        subject = f"{symbol.role} {symbol.name!r} of design {number}"
        if symbol in values:
            raise refuse(subject, "is given twice. Give it once.")
        values[symbol] = as_number(value, subject)
        check_setting(subject, values[symbol], check.declared.settings[symbol])
    return values


class DesignRuns:
    """Runs designs on the seed's ordinary paths, and counts them. Less is better: `sign` is -1 to maximise."""

    def __init__(self, job: Job, cost: str, sign: int, designs: Designs, run: Runner) -> None:
        self.job, self.cost, self.sign, self.designs, self._run = job, cost, sign, designs, run
        self._column = list(job.program.core.costs).index(cost)
        self.is_random = bool(job.influence.is_random[self._column])
        self.spent = self.undefined = 0
        self._events = 0.0

    @property
    def effort(self) -> float:
        """The events of a path, in the mean."""
        return self._events / self.spent

    def costs(self, designs: np.ndarray, first: int, count: int) -> np.ndarray:
        """[design, path], with NaN for a ratio of 0/0."""
        head, rest = self._alone(designs[0], first, count), designs[1:]
        if len(designs) >= _FEWEST_BATCHED_DESIGNS and count * self.effort < _MOST_BATCHED_EVENTS:
            costs = np.vstack([head, self._together(rest, first, count)])
        else:
            costs = np.vstack([head, *(self._alone(design, first, count) for design in rest)])
        self.undefined += int(np.isnan(costs).sum())
        return self.sign * costs

    def _alone(self, design: int, first: int, count: int) -> np.ndarray:
        values = dict(zip(self.designs.symbols, self.designs.values[design].tolist(), strict=True))
        try:
            outcomes = self._run(self.job.changed(settings=self.job.settings | values), count, first)
        except SimulationError as error:
            error.args = (f"The design {self.designs.text(design)} fails. {error}",)
            raise
        self.spent += count
        self._events += count * outcomes.effort
        return outcomes.costs[:, self._column]

    def _together(self, designs: np.ndarray, first: int, count: int) -> np.ndarray:
        paths = np.tile(np.arange(first, first + count), len(designs))
        owners = np.repeat(designs, count)
        variations = Variations(paths, self.designs.values[owners])
        outcomes = self._run(self.job.changed(wrt=self.designs.symbols, variations=variations), len(paths))
        costs, has_failed = outcomes.costs[:, self._column], np.isnan(outcomes.rows[:, codes.END_TIME])
        if ended := int((~has_failed).sum()):
            self.spent += ended
            self._events += ended * outcomes.chosen(~has_failed).effort
        # Alone, a run says why it fails, or ends well if only its derivatives failed.
        for run in np.flatnonzero(has_failed):
            costs[run] = self._alone(owners[run], int(paths[run]), 1)[0]
        return costs.reshape(len(designs), count)
