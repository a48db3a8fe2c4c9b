"""Plots of results. Each returns its axes and never calls `show`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np

if TYPE_CHECKING:
    from hyipa.optimize.results import Run
    from hyipa.sampling.path import Path
    from hyipa.sampling.sweeping import Sweep

_MOST_BREAKPOINTS = 20_000
_MOST_EVENT_NAMES = 12
_LEGEND_ROWS = 10


def literal(name: str) -> str:
    """A name as Matplotlib text: `$` would start mathematics, and a leading `_` would hide a legend entry."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _sample_times(end: float, breakpoints: np.ndarray) -> np.ndarray:
    """Both sides of each breakpoint, and enough times between to draw curves."""
    kept = breakpoints[:: len(breakpoints) // _MOST_BREAKPOINTS + 1]
    return np.unique(np.concatenate([np.linspace(0, end, 2000), kept, kept * (1 - 1e-12)]).clip(0, end))


def _legend(ax: Any) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        size, columns = ("small", 1) if count <= _LEGEND_ROWS else ("xx-small", 1 + count // 16)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=size, ncols=columns)


def plot_path(
    path: Path,
    states: Sequence[Any],
    modes: Sequence[Any],
    parameters: Sequence[str],
    breakpoints: np.ndarray,
    ax: Any,
) -> Any:
    if ax is None:
        ratios = {"height_ratios": [3, 1.4, 1.6, 3]}
        _, ax = plt.subplots(4, sharex=True, figsize=(10, 7.5), layout="constrained", gridspec_kw=ratios)
    panels, times = np.ravel(ax), _sample_times(path.time, breakpoints)
    for state in states:
        panels[0].plot(times, path.state(state, times), label=literal(state.name), linewidth=1.2)
    panels[0].set(ylabel="state", title=literal(path._model_name))
    panels[-1].set_xlabel("time")
    _legend(panels[0])
    if len(panels) >= 4:
        _draw_modes(panels[1], path, modes, times)
        _draw_events(panels[2], path)
        for state, parameter in ((state, parameter) for state in states for parameter in parameters):
            label = literal(f"d {state.name}/d {parameter}")
            slopes = path.sensitivity(state, parameter, times)
            # Among many curves, those that stay at 0 would only crowd the legend.
            if slopes.any() or len(states) * len(parameters) <= _LEGEND_ROWS:
                panels[3].plot(times, slopes, label=label, linewidth=1.2)
        panels[3].set_ylabel("x′(t)")
        _legend(panels[3])
    return ax


def _draw_modes(ax: Any, path: Path, modes: Sequence[Any], times: np.ndarray) -> None:
    rows: dict[str, int] = {}
    for mode in modes:
        names = path.state(mode, times)
        ax.step(times, [rows.setdefault(name, len(rows)) for name in names], where="post", linewidth=1.2)
    _label_rows(ax, list(rows), "mode")


def _draw_events(ax: Any, path: Path) -> None:
    times, numbers = path._traces.log[:, 0], path._traces.log[:, 1].astype(int)
    names: dict[str, list[int]] = {}
    for number in np.unique(numbers):
        names.setdefault(path._job.program.event_name(number), []).append(number)
    shown = list(names)[:_MOST_EVENT_NAMES]
    for row, name in enumerate(shown):
        when = times[np.isin(numbers, names[name])]
        ax.plot(when, np.full(len(when), row), "|", markersize=6, color="0.25")
    _label_rows(ax, shown, "event" if len(shown) == len(names) else f"{len(shown)} of {len(names)} events")


def _label_rows(ax: Any, names: list[str], title: str) -> None:
    labels = [literal(name if len(name) <= 28 else f"{name[:27]}…") for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize="small" if len(names) <= 8 else "xx-small")
    ax.set(ylim=(-0.6, max(len(names), 1) - 0.4), ylabel=title)


def plot_sweep(sweep: Sweep, ax: Any) -> Any:
    if ax is None:
        _, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    frame = sweep.to_pandas()
    ax.plot(frame["value"], frame["cost"], "o-", markersize=4, linewidth=1, color="C0", label="mean")
    if sweep.paths > 1:
        ax.fill_between(
            frame["value"],
            frame["low"],
            frame["high"],
            color="C0",
            alpha=0.25,
            linewidth=0,
            label="95% interval",
        )
    gaps = np.diff(sweep.values) if len(frame) > 1 else [abs(sweep.values[0]) / 4 or 1.0]
    reaches = 0.4 * np.minimum([gaps[0], *gaps], [*gaps, gaps[-1]])
    for row, reach in zip(frame.itertuples(), reaches, strict=False):
        ends = np.array([-reach, reach])
        label = "IPA slope" if row.Index == 0 else None
        ax.plot(row.value + ends, row.cost + row.slope * ends, color="C3", linewidth=1.8, label=label)
    ax.set(xlabel=literal(sweep._parameter), ylabel=literal(sweep._cost), title=literal(sweep._model_name))
    ax.legend(frameon=False)
    return ax


def plot_history(run: Run, ax: Any) -> Any:
    if ax is None:
        _, ax = plt.subplots(2, sharex=True, figsize=(8, 5.5), layout="constrained")
    panels, on_line = np.ravel(ax), run._last == "time"
    along = run._rows[:, -1] if on_line else np.arange(len(run._rows))
    for position, name in list(enumerate(run.parameters))[:_MOST_EVENT_NAMES]:
        panels[0].plot(along, run._rows[:, position], label=literal(name), linewidth=1.2)
    panels[0].set(ylabel="parameter", title=literal(run._model_name))
    _legend(panels[0])
    for panel in panels[1:2]:
        panel.plot(along, run._rows[:, -2], ".-", linewidth=0.8, markersize=4, color="0.25")
        panel.set_ylabel(literal(run._label))
        if hasattr(run, "cost"):
            panel.axhspan(run.cost.low, run.cost.high, color="C1", alpha=0.5, label="fresh paths")
        if run._target is not None:
            panel.axhline(run._target, color="C1", label="set point")
        _legend(panel)
    panels[-1].set_xlabel("time" if on_line else "iteration")
    return ax
