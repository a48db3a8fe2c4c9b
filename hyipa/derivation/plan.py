"""Keeps of the rules only what some costs need, and so finds what must be measured."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass

import networkx as nx
import sympy as sp

from hyipa.calculus.columns import column
from hyipa.calculus.core import Kind, Surface, Timer
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import NEVER, RANDOM, AnyOf
from hyipa.derivation.algebra import expanded, reads, substituted
from hyipa.derivation.causes import Substitution, solved
from hyipa.derivation.reduction import Reduction
from hyipa.derivation.rules import EventCase
from hyipa.derivation.singularities import divides_by_root, unbounded_where
from hyipa.derivation.system import TAU, EventType, is_prime, prime
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in


@dataclass(eq=False)
class Flow:
    """Some coupled equations, in some modes of the component that they select on."""

    mode: ModelSymbol | None
    sources: list[int | None]
    rates: Substitution


@functools.lru_cache(1 << 14)
def _has_draw(expression: sp.Expr) -> bool:
    return isinstance(expression, RANDOM) or any(map(_has_draw, expression.args))


def earlier(output: ModelSymbol) -> ModelSymbol:
    """A named output's value before the event."""
    return ModelSymbol(f"{output.name} before", "earlier", output.owner)


class Plan:
    """`needed` holds the derivatives and variables that are kept from event to event."""

    def __init__(self, reduction: Reduction, costs: Iterable[str], also: Iterable[ModelSymbol] = ()) -> None:
        self.reduction, self.rules, self.system = reduction, reduction.rules, reduction.system
        system = self.system
        self.all_cases = [self.rules.start, *self.rules.cases, *self.rules.expiries.values()]
        self.updates = {case: reduction.solved.get(case, case.updates) for case in self.all_cases}
        self.rates = {
            **system.flows,
            **{prime(x): system.derivative(flow) for x, flow in system.flows.items()},
        }
        self.definitions = {
            **system.outputs,
            **{prime(y): system.derivative(v) for y, v in system.outputs.items()},
        }
        before = {y: earlier(y) for y in system.outputs}
        self.passed_on = {
            prime(x): (substituted(flow, before) - flow) * TAU
            for x, flow in system.flows.items()
            if not system.outputs.keys().isdisjoint(symbols_in(flow))
        }
        """What a change of named outputs adds to each derivative."""
        self.stoppers = [each for each in system.event_types if each.action and each.action.stops]
        self.gradients = {
            cost: gradient for cost, gradient in self._gradients().items() if cost in set(costs)
        }
        self.needed: set[ModelSymbol] = set(also)
        self.timed: set[EventType] = set()
        """The event types whose τ′ is needed."""
        self.cells: dict[EventType, set[ModelSymbol]] = defaultdict(set)
        self.hidden: set[str] = set()
        """Where something random is needed that no log holds."""
        self._examined: set[tuple[sp.Expr, EventCase | None]] = set()
        self._close()

    def _gradients(self) -> dict[str, sp.Expr]:
        system = self.system
        totals: Substitution = {}
        for effect in (effect for effects in system.core.finale for effect in effects):
            if isinstance(effect.target, ModelSymbol):
                totals[effect.target] = system.tidy(effect.value).xreplace(totals)
        shift = TAU if self.rules.moving.intersection(self.stoppers) else 0
        return {
            cost: system.derivative(totals[v]) + along(totals[v], system.flows) * shift
            for cost, v in system.core.costs.items()
        }

    def _need(self, expression: sp.Expr, case: EventCase | None = None) -> None:
        """In an event case, what is measured is read from its row; elsewhere it must be remembered."""
        if (expression, case) in self._examined:
            return
        self._examined.add((expression, case))
        if case is not None and (_has_draw(expression) or any(each.is_Dummy for each in reads(expression))):
            self.hidden.add(case.event_type.name)
        for symbol in reads(expression):
            if (
                symbol.is_Dummy
                or symbol == t
                or symbol in self.system.settings
                or symbol.role in ("earlier", "stream", "table")
            ):
                continue
            if case is not None and symbol == TAU:
                self.timed.add(case.event_type)
            elif case is not None and (symbol.role == "seen" or symbol in self.system.measured):
                self.cells[case.event_type].add(symbol)
            elif symbol != TAU:
                self.needed.add(symbol)

    def _close(self) -> None:
        for gradient in self.gradients.values():
            self._need(gradient)
            self.timed.update(self.stoppers if gradient.has(TAU) else ())
        size = None
        while size != (len(self.needed), len(self.timed)):
            size = len(self.needed), len(self.timed)
            for variable in list(self.needed):
                for rules in (self.rates, self.definitions, self.passed_on):
                    self._need(rules.get(variable, sp.S.Zero))
            if self.passes_on:
                self.timed.update(self.rules.moving)
            for case in self.all_cases:
                self._close_case(case)

    @property
    def read(self) -> set[ModelSymbol]:
        """All that the estimator's formulas read, settings included."""
        return {symbol for expression, _ in self._examined for symbol in reads(expression)}

    @property
    def passes_on(self) -> bool:
        return not self.needed.isdisjoint(self.passed_on)

    def is_always_answered(self, timer: Timer) -> bool:
        """Whether each of its expiries fires a transition, and so is in a log."""
        sure = [each for each in self.system.event_types if each.timer is timer and each.condition == 1]
        sure = [each for each in sure if not (each.action and each.action.has_unseen_condition)]
        covered = {(each.mode, source) for each in sure for source in each.sources}
        return any(
            all((mode, index) in covered for index in self.system.values_of(mode)) for mode, _ in covered
        )

    def keeps_instances(self, timer: Timer) -> bool:
        return not self.needed.isdisjoint(map(prime, (timer.level, *timer.carried)))

    def _phase_matters(self, jump: EventType) -> bool:
        """Whether it matters which of a signal's several jumps this is."""
        if {f"{phase.name} after" for phase in reads(jump.condition)} & {x.name for x in self.cells[jump]}:
            return True  # The state that a chain enters is checked against the one that it leaves.
        cases = [case for case in self.rules.cases if case.event_type.name == jump.name]
        return (
            len(
                {
                    frozenset((v, x) for v, x in self.updates[case].items() if v in self.needed)
                    for case in cases
                }
            )
            > 1
        )

    def _close_case(self, case: EventCase) -> None:
        event_type = case.event_type
        for variable, value in self.updates[case].items():
            if variable in self.needed:
                self._need(value, case)
        for instance in case.instances:
            if self.keeps_instances(instance.timer):
                for value in (instance.level, *instance.derivatives):
                    self._need(value, case)
        if event_type.action and event_type.action.kind == Kind.INPUT and self._phase_matters(event_type):
            self._need(event_type.condition, case)
        affects = event_type in self.timed or not self.needed.isdisjoint(self.updates[case])
        if len(event_type.crossings) > 1 and affects:
            for surface, _ in event_type.crossings:
                self._need(self.system.g[surface], case)
        if event_type in self.timed:
            self._need_tau(case)

    def _need_tau(self, case: EventCase) -> None:
        """τ′ has a formula of its own, or comes from a timer's expiry, or from the event that induces this one."""
        event_type = case.event_type
        if case.tau != TAU:
            self._need(case.tau, case)
        elif event_type.timer:
            self.timed.add(self.system.expiries[event_type.timer])
        else:
            self.timed.update(self.rules.causes.inducers[event_type] & self.rules.moving)

    @property
    def remembered(self) -> list[ModelSymbol]:
        """What is measured at every event, since the flow up to the next one needs it."""
        return sorted(self.needed & self.system.measured, key=str)

    def columns(self, event_type: EventType) -> list[str]:
        cells = set(self.cells[event_type])
        if event_type.timer is not None:
            cells |= self.cells[self.system.expiries[event_type.timer]]
        if event_type is not self.system.start:
            cells |= set(self.remembered)
        return sorted({cell.name if cell.role == "seen" else column(cell) for cell in cells})

    def all_columns(self, but_for: Container[str] = ()) -> list[str]:
        """`but_for` names events to leave out."""
        event_types = [each for each in self.system.event_types if each.name not in but_for]
        return sorted({name for each in [self.system.start, *event_types] for name in self.columns(each)})

    def flows(self) -> list[Flow]:
        """The equations between events, in groups that do not read one another."""
        system = self.system
        rates = {v: rate for v, rate in self.rates.items() if v in self.needed}
        graph = nx.Graph()
        graph.add_nodes_from(rates)
        graph.add_edges_from(
            (v, read) for v, rate in rates.items() for read in symbols_in(rate) if read in rates
        )
        found: list[Flow] = []
        for members in nx.connected_components(graph):
            group = {v: rate for v, rate in rates.items() if v in members}
            mode = system.owner(*group.values())
            merged: list[Flow] = []
            for index in system.values_of(mode):
                here = {} if index is None else {mode: sp.Integer(index)}
                moving = {v: rate for v, each in group.items() if (rate := each.xreplace(here)) != 0}
                if twin := next((flow for flow in merged if flow.rates == moving), None):
                    twin.sources.append(index)
                elif moving:
                    merged.append(Flow(mode, [index], moving))
            found += merged
        return found

    @functools.cached_property
    def _steep_rates(self) -> list[sp.Expr]:
        return [
            rate
            for variable, rate in self.rates.items()
            if variable in self.needed and is_prime(variable)
            if any(divides_by_root(power, self.system.number) for power in rate.atoms(sp.Pow))
        ]

    def singular_where(self, event_type: EventType, surface: Surface) -> sp.Expr:
        """The test under which a needed derivative has an infinite rate on the surface, before or after the event."""
        if not self._steep_rates:
            return NEVER
        system, g = self.system, self.system.g[surface]
        known_values = solved(system, g)

        def vanishes(base: sp.Expr) -> bool:
            return any(
                expanded(each) == 0
                for factor in sp.Mul.make_args(base)
                for each in (factor.xreplace(known_values), factor - g, factor + g)
            )

        test = AnyOf(*(unbounded_where(r, vanishes, surface.side, system.number) for r in self._steep_rates))
        entered = {v: x for v, x in event_type.writes.items() if v.role == "mode" and x.is_Integer}
        return AnyOf(test, test.xreplace(entered))

    def derivatives(self) -> list[ModelSymbol]:
        seeds = set(map(prime, self.system.wrt))
        return sorted(
            (v for v in self.needed if is_prime(v) and v not in seeds), key=lambda v: (v.name, v.owner)
        )
