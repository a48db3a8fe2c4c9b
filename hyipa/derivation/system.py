"""A core as its observer sees it: flows, and the event types that a log can name."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from hyipa.calculus.columns import initial_columns, initial_values, is_measured
from hyipa.calculus.core import SCORE, SLIDING, Action, Core, Kind, Role, Surface, Timer, sign_on
from hyipa.calculus.dependencies import exogenous_timers, sensitive_variables, still_order
from hyipa.calculus.derivatives import Partials
from hyipa.calculus.terms import ALWAYS, AllOf, Between, Frozen, Negation, Wait, is_random
from hyipa.derivation.algebra import reads, substituted
from hyipa.derivation.singularities import by_sides
from hyipa.errors import ModelError
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import rewriting, symbols_in

TAU = ModelSymbol("τ'", "tau", 0)
ELAPSED = ModelSymbol("s", "elapsed", 0)
START = "start of the path"
_MOST_SLIDING_ROWS = 20


@functools.lru_cache(1 << 14)
def prime(variable: ModelSymbol) -> ModelSymbol:
    return ModelSymbol(f"{variable.name}'", f"prime of {variable.role}", variable.owner)


def is_prime(symbol: ModelSymbol) -> bool:
    return symbol.role.startswith("prime")


def exact(expression: sp.Expr) -> sp.Expr:
    """With decimals as fractions, so that terms cancel."""
    return rewriting(lambda node: sp.Rational(repr(float(node))) if node.is_Float else None)(expression)


@dataclass(eq=False)
class EventType:
    """A transition, a jump of an input, a kink going to one side, a timer's expiry, or the start."""

    name: str
    mode: Any = None
    """The mode variable of its component, if that has modes."""
    sources: tuple[int | None, ...] = (None,)
    condition: sp.Expr = ALWAYS
    writes: dict[ModelSymbol, sp.Expr] = field(default_factory=dict)
    starts: dict[Timer, tuple[Role, sp.Expr]] = field(default_factory=dict)
    carries: dict[ModelSymbol, sp.Expr] = field(default_factory=dict)
    crossings: list[tuple[Surface, int]] = field(default_factory=list)
    """The surfaces whose crossing can set it off, each with the new sign, or 0 for either."""
    action: Action | None = None
    kink: Surface | None = None
    expiry: Timer | None = None

    @property
    def timer(self) -> Timer | None:
        """The timer that it waits for."""
        return (
            next((each for each in self.action.after or () if isinstance(each, Timer)), None)
            if self.action
            else None
        )

    @property
    def part(self) -> Any:
        """What it belongs to, such as its component's mode variable or the signal that jumps."""
        return getattr(self.action.rivals, "symbol", self.action.rivals) if self.action else self.mode

    def changes(self, expression: sp.Expr, after: dict[ModelSymbol, sp.Expr]) -> bool:
        """Whether the values `after` it make a difference to an expression, in any mode that it leaves."""
        if after.keys().isdisjoint(reads(expression)):
            return False
        changed = substituted(expression, after)
        sources = ({} if each is None else {self.mode: sp.Integer(each)} for each in self.sources)
        return any(substituted(expression, here) != substituted(changed, here) for here in sources)


def _require_short_tables(core: Core) -> None:
    """The rules of a state that may slide on any row of its own table grow with a high power of the rows."""
    tables: dict[frozenset[ModelSymbol], list[Surface]] = defaultdict(list)
    for surface in core.surfaces:
        if surface.sliding is not None:
            tables[frozenset(symbols_in(surface.g)).intersection(core.flows)].append(surface)
    if len(rows := max(tables.values(), key=len, default=[])) > _MOST_SLIDING_ROWS:
        raise ModelError(
            f"{rows[0].origin} jumps at {len(rows)} levels of a state that it moves, and `derive` takes at most "
            f"{_MOST_SLIDING_ROWS}. Give each row a mode of its own, or use `simulate` or `estimate`."
        )


def without_decisions(core: Core) -> Core:
    """Changes the core to what a log shows: the followers of a decision follow its trigger."""
    for action in core.actions:
        match action.after:
            case [Action(only_decides=True) as decision]:
                action.after, action.edge, action.has_unseen_condition = decision.after, decision.edge, True
    core.actions = [action for action in core.actions if not action.only_decides]
    return core


class System:
    def __init__(self, core: Core, settings: dict[ModelSymbol, float], wrt: tuple[ModelSymbol, ...]) -> None:
        _require_short_tables(core)
        self.core, self.settings, self.wrt = core, settings, wrt
        self._numbers = {symbol: sp.Float(value) for symbol, value in settings.items()}
        self.exogenous = exogenous_timers(core)
        fixed = {*settings, *(timer.level for timer in self.exogenous)}
        self.sensitive = (sensitive_variables(core) - fixed) | set(wrt)
        self.partials = Partials(self.sensitive.__contains__)
        self.surfaces = {flag: surface for surface in core.surfaces for flag in (surface.sign, surface.side)}
        # An output that reads no other is written out. Chains stay named, so a network is not multiplied out.
        outputs = [node for node in still_order(core) if isinstance(node, ModelSymbol)]
        chained = [
            y for y in outputs if not core.definitions.keys().isdisjoint(symbols_in(core.definitions[y]))
        ]
        self._written_out = {y: core.definitions[y] for y in outputs if y not in chained}
        self.outputs = {y: self.tidy(core.definitions[y]) for y in chained}
        self.flows = {state: self.tidy(flow) for state, flow in core.flows.items()}
        self.g = {surface: self.tidy(surface.g) for surface in core.surfaces}
        self.start = self._start()
        self.event_types = [self._of_action(action) for action in core.actions if action.is_logged]
        self.event_types += [each for surface in core.surfaces for each in self._of_kink(surface)]
        self.expiries = {
            timer: EventType(
                f"{timer.origin.label} expires", writes={timer.pending: timer.pending - 1}, expiry=timer
            )
            for timer in dict.fromkeys(each.timer for each in self.event_types)
            if timer is not None
        }
        self.measured = self._measured()

    def tidy(self, expression: sp.Expr) -> sp.Expr:
        plain = rewriting(lambda node: plain(node.args[0]) if isinstance(node, Wait) else None)
        written_out = plain(substituted(expression, self._written_out))
        return by_sides(exact(written_out), self.number)

    def seed(self, variable: ModelSymbol) -> sp.Expr:
        """Its prime. With one parameter, that of the parameter is 1."""
        if variable in self.wrt and len(self.wrt) == 1:
            return sp.S.One
        return prime(variable) if variable in self.sensitive and variable != t else sp.S.Zero

    def derivative(self, expression: sp.Expr) -> sp.Expr:
        """r_x x′ + r_θ."""
        return sp.Add(
            *(partial * self.seed(variable) for variable, partial in self.partials(expression).items())
        )

    def number(self, expression: sp.Expr) -> float | None:
        """Its value, if it reads only settings."""
        if not all(symbol in self.settings for symbol in reads(expression)):
            return None
        value = substituted(expression, self._numbers)
        return float(value) if value.is_number and value.is_real else None

    def vanishes(self, expression: sp.Expr) -> bool | None:
        """Whether it is 0 at the settings. None if that depends on the member of a family."""
        return self.number(expression) == 0

    def moves(self, expression: sp.Expr) -> bool:
        return any(symbol == t or symbol in self.core.flows for symbol in reads(expression))

    def owner(self, *expressions: sp.Expr) -> ModelSymbol | None:
        """The mode variable of the one component that the expressions chiefly select on."""
        declared = (s for s in symbols_in(*expressions) if s.role == "mode" and s in self.core.observables)
        return next(declared, None)

    def values_of(self, mode: ModelSymbol | None) -> tuple[int | None, ...]:
        return (None,) if mode is None else tuple(range(len(self.core.modes[mode][0])))

    def atoms(self, test: sp.Expr, wanted: bool = True) -> Iterator[tuple[Surface, frozenset[int]]]:
        """Each surface in a test, with the signs that help to make the test `wanted`."""
        if isinstance(test, Between) and test.args[0] in self.surfaces:
            inside = frozenset(range(test.args[1], test.args[2] + 1))
            yield self.surfaces[test.args[0]], inside if wanted else frozenset((-1, 0, 1)) - inside
        elif not isinstance(test, Between):
            for part in test.args:
                yield from self.atoms(part, wanted != isinstance(test, Negation))

    def _start(self) -> EventType:
        start = EventType(
            START,
            writes={variable: self.tidy(value) for variable, value in initial_values(self.core).items()},
        )
        known = {variable: value for variable, value in start.writes.items() if not is_random(value)}
        for effect in (effect for effects in self.core.setup for effect in effects):
            if isinstance(effect.target, Timer):
                start.starts[effect.target] = (
                    effect.role,
                    self.tidy(effect.value.xreplace({**known, t: sp.S.Zero})),
                )
        start.writes.pop(SCORE, None)
        self.initial_columns = initial_columns(self.core)
        return start

    def _of_action(self, action: Action) -> EventType:
        event_type = EventType(action.name, condition=action.condition, action=action)
        for role, target, value in action.effects:
            if isinstance(target, Timer):
                event_type.starts[target] = (role, self.tidy(value))
            elif isinstance(target, ModelSymbol) and target != SCORE:
                (event_type.carries if role is Role.CARRY else event_type.writes)[target] = self.tidy(value)
        for timer in action.cancels:
            event_type.writes[timer.pending] = sp.S.Zero
        part = getattr(action.rivals, "symbol", None)
        if action.source is not None:
            event_type.mode, event_type.sources = action.source
        elif part in self.core.modes:
            event_type.mode, event_type.sources = part, self.values_of(part)
        if action.edge is not None:
            crossings = [action.edge]
        elif action.is_level:
            crossings = [(surface, sum(signs)) for surface, signs in self.atoms(action.condition)]
        else:
            crossings = []
        event_type.crossings = [each for each in dict.fromkeys(crossings) if self.core.moves(each[0].g)]
        return event_type

    def _of_kink(self, surface: Surface) -> Iterator[EventType]:
        if not surface.kinked_in:
            return
        states = [symbol for symbol in symbols_in(surface.g) if symbol in self.flows]
        mode = self.owner(*(self.flows[state] for state in states))
        for side in (1, -1, 0, SLIDING)[: 4 if surface.sliding is not None else 3]:
            writes = {surface.side: sp.Integer(sign_on(side))}
            if surface.sliding is not None:
                writes[surface.sliding] = sp.Integer(side == SLIDING)
            crossings = [(surface, side)] if abs(side) == 1 and self.core.moves(surface.g) else []
            condition = AllOf(Between(surface.sign, side, side)) if side != SLIDING else ALWAYS
            yield EventType(
                surface.relation(side),
                mode,
                self.values_of(mode),
                condition,
                writes,
                crossings=crossings,
                kink=surface,
            )

    def _measured(self) -> set[ModelSymbol]:
        """What a log must give. The rest follows from the events: modes, timers, costs and plain counters."""
        core = self.core
        measured = {
            v for v in core.observables if is_measured(core, v) and (v in self.flows or v.role == "carried")
        }
        for each in self.event_types:
            if each.action and each.action.kind == Kind.INPUT and each.timer in self.exogenous:
                measured |= {variable for variable in each.writes if variable.role == "signal"}
        stores = [
            (v, value) for each in self.event_types for v, value in each.writes.items() if v.role == "state"
        ]
        while more := {
            variable
            for variable, value in stores
            if variable not in measured
            and is_measured(core, variable)
            and (is_random(value) or not measured.isdisjoint(symbols_in(value)))
        }:
            measured |= more
        return measured


def thawed(value: sp.Expr) -> sp.Expr:
    return value.args[0] if isinstance(value, Frozen) else value
