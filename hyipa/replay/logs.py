"""Opens a log, and plays it to an estimator."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

from hyipa.calculus.columns import drawn_column
from hyipa.data.options import blaming
from hyipa.errors import refuse
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol
from hyipa.replay.midrun import Midrun
from hyipa.replay.online import gradient_of
from hyipa.replay.opening import initial_sides
from hyipa.replay.playing import Player
from hyipa.replay.results import Replay
from hyipa.replay.running import Gradient, Replayable, Run
from hyipa.replay.state import State

OPTIONS = ("resolution", "tolerance", "midrun")
"""Those of a log's options that are not for its reader."""

Watcher = Callable[[float, Gradient], None]


class Log:
    """A log of which the first chunk has been read, so that its columns are known. It can be played once."""

    def __init__(
        self, source: Any, wanted: list[str], model: Replayable, options: dict[str, Any], states: list[str]
    ) -> None:
        from hyipa.data.codes import READING
        from hyipa.data.logs import read_log
        from hyipa.data.passed_over import PassedOver

        self.passed = PassedOver()
        self._resolution, self._tolerance, self._midrun = (options.get(name) for name in OPTIONS)
        with blaming("resolution"):
            model.precision(self._resolution, None)
        with blaming("tolerance"):
            model.precision(None, self._tolerance)
        with blaming("midrun"):
            if not isinstance(self._midrun, bool | None):
                raise refuse("`midrun`", f"is {self._midrun!r}. Give true or false, or leave it out.")
        reading = {name: value for name, value in options.items() if name not in OPTIONS}
        self._initial = (
            model.shadow.start.needs
            if self._midrun
            else list(initial_sides(State(model.shadow, model.precision(0, None))))
        )
        self._stand_ins = {name: other for name, (other, _) in model.stand_ins.items()}
        values = [*wanted, *model.all_columns]
        chunks = read_log(
            source,
            values=values,
            events=model.shadow.by_name,
            states=states,
            labels={
                drawn_column(variable): model.shadow.modes[slot][0]
                for variable, slot in model.shadow.slots.items()
                if slot in model.shadow.modes and variable.role == "mode"
            },
            passed=self.passed,
            skips_early=True,
            **reading,
        )
        self._first = next(chunks, None)
        self._chunks = itertools.chain([] if self._first is None else [self._first], chunks)
        self.is_sampled = self._first is not None and self._first.events[0] == READING

    def play_levels(
        self,
        declared: Declarations,
        settings: dict[ModelSymbol, float],
        wrt: tuple[ModelSymbol, ...],
        horizon: float | None,
        costs: tuple[str, ...],
        watch: Watcher | None,
    ) -> Replay:
        from hyipa.replay.level_results import replay_levels
        from hyipa.replay.levels import Levels

        assert self._first is not None
        if self._resolution:
            raise refuse(
                "`resolution`", "is for the times of events. For readings, allow for it in the tolerance."
            )
        levels = Levels(declared, settings, wrt, self._first, self._tolerance, self._midrun)
        return replay_levels(levels, self._chunks, horizon, costs, self.passed, watch)

    def lacking(self, needs: Mapping[str, list[str]]) -> dict[str, str]:
        """For each cost that needs a column which is not there, a sentence that says so."""
        if self._first is None:
            return {}
        source, present, lacking = self._first.source, {*self._first.values, *self._initial}, {}
        for cost, names in needs.items():
            missing = [
                name for name in names if name not in present and self._stand_ins.get(name) not in present
            ]
            if missing:
                lacking[cost] = f"{source} has no column {missing[0]!r}, which cost {cost!r} needs. Add it."
        return lacking

    def play(
        self, model: Replayable, horizon: float | None, watch: Watcher | None, keeps_trail: bool = False
    ) -> Player:
        """`watch` is given the time and the gradient after each chunk."""
        precision = model.precision(self._resolution, self._tolerance)
        is_midrun = bool(self.passed.early) if self._midrun is None else self._midrun
        run = (
            Midrun(model, precision, None, assumes_rest=bool(self._midrun))
            if is_midrun
            else Run(model, precision)
        )
        run.follower.state.trail = () if keeps_trail else None
        run.follower.is_from_zero = self._midrun is False
        player = Player(run, is_whole=True, may_be_midrun=self._midrun is None and not is_midrun)
        for _ in player.play(self._chunks, horizon):
            if (
                watch is not None
                and (so_far := player.so_far()).initial is not None
                and (gradient := gradient_of(so_far, max(player.latest, so_far.time))) is not None
            ):
                player.draws.warn_so_far()
                watch(player.latest, gradient)
        return player
