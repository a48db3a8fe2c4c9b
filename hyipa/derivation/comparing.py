"""Runs a formula derived by hand beside the generated estimator, on simulated paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyipa.calculus.core import Kind
from hyipa.derivation.compared_sides import ByHand, Generated, entry_name
from hyipa.derivation.comparison import Comparison
from hyipa.derivation.parting import Search
from hyipa.display.text import counted
from hyipa.errors import refuse, some_of
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import as_number
from hyipa.replay.online import Online
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, as_horizon, as_seed
from hyipa.runtime.job import Job
from hyipa.runtime.program import program_of
from hyipa.sampling.path import Path
from hyipa.sampling.runs import run_or_explain


class _Sample(NamedTuple):
    """What one path gave, with an item for each derivative that is compared."""

    number: int
    by_hand: np.ndarray
    generated: np.ndarray
    rounding: np.ndarray
    events: frozenset[str]


def job_of(
    declared: Declarations,
    settings: dict[ModelSymbol, float],
    wrt: tuple[ModelSymbol, ...],
    horizon: float,
    rng: Any,
) -> Job:
    horizon = as_horizon(horizon)
    job = Job(program_of(declared, {}), settings, wrt, horizon, as_seed(rng), RTOL, MAX_EVENTS)
    return job.changed(express=False)


class Comparer:
    def __init__(
        self, job: Job, function: Callable[..., Any], online: Callable[[list[str]], Online], tolerance: float
    ) -> None:
        """`online` gives the generated estimator of some costs."""
        costs, parameters = list(job.program.core.costs), [symbol.name for symbol in job.wrt]
        if not callable(function):
            raise refuse("`by_hand`", f"is {function!r}. Give a function of a log and a horizon.")
        if not costs or not parameters:
            raise refuse(
                "the estimator", "has no derivative to compare. Give the model a cost and a parameter."
            )
        if not 0 < (tolerance := as_number(tolerance, "tolerance")) < 1:
            raise refuse("tolerance", f"is {tolerance:g}. Give a value between 0 and 1, such as 1e-6.")
        self._job, self._by_hand, self._tolerance = job, ByHand(function, costs, parameters), tolerance
        self._online_of = online
        self._online: Online | None = None
        self._failures: list[str] = []

    def run(self, paths: int) -> Comparison:
        count = as_count(paths, "paths")
        samples = [sample for number in range(count) if (sample := self._sample(number))]
        sizes = np.reshape([sample.generated for sample in samples], (-1, len(self._by_hand.entries)))
        sizes = abs(np.nan_to_num(sizes, posinf=0.0, neginf=0.0))
        typical = np.array([np.median(each[each > 0]) if each.any() else 0.0 for each in sizes.T])

        def differs(sample: _Sample, mine: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            allowed = self._tolerance * (abs(theirs) + 1e-3 * typical) + sample.rounding
            return np.isfinite(theirs) & ~(abs(mine - theirs) <= allowed)

        apart = [each for each in samples if differs(each, each.by_hand, each.generated).any()]
        counts, seed = (len(samples), len(apart)), self._job.seed
        title = f"{self._job.program.core.name}: {counted(count, 'path')}, horizon {self._job.horizon:g}, seed {seed}"
        if not apart:
            agrees, sentences = self._evidence(samples)
            return Comparison(agrees, None, counts, seed, [title, *sentences, *self._left_out()], [])

        def search(sample: _Sample) -> Search:
            path = self._path(sample.number)
            log, test = path.to_pandas(), functools.partial(differs, sample)
            return Search(self._by_hand, self._generated(log), test, log, path.time)

        if (found := search(apart[0]).result(apart[0].number)) is None:
            problem = f"gives path {apart[0].number} another value when it is called again."
            raise refuse("`by_hand`", f"{problem} Let it keep nothing between calls.")
        parting, story, nearby = found
        numbers = {each.number for each in apart}
        agreeing = next((each for each in samples if each.number not in numbers and each.events), None)
        if agreeing and search(agreeing).parts_early():
            story.append(
                f"That place may mislead: on path {agreeing.number} they agree at the end, but not on its first "
                "events. Your function should hold for a path cut off anywhere, at the horizon that it is given."
            )
        verdict = f"They differ on {len(apart):,} of {counted(len(samples), 'path')}."
        return Comparison(False, parting, counts, seed, [title, verdict, *story, *self._left_out()], nearby)

    def _path(self, number: int) -> Path:
        return Path(run_or_explain(self._job, number, 1), number)

    def _generated(self, log: Any) -> Generated:
        entries = self._by_hand.entries
        self._online = self._online or self._online_of(list(dict.fromkeys(cost for cost, _ in entries)))
        return Generated(self._online, entries, log)

    def _sample(self, number: int) -> _Sample | None:
        path = self._path(number)
        log = path.to_pandas()
        try:
            mine = self._by_hand(log, path.time)
        except Exception as error:
            error.add_note(
                f"It was called as by_hand(log, {path.time!r}), with the {len(log):,} events of path {number} "
                f"of seed {self._job.seed}."
            )
            raise
        generated = self._generated(log)
        if not np.isfinite(theirs := generated(len(log), path.time)).all():
            self._failures.append(f"On path {number}: {generated.failure}")
        if not np.isfinite(theirs).any():
            return None
        # A derivative that cancels to 0 keeps a rounding error on the scale of its cost over its parameter.
        values = {symbol.name: abs(self._job.settings[symbol]) or 1.0 for symbol in self._job.wrt}
        scales = [abs(path.costs[cost]) / values[parameter] for cost, parameter in self._by_hand.entries]
        rounding = 1e-14 * np.nan_to_num(scales, posinf=0.0)
        return _Sample(number, mine, theirs, rounding, frozenset(log["event"]))

    def _evidence(self, samples: list[_Sample]) -> tuple[bool, list[str]]:
        """Whether paths on which nothing differs are evidence, and what they leave untested."""
        entries, actions = self._by_hand.entries, self._job.program.core.actions
        declared = (each for each in actions if each.is_logged and each.kind != Kind.KINK)
        expected_events = list(dict.fromkeys(action.name for action in declared))
        is_telling = np.zeros(len(entries), dtype=bool)
        for sample in (each for each in samples if each.events or not expected_events):
            is_telling |= np.isfinite(sample.generated) & (abs(sample.generated) > sample.rounding)
        if not is_telling.any():
            problem = "no path that could be compared has both events and a derivative other than 0"
            return False, [f"Nothing was tested: {problem}. Give a longer horizon, or more paths."]
        names = np.array([entry_name(entry) for entry in entries])
        count = counted(len(samples), "path") + (" that were compared" if self._failures else "")
        sentences = [f"They agree on {some_of(names[is_telling])} on all {count}, to {self._tolerance:g}."]
        if not is_telling.all():
            sentences.append(f"Never seen other than 0, and so hardly tested: {some_of(names[~is_telling])}.")
        seen = frozenset().union(*(sample.events for sample in samples))
        if unseen := [repr(name) for name in expected_events if name not in seen]:
            sentences.append(f"On no path, and so untested: {some_of(unseen)}.")
        return True, sentences

    def _left_out(self) -> list[str]:
        if not self._failures:
            return []
        count = len(self._failures)
        return [
            f"Not compared: {counted(count, 'path')} where the generated estimator lacks a value. {self._failures[0]}"
        ]
