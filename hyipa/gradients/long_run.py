"""Gives each entry of a long-run gradient to IPA on the long path where that is sound, and else to further paths."""

from __future__ import annotations

import numpy as np

from hyipa.errors import IPAWarning, warn_user
from hyipa.gradients.choice import REASONS
from hyipa.gradients.derivative import IPA, Derivative
from hyipa.gradients.long_run_costs import LongRunCosts
from hyipa.gradients.long_run_phantoms import long_run_phantoms
from hyipa.gradients.long_run_soundness import LEAST_EFFORT, LongPath, LongRunExamination
from hyipa.gradients.replications import Replications, Window
from hyipa.gradients.soundness import Verdict
from hyipa.model.processes import Trace
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.diagnosis import warn_of_doubts

_REASONS = REASONS | {
    Verdict.UNCHECKED: f"unchecked; a probe for jumps needs a path of {LEAST_EFFORT:,} events"
}
_DRIFTS, _SCORED = "the parameter stretches time", "the parameter sets a probability"

_WINDOW_SHARE = 1 / 14
"""Of the time after the warm-up."""

_MOST_NOISE_GROWTH = 8
"""A sample derivative is given up if its variance per unit of time grows by more, from short windows to long."""


class LongRunGradient:
    """`table` is [cost][parameter]. It starts as IPA on the long path, whose entries the methods replace."""

    def __init__(self, path: LongPath, gradients: np.ndarray, skipped: float, warmup_is_given: bool) -> None:
        self._path, self._job, self._whole = path, path.job, LongRunCosts(path.job)
        self._skipped, self._warmup_is_given = skipped, warmup_is_given
        self.table = [[Derivative(each, IPA) for each in row.T] for row in np.moveaxis(gradients, 1, 0)]

    def keep_ipa(self, why: str) -> None:
        for row in self.table:
            for entry in row:
                entry.reason = f"unchecked; {why}"
        if self._path.ending.scores.any():
            problem = (
                "A probability depends on a parameter, and one path has no likelihood-ratio term for it."
            )
            fix = 'Use method="auto" on a path that settles.'
            warn_user(f"{problem} The gradient leaves that effect out. {fix}", IPAWarning)

    def warn_of_doubts(self) -> None:
        """Ties and grazes concern only the entries that IPA gave."""
        reached = self._inherited(self._job.influence.reaches)
        if any(self.table[cost][column].method == IPA for cost, column in np.argwhere(reached).tolist()):
            warn_of_doubts(self._path.ending)

    def take_differences(self) -> None:
        reached = self._inherited(self._job.influence.reaches) | self._whole.has_final[:, None]
        self._explain(np.full(reached.shape, Verdict.UNREACHED))
        if reached.any():
            further = self._replications(())
            for parameter, column in zip(self._job.wrt, reached.T, strict=True):
                if len(costs := np.flatnonzero(column)):
                    self._replace(
                        parameter, costs, further.differences(parameter, costs), ["as asked"] * len(costs)
                    )

    def choose(self) -> None:
        examination = LongRunExamination(self._path)
        verdicts = self._worst(examination.verdicts)
        self._explain(verdicts)
        has_score, drifts = self._inherited(examination.has_score), self._inherited(examination.drifts)
        is_biased = has_score | (verdicts > Verdict.NOISY)
        is_wanted = is_biased | drifts | (verdicts == Verdict.NOISY)
        if not is_wanted.any():
            return
        is_windowed = drifts & ~is_biased
        wrt = self._job.wrt
        further = self._replications(
            tuple(p for p, needed in zip(wrt, is_windowed.any(axis=0), strict=True) if needed)
        )
        for column, parameter in enumerate(wrt):
            left = is_wanted[:, column].copy()
            if len(costs := np.flatnonzero(is_windowed[:, column])):
                self._replace(parameter, costs, further.pathwise(parameter, costs), [_DRIFTS] * len(costs))
                variances = further.slopes(parameter).var(axis=0) * further.window.length
                is_noisy = self._inherited(variances > _MOST_NOISE_GROWTH * examination.variances[:, column])
                left[costs] = (is_noisy | (verdicts[:, column] == Verdict.NOISY))[costs]
            if len(costs := np.flatnonzero(left)):
                entries = self._stand_ins(further, parameter, costs)
                for cost, entry in zip(costs.tolist(), entries, strict=True):
                    if is_biased[cost, column] or 1.5 * entry.stderr < self.table[cost][column].stderr:
                        verdict = Verdict(max(verdicts[cost, column], Verdict.NOISY))
                        reason = _SCORED if has_score[cost, column] else _REASONS[verdict]
                        self._replace(parameter, np.array([cost]), [entry], [reason])

    def _stand_ins(
        self, further: Replications, parameter: ModelSymbol, costs: np.ndarray
    ) -> list[Derivative]:
        """The derivatives of costs that IPA gets wrong."""
        exact = long_run_phantoms(self._job, further, parameter, costs)
        return exact or further.differences(parameter, costs)

    def _replications(self, differentiated: tuple[ModelSymbol, ...]) -> Replications:
        """In the earliest window that shows the rates of the long path, so that the start is forgotten there."""
        job, skipped = self._job, self._skipped
        usable = job.horizon - skipped
        early = Window(skipped if self._warmup_is_given else 0, _WINDOW_SHARE * usable)
        late = Window(skipped, min(max(2 * skipped, 3 * early.length), usable))
        # Paths cannot sample a recording, so each must see all of it.
        signals = {**job.program.declared.signals, **job.program.replaced}.values()
        is_recorded = any(isinstance(each, Trace) and each.times[-1] > early.length / 4 for each in signals)
        for window in () if is_recorded else (early, late):
            further = Replications(job, window, differentiated)
            if _agree(further.rates, self._path.rates):
                return further
        return Replications(job, Window(skipped, usable), differentiated)

    def _inherited(self, marks: np.ndarray) -> np.ndarray:
        """Marks on what each cost accrues, passed on to the final costs that read it."""
        return self._whole.sources @ marks

    def _worst(self, verdicts: np.ndarray) -> np.ndarray:
        worst = np.array([verdicts[sources].max(axis=0) for sources in self._whole.sources])
        worst[self._inherited(verdicts == Verdict.UNCHECKED) & (worst < Verdict.NOISY)] = Verdict.UNCHECKED
        return worst

    def _explain(self, verdicts: np.ndarray) -> None:
        for entries, row in zip(self.table, verdicts.tolist(), strict=True):
            for entry, verdict in zip(entries, row, strict=True):
                if verdict == Verdict.UNREACHED and entry.samples.any():
                    verdict = Verdict.CONTINUOUS  # Its final cost reads the parameter.
                entry.reason = _REASONS[Verdict.NO_JUMP_FOUND if verdict == Verdict.NOISY else verdict]

    def _replace(
        self, parameter: ModelSymbol, costs: np.ndarray, entries: list[Derivative], reasons: list[str]
    ) -> None:
        column = self._job.wrt.index(parameter)
        for cost, entry, reason in zip(costs.tolist(), entries, reasons, strict=True):
            entry.reason = f"{reason}; {entry.reason}"
            self.table[cost][column] = entry


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two sets of samples [sample, cost] may have the same means."""
    error = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (ours, theirs)))
    gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0))
    return bool((gap <= 3.5 * error + 1e-3 * np.abs(theirs.mean(axis=0))).all())
