"""Threads a path of a model through a reading, by choosing what its signals did since the one before."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hyipa.replay.steering import Controls, Habit, Outcome, Steered, mean_of
from hyipa.runtime.paths import LivePath

STEADY, HIGH_FIRST, LOW_FIRST = 0, 1, -1
"""How a signal comes by its mean over an interval: at one value, or by a visit to each end of its range."""

_HALVINGS, _SWEEPS, _SLICES, _STARTS, _EDGE = 6, 3, 16, 5, 1e-6


class Reading(NamedTuple):
    """The levels at the end of a span, NaN where a cell is empty, and how far a path may be from each."""

    span: tuple[float, float]
    levels: np.ndarray
    slack: np.ndarray

    def errors(self, outcome: Outcome | None) -> np.ndarray:
        """In units of the slack."""
        if outcome is None:
            return np.full(len(self.levels), np.inf)
        return np.where(np.isnan(self.levels), 0.0, (outcome.levels - self.levels) / self.slack)

    def is_met_by(self, outcome: Outcome | None) -> bool:
        return bool(abs(self.errors(outcome)).max() <= 1)


class Choice(NamedTuple):
    """`is_told` says for each signal whether the reading tells its mean, as it does not while a level rests."""

    controls: Controls
    outcome: Outcome
    is_told: tuple[bool, ...]


class Thread:
    """A path through the readings so far. It is also kept as it stood before the latest."""

    def __init__(self, model: Steered) -> None:
        self.model = model
        self.before: LivePath | None = None
        self.latest: tuple[Choice, tuple[float, float]] | None = None
        self._now: LivePath | None = None

    def take(self, choice: Choice, span: tuple[float, float]) -> None:
        self.before, self._now = self._now, self.model.advanced(self._now, choice.controls, span, self.before)
        self.latest = choice, span

    def copy(self) -> Thread:
        twin = copy.copy(self)
        twin.before, twin._now = (each and each.copy() for each in (self.before, self._now))
        return twin

    def other_turns(self, reading: Reading, habits: list[Habit]) -> Iterator[Thread]:
        """Threads that come to its latest reading by other events, as just before a switch and not just after."""
        assert self.latest is not None
        choice, earlier = self.latest[0], Thread(self.model)
        earlier._now, means, seen = self.before, means_of(choice), [choice.outcome.counts.tolist()]
        for index, habit in enumerate(habits):
            for low, high in itertools.pairwise(np.linspace(habit.low, habit.high, _SLICES + 1).tolist()):
                narrow = [*habits[:index], habit._replace(low=low, high=high), *habits[index + 1 :]]
                found = earlier.searched(reading, narrow, [STEADY] * len(means), means)
                if found and found.outcome.counts.tolist() not in seen:
                    seen.append(found.outcome.counts.tolist())
                    (other := earlier.copy()).take(found, reading.span)
                    yield other

    def outcome_at(self, time: float) -> Outcome:
        """At a time in the latest span."""
        assert self.latest is not None
        choice, span = self.latest
        return self.model.outcome(self.before, choice.controls, span, time) or choice.outcome

    def tried(self, controls: Controls, reading: Reading) -> Outcome | None:
        return self.model.outcome(self._now, controls, reading.span, reading.span[1])

    def searched(
        self,
        reading: Reading,
        habits: list[Habit],
        styles: list[int],
        means: list[float],
        aim: Reading | None = None,
        order: Iterable[int] | None = None,
    ) -> Choice | None:
        """Seek one signal's mean at a time, starting from `means`. It tries for `aim`, and must meet `reading`."""
        means = [habit.high if habit.is_switch else mean for mean, habit in zip(means, habits, strict=True)]
        is_told, turns = [False] * len(means), list(range(len(means)) if order is None else order)

        @functools.cache
        def outcome(*trial: float) -> Outcome | None:
            return self.tried(tuple(map(shaped, trial, styles, habits)), reading)

        def with_one(index: int, mean: float) -> Outcome | None:
            return outcome(*means[:index], mean, *means[index + 1 :])

        for _ in range(_SWEEPS if len(means) > 1 else 1):
            for index in turns:
                search = _time_search if habits[index].is_switch else _line_search
                means[index], is_told[index] = search(
                    functools.partial(with_one, index),
                    aim or reading,
                    habits[index],
                    means[index],
                    styles[index],
                )
            if (found := outcome(*means)) is not None and reading.is_met_by(found):
                return Choice(tuple(map(shaped, means, styles, habits)), found, tuple(is_told))
        return None

    def solved(
        self,
        reading: Reading,
        habits: list[Habit],
        means: list[float] | None,
        rng: np.random.Generator,
        tries: int = _STARTS,
    ) -> Choice | None:
        """Seek both values and the turn of every signal together, from `means` or else from random starts.

        Each start costs more with more signals, so there are fewer of them then.
        """
        from scipy.optimize import least_squares

        lows, widths = (np.array([[each.low, each.high - each.low][k] for each in habits]) for k in (0, 1))
        scales = np.column_stack([widths, widths, np.ones(len(habits))])
        origins = np.column_stack([lows, lows, np.zeros(len(habits))])

        def controls(shares: np.ndarray) -> Controls:
            return tuple(map(tuple, (origins + scales * shares.reshape(-1, 3)).tolist()))

        def errors(shares: np.ndarray) -> np.ndarray:
            outcome = self.tried(controls(shares), reading)
            if reading.is_met_by(outcome):
                assert outcome is not None
                raise _Found(Choice(controls(shares), outcome, (False,) * len(habits)))
            return np.clip(reading.errors(outcome), -1e12, 1e12)

        starts = rng.random((math.ceil(tries / max(len(habits) / 2, 1)) if habits else 0, 3 * len(habits)))
        # A level that rests on a boundary shows no slope to follow, so later starts jump from end to end.
        firsts = starts[_STARTS:, ::3].round()
        starts[_STARTS:, ::3], starts[_STARTS:, 1::3] = firsts, 1 - firsts
        if means:
            starts[0] = np.repeat((np.array(means) - lows) / widths, 3)
            starts[0, 2::3] = 0.5
        try:
            for start in starts:
                # With fewer readings than unknowns, the default method creeps.
                least_squares(
                    errors,
                    start.clip(0.01, 0.99),
                    bounds=(_EDGE, 1 - _EDGE),
                    method="dogbox",
                    max_nfev=15,
                    diff_step=1e-6,
                )
        except _Found as found:
            return found.choice
        return None


class _Found(Exception):
    def __init__(self, choice: Choice) -> None:
        self.choice = choice


def shaped(mean: float, style: int, habit: Habit) -> tuple[float, float, float]:
    share = (mean - habit.low) / (habit.high - habit.low)
    if style == STEADY or not _EDGE < share < 1 - _EDGE:
        return mean, mean, 0.5
    return (habit.high, habit.low, share) if style == HIGH_FIRST else (habit.low, habit.high, 1 - share)


def means_of(choice: Choice) -> list[float]:
    return list(map(mean_of, choice.controls))


def _time_search(
    outcome: Callable[[float], Outcome | None], aim: Reading, habit: Habit, guess: float, style: int
) -> tuple[float, bool]:
    """When a switch fires. It does so only if that brings the levels nearer to their readings."""

    def distance(time: float) -> float:
        return float((abs(aim.errors(outcome(time))) - 1).clip(0).sum())

    if not distance(habit.high) or distance(habit.low) == distance(habit.high) == distance(guess):
        return habit.high, True
    found, _ = _line_search(outcome, aim, habit, guess, style)
    return min((habit.high, guess, found), key=distance), True


def _line_search(
    outcome: Callable[[float], Outcome | None], aim: Reading, habit: Habit, guess: float, style: int
) -> tuple[float, bool]:
    """The mean that brings the level which it moves most to its reading, and whether no other would."""
    from scipy.optimize import brentq

    ends = [habit.low, habit.high]
    guess = min(max(guess, habit.low), habit.high)
    errors = np.array([aim.errors(outcome(each)) for each in (*ends, guess)]).clip(-1e15, 1e15)
    moved = int(np.ptp(errors, axis=0).argmax())

    def error(mean: float) -> float:
        return float(np.clip(aim.errors(outcome(mean))[moved], -1e15, 1e15))

    def is_like(mean: float, end: float) -> bool:
        here, there = outcome(mean), outcome(end)
        return (
            abs(error(mean)) <= 1
            and here is not None
            and there is not None
            and bool((here.counts >= there.counts).all())
        )

    fitting = [end for end in ends if abs(error(end)) <= 1]
    if len(fitting) == 2:
        return {STEADY: guess, HIGH_FIRST: habit.high, LOW_FIRST: habit.low}[style], False
    if fitting:
        # The level has come to a boundary. Keep clear of the edge at which it would only just get there.
        inside, outside = fitting[0], ends[fitting[0] == ends[0]]
        if style == STEADY and is_like(guess + 1e-4 * (outside - inside), inside):
            return guess, False
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if abs(error(middle)) <= 1 else (inside, middle)
        return inside + (0.5 if style == STEADY else 0.05) * (fitting[0] - inside), False
    if style == STEADY and abs(error(guess)) <= 1:
        return guess, True
    # An event within reach may fold the level back, so that several means fit. The nearest is wanted.
    is_folded = len({each.counts.tobytes() for each in map(outcome, ends) if each is not None}) > 1
    for count in (_SLICES + 1,) if is_folded else (2, 9):
        points = sorted([*np.linspace(habit.low, habit.high, count).tolist(), guess])
        pairs = [pair for pair in itertools.pairwise(points) if error(pair[0]) * error(pair[1]) <= 0]
        for pair in sorted(pairs, key=lambda pair: min(abs(each - guess) for each in pair)):
            with contextlib.suppress(RuntimeError):
                root = float(brentq(error, *pair, xtol=1e-13 * (habit.high - habit.low), maxiter=25))
                if abs(error(root)) <= 1:
                    return root, True
    return min(points, key=lambda each: abs(error(each))), True
