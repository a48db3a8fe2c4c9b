"""`Tuner`: an optimiser that a real system drives from its own log."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hyipa.derivation.estimator import derive
from hyipa.errors import IPAWarning, SimulationError, refuse, warn_user
from hyipa.model.automaton import Automaton, declarations_of
from hyipa.model.checks import Checker
from hyipa.model.values import as_number
from hyipa.optimize.held_values import HeldInLogs
from hyipa.optimize.problem import read_region
from hyipa.optimize.searches import StepRule, averaged
from hyipa.optimize.side_paths import SidePaths, check_gradient
from hyipa.optimize.sources import as_vector, named
from hyipa.replay.online import Online
from hyipa.runtime.arguments import (
    MAX_EVENTS,
    RTOL,
    chosen_parameters,
    chosen_settings,
    prepare,
    refuse_integers,
)
from hyipa.storage import stored

_PROBED_UPDATES = (0, 8, 64, 512)


@stored
class Tuner:
    """Ask it for parameters, run the real system with them for a while, and tell it what happened.

    The parameters are those of `minimize` with "robbins-monro". A log gives IPA alone, so with `gradient="auto"` the
    model is simulated now and then, and there is a warning if IPA is biased on it. "ipa" simulates nothing.

    Attributes
    ----------
    best
        The mean of the later half of the parameters asked for.
    """

    def __init__(
        self,
        model: Automaton,
        cost: Any,
        *,
        parameters: Mapping[Any, float] | None = None,
        wrt: Iterable[Any] | None = None,
        bounds: Mapping[Any, tuple[Any, Any]] | None = None,
        constraints: Iterable[Any] = (),
        maximize: bool = False,
        step: float | Callable[[int], Any] | None = None,
        clip: float | None = None,
        gradient: str = "auto",
    ) -> None:
        check_gradient(gradient)
        declared, self._is_probing = declarations_of(model), gradient == "auto"
        self._model, self._sign = copy.copy(model), -1.0 if maximize else 1.0
        self._model._declared = declared.snapshot()
        self._cost = Checker(declared).symbol(cost, "`cost`", "cost").name
        settings, moving = chosen_settings(declared, parameters), chosen_parameters(declared, wrt)
        refuse_integers(declared, moving, "a Tuner")
        self._fixed = {symbol.name: value for symbol, value in settings.items() if symbol not in moving}
        start, limits = (
            {s.name: settings[s] for s in moving},
            {s.name: declared.settings[s].bounds for s in moving},
        )
        self._region = read_region(start, limits, self._fixed, [], bounds, constraints, ())
        self._steps, self._memory = StepRule(self._region, step, clip), dict[str, Any]()
        self._x, self._past = self._region.start, list[list[float]]()
        self._online: Online | None = None
        self._time, self._total = 0.0, np.zeros(len(self._x))

    @property
    def best(self) -> dict[str, float]:
        return named(self._region.names, averaged(self._past, self._x.tolist()), self._region.whole)

    def ask(self) -> dict[str, float]:
        """The parameters to run with until the next `tell`."""
        return named(self._region.names, self._x, self._region.whole)

    def tell(
        self,
        log: Any = None,
        until: float | None = None,
        *,
        gradient: Any = None,
        restarted: bool = False,
        **reading: Any,
    ) -> None:
        """Take the events since the last `tell`, up to the time `until`; or else a `gradient` from elsewhere.

        Times run on from one log to the next, unless the system was `restarted` at time 0. `reading` is as in
        `Estimator.run`. A log that is refused changes nothing.
        """
        if (log is None) == (gradient is None) or (log is not None and until is None):
            raise refuse("Tuner.tell", "needs a log and the time `until` which it runs, or else `gradient=`.")
        if log is not None:
            gradient = self._read(log, as_number(until, "`until`"), restarted, reading)
        slope = self._sign * as_vector(gradient, self._region.names, "the gradient")
        self._past.append(self._x.tolist())
        self._x, self._memory = self._steps.take(self._x, slope, self._memory)

    def _read(self, log: Any, until: float, restarted: bool, reading: dict[str, Any]) -> np.ndarray:
        from hyipa.data.logs import read_log
        from hyipa.data.options_file import log_options

        if self._online is None:
            estimator = derive(self._model, wrt=self._region.names, parameters={**self._fixed, **self.ask()})
            self._online = estimator.online(self._cost)
            system = estimator._reduction.system
            self._held = HeldInLogs(system.core, system.wrt)
        online = self._online._continued(self.ask(), restarted)
        began, before = (0.0, 0.0) if restarted else (self._time, self._total)
        if not until > began:
            raise refuse(
                "`until`",
                f"is {until:g}, but the last log ran to {began:g}. Give a later time, or restarted=True.",
            )
        events: set[str] = set()

        def noted(chunk: Any) -> Any:
            events.update(chunk.events[chunk.times <= until].tolist())
            return chunk

        with log_options(reading, also=("resolution", "tolerance")) as reading:
            online._declare(reading.pop("resolution", None), reading.pop("tolerance", None))
            model = online._model
            online._play(
                map(noted, read_log(log, values=model.all_columns, events=model.shadow.by_name, **reading)),
                until,
            )
        total = np.array(list(online.gradient(until)[self._cost].values()))
        if began > 0:
            self._held.note_log(events)
        if self._is_probing and len(self._past) in _PROBED_UPDATES:
            self._warn_of_bias(until - began)
        self._online, self._time, self._total = online, until, total
        return (total - before) / (until - began)

    def _warn_of_bias(self, interval: float) -> None:
        values, names = {**self._fixed, **self.ask()}, self._region.names
        job = prepare(self._model, interval, len(self._past), values, None, names, RTOL, MAX_EVENTS)
        with contextlib.suppress(SimulationError):
            if biased := SidePaths(job, [self._cost], self._region).biased(self._x):
                self._is_probing = False
                warn_user(
                    f"On the model, IPA is biased for d {self._cost}/d {biased[0]}, so steps from a log may lead to "
                    "the wrong point. Pass `tell` a gradient from elsewhere, or search the model with hy.minimize.",
                    IPAWarning,
                )
