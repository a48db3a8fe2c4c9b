"""What every queue has, and the simplest way to serve it: first come, first served, by booking ahead."""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy as sp

from hyipa.blocks._checks import amend
from hyipa.model.automaton import Component
from hyipa.model.declarations import Changes, Shortcut, TimerDeclaration, Transition
from hyipa.model.draws import Draw, Exponential
from hyipa.model.symbols import t
from hyipa.model.values import Value, indicator
from hyipa.storage import stored

UNIT_EXPONENTIAL = Exponential(mean=1)


@stored
class Station:
    """The counts of a queue, and the timer of its services. A job that is admitted adds to `new`."""

    def __init__(
        self, part: Component, servers: sp.Expr, rate: Value | Callable[[sp.Symbol], Value], initial: int
    ) -> None:
        self.part, self.servers = part, servers
        self.jobs, self.served, self.lost = (
            part.state("jobs", initial),
            part.state("served"),
            part.state("lost"),
        )
        self.new, self.work = part.state("new", initial), part.state("work")
        self.waiting = part.state("waiting", max(initial - servers, 0) if servers.is_number else 0)
        self.abandoned = part.state("abandoned")
        speed = rate(self.jobs) if callable(rate) and not isinstance(rate, sp.Basic) else rate
        self.departure = part.timer("departure", rate=speed, concurrent=True)
        self.speed = speed
        self.arrived = part.carried("arrived", self.departure)
        self.ready, self.drawn = part.mode("ready"), part.mode("drawn")
        self.leaves = part.transition(on=self.departure, reset=self.leaving(), name="leaves")
        self._booking: tuple[Transition, Transition, list[sp.Symbol]] | None = None

    def waiting_after_admission(self) -> dict[sp.Symbol, sp.Expr]:
        """A job that finds a server free is never counted as waiting, even within an instant."""
        if self.servers == math.inf:
            return {}
        return {self.waiting: self.waiting + indicator(self.jobs + 1 > self.servers)}

    def leaving(self) -> dict[sp.Symbol, sp.Expr]:
        reset = {self.jobs: self.jobs - 1, self.served: self.served + 1}
        if self.servers != math.inf:
            stays_on = sp.true if self.servers.is_number else self.jobs - self.waiting <= self.servers
            reset[self.waiting] = self.waiting - indicator((self.waiting > 0) & stays_on)
        return reset

    def move_latest_up(self) -> None:
        """Give the latest transition the queue's place in an instant, ahead of all that was declared later."""
        transitions = self.part._declared.transitions
        place = next(i for i in reversed(range(len(transitions))) if transitions[i] is self.leaves)
        transitions.insert(place, transitions.pop())

    def book(self, service: sp.Expr) -> None:
        """A job's departure is fixed when it arrives, on a clock that runs as fast as the servers work."""
        part, work, speed = self.part, self.work, self.speed
        clock = t if speed == 1 else part.state("clock")
        if speed != 1:
            part.flow(clock, speed)
        count = 0 if self.servers == math.inf else int(self.servers)
        free = [part.state(f"free{i + 1}") for i in range(count)]
        wait = _larger(free[0] - clock, 0) if free else 0
        reset = {work: service, self.new: self.new - 1}
        draws = part.transition(self.ready, self.drawn, when=self.new > 0, reset=reset, name="draws")
        self.move_latest_up()
        books = part.transition(
            self.drawn,
            self.ready,
            when=sp.true,
            reset=_resorted(free, clock + wait + work),
            start={self.departure: wait + work},
            carry={self.arrived: t},
            name="books",
        )
        self.require_work(books)
        self.move_latest_up()
        own = [*free, *([clock] if speed != 1 else [])]
        self._booking = draws, books, own
        if (mean := exponential_mean(service)) is not None:
            # With no memory in a service, the jobs present are a process of births and deaths.
            busy = sp.Min(self.jobs, count, evaluate=False) if count else self.jobs
            renewal = {"start": {self.departure: UNIT_EXPONENTIAL}}
            changes: Changes = {draws: None, books: None, self.leaves: renewal}
            timers = {self.departure: clock_at(speed * busy / mean)}
            part._declared.shortcuts += (Shortcut(changes, timers, (self.arrived, work, *own)),)

    def unbook(self) -> None:
        """Take back what `book` declared."""
        if self._booking is None:
            return
        declared, (*transitions, states) = self.part._declared, self._booking
        for transition in transitions:
            declared.transitions.remove(transition)
            del declared.names["event", transition.name]
        for state in states:
            del declared.states[state], declared.places[state], declared.names["quantity", state.name]
        self._booking = None
        self.offer(None)

    def require_work(self, transition: Transition) -> None:
        wording = "is given a negative service time. Bound it with Max(0, ...)"
        amend(transition, requires={self.work >= 0: wording})

    def offer(self, shortcut: Shortcut | None) -> None:
        """In place of the one that it had."""
        declared = self.part._declared
        others = [each for each in declared.shortcuts if self.departure not in each.timers]
        declared.shortcuts = (*others, shortcut) if shortcut else tuple(others)
        declared.compiled.clear()


def clock_at(rate: sp.Expr) -> TimerDeclaration:
    return TimerDeclaration({None: rate}, UNIT_EXPONENTIAL, concurrent=False)


def exponential_mean(time: sp.Expr) -> sp.Expr | None:
    """Its mean, if it is exponential and the same for every job."""
    draws = time.atoms(Draw)
    if len(draws) != 1 or (draw := draws.pop()).law != "Exponential" or draw not in sp.Mul.make_args(time):
        return None
    mean = time.xreplace({draw: draw.arguments[0]})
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
