"""Warns when a running system keeps what it computed from a parameter's earlier value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from hyipa.calculus.core import Action, Core, Origin, Role, Timer
from hyipa.calculus.dependencies import writers_of
from hyipa.errors import IPAWarning, warn_user
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.sampling.continuing import ContinuingPath

_MOST_HELD = 0.4
"""The share of a run for which a value may be out of date."""


def _warn(origin: Origin, share: float) -> None:
    warn_user(
        f"For {share:.0%} of the run, {origin} held a value that came from the parameters of an earlier "
        "interval, so the updates saw little of their own effect. Make the interval long beside the time for "
        "which it is held, or read the parameter itself where that value is read.",
        IPAWarning,
    )


def _clocks(actions: list[Action]) -> set[Timer] | None:
    """The timers whose expiries alone can set these actions off; None if something else can."""
    clocks, pending, seen = set[Timer](), list(actions), set(actions)
    while pending:
        causes = pending.pop().after
        if causes is None:
            return None
        clocks.update(cause for cause in causes if isinstance(cause, Timer))
        pending += [cause for cause in causes if isinstance(cause, Action) and cause not in seen]
        seen.update(pending)
    return clocks if all(clock.odometer == t for clock in clocks) else None


class HeldOnPath:
    """Follows the values that have a derivative when an interval ends, and times how long they are kept."""

    def __init__(self, path: ContinuingPath) -> None:
        self._path, core = path, path.job.program.core
        writers = writers_of(core)
        dynamics = [*core.flows.values(), *core.definitions.values(), *(each.g for each in core.surfaces)]
        formulas = [action.effects for action in core.actions]
        read = set(symbols_in(*dynamics, *(effect.value for effects in formulas for effect in effects)))
        self._holders: list[ModelSymbol | Timer] = [
            *(v for v in core.observables if v.role in ("state", "signal", "carried") and v in read),
            *core.timers,
        ]
        self._clocks = [
            _clocks(writers[each]) if isinstance(each, ModelSymbol) and each not in core.flows else None
            for each in self._holders
        ]
        self._earlier: dict[int, tuple[float, float]] = {}
        """For each holder of an old value: that value, and the share of this interval that it is sure to last."""
        self._held, self._intervals = np.zeros(len(self._holders)), 0
        self._old_instances: set[int] = set()

    def note_interval(self, length: float) -> None:
        """Call it at the end of each interval, before the derivatives are forgotten."""
        self._intervals += 1
        earlier, self._earlier = self._earlier, {}
        old_instances = self._old_instances
        self._old_instances = self._path.live.sensitive_instances(old_instances)
        for index, holder in enumerate(self._holders):
            value, is_sensitive = self._read(holder)
            before, sure_share = earlier.get(index, (np.nan, 0.0))
            if isinstance(holder, Timer) and holder.concurrent:
                is_kept = value in old_instances
            else:
                is_kept = value == before and not is_sensitive
            self._held[index] += 1 if is_kept else sure_share
            if is_kept or is_sensitive:
                self._earlier[index] = value, self._sure_share(index, length)

    def warn(self) -> None:
        if self._held.max(initial=0) > _MOST_HELD * self._intervals:
            holder, core = self._holders[self._held.argmax()], self._path.job.program.core
            origin = holder.origin if isinstance(holder, Timer) else core.origins[holder]
            _warn(origin, self._held.max() / self._intervals)

    def _read(self, holder: ModelSymbol | Timer) -> tuple[float, bool]:
        """What tells one of its values from the next, and whether it has a derivative."""
        path = self._path
        if isinstance(holder, ModelSymbol):
            return path.live.value(holder), path.live.is_sensitive(holder)
        if not path.live.value(holder.pending):
            return np.nan, False
        if holder.concurrent:
            return path.live.next_instance(holder), False
        return path.live.value(holder.level), path.live.is_sensitive(holder.level)

    def _sure_share(self, index: int, length: float) -> float:
        """A value that is renewed just as the interval ends was still old all through it."""
        path = self._path
        due = [
            path.live.value(clock.level)
            for clock in self._clocks[index] or ()
            if path.live.value(clock.pending)
        ]
        return min((min(due, default=path.now) - path.now) / length, 1.0)


class HeldInLogs:
    """Counts the logs in which no event renews a still value or a timer that was set from a parameter."""

    def __init__(self, core: Core, wrt: Iterable[ModelSymbol]) -> None:
        self._renewers: dict[Origin, set[str]] = {}
        self._held: Counter[Origin] = Counter()
        self._logs, writers, sources = 0, writers_of(core), set(wrt)
        for role, target, value in (effect for effects in core.setup for effect in effects):
            if sources.isdisjoint(symbols_in(value)) or isinstance(target, str):
                continue
            if isinstance(target, Timer):
                answers = [action for action in core.actions if target in (action.after or ())]
                self._renewers[target.origin] = {action.name for action in [*writers[target], *answers]}
            elif role is Role.STORE and target.role in ("state", "signal"):
                sources.add(target)
                if target not in core.flows:
                    self._renewers[core.origins[target]] = {action.name for action in writers[target]}

    def note_log(self, events: set[str]) -> None:
        """Take the names of the events in a log that goes on from an earlier one."""
        self._logs += 1
        self._held.update(origin for origin, names in self._renewers.items() if names.isdisjoint(events))
        for origin, count in self._held.most_common(1):
            if count > max(_MOST_HELD * self._logs, 2):
                del self._renewers[origin], self._held[origin]
                _warn(origin, count / self._logs)
