"""Random arrivals and service times."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.discrete._inputs import per_job, positive
from hyipa.display.text import listing
from hyipa.errors import refuse
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd

_MOST_DRAWS = 10**8
_FIRST_DRAWS = 1024


@stored
@dataclass(frozen=True, repr=False, eq=False)
class Jobs:
    """Simulated jobs.

    Attributes
    ----------
    arrivals, services
        When each job comes, and how long it is served.
    rates
        The Poisson rate at each arrival, or None if `interarrival` was given.
    """

    arrivals: np.ndarray
    services: np.ndarray
    rates: np.ndarray | None

    def to_pandas(self) -> pd.DataFrame:
        """A row for each job."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def __repr__(self) -> str:
        return listing(f"{len(self.arrivals):,} jobs", self._columns())


def draw_jobs(
    horizon: float,
    *,
    service: Any,
    rate: Any = None,
    every: Any = None,
    interarrival: Any = None,
    rng: Any = None,
) -> Jobs:
    """Draw the jobs that arrive from time 0 to `horizon`.

    A law is a number, a SciPy distribution such as ``scipy.stats.expon(scale=2)``, or a function
    ``(generator, count)`` that returns so many draws. Each law has its own stream, so under one integer seed
    a change of `service` leaves the arrivals as they were.

    Parameters
    ----------
    horizon
        No job arrives later.
    service
        The law of the service times.
    rate
        The rate of Poisson arrivals: a number or, with `every`, a law.
    every
        The law of the times after which `rate` is redrawn.
    interarrival
        In place of `rate`, the law of the times between arrivals.
    rng
        A seed, or anything else that `numpy.random.default_rng` takes.

    Returns
    -------
    Jobs
        With the arrays `arrivals`, `services` and `rates`.
    """
    horizon = positive("horizon", horizon)
    if (rate is None) == (interarrival is None):
        found = "neither `rate` nor" if rate is None else "both `rate` and"
        raise refuse("draw_jobs", f"was given {found} `interarrival`. Give one of them.")
    if every is not None and rate is None:
        raise refuse("`every`", "says when `rate` is redrawn. Give `rate` in place of `interarrival`.")
    for_gaps, for_services, for_rates, for_changes = _streams(rng)
    if rate is None:
        arrivals, rates = _renewals("interarrival", interarrival, horizon, for_gaps), None
    else:
        if every is None and not isinstance(rate, numbers.Real):
            raise refuse("`rate`", "is not a number. Give one, or say with `every` when to redraw it.")
        changes = np.empty(0) if every is None else _renewals("every", every, horizon, for_changes)
        levels = _draw("rate", rate, len(changes) + 1, for_rates)
        arrivals, rates = _poisson(np.r_[0.0, changes, horizon], levels, for_gaps)
    return Jobs(arrivals, _draw("service", service, len(arrivals), for_services), rates)


def _streams(rng: Any) -> list[np.random.Generator]:
    try:
        seed = np.random.default_rng(rng).integers(2**63, size=2)
    except (TypeError, ValueError):
        fix = "Give a whole number from 0 up, a numpy.random.Generator, or None."
        raise refuse("the seed `rng`", f"is {rng!r}. {fix}") from None
    return np.random.default_rng(seed).spawn(4)


def _draw(name: str, law: Any, count: int, generator: np.random.Generator) -> np.ndarray:
    if isinstance(law, numbers.Real):
        return per_job(name, law, count)
    if hasattr(law, "rvs"):
        drawn = law.rvs(size=count, random_state=generator)
    elif hasattr(law, "sample") and hasattr(law, "icdf"):
        drawn = law.sample(count, rng=generator)
    elif callable(law):
        drawn = law(generator, count)
    else:
        fix = "Give a number, a law such as scipy.stats.expon(scale=2), or a function (generator, count)."
        raise refuse(f"`{name}`", f"is of type {type(law).__name__}. {fix}")
    if np.shape(drawn) != (count,):
        raise refuse(
            f"`{name}`", f"drew shape {np.shape(drawn)} when asked for {count}. Return `count` draws."
        )
    return per_job(name, drawn, count)


def _renewals(name: str, law: Any, horizon: float, generator: np.random.Generator) -> np.ndarray:
    if isinstance(law, numbers.Real):
        gap = positive(name, law)
        _limit(name, horizon / gap)
        # Multiples do not drift as a running sum does, and 3 * 0.1 counts as within 0.3.
        return np.minimum(gap * np.arange(1, int(horizon / gap * (1 + 1e-15)) + 1), horizon)
    parts, now, count = [], 0.0, _FIRST_DRAWS
    while now <= horizon:
        parts.append(now + np.cumsum(_draw(name, law, count, generator)))
        now, count = float(parts[-1][-1]), 2 * count
        if count > 256 * _FIRST_DRAWS:
            _limit(name, sum(map(len, parts)) * horizon / now if now else np.inf)
    times = np.concatenate(parts)
    return times[times <= horizon]


def _limit(name: str, expected: float) -> None:
    if expected > _MOST_DRAWS:
        problem = f"calls for about {expected:.2g} draws, and the limit is {_MOST_DRAWS:.0e}."
        raise refuse(f"`{name}`", f"{problem} Check its units, or shorten the horizon.")


def _poisson(
    edges: np.ndarray, levels: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Map a process of rate 1 through the inverse of the integrated rate."""
    integral = np.r_[0.0, np.cumsum(levels * np.diff(edges))]
    unit = _renewals("rate", lambda g, count: g.standard_exponential(count), integral[-1], generator)
    piece = np.searchsorted(integral[1:], unit)
    rates = levels[piece]
    return np.minimum(edges[piece] + (unit - integral[piece]) / rates, edges[piece + 1]), rates
