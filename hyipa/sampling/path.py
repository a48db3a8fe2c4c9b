"""One simulated path."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.plots import LEGEND_ROWS, add_legend, label_rows, literal, new_axes, sample_times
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

_MOST_EVENT_NAMES = 12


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

        `ax` may be one Matplotlib axes, which gets the states alone, or four. By default the first few
        states and parameters are shown.
        """
        roles = {
            role: [s for s in self._observed.values() if s.role == role]
            for role in ("state", "timer", "mode")
        }
        default = (roles["state"] or roles["timer"])[:6]
        shown = default if states is None else [self._symbol(name) for name in one_or_many(states)]
        self._traces.record(map(self._expression, [*shown, *roles["mode"][:3]]))
        parameters = (
            list(self._lanes)[:4]
            if wrt is None
            else [getattr(each, "name", each) for each in one_or_many(wrt)]
        )
        return _plot(self, shown, roles["mode"][:3], parameters, ax)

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


def _plot(path: Path, states: Sequence[Any], modes: Sequence[Any], parameters: Sequence[str], ax: Any) -> Any:
    if ax is None:
        ratios = {"height_ratios": [3, 1.4, 1.6, 3]}
        ax = new_axes(4, sharex=True, figsize=(10, 7.5), gridspec_kw=ratios)
    panels, times = np.ravel(ax), sample_times(path.time, path._traces.breakpoints())
    for state in states:
        panels[0].plot(times, path.state(state, times), label=literal(state.name), linewidth=1.2)
    panels[0].set(ylabel="state", title=literal(path._model_name))
    panels[-1].set_xlabel("time")
    add_legend(panels[0])
    if len(panels) >= 4:
        _draw_modes(panels[1], path, modes, times)
        _draw_events(panels[2], path)
        for state, parameter in ((state, parameter) for state in states for parameter in parameters):
            label = literal(f"d {state.name}/d {parameter}")
            slopes = path.sensitivity(state, parameter, times)
            # Among many curves, those that stay at 0 would only crowd the legend.
            if slopes.any() or len(states) * len(parameters) <= LEGEND_ROWS:
                panels[3].plot(times, slopes, label=label, linewidth=1.2)
        panels[3].set_ylabel("x′(t)")
        add_legend(panels[3])
    return ax


def _draw_modes(ax: Any, path: Path, modes: Sequence[Any], times: np.ndarray) -> None:
    rows: dict[str, int] = {}
    for mode in modes:
        names = path.state(mode, times)
        ax.step(times, [rows.setdefault(name, len(rows)) for name in names], where="post", linewidth=1.2)
    label_rows(ax, list(rows), "mode")


def _draw_events(ax: Any, path: Path) -> None:
    times, numbers = path._traces.log[:, 0], path._traces.log[:, 1].astype(int)
    names: dict[str, list[int]] = {}
    for number in np.unique(numbers):
        names.setdefault(path._job.program.event_name(number), []).append(number)
    shown = list(names)[:_MOST_EVENT_NAMES]
    for row, name in enumerate(shown):
        when = times[np.isin(numbers, names[name])]
        ax.plot(when, np.full(len(when), row), "|", markersize=6, color="0.25")
    label_rows(ax, shown, "event" if len(shown) == len(names) else f"{len(shown)} of {len(names)} events")
