"""A compiled model, and a job: one setting of it to run paths of."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import numbers
import pickle
import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.calculus.core import Surface
from hyipa.calculus.lowering import Signals, lower
from hyipa.codegen.express import Express, compile_express
from hyipa.engine.layout import KINK_EVENTS
from hyipa.engine.machine import Machine
from hyipa.errors import refuse
from hyipa.model.automaton import Automaton, declarations_of
from hyipa.model.checks import Checker, check_bounds
from hyipa.model.declarations import Declarations
from hyipa.model.structure import check_structure
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import as_number, one_or_many
from hyipa.native import LLVM_LOCK
from hyipa.sampling.tables import TableWriter

RTOL = 1e-14
MAX_EVENTS = 10**9

_REMEMBERED_PROGRAMS = 8
_compiling = threading.RLock()


class Program:
    """A model compiled for one choice of input processes."""

    def __init__(self, declared: Declarations, replaced: Signals, finals: bool) -> None:
        self.declared, self.replaced, self.finals = declared, replaced, finals
        self.core = lower(declared, replaced, finals)
        writer = TableWriter(self.core)
        self.tables = writer.write()
        self.slots, self.blocks, self.notes = writer.slots, writer.blocks, writer.notes
        self.variables = {slot: key for key, slot in self.slots.items() if isinstance(key, ModelSymbol)}
        self.setting_slots = np.array([self.slots[symbol] for symbol in self.core.settings], np.int64)
        self._express: dict[int, Express | None] = {}
        self._kink_names: dict[int, str] = {}
        self.idle: dict[int, list[Machine]] = defaultdict(list)

    def __reduce__(self) -> tuple[Any, ...]:
        return program_of, (self.declared, self.replaced, self.finals)

    @functools.cached_property
    def packed(self) -> bytes:
        return pickle.dumps(self)

    def express(self, count: int) -> Express | None:
        """The express loop for derivatives in `count` parameters, if the model is fit for one."""
        width = 1 << (count - 1).bit_length() if count else 0
        if width not in self._express:
            with LLVM_LOCK:
                self._express[width] = compile_express(self.core, self.slots, width)
        return self._express[width]

    def kink(self, number: int) -> tuple[Surface, int]:
        """The surface and the new side of an event that is no action."""
        surface, side = divmod(number - len(self.core.actions), KINK_EVENTS)
        return self.core.surfaces[surface], side - 1

    def event_name(self, number: int) -> str:
        if number < len(self.core.actions):
            return self.core.actions[number].name
        if number not in self._kink_names:
            self._kink_names[number] = Surface.relation(*self.kink(number))
        return self._kink_names[number]


def program_of(declared: Declarations, replaced: Signals, finals: bool = True) -> Program:
    declared = declared.snapshot()
    if "checked" not in declared.compiled:
        check_structure(declared)
        declared.compiled["checked"] = True
    programs = declared.compiled.setdefault("programs", {})
    key = frozenset(replaced.items()), finals
    with _compiling:
        try:
            program = programs[key] = programs.pop(key, None) or Program(declared, replaced, finals)
        except RecursionError:
            fix = "Pass a piecewise-constant input down a long chain of outputs, not a smooth one."
            raise refuse("the model", f"nests its expressions too deeply to compile. {fix}") from None
        for oldest in list(programs)[:-_REMEMBERED_PROGRAMS]:
            del programs[oldest]
    return program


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
    """Whether paths may take the express loop, which keeps no log."""

    def changed(self, **fields: Any) -> Job:
        return dataclasses.replace(self, **fields)

    def machine(self, fresh: bool = False) -> Machine:
        """A machine set up for this job. Hand it back with `release` unless it is `fresh`."""
        program = self.program
        machine = None
        if not fresh:
            with contextlib.suppress(IndexError):
                machine = program.idle[len(self.wrt)].pop()
        machine = machine or Machine(program.tables, len(self.wrt))
        values = np.fromiter(self.settings.values(), float, len(self.settings))
        parameters = np.array([program.slots[symbol] for symbol in self.wrt], np.int64)
        machine.configure(
            (program.setting_slots, values), parameters, self.horizon, self.rtol, self.max_events
        )
        express = program.express(len(self.wrt)) if self.express else None
        machine.use_express(*((express.address, express.room) if express else (0, 0)))
        return machine

    def release(self, machine: Machine) -> None:
        self.program.idle[machine.count].append(machine)

    @property
    def key(self) -> int:
        """The seed as the engine's 64 bits."""
        if self.seed < 2**63:
            return self.seed
        return int(np.random.SeedSequence(self.seed).generate_state(1, np.uint64).view(np.int64)[0])


def prepare(
    model: Automaton,
    horizon: float | None,
    rng: Any,
    parameters: Mapping[Any, float] | None,
    signals: Mapping[Any, Any] | None,
    wrt: Iterable[Any] | None,
    rtol: float,
    max_events: int,
) -> Job:
    """Checks the arguments that every call on a model shares."""
    declared = declarations_of(model)
    check = Checker(declared)
    horizon = as_number(horizon, "the horizon")
    if horizon < 0:
        raise refuse("the horizon", f"is {horizon:g}. Give 0 or more.")
    if not 1e-16 <= (rtol := as_number(rtol, "rtol")) <= 1e-3:
        raise refuse("rtol", f"is {rtol:g}. Give a value from 1e-16 to 1e-3.")
    replaced = {}
    for key, process in check.mapping(signals, "`signals`", "{'alpha': hy.Trace(times, values)}").items():
        symbol = check.symbol(key, "`signals`", "signal")
        replaced[symbol] = check.replacement(symbol, process)
    settings, chosen = chosen_settings(declared, parameters), chosen_parameters(declared, wrt)
    limit, seed = as_count(max_events, "max_events"), as_seed(rng)
    return Job(program_of(declared, replaced), settings, chosen, horizon, seed, rtol, limit)


def chosen_settings(
    declared: Declarations, parameters: Mapping[Any, float] | None
) -> dict[ModelSymbol, float]:
    check = Checker(declared)
    settings = {symbol: setting.value for symbol, setting in declared.settings.items()}
    for key, value in check.mapping(parameters, "`parameters`", "{'theta': 2.0}").items():
        symbol = check.symbol(key, "`parameters`", "parameter", "constant")
        subject = f"{symbol.role} {symbol.name!r}"
        settings[symbol] = as_number(value, subject)
        check_bounds(subject, settings[symbol], declared.settings[symbol].bounds)
    return settings


def chosen_parameters(declared: Declarations, wrt: Iterable[Any] | None) -> tuple[ModelSymbol, ...]:
    if wrt is None:
        return tuple(symbol for symbol in declared.settings if symbol.role == "parameter")
    return tuple(
        dict.fromkeys(Checker(declared).symbol(key, "`wrt`", "parameter") for key in one_or_many(wrt))
    )


def as_count(value: Any, name: str, least: int = 1) -> int:
    number = as_number(value, f"`{name}`")
    if not number.is_integer() or not least <= number < 2**62:
        raise refuse(f"`{name}`", f"is {value}. Give a whole number, {least} or more.")
    return int(value)


def as_seed(rng: Any) -> int:
    """An integer is its own seed. Anything else that `numpy.random.default_rng` takes is asked for one."""
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**53))
    except (TypeError, ValueError):
        fix = "Give a whole number from 0 up, a numpy.random.Generator, or None."
        raise refuse("the seed `rng`", f"is {rng!r}. {fix}") from None
