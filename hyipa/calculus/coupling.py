"""Rewrites a core so that its runs at nearby parameters stay in step, with the same law for each.

Ordinary streams are counters, so one extra draw puts two runs out of step for good. Here a draw is
addressed by its site and by the *lineage* of the event that it follows. A timer gets a new lineage at each
start and hands it on at its expiry, so a job keeps its own draws through a network, whatever befalls
the others. And at *ticks*, every memoryless timer is drawn again, which brings together two runs whose
clocks have drifted apart: the local common reaction path of Anderson and Koyama (2015), which tends to the
split coupling of Anderson (2012).
"""

from __future__ import annotations

import math

import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Kind, Origin, Role, Timer
from hyipa.calculus.terms import Addressed, ExponentialVariate, Frozen, Lineage, Select, Variate, Wait, equals
from hyipa.model.declarations import Setting
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import atoms, has, rewriting, symbols_in

TICK_PERIOD = ModelSymbol("tick period", "constant", 0)
"""The time between ticks, which may be infinite."""

_STARTS = (Role.START_AFTER, Role.START_AT)
_ORIGIN = Origin("the coupling of runs", None)


def couple(core: Core) -> None:
    core.settings[TICK_PERIOD] = Setting(math.inf, (0.0, math.inf))
    if timers := memoryless_timers(core):
        _add_ticks(core, timers)
    _address_draws(core)


def memoryless_timers(core: Core) -> list[Timer]:
    """Those that only ever start at an exponential draw, of which nothing learns until they expire."""
    readers: dict[ModelSymbol, int] = {}
    values = [e.value for effects in core.formulas() for e in effects if _is_consequential(e)]
    for expression in [
        *core.flows.values(),
        *core.definitions.values(),
        *(s.g for s in core.surfaces),
        *values,
    ]:
        for symbol in symbols_in(expression):
            readers[symbol] = readers.get(symbol, 0) + 1
    verdicts: dict[Timer, bool] = {}
    for effects in core.formulas():
        for start in (effect for effect in effects if effect.role in _STARTS):
            assert isinstance(start.target, Timer)
            others = sp.Tuple(*(e.value for e in effects if e is not start and _is_consequential(e)))
            is_private = atoms(start.value, ExponentialVariate).isdisjoint(atoms(others, ExponentialVariate))
            is_exponential = is_private and mean_of(start.value) is not None
            verdicts[start.target] = verdicts.get(start.target, True) and is_exponential

    def is_unread(timer: Timer) -> bool:
        # A timer with an odometer is read by the one surface at which it expires.
        return readers.get(timer.level, 0) <= (timer.odometer != t)

    return [
        timer for timer in core.timers if verdicts.get(timer) and not timer.concurrent and is_unread(timer)
    ]


def _is_consequential(effect: Effect) -> bool:
    return not isinstance(effect.target, str) and getattr(effect.target, "role", None) != "record"


def mean_of(duration: sp.Expr) -> sp.Expr | None:
    """The mean of a duration that is a multiple of a unit exponential, or endless; else None."""
    if isinstance(duration, ExponentialVariate):
        return sp.S.One
    if duration is sp.oo:
        return duration
    if isinstance(duration, Select):
        random = [1, 2] if not has(duration.args[0], ExponentialVariate) else []
    else:
        random = [i for i, part in enumerate(duration.args) if has(part, ExponentialVariate)]
        random = random if len(random) == 1 and isinstance(duration, sp.Mul | Wait) else []
    means = {i: mean_of(duration.args[i]) for i in random}
    if not means or None in means.values():
        return None
    return duration.func(*(means.get(i, part) for i, part in enumerate(duration.args)))


def new_stream(core: Core, site: str) -> ModelSymbol:
    stream = core.variable("stream", "stream", _ORIGIN)
    core.streams[stream] = f"coupling {site}"
    return stream


def _add_ticks(core: Core, timers: list[Timer]) -> None:
    tick = Timer(
        _ORIGIN, t, core.variable("tick due", "level", _ORIGIN), core.variable("pending", "flag", _ORIGIN)
    )
    means = {timer: core.variable("mean", "flag", timer.origin) for timer in timers}
    for effects in {id(effects): effects for effects in core.formulas()}.values():
        for role, timer, duration in list(effects):
            if role in _STARTS and timer in means:
                effects.append(Effect(Role.STORE, means[timer], Frozen(mean_of(duration))))
    core.timers.append(tick)
    # A random phase keeps ticks from tying with the model's own events.
    core.setup.append([Effect(Role.START_AFTER, tick, TICK_PERIOD * Variate(new_stream(core, "phase")))])
    ticks = [
        Action(
            "tick", Kind.INPUT, _ORIGIN, after=[tick], effects=[Effect(Role.START_AFTER, tick, TICK_PERIOD)]
        )
    ]
    for number, timer in enumerate(timers):
        duration = means[timer] * ExponentialVariate(new_stream(core, f"redraw {number}"))
        if timer.odometer == t:
            effects = [Effect(Role.START_AFTER, timer, duration)]
        else:
            effects = [Effect(Role.STORE, timer.odometer, sp.S.Zero), Effect(Role.START_AT, timer, duration)]
        ticks.append(
            Action("redraw", Kind.INPUT, _ORIGIN, None, equals(timer.pending, 1), [tick], effects=effects)
        )
    for action in ticks:
        action.rivals = action
    core.actions = sorted([*core.actions, *ticks], key=lambda action: action.kind)


def _address_draws(core: Core) -> None:
    latest = core.variable("lineage", "flag", _ORIGIN)
    lineages = {timer: core.variable("lineage", "flag", timer.origin) for timer in core.timers}
    for timer, lineage in lineages.items():
        timer.carried = [*timer.carried, lineage] if timer.concurrent else timer.carried
    addresses: dict[ModelSymbol, tuple[ModelSymbol, ModelSymbol]] = {}

    def addressed(effects: list[Effect], site: str, lineage: sp.Expr) -> list[Effect]:
        def by_lineage(node: sp.Expr) -> sp.Expr | None:
            if node not in core.streams:
                return None
            if node not in addresses:
                key, seen = (new_stream(core, f"{part} {core.streams[node]}") for part in ("key", "seen"))
                addresses[node] = key, seen
            return Addressed(node, *addresses[node], lineage)

        rewritten = rewriting(by_lineage)
        return [e._replace(value=rewritten(e.value)) for e in _with_lineages(core, effects, site, lineages)]

    def expiry_behind(action: Action) -> Timer | None:
        """An instance that is taken hands on its lineage as one that expires does."""
        return action.takes or next((cause for cause in action.after or () if isinstance(cause, Timer)), None)

    is_inherited = any(
        expiry_behind(action) is None
        and any(e.role in _STARTS or has(e.value, Variate, ExponentialVariate) for e in action.effects)
        for action in core.actions
    )
    core.setup = [addressed(effects, f"setup {i}", sp.S.Zero) for i, effects in enumerate(core.setup)]
    for number, action in enumerate(core.actions):
        expired, effects = expiry_behind(action), action.effects
        if expired is not None and is_inherited:
            effects = [*effects, Effect(Role.STORE, latest, Lineage(new_stream(core, f"hand on {number}")))]
        action.effects = addressed(
            effects, f"action {number}", latest if expired is None else lineages[expired]
        )


def _with_lineages(
    core: Core, effects: list[Effect], site: str, lineages: dict[Timer, ModelSymbol]
) -> list[Effect]:
    """Each start gives its timer a new lineage. An instance carries its own, after its other values."""
    extended = list(effects)
    for position, (role, timer, _) in reversed(list(enumerate(effects))):
        if role in _STARTS and isinstance(timer, Timer):
            lineage = Lineage(new_stream(core, f"{site} start {position}"))
            if timer.concurrent:
                extended.insert(position + len(timer.carried), Effect(Role.CARRY, lineages[timer], lineage))
            else:
                extended.append(Effect(Role.STORE, lineages[timer], lineage))
    return extended
