"""A model whose random signals are steered from outside, from one reading of its states to the next."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import sympy as sp

from hyipa.errors import DataError
from hyipa.model.declarations import CostDeclaration, Declarations, Part, Setting
from hyipa.model.draws import Draw
from hyipa.model.following import behind
from hyipa.model.named_draws import Target, described, named_draws
from hyipa.model.processes import MarkovModulated, OnOff, Process
from hyipa.model.sequences import sequences_in
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol, t
from hyipa.runtime.arguments import MAX_EVENTS, RTOL
from hyipa.runtime.job import Job
from hyipa.runtime.paths import LivePath
from hyipa.runtime.program import program_of
from hyipa.sampling.path import Path

Controls = tuple[tuple[float, float, float], ...]
"""For each steered signal in one interval: its first value, its second, and the share of the time at the first."""

_SAMPLED_JUMPS, _MARGIN = 2000, 0.02
_TOLD = "Readings date only a random change of mode that resets nothing, and whose time no parameter moves"
NEVER = 1.1
"""The mean of a switch's signal is the share of the interval after which it fires. This one is past the end."""


class Habit(NamedTuple):
    """What a signal does under its declared law: the range of its values, and the mean time between its jumps."""

    low: float
    high: float
    holding: float
    is_switch: bool = False


class Outcome(NamedTuple):
    """A path's read states, its count of each transition, and its derivatives by [cost, parameter]."""

    levels: np.ndarray
    counts: np.ndarray
    gradient: np.ndarray


class Steered:
    """Each random signal takes two values in an interval, which constants give. Each transition has a count."""

    def __init__(
        self,
        job: Job,
        declared: Declarations,
        switches: dict[ModelSymbol, ModelSymbol],
        states: list[ModelSymbol],
        source: str,
    ) -> None:
        self.name = declared.name
        self.states, self.costs = states, [symbol.name for symbol in declared.costs]
        self.signals = [symbol for symbol, process in declared.signals.items() if _is_random(process)]
        self.is_switch = [signal in switches for signal in self.signals]
        _refuse_what_levels_cannot_show(
            declared, {s: switches.get(s, s) for s in self.signals}, states, source
        )
        model, replaced = declared.with_rules({}), {}
        self._knobs = [
            [
                ModelSymbol(f"{signal.name} {part}", "constant", 0)
                for part in ("first", "second", "turn", "end")
            ]
            for signal in self.signals
        ]
        for signal, (first, second, turn, end) in zip(self.signals, self._knobs, strict=True):
            replaced[signal] = OnOff(first, second, on=sp.Max(turn - t, 0), off=sp.Max(end - t, 0))
        knobs = {knob: Setting(1.0, (-math.inf, math.inf)) for each in self._knobs for knob in each}
        counted = [each for each in model.transitions if not each._rule.only_decides]
        counts = {
            ModelSymbol(f"count of {each.name}", "cost", 0): CostDeclaration({}, {each: sp.S.One}, sp.S.Zero)
            for each in counted
        }
        places = dict.fromkeys([*knobs, *counts], declared.places[states[0]])
        model = dataclasses.replace(
            model, settings=model.settings | knobs, costs=model.costs | counts, places=places | model.places
        )
        program = program_of(model, replaced)
        self.events = [each.name for each in counted]
        order = list(program.core.costs)
        self._cost_rows = [order.index(name) for name in self.costs]
        self._count_rows = [order.index(symbol.name) for symbol in counts]
        self.job = job.changed(
            program=program, settings=job.settings | dict.fromkeys(knobs, 1.0), horizon=1.0
        )
        self._slots = [program.slots[knob] for knob in knobs]
        self._scratch = LivePath(self.job)

    def initial_levels(self, controls: Controls) -> np.ndarray:
        path = self._steered(None, controls, (0.0, 1.0), math.inf, None)
        path.run(0.0)
        return np.array([path.value(state) for state in self.states])

    def outcome(
        self, path: LivePath | None, controls: Controls, span: tuple[float, float], at: float
    ) -> Outcome | None:
        """What a path, or a new one, would come to by a time in this span. None if it would fail."""
        trial = self._steered(path, controls, span, math.inf, self._scratch)
        totals = trial.end(max(at, trial.now))
        if trial.memory.has_failed:
            return None
        levels = np.array([trial.value(state) for state in self.states])
        return Outcome(levels, totals.costs[0, self._count_rows], totals.derivatives[0, self._cost_rows])

    def advanced(
        self, path: LivePath | None, controls: Controls, span: tuple[float, float], into: LivePath | None
    ) -> LivePath:
        """A copy that is paused just short of the end of the span, where its signals will next be set."""
        moved = self._steered(path, controls, span, span[1], into)
        moved.run(span[1] - max(1e-10 * (span[1] - span[0]), 8 * math.ulp(span[1])))
        return moved

    def _steered(
        self,
        path: LivePath | None,
        controls: Controls,
        span: tuple[float, float],
        until: float,
        into: LivePath | None,
    ) -> LivePath:
        """The second values hold `until` a time."""
        start, end = span
        controls = tuple(
            _fired(x) if is_switch else x for x, is_switch in zip(controls, self.is_switch, strict=True)
        )
        values = [
            x
            for first, second, share in controls
            for x in (first, second, start + share * (end - start), until)
        ]
        if path is None:
            knobs = (knob for each in self._knobs for knob in each)
            return LivePath(
                self.job.changed(settings=self.job.settings | dict(zip(knobs, values, strict=True)))
            )
        twin = path.copy(into)
        twin.memory.arrays["values"][self._slots] = values
        return twin


def mean_of(control: tuple[float, float, float]) -> float:
    first, second, share = control
    return first if first == second else first * share + second * (1 - share)


def _fired(control: tuple[float, float, float]) -> tuple[float, float, float]:
    """A switch's signal rises when it fires."""
    return (0, 1, max(share, 1e-9)) if (share := mean_of(control)) < 1 - 1e-9 else (0, 0, 0.5)


def job_of(declared: Declarations, settings: dict[ModelSymbol, float], wrt: tuple[ModelSymbol, ...]) -> Job:
    """The job of the model's signals alone. `Steered` takes its settings."""
    kept = {
        *declared.settings,
        *(s for s, process in declared.signals.items() if _reads_only_settings(process)),
    }
    mode = declared.parts[0].symbol
    alone = Declarations(
        declared.name,
        declared.owner,
        places={
            symbol: place for symbol, place in declared.places.items() if symbol in kept or symbol == mode
        },
        parts=[Part(declared.name, mode)],
        settings=declared.settings,
        signals={symbol: process for symbol, process in declared.signals.items() if symbol in kept},
    )
    return Job(program_of(alone, {}), settings, wrt, 1e300, 0, RTOL, MAX_EVENTS, express=False)


def habits_of(job: Job, signals: list[ModelSymbol], is_switch: list[bool]) -> list[Habit]:
    """From a seeded sample, with a margin that does not take a signal past 0."""
    if not signals:
        return []
    pilot = LivePath(job.changed(wrt=()))
    pilot.run(event=_SAMPLED_JUMPS * len(signals))
    horizon = pilot.now or 1.0
    path = Path(LivePath(job.changed(wrt=(), horizon=horizon)).end(), 0)
    jumps = [(event.name, event.time) for event in path.events]
    habits = []
    for signal, switches in zip(signals, is_switch, strict=True):
        times = [0.0, *(time for name, time in jumps if name == signal.name)]
        values = path.state(signal, np.array(times))
        low, high = (0.0, NEVER) if switches else (float(values.min()), float(values.max()))
        habits.append(widened(Habit(low, high, horizon / len(times), switches)))
    return habits


def steady(means: Iterable[float]) -> Controls:
    return tuple((mean, mean, 0.5) for mean in means)


def widened(habit: Habit, share: float = _MARGIN) -> Habit:
    share *= not habit.is_switch
    step = share * ((habit.high - habit.low) or abs(habit.high) or 1)
    return habit._replace(
        low=max(habit.low - step, 0 if habit.low >= 0 else -math.inf), high=habit.high + step
    )


def _is_random(process: Process | sp.Expr) -> bool:
    if isinstance(process, sp.Expr):
        return False
    draws = sp.Tuple(*process._expressions).atoms(Draw)
    is_chain = isinstance(process, MarkovModulated) and not process._is_recorded
    return is_chain or any(draw.law != "Sequence" for draw in draws)


def _reads_only_settings(process: Process | sp.Expr) -> bool:
    roles = {getattr(symbol, "role", None) for symbol in mentions(process)}
    return isinstance(process, Process) and _is_random(process) and roles <= {"parameter", "constant", "time"}


def _refuse_what_levels_cannot_show(
    declared: Declarations, signals: dict[ModelSymbol, ModelSymbol], states: list[ModelSymbol], source: str
) -> None:
    """Each of `signals` has what it acts through: itself, or the mode that it switches."""

    def refusal(reason: str) -> DataError:
        return DataError(f"{source} has readings and no column 'event', but {reason}. Give a log of events.")

    for signal in signals:
        for read in sorted(set(mentions(declared.signals[signal])), key=str):
            if getattr(read, "role", None) not in ("constant", "time"):
                raise refusal(
                    f"readings cannot show how the random signal {signal.name!r} follows {read.name!r}"
                )
    shown = behind(declared, set(states))
    for signal, through in signals.items():
        if through not in shown:
            kind = "signal" if signal == through else "transition"
            raise refusal(f"the random {kind} {signal.name!r} drives none of the states that are read")
    for transition in declared.transitions:
        if (rule := transition._rule).on in signals:
            raise refusal(f"{transition.name!r} waits for jumps of {rule.on}, which readings do not date")
        if len(rule.targets) > 1 and not sequences_in(sp.Tuple(*rule.targets.values())):
            raise refusal(f"{transition.name!r} picks its target at random, which no guard tells")
    rest = dataclasses.replace(declared, signals={}, compiled={})
    for name, draw in named_draws(rest).items():
        if not isinstance(draw, Target) and getattr(draw, "law", "") != "Sequence":
            raise refusal(f"no guard tells the draw {name!r}, which is {described(rest, draw)}. {_TOLD}")
