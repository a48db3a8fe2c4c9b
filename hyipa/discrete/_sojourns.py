"""Finite, infinitesimal and smoothed perturbation analysis of a queue with no limit on its length."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.arrays import refuse_first
from hyipa.discrete._batches import batch_edges, job_mean
from hyipa.discrete._compiling import compiled
from hyipa.discrete._inputs import as_arrivals, per_job, positive
from hyipa.discrete._queue import run_queue, tie_width
from hyipa.display.text import listing, summary
from hyipa.errors import refuse
from hyipa.statistics import BatchMean
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike


@stored
@dataclass(frozen=True, repr=False, eq=False)
class Perturbation:
    """The nominal `departures` of the jobs, and the `change` in each."""

    departures: np.ndarray
    change: np.ndarray

    def to_pandas(self) -> pd.DataFrame:
        """A row for each job."""
        import pandas as pd

        return pd.DataFrame(vars(self))

    def __repr__(self) -> str:
        return listing(f"Finite perturbation of {len(self.change):,} jobs", vars(self))


@stored
@dataclass(frozen=True, repr=False)
class Sojourn:
    """A mean over jobs and its derivative.

    Attributes
    ----------
    value, derivative
        Each with `mean`, `stderr`, `low` and `high`.
    jobs, busy_periods
        How many the path has.
    """

    value: BatchMean
    derivative: BatchMean
    jobs: int
    busy_periods: int
    _name: str

    def __repr__(self) -> str:
        title = f"{self._name}: {self.jobs:,} jobs in {self.busy_periods:,} busy periods"
        return summary(
            title, ("", "mean"), [("value", repr(self.value)), ("derivative", repr(self.derivative))]
        )


def finite_perturbation(arrivals: ArrayLike, services: ArrayLike, service_change: ArrayLike) -> Perturbation:
    """How far each departure moves when the service times change, by any amount.

    With D_i = max(A_i, D_{i-1}) + S_i and the nominal I_i = A_i - D_{i-1}, exactly

        dD_i = dS_i + max(dD_{i-1} - I_i, 0) - max(-I_i, 0).

    Parameters
    ----------
    arrivals
        The sorted times A_i.
    services, service_change
        S_i and dS_i: one for each job, or one number for all.

    Returns
    -------
    Perturbation
        With the arrays `departures` and `change`.

    References
    ----------
    Wardi, Cassandras and Cao (2018), equation (2).
    """
    times, durations, backlog = _nominal(arrivals, services)
    steps = per_job("service_change", service_change, len(times), signed=True)
    fix = "That makes the job's service time negative. Give a smaller change."
    refuse_first("service_change", steps, durations + steps < -1e-12 * durations, fix)
    return Perturbation(times + np.maximum(backlog, 0) + durations, _departure_changes(backlog, steps))


def mean_sojourn(
    arrivals: ArrayLike,
    services: ArrayLike,
    *,
    service_derivative: ArrayLike | Callable[[np.ndarray], ArrayLike] = 1.0,
    batches: int = 20,
) -> Sojourn:
    """The mean time from arrival to departure, and its IPA derivative in a parameter of the service times.

    A job's derivative is the sum of dS_j/dθ over its busy period so far, its own included. Where a job
    arrives just as the server falls idle, this is the derivative for rising θ.

    Parameters
    ----------
    arrivals
        Sorted times.
    services
        One for each job, or one number for all.
    service_derivative
        dS/dθ: a number, one for each job, or a function of the service times. It is 1 if θ is added to
        every service time, and S/θ if θ scales them.
    batches
        The most batches to cut the path into, for the intervals.

    Returns
    -------
    Sojourn
        With `value` and `derivative`.

    References
    ----------
    Wardi, Cassandras and Cao (2018), equation (14), which leaves out the job's own term.
    """
    _, durations, backlog = _nominal(arrivals, services)
    slopes = _slopes(service_derivative, durations)
    values, derivatives = np.maximum(backlog, 0) + durations, _wait_derivatives(backlog, slopes) + slopes
    return _averaged("Mean sojourn", values, derivatives, backlog, batches)


def sojourn_tail(
    arrivals: ArrayLike,
    services: ArrayLike,
    threshold: float,
    *,
    density: Callable[[np.ndarray], ArrayLike],
    service_derivative: float | Callable[[np.ndarray], ArrayLike] = 1.0,
    batches: int = 20,
) -> Sojourn:
    """P(sojourn > threshold), and its derivative by smoothed perturbation analysis.

    The share of long sojourns is a step function of θ, so IPA gives 0. Given its wait W, a job's chance
    is 1 - F(t), with t = threshold - W and F the law of service. That is smooth. As dF/dθ = -f S', the
    derivative is the mean of f(t) (W' + S'(t)), counted as 0 where t <= 0.

    Service times must have a density, and be independent of each other and of the arrivals.

    Parameters
    ----------
    arrivals, services, batches
        As for `mean_sojourn`.
    threshold
        The sojourn to exceed.
    density
        The density f of the service times, as a function of an array.
    service_derivative
        S' = dS/dθ: a number, or a function of the service times, as in ``lambda s: s / theta``.

    Returns
    -------
    Sojourn
        With `value` and `derivative`.

    References
    ----------
    Wardi, Cassandras and Cao (2018), equation (18).
    """
    times, durations, backlog = _nominal(arrivals, services)
    threshold = positive("threshold", threshold)
    if not callable(density):
        fix = "Give a function of the service time, such as scipy.stats.expon(scale=2).pdf."
        raise refuse("`density`", f"is of type {type(density).__name__}. {fix}")
    if not callable(service_derivative) and np.ndim(service_derivative):
        fix = (
            "Smoothing needs it at service times that no job had. Give a function, as in lambda s: s / theta."
        )
        raise refuse("`service_derivative`", f"is an array. {fix}")
    derivatives = _wait_derivatives(backlog, _slopes(service_derivative, durations))
    left = threshold - np.maximum(backlog, 0)
    undecided = left > 0
    t = left[undecided]
    derivatives[undecided] += _slopes(service_derivative, t)
    derivatives[undecided] *= per_job("density", density(t), len(t))
    derivatives[~undecided] = 0
    is_long = durations > left + tie_width(times, durations)
    return _averaged(f"P(sojourn > {threshold:g})", is_long, derivatives, backlog, batches)


def _nominal(arrivals: Any, services: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times = as_arrivals(arrivals)
    durations = per_job("services", services, len(times))
    return times, durations, run_queue(times, durations, tie_width(times, durations)).backlog


def _slopes(given: Any, services: np.ndarray) -> np.ndarray:
    slopes = given(services) if callable(given) else given
    return per_job("service_derivative", slopes, len(services), signed=True)


def _averaged(
    name: str, values: np.ndarray, derivatives: np.ndarray, backlog: np.ndarray, batches: int
) -> Sojourn:
    edges, periods = batch_edges(backlog, batches), int(np.count_nonzero(backlog <= 0))
    return Sojourn(job_mean(values, edges), job_mean(derivatives, edges), len(backlog), periods, name)


@compiled
def _departure_changes(backlog: np.ndarray, steps: np.ndarray) -> np.ndarray:
    changes, change = np.empty(len(steps)), 0.0
    for i in range(len(steps)):
        # The rule, arranged so that a small change is not lost beside a long wait.
        carried = max(change, -backlog[i]) if backlog[i] > 0 else max(change + backlog[i], 0.0)
        changes[i] = change = carried + steps[i]
    return changes


@compiled
def _wait_derivatives(backlog: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    derivatives, carried = np.empty(len(slopes)), 0.0
    for i in range(len(slopes)):
        if backlog[i] < 0 or (backlog[i] == 0 and carried < 0):
            carried = 0.0
        derivatives[i] = carried
        carried += slopes[i]
    return derivatives
