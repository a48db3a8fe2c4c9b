"""What a replay finds: the gradient, how far it could move, and how well the log fits the model."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hyipa.data.options import spelled
from hyipa.display.tabular import Tabular
from hyipa.errors import DataError, IPAWarning, some_of, warn_user
from hyipa.named import Named
from hyipa.replay.midrun import Midrun
from hyipa.replay.online import by_name, gradient_of
from hyipa.replay.playing import Player
from hyipa.replay.running import Gradient
from hyipa.storage import stored

if TYPE_CHECKING:
    from rich.console import RenderableType

    from hyipa.data.passed_over import PassedOver
    from hyipa.replay.changes import Change

_listed = functools.partial(some_of, most=6)


@stored
class Replay(Tabular):
    """The result of `Estimator.run`.

    Attributes
    ----------
    gradient
        `gradient["loss"]["theta"]`. A cost that needs a column which the log lacks raises `DataError`.
    uncertainty
        How far each entry could move for errors within `resolution` and `tolerance`.
    start, horizon, event_count
        The time covered, and how many rows came up to its end. `start` is 0 unless the log begins mid-run.
    resolution, tolerance
        The error allowed in a time, and in each column that is not exact: as given, or as the digits show.
    fit
        How many values were `checked` against the model, and the largest of the `gaps` for each quantity. How many
        events were `filled` in and how many jumps of signals went `unlogged`, by name. How many rows were `moved`
        within their instant, and how many were left out as `doubled`. For each of the `laws` that the gradient
        depends on: what it is `of`, how many `draws` ended, how many lie `outside` it, the `chance` of so bad a fit,
        and if that is small, each value of a setting that `fits`. For sampled levels, also the longest
        `interval`, the least and most of each event that are `possible`, and the range taken for the `signals`.
    passed_over
        How many rows `where`, `skip_others` and `start` left out.
    change
        None unless one was asked for. For the new `parameters`, each cost `before` and `after`, their `difference`
        and its `uncertainty`, from time 0 `until` the end or as far as the log determines the other path.
        Of the log's `rows` up to there, the run at its own parameters `reproduced` so many.
    """

    change: dict[str, Any] | None = None
    _rows_are, _digits = "observed events", 10

    def __init__(
        self, name: str, player: Player, horizon: float | None, lacking: dict[str, str], passed: PassedOver
    ) -> None:
        self.passed_over, self._reading_notes = passed.count, passed.notes()
        self._model_name, self.event_count, self._lacking = name, player.count, lacking
        self.horizon = player.latest if horizon is None else horizon
        at_last_row = _gradient_at_last_row(player)
        player.close(self.horizon)
        run = player.run
        if (gradient := gradient_of(run, self.horizon)) is None:
            raise _never_known(player)
        fit, precision = run.follower.fit, run.follower.state.precision
        self.start, self.resolution = run.start, precision.resolution
        self.tolerance = {column: size for column, size in precision.tolerances.items() if size}
        self.gradient: dict[str, dict[str, float]] = _Partial("cost", gradient.items())
        self.gradient.lacking = lacking
        self.uncertainty = by_name(player.twins.uncertainty(run, gradient, self.horizon))
        self.fit: dict[str, Any] = {"checked": fit.checked, "gaps": fit.gaps}
        self.fit |= {"filled": dict(fit.filled), "unlogged": dict(fit.unlogged)}
        laws, doubts = player.draws.verdict()
        self.fit |= {"moved": fit.moved, "doubled": fit.doubled, "laws": laws}
        self._cautions = list(_cautions(player))
        for caution in self._cautions:
            warn_user(caution, IPAWarning)
        if tick := precision.doubtful_tick:
            is_suspect = bool(fit.repeated) or any(is_alarming for _, is_alarming in doubts)
            doubts = [(_busy_clock(tick), is_suspect), *doubts]
        doubts = [*doubts, *_silences(player, self.horizon, at_last_row, gradient), *_undecided(player)]
        for doubt, is_alarming in doubts:
            self._cautions.append(doubt)
            if is_alarming:
                warn_user(doubt, IPAWarning)

    def _answer(self, change: Change, player: Player, is_open_ended: bool) -> None:
        from hyipa.replay.changes import answer

        self.change, caution = answer(change, player.run, self.horizon, is_open_ended, self.gradient)
        if caution:
            self._cautions.append(caution)
            warn_user(caution, IPAWarning)

    @property
    def _is_rough(self) -> bool:
        return bool(self.resolution or self.tolerance)

    def _notes(self) -> Iterator[str]:
        fit = self.fit
        if self.resolution or self.tolerance:
            parts = [f"times to {self.resolution:.4g}"] * bool(self.resolution)
            parts += [f"{column} to {size:.4g}" for column, size in self.tolerance.items()]
            yield f"Taken to be right: {_listed(parts)}."
        if fit.get("checked"):
            gaps = [f"{gap:.2g} in {name}" for name, gap in fit["gaps"].items() if gap > 1e-9]
            detail = f" The largest gaps are {_listed(gaps)}." if gaps else ""
            yield f"Checks against the model: {fit['checked']:,}, all passed.{detail}"
        yield from _law_notes(fit.get("laws", []))
        for key, words in (("filled", "Filled in from the model"), ("unlogged", "Jumps with no row")):
            if fit.get(key):
                yield f"{words}: {_listed(f'{count:,} {name!r}' for name, count in fit[key].items())}."
        for key, words in (
            ("moved", "Rows moved within their instant"),
            ("doubled", "Doubled rows left out"),
        ):
            if fit.get(key):
                yield f"{words}: {fit[key]:,}."

    def _tables(self) -> RenderableType:
        from rich.console import Group

        from hyipa.display.tables import titled_table

        start = f" from t = {self.start:.10g}" if self.start else ""
        title = f"{self._model_name}: {self.event_count:,} {self._rows_are}{start} to t = {self.horizon:.10g}"
        is_rough = self._is_rough
        rows = [
            (
                f"d {cost}/d {name}",
                f"{slope + 0.0:.{self._digits}g}",
                *([f"{round(self.uncertainty[cost][name], 12):.2g}"] if is_rough else []),
            )
            for cost, row in self.gradient.items()
            for name, slope in row.items()
        ]
        notes = [*self._reading_notes, *self._notes(), *self._cautions, *self._lacking.values()]
        slopes = titled_table(title, ("", "value", *["could move by"] * is_rough), rows, notes=notes)
        return slopes if self.change is None else Group(slopes, "", _change_table(self.change, is_rough))


def _change_table(change: dict[str, Any], is_rough: bool) -> RenderableType:
    from hyipa.display.tables import titled_table

    settings = ", ".join(f"{name} = {value:.10g}" for name, value in change["parameters"].items())
    rows = [
        (
            cost,
            *(f"{change[key][cost] + 0.0:.8g}" for key in ("before", "after", "difference")),
            *[f"{change['uncertainty'][cost]:.2g}"] * is_rough,
        )
        for cost in change["before"]
    ]
    return titled_table(
        f"With {settings or 'no change'}, on the same inputs to t = {change['until']:.10g}",
        ("", "as logged", "changed", "difference", *["could move by"] * is_rough),
        rows,
        notes=[
            f"At the logged parameters, that run gives {change['reproduced']:,} of {change['rows']:,} rows again."
        ],
    )


class _Partial(Named[dict[str, float]]):
    lacking: dict[str, str]

    def __missing__(self, key: Any) -> dict[str, float]:
        if (name := getattr(key, "name", key)) in self.lacking:
            raise DataError(self.lacking[name])
        return super().__missing__(key)


def _law_notes(laws: list[dict[str, Any]]) -> Iterator[str]:
    if held := [law for law in laws if law["draws"]]:
        counts = _listed(f"{law['draws']:,} of {law['of']}" for law in held)
        factor = 1.01 * math.exp(4 / math.sqrt(min(law["draws"] for law in held)))
        yield f"Draws held against their laws: {counts}. A mean that is off by a factor of {factor:.3g} may pass."
    if unseen := sorted({law["of"] for law in laws} - {law["of"] for law in held}):
        yield f"The log does not confirm the law of {_listed(unseen)}, so its settings are taken on trust."


def _cautions(player: Player) -> Iterator[str]:
    run = player.run
    if isinstance(run, Midrun):
        text = "It seems that the log begins mid-run" if player.objection else "The log begins mid-run"
        text += f", so the gradient is that of the costs from t = {run.start:.10g}, where the state is first known"
        text += "." if run.has_forgotten else ", for a change of the parameters made there."
        if run.follower.assumed:
            text += (
                f" With no rows, {_listed(map(repr, run.follower.assumed))} is taken to begin as at time 0."
            )
        if player.objection:
            text += (
                f" If it only lacks an early row, add that; or with {spelled('midrun', False)}, one that the model "
                f"can date is filled in. As it stands, it cannot begin at time 0: {player.objection}"
            )
        yield text
    if (count := run.follower.fit.repeated) and not run.follower.state.precision.resolution:
        yield (
            f"Rows that repeat the one before in time, event and values: {count:,}. The model allows them, so they "
            "count. Remove them if they were written twice."
        )


def _gradient_at_last_row(player: Player) -> Gradient:
    with contextlib.suppress(KeyError, ValueError, ArithmeticError):
        return player.run.gradient(max(player.latest, player.run.time)) or {}
    return {}


def _silences(
    player: Player, horizon: float, before: Gradient, after: Gradient
) -> Iterator[tuple[str, bool]]:
    """Where the model knows every time to come, the checks have covered the silences too."""
    run, follower = player.run, player.run.follower
    if any(follower.state.hidden) or any(each.role == "input" for each in follower.shadow.quantities):
        yield from () if isinstance(run, Midrun) or follower.is_from_zero else player.silences.at_start()
        yield from () if follower.has_stopped else player.silences.at_end(horizon, before, after)


def _busy_clock(tick: float) -> str:
    return (
        f"The times keep to steps of {tick:.4g}, which is not taken for rounding. If it is, rows may seem doubled "
        f"and draws off their laws, and {spelled('resolution', float(f'{tick:.10g}'))} says how far the "
        f"gradient could move. If they are exact, say {spelled('resolution', 0)}."
    )


def _undecided(player: Player) -> Iterator[tuple[str, bool]]:
    """A rare event may well be absent. But if its whole component is, the log probably leaves that to the model."""
    follower = player.run.follower
    fit, evidence = follower.fit, follower.evidence
    if names := sorted(fit.undecided - evidence.recorded - fit.filled.keys()):
        events = [event for name in names for event in follower.shadow.by_name[name]]
        text = (
            f"The log has no row for {_listed(map(repr, names))}, and no values to rule that out. "
            "It is taken not to have happened."
        )
        unlogged = [event for event in events if event in evidence.unwatched and player.count]
        if inputs := sorted({name for event in unlogged for name in event.inputs}):
            text += f" To have it filled in, add a row for each jump of {_listed(map(repr, inputs))}, with its value."
        yield text, bool(unlogged)


def _never_known(player: Player) -> DataError:
    assert isinstance(player.run, Midrun)
    unknown = _listed(player.run.unknown())
    if not player.objection and player.run.assumes_rest:
        return DataError(
            f"{player.source} begins mid-run, and never shows {unknown}. Add a column or rows for it."
        )
    problem = (
        f"{player.objection} If the log begins mid-run, it"
        if player.objection
        else f"{player.source} begins mid-run, and"
    )
    return DataError(
        f"{problem} never shows {unknown}. Add a column for it; or with "
        f"{spelled('midrun', True)}, a component that has no rows is taken to begin as at time 0."
    )
