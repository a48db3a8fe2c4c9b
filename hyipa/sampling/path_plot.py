"""The picture of one path. Of a large model it shows the largest derivatives, and says what it leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np

from hyipa.display.plots import LEGEND_ROWS, add_legend, label_rows, literal, new_axes, sample_times
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.paths import LivePath
from hyipa.runtime.traces import Traces

_MOST_STATES, _MOST_COMPONENTS, _MOST_EVENT_NAMES = 6, 3, 12
_MOST_TRACED, _GLANCES = 200, 256


class PathPlot:
    def __init__(
        self,
        traces: Traces,
        end: float,
        observed: list[ModelSymbol],
        states: list[ModelSymbol] | None,
        lanes: list[int] | None,
    ) -> None:
        """`states` and `lanes`, which number the parameters, are None where the user named none."""
        self._traces, self._end, self._job = traces, end, traces.job
        self._core = traces.job.program.core
        roles = {role: [s for s in observed if s.role == role] for role in ("state", "timer", "mode")}
        self._modes, self._states = (
            roles["mode"],
            (roles["state"] or roles["timer"]) if states is None else states,
        )
        self._lanes = list(range(len(self._job.wrt))) if lanes is None else lanes
        self._most_states = _MOST_STATES if states is None else len(states)
        count, is_all_named = len(self._states) * len(self._lanes), states is not None and lanes is not None
        self._most_curves = count if is_all_named else LEGEND_ROWS
        self._glances = count > _MOST_TRACED and not is_all_named

    def draw(self, ax: Any, title: str) -> Any:
        if ax is None:
            ratios = {"height_ratios": [3, 1.4, 1.6, 3]}
            ax = new_axes(4, sharex=True, figsize=(10, 7.5), gridspec_kw=ratios)
        panels = np.ravel(ax)
        sizes = self._sizes() if len(panels) >= 4 else np.zeros((len(self._states), 0))
        largest = np.argsort(-sizes.max(axis=1, initial=0), kind="stable")[: self._most_states]
        shown = [self._states[row] for row in sorted(largest)]
        self._traces.record(self._core.observables[s] for s in [*shown, *self._modes[:_MOST_COMPONENTS]])
        times = sample_times(self._end, self._traces.breakpoints())
        for state in shown:
            values = self._traces.value(self._core.observables[state], times)
            panels[0].plot(times, values, label=literal(state.name), linewidth=1.2)
        panels[0].set(ylabel=_label("state", len(shown), len(self._states), "states"), title=literal(title))
        panels[-1].set_xlabel("time")
        add_legend(panels[0])
        if len(panels) >= 4:
            self._draw_modes(panels[1], times)
            self._draw_events(panels[2])
            self._draw_derivatives(panels[3], sizes)
        return ax

    def _sizes(self) -> np.ndarray:
        """[state, parameter]: the largest size of each derivative. Tracing takes a run for each parameter."""
        expressions = [self._core.observables[state] for state in self._states]
        sizes, slots = np.zeros((len(expressions), len(self._lanes))), self._job.program.slots
        glanced = {
            row: slots[x]
            for row, x in enumerate(expressions)
            if self._glances and x in slots and x.role == "state"
        }
        if glanced:
            sizes[list(glanced)] = self._glanced(list(glanced.values()))
        traced = {row: x for row, x in enumerate(expressions) if row not in glanced}
        for column, lane in enumerate(self._lanes if traced else ()):
            self._traces.record(traced.values(), lane)
            times = sample_times(self._end, self._traces.breakpoints())
            for row, expression in traced.items():
                sizes[row, column] = abs(self._traces.sensitivity(expression, lane, times)).max()
        return np.where(np.isnan(sizes), np.inf, sizes)

    def _glanced(self, slots: list[int]) -> np.ndarray:
        path, sizes = LivePath(self._job, self._traces.number), np.zeros((len(slots), len(self._job.wrt)))
        for time in np.linspace(0, self._end, _GLANCES)[:-1]:
            path.run(time)
            np.maximum(sizes, abs(path.derivatives_in(slots)), out=sizes)
        path.end()
        return np.maximum(sizes, abs(path.derivatives_in(slots)))[:, self._lanes]

    def _draw_derivatives(self, ax: Any, sizes: np.ndarray) -> None:
        order = np.argsort(-sizes, axis=None, kind="stable")
        # Among many curves, those that stay at 0 would only crowd the legend.
        count = (
            sizes.size if sizes.size <= LEGEND_ROWS else min(self._most_curves, int(np.count_nonzero(sizes)))
        )
        pairs = [divmod(int(index), len(self._lanes)) for index in sorted(order[:count])]
        curves = [(self._states[row], self._lanes[column]) for row, column in pairs]
        for state, lane in curves:
            self._traces.record([self._core.observables[state]], lane)
        times = sample_times(self._end, self._traces.breakpoints())
        for state, lane in curves:
            slopes = self._traces.sensitivity(self._core.observables[state], lane, times)
            ax.plot(
                times, slopes, label=literal(f"d {state.name}/d {self._job.wrt[lane].name}"), linewidth=1.2
            )
        ax.set_ylabel("x′(t)")
        add_legend(ax)
        if rest := sizes.size - count:
            largest, verb = sizes.flat[order[count]], "were seen to" if self._glances else ""
            fate = " ".join([*verb.split(), f"reach {largest:.3g} in size" if largest else "stay at 0"])
            note = f"The {count} largest of {sizes.size:,} derivatives. Those left out ({rest:,}) {fate}."
            ax.set_title(note if count else f"All {rest:,} derivatives {fate}.", loc="left", fontsize="small")

    def _draw_modes(self, ax: Any, times: np.ndarray) -> None:
        rows: dict[str, int] = {}
        shown = self._modes[:_MOST_COMPONENTS]
        for mode in shown:
            names, indices = (
                self._core.modes[mode][0],
                self._traces.value(self._core.observables[mode], times),
            )
            levels = [rows.setdefault(names[int(index)], len(rows)) for index in indices]
            ax.step(times, levels, where="post", linewidth=1.2)
        label_rows(ax, list(rows), _label("mode", len(shown), len(self._modes), "parts"))

    def _draw_events(self, ax: Any) -> None:
        times, numbers = self._traces.log[:, 0], self._traces.log[:, 1].astype(int)
        names: dict[str, list[int]] = {}
        for number in np.unique(numbers):
            names.setdefault(self._job.program.event_name(number), []).append(number)
        shown = list(names)[:_MOST_EVENT_NAMES]
        for row, name in enumerate(shown):
            when = times[np.isin(numbers, names[name])]
            ax.plot(when, np.full(len(when), row), "|", markersize=6, color="0.25")
        label_rows(ax, shown, _label("event", len(shown), len(names), "events"))


def _label(title: str, shown: int, total: int, plural: str) -> str:
    return title if shown == total else f"{shown} of {total:,}\n{plural}"
