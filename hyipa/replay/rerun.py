"""The model as a program that takes a log's inputs in place of its own draws."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hyipa.calculus import given_draws
from hyipa.calculus.columns import drawn_column, initial_columns, initial_values
from hyipa.calculus.core import Core, Kind, Timer
from hyipa.calculus.evaluation import evaluate
from hyipa.calculus.given_draws import PHASE, SEEN, Given
from hyipa.calculus.lowering import lower
from hyipa.calculus.terms import ExponentialVariate, Variate, is_random
from hyipa.model.declarations import Declarations
from hyipa.model.shortcuts import mentions
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in
from hyipa.replay.follower import Follower
from hyipa.replay.inputs import Inputs, Sighting
from hyipa.runtime.program import Program

Measure = Callable[[list[Sighting]], np.ndarray]
"""Gives the values of some sightings, perhaps with errors."""


def drawn_columns(core: Core) -> list[str]:
    """All in which a log may say what was drawn."""
    targets = [target for action in core.actions for target in given_draws.random_effects(action.effects)]
    variables = [target.duration if isinstance(target, Timer) else target for target in targets]
    return [*initial_columns(core).values(), *(drawn_column(each) for each in variables if each is not None)]


def rerun_program(
    declared: Declarations,
    follower: Follower,
    horizon: float,
    changed: Collection[ModelSymbol],
    costs: Collection[str],
    measure: Measure,
) -> Program:
    """It is right at any values of the `changed` settings, for those costs, and fails where the log falls short."""
    core, evidence = lower(declared, {}), follower.evidence
    core.setup = [effects[:] for effects in core.setup]  # A signal's first jump shares its list.
    opening = initial_values(core)
    shown, kept = follower.shadow.by_name.keys() - {each.name for each in evidence.unwatched}, set[Any]()
    for signal in dict.fromkeys(each.rivals for each in core.actions if each.kind == Kind.INPUT):
        assert isinstance(signal, ModelSymbol)
        has_rows = signal.name in evidence.recorded | evidence.constant
        shown |= {core.origins[signal].label} if has_rows else set()
        own = [effects for effects in core.formulas() if any(e.target == signal for e in effects)]
        if not has_rows and not any(e.value.has(Variate, ExponentialVariate) for x in own for e in x):
            kept |= {effect.target for effects in own for effect in effects}
        elif set(mentions(declared.signals[signal])) <= declared.settings.keys() - changed:
            given_draws.make_plain(core, signal)
    kept |= {each for each in core.origins if each.role == "tally" and each.name not in costs}
    inputs = Inputs(core, follower.state, shown, horizon)
    for seen in inputs.seen[: len(core.setup)]:
        for target, (first,) in seen.items():
            # A signal whose first value no row shows has the declared one, if that is no draw.
            if isinstance(target, ModelSymbol) and math.isnan(first.value) and not is_random(opening[target]):
                read = functools.partial(inputs.value_of, sightings=[first])
                first.value = np.asarray(evaluate(opening[target], read)).item()
    tables = _Tables(core, inputs, changed, measure)
    for number, effects in enumerate(core.formulas()):
        given = {
            target: tables.given(number, target) for target in inputs.random[number] if target not in kept
        }
        if given:
            given_draws.give(core, effects, given)
    given_draws.fail_beyond_least_waits(core)
    return Program(declared, {}, True, lambda *_: core)


class _Tables:
    def __init__(
        self, core: Core, inputs: Inputs, changed: Collection[ModelSymbol], measure: Measure
    ) -> None:
        self._core, self._inputs, self._measure = core, inputs, measure
        self._varies = given_draws.varying(core, changed)
        values = [effect.value for effects in core.formulas() for effect in effects]
        expiries = {each.origin for each in core.timers}
        gaps = [surface.g for surface in core.surfaces if surface.origin not in expiries]
        self._read = set(symbols_in(*values, *gaps, *core.flows.values(), *core.definitions.values()))

    def given(self, number: int, target: ModelSymbol | Timer) -> Given:
        inputs, sightings = self._inputs, self._inputs.seen[number][target]
        what = f"wait of {target.origin.label}" if isinstance(target, Timer) else f"draw for {target.name!r}"
        parts = given_draws.parted(inputs.random[number][target], self._varies)
        if parts is None:
            lack = f"the {what} under other conditions, which its logged value does not tell"
            return Given(SEEN * 0, np.empty(0), np.empty(0), lack)

        def value_of(symbol: ModelSymbol) -> Any:
            if symbol == PHASE:
                phases = next(x for each, x in inputs.seen[number].items() if given_draws.is_phase(each))
                return np.array([each.value for each in phases])
            return self._measure(sightings) if symbol == SEEN else inputs.value_of(symbol, sightings)

        try:
            chances = evaluate(parts.chance, value_of) + np.zeros(len(sightings))
        except KeyError:
            chances = np.full(len(sightings), math.nan)
        is_least = np.array([each.is_least for each in sightings], bool)
        # A model that reads the time which is left would take the least for the whole.
        is_open = ~np.isfinite(chances) | (
            is_least & (isinstance(target, Timer) and target.level in self._read)
        )
        count = int(np.append(is_open, True).argmax())
        lack = f"a further {what}"
        if count < len(sightings):
            first = sightings[count]
            lack = f"the {what} at t = {first.state[0]:.10g}"
            if first.column and (first.is_least or math.isnan(first.value)):
                lack += f", which a column {first.column!r} would give"
        return Given(parts.value, chances[:count], is_least[:count], lack)
