"""A job: one setting of a compiled model, to run paths of."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hyipa.calculus.influence import Influence
from hyipa.calculus.variants import Lowering, nominal_value
from hyipa.engine.memory import PathMemory
from hyipa.model.symbols import ModelSymbol
from hyipa.runtime.program import Program
from hyipa.storage import stored


class Variations(NamedTuple):
    """Run i is path `paths[i]`, with row i of `values` for the parameters in `wrt`. If it fails, its row is NaN."""

    paths: np.ndarray
    values: np.ndarray


@stored
@dataclass(frozen=True)
class Job:
    program: Program
    settings: dict[ModelSymbol, float]
    wrt: tuple[ModelSymbol, ...]
    horizon: float
    seed: int
    rtol: float
    max_events: int
    express: bool = True
    """Whether paths may take the express loop or the network loop, which keep no log."""
    variations: Variations | None = None
    is_trial: bool = False
    """Whether an estimator, not the user, chose its settings, so that nothing about them is worth a warning."""

    def changed(self, **fields: Any) -> Job:
        return dataclasses.replace(self, **fields)

    def at(self, parameter: ModelSymbol, value: float) -> Job:
        return self.changed(settings={**self.settings, parameter: value})

    def is_integer(self, parameter: ModelSymbol) -> bool:
        return parameter in self.program.integers

    @property
    def integers(self) -> tuple[ModelSymbol, ...]:
        """The parameters in `wrt` that take whole values only, and so have differences and no derivatives."""
        return tuple(filter(self.is_integer, self.wrt)) if self.program.integers else ()

    def without_integers(self) -> Job:
        if not self.integers:
            return self
        return self.changed(wrt=tuple(each for each in self.wrt if not self.is_integer(each)))

    def variant(self, lowering: Lowering, settings: Mapping[ModelSymbol, float] | None = None) -> Job:
        """The job in another lowering of its model, with `settings` for the constants that that adds."""
        program = self.program.variant(lowering)
        given = {**self.settings, **(settings or {})}
        merged = {
            symbol: given.get(symbol, setting.value) for symbol, setting in program.core.settings.items()
        }
        return self.changed(program=program, settings=merged)

    def anchored(self, lowering: Lowering) -> Job:
        """The variant in which each parameter's `nominal_value` is its present one."""
        return self.variant(lowering, {nominal_value(each): value for each, value in self.settings.items()})

    def new_memory(self) -> PathMemory:
        return self._configured(PathMemory(self.program.linked, len(self.wrt)))

    def borrow_memory(self) -> PathMemory:
        """Hand it back with `release`."""
        with contextlib.suppress(IndexError):
            return self._configured(self.program.idle[len(self.wrt)].pop())
        return self.new_memory()

    def release(self, memory: PathMemory) -> None:
        self.program.idle[memory.lanes].append(memory)

    def _configured(self, memory: PathMemory) -> PathMemory:
        program = self.program
        values = np.fromiter(self.settings.values(), float, len(self.settings))
        parameters = np.array([program.slots[symbol] for symbol in self.wrt], np.int64)
        memory.configure(
            (program.setting_slots, values), parameters, self.horizon, self.rtol, self.max_events
        )
        memory.call["seed"] = self.key
        memory.vary(self.variations)
        return memory

    @property
    def influence(self) -> Influence:
        """[cost, parameter], for the parameters in `wrt`."""
        reaches, may_jump, is_random, may_slope = self.program.influence
        columns = [self.program.setting_positions[parameter] for parameter in self.wrt]
        return Influence(reaches[:, columns], may_jump[:, columns], is_random, may_slope[:, columns])

    @property
    def key(self) -> int:
        """The seed as the engine's 64 bits."""
        if self.seed < 2**63:
            return self.seed
        return int(np.random.SeedSequence(self.seed).generate_state(1, np.uint64).view(np.int64)[0])
