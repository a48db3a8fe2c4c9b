"""Runs an exported estimator on observed events, and refuses what the model cannot have produced."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

from hyipa.errors import DataError, IPAWarning, ModelError, suggest, warn_user
from hyipa.model.values import as_number
from hyipa.named import Named
from hyipa.storage import stored


class UnknownEvent(ValueError):
    """A log has other ways to mend this than `observe` has."""


class Columns(NamedTuple):
    """What an estimator reads from a log."""

    by_event: dict[str, list[str]]
    initial: list[str]
    stand_ins: dict[str, tuple[str, bool]]
    """For an initial value, the column that can stand in for it, and whether it holds until an event sets it."""


@stored
class Online:
    """The estimator of a running system, as `Estimator.online` returns it. Its memory is constant."""

    def __init__(self, source: str, columns: Columns) -> None:
        module: dict[str, Any] = {}
        exec(compile(source, "<estimator>", "exec"), module)
        self._module, self._estimator = module, module["Estimator"]()
        self._columns, self._initial, self._stand_ins = columns
        self._latest: float | None = None

    def observe(self, /, time: float, event: str, **values: float) -> None:
        """Take the next event, with the values measured at it. One that is refused changes nothing."""
        try:
            time = as_number(time, "its time")
            numbers = {
                name: as_number(values[name], repr(name), finite=False)
                for name in self._wanted(event)
                if _given(values, name)
            }
            self._take(time, event, numbers)
        except (ValueError, ModelError) as error:
            raise DataError(f"Event {event!r} at time {time} is refused: {error}") from None

    def gradient(self, time: float | None = None, **initial: float) -> dict[str, dict[str, float]]:
        """`gradient(time)[cost][parameter]` from time 0 to `time`: by default, to the latest event.

        Before any event, `initial` gives the values at time 0 that the estimator needs.
        """
        until = self._latest or 0.0 if time is None else as_number(time, "the time")
        try:
            gradient = self._estimator.gradient(until, **initial)
        except KeyError as missing:
            raise DataError(f"There is no event to read {missing} from. Add a row at time 0.") from None
        except (ValueError, ArithmeticError) as error:
            raise DataError(f"There is no gradient at time {until:g}: {error}.") from None
        if not all(math.isfinite(value) for row in gradient.values() for value in row.values()):
            warn_user(
                "The gradient is not finite. Look for an event that a flow reaches with no speed.", IPAWarning
            )
        return Named("cost", ((cost, Named("parameter", row.items())) for cost, row in gradient.items()))

    @property
    def _all_columns(self) -> list[str]:
        return sorted({*self._wanted(""), *(name for names in self._columns.values() for name in names)})

    def _continued(self, settings: dict[str, float], restarted: bool) -> Online:
        """A copy that goes on with other settings."""
        twin = copy.copy(self)
        twin._estimator = self._module["Estimator"]() if restarted else copy.deepcopy(self._estimator)
        twin._latest = None if restarted else self._latest
        for derivative in twin._estimator._derivatives.values():
            derivative.tune({**self._module["SETTINGS"], **settings})
        return twin

    def _advance(self, time: float) -> None:
        for derivative in self._estimator._derivatives.values():
            self._module["_bring"](derivative, time, {})

    def _wanted(self, event: str) -> list[str]:
        needed = self._columns.get(event, []) if isinstance(event, str) else []
        return (
            needed
            if self._latest is not None
            else [*needed, *self._initial, *(c for c, _ in self._stand_ins.values())]
        )

    def _take(self, time: float, event: str, values: dict[str, float]) -> None:
        """Raises ValueError with the reason and the fix."""
        needed = self._columns.get(event) if isinstance(event, str) else None
        if needed is None:
            raise UnknownEvent(f"the model has no such event. {suggest(event, self._columns)}")
        if self._latest is None:
            needed = [*needed, *self._initial]
            self._fill_initial(time, event, values)
        for name in needed:
            if not math.isfinite(values.get(name, math.nan)):
                raise ValueError(
                    f"it needs a value for {name!r}, and has {values.get(name, 'none')}. Fill it in."
                )
        self._apply(time, event, values)
        self._latest = time

    def _fill_initial(self, time: float, event: str, values: dict[str, float]) -> None:
        """Take a missing initial value from the first row, where it cannot have changed since time 0."""
        for name, (other, is_still) in self._stand_ins.items():
            is_unchanged = time == 0 or (is_still and event != other)
            if is_unchanged and _given(values, other) and not _given(values, name):
                values[name] = values[other]

    def _apply(self, time: float, event: str, values: dict[str, float]) -> None:
        try:
            self._estimator.observe(time, event, **values)
        except ZeroDivisionError:
            raise ValueError(
                "by the values measured, the flow reaches it with no speed. Check those values."
            ) from None
        except self._module.get("SingularError", ()) as error:
            raise ValueError(
                f"{error}, and a replay cannot pass such a point. This is a limit of the estimator, not a "
                "fault of the log. End the replay earlier, or give the model a finite slope there."
            ) from None
        except self._module.get("IntegrationError", ()) as error:
            raise ValueError(
                f"{error}, so a replay cannot follow it. Check the values measured. If they are right, this is a "
                "limit of the estimator: end the replay earlier, or give the model a finite slope there."
            ) from None
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{error}. Check the log for a missing or misplaced row.") from None


def _given(values: dict[str, Any], name: str) -> bool:
    return values.get(name) is not None and values[name] == values[name]
