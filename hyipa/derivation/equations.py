"""The estimator as it is printed: one equation for each quantity, between events and at each event."""

from __future__ import annotations

import functools

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Kind
from hyipa.derivation.algebra import substituted
from hyipa.derivation.cases import Case, Leaf, are_few, merged, read_by, split
from hyipa.derivation.event_rows import Row, RowWriter
from hyipa.derivation.instants import Instants
from hyipa.derivation.linear import gathered
from hyipa.derivation.plan import Plan
from hyipa.derivation.regions import Regions, Situation
from hyipa.derivation.scenes import Scene, drop_impossible_sliding
from hyipa.derivation.system import EventType, prime
from hyipa.derivation.ways import CAUSE, flow_symbol
from hyipa.display.progress import watched
from hyipa.model.symbols import t
from hyipa.model.walks import symbols_in

_MOST_CASES_OF_A_DEFINITION = 9


class Equations:
    def __init__(self, plan: Plan, uses_positive: bool = True) -> None:
        self.plan, self.system, self.rules = plan, plan.system, plan.rules
        self.regions = Regions(plan.rules, uses_positive)
        drop_impossible_sliding(self.regions)
        self.instants = Instants(self.regions, plan.gradients)
        self.lasting = Scene(self.regions, lasts=True)
        self.tidy = functools.cache(gathered)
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
        writer = RowWriter(self.instants, plan.reduction, self.tidy)
        self.rows = [row for each in events if (row := writer.row(each))]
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
        return cases if are_few(cases, _MOST_CASES_OF_A_DEFINITION) else [Case(plain, [])]

    def _tidied(self, value: sp.Expr, _: Situation) -> sp.Expr:
        return self.tidy(value)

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
            or self.instants.ways.followers.has_transitions(event_type)
        )


def _is_transition(event_type: EventType) -> bool:
    return event_type.action is not None and event_type.action.kind == Kind.TRANSITION
