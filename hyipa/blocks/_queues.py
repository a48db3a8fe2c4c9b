"""Queues of discrete jobs, and networks of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from hyipa.blocks._arrivals import arrivals
from hyipa.blocks._blocking import Exit, Gate
from hyipa.blocks._checks import (
    Turn,
    amend,
    attributes,
    check_directed,
    flag,
    never_negative,
    not_negative,
    shares_of,
    whole,
)
from hyipa.blocks._entrances import Entrance, decide_together, enter
from hyipa.blocks._line import Line
from hyipa.blocks._station import Station
from hyipa.errors import refuse
from hyipa.model.automaton import Component
from hyipa.model.declarations import Transition
from hyipa.model.draws import Choice
from hyipa.model.symbols import t
from hyipa.model.values import Value
from hyipa.storage import stored


@stored
class Queue:
    """A G/G/c/K queue. The lowest priority number is served first, and equals in the order of arrival.

    Parameters
    ----------
    service
        The work that a job brings, usually a draw. Without it, each call of `receive` must give one.
    servers
        c: a whole number, `math.inf`, or an expression such as a parameter or a signal, which is rounded down.
    size
        K, which counts the jobs in service and the blocked ones too.
    rate
        How fast each busy server works: an expression, or a function of the symbol for the number of jobs.
    initial
        The jobs present at time 0.
    patience
        How long a job waits, in all, before it gives up. It is usually a draw; by default no job gives up.
    preemptive
        Whether a job is interrupted for one of a lower priority number, or when its server goes. It resumes later.

    Attributes
    ----------
    jobs, waiting
        The jobs present, and those of them that have no server.
    served, lost, abandoned
        The counts of those that have left after service, that found it full, and that gave up.
    leaves, sojourn
        The transition of a departure after service, and the time that the departing job spent here. So
        `on={queue.leaves: queue.sojourn}` is a cost.
    """

    def __init__(
        self,
        model: Component,
        name: str,
        service: Value = None,
        *,
        servers: Value = 1,
        size: Value = None,
        rate: Value | Callable[[sp.Symbol], Value] = 1,
        initial: int = 0,
        patience: Value = None,
        preemptive: bool = False,
    ) -> None:
        subject = f"queue {name!r}"
        self._service = _time(model, service, f"the service of {subject}")
        self._patience = _time(
            model, math.inf if patience is None else patience, f"the patience of {subject}"
        )
        self._is_preemptive = flag(preemptive, f"`preemptive` of {subject}")
        count = model._check.expression(servers, f"`servers` of {subject}")
        if count.is_number and count != math.inf:
            count = sp.Integer(whole(servers, f"`servers` of {subject}", 1))
        initial = whole(initial, f"`initial` of {subject}", 0)
        if initial and service is None:
            raise refuse(subject, f"starts with {initial} jobs, but has no `service` for them. Give it one.")
        self._part = part = model.component(name)
        self._size = (
            None if size in (None, math.inf) else never_negative(part, size, f"the size of {subject}")
        )
        if self._size is not None and self._size.is_number and initial > self._size:
            raise refuse(subject, f"starts with {initial} jobs, over its size of {size}. Start with fewer.")
        station = Station(part, never_negative(part, count, f"`servers` of {subject}"), rate, initial)
        self.jobs, self.waiting, self._new = station.jobs, station.waiting, station.new
        self.served, self.lost, self.abandoned = station.served, station.lost, station.abandoned
        self.leaves, self.sojourn = station.leaves, t - station.arrived
        self._station: Station | None = station
        self._line: Line | None = None
        self._exit: Exit | None = None
        self._gate: Gate | None = None
        self._entrances, self._routed, self._has_priorities = 0, False, False
        self._onward: list[tuple[Queue, Transition]] = []
        if self._service is not None and count.is_number and self._patience is sp.oo and not preemptive:
            station.book(self._service)
        else:
            self._lined_up()

    @property
    def starts(self) -> Transition:
        """The transition at which a job first gets a server."""
        return self._lined_up().starts

    @property
    def abandons(self) -> Transition:
        """The transition at which a job gives up."""
        return self._lined_up().abandons

    @property
    def wait(self) -> sp.Symbol:
        """At `starts`, `leaves` or `abandons`: how long that job has been without a server, in all."""
        return self._lined_up().wait

    @property
    def priority(self) -> sp.Symbol:
        """At `starts`, `leaves` or `abandons`: the priority of that job."""
        return self._lined_up().priority

    @property
    def blocked(self) -> sp.Symbol:
        """The jobs that have been served, and hold their servers until there is room ahead."""
        return self._lined_up().blocked

    def receive(
        self, on: Any, when: Any = None, *, priority: Value = 0, service: Value = None, patience: Value = None
    ) -> Transition:
        """Let a job arrive at each event `on` at which `when` holds. Returns the transition of its admission.

        Each call brings its own job. All the conditions on one event, in all queues, see the state before any of
        its jobs is let in.

        Parameters
        ----------
        priority
            The lowest number is served first. It may be an expression or a draw, which each job reads as it arrives.
        service, patience
            Those of this class of jobs, in place of the queue's own.
        """
        subject = f"a job for queue {self._part.name!r}"
        rank = self._part._check.expression(priority, f"the priority of {subject}", draws=True)
        work = _time(self._part, service, f"the service of {subject}")
        limit = _time(self._part, patience, f"the patience of {subject}")
        is_distinct = not rank.is_zero or work is not None or limit is not None
        if work is None:
            self._require_service()
        if is_distinct:
            self._lined_up()
        entrance, admission = self._enter(on, when)
        if is_distinct:
            self._classify(admission, rank, work, limit)
        if when is not None:
            decide_together(entrance)
        return admission

    def route(self, probabilities: Mapping[Queue, Value], *, blocking: bool = False) -> None:
        """Send each departing job on to a queue at random. With what probability is left over, it goes away.

        A job keeps its priority, and takes the service and the patience of the queue that it joins.

        Parameters
        ----------
        blocking
            Whether a job that finds that queue full holds its server until there is room. Otherwise it is lost.
        """
        subject = f"the routing probabilities of queue {self._part.name!r}"
        if self._routed:
            raise refuse(subject, "are given twice. Give them all in one call.")
        for queue in self._part._check.mapping(probabilities, subject, "{queue: 0.5}"):
            if not isinstance(queue, Queue) or queue._part._declared.owner != self._part._declared.owner:
                raise refuse(subject, f"name {queue!r}, which is not a queue of this model. Give a Queue.")
            queue._require_service()
        chances, rest = shares_of(probabilities.values(), subject)
        choice = self._part._check.expression(
            Choice(range(len(chances) + 1), [*chances, rest]), subject, draws=True
        )
        line = self._lined_up() if flag(blocking, f"`blocking` of queue {self._part.name!r}") else None
        self._routed, following = True, self._part.state("following")
        self._part._declared.states[following].labels = (*(each._part.name for each in probabilities), "exit")
        if line is None:
            sends = self._part.transition(on=self.leaves, reset={following: choice}, name="routes")
        else:
            sends = self._block(line, following, choice, list(probabilities))
        for index, queue in enumerate(probabilities):
            _, admission = queue._enter(sends, sp.Eq(following, index))
            if blocking:
                # No other job may come between the test for room and this one's taking it.
                amend(admission, turn=Turn.AT_ONCE)
            self._onward.append((queue, admission))
        if self._has_priorities:
            self._pass_priorities_on()

    def _enter(self, on: Any, when: Any) -> tuple[Entrance, Transition]:
        self._entrances += 1
        suffix = f" {self._entrances}" * (self._entrances > 1)
        full = None if self._size is None else self.jobs + 1 > self._size
        admitting = {self.jobs: self.jobs + 1, self._new: self._new + 1}
        admitting |= self._station.waiting_after_admission() if self._station else {}
        return enter(self._part, suffix, on, when, full, admitting, {self.lost: self.lost + 1})

    def _require_service(self) -> None:
        if self._station is not None and self._service is None:
            fix = "Give the queue a `service`, or send it jobs only by receive(..., service=...)."
            raise refuse(f"queue {self._part.name!r}", f"is sent a job with no service time. {fix}")

    def _lined_up(self) -> Line:
        """A queue books its jobs ahead, which is quicker and suits `derive`, until more is asked of it."""
        if self._station is None:
            fix = "Declare it again to give it classes, blocking or waits."
            raise refuse(f"queue {self._part.name!r}", f"was stored by hyipa 0.1.0. {fix}")
        if self._line is None:
            self._line = Line(self._station, self._is_preemptive)
            if self._service is not None:
                self._line.add_class(self._new, sp.S.Zero, self._service, self._patience)
            _offer_shortcut(self._line, self._exit)
        return self._line

    def _classify(
        self, admission: Transition, priority: sp.Expr, service: sp.Expr | None, patience: sp.Expr | None
    ) -> None:
        """Make the jobs of one entrance a class of their own."""
        line = self._lined_up()
        new = self._part.state(admission.name.removeprefix(f"{self._part.name}.").replace("admits", "new in"))
        reset = {state: value for state, value in admission._rule.reset.items() if state != self._new}
        amend(admission, reset=reset | {new: new + 1})
        line.add_class(
            new,
            priority,
            self._service if service is None else service,
            self._patience if patience is None else patience,
        )
        _offer_shortcut(line, self._exit)
        if not priority.is_zero and not self._has_priorities:
            self._has_priorities = True
            self._pass_priorities_on()

    def _pass_priorities_on(self) -> None:
        for queue, admission in self._onward:
            queue._classify(admission, self.priority, None, None)

    def _block(self, line: Line, following: sp.Symbol, choice: sp.Expr, queues: list[Queue]) -> Transition:
        gates = {}
        for index, queue in enumerate(queues):
            # A job that comes back to the same queue keeps its own place there.
            if queue._size is not None and queue is not self:
                gates[index] = queue._gate = queue._gate or Gate(queue._part, queue.jobs + 1 <= queue._size)
        self._exit = Exit(line, following, choice, gates)
        for each in [self._exit, *(other for gate in gates.values() for other in gate.exits)]:
            _offer_shortcut(each.line, each)
        return self._exit.sends


def _time(model: Component, time: Value, subject: str) -> sp.Expr | None:
    return None if time is None else model._check.expression(not_negative(time, subject), subject, draws=True)


def _offer_shortcut(line: Line, way_out: Exit | None) -> None:
    shortcut = line.shortcut()
    line.station.offer(way_out.simplify(shortcut) if shortcut and way_out else shortcut)


def queueing_network(model: Component, graph: Any) -> dict[Any, Queue]:
    """A `Queue` for each node of a `networkx.DiGraph`.

    A node has the attribute `service`, and may have the other options of a `Queue`, `blocking` for its departures,
    and `arrivals` (the time between arrivals from outside). An edge may have `probability`, by default an equal
    share. A network with no `arrivals` is closed.
    """
    check_directed(graph)
    queues, blocking = {}, {}
    for node, given in graph.nodes(data=True):
        known = (
            "service",
            "servers",
            "size",
            "rate",
            "initial",
            "patience",
            "preemptive",
            "blocking",
            "arrivals",
        )
        options = attributes(given, f"node {node!r}", "service", known)
        every, blocking[node] = options.pop("arrivals", None), options.pop("blocking", False)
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
                },
                blocking=blocking[node],
            )
    return queues
