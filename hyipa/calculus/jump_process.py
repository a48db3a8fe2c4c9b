"""Rewrites a core as a jump process, whose exponential clocks have rates in place of due times.

That fits a model in which only time and integrals move between events, and nothing waits for an integral.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Kind, Origin, Role, Surface, Timer
from hyipa.calculus.coupling import mean_of, memoryless_timers
from hyipa.calculus.dates import Dated, dated, is_linear_in_time, is_scheduled
from hyipa.calculus.dependencies import still_order
from hyipa.calculus.derivatives import rounding
from hyipa.calculus.terms import AllOf, ExponentialVariate, Floor, Magnitude, Positive, Select, Wait, equals
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import atoms, has, nodes_in, rewriting, substituted, symbols_in
from hyipa.native import ROUNDING

HORIZON = ModelSymbol("horizon of pairs", "constant", 0)

ORIGIN = Origin("the phantoms", None)

SIMULTANEOUS = 1 + 1e-11
"""Due times within this factor are one instant. They are plain sums, so they drift."""


class UnfitError(Exception):
    """The model is no jump process."""


@dataclass
class JumpProcess:
    """Its core has no surfaces, outputs or finale. Its first action is the set-up, or the first stage of that."""

    core: Core
    rates: dict[Timer, sp.Expr]
    costs: list[sp.Expr]
    """From the state at the horizon."""
    written_out: Callable[[sp.Expr], sp.Expr]
    """Gives an expression of the original core in this one's variables."""
    dated: list[Dated]
    is_scheduled: bool
    """Whether the due times of its `deadlines` are the same on every path."""
    integrals: list[ModelSymbol] = field(default_factory=list)

    @property
    def deadlines(self) -> list[Timer]:
        return [timer for timer in self.core.timers if timer not in self.rates]

    def assignments(self) -> list[tuple[ModelSymbol, sp.Expr]]:
        effects = (effect for action in self.core.actions for effect in action.effects)
        stores = [(target, value) for _, target, value in effects if isinstance(target, ModelSymbol)]
        return [*stores, *self.core.flows.items()]

    def controls(self, with_checks: bool = True) -> list[sp.Expr]:
        """What decides which actions fire and when, but for the rates. Checks can only make a path fail."""
        actions = [action for action in self.core.actions if with_checks or action.kind != Kind.FAILURE]
        effects = [effect for action in actions for effect in action.effects]
        return [
            *(action.guard for action in actions),
            *(value for _, target, value in effects if isinstance(target, Timer)),
            *(value for role, _, value in effects if with_checks and role is Role.REQUIRE),
        ]


def jump_process(core: Core) -> JumpProcess:
    """Takes the core apart. Raises `UnfitError`."""
    clocks = memoryless_timers(core)
    if any(timer.concurrent or (timer.odometer != t and timer not in clocks) for timer in core.timers):
        raise UnfitError
    has_kink = any(action.kind == Kind.KINK and not _keeps_a_floor(action) for action in core.actions)
    if core.delays or has_kink or any(action.edge for action in core.actions):
        raise UnfitError
    signs = {s: core.variable("sign", "flag", ORIGIN) for s in core.surfaces if is_linear_in_time(core, s)}
    written_out = _writing_out(core, signs)
    stages = [Action("set-up", Kind.INPUT, ORIGIN, after=[], effects=each) for each in [[], *core.setup]]
    for earlier, stage in itertools.pairwise(stages):
        stage.after = [earlier]
    # The rates are checked where they are used.
    own = [each for each in core.actions if not each.expires and not _watches_a_rate(each)]
    core.actions, core.setup = [*stages, *own], []
    for action in core.actions:
        action.condition = written_out(action.condition)
        action.effects = [
            e._replace(value=written_out(e.value)) for e in action.effects if e.role != Role.PROBE
        ]
    core.flows = {variable: written_out(flow) for variable, flow in core.flows.items()}
    rates = {timer: _take_rate(core, timer) for timer in clocks}
    costs = _final_costs(core, written_out)
    dates = _dates(core, {sign: written_out(s.g) for s, sign in signs.items()}, [*rates.values(), *costs])
    # Signs are brought up to date before any other action reads them.
    core.actions[1:1] = [*(each.crosses for each in dates), *(each.plans for each in dates)]
    process = JumpProcess(core, rates, costs, written_out, dates, is_scheduled(core, rates))
    _end_at_stops(process)
    _drop_unread(process)
    _require_stillness(process)
    core.surfaces, core.definitions, core.finale, process.integrals = [], {}, [], list(core.flows)
    return process


def _dates(core: Core, surfaces: dict[ModelSymbol, sp.Expr], others: list[sp.Expr]) -> list[Dated]:
    """For the surfaces whose signs are read, by the core or by `others`."""
    effects = [effect.value for action in core.actions for effect in action.effects]
    readers = [*others, *effects, *core.flows.values(), *(action.guard for action in core.actions)]
    found: dict[ModelSymbol, Dated] = {}
    while fresh := [sign for sign in symbols_in(*readers) if sign in surfaces and sign not in found]:
        found |= {sign: dated(core, surfaces[sign], sign, 2 * HORIZON + 1) for sign in fresh}
        readers = [surfaces[sign] for sign in fresh]
    return list(found.values())


def _keeps_a_floor(action: Action) -> bool:
    stores = [effect.value for effect in action.effects if effect.role is Role.STORE]
    return action.is_level and len(stores) == 1 and has(stores[0], Floor)


def _watches_a_rate(action: Action) -> bool:
    return action.kind == Kind.FAILURE and action.name == "negative rate" and action.source is None


def _writing_out(core: Core, kept: dict[Surface, ModelSymbol]) -> Callable[[sp.Expr], sp.Expr]:
    """Replaces still outputs and signs by their formulas, and the signs of other surfaces by what keeps them."""
    meanings = {flag: sign for surface, sign in kept.items() for flag in (surface.sign, surface.side)}
    written_out = rewriting(meanings.get)
    for node in still_order(core):
        if isinstance(node, ModelSymbol):
            meanings[node] = written_out(core.definitions[node])
        else:
            g, noise = written_out(node.g), ROUNDING * written_out(rounding(node.g))
            sign = Select(Positive(Magnitude(g) - noise), Select(Positive(g), 1, -1), 0)
            meanings[node.sign] = meanings[node.side] = sign
    return written_out


def _take_rate(core: Core, clock: Timer) -> sp.Expr:
    """Its speed over the mean of its latest start. The starts lose their draws."""
    starts = [(action, e) for action in core.actions for e in action.effects if e.target is clock]
    hazards = [_reciprocal(mean_of(start.value)) for _, start in starts]
    is_fixed = len(set(hazards)) == 1 and all(read in core.settings for read in symbols_in(*hazards))
    hazard = hazards[0] if is_fixed else core.variable("hazard", "state", clock.origin)
    for (action, start), value in zip(starts, hazards, strict=True):
        draws = atoms(start.value, ExponentialVariate)
        action.effects = [effect for effect in action.effects if draws.isdisjoint(nodes_in(effect.value))]
        action.effects = [effect for effect in action.effects if effect.target is not clock]
        action.effects.append(Effect(Role.START_AT, clock, sp.S.Zero))
        if not is_fixed:
            action.effects.append(Effect(Role.STORE, hazard, value))
    return Select(equals(clock.pending, 0), 0, hazard * core.flows.pop(clock.odometer, 1))


def _reciprocal(mean: sp.Expr) -> sp.Expr:
    """Written so that it has a value and a slope where it is 0."""
    if isinstance(mean, Wait):
        return _reciprocal(mean.args[0])
    if isinstance(mean, sp.Mul):
        return sp.Mul(*map(_reciprocal, mean.args))
    if isinstance(mean, Select):
        test, chosen, other = mean.args[0], _reciprocal(mean.args[1]), _reciprocal(mean.args[2])
        return chosen if other == 0 and test == Positive(chosen) else Select(test, chosen, other)
    return 1 / mean


def _final_costs(core: Core, written_out: Callable[[sp.Expr], sp.Expr]) -> list[sp.Expr]:
    values: dict[object, sp.Expr] = {t: HORIZON}
    for effects in core.finale:
        so_far = rewriting(values.get)
        values |= {e.target: so_far(written_out(e.value)) for e in effects if e.role is Role.STORE}
    return [values[total] for total in core.costs.values()]


def _end_at_stops(process: JumpProcess) -> None:
    """After a stop nothing fires or moves, and the horizon of the costs is the time of the stop."""
    core = process.core
    if not any(action.stops for action in core.actions):
        return
    stopped, end = core.variable("stopped", "flag", ORIGIN), core.variable("end", "state", ORIGIN)
    goes_on = equals(stopped, 0)
    for action in core.actions:
        if action.stops:
            action.effects += [Effect(Role.STORE, stopped, sp.S.One), Effect(Role.STORE, end, t)]
        action.condition, action.stops = AllOf(goes_on, action.condition), False
    core.flows = {variable: Select(goes_on, flow, 0) for variable, flow in core.flows.items()}
    process.rates = {clock: Select(goes_on, rate, 0) for clock, rate in process.rates.items()}
    process.costs = list(map(rewriting({HORIZON: Select(goes_on, HORIZON, end)}.get), process.costs))


def _drop_unread(process: JumpProcess) -> None:
    core, assignments = process.core, process.assignments()
    read: set[sp.Expr] = set()
    fresh = set(symbols_in(*process.controls(), *process.rates.values(), *process.costs))
    while fresh:
        read |= fresh
        fresh = set(symbols_in(*(value for target, value in assignments if target in fresh))) - read
    core.flows = {variable: flow for variable, flow in core.flows.items() if variable in read}
    for action in core.actions:
        action.effects = [e for e in action.effects if e.role is not Role.STORE or e.target in read]


def _require_stillness(process: JumpProcess) -> None:
    core = process.core
    guards = [action.guard for action in core.actions]
    everything = [*process.controls(), *process.rates.values(), *process.costs]
    everything += [value for _, value in process.assignments()]
    signs = {each for surface in core.surfaces for each in (surface.sign, surface.side)}
    if (
        not signs.isdisjoint(symbols_in(*everything))
        or not core.flows.keys().isdisjoint(symbols_in(*process.rates.values()))
        or any(map(core.moves, [*core.flows.values(), *guards]))
    ):
        raise UnfitError


def ceiling(expression: sp.Expr) -> sp.Expr:
    """A bound on its magnitude from now to the horizon, if no event came. Raises `UnfitError` if none is known."""
    if t not in symbols_in(expression):
        return Magnitude(expression)
    args = expression.args
    if expression == t:
        return HORIZON
    if isinstance(expression, sp.Add | sp.Mul):
        return expression.func(*map(ceiling, args))
    if isinstance(expression, Select) and t not in symbols_in(args[0]):
        return Select(args[0], ceiling(args[1]), ceiling(args[2]))
    if isinstance(expression, sp.sin | sp.cos):
        return sp.S.One
    if expression.is_Pow and expression.exp.is_number and expression.exp > 0:
        return ceiling(expression.base) ** expression.exp
    if isinstance(expression, sp.exp) and t not in symbols_in(args[0].diff(t)):
        final = substituted(expression, {t: HORIZON})
        return Select(Positive(final - expression), final, expression)
    raise UnfitError
