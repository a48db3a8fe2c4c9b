"""The records that a model's declarations leave behind."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import sympy as sp
from sympy.logic.boolalg import Boolean

from hyipa.errors import Place
from hyipa.model.delays import Delayed
from hyipa.model.edges import Edge
from hyipa.model.processes import Process
from hyipa.model.symbols import ModelSymbol
from hyipa.storage import stored


@stored
class Mode:
    """A mode of a component, as `model.mode` returns it.

    Attributes
    ----------
    name
        Its name, with its component's prefix.
    active
        The condition that its component is in this mode.
    """

    def __init__(self, name: str, part: Part, invariant: Boolean, place: Place) -> None:
        self.name = name
        self._part = part
        self._index = len(part.modes)
        self._invariant = invariant
        self._place = place
        self.active: Boolean = sp.Eq(part.symbol, self._index, evaluate=False)

    def __repr__(self) -> str:
        return f"<mode {self.name!r}>"


@stored
class Transition:
    """A transition, as `model.transition` returns it. Pass it to `on=` of a cost or another transition.

    Attributes
    ----------
    name
        The name of its events, with its component's prefix.
    """

    def __init__(self, name: str, rule: Rule) -> None:
        self.name = name
        self._rule = rule

    def __repr__(self) -> str:
        return f"<transition {self.name!r}>"


ByMode: TypeAlias = dict[Mode | None, sp.Expr]
"""An expression for each of some modes of one component, or under `None` for all modes."""


def as_one_expression(cases: ByMode) -> sp.Expr:
    rows = [(value, sp.true if mode is None else mode.active) for mode, value in cases.items()]
    return sp.Piecewise(*rows, (0, True))


@stored
@dataclass(eq=False)
class Part:
    """The model itself or one of its components: something that has a current mode."""

    name: str
    symbol: ModelSymbol
    modes: list[Mode] = field(default_factory=list)
    initial: int = 0


@stored
@dataclass(frozen=True)
class Rule:
    part: Part
    sources: tuple[Mode, ...]
    targets: dict[Mode, sp.Expr]
    when: Boolean | None
    on: ModelSymbol | Transition | Edge | None
    reset: dict[ModelSymbol, sp.Expr]
    start: dict[ModelSymbol, sp.Expr]
    carry: dict[ModelSymbol, sp.Expr]
    cancel: tuple[ModelSymbol, ...]
    stop: bool
    place: Place
    rivals: Part | None = None
    """What stands for its component in the rule that one event moves one transition of each."""
    requires: dict[Boolean, str] | None = None
    """Relations that must hold when it fires, each with the words for its failure."""
    only_decides: bool = False
    """It only tests a condition for the transitions that follow it, and so is no event of a log."""
    is_rare: bool = False
    """A log need not have the columns that it alone needs, unless it occurs there."""
    rate: sp.Expr | None = None
    """The hazard at which it fires, in place of `on`."""
    take: ModelSymbol | None = None
    turn: int = 0
    """Of the transitions enabled in an instant, those of a lower turn go first, wherever they are declared."""


@stored
@dataclass(frozen=True)
class Requirement:
    """A margin that a block needs to be 0 or more: always, or only at the start if it is `initial`."""

    margin: sp.Expr
    subject: str
    wording: str
    place: Place
    initial: bool


@stored
@dataclass(frozen=True)
class Setting:
    """A parameter or a constant."""

    value: float
    bounds: tuple[float, float]
    is_integer: bool = False
    held_by: str | None = None
    """A draw that reads it, and whose recorded values cannot follow it to any other value."""


@stored
@dataclass
class StateDeclaration:
    initial: sp.Expr
    flow: ByMode = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    """What its values from 0 on stand for, if it holds a block's choice."""


@stored
@dataclass
class TimerDeclaration:
    rate: ByMode
    initial: sp.Expr | None
    concurrent: bool
    carried: list[ModelSymbol] = field(default_factory=list)
    ranks: tuple[ModelSymbol, ...] = ()
    """The carried values that order its instances."""


Changes: TypeAlias = dict[Transition, dict[str, Any] | None]
"""For some transitions, new fields of their rules, or None to drop them."""


@stored
@dataclass(frozen=True)
class Shortcut:
    """A block has the same law with these changes to its transitions, and with some timers declared anew."""

    changes: Changes
    timers: dict[ModelSymbol, TimerDeclaration]
    hidden: tuple[ModelSymbol, ...]
    """What has no meaning then, besides those timers and the transitions that are dropped."""


@stored
@dataclass(frozen=True)
class Pipe:
    """A `blocks.delay`, as it was asked for."""

    name: str
    flow: sp.Expr
    time: sp.Expr
    leaving: ModelSymbol
    hidden: tuple[ModelSymbol, ...]
    """Its other quantities, and first its component's mode. Only the form with a timer has them."""


@stored
@dataclass(frozen=True)
class CostDeclaration:
    rate: ByMode
    on: dict[Transition, sp.Expr]
    final: sp.Expr


@stored
@dataclass(eq=False)
class Declarations:
    """Everything declared on a model and its components, in the order of declaration."""

    name: str
    owner: int = field(default_factory=lambda: uuid.uuid4().int)
    places: dict[ModelSymbol, Place] = field(default_factory=dict)
    names: dict[tuple[str, str], Place] = field(default_factory=dict)
    parts: list[Part] = field(default_factory=list)
    settings: dict[ModelSymbol, Setting] = field(default_factory=dict)
    states: dict[ModelSymbol, StateDeclaration] = field(default_factory=dict)
    signals: dict[ModelSymbol, Process | sp.Expr] = field(default_factory=dict)
    outputs: dict[ModelSymbol, ByMode | None] = field(default_factory=dict)
    timers: dict[ModelSymbol, TimerDeclaration] = field(default_factory=dict)
    transitions: list[Transition] = field(default_factory=list)
    costs: dict[ModelSymbol, CostDeclaration] = field(default_factory=dict)
    requirements: tuple[Requirement, ...] = ()
    shortcuts: tuple[Shortcut, ...] = ()
    peaks: dict[ModelSymbol, ByMode] = field(default_factory=dict)
    """The states that are running maxima, each with its quantity."""
    pipes: tuple[Pipe, ...] = ()
    compiled: dict[Any, Any] = field(default_factory=dict)
    """What later stages have made of the model. Every declaration empties it."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "compiled": {}}

    def snapshot(self) -> Declarations:
        """A copy that no later declaration reaches, for results to hold. One serves until the next edit."""
        if "snapshot" not in self.compiled:
            kept = Declarations(
                name=self.name,
                owner=self.owner,
                places=dict(self.places),
                names=dict(self.names),
                parts=[replace(part, modes=list(part.modes)) for part in self.parts],
                settings=dict(self.settings),
                states={s: replace(state, flow=dict(state.flow)) for s, state in self.states.items()},
                signals=dict(self.signals),
                outputs=dict(self.outputs),
                timers={s: replace(timer, carried=list(timer.carried)) for s, timer in self.timers.items()},
                transitions=self.transitions,
                costs=self.costs,
                requirements=self.requirements,
                shortcuts=self.shortcuts,
                peaks=dict(self.peaks),
                pipes=self.pipes,
            ).with_rules({})
            self.compiled["snapshot"] = kept.compiled["snapshot"] = kept
        return self.compiled["snapshot"]

    def with_rules(self, changes: Changes) -> Declarations:
        """A copy with transitions of its own, since a block may amend the model's."""
        kept = [old for old in self.transitions if changes.get(old, {}) is not None]
        copies = {old: Transition(old.name, old._rule) for old in kept}
        for old, copy in copies.items():
            rule = old._rule
            trigger: dict[str, Any] = {"on": copies[rule.on]} if isinstance(rule.on, Transition) else {}
            if fields := trigger | (changes.get(old) or {}):
                copy._rule = replace(rule, **fields)

        def rekeyed(table: dict[Transition, Any]) -> dict[Transition, Any]:
            return {copies.get(old, old): value for old, value in table.items()}

        return replace(
            self,
            transitions=list(copies.values()),
            costs={symbol: replace(cost, on=rekeyed(cost.on)) for symbol, cost in self.costs.items()},
            shortcuts=tuple(replace(each, changes=rekeyed(each.changes)) for each in self.shortcuts),
            compiled={},
        )

    def kind_of(self, symbol: ModelSymbol) -> str:
        if isinstance((self.outputs.get(symbol) or {}).get(None), Delayed):
            return "delayed value"
        return "peak" if symbol in self.peaks else symbol.role

    def named(self, *roles: str) -> dict[str, ModelSymbol]:
        return {symbol.name: symbol for symbol in self.places if symbol.role in roles}
