"""The rule of each event, together with the changes of region that it causes in its instant.

The engine and the logs have an event for each such change. They all share one τ′, so their jumps add up to
(f⁻ - f⁺) τ′, with f⁺ taken in the region where the state ends up. Here the flows are still symbols.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import sympy as sp

from hyipa.calculus import event_rule
from hyipa.calculus.derivatives import along
from hyipa.derivation.algebra import substituted
from hyipa.derivation.causes import Substitution
from hyipa.derivation.regions import Regions
from hyipa.derivation.scenes import Scene
from hyipa.derivation.system import TAU, EventType, is_prime, prime
from hyipa.derivation.ways import CAUSE, Way, Ways, flow_symbol
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

_KEPT_BY_A_TIMER = ("prime of level", "prime of stretch")


@dataclass(eq=False)
class Instant:
    event_type: EventType
    ways: list[Way]
    updates: Substitution
    written: set[ModelSymbol]
    """The derivatives of what it resets or charges."""


class Instants:
    """All the rules, without the derivatives that are always 0 and those of timers that are always the same."""

    def __init__(self, regions: Regions, gradients: dict[str, sp.Expr]) -> None:
        self.regions, self.system, self.rules = regions, regions.system, regions.rules
        system, exact = self.system, regions.readable.exact
        self.seeds = set(map(prime, system.wrt))
        self.wholes = {share: regions.costs[name] for share, name in self.rules.cost_of.items()}
        self.wholes |= {prime(share): prime(whole) for share, whole in self.wholes.items()}
        self._states = {flow_symbol(x, after): (x, after) for x in regions.flows for after in (False, True)}
        self._readers: dict[ModelSymbol, list[ModelSymbol]] = defaultdict(list)
        for state, flow in regions.flows.items():
            for read in symbols_in(flow):
                self._readers[read].append(state)
        self.ways = Ways(regions)
        self.driven = {prime(x): x for y in system.outputs for x in self._readers[y]}
        """The derivatives whose flows read named outputs, which any event may change."""
        self.at_start = Scene(regions)
        self.kept = {
            prime(v) for each in system.core.timers if each.concurrent for v in (each.level, *each.carried)
        }
        """The derivatives of which each instance of a timer has its own."""
        _, derivatives, instances = self.rules.writes(system.start, system.derivative, sp.S.Zero)
        self.start = {
            prime(v): x for v, x in derivatives.items() if v in system.sensitive or v.role == "stretch"
        }
        self.start |= {v: x for each in instances for v, x in each.kept.items()}
        self.start = {v: exact(x.xreplace({t: sp.S.Zero})) for v, x in self.start.items()}
        self.rates = {prime(x): system.derivative(flow) for x, flow in regions.flows.items()}
        self.outputs: Substitution = {}
        for y in (each for each in system.outputs if each not in regions.readable.weights):
            value = exact(system.outputs[y])
            self.outputs |= {y: value, prime(y): system.derivative(value)}
        self.gradients = {cost: exact(whole(each, self.wholes)) for cost, each in gradients.items()}
        event_types = [*self.ways.seen_expiries.values(), *system.event_types]
        self.events = [
            self._instant(each, ways) for each in event_types if (ways := list(self.ways.of(each)))
        ]
        self._settle_constants()

    def with_flows(self, expression: sp.Expr, way: Way) -> sp.Expr:
        """With the flows written out."""
        flows = {}
        for symbol in symbols_in(expression):
            if symbol in self._states:
                state, is_after = self._states[symbol]
                flows[symbol] = substituted(
                    self.regions.seen_flow(state), way.scene.after if is_after else {}
                )
        return substituted(self.regions.readable.with_extremes(expression), flows)

    def _instant(self, event_type: EventType, ways: list[Way]) -> Instant:
        system, regions = self.system, self.regions

        def total(expression: sp.Expr) -> sp.Expr:
            return event_rule.total_derivative(
                system.derivative(expression), along(expression, self.ways.flows_before), TAU
            )

        _, derivatives, instances = self.rules.writes(event_type, total, TAU)
        updates: Substitution = {}
        for variable, value in derivatives.items():
            if variable in self.wholes:
                cost = prime(self.wholes[variable])
                updates[cost] = updates.get(cost, cost) + value - system.seed(variable)
            elif variable in system.sensitive or variable.role == "stretch":
                flow_after = flow_symbol(variable, True) if variable in regions.flows else sp.S.Zero
                updates[prime(variable)] = event_rule.derivative_after(value, sp.S.Zero, flow_after, TAU)
        for timer in event_type.starts:
            if timer in self.rules.stretches:
                updates.setdefault(prime(self.rules.stretches[timer][0]), sp.S.Zero)
        written, after = set(updates), ways[-1].scene.after
        readers = [x for v in after if v not in system.outputs for x in self._readers[v]]
        for state in dict.fromkeys([*readers, *(self.driven[v] for v in updates if v in self.driven)]):
            own = prime(state)
            if (own not in written or state.role == "cost") and self._may_jump(state, event_type, after):
                flows = flow_symbol(state), flow_symbol(state, True)
                updates[own] = event_rule.derivative_after(updates.get(own, own), *flows, TAU)
        updates |= {v: value for each in instances for v, value in each.kept.items()}
        return Instant(event_type, ways, {v: regions.readable.exact(x) for v, x in updates.items()}, written)

    def _may_jump(self, state: ModelSymbol, event_type: EventType, after: Substitution) -> bool:
        flow = self.regions.seen_flow(state)
        return event_type.changes(flow, after) and self.ways.disturbs(event_type, flow)

    def _assignments(self) -> Iterator[tuple[ModelSymbol | EventType, sp.Expr, EventType | None]]:
        """Each derivative or τ′ (as its event type), with a value that it gets, and the event at which it does."""
        for values in (self.start, self.rates, self.outputs):
            yield from ((variable, value, None) for variable, value in values.items() if is_prime(variable))
        for instant in self.events:
            event_type = instant.event_type
            yield from ((event_type, way.shift, event_type) for way in instant.ways)
            yield from ((variable, value, event_type) for variable, value in instant.updates.items())

    def _settle_constants(self) -> None:
        graph, given = nx.DiGraph(), defaultdict(set)
        graph.add_nodes_from([t, TAU])
        for target, value, event_type in self._assignments():
            reads = [s for s in symbols_in(value) if not s.is_Dummy and (s.role == "tau" or is_prime(s))]
            graph.add_edges_from(
                (t if read in self.seeds else event_type if read == TAU else read, target) for read in reads
            )
            if substituted(value, dict.fromkeys(reads, sp.S.Zero)) != 0:
                graph.add_edge(t, target)
            given[target].add(value)
        graph.remove_nodes_from([CAUSE])
        for cause, effects in self.ways.followers.of.items():
            # A change of region passes τ′ on, but has a row only for its own crossing.
            for source in (cause, ("through", cause)):
                graph.add_edges_from(
                    (source, ("through", each) if self.ways.followers.changes_region(each) else each)
                    for each in effects
                )
        for each in self.system.event_types:
            if each.timer in self.ways.seen_expiries:
                graph.add_edge(self.ways.seen_expiries[each.timer], each)
        for instant in self.events:
            graph.add_edge(instant.event_type, TAU)
        graph.add_edges_from((TAU, variable) for variable in self.driven)
        moving = nx.descendants(graph, t)
        constants = {
            v: sp.S.Zero for v in graph if isinstance(v, ModelSymbol) and is_prime(v) and v not in moving
        }
        constants |= {
            v: sp.S.Zero
            for v in symbols_in(*self.gradients.values())
            if is_prime(v) and v not in graph and v not in self.seeds
        }
        for variable, values in given.items():
            if isinstance(variable, ModelSymbol) and variable.role in _KEPT_BY_A_TIMER and len(values) == 1:
                (value,) = values
                if all(each in self.seeds or each in self.system.settings for each in symbols_in(value)):
                    constants[variable] = value

        def settled(values: Substitution, more: Substitution) -> Substitution:
            return {
                v: substituted(substituted(x, constants), more)
                for v, x in values.items()
                if v not in constants
            }

        self.start, self.rates, self.outputs = (
            settled(each, {}) for each in (self.start, self.rates, self.outputs)
        )
        self.gradients = {cost: value.xreplace(constants) for cost, value in self.gradients.items()}
        self.driven = {v: state for v, state in self.driven.items() if TAU in moving}
        for instant in self.events:
            event_type = instant.event_type
            instant.updates = settled(instant.updates, {} if event_type in moving else {TAU: sp.S.Zero})
            causes = graph.predecessors(event_type)
            inherits = any(each in moving and not isinstance(each, ModelSymbol) for each in causes)
            for way in instant.ways:
                way.shift = way.shift.xreplace(constants if inherits else {**constants, CAUSE: sp.S.Zero})


def whole(gradient: sp.Expr, wholes: Substitution) -> sp.Expr:
    """The shares of a cost all enter alike, so one of them stands for the whole."""
    shares = [symbol for symbol in symbols_in(gradient) if symbol in wholes]
    standing = {wholes[share]: share for share in shares}.values()
    return gradient.xreplace({share: wholes[share] if share in standing else sp.S.Zero for share in shares})
