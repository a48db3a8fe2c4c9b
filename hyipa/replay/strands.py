"""The plainest path through some readings, and twins that pass through them in other ways."""

from __future__ import annotations

import numpy as np

from hyipa.replay.steering import Habit, Steered, steady, widened
from hyipa.replay.threads import HIGH_FIRST, LOW_FIRST, STEADY, Choice, Reading, Thread, means_of

_CAUTION, _CAUTION_IF_HIDDEN = 1.5, 3.0
"""A few twins do not reach every extreme. The effect of an event that no reading shows has no bound at all: it grows
as the speed at its guard falls."""

_LEANINGS = (HIGH_FIRST, LOW_FIRST, None, None, None, None, None)
"""Of the twins. None leans at random, since the effects of leaning one way throughout may cancel."""
_FREE = 0.6
"""How often such a twin takes any values that fit, and not extreme ones, where an event is within reach."""
_LAST_TRIES = 60


class Strands:
    """The plain path keeps each signal steady between readings. A twin sends one that changes to both its extremes."""

    def __init__(self, model: Steered, habits: list[Habit]) -> None:
        self.model, self.declared_habits, self.habits = model, habits, list(habits)
        self.plain, self.twins = Thread(model), [Thread(model) for _ in _LEANINGS]
        self._rng = np.random.default_rng(0)
        self._latest: Reading | None = None
        self._parted = np.zeros((len(_LEANINGS), len(model.costs), len(model.job.wrt)))
        """How far each twin had come from the plain path, whenever one had to begin again from the other."""

    def take(self, reading: Reading, errors: np.ndarray) -> bool:
        """Whether a path was found. The twins take the levels to be off by `errors`."""
        latest = self.plain.latest and self.plain.latest[0]
        means = means_of(latest) if latest else [(each.low + each.high) / 2 for each in self.habits]
        choice = self._as_before(self.plain, latest, reading) or self._found(self.plain, reading, means)
        if choice is None and (choice := self._rescued(reading, means)) is None:
            return False
        now = means_of(choice)
        is_steady = [
            told and old == new and not (habit.is_switch and new < habit.high)
            for told, old, new, habit in zip(choice.is_told, means, now, self.habits, strict=True)
        ]
        lost, is_delicate = [], not all(is_steady) and self._is_delicate(reading, choice)
        for index, (twin, leaning) in enumerate(zip(self.twins, _LEANINGS, strict=True)):
            found = self._as_before(twin, choice, reading) if all(is_steady) else None
            if is_delicate and leaning is None and self._rng.random() < _FREE:
                found = twin.solved(reading, self.habits, None, self._rng)
            found = found or self._leaning(twin, leaning, reading, errors, now, is_steady)
            if found is not None:
                twin.take(found, reading.span)
            else:
                lost.append(index)
                self._part(index)
        self.plain.take(choice, reading.span)
        for index in lost:
            self.twins[index] = self.plain.copy()
        self._latest = reading
        return True

    def uncertainty(self, time: float) -> np.ndarray:
        """The two leanings may each be right in part, and so add up."""
        plain, *twins = (thread.outcome_at(time) for thread in (self.plain, *self.twins))
        apart = self._parted + [abs(twin.gradient - plain.gradient) for twin in twins]
        hides_events = any((twin.counts != plain.counts).any() for twin in twins)
        return (_CAUTION_IF_HIDDEN if hides_events else _CAUTION) * (
            apart[0] + apart[1] + apart[2:].max(axis=0)
        )

    def free_levels(self) -> np.ndarray:
        """Those that the signals could have moved either way in the latest span."""
        assert self.plain.latest is not None
        assert self._latest is not None
        choice, span = self.plain.latest
        is_free = np.full(len(self.model.states), any(choice.is_told))
        for nudge in (-0.01, 0.01) if is_free.any() else ():
            means = (
                mean + nudge * (h.high - h.low) for mean, h in zip(means_of(choice), self.habits, strict=True)
            )
            outcome = self.model.outcome(self.plain.before, steady(means), span, span[1])
            is_free &= outcome is not None and abs(self._latest.errors(outcome)) > 1
        return is_free

    def _as_before(self, thread: Thread, choice: Choice | None, reading: Reading) -> Choice | None:
        """Most intervals are met by the signals of the one before, with no event."""
        if choice is None or thread.latest is None or not all(choice.is_told):
            return None
        controls = steady(means_of(choice))
        outcome = thread.tried(controls, reading)
        if (
            outcome is None
            or not reading.is_met_by(outcome)
            or (outcome.counts != thread.latest[0].outcome.counts).any()
        ):
            return None
        if thread is self.plain:
            # A level that is read on a boundary may fall short of it by rounding.
            start, end = reading.span
            later = thread.tried(controls, reading._replace(span=(start, end + 1e-4 * (end - start))))
            if later is None or (later.counts != outcome.counts).any():
                return None
        return Choice(controls, outcome, choice.is_told)

    def _found(self, thread: Thread, reading: Reading, means: list[float]) -> Choice | None:
        def searched(style: int) -> Choice | None:
            return thread.searched(reading, self.habits, [style] * len(means), means)

        plainest = searched(STEADY) or thread.solved(reading, self.habits, means, self._rng)
        return plainest or searched(HIGH_FIRST) or searched(LOW_FIRST)

    def _is_delicate(self, reading: Reading, choice: Choice) -> bool:
        """Whether an event is within reach while no level rests, so that very different paths may fit."""
        if self.plain.latest is None or not (
            all(choice.is_told) or any(a != b for a, b, _ in choice.controls)
        ):
            return False
        ends = steady(each.low for each in self.habits), steady(each.high for each in self.habits)
        outcomes = [choice.outcome, *(self.plain.tried(end, reading) for end in ends)]
        return any(each and (each.counts != self.plain.latest[0].outcome.counts).any() for each in outcomes)

    def _leaning(
        self,
        twin: Thread,
        leaning: int | None,
        reading: Reading,
        errors: np.ndarray,
        means: list[float],
        is_steady: list[bool],
    ) -> Choice | None:
        def side() -> int:
            return leaning or int(self._rng.choice([HIGH_FIRST, LOW_FIRST]))

        aim = Reading(reading.span, reading.levels + 0.9 * side() * errors, reading.slack - 0.9 * errors)
        styles = [STEADY if each else side() for each in is_steady]
        if len(means) > 1 and not all(is_steady):
            # Signals that drive one level may share its change in any way.
            starts = [h.low + (h.high - h.low) * self._rng.random() for h in self.habits]
            order = self._rng.permutation(len(means)).tolist()
            if found := twin.searched(reading, self.habits, styles, starts, aim, order):
                return found
        return twin.searched(reading, self.habits, styles, means, aim) or self._found(twin, reading, means)

    def _part(self, index: int) -> None:
        if self.plain.latest and (other := self.twins[index].latest):
            self._parted[index] += abs(other[0].outcome.gradient - self.plain.latest[0].outcome.gradient)

    def _rescued(self, reading: Reading, means: list[float]) -> Choice | None:
        """The path may have taken a wrong turn earlier. If not, the signals may pass their declared range."""
        for other in self.plain.other_turns(self._latest, self.habits) if self._latest else ():
            if choice := self._found(other, reading, means):
                self.plain = other
                return choice
        tries = _LAST_TRIES * (len(self.model.states) > 1)
        if choice := self.plain.solved(reading, self.habits, None, self._rng, tries):
            return choice
        for index, twin in enumerate(self.twins):
            if choice := self._found(twin, reading, means):
                self._part(index)
                self.plain = twin.copy()
                return choice
        for share in (0.25, 1, 4):
            wider = [widened(each, share) for each in self.declared_habits]
            if choice := self.plain.searched(reading, wider, [STEADY] * len(means), means):
                self.habits = [
                    each
                    if each.low <= mean <= each.high
                    else widened(each._replace(low=min(each.low, mean), high=max(each.high, mean)))
                    for each, mean in zip(self.habits, means_of(choice), strict=True)
                ]
                return choice
        return None
