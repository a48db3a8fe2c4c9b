"""Which series a group's kernel keeps, when each is in use, and in which stage it is made."""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import sympy as sp

from hyipa.calculus.derivatives import series_slope
from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Positive, Recalled, Select
from hyipa.codegen.layouts import FlowLayout
from hyipa.codegen.series_arithmetic import moving_with
from hyipa.model.functions import smooth
from hyipa.model.walks import written_size
from hyipa.native import BLUNT, CURVED, KEEP_SIGN, PLAIN, RECIPROCAL, ROW, SATURATING

_HIGHEST_PLAIN_DEGREE, _HIGHEST_BLUNT_DEGREE = 4, 12


class Stage(NamedTuple):
    """Rows that are made together, and skipped together where none of `paths` holds."""

    rows: list[sp.Expr]
    paths: list[frozenset[sp.Expr]]
    feeds_back: bool
    """Whether they need one another's lower orders, and so a loop."""


class Plan:
    """Which subexpressions keep a whole series, and under which selections each is in use."""

    def __init__(self, rule: GroupFlow, layout: FlowLayout) -> None:
        self.layout, self._states = layout, rule.flows
        self.moves = moving_with(rule.flows)
        self._degrees: dict[sp.Expr, int] = {}
        self.rows: dict[sp.Expr, int] = {}
        self.paths: dict[sp.Expr, list[frozenset[sp.Expr]]] = {}
        self.nonlinear: dict[sp.Expr, tuple[sp.Expr, sp.Expr]] = {}
        for state in rule.flows:
            self.keep(state)
            self._visit(state, frozenset())
        self.integrated = {x: flow for x, flow in rule.flows.items() if not isinstance(flow, Recalled)}
        for flow in self.integrated.values():
            self._visit(flow, frozenset())
        for g, watched in zip(rule.surfaces, rule.watched, strict=True):
            self._visit(g, frozenset([Positive(watched)]))
        entries = dict.fromkeys(entry for row in rule.jacobian.values() for entry in row.values())
        self.factored = {entry: self._factored(entry) for entry in entries}
        """Each entry of the Jacobian as a number times a series, or times 1. Many entries share their series."""
        for entry, (_, series) in self.factored.items():
            self._visit(entry, frozenset([Positive(rule.differentiating)]))
            if series != 1:
                self.keep(series)

    def _factored(self, node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        if not self.moves(node):
            return node, sp.S.One
        if isinstance(node, Select) and 0 in node.args[1:]:
            test, chosen, other = node.args
            factor, series = self._factored(other if chosen == 0 else chosen)
            return Select(test, 0, factor) if chosen == 0 else Select(test, factor, 0), series
        if node.is_Mul and (parts := self.parts(node))[0] == "scaled":
            factor, series = self._factored(parts[1])
            return _product([parts[2], factor] if factor != 1 else [parts[2]]), series
        return sp.S.One, node

    def stages(self) -> list[Stage]:
        """Each comes after what it reads. The first has the states that feed back, and all that drives them."""
        nodes = [node for node in self.rows if node in self.integrated or node not in self._states]
        nodes = [node for node in nodes if node in self.paths]
        position, graph = {node: i for i, node in enumerate(nodes)}, nx.DiGraph()
        graph.add_nodes_from(position.values())
        for i, node in enumerate(nodes):
            graph.add_edges_from((position[x], i) for x in self.read_by(node) if x in position)
        # The routine for a power has its own recurrence.
        graph.remove_edges_from((i, i) for i, x in enumerate(nodes) if x.is_Pow and not self.moves(x.exp))
        waiting = nx.condensation(graph)
        members = {i: sorted(each) for i, each in waiting.nodes(data="members")}
        loops = {i for i, each in members.items() if graph.has_edge(each[0], each[0]) or len(each) > 1}
        driving = {i for i in loops if nodes[members[i][0]] in self.integrated}
        for i in reversed(list(nx.topological_sort(waiting))):
            if not driving.isdisjoint(waiting.successors(i)):
                driving.add(i)
        waiting.remove_nodes_from(driving)
        first = [nodes[j] for j in sorted(j for i in driving for j in members[i])]
        stages = [Stage(first, [frozenset()], True)] if first else []
        kinds = {i: (self._least_paths([nodes[j] for j in members[i]]), i in loops) for i in waiting}
        needs, ready = dict(waiting.in_degree), defaultdict(list)
        for i in sorted((i for i in waiting if not needs[i]), key=members.__getitem__):
            ready[kinds[i]].append(i)
        while ready:
            kind = next(iter(ready))
            for i in ready[kind]:  # The list grows.
                for later in sorted(waiting.successors(i), key=members.__getitem__):
                    needs[later] -= 1
                    if not needs[later]:
                        ready[kinds[later]].append(later)
            paths = sorted(kind[0], key=lambda path: sorted(map(sp.default_sort_key, path)))
            stages.append(Stage([nodes[j] for i in ready.pop(kind) for j in members[i]], paths, kind[1]))
        return stages

    def _least_paths(self, nodes: list[sp.Expr]) -> frozenset[frozenset[sp.Expr]]:
        paths = {path for node in nodes for path in self.paths[node]}
        return frozenset(path for path in paths if not any(other < path for other in paths))

    def operands(self, node: sp.Expr) -> tuple[sp.Expr, ...]:
        return (
            node.args if node.is_Add or isinstance(node, Select) or node.is_Symbol else self.parts(node)[1:]
        )

    def read_by(self, node: sp.Expr) -> list[sp.Expr]:
        """The rows from which its series is made, and what lies between them and it."""
        seen: dict[sp.Expr, None] = {}
        pending = [self.integrated[node]] if node in self.integrated else list(self.operands(node))
        while pending:
            if (part := pending.pop()) not in seen and self.moves(part):
                seen[part] = None
                pending += () if part in self.rows else self.operands(part)
        return list(seen)

    def degree(self, node: sp.Expr) -> int:
        """Its degree as a polynomial in time, the states and the results of other operations."""
        if node not in self._degrees:
            if not self.moves(node):
                self._degrees[node] = 0
            elif node.is_Add or isinstance(node, Select):
                self._degrees[node] = max(map(self.degree, node.args))
            elif node.is_Mul:
                self._degrees[node] = sum(map(self.degree, node.args))
            elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
                self._degrees[node] = self.degree(node.base) * int(node.exp)
            else:
                self._degrees[node] = 1
        return self._degrees[node]

    def limit(self, node: sp.Expr) -> int:
        if self.parts(node)[0] == "product":
            if self.degree(node) <= _HIGHEST_PLAIN_DEGREE:
                return PLAIN
            return BLUNT if self.degree(node) <= _HIGHEST_BLUNT_DEGREE else CURVED
        if node.is_Pow and not self.moves(node.exp):
            return RECIPROCAL if node.exp.is_Integer else KEEP_SIGN
        return SATURATING if node.is_Pow or smooth(node).saturates else CURVED

    def keep(self, node: sp.Expr) -> int:
        if node not in self.rows:
            self.rows[node] = self.layout.reserve(ROW)
        return self.rows[node]

    def parts(self, node: sp.Expr) -> tuple[str, sp.Expr, sp.Expr]:
        """How the series of a node that is not a sum or a selection follows from two others."""
        if node.is_Mul:
            moving = [factor for factor in node.args if self.moves(factor)]
            if len(moving) < len(node.args):
                return "scaled", _product(moving), _product([f for f in node.args if not self.moves(f)])
            return "product", _product(moving[:-1]), moving[-1]
        if not node.is_Pow:
            return "function", node.args[-1], series_slope(node)
        base, exponent = node.args
        if self.moves(exponent):
            return "function", exponent * sp.log(base), node
        if exponent.is_Integer and exponent > 1:
            halves = (int(exponent) // 2, int(exponent) - int(exponent) // 2)
            first, second = (base if n == 1 else sp.Pow(base, n, evaluate=False) for n in halves)
            return "product", first, second
        return "power", base, node

    def _visit(self, root: sp.Expr, path: frozenset[sp.Expr]) -> None:
        """Larger nodes and shorter paths go first, so that a shared node hands on only the paths that count."""
        turns = itertools.count()
        pending = [(0, 0, 0, root, path)]
        while pending:
            *_, node, path = heapq.heappop(pending)
            if not self.moves(node) or any(earlier <= path for earlier in self.paths.setdefault(node, [])):
                continue
            for earlier in reversed(self.paths[node]):
                if len(mine := path - earlier) == 1 and earlier - path == set(map(Negation, mine)):
                    path &= earlier
            self.paths[node] = [*(each for each in self.paths[node] if not path <= each), path]
            for part, longer in self._reached_from(node, path):
                heapq.heappush(pending, (-written_size(part), len(longer), next(turns), part, longer))

    def _reached_from(
        self, node: sp.Expr, path: frozenset[sp.Expr]
    ) -> list[tuple[sp.Expr, frozenset[sp.Expr]]]:
        if isinstance(node, Select):
            test, chosen, other = node.args
            return [(chosen, path | {test}), (other, path | {Negation(test)})]
        if node.is_Add or node.is_Symbol:
            return [(term, path) for term in node.args]
        kind, a, b = self.parts(node)
        if kind != "scaled":
            self.nonlinear[node] = (a, b)
            for each in (a, b, node):
                self.keep(each)
        return [(a, path), (b, path)]


def _product(factors: list[sp.Expr]) -> sp.Expr:
    return sp.Mul(*factors, evaluate=False) if len(factors) > 1 else factors[0]
