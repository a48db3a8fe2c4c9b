"""The modes of components and the regions between kinks, and what is known in each."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import sympy as sp

from hyipa.calculus.columns import drawn_column
from hyipa.calculus.core import SLIDING, Surface
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import AllOf, AnyOf, Between, Select, equals
from hyipa.derivation.algebra import size, substituted
from hyipa.derivation.causes import Facts, Signs, Substitution, solved
from hyipa.derivation.readable import Larger, Readable, Sign, Smaller
from hyipa.derivation.rules import Rules, seen
from hyipa.derivation.signs import SignFinder
from hyipa.derivation.system import prime
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import rewriting, symbols_in

ON = frozenset((0, SLIDING))
"""A state stays on a kink by resting or by sliding."""
_LARGEST_UNCLIPPED = 60


@dataclass(eq=False)
class Choice:
    """What a case may depend on: a mode variable, a kink, a `Sign`, a test, or (None) how an event comes about."""

    subject: Any
    values: dict[Any, dict[sp.Expr, sp.Expr]]
    """Each value, with what it makes of an expression."""
    is_after: bool = False

    def made(self, value: Any, expression: sp.Expr) -> sp.Expr:
        made = self.values[value]
        is_of_symbols = all(each.is_Symbol for each in made)
        return substituted(expression, made) if is_of_symbols else rewriting(made.get)(expression)


Situation = dict[Choice, Any]


def later(variable: ModelSymbol) -> ModelSymbol:
    """Its value once an event, and the changes of region that it causes, are over."""
    return ModelSymbol(variable.name, f"later {variable.role}", variable.owner)


def _sides(surface: Surface, is_after: bool) -> Choice:
    values = {}
    for side in (-1, 0, 1, SLIDING)[: 3 if surface.sliding is None else 4]:
        flags = {surface.side: side * (side != SLIDING), surface.sliding: int(side == SLIDING)}
        values[side] = {
            later(flag) if is_after else flag: sp.Integer(value)
            for flag, value in flags.items()
            if flag is not None
        }
    return Choice(surface, values, is_after)


class Regions:
    """The system as it is printed. `flows` has whole costs, and no engine's internals."""

    def __init__(self, rules: Rules, uses_positive: bool) -> None:
        self.rules, self.system, self.causes = rules, rules.system, rules.causes
        system, core = self.system, self.system.core
        self.readable, self.signs = Readable(system), SignFinder(system, uses_positive)
        exact = self.readable.exact
        self.costs = {symbol.name: symbol for symbol in core.observables if symbol.role == "cost"}
        self.flows: Substitution = {}
        for state, flow in system.flows.items():
            whole = self.costs[rules.cost_of[state]] if state in rules.cost_of else state
            self.flows[whole] = self.flows.get(whole, sp.S.Zero) + exact(flow)
        for timer in core.timers:
            if timer.odometer != t and not timer.concurrent and timer not in rules.read_timers:
                # A start puts its odometer back to 0, so it may as well run on while the timer is idle.
                self.flows[timer.odometer] = self.flows[timer.odometer].xreplace({timer.pending: sp.S.One})
        self.g = {surface: self._unclipped(exact(g)) for surface, g in system.g.items()}
        self.kinks = {each: _sides(each, False) for each in system.g if each.kinked_in}
        self.later_kinks = {each: _sides(each, True) for each in self.kinks}
        self.modes: dict[ModelSymbol, Choice] = {}
        self.choices: dict[sp.Expr, Choice] = {}
        for mode in (each for each in core.modes if each in core.observables):
            self.modes[mode] = self._add(mode, mode, system.values_of(mode))
            self._add(seen(drawn_column(mode)), mode, system.values_of(mode)).is_after = True
        for choice in [*self.kinks.values(), *self.later_kinks.values()]:
            self.choices |= dict.fromkeys(choice.values[0], choice)
        self.speed = functools.cache(self._speed)
        self.level_of = functools.cache(lambda surface: solved(system, self.g[surface]))
        self.reached: dict[tuple[Surface, int], bool] = {}
        self.idle_guards = functools.cache(self._idle_guards)
        self.held = functools.cache(self._held)
        self.seen_flow = functools.cache(self._seen_flow)
        self._levels: dict[ModelSymbol, list[Surface]] = {}
        for surface in self.kinks:
            if surface.sliding is not None and (level := core.level_of(surface)):
                self._levels.setdefault(level[0], []).append(surface)

    def _unclipped(self, g: sp.Expr) -> sp.Expr:
        """With u for min(u, c) where c is beyond the surface, as in the lower limit of a saturation."""
        for term in sp.Add.make_args(g) if size(g) <= _LARGEST_UNCLIPPED else ():
            factor, clipped = term.as_independent(Select, as_Add=False)
            extreme = self.readable.with_extremes(clipped)
            if not isinstance(extreme, Larger | Smaller) or not (slope := self.system.number(factor)):
                continue
            beyond = slope if isinstance(extreme, Smaller) else -slope
            one, other = (g - term + factor * each for each in clipped.args[1:])
            for limit, free in ((one, other), (other, one)):
                if (self.system.number(limit) or 0) * beyond > 0:
                    return self._unclipped(free)
        return g

    def on_kinks(self, situation: Situation) -> Substitution:
        """What staying on a kink fixes: the state, and while it slides its derivative too."""
        known: Substitution = {}
        for choice, side in situation.items():
            if isinstance(choice.subject, Surface) and side in ON:
                for state, level in self.level_of(choice.subject).items():
                    known[state] = level
                    if side == SLIDING:
                        known[prime(state)] = self.system.derivative(level)
        return known

    def never_slides(self, surface: Surface) -> None:
        """Takes that mixture out of the flows, where it would hide what the other kinks allow."""
        free = {surface.sliding: sp.S.Zero}
        self.flows = {state: substituted(flow, free) for state, flow in self.flows.items()}
        self.g = {each: substituted(g, free) for each, g in self.g.items()}
        self.reached = {question: answer for question, answer in self.reached.items() if not answer}
        self.speed.cache_clear()
        self.level_of.cache_clear()

    def _add(self, node: sp.Expr, subject: sp.Expr, values: tuple[int | None, ...]) -> Choice:
        self.choices[node] = Choice(subject, {value: {node: sp.Integer(value)} for value in values})
        return self.choices[node]

    def choice_in(self, test: sp.Expr) -> Choice:
        """What decides a test that has no other inside it."""
        subject = test.args[0] if isinstance(test, Between) else test
        if subject in self.choices:
            return self.choices[subject]
        if isinstance(subject, Sign):
            return self._add(subject, subject, (-1, 0, 1))
        return self.choices.get(test) or self._add(test, test, (1, 0))

    def _seen_flow(self, state: ModelSymbol) -> sp.Expr:
        """With max, min and abs, and plainly 0 while the state stays on a level."""
        flow = self.readable.with_extremes(self.flows[state])
        for surface in self._levels.get(state, ()):
            watched = AnyOf(*(sp.S.One if each is None else each.test for each in surface.kinked_in))
            elsewhere = substituted(flow, {surface.sliding: sp.S.Zero})
            flow = Select(AllOf(self.readable.exact(watched), equals(surface.side, 0)), 0, elsewhere)
        return flow

    def _speed(self, surface: Surface, side: int) -> sp.Expr:
        return substituted(along(self.g[surface], self.flows), self.kinks[surface].values[side])

    def _idle_guards(self, mode: ModelSymbol, index: int) -> Facts:
        return [(self.readable.exact(g), signs) for g, signs in self.causes.idle_guards(mode, index)]

    def _held(self, mode: ModelSymbol, index: int) -> Facts:
        """The values that are known all through a mode, and what every way into it says of what stands still there."""
        system, causes, here = self.system, self.causes, {mode: sp.Integer(index)}

        def stands_still(variable: ModelSymbol) -> bool:
            is_kept = variable.role == "state" and not causes.writers[variable]
            return variable in system.settings or (
                is_kept and substituted(self.flows.get(variable, sp.S.Zero), here) == 0
            )

        entries = [
            dict(causes.facts(each, source, None))
            for each in causes.writers[mode]
            if not each.writes[mode].is_Integer or each.writes[mode] == index
            for source in each.sources
            if source != index
        ]
        facts = [
            (v - value, frozenset([0])) for v, value in causes.known_values.get((mode, index), {}).items()
        ]
        for g in entries[0] if entries else ():
            if all(g in each for each in entries) and all(map(stands_still, symbols_in(g))):
                first = [self.first_signs(g)] if system.core.modes[mode][1] == index else []
                facts.append((g, frozenset().union(*(each[g] for each in entries), *first)))
        return facts

    def first_signs(self, g: sp.Expr) -> Signs:
        writes = self.system.start.writes
        first = {
            each: writes.get(each, sp.S.Zero) for each in symbols_in(g) if each not in self.system.settings
        }
        return self.signs.of(substituted(g, first))
