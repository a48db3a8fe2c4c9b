"""The parts that plots are made of. Matplotlib is imported only when a figure is needed."""

from __future__ import annotations

from typing import Any

import numpy as np

_MOST_BREAKPOINTS = 20_000
LEGEND_ROWS = 10


def new_axes(rows: int = 1, **options: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(rows, layout="constrained", **options)[1]


def literal(name: str) -> str:
    """A name as Matplotlib text: `$` would start mathematics, and a leading `_` would hide a legend entry."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def sample_times(end: float, breakpoints: np.ndarray) -> np.ndarray:
    """Both sides of each breakpoint, and enough times between to draw curves."""
    kept = breakpoints[:: len(breakpoints) // _MOST_BREAKPOINTS + 1]
    return np.unique(np.concatenate([np.linspace(0, end, 2000), kept, kept * (1 - 1e-12)]).clip(0, end))


def add_legend(ax: Any) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        size, columns = ("small", 1) if count <= LEGEND_ROWS else ("xx-small", 1 + count // 16)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=size, ncols=columns)


def label_rows(ax: Any, names: list[str], title: str) -> None:
    labels = [literal(name if len(name) <= 28 else f"{name[:27]}…") for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize="small" if len(names) <= 8 else "xx-small")
    ax.set(ylim=(-0.6, max(len(names), 1) - 0.4), ylabel=title)
