"""The result of `select`."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.display.numbers import rounded
from hyipa.display.plots import literal, new_axes
from hyipa.display.tabular import Tabular
from hyipa.display.text import counted
from hyipa.optimize.designs import DesignRuns, design_text
from hyipa.optimize.racing import FEW
from hyipa.optimize.standings import Standings
from hyipa.statistics import Statistic, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

_MOST_ROWS = 20
_BEST, _CONTENDER, _BEATEN, _SET_ASIDE, _NOT_RUN = "best", "contender", "beaten", "set aside", "not run"
_LOOKS = {
    _BEST: ("C3", "best"),
    _CONTENDER: ("C0", "cannot be told from the best"),
    _BEATEN: ("0.6", "beaten"),
    _SET_ASIDE: ("C1", "too few paths to judge"),
}


@stored
class Selection(Tabular):
    """The result of `select`.

    Attributes
    ----------
    best
        The chosen design, as it was given.
    cost
        Its mean cost, with `.mean`, `.stderr`, `.low` and `.high` (95%), from paths that had no part in the choice.
    status
        "selected" if it beat every other design. Otherwise "out of budget"; or "undecided" if the race gave up
        on a tie or a near tie; or "tied" if nothing is random and others cost the same.
    contenders
        `best`, and the designs that cannot be told from it, the most promising first.
        At `confidence`, the truly best design is among them.
    shortlist
        The good-enough few: `best` and the four designs that came nearest, beaten or not.
    regret
        The most by which any design is better than `best`, at `confidence`. Infinite if the paths do not tell.
    paths
        The paths spent, on all designs together.
    confidence, horizon, seed
        Those of the call.
    """

    def __init__(
        self, runs: DesignRuns, standings: Standings, cost: Statistic, confidence: float, open_status: str
    ) -> None:
        order = standings.ranking
        self._model_name, self._cost_name = runs.job.program.core.name, runs.cost
        self._sign, self._is_random = runs.sign, runs.is_random
        self._names, self._values = runs.designs.names, runs.designs.values[order]
        self._counts, self._gaps = standings.counts[order], standings.gaps[order]
        self._margins, self._is_twin = standings.margins[order], standings.is_twin[order]
        self._verdicts = _verdicts(standings)[order]
        self._is_contender = ~standings.is_beaten[order]
        self.contenders: list[dict[Any, Any]] = [
            runs.designs.given[design] for design in order[self._is_contender]
        ]
        self.best: dict[Any, Any] = self.contenders[0]
        self.shortlist = [runs.designs.given[design] for design in order[:FEW] if standings.counts[design]]
        self.status = "selected" if len(self.contenders) == 1 else open_status
        shortfalls = (self._margins - np.nan_to_num(self._gaps))[self._is_contender]
        self.regret = float(shortfalls.max(initial=0))
        self.cost: Statistic = cost
        self.paths, self.confidence = runs.spent, confidence
        self.horizon, self.seed = runs.job.horizon, runs.job.seed

    def to_pandas(self) -> pd.DataFrame:
        """A row for each design, the best first: its values, `paths`, `gap`, `gap low`, `gap high` and `verdict`.

        A gap is how much worse than the best it was, on their common paths.
        """
        import pandas as pd

        found = self._findings()
        names = [f"parameter {name}" if name in found else name for name in self._names]
        return pd.DataFrame(dict(zip(names, self._values.T, strict=True)) | found)

    def plot(self, ax: Any = None) -> Any:
        """Plot the gaps of the foremost designs, with their margins, and return the axes."""
        shown = np.flatnonzero(np.isfinite(self._gaps))[: self._row_count(others=10)]
        if ax is None:
            ax = new_axes(figsize=(8, 2.2 + 0.22 * len(shown)))
        verdicts, gaps, margins = self._verdicts[shown], self._gaps[shown], self._margins[shown]
        for verdict, (color, label) in _LOOKS.items():
            if (rows := np.flatnonzero(verdicts == verdict)).size:
                bars = np.nan_to_num(margins[rows], posinf=0)
                ax.errorbar(gaps[rows], rows, xerr=bars, fmt="o", markersize=5, color=color, label=label)
                for row in rows[np.isinf(margins[rows])]:
                    ax.axhline(row, color=color, linestyle=":", linewidth=1)
        ax.axvline(0, color="C3", linewidth=0.8, zorder=0)
        labels = [", ".join(f"{value:.6g}" for value in row) for row in self._values[shown]]
        ax.set_yticks(range(len(shown)), labels, fontsize="small")
        ax.set(
            ylim=(len(shown) - 0.4, -0.6),
            ylabel=literal(textwrap.fill(", ".join(self._names), 40)),
            xlabel=literal(f"{self._cost_name}: worse than the best by"),
        )
        counts = f"{len(self.contenders):,} of {len(self._gaps):,} designs may be the best"
        ax.set_title(literal(f"{self._model_name}: {counts}"), fontsize="medium")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        return ax

    def _row_count(self, others: int) -> int:
        """Enough for the best, its judged rivals and some others."""
        return min(1 + int((self._verdicts == _CONTENDER).sum()) + others, _MOST_ROWS, len(self._verdicts))

    def _findings(self) -> dict[str, np.ndarray]:
        return {
            "paths": self._counts,
            "gap": self._gaps,
            "gap low": self._gaps - self._margins,
            "gap high": self._gaps + self._margins,
            "verdict": self._verdicts,
        }

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        size, shown = len(self._counts), self._row_count(others=FEW - 1)
        title = (
            f"{self._model_name}: {counted(size, 'design')}, {counted(self.paths, 'path')}, "
            f"horizon {self.horizon:g}, seed {self.seed}"
        )
        rows = [self._row(row, verdict) for row, verdict in enumerate(self._verdicts[:shown])]
        notes = ["", *(line for each in self._conclusions() for line in textwrap.wrap(each, 100))]
        if shown < size:
            hidden = Counter(self._verdicts[shown:].tolist())
            kinds = (
                counted(n, kind) if kind == _CONTENDER else f"{n:,} {kind}" for kind, n in hidden.items()
            )
            notes.insert(0, f"Not shown: {', '.join(kinds)}")
        headings = [*self._names, "paths", "worse by", "at least", "verdict"]
        return titled_table(title, headings, rows, names=(len(headings) - 1,), notes=notes)

    def _row(self, row: int, verdict: str) -> list[str]:
        gap, margin = self._gaps[row], self._margins[row]
        if row == 0 or math.isnan(gap):
            comparison = ["", ""]
        elif math.isinf(margin):
            comparison = [f"{gap:.3g}", "unknown"]
        else:
            least = gap - margin
            # A bound near 0 must keep its sign, which is the verdict.
            comparison = [rounded(gap, margin), rounded(least, min(margin, 10 * abs(least)))]
        values = [f"{value:.10g}" for value in self._values[row]]
        return [*values, f"{self._counts[row]:,}", *comparison, str(verdict)]

    def _conclusions(self) -> list[str]:
        best = design_text(self._names, self._values[0])
        aim = "least" if self._sign > 0 else "greatest"
        sureness = f", at {100 * self.confidence:g}% confidence" if self._is_random else ""
        rivals = counted(len(self.contenders) - 1, "other design")
        if self.status == "selected":
            lines = [f"Selected: {best} has the {aim} {self._cost_name}{sureness}."]
        else:
            lines = [f"{self.status.capitalize()}: {best} leads, but {rivals} cannot be told from it."]
        if not self._is_random:
            return [*lines, f"Its {self._cost_name} is {mean_text(self.cost)}. Nothing is random."]
        if self.status != "selected":
            lines.append(self._guarantee(sureness))
        lines.append(f"Its {self._cost_name} is {self.cost!r}, on {len(self.cost.samples):,} fresh paths.")
        if (beaten := self._counts[~self._is_contender]).size:
            lines.append(
                f"A design was dropped after {beaten.min():,} paths or more, which can miss a rarer event."
            )
        return lines

    def _guarantee(self, sureness: str) -> str:
        if math.isfinite(self.regret):
            return f"None is better by more than {self.regret:.3g}{sureness}, barring events that no path showed."
        if self._is_twin[self._is_contender].all():
            count = self._counts[self._is_contender].min()
            return f"They cost the same on each of {count:,} paths. A rarer event may still part them."
        return "The paths are too few, or too much alike, to bound how much better one of them may be."


def _verdicts(standings: Standings) -> np.ndarray:
    cases = [standings.counts == 0, standings.is_beaten, standings.is_judged]
    verdicts = np.select(cases, [_NOT_RUN, _BEATEN, _CONTENDER], _SET_ASIDE)
    verdicts[standings.leader] = _BEST
    return verdicts
