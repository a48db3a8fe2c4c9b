"""Plays a whole log to an estimator."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hyipa.data.options import spelled
from hyipa.display.tabular import Tabular
from hyipa.errors import DataError
from hyipa.named import Named
from hyipa.replay.online import Columns, Online, UnknownEvent
from hyipa.storage import stored

if TYPE_CHECKING:
    from rich.console import RenderableType

    from hyipa.data.passed_over import PassedOver


class Log:
    """A log of which the first chunk has been read, so that its columns are known. It can be played once."""

    def __init__(self, source: Any, wanted: list[str], columns: Columns, reading: dict[str, Any]) -> None:
        from hyipa.data.logs import read_log
        from hyipa.data.passed_over import PassedOver

        self.passed = PassedOver()
        self._stand_ins = {name: other for name, (other, _) in columns.stand_ins.items()}
        values = [*wanted, *self._stand_ins.values()]
        chunks = read_log(source, values=values, events=columns.by_event, passed=self.passed, **reading)
        self._first = next(chunks, None)
        self._chunks = itertools.chain([] if self._first is None else [self._first], chunks)

    def lacking(self, needs: Mapping[str, list[str]]) -> dict[str, str]:
        """For each cost that needs a column which is not there, a sentence that says so."""
        if self._first is None:
            return {}
        source, present, lacking = self._first.source, self._first.values, {}
        for cost, names in needs.items():
            missing = [
                name for name in names if name not in present and self._stand_ins.get(name) not in present
            ]
            if missing:
                lacking[cost] = f"{source} has no column {missing[0]!r}, which cost {cost!r} needs. Add it."
        return lacking

    def play(self, online: Online, horizon: float | None, watch: Callable[[Online], None] | None) -> int:
        """Returns the number of events up to the horizon. `watch` is called after each chunk."""
        count = 0
        for count in feed(online, self._chunks, horizon):  # noqa: B007
            if watch is not None:
                watch(online)
        return count

    def initial_values(self, online: Online) -> dict[str, float]:
        """The first row holds them even if it lies past the horizon."""
        if self._first is None or not len(self._first.times):
            return {}
        cells = self._first.values
        first_row = {name: float(cells[name][0]) for name in online._initial if name in cells}
        return {name: value for name, value in first_row.items() if math.isfinite(value)}


@stored
class Replay(Tabular):
    """The result of `Estimator.run`.

    Attributes
    ----------
    gradient
        `gradient["loss"]["theta"]`. A cost that needs a column which the log lacks raises `DataError`.
    horizon, event_count
        The time covered, and how many events fell in it.
    passed_over
        How many rows `where` and `skip_others` left out.
    """

    def __init__(
        self,
        name: str,
        online: Online,
        horizon: float | None,
        events: int,
        lacking: dict[str, str],
        initial: dict[str, float],
        passed: PassedOver,
    ) -> None:
        self.passed_over, self._reading_notes = passed.count, passed.notes()
        self._model_name, self.event_count, self._lacking = name, events, lacking
        self.horizon = online._latest or 0.0 if horizon is None else horizon
        gradient = online.gradient(self.horizon, **initial)
        self.gradient: dict[str, dict[str, float]] = _Partial("cost", gradient.items())
        self.gradient.lacking = lacking

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        title = f"{self._model_name}: {self.event_count:,} observed events to t = {self.horizon:.10g}"
        rows = [
            (f"d {cost}/d {name}", f"{slope + 0.0:.10g}")
            for cost, row in self.gradient.items()
            for name, slope in row.items()
        ]
        return titled_table(title, ("", "value"), rows, notes=[*self._reading_notes, *self._lacking.values()])


class _Partial(Named[dict[str, float]]):
    lacking: dict[str, str]

    def __missing__(self, key: Any) -> dict[str, float]:
        if (name := getattr(key, "name", key)) in self.lacking:
            raise DataError(self.lacking[name])
        return super().__missing__(key)


def feed(online: Online, chunks: Iterable[Any], horizon: float | None) -> Iterator[int]:
    """Give it the rows up to the horizon. Yields the count so far after each chunk."""
    count = 0
    for chunk in chunks:
        names, cells = list(chunk.values), [values.tolist() for values in chunk.values.values()]
        rows = zip(chunk.rows.tolist(), chunk.times.tolist(), chunk.events.tolist(), *cells, strict=True)
        for row, time, event, *values in rows:
            if horizon is not None and time > horizon:
                yield count
                return
            try:
                online._take(time, event, dict(zip(names, values, strict=True)))
            except ValueError as error:
                reason = str(error).replace("and has nan", "but its cell is empty")
                if isinstance(error, UnknownEvent):
                    reason += (
                        f" Name its event with {spelled('codes')}, or pass over such rows with "
                        f"{spelled('skip_others', True)}."
                    )
                raise DataError(
                    f"{chunk.source}, row {row}: {event!r} at time {time:.10g} is refused: {reason}"
                ) from None
            count += 1
        yield count
