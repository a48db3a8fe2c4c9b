"""Takes the rows of a long log in bulk, for as long as they fit the model as they stand."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hyipa.replay.misfits import Row
from hyipa.replay.running import Run, Unusable
from hyipa.replay.shadow import Happening, Shadow

if TYPE_CHECKING:
    from hyipa.data.logs import Chunk


def _is_plain(events: list[Happening], shadow: Shadow) -> bool:
    event = events[0]
    if (edge := event.edge) is not None:
        others = [e.edge[1] for e in shadow.edges if e is not event and e.edge and e.edge[0] is edge[0]]
        return bool(edge[1]) and set(others) <= {-edge[1]} and not event.stops
    return not event.stops and (len(events) == 1 or event.clock is None)


class Rows:
    """The first `count` rows of a chunk. `ends` says of each whether the next is known to be of another instant."""

    def __init__(self, chunk: Chunk, count: int, reach: float) -> None:
        self._chunk, self._count, self._bits = chunk, count, list[int]()
        self._numbers, self.times, self._events = (
            x[:count].tolist() for x in (chunk.rows, chunk.times, chunk.events)
        )
        names, columns = list(chunk.values), [cells[:count].tolist() for cells in chunk.values.values()]
        self._cells = [dict(zip(names, row)) for row in zip(*columns)] if names else [{}] * count  # noqa: B905
        self._gaps = np.diff(chunk.times[:count])
        self._is_apart = self._gaps > reach
        self.ends = [*self._is_apart.tolist(), False]

    def __getitem__(self, index: int) -> Row:
        return Row(self._numbers[index], self.times[index], self._events[index], self._cells[index])

    def _find_bits(self, run: Run) -> list[int]:
        """The bit of each row's event, or 0 where only the follower can take it."""
        import pandas as pd

        chunk, shadow = self._chunk, run.model.shadow
        codes, names = pd.factorize(chunk.events[: self._count])
        bits = np.zeros(self._count, dtype=object)
        for code, name in enumerate(names):
            if (events := shadow.by_name.get(name)) and _is_plain(events, shadow):
                chosen = codes == code
                for column in {column for event in events for column in event.needs}:
                    chosen &= (
                        np.isfinite(chunk.values[column][: self._count]) if column in chunk.values else False
                    )
                bits[chosen] = 1 << events[0].rank
        bits[1:][(self._gaps > 0) & ~self._is_apart] = 0
        return list(bits.tolist())

    def hasten(self, run: Run, start: int, stop: int) -> int:
        """Take whole instants from one that begins at `start`. Returns the index of the first row that is left."""
        follower, shadow = run.follower, run.model.shadow
        state, evidence, precision = follower.state, follower.evidence, follower.state.precision
        if not (run.is_under_way and follower.is_routine(self.times[start], self._chunk.values)):
            return start
        if (lane := shadow.lane()) is None:
            return start
        self._bits = self._bits or self._find_bits(run)
        tolerances = {column: precision.tolerances.get(column, 0.0) for column in self._chunk.values}
        sure = sum(
            1 << each[0].rank for each in shadow.by_name.values() if each[0].inputs <= evidence.recorded
        )
        state.instances = list(map(sorted, state.instances))
        done, checked, state.blur = lane(
            *(
                state.values,
                state.errors,
                follower.held,
                state.instances,
                state.hidden,
                state.blur,
                state.drawn,
                follower.fit.gaps,
            ),
            *(self.times, self._bits, self.ends, self._cells, start, stop),
            *(precision.resolution, tolerances, precision.tolerance, sure),
        )
        if done > start:
            follower.resume(checked)
            self._estimate(run, start, done)
        return int(done)

    def _estimate(self, run: Run, start: int, stop: int) -> None:
        """As the estimator's own `observe`, but for its care to undo a refused event."""
        methods, bring = run.module["_EVENTS"], run.module["_bring"]
        span = slice(start, stop)
        for derivative in run.estimator._derivatives.values():
            advance = None if hasattr(derivative, "check") else derivative.advance
            rows = zip(
                range(start, stop), self.times[span], self._events[span], self._cells[span], strict=True
            )
            for index, time, event, cells in rows:
                try:
                    if advance is None:
                        bring(derivative, time, cells, event)
                    elif time > derivative.time:
                        advance(time)
                    tau, causes = methods[event](derivative, time, cells), derivative.causes
                except (ValueError, ArithmeticError) as error:
                    raise Unusable(run.explained(error), self[index]) from None
                if causes:
                    causes.pop(event, None)
                causes[event] = tau
