"""What an optimiser or a regulator returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.tabular import Tabular
from hyipa.named import Named

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

    from hyipa.optimize.neighbours import Neighbour
    from hyipa.statistics import Statistic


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
        from hyipa.display.plots import plot_history

        return plot_history(self, ax)

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import run_tables

        return run_tables(self)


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
        "converged", "out of budget" or "interrupted".
    """

    cost: Statistic
    limited: dict[str, Statistic]
    neighbours: Sequence[Neighbour]
    iterate: dict[str, float]
    status: str
