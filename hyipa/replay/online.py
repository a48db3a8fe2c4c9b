"""Takes the events of a running system one at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.errors import DataError, IPAWarning, ModelError, warn_user
from hyipa.model.values import as_number
from hyipa.named import Named
from hyipa.replay.laws import Draws
from hyipa.replay.misfits import Misfit, Row
from hyipa.replay.playing import Player
from hyipa.replay.running import Gradient, Replayable, Run
from hyipa.storage import stored

if TYPE_CHECKING:
    from hyipa.data.logs import Chunk

_SURVEYED = 200
"""From so many events is it inferred how finely the times and the values read."""


@stored
class Online:
    """The estimator of a running system, as `Estimator.online` returns it. Its memory is constant."""

    def __init__(self, model: Replayable, resolution: Any = None, tolerance: Any = None) -> None:
        self._model, self._count = model, 0
        self._declared: tuple[Any, ...] = resolution, tolerance
        self._run = Run(model, model.precision(resolution, tolerance))
        self._draws = Draws(model.shadow.laws)

    def observe(self, /, time: float, event: str, **values: float) -> None:
        """Take the next event, with the values measured at it. One that is refused changes nothing."""
        run = self._run.copy()
        run.follower.evidence = copy.copy(run.follower.evidence)
        try:
            time = as_number(time, "its time")
            cells = {
                name: x if type(x) is float else as_number(x, repr(name), finite=False)
                for name in self._model.all_columns
                if (x := values.get(name)) is not None and x == x
            }
            if self._count < _SURVEYED or run.follower.state.precision.coarsens:
                precision = run.follower.state.precision = copy.deepcopy(run.follower.state.precision)
                precision.note(np.array([time]), {name: np.array([x]) for name, x in cells.items()})
            row = Row(0, time, event if isinstance(event, str) else repr(event), cells)
            run.follower.evidence.note({row.event})
            run.take([row])
        except (Misfit, ModelError) as error:
            raise DataError(f"Event {event!r} at time {time} is refused: {error}") from None
        self._draws.take(run.follower.state.drawn)
        self._run, self._count = run, self._count + 1

    def gradient(self, time: float | None = None, **initial: float) -> dict[str, dict[str, float]]:
        """`gradient(time)[cost][parameter]` from time 0 to `time`: by default, to the latest event.

        Before any event, `initial` gives the values at time 0 that the estimator needs.
        """
        run = self._run
        until = run.time if time is None else as_number(time, "the time")
        if until > run.time or run.initial is None:
            run = run.copy()
            try:
                run.close(until, initial)
            except Misfit as misfit:
                raise DataError(f"There is no gradient at time {until:g}: {misfit}") from None
        self._draws.warn_so_far()
        return gradient_of(run, until) or {}

    def _continued(self, settings: dict[str, float], restarted: bool) -> Online:
        """A copy that goes on with other settings. It holds no draw against a law, since the laws change with them."""
        twin = Online(self._model, *self._declared) if restarted else copy.copy(self)
        twin._run, twin._draws = twin._run.copy(), Draws([])
        follower = twin._run.follower
        follower.evidence, follower.state.precision = (
            copy.copy(follower.evidence),
            copy.deepcopy(follower.state.precision),
        )
        twin._run.tune(settings)
        return twin

    def _declare(self, resolution: Any, tolerance: Any) -> None:
        """Each holds until it is given again."""
        if resolution is not None or tolerance is not None:
            given = zip((resolution, tolerance), self._declared, strict=True)
            self._declared = tuple(old if new is None else new for new, old in given)
            self._run.follower.state.precision = self._model.precision(*self._declared)

    def _play(self, chunks: Iterable[Chunk], until: float) -> None:
        """Take a log that runs to a time."""
        player = Player(self._run)
        for _ in player.play(chunks, until):
            pass
        player.close(until)
        self._run = player.run
        self._run.hold(until)


def gradient_of(run: Run, time: float) -> Gradient | None:
    try:
        gradient = run.gradient(time)
    except KeyError as missing:
        raise DataError(f"There is no event to read {missing} from. Add a row at time 0.") from None
    except (ValueError, ArithmeticError) as error:
        raise DataError(f"There is no gradient at time {time:g}: {error}.") from None
    if gradient is None:
        return None
    if not all(math.isfinite(value) for row in gradient.values() for value in row.values()):
        warn_user(
            "The gradient is not finite. Look for an event that a flow reaches with no speed.", IPAWarning
        )
    return by_name(gradient)


def by_name(table: Gradient) -> Gradient:
    return Named("cost", ((cost, Named("parameter", row.items())) for cost, row in table.items()))
