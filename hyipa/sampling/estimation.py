"""`estimate`: costs and gradients averaged over many paths."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.progress import progress_bar
from hyipa.display.tabular import Tabular
from hyipa.errors import IPAWarning, refuse, warn_user
from hyipa.gradients.derivative import DIFFERENCES, IPA, Derivative
from hyipa.gradients.differences import size_of
from hyipa.gradients.hessian import hessian_of, label
from hyipa.gradients.methods import Gradient, check_method, gradient_of
from hyipa.gradients.undefined import warn_of_undefined
from hyipa.model.automaton import Automaton
from hyipa.model.values import as_number
from hyipa.named import Named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.job import Job
from hyipa.sampling.risk import UNDEFINED_RISK, Risk, RiskEstimate, differenced
from hyipa.sampling.runs import runner
from hyipa.statistics import Statistic, interval_text, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType


_PATHS, _PILOT_PATHS, _MOST_PATHS = 1000, 200, 10**6
_NO_COST = "The model has no cost."


@stored
class Estimate(Tabular):
    """The result of `estimate`.

    Attributes
    ----------
    costs
        `costs["loss"]` has `.mean`, `.stderr`, `.low` and `.high` (95%), and `.samples`, one for each path.
    gradient
        `gradient["loss"]["theta"]` has the same for the derivative, with the `.method` that gave it and the
        `.reason`.
    hessian
        `hessian["loss"]["theta"]["beta"]` has the same for a second derivative. None unless it was asked for.
    paths, horizon, seed, method
        What gives this estimate again.
    """

    def __init__(
        self,
        job: Job,
        method: str,
        costs: list[Statistic],
        gradient: list[list[Derivative]],
        derivatives: np.ndarray | None = None,
        paths: int | None = None,
        undefined: dict[str, int] | None = None,
        workers: int | None = None,
    ) -> None:
        self._undefined, self._is_exact = undefined or {}, False
        self._derivatives, self._model_name = derivatives, job.program.core.name
        self._integers = tuple(symbol.name for symbol in job.integers)
        names, parameters = job.program.core.costs, [symbol.name for symbol in job.wrt]
        self.paths = len(costs[0].samples) if paths is None else paths
        self.horizon, self.seed, self.method = job.horizon, job.seed, method
        self.costs: dict[str, Statistic] = Named("cost", zip(names, costs, strict=True))
        rows = (Named("parameter", zip(parameters, row, strict=True)) for row in gradient)
        self.gradient: dict[str, dict[str, Derivative]] = Named("cost", zip(names, rows, strict=True))
        self.hessian: dict[str, dict[str, dict[str, Derivative]]] | None = None
        # `risk` runs the model again for the entries that are not IPA's.
        is_all_ipa = all(entry.method == IPA for row in gradient for entry in row)
        self._job, self._workers = None if is_all_ipa else job.without_integers(), workers

    def to_pandas(self) -> pd.DataFrame:
        """The samples: a row for each path, and columns such as "loss" and "d loss/d theta"."""
        import pandas as pd

        columns = {name: pd.Series(each.samples) for name, each in self._statistics()}
        return pd.DataFrame(columns).rename_axis("path")

    def risk(self, measure: Risk) -> RiskEstimate:
        """A `Quantile`, `TailMean` or `Distorted` of a cost, with its gradient in the real parameters.

        The value comes from these same paths, and so does each derivative whose entry in `gradient` is IPA's.
        For any other, the model is run again on this machine, and the measure is differenced with a step
        chosen from the data.
        """
        if not isinstance(measure, Risk):
            raise refuse("Estimate.risk", "needs a measure such as hy.TailMean(cost, 0.95).")
        if self.method == "steady state":
            raise refuse(
                "Estimate.risk", "needs independent paths, and a steady state has one. Use estimate."
            )
        costs = self.costs[measure.cost]
        entries = {
            name: each for name, each in self.gradient[measure.cost].items() if name not in self._integers
        }
        position = [each is costs for each in self.costs.values()].index(True)
        if list(self.costs)[position] in self._undefined:
            raise refuse("Estimate.risk", UNDEFINED_RISK)
        if self._derivatives is not None:
            slopes, scores = self._derivatives[:, position], self._derivatives[:, -1]
        elif self._job is not None or not entries:
            slopes = scores = np.zeros((self.paths, len(entries)))
        else:
            raise refuse(
                "Estimate.risk", "needs the model, which this stored result lacks. Run estimate again."
            )
        value, *columns = measure._samples(costs.samples, slopes, scores).T
        gradient: dict[str, Derivative] = Named("parameter")
        for column, (name, entry) in enumerate(entries.items()):
            if self._job is None or entry.method == IPA:
                gradient[name] = Derivative(columns[column], IPA, getattr(entry, "reason", "unchecked"))
            else:
                run = runner(self._workers, None)
                gradient[name] = differenced(measure, self._job, position, column, entry, run)
        return RiskEstimate(Statistic(value), gradient)

    def _keep_one_path(self) -> None:
        """Of a model with nothing random, whose paths are all the same."""
        self.paths = 1
        for cost, row in self.gradient.items():
            self.costs[cost] = Statistic(self.costs[cost].samples[:1])
            row.update({name: Derivative(e.samples[:1], e.method, e.reason) for name, e in row.items()})

    def _statistics(self) -> Iterable[tuple[str, Statistic]]:
        for cost, statistic in self.costs.items():
            yield cost, statistic
            yield from ((f"d {cost}/d {parameter}", each) for parameter, each in self.gradient[cost].items())
            for position, (first, row) in enumerate(self.hessian[cost].items() if self.hessian else ()):
                yield from ((label(cost, first, second), row[second]) for second in list(row)[position:])

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        if self._is_exact:
            title = f"{self._model_name}: one path, as nothing is random, horizon {self.horizon:g}"
            values = [
                (name, f"{x.mean + 0.0:.10g}", getattr(x, "_source", "")) for name, x in self._statistics()
            ]
            return titled_table(title, ("", "value", "estimator"), values, names=(0, 2), if_empty=_NO_COST)
        samples = "batches of one path, per unit of time" if self.method == "steady state" else "paths"
        title = f"{self._model_name}: {self.paths:,} {samples}, horizon {self.horizon:g}, seed {self.seed}"
        if self.method == "finite-difference":
            title += ", by finite differences"
        rows = [
            (name, mean_text(each), f"{each.stderr:.2g}", interval_text(each), getattr(each, "_source", ""))
            for name, each in self._statistics()
        ]
        headings = ("", "mean", "std. error", "95% interval", "estimator")
        notes = [
            f"{name} is 0/0 on {count:,} paths, which are left out."
            for name, count in self._undefined.items()
        ]
        return titled_table(title, headings, rows, names=(0, 4), if_empty=_NO_COST, notes=notes)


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
    method: str = "auto",
    step: float | Mapping[Any, float] | None = None,
    hessian: bool = False,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean of each cost, and its gradient, from independent paths.

    Where a sample cost jumps as a parameter moves, or its derivatives say little, IPA is replaced by an
    estimator that is sound. Each entry of the gradient says which gave it, and why.

    Parameters
    ----------
    paths
        How many paths to run: 1000 by default. With `precision`, the most: a million by default.
    precision
        Add paths until each 95% half-interval is within this share of its cost or, for a derivative, of the
        largest entry of that cost's gradient, each parameter counted in units of its own size.
    method
        "auto" chooses for each entry. "ipa" is the mean sample derivative, with a likelihood-ratio term for each
        discrete draw, and no test for bias. "finite-difference" takes central differences on common random numbers.
    step
        The half-width of those differences, for all parameters or as `{parameter: half-width}`. By default
        it is 1% of each parameter where the paths show that to suit, or a millionth if the model has no draw.
    hessian
        Whether to estimate second derivatives in the real parameters too, by differences of IPA's derivatives
        where those are sound, and else of the cost. Their steps come from the data: `step` and `precision`
        concern the gradient alone.
    workers
        How many threads to use: by default one for each core. The result does not depend on it.
    executor
        A `dask.distributed.Client` or a `concurrent.futures` executor to run the paths on, with the same result.
    progress
        Whether to show a progress bar on standard error.

    The other parameters are those of `simulate`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    check_method(method, step)
    if precision is not None and not 0 < as_number(precision, "`precision`") < 1:
        raise refuse("`precision`", f"is {precision}. Give a share between 0 and 1, such as 0.01.")
    most = as_count(paths, "paths") if paths is not None else _PATHS if precision is None else _MOST_PATHS
    count, thrift = most if precision is None else min(_PILOT_PATHS, most), 1.0
    while True:
        runs = 1 + 2 * len(job.wrt) if method == "finite-difference" else 1
        with progress_bar(count * runs, shown=progress) as report:
            found = gradient_of(job, count, runner(workers, executor, report), method, step, thrift=thrift)
        if precision is None or (excess := _relative_width(job, found) / precision) <= 1:
            break
        if count == most:
            warn_user(
                f"After {most:,} paths the precision is {excess * precision:.2g}, not {precision:g}. Allow more paths; "
                "a mean near 0 is never precise relative to itself.",
                IPAWarning,
            )
            break
        # The next count aims past what is needed, so paths are seldom run more than twice.
        # Differences gain less from more paths, since their step narrows.
        is_narrowing = method == "auto" and any(
            e.method == DIFFERENCES for row in found.derivatives for e in row
        )
        growth = 1.1 * excess ** (2.3 if is_narrowing else 2)
        count, earlier = min(math.ceil(count * min(max(growth, 1.5), 100)), most), count
        thrift = min(4 * thrift * (_width_of_slopes(job, found) / precision) ** 2 * earlier / count, 1.0)
    found.warn_of_doubts()
    warn_of_undefined(found.undefined, count)
    derivatives = None if method == "finite-difference" else found.outcomes.derivatives
    result = Estimate(
        job, method, found.costs, found.derivatives, derivatives, count, found.undefined, workers
    )
    result._is_exact = paths is None and not job.program.core.streams
    if hessian:
        result.hessian = _named_hessian(
            job.without_integers(), hessian_of(job, method, found, runner(workers, executor))
        )
    return result


def _named_hessian(
    job: Job, matrices: list[list[list[Derivative]]]
) -> dict[str, dict[str, dict[str, Derivative]]]:
    def by_parameter(values: Iterable[Any]) -> dict[str, Any]:
        return Named("parameter", zip((symbol.name for symbol in job.wrt), values, strict=True))

    named = (by_parameter(map(by_parameter, matrix)) for matrix in matrices)
    return Named("cost", zip(job.program.core.costs, named, strict=True))


def _relative_width(job: Job, found: Gradient) -> float:
    """The widest half-interval, relative to its cost or to the largest entry of its cost's gradient."""
    widest = _width_of_slopes(job, found)
    for cost, is_random in zip(found.costs, job.influence.is_random, strict=True):
        if is_random and not cost.samples.any():
            return 1e100  # It may be too rare to have been seen yet.
        widest = min(max(widest, _relative_to_largest([cost], np.ones(1))), 1e100)
    return widest


def _width_of_slopes(job: Job, found: Gradient) -> float:
    sizes = np.array([size_of(job, parameter) for parameter in job.wrt])
    return min(max([0.0, *(_relative_to_largest(row, sizes) for row in found.derivatives)]), 1e100)


def _relative_to_largest(group: Sequence[Statistic], weights: np.ndarray) -> float:
    means = weights * np.array([statistic.mean for statistic in group])
    half_widths = weights * np.array([statistic.high - statistic.mean for statistic in group])
    return half_widths.max() / (np.abs(means).max() + 1e-300) if half_widths.any() else 0.0
