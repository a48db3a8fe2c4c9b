"""`check`: whether plain IPA's gradients of a model can be trusted in the mean."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hyipa.display.progress import progress_bar
from hyipa.display.tabular import Tabular
from hyipa.engine import codes
from hyipa.gradients.bias import Finding, findings
from hyipa.gradients.undefined import with_defined_costs
from hyipa.model.automaton import Automaton
from hyipa.model.checks import Checker
from hyipa.model.values import one_or_many
from hyipa.named import Named
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, as_count, prepare
from hyipa.runtime.diagnosis import warn_of_doubts
from hyipa.runtime.job import Job
from hyipa.runtime.running import Runner
from hyipa.sampling.runs import runner
from hyipa.statistics import interval_text, mean_text
from hyipa.storage import stored

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

EFFORT = 8_000_000
"""Events and steps in a first pass over all parameters: a few seconds at most."""

_FEWEST_PATHS, _MOST_PATHS = 50, 20_000


@stored
class Check(Tabular):
    """The result of `check`.

    Attributes
    ----------
    verdict
        `verdict["loss"]["theta"]` is "consistent", "biased" or "inconclusive".
    evidence
        `evidence["loss"]["theta"]` has `.bias`, `.ipa`, `.difference`, `.agreement`, `.witness` and `.advice`.
    horizon, seed
        What gives this check again.
    """

    def __init__(self, job: Job, findings: dict[str, dict[str, Finding]]) -> None:
        self._model_name, self.horizon, self.seed = job.program.core.name, job.horizon, job.seed
        self._integers = tuple(symbol.name for symbol in job.integers)
        self.evidence: dict[str, dict[str, Finding]] = Named("cost")
        self.verdict: dict[str, dict[str, str]] = Named("cost")
        for cost, row in findings.items():
            self.evidence[cost] = Named("parameter", row.items())
            self.verdict[cost] = Named("parameter", ((name, each.verdict) for name, each in row.items()))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each cost and parameter, with the verdict and the bias."""
        import pandas as pd

        rows = [
            (
                cost,
                name,
                f.verdict,
                f.ipa.mean,
                f.difference.mean,
                f.bias.mean,
                f.bias.low,
                f.bias.high,
                f.agreement,
            )
            for cost, name, f in self._findings()
        ]
        columns = ["cost", "parameter", "verdict", "ipa", "difference", "bias", "low", "high", "agreement"]
        return pd.DataFrame(rows, columns=columns)

    def _findings(self) -> Iterator[tuple[str, str, Finding]]:
        return ((cost, name, each) for cost, row in self.evidence.items() for name, each in row.items())

    def _tables(self) -> RenderableType:
        from hyipa.display.tables import titled_table

        title = f"{self._model_name}: check of plain IPA for bias, horizon {self.horizon:g}, seed {self.seed}"
        headings = ("", "verdict", "IPA", "differences", "bias", "95% interval", "paths agreeing")
        rows = [_row(*each) for each in self._findings()]
        lines = [line for note in self._notes() for line in ("", textwrap.fill(note, 100))]
        return titled_table(
            title, headings, rows, names=(0, 1), if_empty="The model has no gradient to check.", notes=lines
        )

    def _notes(self) -> Iterator[str]:
        for name in self._integers:
            yield f"{name} is an integer. Its entry is a difference, which has no bias to check."
        advised = set()
        for cost, parameter, found in self._findings():
            if found.witness is None and found.verdict == "consistent":
                continue
            note = f"Plain IPA's d {cost}/d {parameter} is {found.verdict}. "
            if (seen := found.witness) is not None:
                note += f"On path {seen.path}, {cost} jumps by {seen.jump:.4g} as {parameter} rises through "
                note += f"{seen.value:.10g}: {seen.change}. "
            yield note if found.advice in advised else note + found.advice
            advised.add(found.advice)
        consistent = [found.bias for *_, found in self._findings() if found.verdict == "consistent"]
        if any(bias.low > 0 or bias.high < 0 for bias in consistent):
            yield "A consistent row's interval may miss 0 by chance, or by too little to matter."


def _row(cost: str, parameter: str, found: Finding) -> list[str]:
    is_exact = len(found.bias.samples) == 1
    bias = [f"{found.bias.mean:.2g}", ""] if is_exact else [mean_text(found.bias), interval_text(found.bias)]
    means = [mean_text(found.ipa), mean_text(found.difference)]
    return [f"d {cost}/d {parameter}", found.verdict, *means, *bias, f"{found.agreement:.0%}"]


def check(
    model: Automaton,
    horizon: float,
    *,
    rng: Any = None,
    paths: int | None = None,
    costs: Iterable[Any] | None = None,
    parameters: Mapping[Any, float] | None = None,
    signals: Mapping[Any, Any] | None = None,
    wrt: Iterable[Any] | None = None,
    rtol: float = RTOL,
    max_events: int = MAX_EVENTS,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Check:
    """Test, for each cost and parameter, whether plain IPA is biased.

    That is the gradient of `method="ipa"`; by default `estimate` replaces the entries that it finds unsound.
    `check` compares IPA with finite differences, path by path and in the mean, and looks for a path on which
    the cost jumps. "consistent" means that the interval on the bias lies within 2% of the gradient. It is
    evidence, not proof: a jump rarer than one in all the paths goes unseen.

    Parameters
    ----------
    paths
        How many paths to compare. By default as many as take a few seconds, and up to four times as many
        while a verdict is open.
    costs
        The costs to check: all by default.

    The other parameters are those of `estimate`.
    """
    job = prepare(model, horizon, rng, parameters, signals, wrt, rtol, max_events)
    wanted = [Checker(job.program.declared).symbol(key, "`costs`", "cost").name for key in one_or_many(costs)]
    count = None if paths is None else as_count(paths, "paths", least=2)
    return examine(
        job, wanted or list(job.program.core.costs), count, EFFORT, runner(workers, executor), progress
    )


def examine(
    job: Job, costs: list[str], paths: int | None, effort: int, run: Runner, progress: bool = False
) -> Check:
    asked, job = job, job.without_integers()
    run = with_defined_costs(job, run, costs)
    is_random = bool(job.program.core.streams)
    pilot = run(job, 8 if is_random else 1)
    warn_of_doubts(pilot)
    if not is_random:
        paths = most_paths = 1
    elif paths is None:
        affordable = effort / (3 * max(len(job.wrt), 1) * (pilot.rows[:, codes.EFFORT].mean() + 10))
        paths = int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS))
        most_paths = 4 * paths
    else:
        most_paths = paths
    evidence: dict[str, dict[str, Finding]] = {cost: {} for cost in costs}
    positions = [list(job.program.core.costs).index(cost) for cost in costs]
    with progress_bar(len(job.wrt), shown=progress, unit="parameters") as report:
        for done, parameter in enumerate(job.wrt, start=1):
            column = findings(job, parameter, positions, paths, most_paths, len(costs) * len(job.wrt), run)
            for cost, finding in zip(costs, column, strict=True):
                evidence[cost][parameter.name] = finding
            if report is not None:
                report(done)
    return Check(asked, evidence)
