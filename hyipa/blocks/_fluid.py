"""Fluid blocks. A flow is any expression for a rate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from hyipa.blocks._checks import (
    NEGATIVE,
    attributes,
    check_directed,
    model_of_inputs,
    never_negative,
    not_negative,
    require,
    shares_of,
)
from hyipa.blocks._delays import delay
from hyipa.errors import refuse
from hyipa.model.automaton import Component
from hyipa.model.declarations import Mode
from hyipa.model.values import Value, as_expression
from hyipa.model.walks import symbols_in
from hyipa.storage import stored

_BAD_SHARES = "are negative or add up to more than 1. Bound them"


def source(model: Component, name: str, process: Any) -> sp.Symbol:
    """A flow that follows a process such as `hy.OnOff`, or an expression in time."""
    return model.signal(name, process)


def merge(*flows: Value) -> sp.Expr:
    """The sum of some flows."""
    return sp.Add(*(as_expression(flow, "a flow of blocks.merge") for flow in flows))


def split(flow: Value, shares: Iterable[Value]) -> list[sp.Expr]:
    """One flow for each share. What the shares leave over is dropped."""
    subject = "the shares of blocks.split"
    listed, rest = shares_of(shares, subject)
    for margin in (*listed, rest):
        if (model := model_of_inputs(margin)) is not None:
            require(model, margin, subject, _BAD_SHARES)
    return [share * as_expression(flow, "the flow of blocks.split") for share in listed]


def _holds(left: sp.Expr, relation: str, right: Value) -> sp.Basic:
    """Unevaluated: SymPy's attempt to decide a comparison is most of the time that a large network takes."""
    return sp.Rel(left, right, relation, evaluate=False)


@stored
class Buffer:
    """A fluid buffer that is served at up to `service` and holds up to `size`.

    When it is full, the excess of `inflow` is lost, or with `blocking` is held back where it comes from.

    Attributes
    ----------
    level
        Its content.
    accepted, outflow, overflow
        The rates at which fluid enters, leaves and is lost.
    empty, busy, full
        Its modes. `full` is None if it has no `size`.
    """

    def __init__(
        self,
        model: Component,
        name: str,
        inflow: Value,
        service: Value,
        size: Value = None,
        *,
        initial: Value = 0,
        blocking: bool = False,
    ) -> None:
        part = model.component(name)
        inflow = never_negative(part, inflow, f"the inflow of buffer {name!r}")
        service = never_negative(part, service, f"the service of buffer {name!r}")
        self.level = x = part.state("level", not_negative(initial, f"the initial level of buffer {name!r}"))
        limited = size is not None and size != math.inf
        inside = (
            sp.And(
                _holds(x, ">=", 0),
                _holds(x, "<=", never_negative(part, size, f"the size of buffer {name!r}")),
                evaluate=False,
            )
            if limited
            else x >= 0
        )
        self.empty = part.mode("empty")
        self.busy = part.mode("busy", {x: inflow - service}, inside)
        self.full = part.mode("full") if limited else None
        if initial != 0:
            part.start(self.busy)
            require(part, x, f"the initial level of buffer {name!r}", NEGATIVE, initial=True)
        part.transition(self.empty, self.busy, when=_holds(inflow, ">", service), name="starts")
        part.transition(self.busy, self.empty, when=_holds(x, "<=", 0), name="empties")
        leaving = {self.empty: inflow, self.busy: service}
        self.accepted, self.overflow = inflow, sp.S.Zero
        if self.full is not None:
            part.transition(self.busy, self.full, when=_holds(x, ">=", size), name="fills")
            part.transition(self.full, self.busy, when=_holds(inflow, "<", service), name="drains")
            _keep_within(part, x, sp.sympify(size), self.full, initial != 0)
            leaving[self.full] = service
            excess = sp.Piecewise((inflow - service, self.full.active), (0, True), evaluate=False)
            self.accepted, self.overflow = inflow - excess, sp.S.Zero if blocking else excess
        self.outflow = part.output("outflow", leaving)


def _keep_within(part: Component, level: sp.Symbol, size: sp.Expr, full: Mode, starts_filled: bool) -> None:
    """Nothing moves the level of a full buffer, so it must be the size."""
    subject = f"buffer {part.name!r}"
    if any(symbol.role not in ("parameter", "constant") for symbol in symbols_in(size)):
        wording = (
            "is full at a level that is not its size, which has changed. Keep the size fixed while it is full"
        )
        for gap in (size - level, level - size):
            require(part, sp.Piecewise((gap + 1e-9 * size, full.active), (1, True)), subject, wording)
    elif starts_filled:
        require(part, size - level, subject, "starts above its size. Start with less", initial=True)


@stored
class Machine:
    """A machine that works at up to `rate` for a time `up`, and is then repaired for a time `down`.

    It ages at the rate `wear`: 1 for failures that depend on time, or for instance its load over its rate.

    Attributes
    ----------
    capacity
        `rate` while it works, else 0.
    working, broken
        Its modes.
    """

    def __init__(
        self, model: Component, name: str, rate: Value, *, up: Value, down: Value, wear: Value = 1
    ) -> None:
        part = model.component(name)
        self.working, self.broken = part.mode("working"), part.mode("broken")
        life, repair = part.timer("life", rate=wear, initial=up), part.timer("repair")
        part.transition(self.working, self.broken, on=life, start={repair: down}, name="fails")
        part.transition(self.broken, self.working, on=repair, start={life: up}, name="resumes")
        self.capacity = part.output(
            "capacity", {self.working: never_negative(part, rate, f"the rate of machine {name!r}")}
        )


def line(model: Component, name: str, capacities: Sequence[Value], sizes: Sequence[Value]) -> list[Buffer]:
    """A transfer line: a blocking buffer between each two machines, named `name` and 1, 2 and so on.

    The first machine is never starved and the last never blocked. The throughput is the last buffer's outflow.
    """
    if len(capacities) != len(sizes) + 1 or not len(sizes):
        problem = (
            f"has {len(capacities)} machines and {len(sizes)} buffers. Give one buffer between each two."
        )
        raise refuse(f"line {name!r}", problem)
    # What can be supplied travels downstream and what can be taken upstream, so neither forms a loop.
    demands = [model.output(f"{name}{i} demand") for i in range(1, len(sizes))] + [capacities[-1]]
    supply, buffers = capacities[0], list[Buffer]()
    for i, (size, capacity) in enumerate(zip(sizes, capacities[1:], strict=True), start=1):
        buffer = Buffer(model, f"{name}{i}", supply, demands[i - 1], size, blocking=True)
        if buffers:
            blocked = sp.false if buffer.full is None else buffer.full.active
            model.define(demands[i - 2], _limited(capacities[i - 1], demands[i - 1], blocked))
        if i < len(sizes):
            supply = model.output(f"{name}{i} supply", _limited(capacity, supply, buffer.empty.active))
        buffers.append(buffer)
    return buffers


def _limited(capacity: Value, limit: Value, when: Any) -> sp.Expr:
    return sp.Piecewise((sp.Min(capacity, limit, evaluate=False), when), (capacity, True))


def fluid_network(model: Component, graph: Any) -> dict[Any, Buffer]:
    """A `Buffer` with loss for each node of a `networkx.DiGraph`.

    A node has the attribute `service`, and may have `size`, `initial` and `inflow` (from outside). An edge may
    have `share` (of its tail's outflow; by default equal shares) and `delay`. Each cycle needs a delay.
    """
    check_directed(graph)
    inflows = {node: model.output(f"{node} inflow") for node in graph if graph.in_degree(node)}
    buffers, feeds = {}, {}
    for node, given in graph.nodes(data=True):
        options = attributes(given, f"node {node!r}", "service", ("service", "size", "initial", "inflow"))
        feeds[node] = [options.pop("inflow", 0)]
        buffers[node] = Buffer(model, str(node), inflows.get(node, feeds[node][0]), **options)
    for node in graph:
        edges = {
            head: attributes(given, f"edge {(node, head)!r}", None, ("share", "delay"))
            for head, given in graph[node].items()
        }
        shares = [edge.get("share", sp.Rational(1, len(edges))) for edge in edges.values()]
        subject = f"the shares out of node {node!r}"
        shares, rest = shares_of(shares, subject)
        for margin in (each for each in (*shares, rest) if not each.is_number):
            require(model, margin, subject, _BAD_SHARES)
        for (head, edge), share in zip(edges.items(), shares, strict=True):
            flow = share * buffers[node].outflow
            feeds[head].append(
                delay(model, f"{node} to {head}", flow, edge["delay"]) if edge.get("delay", 0) != 0 else flow
            )
    for node, inflow in inflows.items():
        model.define(inflow, merge(*feeds[node]))
    return buffers
