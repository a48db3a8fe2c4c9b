"""What depends on what in a core: its groups, its sensitive variables and its exogenous timers."""

from __future__ import annotations

import functools
import operator
from collections import defaultdict
from dataclasses import dataclass, field

import networkx as nx
import sympy as sp

from hyipa.calculus.core import SCORE, Action, Core, Modes, Role, Surface, Timer
from hyipa.calculus.sums import varying_symbols
from hyipa.calculus.terms import AnyOf, Between, Select
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in


@dataclass(eq=False)
class Group:
    """Moving variables and surfaces that read one another. A group is stepped apart from all others."""

    states: list[ModelSymbol] = field(default_factory=list)
    surfaces: list[Surface] = field(default_factory=list)
    copies: dict[ModelSymbol, ModelSymbol] = field(default_factory=dict)
    """For each of its states that belongs to another group, the name of the copy that this one steps."""


def partition(core: Core) -> list[Group]:
    readers: dict[ModelSymbol | Surface, frozenset[ModelSymbol]] = {
        **{state: varying_symbols(flow) for state, flow in core.flows.items()},
        **{surface: varying_symbols(surface.g) for surface in core.surfaces if core.moves(surface.g)},
    }
    joined = nx.utils.UnionFind(readers)
    hosts: dict[ModelSymbol, list[ModelSymbol | Surface]] = defaultdict(list)
    guests = []
    for member, reads in readers.items():
        joined.union(member, *(read for read in reads if read in core.flows))
        if isinstance(member, ModelSymbol) and member.role == "share" and not core.moves(core.flows[member]):
            guests.append(member)
        else:
            for read in reads:
                hosts[read].append(member)
    # A share of a cost that reads nothing new joins a group that is woken whenever it would be.
    for guest in guests:
        rarest = min(sorted(readers[guest], key=str), key=lambda read: len(hosts[read]), default=t)
        host = next((each for each in hosts.get(rarest, ()) if readers[guest] <= readers[each]), None)
        if host is not None:
            joined.union(guest, host)
    groups: dict[object, Group] = defaultdict(Group)
    for member in readers:
        group = groups[joined[member]]
        if isinstance(member, Surface):
            group.surfaces.append(member)
        else:
            group.states.append(member)
    return list(groups.values())


def still_order(core: Core) -> list[ModelSymbol | Surface]:
    """The still outputs and surfaces, each after all that it reads."""
    surfaces = [surface for surface in core.surfaces if not core.moves(surface.g)]
    values = dict([*core.definitions.items(), *((surface, surface.g) for surface in surfaces)])
    maker = {
        **{output: output for output in core.definitions},
        **{surface.side: surface for surface in surfaces},
    }
    graph = nx.DiGraph()
    graph.add_nodes_from(values)
    for node, value in values.items():
        graph.add_edges_from((maker[read], node) for read in symbols_in(value) if read in maker)
    return list(nx.topological_sort(graph))


def sensitive_variables(core: Core) -> set[ModelSymbol]:
    """The variables whose derivative in some parameter can be other than zero."""
    graph = nx.DiGraph()
    sources = [t, *core.flows, *(s for s in core.settings if s.role == "parameter")]
    sources += [level for timer in core.timers for level in (timer.level, timer.taken) if level is not None]
    graph.add_edges_from(("source", variable) for variable in sources)
    assignments = list(core.definitions.items())
    for effects in core.formulas():
        assignments += [(e.target, e.value) for e in effects if isinstance(e.target, ModelSymbol)]
    for target, value in assignments:
        if target.role not in ("mode", "flag"):
            graph.add_edges_from((read, target) for read in symbols_in(value))
    return nx.descendants(graph, "source")


def remembered_variables(core: Core) -> set[ModelSymbol]:
    """Those on which the rest of a path depends. A count or an integral that only final costs read is none."""
    reads = [*core.flows.values(), *core.definitions.values(), *(surface.g for surface in core.surfaces)]
    accruing: set[object] = {*core.flows, *core.costs.values()}
    overwritten: set[object] = set()
    for action in core.actions:
        reads.append(action.guard)
        for _, target, value in action.effects:
            is_increment = isinstance(target, ModelSymbol) and target in sp.Add.make_args(value)
            reads.append(value - target if is_increment else value)
            (accruing if is_increment else overwritten).add(target)
    read_at_the_end = symbols_in(*(effect.value for effects in core.finale for effect in effects))
    accruing -= overwritten
    return {*symbols_in(*reads), *(read for read in read_at_the_end if read not in accruing)}


def telling_variables(core: Core, sensitive: set[ModelSymbol]) -> set[ModelSymbol]:
    """Those that can change a path, a cost, a doubt or a failure. A count that only its own increments read is none."""
    reads = [SCORE, *core.costs.values(), *core.flows, *core.flows.values(), *core.modes]
    reads += [*core.definitions, *core.definitions.values(), *(action.guard for action in core.actions)]
    reads += [surface.g for surface in core.surfaces]
    reads += [each for timer in core.timers for each in (timer.level, *timer.carried[: timer.ranks])]
    graph = nx.DiGraph()
    for role, target, value in (effect for effects in core.formulas() for effect in effects):
        if isinstance(target, ModelSymbol) and (role is Role.CARRY or _counts(value, target)):
            graph.add_edges_from((target, read) for read in symbols_in(value))
        elif role not in (Role.PROBE, Role.GAUGE) or not sensitive.isdisjoint(symbols_in(value)):
            reads.append(value)
    graph.add_edges_from(("root", read) for read in symbols_in(*reads))
    return nx.descendants(graph, "root")


def _counts(value: sp.Expr, target: ModelSymbol) -> bool:
    """Whether it is the target plus a whole number, which cannot overflow."""
    factor, step = (value - target).as_coeff_Mul()
    return bool(abs(factor) < 2**53) and all(
        each.is_Integer for each in (step.args[1:] if isinstance(step, Select) else [step])
    )


def exogenous_timers(core: Core) -> set[Timer]:
    """The timers whose expiries depend on no state and no parameter."""
    graph = nx.DiGraph()
    graph.add_node("model")
    formulas: list[tuple[Action | None, list]] = [(None, effects) for effects in core.setup]
    for action in core.actions:
        graph.add_edges_from((cause, action) for cause in action.after or ())
        if not action.after:
            graph.add_edge("model", action)
        formulas.append((action, action.effects))
    for starter, effects in formulas:
        for effect in effects:
            if isinstance(effect.target, Timer):
                roles = {symbol.role for symbol in symbols_in(effect.value)}
                if effect.target.odometer != t or not roles <= {"constant", "stream", "table", "flag"}:
                    graph.add_edge("model", effect.target)
                elif starter is not None:
                    graph.add_edge(starter, effect.target)
    return set(core.timers) - nx.descendants(graph, "model")


def induced_timers(core: Core) -> set[Timer]:
    """The timers that some event other than their own expiry starts."""
    return {
        effect.target
        for action in core.actions
        for effect in action.effects
        if isinstance(effect.target, Timer) and action.after != [effect.target]
    }


def writers_of(core: Core) -> dict[object, list[Action]]:
    """For each variable the actions that set it, and for each timer those that start or cancel it."""
    writers: dict[object, list[Action]] = defaultdict(list)
    for action in core.actions:
        for target in [*(effect.target for effect in action.effects), *action.cancels]:
            writers[target].append(action)
    return writers


EVERY_MODE = -1


def reads_by_mode(
    core: Core, expressions: list[tuple[sp.Expr, list[Modes | None]]]
) -> tuple[ModelSymbol | None, dict[ModelSymbol, int]]:
    """One mode variable, and for each variable read the set of its modes, as bits, in which it matters.

    Each expression comes with the modes in which it is in use.
    """
    listed = [each for _, uses in expressions for each in uses if each is not None]
    named = [
        *(s for s in symbols_in(*(each for each, _ in expressions)) if s in core.modes),
        *(each.variable for each in listed),
    ]
    mode = next((each for each in named if len(core.modes[each][0]) < 62), None)
    found: dict[ModelSymbol, int] = defaultdict(int)
    seen: set[tuple[sp.Expr, int]] = set()

    def bits(test: sp.Expr) -> int | None:
        if isinstance(test, Between) and test.args[0] == mode:
            return (2 << int(test.args[2])) - (1 << int(test.args[1]))
        parts = [bits(part) for part in test.args] if isinstance(test, AnyOf) else [None]
        return None if None in parts else functools.reduce(operator.or_, parts)

    def visit(node: sp.Expr, modes: int) -> None:
        if (node, modes) in seen:
            return
        seen.add((node, modes))
        if node.is_Symbol:
            found[node] |= EVERY_MODE if node == mode else modes
        elif isinstance(node, Select) and (chosen := bits(node.args[0])) is not None:
            for part, where in zip(node.args, (modes, modes & chosen, modes & ~chosen), strict=True):
                visit(part, where)
        else:
            for part in node.args:
                visit(part, modes)

    for expression, uses in expressions:
        for use in uses:
            visit(
                expression, sum(1 << i for i in use.indices) if use and use.variable == mode else EVERY_MODE
            )
    return mode, {
        variable: modes
        for variable, modes in found.items()
        if variable.role not in ("parameter", "constant", "time")
    }
