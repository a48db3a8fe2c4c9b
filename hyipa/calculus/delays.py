"""Lowers delayed values to states that the engine reads from a history, and to the states that record it."""

from __future__ import annotations

from collections.abc import Callable

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Action, Core, Delay, Effect, Kind, Origin, Role, Use
from hyipa.calculus.derivatives import along
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.terms import ALWAYS, Negation, Recalled
from hyipa.calculus.variates import Formula
from hyipa.model.delays import Conveyed, Delayed
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

_LEAST_SPREAD = 1e-6
"""Fluid is about to overtake once what enters in a unit of time leaves within this."""


class Delays:
    """In turn: `declare` each, `connect` them once all flows are lowered, and `finish` when nothing else changes.

    Until then a delayed value has a flow that sliding and peaks can differentiate along: its *slope*, which is the
    delayed rate of its expression, times the rate of t − d. A slope gets a history only if they come to read it.
    """

    def __init__(self, surfaces: Surfaces, meanings: dict[ModelSymbol, sp.Expr]) -> None:
        self._core, self._surfaces, self._meanings = surfaces.core, surfaces, meanings
        self._slopes: dict[Delay, ModelSymbol] = {}
        self._connections: list[Callable[[], None]] = []

    def declare(self, symbol: ModelSymbol, value: Delayed) -> sp.Expr:
        """Returns what the symbol stands for. Its expression may read what is lowered later, but its time may not."""
        core, origin = self._core, self._core.origins[symbol]
        expression, time, before = value.args
        rewriter = Continuous(self._surfaces, self._meanings, origin, None)
        lag = rewriter.value(time)
        if isinstance(value, Conveyed) and core.moves(lag):
            return self._convey(symbol, expression, lag, rewriter)
        self._add(symbol, lag, lambda: rewriter.value(expression))
        if any(read not in core.settings for read in symbols_in(before)):
            return rewriter.value(sp.Piecewise((before, sp.Lt(t, time, evaluate=False)), (symbol, True)))
        if before != 0:
            formula = Formula(core, self._meanings, origin, "")
            formula.store(symbol, formula.value(before))
            core.setup.append(formula.finish())
        return symbol

    def connect(self) -> None:
        for connection in self._connections:
            connection()

    def finish(self) -> None:
        core = self._core
        if not core.delays:
            return
        for delay in self._slopes:
            del core.flows[self._slopes[delay]], core.flows[delay.value]
        wanted = set(symbols_in(*_all_that_is_evaluated(core)))
        rates = dict(core.flows)
        for delay, slope in self._slopes.items():
            rates |= {delay.value: slope * along(t - core.flows[delay.lag], rates)}
        unused = dict(self._slopes)
        while read := next((each for each, slope in unused.items() if slope in wanted), None):
            rate = along(core.flows[read.source], rates)
            self._add_history(unused.pop(read), core.flows[read.lag], rate).is_silent = True
            wanted.update(symbols_in(rate))
        for delay in core.delays:
            core.flows[delay.value] = Recalled(delay.source, delay.lag)
            delay.jumps.is_silent = delay.kinks.is_silent = delay.is_silent
        _put_in_order(core)

    def _add(self, symbol: ModelSymbol, lag: sp.Expr, source: Callable[[], sp.Expr]) -> Delay:
        core = self._core
        delay = self._add_history(symbol, lag, sp.S.Zero)
        slope = self._slopes[delay] = core.variable(f"slope of {symbol.name}", "output", delay.origin)
        core.flows[slope] = sp.S.Zero

        def connect_source() -> None:
            core.flows[delay.source] = source()

        def connect_flow() -> None:
            core.flows[symbol] = slope * along(t - lag, core.flows)

        self._connections += [connect_source, connect_flow]
        return delay

    def _add_history(self, symbol: ModelSymbol, lag: sp.Expr, source: sp.Expr) -> Delay:
        core, origin = self._core, self._core.origins[symbol]
        of_source, of_lag = (
            core.variable(
                f"integral of {what}", "state", Origin(f"the {what} of {origin.label}", origin.place)
            )
            for what in ("expression", "time")
        )
        core.flows |= {symbol: sp.S.Zero, of_source: source, of_lag: lag}
        # The engine changes the value. These effects only tell what a jump of it conflicts with.
        effects = [Effect(Role.STORE, symbol, symbol), Effect(Role.STORE, of_lag, sp.S.Zero)]
        jumps = Action(f"{symbol.name} jumps", Kind.INPUT, origin, after=[], effects=effects)
        kinks = Action(f"{symbol.name} kinks", Kind.INPUT, origin, after=[])
        core.actions += [jumps, kinks]
        core.delays.append(
            Delay(origin, symbol, of_source, of_lag, core.variable("lag", "level", origin), jumps, kinks)
        )
        return core.delays[-1]

    def _convey(self, symbol: ModelSymbol, flow: sp.Expr, time: sp.Expr, rewriter: Continuous) -> sp.Expr:
        """What enters at t leaves at t + T, spread over 1 + Ṫ times as long. The lag is the age of what leaves."""
        core, origin = self._core, rewriter.origin
        excess, growth = (
            core.variable(name, "state", origin) for name in ("age less time", "growth of time")
        )
        core.flows[excess] = sp.S.Zero

        def connect_age() -> None:
            speed = along(time, core.flows)
            core.flows[excess] = growth / (1 + growth) - speed
            keeps_order = rewriter.signed(1 + speed - _LEAST_SPREAD, 0, 1, Use.INVARIANT, ALWAYS)
            failure = Action("overtaking", Kind.FAILURE, origin, condition=Negation(keeps_order))
            failure.complaint = (
                f"the time of {origin} falls as fast as time passes, so its fluid would overtake itself. "
                "Let it fall more slowly or, for the flow as it was that long ago, use model.delayed"
            )
            core.actions.append(failure)

        self._connections.append(connect_age)
        self._add(symbol, time + excess, lambda: rewriter.value(flow)).is_even = True
        self._add(growth, time + excess, lambda: along(time, core.flows)).is_silent = True
        return symbol / (1 + growth)


def _all_that_is_evaluated(core: Core) -> list[sp.Expr]:
    effects = [effect.value for effects in core.formulas() for effect in effects]
    return [*core.flows.values(), *core.observables.values(), *(each.g for each in core.surfaces), *effects]


def _put_in_order(core: Core) -> None:
    """Each delay comes after those that its lag reads and, but for loops, after those that its expression reads."""
    by_value = {delay.value: delay for delay in core.delays}
    graph = nx.DiGraph()
    graph.add_nodes_from(core.delays)
    for delay in core.delays:
        reads = symbols_in(core.flows[delay.source], core.flows[delay.lag])
        graph.add_edges_from((by_value[read], delay) for read in reads if read in by_value)
    loops, declared = nx.condensation(graph), core.delays
    core.delays = []
    for loop in nx.topological_sort(loops):
        members = sorted(loops.nodes[loop]["members"], key=declared.index)
        core.delays += members
        for delay in members:
            delay.needs_lag |= len(members) > 1 or graph.has_edge(delay, delay)
