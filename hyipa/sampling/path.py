"""One simulated path."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.tabular import Tabular
from hyipa.engine import codes
from hyipa.errors import refuse
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import one_or_many
from hyipa.named import Named
from hyipa.runtime.events import Event, Events
from hyipa.runtime.running import Outcomes
from hyipa.runtime.traces import Traces, totals_of
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    import sympy as sp
    from rich.console import RenderableType


@stored
class Path(Tabular):
    """The result of `simulate`.

    Attributes
    ----------
    costs
        `costs["loss"]` is that cost on this path.
    gradient
        `gradient["loss"]["theta"]` is its sample derivative.
    time
        When the path ended.
    events
        Its events, in order.
    seed
        The integer that gives this path again, as `rng`.
    """

    def __init__(self, outcome: Outcomes, number: int) -> None:
        self._job = job = outcome.job.changed(express=False)
        self._traces = Traces(job, number, int(outcome.rows[0, codes.EVENT_COUNT]), totals_of(outcome))
        self._lanes = Named("parameter", ((symbol.name, lane) for lane, symbol in enumerate(job.wrt)))
        names = job.program.core.costs
        self.time = float(outcome.rows[0, codes.END_TIME])
        self.seed = job.seed
        self.costs: dict[str, float] = Named("cost", zip(names, outcome.costs[0].tolist(), strict=True))
        rows = (
            Named("parameter", zip(self._lanes, row, strict=True)) for row in outcome.derivatives[0].tolist()
        )
        self.gradient: dict[str, dict[str, float]] = Named("cost", zip(names, rows, strict=False))

    @property
    def events(self) -> Sequence[Event]:
        return Events(self._traces)

    def state(self, name: Any, t: Any = None) -> Any:
        """A state, timer, signal, output or cost so far, at a time or an array of times (default: the end).

        At an event it is the value just after. The name "mode", or "component.mode", gives mode names.
        """
        symbol = self._symbol(name)
        values = self._traces.value(self._expression(symbol), self._times(t))
        if symbol.role == "mode":
            values = np.array(self._job.program.core.modes[symbol][0])[values.astype(int)]
        return values if np.ndim(values) else values.item()

    def sensitivity(self, name: Any, parameter: Any, t: Any = None) -> Any:
        """x′(t): the derivative of `state(name, t)` in a parameter."""
        symbol = self._symbol(name)
        values = self._traces.sensitivity(self._expression(symbol), self._lanes[parameter], self._times(t))
        return values if np.ndim(values) else values.item()

    def to_pandas(self) -> pd.DataFrame:
        """The event log: `time`, `event`, and each state, signal and output as the event finds it.

        In a signal's own row, its column has the value that it jumps to. What was drawn at random has a
        column of its own, such as "x after" or "x initial", which is filled where it was drawn.
        """
        from hyipa.runtime.event_log import event_log

        return event_log(self._job.program, self._traces)

    def plot(
        self, ax: Any = None, *, states: Iterable[Any] | None = None, wrt: Iterable[Any] | None = None
    ) -> Any:
        """Plot states, modes, events and x′(t), one above another, and return the axes.

        `ax` may be one Matplotlib axes, which gets the states alone, or four. Unless both `states` and `wrt`
        are given, the ten largest derivatives are drawn. Each panel says what it leaves out.
        """
        from hyipa.sampling.path_plot import PathPlot

        named = None if states is None else [self._symbol(name) for name in one_or_many(states)]
        lanes = None if wrt is None else [self._lanes[name] for name in one_or_many(wrt)]
        plot = PathPlot(self._traces, self.time, list(self._observed.values()), named, lanes)
        return plot.draw(ax, self._model_name)

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        count = self._traces.event_count
        title = f"{self._model_name}: one path to t = {self.time:.10g}, {count:,} events, seed {self.seed}"
        rows = []
        for cost, value in self.costs.items():
            rows.append((cost, f"{value:.10g}"))
            rows += [
                (f"d {cost}/d {name}", f"{slope + 0.0:.10g}") for name, slope in self.gradient[cost].items()
            ]
        return titled_table(title, ("", "value"), rows, if_empty="The model has no cost.")

    @property
    def _model_name(self) -> str:
        return self._job.program.declared.name

    @functools.cached_property
    def _observed(self) -> Named[ModelSymbol]:
        """A cost or a mode yields its name to any other quantity."""
        observed = Named[ModelSymbol]("state")
        for symbol in self._job.program.core.observables:
            if symbol.name not in observed or symbol.role not in ("cost", "mode"):
                observed[symbol.name] = symbol
        return observed

    def _symbol(self, name: Any) -> ModelSymbol:
        if isinstance(name, str):
            return self._observed[name]
        if not isinstance(name, ModelSymbol) or name not in self._job.program.core.observables:
            raise refuse(
                "the state", f"is {name!r}. Give the name or the symbol of one of this model's quantities."
            )
        return name

    def _expression(self, symbol: ModelSymbol) -> sp.Expr:
        return self._job.program.core.observables[symbol]

    def _times(self, t: Any) -> np.ndarray:
        try:
            times = np.asarray(self.time if t is None else t, dtype=float)
        except (TypeError, ValueError):
            raise refuse("the time", f"is {t!r}. Give a number or an array of numbers.") from None
        outside = ~((times >= 0) & (times <= self.time * (1 + 1e-12)))
        if outside.any():
            problem = (
                f"is {times[outside].flat[0]:g}, outside the path. Give times from 0 to {self.time:.10g}."
            )
            raise refuse("the time", problem)
        return times
