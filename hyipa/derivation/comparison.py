"""The result of holding a formula derived by hand against the generated estimator."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hyipa.display.tabular import Tabular
from hyipa.storage import stored

if TYPE_CHECKING:
    from rich.console import RenderableType


@stored
@dataclass(frozen=True)
class Parting:
    """Where a formula derived by hand first differs from the generated estimator.

    Attributes
    ----------
    path, log
        The number of the path, as `simulate` takes it, and its whole log.
    row, event, time
        The event at which they part, or after which they part before the next one. Of several events in one
        instant, it is the first. `row` and `event` are None if they part before any event.
    cost, parameter
        The derivative that differs.
    by_hand, generated
        Its two values, on the path cut off where they first differ.
    """

    path: int
    row: int | None
    event: str | None
    time: float
    cost: str
    parameter: str
    by_hand: float
    generated: float
    log: Any = field(repr=False, compare=False)


@stored
class Comparison(Tabular):
    """The result of `Estimator.compare`. As a condition, it is `agrees`.

    Attributes
    ----------
    agrees
        Whether no path differs, and some path that was compared has events and a derivative that is not 0.
    parting
        Where they first part; None if no path differs.
    paths, differing, seed
        How many paths were compared, how many of them differ, and the integer that gives them again.
    """

    def __init__(
        self,
        agrees: bool,
        parting: Parting | None,
        counts: tuple[int, int],
        seed: int,
        sentences: list[str],
        nearby: list[tuple[float, str, float, float]],
    ) -> None:
        self.parting: Parting | None = parting
        self.agrees, self.seed, self.paths, self.differing = agrees, seed, counts[0], counts[1]
        self._sentences, self._nearby = sentences, nearby

    def __bool__(self) -> bool:
        return self.agrees

    def _tables(self) -> RenderableType:
        import textwrap

        from rich.console import Group
        from rich.text import Text

        from hyipa.display.tables import table

        text = [Text(textwrap.fill(sentence, 110, break_on_hyphens=False)) for sentence in self._sentences]
        rows = [
            (f"{time:.6g}", what, f"{mine + 0.0:.8g}", f"{theirs + 0.0:.8g}", _difference(mine, theirs))
            for time, what, mine, theirs in self._nearby
        ]
        headings = ("time", "path cut off", "by hand", "generated", "difference")
        return Group(*text, Text(), table(headings, rows, names=(1,))) if rows else Group(*text)


def _difference(mine: float, theirs: float) -> str:
    is_rounding = abs(mine - theirs) <= 1e-12 * abs(theirs)
    return "0" if is_rounding else f"{mine - theirs:.6g}"
