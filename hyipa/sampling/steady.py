"""`steady_state`: long-run averages and their gradients from one path."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyipa import arrays
from hyipa.display.progress import progress_bar
from hyipa.errors import IPAWarning, refuse, warn_user
from hyipa.gradients.derivative import IPA, Derivative
from hyipa.model.automaton import Automaton
from hyipa.model.values import as_number
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.diagnosis import warn_of_doubts
from hyipa.runtime.frozen_rates import warn_of_frozen_rates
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
    progress: bool = False,
) -> Estimate:
    """Estimate each cost per unit of time in the long run, and its gradient, from one path.

    A cost that is a ratio of others, such as total sojourn over jobs served, becomes the ratio of their rates.

    Parameters
    ----------
    warmup
        The time at the start that is left out: by default a tenth of the horizon.
    batches
        The rest is cut into this many equal spans, whose means give the intervals. The result's `samples` are
        those means or, for a ratio, its jackknife pseudo-values.

    The other parameters are those of `simulate`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    count = arrays.whole("batches", as_count(batches, "batches", least=2), 2, arrays.MOST_RESULTS)
    skipped = job.horizon / 10 if warmup is None else as_number(warmup, "`warmup`")
    if not 0 <= skipped < job.horizon or not job.program.core.costs:
        raise refuse(
            "`warmup`", f"is {skipped:g}. Give 0 or more, below the horizon, on a model with a cost."
        )
    path, readings = ContinuingPath(job), []
    with progress_bar(count + 1, shown=progress, unit="batches") as report:
        for end in np.linspace(skipped, job.horizon, count + 1).tolist():
            readings.append(path.advance(end))
            if report is not None:
                report(len(readings))
    warn_of_frozen_rates(job)
    warn_of_doubts(readings[-1])
    if readings[-1].derivatives[0, -1].any():
        problem = "A probability depends on a parameter, and one path has no likelihood-ratio term for it."
        warn_user(f"{problem} The gradient leaves that effect out; use estimate on many paths.", IPAWarning)
    span = (job.horizon - skipped) / count
    rates = np.diff([each.costs[0] for each in readings], axis=0) / span
    slopes = np.diff([each.derivatives[0, :-1] for each in readings], axis=0) / span
    whole = path.per_unit_time(rates.mean(axis=0), slopes.mean(axis=0))
    without = path.per_unit_time(*((each.sum(axis=0) - each) / (count - 1) for each in (rates, slopes)))
    costs, gradients = (count * a - (count - 1) * b for a, b in zip(whole, without, strict=True))
    _warn_of_memory(costs, list(job.program.core.costs))
    entries = [[Derivative(each, IPA, "unchecked") for each in row.T] for row in np.moveaxis(gradients, 1, 0)]
    return Estimate(job, "steady state", list(map(Statistic, costs.T)), entries)


def _warn_of_memory(costs: np.ndarray, names: list[str]) -> None:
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
