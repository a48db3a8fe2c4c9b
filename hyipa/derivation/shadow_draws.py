"""The lines with which a `Shadow` notes the draws whose laws the gradient depends on.

A draw that a row gives is noted at once. A timer whose duration no row gives is watched until it expires, or until it
is cancelled, started again or no longer waited for. Then the duration is only known to be longer.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from hyipa.calculus.columns import drawn_column
from hyipa.calculus.core import Kind, Timer
from hyipa.calculus.terms import ALWAYS, AllOf, AnyOf, Negation, Select, equals, is_random
from hyipa.derivation.plan import Plan
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.rules import seen
from hyipa.derivation.shadow_text import ShadowText
from hyipa.derivation.system import EventType, thawed
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in
from hyipa.replay.shadow import Law

_WHOLE = ("mode", "flag", "seen")


class _Site(NamedTuple):
    """Where a law is drawn from. With no cell, its timer is watched."""

    target: ModelSymbol | Timer
    law: int
    cell: str | None


class ShadowDraws:
    def __init__(self, plan: Plan, code: ShadowText, timers: list[Timer]) -> None:
        self._plan, self._system, self._code, self._timers = plan, plan.system, code, timers
        self.laws: list[Law] = []
        self._known: dict[tuple[Any, sp.Expr], int] = {}
        self._telling = self._find_telling()
        self._sites = {e: list(self._sites_of(e)) for e in [self._system.start, *self._system.event_types]}
        self.cells = {site.cell: True for sites in self._sites.values() for site in sites if site.cell}
        self._width = max((len(law.context) for law in self.laws), default=0)
        watched = (site.target for sites in self._sites.values() for site in sites if site.cell is None)
        self._watches = {
            timer: [code.slot(ModelSymbol(f"watch {k}", "watch", i)) for k in range(2 + self._width)]
            for i, timer in enumerate(dict.fromkeys(watched))
            if isinstance(timer, Timer)
        }
        """Slots for the law's number, how long the timer has run, and the context. The first is negated once an
        expiry could have passed with no row."""
        self._odometers = {
            timer: ModelSymbol("odometer", "watch", i)
            for i, timer in enumerate(self._watches)
            if timer.odometer != t and timer.duration and not plan.is_always_answered(timer)
        }
        self.flows = {
            x: self._system.flows[timer.odometer].xreplace({timer.pending: sp.S.One})
            for timer, x in self._odometers.items()
        }
        """Of stand-ins for the odometers that the shadow loses, since it cannot tell whether their timers run."""

    def _odometer(self, timer: Timer) -> int:
        return self._code.slot(self._odometers.get(timer, timer.odometer))

    def _find_telling(self) -> set[ModelSymbol]:
        """What the estimator reads, less the constants of timers' rates alone, which cancel."""
        system, core = self._system, self._system.core
        odometers = {timer.odometer for timer in core.timers}
        elsewhere = [flow for x, flow in system.flows.items() if x not in odometers]
        elsewhere += [e.value for effects in core.formulas() for e in effects if not is_random(e.value)]
        others = system.settings.keys() & symbols_in(
            *elsewhere, *system.g.values(), *core.definitions.values()
        )
        return {x for x in self._plan.read & (system.sensitive | others) if x.role not in _WHOLE}

    def _phases(self, each: EventType) -> list[EventType]:
        """The shadow takes all the jumps of a measured signal for one event."""
        if not (each.action and each.action.kind == Kind.INPUT and each.timer not in self._timers):
            return [each]
        return [other for other in self._system.event_types if other.timer is each.timer]

    def _told(self, each: EventType, value: sp.Expr) -> sp.Expr:
        """With a cell of the row for each choice of a mode or a phase."""
        choices = {v: x for x, v in each.writes.items() if x.role in _WHOLE and is_random(v)}
        return value.xreplace({v: seen(self._cell(each, x)) for v, x in choices.items()})

    def _cell(self, each: EventType, x: ModelSymbol) -> str:
        return self._system.initial_columns.get(x, "") if each is self._system.start else drawn_column(x)

    def _written(self, each: EventType, x: ModelSymbol) -> sp.Expr:
        *others, last = self._phases(each)
        value = self._told(last, last.writes[x])
        for phase in others:
            value = Select(phase.condition, self._told(phase, phase.writes[x]), value)
        return value - x if x.role in ("tally", "cost") else value

    def _sites_of(self, each: EventType) -> Iterator[_Site]:
        for x in (x for x in each.writes if x.role not in (*_WHOLE, "record")):
            if law := self._law(x, self._written(each, x)):
                yield _Site(x, law, self._cell(each, x))
        for timer, (_, value) in each.starts.items():
            drawn = thawed(each.writes.get(timer.duration or t, value))
            if timer in self._timers and (law := self._law(timer, self._told(each, drawn))):
                cell = self._cell(each, timer.duration) if timer.duration else ""
                is_watched = self._heard(timer) is not None and cell not in self._plan.columns(each)
                yield _Site(timer, law, None if is_watched else cell)

    def _law(self, target: ModelSymbol | Timer, value: sp.Expr) -> int:
        """Its number, from 1, or 0 if the gradient does not depend on it."""
        system, read = self._system, symbols_in(value)
        pace = system.flows.get(target.odometer, sp.S.One) if isinstance(target, Timer) else sp.S.One
        streams = (each for each in read if each.role == "stream")
        value = value.xreplace({each: ModelSymbol("u", "stream", i) for i, each in enumerate(streams)})
        branches = [
            Select(test, branch, 0)
            for test, branch in _branches(value, ALWAYS)
            if is_random(branch) and not self._telling.isdisjoint(symbols_in(branch, pace))
        ]
        if not branches:
            return 0
        if (target, value) not in self._known:
            origin = target.origin if isinstance(target, Timer) else system.core.origins[target]
            settings = {x: system.settings[x] for x in symbols_in(value, pace) if x in system.settings}
            context = [x for x in read if x not in settings and x.role not in ("stream", "table")]
            tables = {x: system.core.tables[x] for x in read if x.role == "table"}
            is_rate = isinstance(target, Timer) and target.duration is None and target.odometer != t
            powers = {x: _power(pace, x) for x in settings}
            self.laws.append(Law(origin.label, branches, settings, tables, context, powers, is_rate))
            self._known[target, value] = len(self.laws)
        return self._known[target, value]

    def _heard(self, timer: Timer) -> sp.Expr | None:
        """The test that an expiry would have a row. None if that can change between rows."""
        system = self._system
        if timer.concurrent:
            return None
        if timer.duration is None or self._plan.is_always_answered(timer):
            return ALWAYS
        tests = [
            AllOf(AnyOf(*(ALWAYS if k is None else equals(e.mode, k) for k in e.sources)), e.condition)
            for e in system.event_types
            if e.timer is timer and e.action and not e.action.has_unseen_condition
            if not any(system.moves(system.g[surface]) for surface, _ in system.atoms(e.condition))
        ]
        return AnyOf(*tests) if tests else None

    def _text(self, value: sp.Expr) -> str:
        code = self._code
        code.locals = {x: f"cells.get({x.name!r}, nan)" for x in symbols_in(value) if x.role == "seen"}
        text, code.locals = code.value(value), {}
        return text

    def _context(self, law: int) -> list[tuple[str, str]]:
        """Each value with its error, filled up to the width of all laws."""
        context = self.laws[law - 1].context
        pairs = [(self._text(x), "0.0" if x.role in _WHOLE else f"w[{self._code.slot(x)}]") for x in context]
        return pairs + [("0.0", "0.0")] * (self._width - len(pairs))

    @staticmethod
    def _noted(law: object, value: str, error: str, is_whole: str, context: list[tuple[str, str]]) -> str:
        return f"drawn += ({law}, v[0], {value}, {error}, {is_whole}, {', '.join(map(', '.join, context))})"

    def at_event(self, each: EventType) -> Lines:
        """They see the state before the event."""
        stopped = [*(each.action.cancels if each.action else ()), *each.starts]
        lines = [line for timer in dict.fromkeys(stopped) for line in self.at_end(timer, has_expired="0.0")]
        for target, law, cell in self._sites[each]:
            if cell is not None:
                value, error = f"(x := cells.get({cell!r}, nan))", f"tolerance({cell!r}, x)"
                lines.append(self._noted(law, value, error, "1.0", self._context(law)))
            elif isinstance(target, Timer):
                values = [(f"{law}.0", "0.0"), ("0.0", "0.0"), *self._context(law)]
                for k, (value, error) in zip(self._watches[target], values, strict=True):
                    lines.append(f"v[{k}], e[{k}] = {value}, {error}")
                if target in self._odometers:
                    lines.append(f"v[{(k := self._odometer(target))}], e[{k}] = 0.0, 0.0")
        if self._sites[each] and len(self._phases(each)) > 1:
            phases = (x for x in each.writes if x.role == "flag")
            lines += [f"v[{self._code.slot(x)}] = {self._text(self._written(each, x))}" for x in phases]
        return lines

    def at_end(self, timer: Timer, has_expired: str) -> Lines:
        """`has_expired` is the text of that test."""
        if timer not in self._watches:
            return []
        law, run, *context = self._watches[timer]
        error = "w[0]" if timer.odometer == t else f"max(e[{run}], w[{self._odometer(timer)}])"
        is_whole = f"{has_expired} and v[{law}] > 0"
        noted = self._noted(
            f"abs(v[{law}])", f"v[{run}]", error, is_whole, [(f"v[{k}]", f"e[{k}]") for k in context]
        )
        return block(f"if v[{law}]:", [noted, f"v[{law}] = 0.0"])

    def after_flow(self) -> Lines:
        lines = []
        for timer, (law, run, *_) in self._watches.items():
            heard, k = self._code.holds(self._heard(timer) or ALWAYS), self._odometer(timer)
            test = f"v[{k}] == v[{k}] and ({heard} or v[{k}] == v[{run}])" if k else heard
            moved = f"v[{run}], e[{run}] = v[{k}], e[{k}]" if k else f"v[{run}] += s"
            either = [*block(f"if {test}:", [moved]), *block("else:", [f"v[{law}] = -v[{law}]"])]
            lines += block(f"if v[{law}] > 0:", either)
        return lines


def _branches(value: sp.Expr, test: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """They are judged apart, since their misfits could cancel."""
    if isinstance(value, Select) and not is_random(choice := value.args[0]):
        yield from _branches(value.args[1], AllOf(test, choice))
        yield from _branches(value.args[2], AllOf(test, Negation(choice)))
    else:
        yield test, value


def _power(rate: sp.Expr, setting: ModelSymbol) -> float | None:
    """k if the rate is in proportion to the setting's k-th power, and None if there is no such k."""
    if setting not in symbols_in(rate):
        return 0.0
    if isinstance(rate, Select):
        powers = {_power(each, setting) for each in rate.args[1:] if each != 0}
        return powers.pop() if len(powers) == 1 else None
    if rate.is_Mul:
        factors = [_power(each, setting) for each in rate.args]
        return None if None in factors else sum(filter(None, factors))
    base, power = rate.as_base_exp()
    return float(power) if base == setting and power.is_number else None
