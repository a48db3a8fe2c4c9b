"""Queues of discrete jobs, and networks of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from hyipa.blocks._checks import (
    amend,
    attributes,
    check_directed,
    never_negative,
    not_negative,
    shares_of,
    whole,
)
from hyipa.blocks._entrances import Entrance, decide_together, enter
from hyipa.errors import refuse
from hyipa.model.automaton import Component
from hyipa.model.declarations import Shortcut, TimerDeclaration, Transition
from hyipa.model.draws import Choice, Draw, Exponential
from hyipa.model.symbols import t
from hyipa.model.values import Value
from hyipa.storage import stored


def arrivals(model: Component, name: str, every: Value) -> Transition:
    """A transition that fires after each time `every`, which may be a draw."""
    part = model.component(name)
    timer, drawing, waiting = part.timer("next"), part.mode("drawing"), part.mode("waiting")
    # One transition makes every draw, the first too, so that a Sequence of times is taken in order.
    part.transition(drawing, waiting, when=sp.true, start={timer: every}, name="draws")
    return part.transition(waiting, drawing, on=timer, name="arrives")


@stored
class Queue:
    """A first-come, first-served G/G/c/K queue.

    Parameters
    ----------
    service
        The work that a job brings, usually a draw.
    servers, size
        c, which may be `math.inf`, and K, which counts the jobs in service too.
    rate
        How fast each busy server works: an expression, or a function of the symbol for the number of jobs.
    initial
        The jobs present at time 0.

    Attributes
    ----------
    jobs, served, lost
        The jobs present, and the counts of those that have left and that found it full.
    leaves, sojourn
        The transition of a departure, and the time that the departing job spent here. So
        `on={queue.leaves: queue.sojourn}` is a cost.
    """

    def __init__(
        self,
        model: Component,
        name: str,
        service: Value,
        *,
        servers: float = 1,
        size: Value = None,
        rate: Value | Callable[[sp.Symbol], Value] = 1,
        initial: int = 0,
    ) -> None:
        self._part = part = model.component(name)
        self._size = (
            None if size in (None, math.inf) else never_negative(part, size, f"the size of queue {name!r}")
        )
        self._entrances, self._routed = 0, False
        initial = whole(initial, f"`initial` of queue {name!r}", 0)
        if self._size is not None and self._size.is_number and initial > self._size:
            raise refuse(
                f"queue {name!r}",
                f"starts with {initial} jobs, over its size of {size}. Start with fewer.",
            )
        self.jobs, self.served, self.lost = (
            part.state("jobs", initial),
            part.state("served"),
            part.state("lost"),
        )
        self._new, work = part.state("new", initial), part.state("work")
        speed = rate(self.jobs) if callable(rate) and not isinstance(rate, sp.Basic) else rate
        # A job's departure is fixed when it arrives, on a clock that runs as fast as the servers work.
        clock = t if speed == 1 else part.state("clock")
        if speed != 1:
            part.flow(clock, speed)
        departure = part.timer("departure", rate=speed, concurrent=True)
        arrived = part.carried("arrived", departure)
        count = 0 if servers == math.inf else whole(servers, f"`servers` of queue {name!r}", 1)
        free = [part.state(f"free{i + 1}") for i in range(count)]
        wait = _larger(free[0] - clock, 0) if free else 0
        ready, drawn = part.mode("ready"), part.mode("drawn")
        reset = {work: not_negative(service, f"the service of queue {name!r}"), self._new: self._new - 1}
        draws = part.transition(ready, drawn, when=self._new > 0, reset=reset, name="draws")
        books = part.transition(
            drawn,
            ready,
            when=sp.true,
            reset=_resorted(free, clock + wait + work),
            start={departure: wait + work},
            carry={arrived: t},
            name="books",
        )
        amend(books, requires={work >= 0: "is given a negative service time. Bound it with Max(0, ...)"})
        self.leaves = part.transition(
            on=departure, reset={self.jobs: self.jobs - 1, self.served: self.served + 1}, name="leaves"
        )
        self.sojourn = t - arrived
        if (mean := _exponential_mean(reset[work])) is not None:
            # With no memory in a service, the jobs present are a process of births and deaths.
            busy = sp.Min(self.jobs, count, evaluate=False) if count else self.jobs
            deaths = TimerDeclaration({None: speed * busy / mean}, Exponential(mean=1), concurrent=False)
            hidden = (arrived, work, *free, *([clock] if speed != 1 else []))
            part._declared.shortcuts += (Shortcut((draws, books), hidden, departure, deaths, self.leaves),)

    def receive(self, on: Any, when: Any = None) -> Transition:
        """Let a job arrive at each event `on` at which `when` holds. Returns the transition of its admission.

        Each call brings its own job. All the conditions on one event, in all queues, see the state before any of
        its jobs is let in.
        """
        entrance, admission = self._enter(on, when)
        if when is not None:
            decide_together(entrance)
        return admission

    def _enter(self, on: Any, when: Any) -> tuple[Entrance, Transition]:
        self._entrances += 1
        suffix = f" {self._entrances}" * (self._entrances > 1)
        full = None if self._size is None else self.jobs + 1 > self._size
        admitting = {self.jobs: self.jobs + 1, self._new: self._new + 1}
        return enter(self._part, suffix, on, when, full, admitting, {self.lost: self.lost + 1})

    def route(self, probabilities: Mapping[Queue, Value]) -> None:
        """Send each departing job on to a queue at random. With what probability is left over, it goes away."""
        subject = f"the routing probabilities of queue {self._part.name!r}"
        if self._routed:
            raise refuse(subject, "are given twice. Give them all in one call.")
        self._routed = True
        chances, rest = shares_of(probabilities.values(), subject)
        following = self._part.state("following")
        choice = Choice(range(len(chances) + 1), [*chances, rest])
        routes = self._part.transition(on=self.leaves, reset={following: choice}, name="routes")
        for index, queue in enumerate(probabilities):
            queue._enter(routes, sp.Eq(following, index))


def _exponential_mean(service: sp.Expr) -> sp.Expr | None:
    """Its mean, if it is exponential and the same for every job."""
    draws = service.atoms(Draw)
    if len(draws) != 1 or (draw := draws.pop()).law != "Exponential" or draw not in sp.Mul.make_args(service):
        return None
    mean = service.xreplace({draw: draw.arguments[0]})
    is_fixed = all(symbol.role in ("parameter", "constant") for symbol in mean.free_symbols)
    return mean if is_fixed and not mean.is_zero else None


def _larger(a: sp.Expr, b: Value) -> sp.Expr:
    return sp.Max(a, b, evaluate=False)


def _resorted(free: list[sp.Symbol], finish: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
    """When the servers are free, in order, once the first is booked until `finish` (Kiefer and Wolfowitz, 1955)."""
    capped = [sp.Min(later, finish, evaluate=False) for later in free[1:]] + [finish]
    return {
        each: _larger(each, value) if i else value
        for i, (each, value) in enumerate(zip(free, capped, strict=False))
    }


def queueing_network(model: Component, graph: Any) -> dict[Any, Queue]:
    """A `Queue` for each node of a `networkx.DiGraph`.

    A node has the attribute `service`, and may have `servers`, `size`, `rate`, `initial` and `arrivals`
    (the time between arrivals from outside). An edge may have `probability`, by default an equal share. A
    network with no `arrivals` is closed.
    """
    check_directed(graph)
    queues = {}
    for node, given in graph.nodes(data=True):
        known = ("service", "servers", "size", "rate", "initial", "arrivals")
        options = attributes(given, f"node {node!r}", "service", known)
        every = options.pop("arrivals", None)
        queues[node] = Queue(model, str(node), **options)
        if every is not None:
            queues[node].receive(arrivals(model, f"{node} source", every))
    for node, queue in queues.items():
        edges = {
            head: attributes(given, f"edge {(node, head)!r}", None, ("probability",))
            for head, given in graph[node].items()
        }
        if edges:
            queue.route(
                {
                    queues[head]: edge.get("probability", sp.Rational(1, len(edges)))
                    for head, edge in edges.items()
                }
            )
    return queues
