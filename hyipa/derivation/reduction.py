"""Finds the derivatives that take finitely many values, and simplifies the rules with them."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import networkx as nx
import sympy as sp

from hyipa.derivation.algebra import substituted
from hyipa.derivation.causes import Substitution
from hyipa.derivation.rules import EventCase, Rules, simplified
from hyipa.derivation.system import TAU, is_prime, prime
from hyipa.display.progress import watched
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_MOST_VALUES, _MOST_COMBINATIONS = 4, 256

Values = frozenset[sp.Expr] | None
"""None for infinitely many."""


def solved_updates(case: EventCase) -> Substitution:
    """With τ′ written out wherever that leaves less to measure."""

    def measured(expression: sp.Expr) -> int:
        return sum(
            not is_prime(s) and s.role not in ("parameter", "constant") for s in symbols_in(expression)
        )

    updates = dict(case.updates)
    for variable, value in updates.items():
        if case.tau != TAU and value.has(TAU):
            whole = simplified(substituted(value, {TAU: case.tau}))
            if measured(whole) < measured(value + case.tau) - 1 or not measured(whole):
                updates[variable] = whole
    return updates


class Reduction:
    """`values[x′][i]` are the values of x′ in mode i of the component that owns x."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.system = rules, rules.system
        system = self.system
        self._fixed = {*system.settings, *map(prime, system.wrt)}
        self.states = {prime(x): x for x in system.flows if x not in rules.cost_of}
        self.owners = {p: system.owner(system.flows[x]) for p, x in self.states.items()}
        cases = watched([*rules.cases, *rules.expiries.values()], "rules: simplifying")
        self.solved = {case: solved_updates(case) for case in cases}
        self.values: dict[ModelSymbol, dict[int | None, Values]] = defaultdict(dict)
        self._propagate()
        for case in self.solved:
            self._use_knowledge(case)

    def _is_fixed(self, expression: sp.Expr) -> bool:
        return self._fixed.issuperset(symbols_in(expression))

    def possibilities(
        self, expression: sp.Expr, mode: ModelSymbol | None, index: int | None
    ) -> Iterator[tuple[Substitution, sp.Expr | None]]:
        """Its value for each combination of the derivatives that it reads; None where that is not fixed."""
        expression = substituted(expression, {} if index is None else {mode: sp.Integer(index)})
        reads = [symbol for symbol in symbols_in(expression) if symbol in self.states]
        options = [self._values_in(symbol, mode, index) for symbol in reads]
        if None in options or math.prod(len(each or ()) for each in options) > _MOST_COMBINATIONS:
            yield {}, None
            return
        for values in itertools.product(*(sorted(each or (), key=sp.default_sort_key) for each in options)):
            when = dict(zip(reads, values, strict=True))
            value = simplified(substituted(expression, when))
            yield when, value if self._is_fixed(value) else None

    def _values_in(self, symbol: ModelSymbol, mode: ModelSymbol | None, index: int | None) -> Values:
        known = self.values[symbol]
        sets = [known.get(index, frozenset())] if self.owners[symbol] == mode else list(known.values())
        return None if None in sets else frozenset().union(*(each or () for each in sets))

    def _mode_graph(self, symbol: ModelSymbol) -> nx.MultiDiGraph:
        """An edge for each way from one mode of its owner to another, with what that makes of the derivative."""
        graph, owner = nx.MultiDiGraph(), self.owners[symbol]
        modes = self.system.values_of(owner)
        graph.add_nodes_from((mode,) for mode in modes)
        for case, updates in self.solved.items():
            own = owner is not None and case.event_type.mode == owner
            if own or symbol in updates:
                target = updates.get(owner) if owner is not None else None
                for source in case.sources if own else modes:
                    ends = [source] if target is None else [int(target)] if target.is_Integer else modes
                    graph.add_edges_from(
                        ((source,), (end,), {"value": updates.get(symbol, symbol)}) for end in ends
                    )
        return graph

    def _propagate(self) -> None:
        system, graphs = self.system, {symbol: self._mode_graph(symbol) for symbol in self.states}

        def add(symbol: ModelSymbol, index: int | None, found: list[sp.Expr | None]) -> bool:
            old = self.values[symbol].get(index, frozenset())
            new = None if old is None or None in found else old | frozenset(found)
            self.values[symbol][index] = None if new is None or len(new) > _MOST_VALUES else new
            return self.values[symbol][index] != old

        for symbol, owner in self.owners.items():
            initial = self.rules.start.updates.get(symbol, sp.S.Zero)
            chained = not system.outputs.keys().isdisjoint(symbols_in(system.flows[self.states[symbol]]))
            add(
                symbol,
                system.core.modes[owner][1] if owner else None,
                [initial if self._is_fixed(initial) and not chained else None],
            )
        changed = True
        while changed:
            changed = False
            for symbol, graph in graphs.items():
                owner, rate = self.owners[symbol], system.derivative(system.flows[self.states[symbol]])
                for source in list(self.values[symbol]):
                    if any(value != 0 for _, value in self.possibilities(rate, owner, source)):
                        changed |= add(symbol, source, [None])
                    for _, (target,), value in graph.out_edges([(source,)], data="value"):
                        if self.values[symbol].get(target, ()) is not None:
                            found = [each for _, each in self.possibilities(value, owner, source)]
                            changed |= add(symbol, target, found)

    def singletons(self, mode: ModelSymbol | None, indices: list[int | None]) -> Substitution:
        """The derivatives that have one and the same value all through these modes."""
        found = {}
        for symbol, owner in self.owners.items():
            if owner == mode or len(self.owners) < 20:
                sets = {self._values_in(symbol, mode, index) for index in indices}
                if len(sets) == 1 and (only := sets.pop()) is not None and len(only) == 1:
                    (found[symbol],) = only
        return found

    def _use_knowledge(self, case: EventCase) -> None:
        if known := self.singletons(case.event_type.mode, case.sources):
            case.tau = simplified(case.tau.xreplace(known))
            known = {**known, **({TAU: sp.S.Zero} if case.tau == 0 else {})}
            for updates in (case.updates, self.solved[case]):
                for variable, value in list(updates.items()):
                    if not known.keys().isdisjoint(symbols_in(value)):
                        updates[variable] = simplified(value.xreplace(known))
                        if updates[variable] == known.get(variable, variable):
                            del updates[variable]
