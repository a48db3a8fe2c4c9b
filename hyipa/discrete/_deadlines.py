"""How loss and missed deadlines depend on the size of a buffer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hyipa.arrays import whole
from hyipa.discrete._batches import batch_edges
from hyipa.discrete._compiling import compiled
from hyipa.discrete._inputs import as_arrivals, constant_services, per_job, positive
from hyipa.discrete._queue import run_queue, tie_width
from hyipa.display.numbers import rounded
from hyipa.display.text import summary
from hyipa.statistics import BatchMean, batch_mean
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

_COSTS = ("loss", "late", "lateness")
_LOSS, _LATE, _LATENESS = range(3)
_VALUE, _FLUID, _SHIFT = range(3)


@stored
@dataclass(frozen=True)
class Cost:
    """A cost per arrival, and three measures of what one more place in the buffer adds to it.

    Attributes
    ----------
    value
        The cost.
    derivative
        The fluid model's derivative, read off the discrete path.
    shift
        The change if each busy period with a loss had served one more job from its first loss on.
    difference
        The exact change, from replaying the record with one more place.
    """

    value: BatchMean
    derivative: BatchMean
    shift: BatchMean
    difference: BatchMean


@stored
@dataclass(frozen=True, repr=False)
class DeadlineSensitivity:
    """The costs of a buffer of `size` over a record of `jobs` arrivals.

    Attributes
    ----------
    loss, late
        The shares of arrivals that are lost, and that leave after their deadline.
    lateness
        The total time past deadlines, over the number of arrivals.
    """

    size: int
    jobs: int
    loss: Cost
    late: Cost
    lateness: Cost

    def to_pandas(self) -> pd.DataFrame:
        """The means, with a row for each cost."""
        import pandas as pd

        return pd.DataFrame(self._measures()).map(float).T

    def _measures(self) -> dict[str, dict[str, BatchMean]]:
        return {name: vars(getattr(self, name)) for name in _COSTS}

    def __repr__(self) -> str:
        rows = [
            (name, *(rounded(each.mean, each.stderr) for each in measures.values()))
            for name, measures in self._measures().items()
        ]
        return summary(
            f"Buffer of {self.size:,}: means over {self.jobs:,} jobs", ("", *vars(self.loss)), rows
        )


def deadline_sensitivity(
    arrivals: ArrayLike,
    service: ArrayLike,
    size: int,
    deadlines: ArrayLike,
    *,
    rates: ArrayLike | None = None,
    damping: float = 0.2,
    batches: int = 20,
) -> DeadlineSensitivity:
    """Loss and missed deadlines in a G/D/1/k queue, and what one more place would change.

    Let T be the time from the first arrival to the last, and call a busy period filled once it has held
    k jobs. The fluid derivatives are:

    - of `loss`, minus the busy periods with a loss, over the number of arrivals;
    - of `late`, (1/T) sum 1 / (c + |α - 1/s|) over the jobs admitted after the period filled that are late
      when the one before was not, or the reverse;
    - of `lateness`, s/T times the total time from each late admission in a filled period to the next
      admission.

    The derivative of `late` can be many times the true difference. `shift` is much nearer: it adds s to the
    sojourn of each job admitted after a loss in its busy period, and sums the changes in cost.

    Parameters
    ----------
    arrivals, service, size
        As for `buffer_sensitivity`.
    deadlines
        The longest sojourn that is not late: one for each job, or one number for all.
    rates
        The arrival rate α at each arrival, or one for all. By default 1 over the latest interarrival time.
    damping
        The constant c, in jobs per unit of time. It and `rates` affect `late.derivative` alone.
    batches
        The most batches to cut the path into, for the intervals.

    Returns
    -------
    DeadlineSensitivity
        With `loss`, `late` and `lateness`. Each has `value`, `derivative`, `shift` and `difference`, and each
        of those `mean`, `stderr`, `low` and `high`.

    References
    ----------
    Cassandras, Wardi, Panayiotou and Yao (2010), equation (64) and Lemma 4.4, here both divided by T.
    `shift` is not theirs.
    """
    times, size = as_arrivals(arrivals), whole("size", size, 1)
    count, damping = len(times), positive("damping", damping)
    services, limits = constant_services(service, count), per_job("deadlines", deadlines, count)
    if rates is None:
        with np.errstate(divide="ignore", over="ignore"):
            alpha = 1 / np.diff(times, prepend=-np.inf)
    else:
        alpha = per_job("rates", rates, count)
    s, tie = float(services[0]), tie_width(times, services)
    nominal, larger = (run_queue(times, services, tie, k) for k in (size, size + 1))
    edges = batch_edges(nominal.backlog, batches)
    sums, larger_sums = (
        _sum_terms(times, *seen, limits, alpha, edges, s, k, damping, tie)
        for seen, k in ((nominal, size), (larger, size + 1))
    )
    jobs, spans = np.diff(edges), np.diff(times[np.minimum(edges, count - 1)])
    costs = (
        Cost(
            value=batch_mean(sums[cost, _VALUE], jobs),
            derivative=batch_mean(sums[cost, _FLUID], jobs if cost == _LOSS else spans),
            shift=batch_mean(sums[cost, _SHIFT], jobs),
            difference=batch_mean(larger_sums[cost, _VALUE] - sums[cost, _VALUE], jobs),
        )
        for cost in (_LOSS, _LATE, _LATENESS)
    )
    return DeadlineSensitivity(size, count, *costs)


@compiled
def _sum_terms(
    arrivals: np.ndarray,
    backlog: np.ndarray,
    present: np.ndarray,
    deadlines: np.ndarray,
    rates: np.ndarray,
    edges: np.ndarray,
    s: float,
    size: int,
    damping: float,
    tie: float,
) -> np.ndarray:
    """Sums indexed by cost, measure and batch."""
    sums = np.zeros((3, 3, len(edges) - 1))
    filled = has_lost = was_late = False
    previous = arrivals[0]
    for batch in range(len(edges) - 1):
        for i in range(edges[batch], edges[batch + 1]):
            if present[i] >= size:
                sums[_LOSS, _VALUE, batch] += 1
                if not has_lost:
                    sums[_LOSS, _FLUID, batch] -= 1
                    sums[_LOSS, _SHIFT, batch] -= 1
                has_lost = True
                continue
            if filled and was_late:
                sums[_LATENESS, _FLUID, batch] += s * (arrivals[i] - previous)
            if backlog[i] <= 0:
                filled = has_lost = False
            overdue = max(backlog[i], 0.0) + s - deadlines[i]
            is_late = overdue > tie
            if is_late:
                sums[_LATE, _VALUE, batch] += 1
                sums[_LATENESS, _VALUE, batch] += overdue
            if filled and is_late != was_late:
                sums[_LATE, _FLUID, batch] += 1 / (damping + abs(rates[i] - 1 / s))
            if has_lost and overdue + s > tie:
                sums[_LATE, _SHIFT, batch] += not is_late
                sums[_LATENESS, _SHIFT, batch] += min(overdue + s, s)
            filled = filled or present[i] + 1 == size
            was_late, previous = is_late, arrivals[i]
    return sums
