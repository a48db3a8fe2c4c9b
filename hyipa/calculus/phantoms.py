"""The slopes of a jump process's rates and chances, and of its costs on a fixed path."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Kind, Role, Timer
from hyipa.calculus.dates import DATES
from hyipa.calculus.derivatives import Gradient, Partials
from hyipa.calculus.jump_process import HORIZON, ORIGIN, JumpProcess, UnfitError, ceiling, jump_process
from hyipa.calculus.lowering import Signals, lower
from hyipa.calculus.moved_dates import MovedDates, moved_dates
from hyipa.calculus.terms import (
    NEVER,
    Between,
    ExponentialVariate,
    NonNegative,
    Select,
    Step,
    Test,
    Variate,
    equals,
)
from hyipa.model.declarations import Declarations, Setting
from hyipa.model.shortcuts import with_shortcuts
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import atoms, has, rewriting, symbols_in

SPACING = ModelSymbol("spacing of phantoms", "constant", 0)
"""The sum of ∫ |r′| dt and |p′|, each times its parameter's `emphasis`, that passes between two phantoms."""

DICE = ModelSymbol("dice of pairs", "stream", 0)

_MOST_ACTIONS, _MOST_ENTRIES = 128, 1024
"""The loop is one function, which grows with both."""


def emphasis(parameter: ModelSymbol) -> ModelSymbol:
    return ModelSymbol(f"emphasis on {parameter.name}", "constant", 0)


class Threshold(NamedTuple):
    """A sum of a draw's first chances. With `outcome` at `below` the draw falls under it; at one more, over."""

    outcome: ModelSymbol
    below: int
    slopes: Gradient


@dataclass
class Phantoms:
    """The slopes are in `parameters`, which move no event except through a rate, a chance or a fixed date."""

    process: JumpProcess
    parameters: list[ModelSymbol]
    rate_slopes: dict[Timer, Gradient]
    thresholds: dict[Action, list[Threshold]]
    cost_slopes: list[Gradient]
    memory: list[sp.Expr]
    """Two paths that agree in these have the same future."""
    accrued: list[sp.Expr]
    """The part of each cost in which two such paths may differ."""
    dates: MovedDates | None


@dataclass(eq=False)
class PairedCore(Core):
    """Only the loop of pairs can run its `phantoms`. A path that that gives up fails in the engine."""

    phantoms: Phantoms | None = None


def paired(declared: Declarations, replaced: Signals, finals: bool) -> Core:
    """The derivatives of its costs, in `phantoms.parameters`, are those of the phantom estimator."""
    core = lower(with_shortcuts(declared, replaced), replaced, finals)
    shell = PairedCore(core.name, dict(core.settings), core.tables, {DICE: "pairs"}, costs=core.costs)
    shell.origins, shell.observables = core.origins, {table: table for table in core.tables}
    shell.setup = [[Effect(Role.REQUIRE, "meets a value or a tie that they cannot follow", NEVER)]]
    try:
        shell.phantoms = _phantoms(core)
    except UnfitError:
        return shell
    added = [HORIZON, SPACING, *map(emphasis, shell.phantoms.parameters)]
    shell.settings |= dict.fromkeys(added, Setting(0.0, (0.0, math.inf)))
    return shell


def _phantoms(core: Core) -> Phantoms:
    if len(core.actions) > _MOST_ACTIONS:
        raise UnfitError
    process = jump_process(core)
    memory, accrued = _memory_and_accruals(process)
    draws = _set_draws_aside(process)
    totals = [total for each in draws.values() for draw in each for total in draw.totals]
    sources = _sources(process)
    excluded = {parameter for read in symbols_in(*_rough(process, totals)) for parameter in sources[read]}
    parameters = [s for s in core.settings if s.role == "parameter" and s not in excluded]
    if not 0 < len(parameters) * len(process.costs) <= _MOST_ENTRIES:
        raise UnfitError
    slopes = _carry_slopes(process, {s: [p for p in parameters if p in each] for s, each in sources.items()})
    between_instants = rewriting(dict.fromkeys(slopes(t).values(), sp.S.Zero).get)
    rate_slopes = {
        clock: own
        for clock, rate in process.rates.items()
        if (own := {p: s for p, slope in slopes(rate).items() if (s := between_instants(slope)) != 0})
    }
    for clock, rate in process.rates.items():
        ceiling(rate)
        for slope in rate_slopes.get(clock, {}).values():
            ceiling(slope)
    thresholds = {action: _force(process, action, each, slopes) for action, each in draws.items()}
    cost_slopes = list(map(slopes, process.costs))
    dates = moved_dates(process, slopes) if slopes(t) else None
    return Phantoms(process, parameters, rate_slopes, thresholds, cost_slopes, memory, accrued, dates)


def _sloped_stores(process: JumpProcess, action: Action) -> list[tuple[ModelSymbol, sp.Expr]]:
    """The variables that an action gives a slope, each with its new value. A sign or a floor has none."""
    found = []
    for role, target, value in action.effects:
        if isinstance(target, ModelSymbol) and role is Role.STORE and action.kind != Kind.KINK:
            found.append((target, value))
        elif isinstance(target, Timer) and target not in process.rates and process.is_scheduled:
            found.append((target.level, value + t if role is Role.START_AFTER else value))
    return found


def _rough(process: JumpProcess, totals: list[sp.Expr]) -> list[sp.Expr]:
    """The expressions through which a parameter could make the cost jump in a way that no phantom follows."""
    actions = [
        each for each in process.core.actions if each.kind != Kind.FAILURE and each.origin is not DATES
    ]
    smooth = [value for action in actions for _, value in _sloped_stores(process, action)]
    smooth += [*process.core.flows.values(), *process.rates.values(), *process.costs, *totals]
    smooth += [each.g for each in process.dated]
    rough = (
        [action.guard for action in actions] if process.is_scheduled else process.controls(with_checks=False)
    )
    return [*rough, *atoms(sp.Tuple(*smooth), Test, Step)]


class _Draw(NamedTuple):
    """For each of its thresholds: the sum of chances, the test of whether it is passed, and a stand-in for that."""

    totals: list[sp.Expr]
    tests: list[sp.Expr]
    stand_ins: list[sp.Expr]


def _set_draws_aside(process: JumpProcess) -> dict[Action, list[_Draw]]:
    """The stand-ins hide the chances, on which an outcome depends only in law."""
    core, found = process.core, defaultdict(list)
    for action in core.actions:
        present = atoms(sp.Tuple(*(effect.value for effect in action.effects)), NonNegative)
        for u, sums in core.thresholds.items():
            totals = {process.written_out(NonNegative(u - each)): process.written_out(each) for each in sums}
            own = {test for test in present if u in sp.Add.make_args(test.args[0])}
            if own and own <= totals.keys() and not has(sp.Tuple(*sums), Variate, ExponentialVariate):
                found[action].append(_Draw([*totals.values()], [*totals], [sp.Dummy() for _ in totals]))
        hidden = {
            test: name for d in found.get(action, ()) for test, name in zip(d.tests, d.stand_ins, strict=True)
        }
        _rewrite_effects(action, hidden)
    return found


def _rewrite_effects(action: Action, replacements: dict[sp.Expr, sp.Expr]) -> None:
    rewritten = rewriting(replacements.get)
    action.effects = [effect._replace(value=rewritten(effect.value)) for effect in action.effects]


def _force(
    process: JumpProcess, action: Action, draws: list[_Draw], slopes: Callable[[sp.Expr], Gradient]
) -> list[Threshold]:
    """Put the draws back, each with a variable that dictates its next outcome unless it is 0."""
    thresholds, tests = [], {}
    for draw in draws:
        outcome = process.core.variable("outcome", "flag", ORIGIN)
        action.effects.append(Effect(Role.STORE, outcome, sp.S.Zero))
        for below, (total, test, stand_in) in enumerate(zip(*draw, strict=True), start=1):
            is_above = Between(outcome, below + 1, len(draw.tests) + 1)
            tests[stand_in] = Select(equals(outcome, 0), test, is_above)
            # A phantom may leave a state whose rates are all 0, and whose chances are then 0/0.
            action.effects.append(Effect(Role.REQUIRE, "has no chances", NonNegative(total)))
            thresholds += [Threshold(outcome, below, slopes(total))] if slopes(total) else []
    _rewrite_effects(action, tests)
    return thresholds


def _sources(process: JumpProcess) -> dict[sp.Expr, set[ModelSymbol]]:
    """The parameters on which each variable's value depends, while the events and outcomes are held."""
    sources = defaultdict(set, {s: {s} for s in process.core.settings if s.role == "parameter"})
    values = [each for action in process.core.actions for each in _sloped_stores(process, action)]
    values += [(variable, t + flow) for variable, flow in process.core.flows.items()]
    values += [(t, timer.level) for timer in process.deadlines]
    edges = [(read, target) for target, value in values for read in symbols_in(value)]
    while growing := [(read, target) for read, target in edges if sources[read] - sources[target]]:
        for read, target in growing:
            sources[target] |= sources[read]
    return sources


def _carry_slopes(
    process: JumpProcess, sources: dict[sp.Expr, list[ModelSymbol]]
) -> Callable[[sp.Expr], Gradient]:
    """Adds a variable for each derivative of a variable. Returns what differentiates an expression."""
    core, partials = process.core, Partials(lambda symbol: bool(sources.get(symbol)))
    carried = {
        variable: {p: sp.S.One if p == variable else core.variable("slope", "state", ORIGIN) for p in each}
        for variable, each in sources.items()
    }

    def slopes(expression: sp.Expr) -> Gradient:
        found: Gradient = {}
        for variable, partial in partials(expression).items():
            for parameter, slope in carried[variable].items():
                found[parameter] = found.get(parameter, 0) + partial * slope
        return found

    def assigned(variable: object, value: sp.Expr) -> dict[ModelSymbol, sp.Expr]:
        return {slope: slopes(value).get(p, sp.S.Zero) for p, slope in carried.get(variable, {}).items()}

    for action in core.actions:
        for target, value in _sloped_stores(process, action):
            action.effects += [Effect(Role.STORE, *each) for each in assigned(target, value).items()]
    for variable, flow in list(core.flows.items()):
        core.flows |= assigned(variable, flow)
    return slopes


def _memory_and_accruals(process: JumpProcess) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """An accrual is only ever added to, and only the costs read it, each with a fixed factor."""
    core, assignments = process.core, process.assignments()
    read = set(symbols_in(*process.controls(), *process.rates.values(), *core.flows.values()))
    read |= {each for target, value in assignments for each in symbols_in(value) if each != target}
    for action in (action for action in core.actions if action.origin is not ORIGIN):
        stores = [effect for effect in action.effects if effect.role is Role.STORE]
        read |= {target for _, target, value in stores if _factor_of(target, value) != 1}
    memory: list[sp.Expr] = [timer.pending for timer in core.timers]
    memory += [Select(equals(timer.pending, 0), 0, timer.level) for timer in process.deadlines]
    accrued = [sp.S.Zero] * len(process.costs)
    for variable in dict(assignments):
        factors = [_factor_of(variable, cost) for cost in process.costs]
        if variable in read or None in factors or not {*symbols_in(*factors)} <= {*core.settings, HORIZON}:
            memory.append(variable)
        else:
            accrued = [total + factor * variable for total, factor in zip(accrued, factors, strict=True)]
    return memory, accrued


def _factor_of(variable: object, expression: sp.Expr) -> sp.Expr | None:
    """None unless the expression is linear in the variable."""
    if expression == variable:
        return sp.S.One
    places = [i for i, part in enumerate(expression.args) if variable in symbols_in(part)]
    factors = [_factor_of(variable, part) if places else sp.S.Zero for part in expression.args]
    if not places or None in factors:
        return None if places else sp.S.Zero
    if expression.is_Add:
        return sp.Add(*factors)
    if expression.is_Mul and len(places) == 1:
        return sp.Mul(*(factors[i] if i in places else part for i, part in enumerate(expression.args)))
    if isinstance(expression, Select) and 0 not in places:
        return Select(expression.args[0], *factors[1:])
    return None
