"""What a replay of sampled levels finds, and what the sampling hides."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from hyipa.errors import DataError, IPAWarning, warn_user
from hyipa.replay.levels import Levels
from hyipa.replay.online import by_name
from hyipa.replay.results import Replay, _listed
from hyipa.replay.steering import widened

if TYPE_CHECKING:
    from hyipa.data.logs import Chunk
    from hyipa.data.passed_over import PassedOver


class SampledReplay(Replay):
    """The `Replay` of a log that has readings and no events."""

    _rows_are, _digits, _is_rough = "readings", 6, True

    def __init__(self, levels: Levels, horizon: float, costs: tuple[str, ...], passed: PassedOver) -> None:
        self.passed_over, self._reading_notes = passed.count, passed.notes()
        self._model_name, self._lacking = levels.model.name, {}
        self.start, self.horizon, self.event_count = levels.start, horizon, levels.count
        self.resolution, self._has_switches = 0.0, any(levels.model.is_switch)
        self.tolerance = {name: size for name, size in levels.precision.tolerances.items() if size}
        plain = levels.strands.plain.outcome_at(horizon - levels.start)
        self.gradient = _named(levels, plain.gradient, costs)
        self.uncertainty = _named(levels, levels.strands.uncertainty(horizon - levels.start), costs)
        counts = np.array(
            [plain.counts, *(twin.outcome_at(horizon - levels.start).counts for twin in levels.strands.twins)]
        )
        events = list(zip(levels.model.events, counts.astype(int).T.tolist(), strict=True))
        self.fit = {
            "checked": levels.count,
            "gaps": dict(zip(levels.names, levels.gaps.tolist(), strict=True)),
            "filled": {name: found[0] for name, found in events if found[0]},
            "unlogged": {},
            "moved": 0,
            "doubled": 0,
            "laws": [],
            "interval": levels.longest,
            "possible": {name: [min(found), max(found)] for name, found in events if min(found) < max(found)},
            "signals": {
                s.name: list(h[:2])
                for s, h in zip(levels.model.signals, levels.strands.habits, strict=True)
                if not h.is_switch
            },
        }
        self._cautions = list(_cautions(levels))
        for caution in self._cautions:
            warn_user(caution, IPAWarning)

    def _notes(self) -> Iterator[str]:
        fit = self.fit
        found = _listed(f"{count:,} {name!r}" for name, count in fit["filled"].items())
        yield f"Events found from the guards: {found or 'none'}."
        if self.tolerance:
            yield f"Taken to be right: {_listed(f'{name} to {size:.4g}' for name, size in self.tolerance.items())}."
        if not (fit["signals"] or self._has_switches):
            yield "The model has no random signal, so it dates them itself, and the readings only confirm it."
            return
        ranges = _listed(
            f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in fit["signals"].items()
        )
        yield f"Readings up to {fit['interval']:.6g} apart hide when events fell between them, and how fast."
        yield f"The last column is estimated from other paths through the same readings{ranges and ', with '}{ranges}."
        if fit["possible"]:
            others = (f"{low:,} to {high:,} {name!r}" for name, (low, high) in fit["possible"].items())
            yield f"They also hide events: those paths have {_listed(others)}."


def replay_levels(
    levels: Levels,
    chunks: Iterable[Chunk],
    horizon: float | None,
    costs: tuple[str, ...],
    passed: PassedOver,
    watch: Callable[[float, Any], None] | None,
) -> Replay:
    until = math.inf if horizon is None else horizon
    for _ in levels.play(chunks, until):
        if watch is not None and levels.strands.plain.latest is not None:
            time = min(levels.time, until)
            watch(time, _named(levels, levels.strands.plain.outcome_at(time - levels.start).gradient, costs))
    if math.isnan(levels.start):
        raise DataError(
            f"{levels.source} never reads the model's initial state, and readings do not tell the mode. "
            "Give the model the state and the mode of the first reading as its initial ones."
        )
    if levels.strands.plain.latest is None:
        raise DataError(f"{levels.source} has no reading after time {levels.start:.10g}. Add some.")
    if horizon is not None and not levels.start <= horizon <= levels.time:
        span = f"from time {levels.start:.10g} to {levels.time:.10g}"
        raise DataError(
            f"{levels.source} can be followed {span}, but the horizon is {horizon:.10g}. Give one within."
        )
    return SampledReplay(levels, min(levels.time, until), costs, passed)


def _named(levels: Levels, table: np.ndarray, costs: tuple[str, ...]) -> dict[str, dict[str, float]]:
    rows, names = dict(zip(levels.model.costs, table.tolist(), strict=True)), levels.model.job.wrt
    return by_name({cost: {s.name: x for s, x in zip(names, rows[cost], strict=True)} for cost in costs})


def _cautions(levels: Levels) -> Iterator[str]:
    if levels.start:
        yield (
            f"The readings begin mid-run, so the gradient is that of the costs from t = {levels.start:.10g}, where "
            "they first show the model's initial state. The mode there is taken to be the initial one."
        )
    for signal, needed, declared in zip(
        levels.model.signals, levels.strands.habits, levels.strands.declared_habits, strict=True
    ):
        if needed.low < (allowed := widened(declared, 0.25)).low or needed.high > allowed.high:
            yield (
                f"The readings need {signal.name!r} from {needed.low:.3g} to {needed.high:.3g}, and its law gives "
                f"{declared.low:.3g} to {declared.high:.3g}. If the law is right, then another part of the model is "
                "wrong, and so is the gradient."
            )
    for (name, level), count in itertools.islice(levels.rests.most_common(), 1):
        if count > 1:
            yield (
                f"{name} rests at {level:.6g} in {count:,} intervals, though no guard holds it there. If that is a "
                "threshold of the system, set the model's to it: the gradient is wrong until then."
            )
