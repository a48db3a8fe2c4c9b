"""What an optimiser or a regulator returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.plots import add_legend, literal, new_axes
from hyipa.display.tabular import Tabular
from hyipa.named import Named
from hyipa.statistics import interval_text, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

    from hyipa.optimize.neighbours import Neighbour
    from hyipa.statistics import Statistic

_MOST_CURVES = 12


@stored
class Run(Tabular):
    """The result of `minimize_online` or `regulate`, and the base of that of `minimize`.

    Attributes
    ----------
    parameters
        The values arrived at, by name.
    history
        A DataFrame with a row for each iteration: its parameters, the `cost` seen there, and its `paths` or its
        end `time`.
    seed
        The integer that gives this run again.
    """

    def __init__(
        self,
        title: str,
        label: str,
        parameters: dict[str, float],
        rows: Any,
        last: str,
        seed: int,
        target: float | None = None,
    ) -> None:
        self._model_name, self._label, self._last, self._target = title, label, last, target
        self._rows = np.array(rows, float).reshape(-1, len(parameters) + 2)
        self.parameters: dict[str, float] = Named("parameter", parameters.items())
        self.seed = seed

    @property
    def history(self) -> pd.DataFrame:
        import pandas as pd

        names = [f"{name} (parameter)" if name in ("cost", self._last) else name for name in self.parameters]
        return pd.DataFrame(self._rows, columns=[*names, "cost", self._last]).rename_axis("iteration")

    def to_pandas(self) -> pd.DataFrame:
        """The history."""
        return self.history

    def plot(self, ax: Any = None) -> Any:
        """Plot the parameters and the cost against the iteration. `ax` is two axes, or one for the parameters."""
        if ax is None:
            ax = new_axes(2, sharex=True, figsize=(8, 5.5))
        panels, on_line = np.ravel(ax), self._last == "time"
        along = self._rows[:, -1] if on_line else np.arange(len(self._rows))
        for position, name in list(enumerate(self.parameters))[:_MOST_CURVES]:
            panels[0].plot(along, self._rows[:, position], label=literal(name), linewidth=1.2)
        panels[0].set(ylabel="parameter", title=literal(self._model_name))
        add_legend(panels[0])
        for panel in panels[1:2]:
            panel.plot(along, self._rows[:, -2], ".-", linewidth=0.8, markersize=4, color="0.25")
            panel.set_ylabel(literal(self._label))
            if hasattr(self, "cost"):
                panel.axhspan(self.cost.low, self.cost.high, color="C1", alpha=0.5, label="fresh paths")
            if self._target is not None:
                panel.axhline(self._target, color="C1", label="set point")
            add_legend(panel)
        panels[-1].set_xlabel("time" if on_line else "iteration")
        return ax

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        status = f"{self.status} after" if hasattr(self, "status") else "after"
        paths = f" and {count:,} paths" if (count := getattr(self, "paths", None)) else ""
        title = f"{self._model_name}: {status} {len(self._rows):,} iterations{paths}, seed {self.seed}"
        rows = [(name, f"{value:.6g}", "") for name, value in self.parameters.items()]
        rows += [(name, mean_text(each), interval_text(each)) for name, each in self._statistics()]
        return titled_table(title, ("", "value", "95% interval"), rows)

    def _statistics(self) -> Iterator[tuple[str, Statistic]]:
        """What was estimated on fresh paths after the search."""
        if hasattr(self, "cost"):
            yield self._label, self.cost
            yield from getattr(self, "limited", {}).items()
        if getattr(self, "status", "converged") != "converged":
            yield from ((f"slope in {name}", slope) for name, slope in getattr(self, "slope", {}).items())
        for other in getattr(self, "neighbours", ()):
            changes = [
                f"{name} = {x:g}" for name, x in other.parameters.items() if x != self.parameters[name]
            ]
            yield f"change at {', '.join(changes)}", other.difference


class Optimum(Run):
    """The result of `minimize`. Besides `parameters`, `history`, `seed` and `plot`, it has these.

    Attributes
    ----------
    cost, limited
        The objective at `parameters`, and each cost that a constraint limits, with intervals from fresh paths.
    iterate
        Where the search itself ended, before any parameter was made whole.
    neighbours
        With whole parameters, the final paired comparison: each has `parameters` and `difference`.
    status
        "converged" if fresh paths show that nothing that matters can be gained nearby. Else "stalled" if the
        search had stopped moving, "out of budget", or "interrupted".
    slope
        The objective's derivative in each parameter there, on fresh paths. It is empty if none were left.
    paths
        How many paths ran, in all. It is None in a result that the first release stored.
    """

    cost: Statistic
    limited: dict[str, Statistic]
    neighbours: Sequence[Neighbour]
    iterate: dict[str, float]
    status: str
    slope: dict[str, Statistic]
    paths: int | None
