"""`estimate`: costs and gradients averaged over many paths."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.progress import progress_bar
from hyipa.display.tabular import Tabular
from hyipa.errors import IPAWarning, refuse, suggest, warn_user
from hyipa.gradients.differences import difference_samples, half_widths, size_of
from hyipa.gradients.pathwise import gradient_samples
from hyipa.model.automaton import Automaton
from hyipa.model.values import as_number
from hyipa.named import Named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.diagnosis import warn_of_doubts
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner
from hyipa.sampling.risk import Risk, RiskEstimate
from hyipa.sampling.runs import runner
from hyipa.statistics import Statistic, interval_text, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType


METHODS = ("ipa", "finite-difference")


_PATHS, _PILOT_PATHS, _MOST_PATHS = 1000, 200, 10**6


@stored
class Estimate(Tabular):
    """The result of `estimate`.

    Attributes
    ----------
    costs
        `costs["loss"]` has `.mean`, `.stderr`, `.low` and `.high` (95%), and `.samples`, one for each path.
    gradient
        `gradient["loss"]["theta"]` has the same for the derivative.
    paths, horizon, seed, method
        What gives this estimate again.
    """

    def __init__(
        self,
        job: Job,
        method: str,
        costs: np.ndarray,
        gradients: np.ndarray,
        derivatives: np.ndarray | None = None,
    ) -> None:
        self._derivatives = derivatives
        names, parameters = job.program.core.costs, [symbol.name for symbol in job.wrt]
        self._model_name = job.program.core.name
        self.paths, self.horizon, self.seed, self.method = len(costs), job.horizon, job.seed, method
        self.costs: dict[str, Statistic] = Named("cost", zip(names, map(Statistic, costs.T), strict=True))
        rows = (
            Named("parameter", zip(parameters, map(Statistic, gradients[:, k].T), strict=True))
            for k in range(len(names))
        )
        self.gradient: dict[str, dict[str, Statistic]] = Named("cost", zip(names, rows, strict=True))

    def to_pandas(self) -> pd.DataFrame:
        """The samples: a row for each path, and columns such as "loss" and "d loss/d theta"."""
        import pandas as pd

        return pd.DataFrame({name: each.samples for name, each in self._statistics()}).rename_axis("path")

    def risk(self, measure: Risk) -> RiskEstimate:
        """A `Quantile`, `TailMean` or `Distorted` of a cost, with its gradient, from these same paths."""
        if not isinstance(measure, Risk) or self._derivatives is None:
            raise refuse(
                "Estimate.risk", 'needs a measure such as hy.TailMean(cost, 0.95), and method="ipa".'
            )
        costs = self.costs[measure.cost]
        position = [each is costs for each in self.costs.values()].index(True)
        samples = measure._samples(costs.samples, self._derivatives[:, position], self._derivatives[:, -1])
        value, *slopes = map(Statistic, samples.T)
        return RiskEstimate(value, Named("parameter", zip(self.gradient[measure.cost], slopes, strict=True)))

    def _statistics(self) -> Iterable[tuple[str, Statistic]]:
        for cost, statistic in self.costs.items():
            yield cost, statistic
            yield from ((f"d {cost}/d {parameter}", each) for parameter, each in self.gradient[cost].items())

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        samples = "batches of one path, per unit of time" if self.method == "steady state" else "paths"
        title = f"{self._model_name}: {self.paths:,} {samples}, horizon {self.horizon:g}, seed {self.seed}"
        if self.method == "finite-difference":
            title += ", by finite differences"
        rows = [
            (name, mean_text(each), f"{each.stderr:.2g}", interval_text(each))
            for name, each in self._statistics()
        ]
        headings = ("", "mean", "std. error", "95% interval")
        return titled_table(title, headings, rows, if_empty="The model has no cost.")


def estimate(
    model: Automaton,
    horizon: float,
    *,
    paths: int | None = None,
    precision: float | None = None,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    method: str = "ipa",
    step: float | Mapping[Any, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean of each cost, and its gradient, from independent paths.

    The gradient is the mean of the sample derivatives, plus a likelihood-ratio term for every discrete
    draw whose probabilities depend on a parameter. It is biased if a sample cost jumps as a parameter
    moves; `check` tells whether it does.

    Parameters
    ----------
    paths
        How many paths to run: 1000 by default. With `precision`, the most: a million by default.
    precision
        Add paths until each 95% half-interval is within this share of its cost or, for a derivative, of the
        largest entry of that cost's gradient, each parameter counted in units of its own size.
    method
        "ipa", or "finite-difference": central differences on common random numbers, which need two more
        runs for each parameter but do not mind jumps.
    step
        The half-width of those differences, for all parameters or as `{parameter: half-width}`. By default
        it is 1% of each parameter, or a millionth if the model has no draw.
    workers
        How many threads to use: by default one for each core. The result does not depend on it.
    executor
        A `dask.distributed.Client` or a `concurrent.futures` executor to run the paths on, with the same result.
    progress
        Whether to show a progress bar on standard error.

    The other parameters are those of `simulate`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    if method not in METHODS:
        raise refuse("`method`", f"is {method!r}. {suggest(method, METHODS)}")
    if method == "ipa" and step is not None:
        raise refuse("`step`", 'is given, but IPA takes no step. Add method="finite-difference".')
    if precision is not None and not 0 < as_number(precision, "`precision`") < 1:
        raise refuse("`precision`", f"is {precision}. Give a share between 0 and 1, such as 0.01.")
    most = as_count(paths, "paths") if paths is not None else _PATHS if precision is None else _MOST_PATHS
    count = most if precision is None else min(_PILOT_PATHS, most)
    while True:
        with progress_bar(count * (1 if method == "ipa" else 1 + 2 * len(job.wrt)), shown=progress) as report:
            result, outcomes = _estimate(job, count, method, step, runner(workers, executor, report))
        if precision is None or (excess := _width(job, result) / precision) <= 1:
            break
        if count == most:
            warn_user(
                f"After {most:,} paths the precision is {excess * precision:.2g}, not {precision:g}. Allow more paths; "
                "a mean near 0 is never precise relative to itself.",
                IPAWarning,
            )
            break
        # The next count aims past what is needed, so paths are seldom run more than twice.
        count = min(math.ceil(count * min(max(1.1 * excess**2, 1.5), 100)), most)
    warn_of_doubts(outcomes)
    return result


def _estimate(job: Job, count: int, method: str, step: Any, run: Runner) -> tuple[Estimate, Outcomes]:
    if method == "ipa":
        outcomes = run(job, count)
        return Estimate(
            job, method, outcomes.costs, gradient_samples(outcomes), outcomes.derivatives
        ), outcomes
    slopes = difference_samples(job, half_widths(job, step), lambda each: run(each, count))
    outcomes = run(job.changed(wrt=()), count)
    samples = np.moveaxis(np.reshape(slopes, (len(slopes), *outcomes.costs.shape)), 0, -1)
    return Estimate(job, method, outcomes.costs, samples), outcomes


def _width(job: Job, result: Estimate) -> float:
    """The widest half-interval, relative to its cost or to the largest entry of its cost's gradient."""
    sizes, widest = np.array([size_of(job, parameter) for parameter in job.wrt]), 0.0
    for cost, statistic in result.costs.items():
        for group, weights in (([statistic], 1.0), (list(result.gradient[cost].values()), sizes)):
            means = weights * np.array([each.mean for each in group])
            halves = weights * np.array([each.high - each.mean for each in group])
            if halves.any():
                widest = max(widest, halves.max() / (np.abs(means).max() + 1e-300))
    return min(widest, 1e100)
