"""Checks that need the whole model, made before it first runs."""

from __future__ import annotations

import networkx as nx
import sympy as sp

from hyipa.errors import ModelWarning, refuse, warn_user
from hyipa.model.declarations import Declarations, Part
from hyipa.model.delays import read_at_present
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import atoms


def check_structure(declared: Declarations) -> None:
    check_outputs(declared)
    _check_carried_values(declared)
    parts = {part.symbol: part for part in declared.parts}
    graphs = {part: nx.DiGraph() for part in declared.parts}
    for transition in declared.transitions:
        rule = transition._rule
        part = parts[rule.part.symbol]
        sources = rule.sources or part.modes
        graphs[part].add_edges_from((source, target) for source in sources for target in rule.targets)
    for part, graph in graphs.items():
        _warn_of_unreachable_modes(part, graph)


def check_outputs(declared: Declarations) -> None:
    graph = nx.DiGraph()
    for output, cases in {**declared.outputs, **declared.peaks}.items():
        if cases is None:
            problem = "has no value. Give it one with model.define(output, value)."
            raise refuse(f"output {output.name!r}", problem, declared.places[output])
        reads = sorted(atoms(sp.Tuple(*map(read_at_present, cases.values())), ModelSymbol), key=str)
        graph.add_edges_from(
            (output, read) for read in reads if read in declared.outputs or read in declared.peaks
        )
    if not nx.is_directed_acyclic_graph(graph):
        loop = [reader for reader, _ in nx.find_cycle(graph)]
        chain = " -> ".join(repr(output.name) for output in [*loop, loop[0]])
        problem = f"is in an algebraic loop: {chain}. Solve the loop by hand, or put a state in it."
        raise refuse(f"{declared.kind_of(loop[0])} {loop[0].name!r}", problem, declared.places[loop[0]])


def _check_carried_values(declared: Declarations) -> None:
    for symbol, timer in declared.timers.items():
        if timer.carried and timer.initial is not None:
            problem = (
                f"runs from time 0, so nothing sets its value {timer.carried[0].name!r}. "
                "Start its first instance from a transition."
            )
            raise refuse(f"timer {symbol.name!r}", problem, declared.places[symbol])
    for transition in declared.transitions:
        rule = transition._rule
        for symbol in rule.start:
            for value in declared.timers[symbol].carried:
                if value not in rule.carry:
                    problem = f"starts {symbol.name!r} without its value. Add carry={{{value.name}: ...}}."
                    raise refuse(f"transition {transition.name!r}", problem, rule.place)


def _warn_of_unreachable_modes(part: Part, graph: nx.DiGraph) -> None:
    if not part.modes:
        return
    first = part.modes[part.initial]
    graph.add_node(first)
    reachable = nx.descendants(graph, first) | {first}
    for mode in part.modes:
        if mode not in reachable:
            warn_user(
                f"mode {mode.name!r} ({mode._place}) is unreachable from {first.name!r}. "
                "Add a transition into it, or remove it.",
                ModelWarning,
            )
