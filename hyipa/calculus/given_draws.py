"""Changes a core so that it takes what it would draw from tables, and fails where they do not say.

The k-th firing of an action gets the k-th entry, as it gets the k-th number of a seed's stream.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np
import sympy as sp

from hyipa.calculus.core import SCORE, Action, Core, Effect, Kind, Role, Timer
from hyipa.calculus.terms import ALWAYS, NEVER, Lookup, NonNegative, Select, Variate, Wait, equals, is_random
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting, substituted, symbols_in

SEEN, CHANCE, PHASE = (ModelSymbol(name, "given", 0) for name in ("seen", "chance", "phase"))
"""What a random effect came to, the part of that which chance alone decides, and the state that a chain enters."""

LACKS = "needs what the log lacks: "


class Parted(NamedTuple):
    """`chance` is in terms of `SEEN`, and `value` in terms of `CHANCE`."""

    chance: sp.Expr
    value: sp.Expr
    random_part: sp.Expr


class Given(NamedTuple):
    """For one random effect, `CHANCE` at each firing. Where `is_least`, the wait was at least that long."""

    value: sp.Expr
    chances: np.ndarray
    is_least: np.ndarray
    lack: str
    """Why there are no more."""


def parted(value: sp.Expr, varies: Callable[[sp.Expr], bool], seen: sp.Expr = SEEN) -> Parted | None:
    """Peels off what `varies` between two paths. None if what was seen does not tell what is left."""
    if not is_random(value):
        return Parted(sp.S.Zero, value, sp.nan)
    if not varies(value):
        return Parted(seen, CHANCE, value)
    if isinstance(value, Select) and not is_random(test := value.args[0]):
        sides = [
            parted(x, varies, seen) if is_random(x) else Parted(sp.nan, x, sp.nan) for x in value.args[1:]
        ]
        one, other = sides
        if one is None or other is None or len(parts := {one.random_part, other.random_part} - {sp.nan}) > 1:
            return None
        return Parted(Select(test, one.chance, other.chance), Select(test, one.value, other.value), *parts)
    plain, random = sp.sift(value.args, lambda arg: not is_random(arg), binary=True)
    if value.is_Add and not plain:
        return parted(factored, varies, seen) if (factored := sp.factor_terms(value)).is_Mul else None
    if value.is_Add:
        rest, undone = sp.Add(*random), seen - sp.Add(*plain)
    elif value.is_Mul and plain:
        rest, undone = sp.Mul(*random), seen / sp.Mul(*plain)
    elif isinstance(value, sp.exp):
        rest, undone = value.args[0], sp.log(seen)
    elif value.is_Pow and random == [value.base] and not varies(value.base):
        rest, undone = value.base, seen ** (1 / value.exp)
    else:
        return None
    inner = parted(rest, varies, undone)
    return inner and inner._replace(value=value.func(inner.value, *plain))


def varying(core: Core, changed: Container[ModelSymbol]) -> Callable[[sp.Expr], bool]:
    def is_fixed(symbol: ModelSymbol) -> bool:
        if symbol in core.settings:
            return symbol not in changed
        return symbol.role in ("stream", "table") or (symbol.role, symbol.name) == ("flag", "position")

    return lambda value: not all(map(is_fixed, symbols_in(value)))


def random_effects(effects: list[Effect]) -> dict[ModelSymbol | Timer, sp.Expr]:
    """Each random value and wait. A chain's choice of state stands in the others as `PHASE`."""
    plain = rewriting(lambda node: plain(node.args[0]) if isinstance(node, Wait) else None)
    found = {
        e.target: plain(e.value) for e in effects if not isinstance(e.target, str) and is_random(e.value)
    }
    for timer in [each for each in found if isinstance(each, Timer) and each.duration in found]:
        found[timer] = found.pop(timer.duration or SCORE).args[0]
    found.pop(SCORE, None)
    phases = {value: PHASE for target, value in found.items() if is_phase(target)}
    return {target: x if is_phase(target) else substituted(x, phases) for target, x in found.items()}


def is_phase(target: ModelSymbol | Timer) -> bool:
    return isinstance(target, ModelSymbol) and target.role == "flag" and target.name != "position"


def make_plain(core: Core, signal: ModelSymbol) -> None:
    """Whatever its process, the signal now draws a value and a wait at each jump."""
    jump, *others = (each for each in core.actions if each.kind == Kind.INPUT and each.rivals == signal)
    timer = next(each for each in jump.after or () if isinstance(each, Timer))
    unknown = Variate(core.variable("stream", "stream", jump.origin))
    jump.condition = ALWAYS
    jump.effects = [Effect(Role.STORE, signal, unknown), Effect(Role.START_AFTER, timer, unknown)]
    core.setup = [jump.effects[:] if any(e.target == signal for e in x) else x for x in core.setup]
    core.actions = [action for action in core.actions if action not in others]
    for action in core.actions:
        action.after = action.after and [each for each in action.after if each not in others]


def give(core: Core, effects: list[Effect], given: dict[ModelSymbol | Timer, Given]) -> None:
    """Changes one formula of the core."""
    origin = next(core.origins[x] if isinstance(x, ModelSymbol) else x.origin for x in given)
    used = core.variable("position", "flag", origin)

    def entry(numbers: np.ndarray) -> sp.Expr:
        table = core.variable("given", "table", origin)
        core.tables[table] = np.append(numbers, 0.0)
        return Lookup(table, used)

    values = {
        target: substituted(each.value, {CHANCE: entry(each.chances)}) for target, each in given.items()
    }
    phase = {PHASE: next((value for target, value in values.items() if is_phase(target)), PHASE)}
    checks = [
        Effect(Role.REQUIRE, LACKS + x.lack, NonNegative(len(x.chances) - 1 - used)) for x in given.values()
    ]
    records = {e.target: e.value.args[0] for e in effects if getattr(e.target, "role", "") == "record"}
    stores = [Effect(Role.STORE, used, used + 1)]
    for effect in effects:
        role, target, old = effect
        if isinstance(target, str) or target == SCORE or target in records:
            checks += [effect] * (role is Role.REQUIRE and not is_random(old))
        elif target not in given:
            stores.append(effect)
        elif isinstance(target, Timer):
            wait, is_least = substituted(values[target], phase), entry(given[target].is_least)
            wait = Select(NonNegative(wait), wait, Select(equals(is_least, 1), 0, wait))
            checks.append(
                Effect(Role.REQUIRE, f"starts {target.origin.label} at a negative time", NonNegative(wait))
            )
            reading = old - records[target.duration] if target.duration in records else sp.S.Zero
            stores += [effect._replace(value=reading + wait), Effect(Role.STORE, _doubt(target), is_least)]
        else:
            stores.append(effect._replace(value=substituted(values[target], phase)))
    effects[:] = [*checks, *stores]


def fail_beyond_least_waits(core: Core) -> None:
    """A timer of which the log shows only that it lasted so long may not run out."""
    stored = {effect.target for effects in core.formulas() for effect in effects}
    for timer in (timer for timer in core.timers if _doubt(timer) in stored):
        core.origins[doubt := _doubt(timer)] = timer.origin
        for effects in core.formulas():
            if timer in (targets := [effect.target for effect in effects]) and doubt not in targets:
                effects.append(Effect(Role.STORE, doubt, sp.S.Zero))
        lack = Effect(Role.REQUIRE, f"{LACKS}the end of a wait of {timer.origin.label}", NEVER)
        action = Action("", Kind.INPUT, timer.origin, None, equals(doubt, 1), [timer], rivals=doubt)
        action.effects, action.is_silent = [lack], True
        core.actions.insert(0, action)
    core.actions.sort(key=lambda action: action.kind)


def _doubt(timer: Timer) -> ModelSymbol:
    return ModelSymbol("is least", "flag", timer.level.owner)
