"""Plays the chunks of a log to a run, an instant at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hyipa.data.options import spelled
from hyipa.errors import DataError
from hyipa.replay.lane import Rows
from hyipa.replay.laws import Draws
from hyipa.replay.midrun import Midrun
from hyipa.replay.misfits import Misfit, Row, UnknownEvent
from hyipa.replay.running import Run, Unusable
from hyipa.replay.silences import Silences
from hyipa.replay.twins import Twins

if TYPE_CHECKING:
    from hyipa.data.logs import Chunk

_OPENING = 200
"""A log that is refused within so many rows is read again as one that begins mid-run."""
_LONGEST_INSTANT = 48
"""In rows, after which a chain of near times is cut."""


class Player:
    """Only if `is_whole` is the uncertainty worked out. If `may_be_midrun`, it falls back on reading the log so."""

    def __init__(self, run: Run, is_whole: bool = False, may_be_midrun: bool = False) -> None:
        self.run, self.twins, self._is_whole, self._may_be_midrun = (
            run,
            Twins(run.model.is_integrated),
            is_whole,
            may_be_midrun,
        )
        self.count, self.latest, self.source = 0, run.time, "The log"
        self.objection = ""
        """Why the log cannot begin at time 0, if it was found not to."""
        self.silences, self.draws = Silences(), Draws(run.model.shadow.laws)
        self._waiting: list[Row] = []
        self._opening: list[list[Row]] | None = [] if may_be_midrun else None
        self._end = math.inf

    def play(self, chunks: Iterable[Chunk], horizon: float | None) -> Iterator[None]:
        """Take the rows up to the horizon. Yields after each chunk."""
        self._end = math.inf if horizon is None else horizon
        for chunk in chunks:
            self._survey(chunk)
            used = int(np.searchsorted(chunk.times, self._end, side="right"))
            rows = Rows(chunk, used, self.run.follower.state.precision.reach)
            if not used and self.run.initial is None:
                first = {name: float(cells[0]) for name, cells in chunk.values.items()}
                self.run.begin([Row(int(chunk.rows[0]), float(chunk.times[0]), chunk.events[0], first)])
            self._gather(rows)
            self.count, self.latest = self.count + used, rows.times[-1] if used else self.latest
            if used < len(chunk.times):
                break
            yield
        if self._waiting:
            self._instant(self._waiting)
            self._waiting = []

    def so_far(self) -> Run:
        """With the rows that wait for the rest of their instant, if they make sense without it."""
        run = self.run.copy()
        try:
            if self._waiting:
                run.take(self._waiting)
        except Misfit:
            return self.run
        return run

    def close(self, time: float) -> None:
        try:
            self.run.close(time)
        except Misfit as misfit:
            raise self._refusal(misfit) from None
        state = self.run.follower.state
        for clock in state.shadow.clocks:
            state.note_end(clock, has_expired=False)
        self.draws.take(state.drawn)

    def _survey(self, chunk: Chunk) -> None:
        follower, self.source = self.run.follower, chunk.source
        follower.state.precision.note(chunk.times, chunk.values)
        follower.evidence.note(set(chunk.events.tolist()))
        self.silences.note(chunk.times)
        for signal in follower.shadow.quantities if self.run.initial is None else ():
            cells = chunk.values.get(signal.column)
            if (
                signal.role == "input"
                and not signal.can_return
                and cells is not None
                and chunk.times[-1] > chunk.times[0]
                and np.all(cells == cells[0])
            ):
                follower.evidence.constant = follower.evidence.constant | {signal.column}

    def _gather(self, rows: Rows) -> None:
        """Give the run each whole instant. The last row's may go on in the next chunk."""
        reach, index = self.run.follower.state.precision.reach, 0
        while index < len(rows.times):
            if waiting := self._waiting:
                gap = rows.times[index] - waiting[-1].time
                if gap > reach or len(waiting) >= _LONGEST_INSTANT * (1 if gap else 20):
                    self._waiting = []
                    self._instant(waiting)
                    index = self._hasten(rows, index) if gap > reach else index
            self._waiting.append(rows[index])
            index += 1

    def _hasten(self, rows: Rows, start: int) -> int:
        has_twins = self._is_whole and self.run.follower.state.precision.is_rough
        stop = min(start + self.twins.rows_of_rest(), len(rows.times)) if has_twins else len(rows.times)
        if self._opening is not None or stop == start:
            return start
        try:
            done = rows.hasten(self.run, start, stop)
        except Misfit as misfit:
            raise self._refusal(misfit) from None
        self.draws.take(self.run.follower.state.drawn)
        self.twins.rest((done - start) * has_twins)
        return done

    def _instant(self, rows: list[Row]) -> None:
        if self._opening is not None:
            self._opening.append(rows)
        try:
            self._take(rows)
        except Misfit as misfit:
            self._begin_again(misfit)
        if self._opening is not None and sum(map(len, self._opening)) >= _OPENING:
            self._opening = None

    def _take(self, rows: list[Row]) -> None:
        if self._is_whole and self.run.follower.state.precision.is_rough:
            self.twins.take(self.run, rows, self._end)
        self.run.take(rows)
        if drawn := self.run.follower.state.drawn:
            self.draws.take(drawn)

    def _begin_again(self, misfit: Misfit) -> None:
        refusal = self._refusal(misfit)
        if self._opening is None or not self._may_be_midrun or isinstance(misfit, Unusable | UnknownEvent):
            raise refusal from None
        if self._opening[0][0].time < 0:
            raise refusal from None
        follower, self._may_be_midrun, self.twins = (
            self.run.follower,
            False,
            Twins(self.run.model.is_integrated),
        )
        self.run = Midrun(self.run.model, follower.state.precision, follower.evidence, assumes_rest=False)
        self.draws = Draws(follower.shadow.laws)
        try:
            for rows in self._opening:
                self._take(rows)
        except Misfit:
            raise refusal from None
        self.objection = str(refusal)

    def _refusal(self, misfit: Misfit) -> DataError:
        reason, row = str(misfit), misfit.row
        if isinstance(misfit, UnknownEvent):
            codes, skip = spelled("codes"), spelled("skip_others", True)
            reason += f" Name its event with {codes}, or pass over such rows with {skip}."
        place = "its end" if row is None else f"row {row.number}: {row.event!r} at time {row.time:.10g}"
        text = f"{self.source}, {place} is refused: {reason}"
        if self.objection and self._opening is not None and not isinstance(misfit, Unusable | UnknownEvent):
            brief = reason.partition(". ")[0]
            text = f"{self.objection} Nor can it begin mid-run: {place} is then refused, since {brief}."
        return DataError(text)
