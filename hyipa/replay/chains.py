"""Holds the rows of a signal against the states that it can pass through. A set of states is a mask of bits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from hyipa.model.draws import Draw
from hyipa.model.processes import MarkovModulated, OnOff
from hyipa.model.symbols import ModelSymbol


class States(NamedTuple):
    """A chain at given settings."""

    values: list[float]
    """NaN for one that is drawn, or that reads the path."""
    successors: list[int]
    is_strict: bool
    """Whether a row must show one of the values."""

    def showing(self, value: float, error: float) -> int:
        mask, error = 0, error + 1e-11 * abs(value)
        for state, each in enumerate(self.values):
            if not abs(each - value) > error:
                mask |= 1 << state
        return mask

    def before(self, known: float, held: float, error: float) -> int:
        """Where it can be, from the mask that its last row left, if any, and its present value."""
        shown = self.showing(held, error) or self.showing(math.nan, 0)
        return (int(known) & shown if known == known else 0) or shown

    def after(self, sources: int) -> int:
        mask = 0
        for state, successors in enumerate(self.successors):
            if sources >> state & 1:
                mask |= successors
        return mask

    def named(self, value: float, error: float, phase: float) -> int:
        """The states that fit a row's own cells."""
        shown = self.showing(value, error) or (0 if self.is_strict else self.showing(math.nan, 0))
        if phase != phase:
            return shown
        return shown & 1 << int(phase) if phase in range(len(self.values)) else 0

    def listed(self, mask: int) -> str:
        words = [
            f"state {state}" + f" ({value:.10g})" * (value == value)
            for state, value in enumerate(self.values)
            if mask >> state & 1
        ]
        return " or ".join(words[:8] + ["..."] * (len(words) > 8))


class Chain:
    """That of a `MarkovModulated` or an `OnOff` signal. `slot` holds the mask that its last row left, or 0."""

    def __init__(
        self,
        process: MarkovModulated | OnOff,
        slot: int,
        phase_column: str,
        settings: Mapping[ModelSymbol, int],
        is_input: bool,
    ) -> None:
        self.slot, self.phase_column = slot, phase_column
        values: tuple[sp.Expr, ...]
        if isinstance(process, OnOff):
            values, exits = (process._high, process._low), [{1: sp.S.One}, {0: sp.S.One}]
        elif process._entered:
            values = process._values
            exits = [dict.fromkeys(range(len(values)), sp.S.One)] * len(values)
        else:
            values, rows = process._values, enumerate(process._generator)
            exits = [{j: rate for j, rate in enumerate(row) if j != i and rate != 0} for i, row in rows]
        # The levels of a measured on-off source may be nominal, since the estimator takes them from the log.
        # It takes a chain's from the model wherever a state has one successor.
        self._is_strict = not (is_input and isinstance(process, OnOff))
        self._values, self._exits = values, exits
        read = {*values, *(rate for row in exits for rate in row.values())}
        self._fixed = {each for each in read if each.free_symbols <= settings.keys() and not each.has(Draw)}
        self._settings = {x: k for x, k in settings.items() if any(each.has(x) for each in self._fixed)}
        self._latest: tuple[list[float], States] | None = None

    def states(self, values: list[float]) -> States:
        now = [values[slot] for slot in self._settings.values()]
        if (latest := self._latest) is None or latest[0] != now:
            given = dict(zip(self._settings, map(sp.Float, now), strict=True))
            found = {each: each.xreplace(given).evalf() for each in self._fixed}
            numbers = {each: float(x) for each, x in found.items() if x.is_Number}
            successors = [
                sum(1 << j for j, rate in row.items() if numbers.get(rate) != 0) for row in self._exits
            ]
            levels = [numbers.get(value, math.nan) for value in self._values]
            latest = self._latest = now, States(levels, successors, self._is_strict)
        return latest[1]
