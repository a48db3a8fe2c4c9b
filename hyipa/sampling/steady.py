"""`steady_state`: long-run averages and their gradients from one path."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyipa import arrays
from hyipa.display.progress import progress_bar
from hyipa.errors import IPAWarning, refuse, warn_user
from hyipa.gradients.drift import DriftWatch
from hyipa.gradients.long_run import LongRunGradient
from hyipa.gradients.long_run_soundness import LongPath
from hyipa.gradients.methods import check_method
from hyipa.model.automaton import Automaton
from hyipa.model.values import as_number
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.frozen_rates import warn_of_frozen_rates
from hyipa.runtime.job import Job
from hyipa.sampling.continuing import ContinuingPath
from hyipa.sampling.estimation import Estimate
from hyipa.statistics import Statistic


def steady_state(
    model: Automaton,
    horizon: float,
    *,
    warmup: float | None = None,
    batches: int = 30,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    method: str = "auto",
    progress: bool = False,
) -> Estimate:
    """Estimate each cost per unit of time in the long run, and its gradient, from one path.

    A cost that is a ratio of others, such as total sojourn over jobs served, becomes the ratio of their rates.
    A charge made once, at the end, counts for nothing in the long run.

    Parameters
    ----------
    warmup
        The time at the start that is left out: by default a tenth of the horizon.
    batches
        The rest is cut into this many equal spans, whose means give the intervals. The result's `samples` are
        those means or, for a ratio, its jackknife pseudo-values.
    method
        "auto" keeps the path's sample derivative where that is sound. Where a parameter stretches time, sets a
        probability or makes a cost jump, the entry comes from further paths, and has 30 samples.
        "ipa" and "finite-difference" take the one estimator for every entry.

    The other parameters are those of `simulate`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    check_method(method)
    count = arrays.whole("batches", as_count(batches, "batches", least=2), 2, arrays.MOST_RESULTS)
    skipped = job.horizon / 10 if warmup is None else as_number(warmup, "`warmup`")
    if not 0 <= skipped < job.horizon or not job.program.core.costs:
        raise refuse(
            "`warmup`", f"is {skipped:g}. Give 0 or more, below the horizon, on a model with a cost."
        )
    path = _long_path(job.without_integers(), np.linspace(skipped, job.horizon, count + 1).tolist(), progress)
    warn_of_frozen_rates(job)
    costs, gradients = path.costs.samples(path.rates, path.slopes)
    own = slice(-len(job.program.core.costs), None)
    is_unsettled = _warn_of_memory(costs[:, own], list(job.program.core.costs))
    gradient = LongRunGradient(path, gradients, skipped, warmup is not None)
    if method == "finite-difference":
        gradient.take_differences()
    elif method == "ipa" or (is_unsettled and job.program.core.streams):
        gradient.keep_ipa("as asked" if method == "ipa" else "the path has not settled")
    elif path.job.wrt:
        gradient.choose()
    gradient.warn_of_doubts()
    means = list(map(Statistic, costs.T[own]))
    return Estimate(job, "steady state", means, gradient.with_integers(job.wrt)[own])


def _long_path(job: Job, ends: list[float], progress: bool) -> LongPath:
    """`ends` are those of the warm-up and of each batch."""
    path, readings = ContinuingPath(job), []
    watch = DriftWatch(path.job)
    with progress_bar(len(ends), shown=progress, unit="batches") as report:
        for end in ends:
            readings.append(path.advance(end, watch=watch))
            if report is not None:
                report(len(readings))
    span = (ends[-1] - ends[0]) / (len(ends) - 1)
    rates = np.diff([each.costs[0] for each in readings], axis=0) / span
    slopes = np.diff([each.derivatives[0, :-1] for each in readings], axis=0) / span
    return LongPath(path.job, path.costs, rates, slopes, readings[-1], watch)


def _warn_of_memory(costs: np.ndarray, names: list[str]) -> bool:
    """Batch means give honest intervals only if one batch has forgotten the one before."""
    centred = costs - costs.mean(axis=0)
    varies = np.abs(centred).max(axis=0) > 1e-9 * np.abs(costs).max(axis=0)
    likeness = (centred[1:] * centred[:-1]).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-300)
    if (alike := varies & (likeness > 3.5 / np.sqrt(len(costs)))).any():
        warn_user(
            f"Successive batches of cost {names[alike.argmax()]!r} are alike, so the intervals are too narrow. "
            "The model may be unstable, or need a longer horizon or warm-up.",
            IPAWarning,
        )
    return bool(alike.any())
