"""The estimator as it is printed: one equation for each quantity, between events and at each event."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Kind
from hyipa.calculus.derivatives import Partials
from hyipa.calculus.terms import symbols_in
from hyipa.derivation.algebra import size, substituted
from hyipa.derivation.cases import Case, Leaf, merged, split
from hyipa.derivation.causes import Substitution
from hyipa.derivation.instants import Instant, Instants
from hyipa.derivation.plan import Plan
from hyipa.derivation.regions import Choice, Regions, Situation
from hyipa.derivation.rules import simplified
from hyipa.derivation.scenes import Scene, drop_impossible_sliding
from hyipa.derivation.system import TAU, EventType, is_prime, prime
from hyipa.derivation.ways import CAUSE, Way, flow_symbol
from hyipa.display.progress import watched
from hyipa.model.symbols import ModelSymbol, t

_MOST_CASES = 4
"""Of an update. With more, it is written with the flows' names."""
_MOST_CASES_OF_A_DEFINITION = 9
_LARGEST_COLLECTED = 400


def is_derivative(symbol: ModelSymbol) -> bool:
    return not symbol.is_Dummy and (symbol in (TAU, CAUSE) or is_prime(symbol))


def coefficients(expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Every rule is linear in the derivatives. The rest is listed under 1."""
    found = Partials(is_derivative)(expression)
    zeros = {each: sp.S.Zero for each in symbols_in(expression) if is_derivative(each)}
    return {sp.S.One: expression.xreplace(zeros), **found}


@dataclass(eq=False)
class Row:
    """The equations of one event. They all read the values before it."""

    event_type: EventType
    ways: list[Way]
    sources: list[int | None]
    tau: list[Case]
    updates: dict[ModelSymbol, list[Case]] = field(default_factory=dict)


class Equations:
    def __init__(self, plan: Plan, uses_positive: bool = True) -> None:
        self.plan, self.system, self.rules = plan, plan.system, plan.rules
        self.regions = Regions(plan.rules, uses_positive)
        drop_impossible_sliding(self.regions)
        self.instants = Instants(self.regions, plan.gradients)
        self.lasting = Scene(self.regions, lasts=True)
        self.tidy = functools.cache(self._tidy)
        self.leaves = functools.cache(self._leaves)
        self.start = {
            variable: self.definition(value, is_lasting=False)
            for variable, value in self.instants.start.items()
            if value != 0
        }
        self.rates = {v: self.definition(rate, sp.S.Zero) for v, rate in self.instants.rates.items()}
        self.rates = {v: cases for v, cases in self.rates.items() if cases and cases[0].value != 0}
        self.outputs = {y: self.definition(value) for y, value in self.instants.outputs.items()}
        events = watched(self.instants.events, "events: their cases")
        self.rows = [row for each in events if (row := self._row(each))]
        possible = {row.event_type for row in self.rows}
        self.impossible = [
            each for each in self.system.event_types if _is_transition(each) and each not in possible
        ]
        self._drop_unread()

    @classmethod
    def of(cls, plan: Plan) -> Equations:
        """A transition that positive signals rule out shows that the model is meant for other signals too."""
        equations = cls(plan)
        return cls(plan, False) if equations.impossible and equations.regions.signs.positive else equations

    def _tidy(self, value: sp.Expr) -> sp.Expr:
        """Gathered by derivative, so that equal values look alike."""
        if size(value) > _LARGEST_COLLECTED:
            return value
        return sp.Add(*(each * _shortest(factor) for each, factor in coefficients(value).items()))

    def _leaves(self, value: sp.Expr) -> list[Leaf] | None:
        value = self.regions.readable.with_extremes(value)
        leaves = split(value, self.lasting, self._tidied)
        if leaves is None:
            return None
        free = list(dict.fromkeys(each for where, each in leaves if not self.regions.on_kinks(where)))
        return [(where, self._on_kinks(each, where, free)) for where, each in leaves]

    def _on_kinks(self, value: sp.Expr, situation: Situation, free: list[sp.Expr]) -> sp.Expr:
        """A value on a kink joins the case of a region in which the formula is as good."""
        if value in free or not (known := self.regions.on_kinks(situation)):
            return value
        there = self.tidy(substituted(value, known))
        return next((each for each in free if self.tidy(substituted(each, known)) == there), value)

    def definition(self, value: sp.Expr, usual: sp.Expr | None = None, is_lasting: bool = True) -> list[Case]:
        """The cases of a value between events, or the value as it stands if they are too many."""
        plain = self.regions.readable.with_extremes(value)
        leaves = self.leaves(value) if is_lasting else split(plain, self.instants.at_start, self._tidied)
        cases = merged(leaves, usual) if leaves else []
        return cases if _are_few(cases, _MOST_CASES_OF_A_DEFINITION) else [Case(plain, [])]

    def _tidied(self, value: sp.Expr, _: Situation) -> sp.Expr:
        return self.tidy(value)

    def _row(self, instant: Instant) -> Row | None:
        by_way = {way: self._tau_leaves(instant, way) for way in instant.ways}
        ways = [way for way, leaves in by_way.items() if leaves]
        if not ways:
            return None
        how = Choice(None, {way: {} for way in ways})
        leaves = [({how: way, **situation}, tau) for way in ways for situation, tau in by_way[way]]
        mode = self.regions.modes.get(instant.event_type.mode)
        sources = list(dict.fromkeys(situation.get(mode) for situation, _ in leaves))  # type: ignore[arg-type]
        row = Row(instant.event_type, ways, sources, merged(leaves))
        moves = any(case.value != 0 for case in row.tau)
        for variable, value in instant.updates.items():
            cases = self._update(instant, how, variable, value if moves else value.xreplace({TAU: sp.S.Zero}))
            if any(case.value != variable for case in cases):
                row.updates[variable] = cases
        return row

    def _tau_leaves(self, instant: Instant, way: Way) -> list[Leaf]:
        def ratio(parts: sp.Expr, situation: Situation) -> sp.Expr:
            shift, speed = map(self.tidy, parts.xreplace(self._known(instant, situation, way.scene.known)))
            return (sp.factor_terms(shift) if size(shift) <= _LARGEST_COLLECTED else shift) / speed

        parts = sp.Tuple(way.shift, way.speed)
        leaves = split(self.instants.with_flows(parts, way), way.scene, ratio)
        if leaves is not None and (not leaves or _are_few(merged(leaves), _MOST_CASES)):
            return leaves
        named = self.regions.readable.with_extremes(parts)
        leaves = split(named, way.scene, ratio)
        if leaves is not None and (not leaves or _are_few(merged(leaves), _MOST_CASES)):
            return leaves
        return [({}, named[0] / named[1])]

    def _known(self, instant: Instant, situation: Situation, at_crossing: Substitution) -> Substitution:
        """The values that the guard and the mode fix, and the derivatives that have one value in the mode."""
        mode = instant.event_type.mode
        if (choice := self.regions.modes.get(mode)) is None or choice not in situation:
            return at_crossing
        held = self.regions.causes.known_values.get((mode, situation[choice]), {})
        derivatives = self.plan.reduction.singletons(mode, [situation[choice]])
        return {**derivatives, **held, **{v: x.xreplace(held) for v, x in at_crossing.items()}}

    def _update(self, instant: Instant, how: Choice, variable: ModelSymbol, value: sp.Expr) -> list[Case]:
        """In cases if they are few, with τ′ written out where that is simpler; else with the names of the flows."""
        ways: list[Way] = list(how.values)
        for solves in (True, False) if value.has(TAU) and any(way.is_crossing for way in ways) else (False,):
            found = [self._in_way(instant, how, way, variable, value, solves) for way in ways]
            if None in found:
                continue
            leaves = [leaf for each in found for leaf in each or ()]
            if solves and len({each for _, each in leaves if not each.has(TAU)} - {variable}) > 0:
                still = {way for way in ways if way.shift == 0}
                leaves = [(s, x.xreplace({TAU: sp.S.Zero}) if s[how] in still else x) for s, x in leaves]
            cases = merged(leaves, variable)
            if _are_few(cases, _MOST_CASES) and all(each.role != "later output" for each in read_by(cases)):
                return cases
        if variable in self.instants.driven and variable not in instant.written:
            return []
        value = self.regions.readable.with_extremes(value)
        return [Case(self.tidy(value.xreplace(ways[0].scene.known if len(ways) == 1 else {})), [])]

    def _in_way(
        self, instant: Instant, how: Choice, way: Way, variable: ModelSymbol, value: sp.Expr, solves: bool
    ) -> list[Leaf] | None:
        """Among several ways, the guard's equation is not used unless it solves the rule, so that they merge."""
        is_only_way = len(how.values) == 1

        def finish(parts: sp.Expr, situation: Situation) -> sp.Expr:
            known = self._known(instant, situation, way.scene.known if is_only_way else {})
            plain = self.tidy(parts[0].xreplace(known))
            if len(parts) > 1 and plain.has(TAU):
                at_crossing = self._known(instant, situation, way.scene.known)
                solved = self.tidy(plain.xreplace({TAU: parts[1] / parts[2]}).xreplace(at_crossing))
                plain = solved if self._is_simpler(variable, solved, plain, is_only_way) else plain
            return variable if plain == known.get(variable) else plain

        parts = sp.Tuple(value, *((way.shift, way.speed) if solves and way.is_crossing else ()))
        leaves = split(self.instants.with_flows(parts, way), way.scene, finish)
        return None if leaves is None else [({how: way, **situation}, each) for situation, each in leaves]

    def _is_simpler(self, variable: ModelSymbol, solved: sp.Expr, plain: sp.Expr, is_only_way: bool) -> bool:
        """Whether writing τ′ out gives a state's derivative a fixed value, or else leaves less to measure."""

        def measured(value: sp.Expr) -> int:
            return sum(
                not is_derivative(each) and each not in self.system.settings for each in symbols_in(value)
            )

        if measured(solved):
            return False
        is_fixed = all(each in self.instants.seeds for each in symbols_in(solved) if is_derivative(each))
        return (is_fixed and variable.role == "prime of state") or (is_only_way and measured(plain) > 0)

    def _drop_unread(self) -> None:
        """Keeps the derivatives of states and costs, what their equations read, and the rows that matter."""
        graph, regions = nx.DiGraph(), self.regions
        graph.add_node(t)
        for variable, cases in [*self.start.items(), *self.rates.items(), *self.outputs.items()]:
            graph.add_edges_from((variable, read) for read in read_by(cases))
        for state in regions.flows:
            for symbol in (flow_symbol(state), flow_symbol(state, True)):
                graph.add_edges_from((symbol, read) for read in symbols_in(regions.flows[state]))
        graph.add_edges_from((t, read) for read in symbols_in(*self.instants.gradients.values()))
        graph.add_edges_from((t, prime(v)) for v in self.system.core.observables if v.role == "state")
        graph.add_edges_from((t, flow_symbol(state)) for state in self.instants.driven.values())
        for row in self.rows:
            graph.add_edges_from((row, read) for read in read_by(row.tau))
            for variable, cases in row.updates.items():
                graph.add_edges_from((variable, read) for read in [row, *read_by(cases)])
            if self._tells_of_its_time(row):
                graph.add_edge(t, row)
        live = nx.descendants(graph, t)
        self.start, self.rates, self.outputs = (
            {variable: cases for variable, cases in each.items() if variable in live}
            for each in (self.start, self.rates, self.outputs)
        )
        self.still = [row for row in self.rows if row not in live and all(c.value == 0 for c in row.tau)]
        self.rows = [row for row in self.rows if row in live]
        for row in self.rows:
            row.updates = {variable: cases for variable, cases in row.updates.items() if variable in live}
        self.named_flows = [
            state for state in regions.flows if flow_symbol(state) in live or flow_symbol(state, True) in live
        ]

    def _tells_of_its_time(self, row: Row) -> bool:
        """Whether it has a τ′ of its own, and is a transition or may pass that on."""
        if all(case.value in (0, CAUSE) for case in row.tau):
            return False
        event_type = row.event_type
        return (
            _is_transition(event_type)
            or bool(self.instants.driven)
            or self.instants.ways.has_followers(event_type)
        )


def _is_transition(event_type: EventType) -> bool:
    return event_type.action is not None and event_type.action.kind == Kind.TRANSITION


def _shortest(factor: sp.Expr) -> sp.Expr:
    """Of two forms that are as short, the one with its common factor outside."""
    simple = simplified(factor)
    product = sp.factor_terms(simple) if simple.is_Add and size(simple) < _LARGEST_COLLECTED // 10 else simple
    return product if not product.as_coeff_Mul()[1].is_Add and size(product) <= size(simple) else simple


def _are_few(cases: list[Case], most: int) -> bool:
    return 0 < len(cases) <= most and sum(len(case.where) for case in cases) <= most + 1


def _symbols(value: sp.Expr) -> list[ModelSymbol]:
    return [each for each in symbols_in(value) if not each.is_Dummy]


def read_by(cases: list[Case]) -> list[ModelSymbol]:
    return [each for case in cases for each in _symbols(case.value)]
