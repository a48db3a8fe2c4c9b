"""Finds what a system drew at random, from the path that its log was followed along."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from hyipa.calculus.columns import drawn_column, initial_columns
from hyipa.calculus.core import Action, Core, Effect, Kind, Timer
from hyipa.calculus.evaluation import evaluate
from hyipa.calculus.given_draws import is_phase, random_effects
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.replay.shadow import Vector
from hyipa.replay.state import Mark, State

_SLACK = 1e-8
"""Relative. A wait that did not end is taken to be this much longer than it was seen to last."""


@dataclass
class Sighting:
    """One random effect at one firing. Its value is NaN if the log does not show it."""

    value: float
    column: str
    state: Vector
    """As the firing found it."""
    end: float = math.nan
    """For a wait, the time up to which it was seen to run."""
    is_least: bool = False
    """Whether the wait went on from there."""


Sightings = dict[ModelSymbol | Timer, list[Sighting]]


class Inputs:
    """`seen[k]` is for formula k of the core. The signals in `shown` have a row for every jump."""

    def __init__(self, core: Core, state: State, shown: Container[str], horizon: float) -> None:
        self._core, self._shadow, self._shown = core, state.shadow, shown
        self._slots, self._initial = state.shadow.slots, initial_columns(core)
        self._formulas = core.formulas()
        self.random = [random_effects(effects) for effects in self._formulas]
        self.seen: list[Sightings] = [{target: [] for target in each} for each in self.random]
        self._actions: dict[str, list[tuple[int, Action]]] = defaultdict(list)
        for number, action in enumerate(core.actions, len(core.setup)):
            self._actions[action.name].append((number, action))
        labels = {timer.origin.label: timer for timer in core.timers}
        self._clocks = [labels[clock.label] for clock in self._shadow.clocks]
        self._moving = {surface.sign for surface in core.surfaces if core.moves(surface.g)}
        self._running: dict[Timer, Sighting] = {}
        self._unread: dict[ModelSymbol, Sighting] = {}
        self._phases: dict[ModelSymbol, float] = {}
        self._now = 0.0
        for mark in [*state.marks(), Mark(None, {}, [horizon, *state.values[1:]])]:
            self._take(mark)
        for timer in list(self._running):
            self._cut_short(timer)

    def _take(self, mark: Mark) -> None:
        event, _, values = mark
        self._read_late(values)
        if values[0] > self._now:
            self._go_on(values)
        if isinstance(event, int):
            self._expire(self._clocks[event], values)
        elif event is self._shadow.start:
            for number in range(len(self._core.setup)):
                self._fire(number, mark)
        elif event is not None:
            for number, action in self._actions.get(event.name, ()):
                if action.kind != Kind.INPUT or evaluate(action.condition, self._phase):
                    for timer in (action.after or ()) if action.kind == Kind.INPUT else ():
                        self._expire(timer, values)  # type: ignore[arg-type]
                    for timer in action.cancels:
                        self._cut_short(timer)
                    self._fire(number, mark)
                    break

    def _phase(self, phase: ModelSymbol) -> float:
        return self._phases.get(phase, 0.0)

    def _fire(self, number: int, mark: Mark) -> None:
        for effect in self._formulas[number]:
            target, is_random = effect.target, effect.target in self.random[number]
            if isinstance(target, Timer):
                self._cut_short(target)
            elif isinstance(target, ModelSymbol):
                self._unread.pop(target, None)
            sighting = self._sight(number, effect, mark) if is_random else None
            if isinstance(target, ModelSymbol) and is_phase(target):
                written = float(effect.value) if effect.value.is_number else math.nan
                self._phases[target] = sighting.value if sighting else written

    def _sight(self, number: int, effect: Effect, mark: Mark) -> Sighting:
        target = effect.target
        assert not isinstance(target, str)
        variable = target.duration if isinstance(target, Timer) else target
        column = "" if variable is None else drawn_column(variable)
        if variable is not None and mark.event is self._shadow.start:
            column = self._initial.get(variable, f"{variable.name} initial")
        sighting = Sighting(mark.cells.get(column, math.nan), column, mark.values)
        self.seen[number][target].append(sighting)
        if isinstance(target, Timer):
            if not target.concurrent:
                self._running[target] = sighting
                if math.isnan(sighting.value):
                    sighting.value, sighting.end, sighting.is_least = 0.0, mark.values[0], True
        elif math.isnan(sighting.value) and target in self._slots and target.role != "carried":
            self._unread[target] = sighting
        return sighting

    def _read_late(self, values: Vector) -> None:
        """A later row may show what was drawn, if it has not changed since."""
        for variable, sighting in list(self._unread.items()):
            if variable in self._core.flows and values[0] > sighting.state[0]:
                del self._unread[variable]
            elif math.isfinite(value := values[self._slots[variable]]):
                sighting.value = value
                del self._unread[variable]

    def _go_on(self, values: Vector) -> None:
        """A timer has not run out for as long as the log would have shown it."""
        for timer, sighting in self._running.items():
            if sighting.is_least and sighting.end == self._now:
                reading = self._reading(timer, sighting, values)
                if reading == sighting.value or (math.isfinite(reading) and self._would_show(timer, values)):
                    sighting.value, sighting.end = reading, values[0]
        self._now = values[0]

    def _would_show(self, timer: Timer, values: Vector) -> bool:
        listeners = self._shadow.clocks[self._clocks.index(timer)].listeners if timer in self._clocks else []
        if not listeners or listeners[0].signal:
            return timer.origin.label in self._shown
        return any(
            each.name in self._shown
            and each.is_certain
            and each.guard(values)
            and self._moving.isdisjoint(symbols_in(self._actions[each.name][0][1].condition))
            for each in listeners
        )

    def _reading(self, timer: Timer, sighting: Sighting, values: Vector) -> float:
        if timer.odometer == t:
            return values[0] - sighting.state[0]
        return values[self._slots[timer.odometer]] if timer.odometer in self._slots else math.nan

    def _expire(self, timer: Timer, values: Vector) -> None:
        """The times of the rows go before a column of durations, whose rounding errors would add up."""
        sighting = self._running.pop(timer, None)
        if sighting and math.isfinite(reading := self._reading(timer, sighting, values)):
            sighting.value, sighting.end, sighting.is_least = reading, values[0], False

    def _cut_short(self, timer: Timer) -> None:
        if (sighting := self._running.pop(timer, None)) and sighting.is_least:
            sighting.value += _SLACK * (sighting.end if timer.odometer == t else sighting.value) + 1e-12

    def value_of(self, symbol: sp.Symbol, sightings: list[Sighting]) -> Any:
        """At each of those firings."""
        if symbol in self._core.definitions:
            return evaluate(self._core.definitions[symbol], lambda read: self.value_of(read, sightings))
        slot = self._slots.get(symbol)
        return np.array([math.nan if slot is None else each.state[slot] for each in sightings])
