"""The two sides of a comparison, each a function of a log and of the time at which it ends."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hyipa.errors import DataError, ModelError, refuse, suggest
from hyipa.model.values import as_number
from hyipa.replay.online import Online

Entry = tuple[str, str]
"""A cost and a parameter."""

_SUBJECT = "what `by_hand` returned"


class ByHand:
    """A user's function. Its first answer settles which derivatives are compared."""

    def __init__(self, function: Callable[..., Any], costs: Sequence[str], parameters: Sequence[str]) -> None:
        self._function, self._costs, self._parameters = function, costs, parameters
        self.entries: list[Entry] = []

    def __call__(self, log: pd.DataFrame, end: float) -> np.ndarray:
        found = self._read(self._function(log.copy(), end))
        self.entries = self.entries or list(found)
        if not found:
            raise refuse(_SUBJECT, f"holds no derivative. Return {self._form}.")
        if odd := sorted(set(found) ^ set(self.entries)):
            problem = (
                f"has {entry_name(odd[0])} on some paths only. Return the same derivatives on every path."
            )
            raise refuse(_SUBJECT, problem)
        return np.array([found[entry] for entry in self.entries])

    @property
    def _form(self) -> str:
        return f"a dict such as {{{self._costs[0]!r}: {{{self._parameters[0]!r}: value}}}}"

    def _read(self, answer: Any) -> dict[Entry, float]:
        """A level of the dict may be left out where it has only one key."""
        if not isinstance(answer, dict | pd.Series):
            return self._of_cost(self._only(self._costs, "costs", answer), answer)
        by_name = {getattr(key, "name", key): value for key, value in answer.items()}
        is_flat = not any(isinstance(value, dict | pd.Series) for value in by_name.values())
        if is_flat and len(self._costs) == 1 and self._costs[0] not in by_name:
            return self._of_cost(self._costs[0], by_name)
        found: dict[Entry, float] = {}
        for cost, row in by_name.items():
            found |= self._of_cost(self._known(cost, self._costs, "cost"), row)
        return found

    def _of_cost(self, cost: str, row: Any) -> dict[Entry, float]:
        if not isinstance(row, dict | pd.Series):
            row = {self._only(self._parameters, "parameters", row): row}
        return {
            (cost, self._known(getattr(key, "name", key), self._parameters, "parameter")): self._number(value)
            for key, value in row.items()
        }

    def _only(self, names: Sequence[str], kind: str, value: Any) -> str:
        self._number(value)
        if len(names) > 1:
            raise refuse(
                _SUBJECT, f"does not say which of {len(names)} {kind} it is for. Return {self._form}."
            )
        return names[0]

    def _known(self, name: Any, names: Sequence[str], kind: str) -> str:
        if name not in names:
            problem = f"has the key {name!r}, which is no {kind} of this estimator. {suggest(name, names)}"
            raise refuse(_SUBJECT, f"{problem} Return {self._form}.")
        return str(name)

    def _number(self, value: Any) -> float:
        if isinstance(value, numbers.Real) and value != value:
            return math.nan
        try:
            return as_number(value, _SUBJECT, finite=False)
        except ModelError:
            shown = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__}"
            raise refuse(_SUBJECT, f"has {shown} in place of a number. Return {self._form}.") from None


class Generated:
    """The generated estimator on one log. It only goes forward."""

    def __init__(self, online: Online, entries: list[Entry], log: pd.DataFrame) -> None:
        self._online, self._entries = online._continued({}, restarted=True), entries
        self._times, self._events, self._taken = log["time"].tolist(), log["event"].tolist(), 0
        self._cells = {name: log[name].tolist() for name in log.columns[2:]}
        self.failure = ""
        """Why the latest answer was NaN."""

    def __call__(self, rows: int, end: float) -> np.ndarray:
        """The gradient up to `end`, once so many rows have happened."""
        try:
            while self._taken < rows:
                self._online.observe(
                    self._times[self._taken], self._events[self._taken], **self._row(self._taken)
                )
                self._taken += 1
            gradient = self._online.gradient(end, **(self._row(0) if self._times and not rows else {}))
        except DataError as error:
            self.failure = str(error) if self._times else "It has no event to give its initial values."
            return np.full(len(self._entries), math.nan)
        self.failure = "The generated derivative is not finite."
        return np.array([gradient[cost][parameter] for cost, parameter in self._entries])

    def _row(self, index: int) -> dict[str, float]:
        return {name: cells[index] for name, cells in self._cells.items()}


def entry_name(entry: Entry) -> str:
    return f"d {entry[0]}/d {entry[1]}"
