"""`sweep`: one cost and its slope along one parameter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.arrays import check_length
from hyipa.display.plots import literal, new_axes
from hyipa.display.progress import progress_bar
from hyipa.display.tabular import Tabular
from hyipa.errors import refuse
from hyipa.gradients.derivative import Derivative
from hyipa.gradients.methods import check_method, gradient_of
from hyipa.gradients.undefined import warn_of_undefined
from hyipa.model.automaton import Automaton, declarations_of
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import as_list
from hyipa.named import Named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, chosen_settings, only_one, prepare
from hyipa.runtime.job import Job
from hyipa.sampling.runs import runner
from hyipa.statistics import Statistic, interval_text, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

_PATHS, _VALUES = 500, 12


@stored
class Sweep(Tabular):
    """The result of `sweep`.

    Attributes
    ----------
    values
        The values of the parameter, in rising order.
    costs
        `costs["loss"][i]` is the cost at the i-th value, with `.mean`, `.stderr`, `.low` and `.high` (95%).
    gradient
        `gradient["loss"]["theta"][i]` has the same for its derivative, with its `.method` and `.reason`.
    paths, horizon, seed
        What gives this sweep again.
    """

    def __init__(
        self, job: Job, cost: str, values: list[float], costs: list[Statistic], slopes: list[Derivative]
    ) -> None:
        self._model_name, self.horizon, self.seed = job.program.core.name, job.horizon, job.seed
        self._cost, self._parameter, self._rows = (
            cost,
            job.wrt[0].name,
            list(zip(values, costs, slopes, strict=True)),
        )
        self.values, self.paths = values, len(costs[0].samples)
        self.costs: dict[str, list[Statistic]] = Named("cost", [(cost, costs)])
        self.gradient: dict[str, dict[str, list[Derivative]]] = Named(
            "cost", [(cost, Named("parameter", [(self._parameter, slopes)]))]
        )

    def to_pandas(self) -> pd.DataFrame:
        """A row for each value: `value`, `cost`, `low`, `high`, `slope`, `slope low` and `slope high`."""
        import pandas as pd

        rows = [
            (value, cost.mean, cost.low, cost.high, slope.mean, slope.low, slope.high)
            for value, cost, slope in self._rows
        ]
        return pd.DataFrame(
            rows, columns=["value", "cost", "low", "high", "slope", "slope low", "slope high"]
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot the cost with its confidence band and the slopes as tangents, and return the axes."""
        if ax is None:
            ax = new_axes(figsize=(8, 5))
        frame = self.to_pandas()
        ax.plot(frame["value"], frame["cost"], "o-", markersize=4, linewidth=1, color="C0", label="mean")
        if self.paths > 1:
            band = frame["value"], frame["low"], frame["high"]
            ax.fill_between(*band, color="C0", alpha=0.25, linewidth=0, label="95% interval")
        gaps = np.diff(self.values) if len(frame) > 1 else [abs(self.values[0]) / 4 or 1.0]
        reaches = 0.4 * np.minimum([gaps[0], *gaps], [*gaps, gaps[-1]])
        for row, reach in zip(frame.itertuples(), reaches, strict=False):
            ends = np.array([-reach, reach])
            label = "slope" if row.Index == 0 else None
            ax.plot(row.value + ends, row.cost + row.slope * ends, color="C3", linewidth=1.8, label=label)
        ax.set(xlabel=literal(self._parameter), ylabel=literal(self._cost), title=literal(self._model_name))
        ax.legend(frameon=False)
        return ax

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        paths = f"{self.paths:,} path{'s' * (self.paths > 1)}"
        title = f"{self._model_name}: {paths} at each value, horizon {self.horizon:g}, seed {self.seed}"
        headings = [
            self._parameter,
            self._cost,
            "95% interval",
            f"d {self._cost}/d {self._parameter}",
            "95% interval",
            "estimator",
        ]
        rows = [
            [
                f"{value:.6g}",
                mean_text(cost),
                interval_text(cost),
                mean_text(slope),
                interval_text(slope),
                getattr(slope, "_source", ""),
            ]
            for value, cost, slope in self._rows
        ]
        if self.paths == 1:
            headings, *rows = ([row[0], row[1], row[3], row[5]] for row in (headings, *rows))
        return titled_table(title, headings, rows, names=(len(headings) - 1,))


def sweep(
    model: Automaton,
    cost: Any,
    horizon: float,
    *,
    wrt: Any = None,
    values: Iterable[float] | None = None,
    paths: int | None = None,
    rng: Any = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    method: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Sweep:
    """Estimate a cost and its derivative at several values of one parameter, on common random numbers.

    Parameters
    ----------
    cost, wrt
        The cost, and the one parameter to move. Either may be None if the model has only one.
    values
        By default 12, spread over the parameter's bounds or, lacking those, from half its value to 1.5 times it.
        An integer's are whole.
    paths
        How many paths at each value: 500 by default, or 1 if nothing is random.

    The other parameters are those of `estimate`.
    """
    declared = declarations_of(model)
    check_method(method)
    name, moved = (
        only_one(declared, cost, "`cost`", "cost").name,
        only_one(declared, wrt, "`wrt`", "parameter"),
    )
    job = prepare(model, horizon, rng, parameters, signals, [moved], rtol, max_events)
    given = _spread(job, moved) if values is None else as_list(check_length("values", values), "`values`")
    grid = sorted({chosen_settings(declared, {moved: value})[moved] for value in given})
    if not grid:
        raise refuse("`values`", "is empty. Give at least one value.")
    count = as_count(paths, "paths") if paths is not None else _PATHS if job.program.core.streams else 1
    position, costs, slopes = list(job.program.core.costs).index(name), [], []
    examined = np.arange(len(job.program.core.costs)) == position
    with progress_bar(count * len(grid), shown=progress) as report:
        run, undefined = runner(workers, executor, report), 0
        for value in grid:
            found = gradient_of(
                job.at(moved, value), count, run, method, costs=examined, always_examines=paths is None
            )
            undefined += found.undefined.get(name, 0)
            found.warn_of_doubts()
            costs.append(found.costs[position])
            slopes.append(found.derivatives[position][0])
    warn_of_undefined({name: undefined} if undefined else {}, count * len(grid), " in this sweep")
    return Sweep(job, name, grid, costs, slopes)


def _spread(job: Job, parameter: ModelSymbol) -> np.ndarray:
    low, high = job.program.core.settings[parameter].bounds
    if not np.isfinite(high - low):
        value = job.settings[parameter]
        reach = abs(value) / 2 or 1.0
        low, high = max(low, value - reach), min(high, value + reach)
    if job.is_integer(parameter):
        return np.linspace(np.ceil(low), np.ceil(high), _VALUES).round()
    # A model is often degenerate on a bound, so the values keep half a step away.
    return np.asarray(low + (high - low) * (np.arange(_VALUES) + 0.5) / _VALUES)
