"""What a larger buffer would have saved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hyipa.arrays import check_length, whole
from hyipa.discrete._compiling import compiled
from hyipa.discrete._inputs import as_arrivals, constant_services, per_job
from hyipa.discrete._queue import run_queue, tie_width
from hyipa.display.text import listing, summary
from hyipa.errors import refuse
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike


@stored
@dataclass(frozen=True, repr=False)
class BufferSensitivity:
    """The loss on one path, and how it depends on the size k of the buffer.

    Attributes
    ----------
    size, jobs, lost
        k, the number of arrivals, and how many were lost.
    loss
        L(k), the work lost: the service time s for each lost job.
    derivative
        The approximate IPA derivative, -s N.
    difference
        L(k + 1) - L(k), exactly.
    lossy_periods
        N, the number of busy periods with a loss.
    error_bound
        N_s / N, or 0 with no loss. `difference` lies from `derivative` to (1 - error_bound) times it.
    """

    size: int
    jobs: int
    lost: int
    loss: float
    derivative: float
    difference: float
    lossy_periods: int
    error_bound: float

    def __repr__(self) -> str:
        title = f"Buffer of {self.size:,}: {self.lost:,} of {self.jobs:,} jobs lost"
        names = ("loss", "derivative", "difference", "error_bound")
        rows = [(name, f"{getattr(self, name):.6g}") for name in names]
        return summary(f"{title}, in {self.lossy_periods:,} busy periods", ("", "value"), rows)


@stored
@dataclass(frozen=True, repr=False, eq=False)
class LossCurve:
    """For each of `sizes`, the number of jobs `lost`, and their work, the `loss`."""

    sizes: np.ndarray
    lost: np.ndarray
    loss: np.ndarray

    def to_pandas(self) -> pd.DataFrame:
        """A row for each size."""
        import pandas as pd

        return pd.DataFrame(vars(self))

    def __repr__(self) -> str:
        return listing("Loss by buffer size", vars(self))


def buffer_sensitivity(arrivals: ArrayLike, service: ArrayLike, size: int) -> BufferSensitivity:
    """The work that a G/D/1/k queue loses, its approximate derivative in k, and its exact difference.

    Approximate IPA reads the fluid model's derivative off the discrete path: -s N, for N busy periods with
    a loss. It overstates the saving by at most s N_s, where N_s of the N follow an idle time shorter than s.

    The exact difference follows the extra work δ that a buffer of k + 1 would hold. Idle time wears δ down.
    An arrival that finds work V adds m s to δ and -m s to the difference, where

        m = 1(V + δ <= k s) - 1(V <= (k - 1) s).

    Parameters
    ----------
    arrivals
        Sorted times, those of lost jobs included.
    service
        The service time s of every job.
    size
        The most jobs k in the system, the one in service included.

    Returns
    -------
    BufferSensitivity
        With `loss`, `derivative`, `difference` and `error_bound`.

    References
    ----------
    Wardi and Cassandras (2013), "Approximate IPA: trading unbiasedness for simplicity", Proposition 1. Their
    equation (10) for the difference is not exact, as δ can exceed s; the rule above replaces it.
    """
    times, size = as_arrivals(arrivals), whole("size", size, 1)
    services = constant_services(service, len(times))
    s, tie = float(services[0]), tie_width(times, services)
    lost, lossy, doubtful, saved = _count(*run_queue(times, services, tie, size), s, size, tie)
    bound = doubtful / lossy if lossy else 0.0
    return BufferSensitivity(size, len(times), lost, s * lost, s * -lossy, s * -saved, lossy, bound)


def loss_curve(arrivals: ArrayLike, services: ArrayLike, sizes: Iterable[int] | None = None) -> LossCurve:
    """The exact loss for every buffer size, from one record.

    A queue with a limit never holds more work than one without, so it is empty whenever that one is. Each
    size k therefore replays only those busy periods of the unlimited queue that hold more than k jobs.

    Parameters
    ----------
    arrivals
        Sorted times, those of lost jobs included.
    services
        One for each job, or one number for all.
    sizes
        The most jobs in the system, the one in service included. By default from 1 up to the first size
        that loses nothing, which on a long overloaded record is very many.

    Returns
    -------
    LossCurve
        With the arrays `sizes`, `lost` and `loss`.
    """
    times = as_arrivals(arrivals)
    durations = per_job("services", services, len(times))
    tie = tie_width(times, durations)
    backlog, present = run_queue(times, durations, tie)
    starts = np.flatnonzero(backlog <= 0)
    peaks = np.repeat(np.maximum.reduceat(present, starts) + 1, np.diff(starts, append=len(times)))
    wanted = np.arange(1, peaks.max() + 1) if sizes is None else _as_sizes(sizes)
    lost, loss = np.zeros(len(wanted), np.int64), np.zeros(len(wanted))
    for position in np.argsort(wanted):
        size = int(wanted[position])
        if not (overflows := peaks > size).all():
            times, durations, peaks = times[overflows], durations[overflows], peaks[overflows]
        if not len(times):
            break
        refused = durations[run_queue(times, durations, tie, size).present >= size]
        lost[position], loss[position] = len(refused), refused.sum()
    return LossCurve(wanted, lost, loss)


def _as_sizes(given: Iterable[int]) -> np.ndarray:
    if not np.iterable(given):
        raise refuse("`sizes`", f"is {given!r}. Give several, as in range(1, 21).")
    sizes = check_length("sizes", given)
    return np.array([whole(f"sizes[{i}]", size, 1) for i, size in enumerate(sizes)], np.int64)


@compiled
def _count(
    backlog: np.ndarray, present: np.ndarray, s: float, size: int, tie: float
) -> tuple[int, int, int, int]:
    """The jobs lost, N, N_s, and the jobs that one more place saves."""
    lost = lossy = doubtful = saved = 0
    has_lost = follows_closely = False
    # δ is left_over + extra * s. Counting the jobs keeps rounding out of a long busy period.
    left_over, extra = 0.0, 0
    for i in range(len(backlog)):
        if backlog[i] <= 0:
            left_over, extra = max(left_over + extra * s + backlog[i], 0.0), 0
            has_lost, follows_closely = False, -backlog[i] < s - tie
        is_lost = present[i] >= size
        if is_lost:
            lost += 1
            if not has_lost:
                lossy += 1
                doubtful += follows_closely
            has_lost = True
        fits_larger = max(backlog[i], 0.0) + left_over <= (size - extra) * s + tie
        gain = int(fits_larger) - int(not is_lost)
        extra += gain
        saved += gain
    return lost, lossy, doubtful, saved
