"""Holds the draws that a log shows against the laws that its gradient depends on.

Under its law, minus the logarithm of a draw's tail is a unit exponential. So the number of draws that end and the
sum of those logarithms agree in the mean, even if some timers are cut short. The same holds below any quantile.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hyipa.errors import IPAWarning, warn_user
from hyipa.replay.shadow import Law, Vector

ALARMING, NOTABLE, ALARMING_SO_FAR = 1e-4, 1e-2, 1e-6
"""The chance that a log which follows its laws gets a warning, a note, or a warning at one look at a stream."""

_SHARES = np.array([0.1, 0.3, 0.6, 0.9])
_FARTHEST = 30.0
_WINDOWS = np.append(-np.log1p(-_SHARES), _FARTHEST)
_WEIGHTS = np.array([0.075, 0.075, 0.075, 0.075, 0.7])
"""Of the chance of a false alarm. The last window is the whole law, which shows a wrong mean or rate best."""
_SLACK = np.array([1.05, 1.05, 1.05, 1.05, 1.01])
"""A count that is off by a smaller factor is no misfit, however long the log."""
_HEAD, _BATCH, _KEPT = 5, 2**15, 2000


def _deviance(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    mean = np.maximum(mean, 1e-9)
    return np.maximum(2 * (count * np.log(np.maximum(count, 1) / mean) - count + mean), 0)


def _counts(tails: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """For each window: the whole draws in it, how many the law expects there, and all draws in it."""
    hazards = -np.log(tails.clip(math.exp(1 - _FARTHEST), 1))
    inside = hazards <= _WINDOWS[:, None]
    expected = np.minimum(hazards, _WINDOWS[:, None]).sum(axis=1)
    return np.array([np.count_nonzero(inside & is_whole, axis=1), expected, np.count_nonzero(inside, axis=1)])


class _Tally:
    """The draws of one law. Each is counted at the least and at the most that its errors allow."""

    def __init__(self, number: int, law: Law, branch: Any) -> None:
        from hyipa.replay.tails import tail_of

        read = {x: value for x, value in law.settings.items() if law.powers[x] != 0 or branch.has(x)}
        self.number, self.law = number, law._replace(settings=read)
        self._tail = tail_of(branch, law.settings | law.tables)
        self._least, self._most = np.zeros((2, 3, len(_WINDOWS)))
        self.outside, self._first_outside = 0, ""
        self._kept: list[np.ndarray] = []
        self._stride = 1

    @property
    def count(self) -> int:
        return int(self._least[0, -1])

    def _tails(self, rows: np.ndarray, changed: Mapping[Any, float], reach: float) -> np.ndarray:
        law = self.law
        values = {**law.settings, **changed, **{x: rows[:, _HEAD + 2 * i] for i, x in enumerate(law.context)}}
        pace = math.prod((new / law.settings[x]) ** (law.powers[x] or 0) for x, new in changed.items())
        # Even an exact value is given a width, so that it spans the step of a discrete law.
        drawn = pace * (rows[:, 2] + reach * (rows[:, 3] + 1e-9 * abs(rows[:, 2]) + 1e-12))
        tails, doubt = self._tail(drawn, values), 0.0
        for i, x in enumerate(law.context):
            if (errors := rows[:, _HEAD + 2 * i + 1]).any():
                moved = (self._tail(drawn, values | {x: values[x] + k * errors}) for k in (-1, 1))
                doubt += np.nan_to_num(np.fmax(*(abs(each - tails) for each in moved)))
        return np.array(tails - reach * doubt)

    def add(self, rows: np.ndarray) -> None:
        least, most = self._tails(rows, {}, -1), self._tails(rows, {}, 1)
        if not (is_known := ~(np.isnan(least) | np.isnan(most))).all():
            rows, least, most = rows[is_known], least[is_known], most[is_known]
        if (is_past := least <= 0).any():
            least[is_past] = self._tails(rows[is_past], {}, -2)
        self._least += _counts(least, rows[:, 4] > 0)
        self._most += _counts(most, rows[:, 4] > 0)
        doubtful = rows[(least < 0) | (most > 1)]
        if len(outside := doubtful[self._is_outside(doubtful, {})]):
            time, value, _, is_whole = outside[0, 1:5]
            first = f"{'' if is_whole else 'over '}{value:.6g} at time {time:.10g}"
            self.outside, self._first_outside = self.outside + len(outside), self._first_outside or first
        self._kept.append(rows[:: self._stride].copy())
        while sum(map(len, self._kept)) > 2 * _KEPT:
            self._kept, self._stride = [np.concatenate(self._kept)[::2].copy()], 2 * self._stride

    def _is_outside(self, rows: np.ndarray, changed: Mapping[Any, float]) -> np.ndarray:
        """Both ends of a duration may be off."""
        is_below = (self._tails(rows, changed, 2) > 1) & (rows[:, 4] > 0)
        return np.array(is_below | (self._tails(rows, changed, -2) < 0))

    def chance(self) -> float:
        """At most that of so bad a fit, if the law is right."""
        return 0.0 if self.outside else _chance(self._least, self._most)

    def suggestions(self) -> dict[str, float]:
        """The values of one setting at a time with which the draws fit."""
        from scipy.optimize import minimize_scalar

        rows, found = np.concatenate(self._kept), {}
        is_whole = rows[:, 4] > 0

        def misfit(new: float, setting: Any) -> float:
            tails = self._tails(rows, {setting: new}, 0)
            if np.isnan(tails).any():
                return 1e300
            outside = np.count_nonzero(self._is_outside(rows, {setting: new}))
            return float(_WEIGHTS @ _deviance(*_counts(tails, is_whole)[:2]) + _FARTHEST * outside)

        for setting, old in self.law.settings.items():
            power, trials = self.law.powers[setting], (old or 1.0) * np.geomspace(1e-3, 1e3, 41)
            for sign in () if power is None or (power and not old) else (1,) if power else (1, -1):
                best = int(np.argmin([misfit(sign * each, setting) for each in trials]))
                ends = sorted(sign * trials[[max(best - 1, 0), min(best + 1, len(trials) - 1)]])
                precision = {"xatol": 1e-5 * np.ptp(ends)}
                new = {setting: minimize_scalar(misfit, bounds=ends, args=(setting,), options=precision).x}
                counts = [_counts(self._tails(rows, new, reach), is_whole) for reach in (-1, 1)]
                if _chance(*counts) > NOTABLE / 10 and not self._is_outside(rows, new).any():
                    found[setting.name] = float(new[setting])
                    break
        return found

    def in_words(self, suggestions: dict[str, float]) -> str:
        law = self.law
        given = ", ".join(f"{x.name} = {value:.6g}" for x, value in law.settings.items())
        text = (
            f"The log departs from the law of {law.label}{f' at {given}' * bool(given)}: {self._departure()}."
        )
        if not suggestions:
            return (
                f"{text} No value of one setting was found that fits. The gradient holds only if the real draws move "
                "with the parameters as this law's do, so check the law and the values that the system ran with."
            )
        better = " or ".join(f"{name} = {value:.3g}" for name, value in suggestions.items())
        return f"{text} It fits {better}. The gradient depends on this, so give the values that the system ran with."

    def _departure(self) -> str:
        if self.outside:
            return (
                f"it cannot give {self.outside:,} of the draws, of which the first is {self._first_outside}"
            )
        whole, expected, ended = (self._least + self._most) / 2
        worst = int(_deviance(whole, expected)[:-1].argmax())
        if self.law.is_rate or not self.count or _deviance(whole, expected)[worst] < 4:
            return f"it runs out {self.count:,} times, and should about {expected[-1]:,.0f} times"
        # A life table, in which a timer that is cut short counts for half of its window.
        falls, cut = np.diff(whole, prepend=0), np.diff(ended - whole, prepend=0)
        running = np.maximum(ended[-1] - np.append(0, ended[:-1]) - cut / 2, 1)
        share = 1 - np.cumprod(1 - falls / running)[worst]
        return f"{share:.0%} of {self.count:,} draws lie in its lowest {_SHARES[worst]:.0%}"


def _chance(least: np.ndarray, most: np.ndarray) -> float:
    too_many = _deviance(most[0], most[1] * _SLACK) * (most[0] > most[1] * _SLACK)
    too_few = _deviance(least[0], least[1] / _SLACK) * (least[0] < least[1] / _SLACK)
    # The normal law is too bold for a few draws, so those are held to Chernoff's bound.
    chances = [
        math.erfc(math.sqrt(each / 2)) if count >= 10 else 2 * math.exp(-each / 2)
        for each, count in zip(np.maximum(too_many, too_few), most[0], strict=True)
    ]
    return min(1.0, float((chances / _WEIGHTS).min()))


class Draws:
    """Takes what a shadow notes of each draw: its law's number, the time, its value, the error of that, whether it
    is whole or cut short, and each value that its law reads, with its error."""

    def __init__(self, laws: list[Law]) -> None:
        self._laws, self._width = laws, _HEAD + 2 * max((len(law.context) for law in laws), default=0)
        self._waiting: Vector = []
        self._tallies: list[_Tally] = []
        self._taken, self._looked_at, self._warned = 0, 0, set[_Tally]()

    def take(self, noted: Vector) -> None:
        """Empties the list."""
        if self._laws:
            self._waiting += noted
            self._taken += len(noted)
        noted.clear()
        if len(self._waiting) >= _BATCH:
            self._count()

    def _count(self) -> None:
        rows, self._waiting = np.array(self._waiting, float).reshape(-1, self._width), []
        with np.errstate(all="ignore"):
            self._tallies = self._tallies or [
                _Tally(number, law, each) for number, law in enumerate(self._laws, 1) for each in law.branches
            ]
            for tally in self._tallies:
                if len(own := rows[rows[:, 0] == tally.number]):
                    tally.add(own)

    def _judged(self, limit: float) -> Iterator[tuple[_Tally, float, dict[str, float]]]:
        """Each chance allows for the number of laws. Below the limit, better values are sought."""
        self._count()
        for tally in self._tallies:
            chance = min(1.0, tally.chance() * len(self._tallies))
            with np.errstate(all="ignore"):
                suggestions = tally.suggestions() if chance < limit else {}
            yield tally, chance, suggestions

    def warn_so_far(self) -> None:
        """Warns once of each law of a stream. It looks only when the draws have grown by a quarter."""
        if self._taken > 1.25 * self._looked_at:
            self._looked_at = self._taken
            for tally, chance, suggestions in self._judged(ALARMING_SO_FAR):
                if chance < ALARMING_SO_FAR and tally not in self._warned:
                    self._warned.add(tally)
                    warn_user(tally.in_words(suggestions), IPAWarning)

    def verdict(self) -> tuple[list[dict[str, Any]], list[tuple[str, bool]]]:
        """The account of each law, and each doubt in words, with whether it deserves a warning."""
        accounts, doubts = [], []
        for tally, chance, suggestions in self._judged(NOTABLE):
            account = {"of": tally.law.label, "draws": tally.count, "outside": tally.outside}
            accounts.append(account | {"chance": chance, "fits": suggestions})
            if chance < NOTABLE:
                luck = f" Chance does as much in about 1 log in {1 / max(chance, ALARMING):,.0f}."
                is_news = chance < ALARMING and tally not in self._warned
                doubts.append((tally.in_words(suggestions) + luck * (chance >= ALARMING), is_news))
        return accounts, doubts
