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
from hyipa.calculus.core import SLIDING, Kind, Surface, Timer
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import Select, symbols_in
from hyipa.derivation.causes import Substitution, solved
from hyipa.derivation.regions import Choice, Regions, Scene, later
from hyipa.derivation.system import TAU, EventType, is_prime, prime
from hyipa.model.symbols import ModelSymbol, t

CAUSE = ModelSymbol("τ' of the cause", "tau", 0)
_KEPT_BY_A_TIMER = ("prime of level", "prime of stretch")


def flow_symbol(state: ModelSymbol, is_after: bool = False) -> ModelSymbol:
    return ModelSymbol(state.name, f"flow {'after' if is_after else 'before'} of {state.role}", state.owner)


@dataclass(eq=False)
class Way:
    """How an event comes about: by a crossing, a timer or (None) another event. Its τ′ is shift / speed."""

    trigger: tuple[Surface, int] | Timer | None
    kind: str
    shift: sp.Expr
    speed: sp.Expr
    scene: Scene

    @property
    def is_crossing(self) -> bool:
        return isinstance(self.trigger, tuple)


@dataclass(eq=False)
class Instant:
    event_type: EventType
    ways: list[Way]
    updates: Substitution
    resets: set[ModelSymbol]


def _is_change_of_region(event_type: EventType, sliding: dict[ModelSymbol, Surface]) -> bool:
    return event_type.kink is not None or (event_type.mode is not None and event_type.mode in sliding)


class Instants:
    """All the rules, without the derivatives that are always 0 and those of timers that are always the same."""

    def __init__(self, regions: Regions, gradients: dict[str, sp.Expr]) -> None:
        self.regions, self.system, self.rules = regions, regions.system, regions.rules
        system, exact = self.system, regions.readable.exact
        self.seeds = set(map(prime, system.wrt))
        self.wholes = {share: regions.costs[name] for share, name in self.rules.cost_of.items()}
        self.wholes |= {prime(share): prime(whole) for share, whole in self.wholes.items()}
        self._sliding = {each.sliding: each for each in regions.kinks if each.sliding is not None}
        self._before = {state: flow_symbol(state) for state in regions.flows}
        self._states = {flow_symbol(x, after): (x, after) for x in regions.flows for after in (False, True)}
        self._readers: dict[ModelSymbol, list[ModelSymbol]] = defaultdict(list)
        for state, flow in regions.flows.items():
            for read in symbols_in(flow):
                self._readers[read].append(state)
        self._followers: dict[EventType, list[EventType]] = defaultdict(list)
        for effect, causes in regions.causes.inducers.items():
            for cause in causes:
                self._followers[cause].append(effect)
        self._later_outputs = {y: later(y) for y in system.outputs}
        self.driven = {prime(x): x for y in system.outputs for x in self._readers[y]}
        """The derivatives whose flows read named outputs, which any event may change."""
        self._seen_expiries = {
            timer: expiry
            for timer, expiry in system.expiries.items()
            if self._readers[timer.pending]
            or any(regions.g[kink].has(timer.pending) for kink in regions.kinks)
        }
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
        self.rates = {prime(x): self._rate(x) for x in regions.flows}
        self.outputs: Substitution = {}
        for y, value in system.outputs.items():
            value = exact(value if y in system.core.observables else regions.readable.while_sliding(value))
            self.outputs |= {y: value, prime(y): system.derivative(value)}
        self.gradients = {cost: exact(whole(each, self.wholes)) for cost, each in gradients.items()}
        event_types = [*self._seen_expiries.values(), *system.event_types]
        self.events = [self._instant(each, ways) for each in event_types if (ways := list(self._ways(each)))]
        self._settle_constants()

    def _rate(self, state: ModelSymbol) -> sp.Expr:
        return self.system.derivative(self.regions.flows[state])

    def with_flows(self, expression: sp.Expr, way: Way) -> sp.Expr:
        """With the flows written out."""
        flows = {}
        for symbol in symbols_in(expression):
            if symbol in self._states:
                state, is_after = self._states[symbol]
                flows[symbol] = self.regions.seen_flow(state).xreplace(way.scene.after if is_after else {})
        return self.regions.readable.with_extremes(expression).xreplace(flows)

    def _changes_of_region(self, event_type: EventType) -> list[EventType]:
        """Those that it may set off, directly or through one another."""
        answers = (
            [each for each in self.system.event_types if each.timer is event_type.expiry]
            if event_type.expiry
            else []
        )
        found, pending = {event_type: None}, [event_type, *answers]
        while pending:
            for each in self._followers[pending.pop()]:
                if each not in found and _is_change_of_region(each, self._sliding):
                    found[each] = None
                    pending.append(each)
        return list(found)

    def has_followers(self, event_type: EventType) -> bool:
        followers = (each for cause in self._changes_of_region(event_type) for each in self._followers[cause])
        return bool(event_type.expiry) or any(not _is_change_of_region(f, self._sliding) for f in followers)

    def _ways(self, event_type: EventType) -> Iterator[Way]:
        regions, action = self.regions, event_type.action
        for surface, direction in event_type.crossings:
            scene = self._scene(event_type, (surface, direction))
            if all(scene.allowed.values()):
                yield self._crossing((surface, direction), regions.g[surface], scene)
        triggers = action.after or () if action else [event_type.expiry]
        timers = [each for each in triggers if isinstance(each, Timer)]
        for timer in timers:
            scene, expiry = self._scene(event_type, None), self.rules.expiries.get(timer)
            if timer in self._seen_expiries and not event_type.expiry:
                yield Way(None, "induced", CAUSE, sp.S.One, scene)
            elif timer.odometer != t:
                yield self._crossing(timer, timer.odometer - timer.level, scene)
            elif expiry is not None:
                yield Way(timer, expiry.kind, self.rules.due_time_derivative(timer), sp.S.One, scene)
        if regions.causes.inducers.get(event_type) and not _is_change_of_region(event_type, self._sliding):
            scene = self._scene(event_type, None)
            scene.is_induced = True
            yield Way(None, "induced", CAUSE, sp.S.One, scene)

    def _crossing(self, trigger: tuple[Surface, int] | Timer, g: sp.Expr, scene: Scene) -> Way:
        if all(term.could_extract_minus_sign() for term in sp.Add.make_args(along(g, self._before))):
            g = -g
        shift = event_rule.crossing_time_derivative(self.system.derivative(g), sp.S.One)
        return Way(trigger, "endogenous" if shift != 0 else "exogenous", shift, along(g, self._before), scene)

    def _scene(self, event_type: EventType, crossing: tuple[Surface, int] | None) -> Scene:
        regions, kink = self.regions, event_type.kink
        scene = Scene(regions, after=self._after(event_type, crossing is not None))
        mode = regions.modes.get(event_type.mode)
        if mode is not None:
            sources = [each for each in event_type.sources if self._can_cross(event_type, each, crossing)]
            scene.allowed[mode] = tuple(sources)
        elif event_type.mode in self._sliding:
            scene.allowed[regions.kinks[self._sliding[event_type.mode]]] = (SLIDING,)
        if crossing is not None:
            scene.crossed, scene.known = crossing[0], solved(self.system, regions.g[crossing[0]])
            if kink is not None:
                scene.allowed[regions.kinks[kink]] = (-crossing[1],)
        for value in next(iter(scene.allowed.values()), [None]):
            source = value if mode is not None else event_type.sources[0]
            # Another event of this instant may already have brought a moving state to the edge.
            scene.facts[value] = (
                [
                    (regions.readable.exact(g), signs | {0} if self.system.core.moves(g) else signs)
                    for g, signs in regions.causes.facts(event_type, source, crossing)
                ]
                if not event_type.expiry
                else []
            )
        if event_type.expiry and not event_type.expiry.concurrent:
            running = Choice(event_type.expiry.pending, {1: {event_type.expiry.pending: sp.S.One}})
            scene.allowed[running] = (1,)
        return scene

    def _can_cross(
        self, event_type: EventType, source: int | None, crossing: tuple[Surface, int] | None
    ) -> bool:
        """Whether the state can be on the near side of the surface in this mode."""
        if crossing is None or not crossing[1]:
            return True
        regions, (surface, direction) = self.regions, crossing
        mode, watched = (
            regions.modes[event_type.mode],
            event_type.kink.kinked_in if event_type.kink else [None],
        )
        if all(each and each.variable == event_type.mode and source not in each.indices for each in watched):
            return False
        near = [(regions.g[surface], frozenset([-direction]))]
        return Scene(regions, lasts=True, facts={None: near}).is_possible({mode: source})

    def _after(self, event_type: EventType, is_crossing: bool) -> Substitution:
        values = self.rules.writes(event_type, lambda _: sp.S.Zero, sp.S.Zero)[0]
        if is_crossing and event_type.action and event_type.action.kind == Kind.KINK:
            # A flow moves a floor by one step.
            values = {v: x.args[2] if isinstance(x, Select) else x for v, x in values.items()}
        after = {v: self.regions.readable.exact(x) for v, x in values.items() if v not in self.wholes}
        for each in self._changes_of_region(event_type):
            if (surface := each.kink or self._sliding.get(each.mode)) and (
                each is not event_type or surface.sliding
            ):
                after |= {flag: later(flag) for flag in self.regions.kinks[surface].values[0]}
        return after | self._later_outputs

    def _instant(self, event_type: EventType, ways: list[Way]) -> Instant:
        system, regions = self.system, self.regions

        def total(expression: sp.Expr) -> sp.Expr:
            return event_rule.total_derivative(
                system.derivative(expression), along(expression, self._before), TAU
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
        resets = {variable for variable in updates if variable.role != "prime of cost"}
        after = ways[-1].scene.after
        written = (variable for variable in after if variable not in self._later_outputs)
        for state in dict.fromkeys(state for variable in written for state in self._readers[variable]):
            if (own := prime(state)) not in resets and self._may_jump(state, event_type, after):
                flows = flow_symbol(state), flow_symbol(state, True)
                updates[own] = event_rule.derivative_after(updates.get(own, own), *flows, TAU)
        updates |= {v: value for each in instances for v, value in each.kept.items()}
        return Instant(event_type, ways, {v: regions.readable.exact(x) for v, x in updates.items()}, resets)

    def _may_jump(self, state: ModelSymbol, event_type: EventType, after: Substitution) -> bool:
        flow = self.regions.seen_flow(state)
        changed = flow.xreplace(after)
        sources = ({} if each is None else {event_type.mode: sp.Integer(each)} for each in event_type.sources)
        return any(flow.xreplace(here) != changed.xreplace(here) for here in sources)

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
            if value.xreplace(dict.fromkeys(reads, sp.S.Zero)) != 0:
                graph.add_edge(t, target)
            given[target].add(value)
        graph.remove_nodes_from([CAUSE])
        for cause, effects in self._followers.items():
            # A change of region passes τ′ on, but has a row only for its own crossing.
            for source in (cause, ("through", cause)):
                graph.add_edges_from(
                    (source, ("through", each) if _is_change_of_region(each, self._sliding) else each)
                    for each in effects
                )
        for each in self.system.event_types:
            if each.timer in self._seen_expiries:
                graph.add_edge(self._seen_expiries[each.timer], each)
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
            return {v: x.xreplace(constants).xreplace(more) for v, x in values.items() if v not in constants}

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
