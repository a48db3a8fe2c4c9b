"""The rule of each event type: τ′, and what becomes of every derivative."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import sympy as sp

from hyipa.calculus import event_rule
from hyipa.calculus.columns import drawn_column, logged_sign
from hyipa.calculus.core import Kind, Role, Surface, Timer
from hyipa.calculus.dependencies import induced_timers
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import is_random
from hyipa.derivation.algebra import expanded, factored, reads, size, substituted
from hyipa.derivation.causes import Causes, Substitution
from hyipa.derivation.draws import derivative_given
from hyipa.derivation.system import TAU, EventType, System, prime, thawed
from hyipa.display.progress import watched
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

_LARGEST_SIMPLIFIED = 120
_operations = functools.lru_cache(1 << 12)(sp.count_ops)


def seen(column: str) -> ModelSymbol:
    """A cell of the event's row."""
    return ModelSymbol(column, "seen", 0)


@functools.lru_cache(1 << 12)
def simplified(expression: sp.Expr) -> sp.Expr:
    if not expression.args or size(expression) > _LARGEST_SIMPLIFIED or _operations(expression) > 80:
        return expression
    shortest = min((expression, factored(expression), expanded(expression)), key=_bulk)
    above, below = sp.fraction(shortest)
    if below.is_Add:
        sign = -1 if below.could_extract_minus_sign() else 1
        return (expanded(sign * above) if sp.count_ops(above) < 4 else sign * above) / (sign * below)
    return shortest


def _bulk(expression: sp.Expr) -> tuple[int, int]:
    return len(reads(expression)), _operations(expression)


@dataclass(eq=False)
class TimerStart:
    """What a concurrent timer keeps for one start."""

    timer: Timer
    level: sp.Expr
    derivatives: list[sp.Expr]
    """Of its level, and of each carried value."""

    @property
    def kept(self) -> Substitution:
        return dict(zip(map(prime, (self.timer.level, *self.timer.carried)), self.derivatives, strict=True))


@dataclass(eq=False)
class EventCase:
    """One way in which an event type comes about, in some of its source modes."""

    event_type: EventType
    sources: list[int | None]
    crossing: tuple[Surface, int] | None
    kind: str
    tau: sp.Expr
    """TAU itself if it is that of the cause."""
    updates: dict[ModelSymbol, sp.Expr]
    """The new values of derivatives and of variables, in terms of TAU and the values before."""
    instances: list[TimerStart] = field(default_factory=list)
    known_values: Substitution = field(default_factory=dict)


class Rules:
    def __init__(self, system: System) -> None:
        self.system, self.causes = system, Causes(system)
        core = system.core
        self.cost_of = {
            s: name
            for name in core.costs
            for s in core.origins
            if s.role in ("share", "tally", "cost") and s.name == name
        }
        self._readers: dict[ModelSymbol, list[ModelSymbol]] = defaultdict(list)
        for state, flow in system.flows.items():
            for read in [state, *symbols_in(flow)]:
                self._readers[read].append(state)
        expiries = symbols_in(*(action.condition for action in core.actions if action.expires))
        guards = [g for surface, g in system.g.items() if surface.sign not in expiries]
        read = symbols_in(*system.flows.values(), *guards, *(e.value for f in core.formulas() for e in f))
        self.read_timers = {timer for timer in core.timers if timer.level in read}
        self._induced = induced_timers(core)
        self.stretches: dict[Timer, tuple[ModelSymbol, ModelSymbol]] = {}
        self.moving = self._moving_event_types()
        self.start = self._case(system.start, None, None)
        event_types = watched(system.event_types, "events: their rules")
        self.cases = [case for each in event_types for case in self._cases(each)]
        self.expiries = {timer: self._case(each, None, None) for timer, each in system.expiries.items()}
        for timer, (stretch, _) in self.stretches.items():
            self._complete_stretch(timer, stretch)

    def _moving_event_types(self) -> set[EventType]:
        """Those whose time can move with a parameter."""
        system = self.system
        moving = {
            each
            for each in system.event_types
            if (each.timer and each.timer not in system.exogenous)
            or any(system.derivative(system.g[surface]) != 0 for surface, _ in each.crossings)
        }
        while more := {
            e for e, causes in self.causes.inducers.items() if e not in moving and causes & moving
        }:
            moving |= more
        return moving

    def _cases(self, event_type: EventType) -> Iterator[EventCase]:
        for way in self.causes.ways(event_type):
            merged: list[EventCase] = []
            for source in event_type.sources:
                case = self._case(event_type, source, way)
                if not case.tau.has(sp.zoo, sp.nan):
                    twin = next((each for each in merged if _same(each, case)), None)
                    twin.sources.append(source) if twin else merged.append(case)
            yield from merged

    def _tau(
        self, event_type: EventType, way: tuple[Surface, int] | None, before: Substitution
    ) -> tuple[str, sp.Expr]:
        system, timer = self.system, event_type.expiry or event_type.timer
        if way is not None or (event_type.expiry and timer and timer.odometer != t):
            g = system.g[way[0]] if way else timer.odometer - timer.level  # type: ignore[union-attr]
            speed = substituted(along(g, system.flows), before)
            at_fixed_time = system.derivative(g)
            kind = "endogenous" if at_fixed_time != 0 else "exogenous"
            if speed == 0:
                return kind, sp.zoo
            return kind, simplified(
                event_rule.crossing_time_derivative(substituted(at_fixed_time, before), speed)
            )
        if timer is not None:
            if timer in system.exogenous:
                return "exogenous", sp.S.Zero
            kind = "induced" if timer in self._induced else "endogenous"
            return kind, prime(timer.level) if event_type.expiry else TAU
        if event_type is system.start:
            return "exogenous", sp.S.Zero
        return "induced", TAU if self.causes.inducers[event_type] & self.moving else sp.S.Zero

    def _case(self, event_type: EventType, source: int | None, way: tuple[Surface, int] | None) -> EventCase:
        system = self.system
        known_values = self.causes.known_at(event_type, source, way)
        before = {**known_values, **({} if source is None else {event_type.mode: sp.Integer(source)})}
        if way is not None and event_type.kink is not None:
            before[event_type.kink.side] = sp.Integer(-way[1])
            before |= {event_type.kink.sliding: sp.S.Zero} if event_type.kink.sliding else {}
        before |= self.causes.sides_at(event_type, way)
        if event_type.expiry is not None and not event_type.expiry.concurrent:
            before[event_type.expiry.pending] = sp.S.One
        kind, tau = self._tau(event_type, way, before)
        shift = TAU if tau != 0 else sp.S.Zero

        def total(expression: sp.Expr) -> sp.Expr:
            speed = along(expression, system.flows)
            return event_rule.total_derivative(system.derivative(expression), speed, shift)

        values, derivatives, instances = self.writes(event_type, total, shift)
        if event_type is system.start:
            values, derivatives = self._at_start(values, derivatives)
        jumping = {state for variable in values for state in self._readers[variable]}
        after = {**before, **{variable: value.xreplace(before) for variable, value in values.items()}}
        for state in (state for state in system.flows if state in jumping):
            # A state that is not written counts as reset to itself.
            of_reset = substituted(derivatives.get(state, total(state)), before)
            flow_after = substituted(system.flows[state], after)
            derivatives[state] = event_rule.derivative_after(of_reset, sp.S.Zero, flow_after, shift)
        updates = {variable: value.xreplace(before) for variable, value in values.items()}
        for variable, value in derivatives.items():
            if variable in system.sensitive or variable.role == "stretch":
                value = value if variable in jumping else value.xreplace(before)
                own = prime(variable)
                change = simplified(value - own)
                if change != 0:
                    updates[own] = own + change if value.has(own) else simplified(value)
        for instance in instances:
            instance.level = instance.level.xreplace(before)
            instance.derivatives = [simplified(each.xreplace(before)) for each in instance.derivatives]
        return EventCase(event_type, [source], way, kind, tau, updates, instances, known_values)

    def writes(
        self, event_type: EventType, total: Callable[[sp.Expr], sp.Expr], shift: sp.Expr
    ) -> tuple[Substitution, Substitution, list[TimerStart]]:
        """The new values, with a cell of the log for each that is random, and their total derivatives."""
        system, values, derivatives, instances = self.system, {}, {}, []
        at_start = event_type is system.start
        cells = {
            variable: seen(system.initial_columns[variable] if at_start else drawn_column(variable))
            + (variable if variable in self.cost_of else 0)
            for variable, value in event_type.writes.items()
            if is_random(value)
        }
        # A random choice that is itself logged, such as the next mode, is known wherever else it is used.
        choices = {event_type.writes[v]: cell for v, cell in cells.items() if v.role in ("mode", "flag")}
        for variable, value in event_type.writes.items():
            values[variable] = cells.get(variable, thawed(value))
            if variable.role not in ("mode", "flag", "record"):
                derivatives[variable] = derivative_given(value.xreplace(choices), values[variable], total)
        for timer, (role, value) in event_type.starts.items():
            value, duration = (
                value.xreplace(choices),
                cells.get(timer.duration or t, sp.Dummy("duration", real=True)),
            )
            origin = t if role is Role.START_AFTER else event_type.writes.get(timer.odometer, sp.S.Zero)
            given = duration if role is Role.START_AFTER else origin + duration
            slope = derivative_given(value, given, total)
            if role is Role.START_AFTER:
                slope = event_rule.due_time_derivative(slope, shift)
            level = origin + duration if is_random(value) else value + (t if role is Role.START_AFTER else 0)
            if timer.concurrent:
                carried = [total(event_type.carries[each]) for each in timer.carried]
                instances.append(TimerStart(timer, level, [slope, *carried]))
                values[timer.pending] = values.get(timer.pending, timer.pending) + 1
                continue
            growth = expanded(slope).coeff(duration)
            rest = expanded(slope - growth * duration)
            if (
                growth != 0
                and timer.odometer == t
                and timer not in self.read_timers
                and not (rest + growth).has(duration)
            ):
                # Such a duration need not be logged: at the expiry it is the time since the start.
                name = timer.level.name.removesuffix(" due")
                pair = (
                    ModelSymbol(f"{name} stretch", "stretch", timer.level.owner),
                    ModelSymbol(f"{name} started", "started", timer.level.owner),
                )
                stretch, started = self.stretches.setdefault(timer, pair)
                derivatives[stretch], values[started], slope = growth, t, rest
            values[timer.pending], values[timer.level], derivatives[timer.level] = sp.S.One, level, slope
        return values, derivatives, instances

    def _at_start(self, values: Substitution, derivatives: Substitution) -> tuple[Substitution, Substitution]:
        """Here an initial value may read an earlier one, and each kink is on some side already."""
        system = self.system
        known: Substitution = {t: sp.S.Zero}
        for variable in values:
            values[variable] = known[variable] = values[variable].xreplace(known)
            if variable in derivatives:
                derivatives[variable] = known[prime(variable)] = derivatives[variable].xreplace(known)
        zeros = {v: sp.S.Zero for v in system.flows if v not in values} | {
            v: sp.S.Zero for v in system.core.origins if v.role == "state" and v not in values
        }
        for variable, column in system.initial_columns.items():
            surface = system.surfaces.get(variable) or next(
                (s for s in system.g if s.sliding == variable), None
            )
            always = surface is not None and surface.kinked_in == [None]
            g = system.number(system.g[surface].xreplace({**zeros, **known})) if surface and always else None
            if g:
                values[variable] = sp.Integer(sp.sign(g) if variable == surface.side else 0)  # type: ignore[union-attr]
            else:
                values.setdefault(variable, logged_sign(system.core, variable) * seen(column))
        return values, {v: d.xreplace(known) for v, d in derivatives.items()}

    def _complete_stretch(self, timer: Timer, stretch: ModelSymbol) -> None:
        for case in [self.start, *self.cases]:
            if timer in case.event_type.starts:
                case.updates.setdefault(prime(stretch), sp.S.Zero)
        if timer in self.expiries:
            self.expiries[timer].tau = self.due_time_derivative(timer)

    def due_time_derivative(self, timer: Timer) -> sp.Expr:
        """The τ′ at which a timer that runs with the time expires."""
        if timer in self.system.exogenous:
            return sp.S.Zero
        if timer not in self.stretches:
            return prime(timer.level)
        stretch, started = self.stretches[timer]
        return prime(timer.level) + prime(stretch) * (t - started)

    def is_input(self, event_type: EventType) -> bool:
        """Whether it is the jump of an input that nothing in the model moves, which a log may leave out."""
        return bool(
            event_type.action and event_type.action.kind == Kind.INPUT and event_type not in self.moving
        )


def _same(one: EventCase, other: EventCase) -> bool:
    def content(case: EventCase) -> tuple[object, ...]:
        return case.tau, case.updates, [(each.level, each.derivatives) for each in case.instances]

    return content(one) == content(other)
