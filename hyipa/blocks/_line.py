"""Serves jobs as individuals, from a line in order of priority.

A waiting job is an instance of the timer `line`, which expires when its patience does. A job in service is an
instance of `departure`. The two are ranked in opposite orders, so the last job in service is the first to be
interrupted, and it goes back to its old place in the line.
"""

from __future__ import annotations

from typing import Any

import sympy as sp

from hyipa.blocks._checks import Turn, amend, in_turn
from hyipa.blocks._station import UNIT_EXPONENTIAL, Station, clock_at, exponential_mean
from hyipa.model.declarations import Changes, Shortcut, TimerDeclaration, Transition
from hyipa.model.symbols import t
from hyipa.model.values import indicator
from hyipa.storage import stored

IDLE = TimerDeclaration({None: sp.S.One}, None, concurrent=False)

_NOTHING_LEFT = 1e-9
"""A job with this share of its work to do was due in the very instant in which it was interrupted."""


@stored
class Line:
    """`wait` and `priority` are those of the job that last started, left or gave up.

    `counted` says how its transitions change if jobs are only counted, and `hidden` what has no meaning then.
    """

    def __init__(self, station: Station, is_preemptive: bool) -> None:
        station.unbook()
        self.station, part = station, station.part
        self.wait, self.priority = part.state("wait"), part.state("priority")
        self.queued, self.busy, self.blocked = map(part.state, ("queued", "busy", "blocked"))
        self._class, self._tickets = part.state("class"), part.state("tickets")
        self._timer = part.timer("line", concurrent=True)
        self._waiter = self._attributes("line", self._timer, "priority", "work", "arrived", "since", "begun")
        self._served = self._attributes(
            "service", station.departure, "priority", "work", "waited", "patience"
        )
        self._means: set[tuple[sp.Expr | None, sp.Expr | None]] = set()
        self._classes = 0
        self.counted: Changes = {}
        self.hidden = [self.wait, self.priority, station.arrived, station.work]
        self.leaving = part.mode("leaving")
        self.endings = [self._finish()]
        self._gives_up, self.abandons = self._abandon()
        self.starts = self._start()
        if is_preemptive:
            self._interrupt()
        self._recount()

    def add_class(self, new: sp.Symbol, priority: sp.Expr, service: sp.Expr, patience: sp.Expr) -> None:
        """Put the jobs that `new` counts in line."""
        station, part = self.station, self.station.part
        self._classes += 1
        suffix = f" {self._classes}" * (new != station.new)
        reset = {station.work: service, self._class: priority, new: new - 1}
        draws = part.transition(
            station.ready, station.drawn, when=new > 0, reset=reset, name=f"draws{suffix}"
        )
        if new == station.new:
            station.move_latest_up()
        else:
            amend(draws, turn=Turn.AT_ONCE)
        joins = part.transition(
            station.drawn,
            station.ready,
            on=draws,
            reset={self.queued: self.queued + 1, self._tickets: self._tickets + 1},
            start={self._timer: patience},
            carry=self._in_line(self._class, self._tickets, station.work, t, waited=0, begun=0),
            name=f"joins{suffix}",
        )
        station.require_work(in_turn(Turn.AT_ONCE, joins))
        self.counted |= {
            draws: {"targets": {}, "reset": {new: new - 1, self.queued: self.queued + 1}},
            joins: None,
        }
        self._means.add(
            (exponential_mean(service), patience if patience is sp.oo else exponential_mean(patience))
        )

    def shortcut(self) -> Shortcut | None:
        """If no job differs from another in law, and none has a memory, then counts are all that matters."""
        if len(self._means) != 1:
            return None
        ((service, patience),) = self._means
        if service is None or patience is None:
            return None
        station, is_patient = self.station, patience is sp.oo
        timers = {
            station.departure: clock_at(station.speed * (self.busy - self.blocked) / service),
            self._timer: IDLE if is_patient else clock_at(self.queued / patience),
        }
        renewal = {} if is_patient else {self._timer: UNIT_EXPONENTIAL}
        giving_up = {"reset": {self.queued: self.queued - 1}, "start": renewal}
        return Shortcut(self.counted | {self._gives_up: giving_up}, timers, tuple(self.hidden))

    def _attributes(self, prefix: str, timer: sp.Symbol, *names: str) -> dict[str, sp.Symbol]:
        part = self.station.part
        ranks = {name: part.rank(f"{prefix} {name}", timer) for name in ("rank", "ticket")}
        return ranks | {name: part.carried(f"{prefix} {name}", timer) for name in names}

    def _in_line(
        self, priority: Any, ticket: Any, work: Any, arrived: Any, waited: Any, begun: int
    ) -> dict[sp.Symbol, Any]:
        values = (priority, ticket, priority, work, arrived, t - waited, begun)
        return dict(zip(self._waiter.values(), values, strict=True))

    def _noted_from_line(self) -> dict[sp.Symbol, sp.Expr]:
        job, arrived = self._waiter, self.station.arrived
        return {self.wait: t - job["since"], self.priority: job["priority"], arrived: job["arrived"]}

    def _finish(self) -> Transition:
        station, job = self.station, self._served
        reset = {self.wait: job["waited"], self.priority: job["priority"]}
        finishes = station.part.transition(
            station.ready, self.leaving, on=station.departure, reset=reset, name="finishes"
        )
        station.move_latest_up()
        amend(
            station.leaves,
            on=None,
            when=sp.true,
            sources=(self.leaving,),
            targets={station.ready: sp.S.One},
            reset=station.leaving() | {self.busy: self.busy - 1},
            turn=Turn.AT_ONCE,
        )
        self.counted[finishes] = {"reset": {}, "start": {station.departure: UNIT_EXPONENTIAL}}
        return finishes

    def _abandon(self) -> tuple[Transition, Transition]:
        station, part = self.station, self.station.part
        gives_up = part.transition(on=self._timer, name="gives up")
        amend(
            gives_up, reset={self.queued: self.queued - 1, **self._noted_from_line()}, turn=Turn.AFTER_ANSWERS
        )
        reset = {
            station.jobs: station.jobs - 1,
            station.abandoned: station.abandoned + 1,
            station.waiting: station.waiting - indicator(station.waiting > 0),
        }
        return gives_up, in_turn(Turn.AT_ONCE, part.transition(on=gives_up, reset=reset, name="abandons"))

    def _start(self) -> Transition:
        station, part, job = self.station, self.station.part, self._waiter
        has_server = self.busy + 1 <= station.servers
        counts = {self.queued: self.queued - 1, self.busy: self.busy + 1}
        values = (-job["rank"], -job["ticket"], job["priority"], job["work"], t - job["since"], self._timer)
        takes = part.transition(
            station.ready,
            when=has_server,
            take=self._timer,
            start={station.departure: job["work"]},
            carry={station.arrived: job["arrived"], **dict(zip(self._served.values(), values, strict=True))},
            name="takes",
        )
        amend(takes, reset=counts | self._noted_from_line(), turn=Turn.DISPATCH)
        guard = has_server & (self.queued > 0)
        self.counted[takes] = {"when": guard, "take": None, "reset": counts, "start": {}, "carry": {}}
        return in_turn(Turn.AT_ONCE, part.transition(on=takes, when=job["begun"] < 1, name="starts"))

    def _interrupt(self) -> None:
        station, part, job = self.station, self.station.part, self._served
        interrupted, ticket = part.mode("interrupted"), part.state("ticket")
        is_short = self.busy > station.servers
        is_outranked = (self.queued > 0) & (self._waiter["rank"] + job["rank"] < 0)
        interrupts = part.transition(
            station.ready,
            interrupted,
            when=is_short | is_outranked,
            take=station.departure,
            reset={station.work: station.departure, ticket: -job["ticket"]},
            name="interrupts",
        )
        amend(interrupts, turn=Turn.DISPATCH)
        counts = {self.queued: self.queued + 1, self.busy: self.busy - 1}
        returns = part.transition(
            interrupted,
            station.ready,
            when=station.work > _NOTHING_LEFT * job["work"],
            reset=counts,
            start={self._timer: job["patience"]},
            carry=self._in_line(
                job["priority"], ticket, station.work, station.arrived, job["waited"], begun=1
            ),
            name="returns",
        )
        noted = {self.wait: job["waited"], self.priority: job["priority"]}
        completes = part.transition(interrupted, self.leaving, when=sp.true, reset=noted, name="completes")
        self.endings.append(completes)
        for transition in (returns, completes):
            amend(transition, turn=Turn.AT_ONCE)
        guard = is_short & (self.busy > self.blocked)
        self.counted[interrupts] = {"when": guard, "take": None, "targets": {}, "reset": counts}
        self.counted |= dict.fromkeys((returns, completes, self.starts))

    def _recount(self) -> None:
        """Arrivals and departures foresee who will wait. A change in the number of servers is noted afterwards."""
        waiting = self.station.waiting
        recounts = self.station.part.transition(
            when=sp.Ne(waiting, self.queued), reset={waiting: self.queued}, name="recounts"
        )
        amend(recounts, turn=Turn.LAST)
