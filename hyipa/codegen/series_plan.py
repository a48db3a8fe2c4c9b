"""Which series a group's kernel keeps, when each is in use, and in which loop it is made."""

from __future__ import annotations

import networkx as nx
import sympy as sp

from hyipa.calculus.derivatives import series_slope
from hyipa.calculus.shapes import GroupFlow
from hyipa.calculus.terms import Negation, Positive, Recalled, Select
from hyipa.codegen.layouts import FlowLayout
from hyipa.codegen.series_arithmetic import moving_with
from hyipa.model.functions import smooth
from hyipa.native import BLUNT, CURVED, KEEP_SIGN, PLAIN, RECIPROCAL, ROW, SATURATING

_HIGHEST_PLAIN_DEGREE, _HIGHEST_BLUNT_DEGREE = 4, 12
_FEWEST_STAGED = 16
"""Fewer rows of the Jacobian cost less in the states' loop than in loops of their own."""


class Plan:
    """Which subexpressions keep a whole series, and under which selections each is in use."""

    def __init__(self, rule: GroupFlow, layout: FlowLayout) -> None:
        self.layout = layout
        self.moves = moving_with(rule.flows)
        self._degrees: dict[sp.Expr, int] = {}
        self.rows: dict[sp.Expr, int] = {}
        self.paths: dict[sp.Expr, list[frozenset[sp.Expr]]] = {}
        self.nonlinear: dict[sp.Expr, tuple[sp.Expr, sp.Expr]] = {}
        for state in rule.flows:
            self.keep(state)
        self.integrated = {x: flow for x, flow in rule.flows.items() if not isinstance(flow, Recalled)}
        for flow in self.integrated.values():
            self._visit(flow, frozenset())
        for g, watched in zip(rule.surfaces, rule.watched, strict=True):
            self._visit(g, frozenset([Positive(watched)]))
        self._of_the_path = set(self.rows)
        for entry in (entry for row in rule.jacobian.values() for entry in row.values()):
            self._visit(entry, frozenset([Positive(rule.differentiating)]))

    def stages(self) -> list[list[sp.Expr]]:
        """The rows that only the Jacobian needs, in batches that are in use together, each after what it reads."""
        late = [node for node in self.rows if node not in self._of_the_path and node in self.paths]
        if len(late) < _FEWEST_STAGED:
            return []
        position, graph = {node: i for i, node in enumerate(late)}, nx.DiGraph()
        graph.add_nodes_from(position.values())
        for node in late:
            graph.add_edges_from(
                (position[x], position[node]) for x in self._rows_read(node) if x in position
            )
        waiting = nx.condensation(graph)
        members = {i: [late[j] for j in sorted(each)] for i, each in waiting.nodes(data="members")}
        uses = {i: self._least_paths(nodes) for i, nodes in members.items()}
        stages: list[list[sp.Expr]] = []
        while waiting:
            use = uses[min(i for i, needs in waiting.in_degree if not needs)]
            stages.append([])
            while ready := [i for i, needs in waiting.in_degree if not needs and uses[i] == use]:
                stages[-1] += [node for i in ready for node in members[i]]
                waiting.remove_nodes_from(ready)
        return stages

    def _least_paths(self, nodes: list[sp.Expr]) -> set[frozenset[sp.Expr]]:
        paths = {path for node in nodes for path in self.paths[node]}
        return {path for path in paths if not any(other < path for other in paths)}

    def operands(self, node: sp.Expr) -> tuple[sp.Expr, ...]:
        return (
            node.args if node.is_Add or isinstance(node, Select) or node.is_Symbol else self.parts(node)[1:]
        )

    def _rows_read(self, node: sp.Expr) -> list[sp.Expr]:
        seen: dict[sp.Expr, None] = {}
        pending = list(self.operands(node))
        while pending:
            if (part := pending.pop()) not in seen and self.moves(part):
                seen[part] = None
                pending += () if part in self.rows else self.operands(part)
        return [part for part in seen if part in self.rows]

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

    def _visit(self, node: sp.Expr, path: frozenset[sp.Expr]) -> None:
        if not self.moves(node) or any(earlier <= path for earlier in self.paths.setdefault(node, [])):
            return
        self.paths[node].append(path)
        if isinstance(node, Select):
            self._visit(node.args[1], path | {node.args[0]})
            self._visit(node.args[2], path | {Negation(node.args[0])})
        elif node.is_Add:
            for term in node.args:
                self._visit(term, path)
        elif not node.is_Symbol:
            kind, a, b = self.parts(node)
            if kind != "scaled":
                self.nonlinear[node] = (a, b)
                for each in (a, b, node):
                    self.keep(each)
            self._visit(a, path)
            self._visit(b, path)


def _product(factors: list[sp.Expr]) -> sp.Expr:
    return sp.Mul(*factors, evaluate=False) if len(factors) > 1 else factors[0]
