"""Blocking after service: a job that finds no room ahead keeps its server, and goes on in its turn."""

from __future__ import annotations

import dataclasses

import sympy as sp

from hyipa.blocks._checks import Turn, amend, in_turn
from hyipa.blocks._line import IDLE, Line
from hyipa.model.automaton import Component
from hyipa.model.declarations import Changes, Shortcut, Transition
from hyipa.storage import stored


@stored
class Gate:
    """The jobs that other queues hold back for one queue. They are called in the order of their tickets."""

    def __init__(self, part: Component, has_room: sp.Basic) -> None:
        self.has_room = has_room
        self.held, self.called = part.state("held"), part.state("called")
        self.exits: list[Exit] = []


@stored
class Exit:
    """Chooses where a job goes before it leaves. `sends` follows each departure at once, with `following` set.

    `gates` has the gate of each outcome of `choice` that can be held back.
    """

    def __init__(self, line: Line, following: sp.Symbol, choice: sp.Expr, gates: dict[int, Gate]) -> None:
        self.line, self._following = line, following
        station, part = line.station, line.station.part
        done, self._routed = part.mode("done"), part.mode("routed")
        for ending in line.endings:
            amend(ending, targets={done: sp.S.One})
        routes = part.transition(done, self._routed, when=sp.true, reset={following: choice}, name="routes")
        self._holds = {gate: self._hold(index, gate) for index, gate in gates.items()}
        passes = part.transition(self._routed, line.leaving, when=sp.true, name="passes")
        self.sends = part.transition(on=station.leaves, name="sends")
        for transition in (routes, passes, self.sends):
            amend(transition, turn=Turn.AT_ONCE)

    def _hold(self, index: int, gate: Gate) -> tuple[sp.Symbol, Transition, Transition]:
        line, station, part = self.line, self.line.station, self.line.station.part
        name = f"held {index + 1}"
        timer = part.timer(name, concurrent=True)
        ticket = part.rank(f"{name} ticket", timer)
        kept = {"wait": line.wait, "priority": line.priority, "arrived": station.arrived}
        carried = {part.carried(f"{name} {word}", timer): symbol for word, symbol in kept.items()}
        holds = part.transition(
            self._routed,
            station.ready,
            when=sp.Eq(self._following, index) & (~gate.has_room | (gate.held > 0)),
            reset={gate.held: gate.held + 1, line.blocked: line.blocked + 1},
            start={timer: sp.oo},
            carry={ticket: gate.called + gate.held, **carried},
            name=f"holds {index + 1}",
        )
        releases = part.transition(
            station.ready,
            line.leaving,
            when=gate.has_room & (ticket <= gate.called),
            take=timer,
            name=f"releases {index + 1}",
        )
        counts = {gate.held: gate.held - 1, gate.called: gate.called + 1, line.blocked: line.blocked - 1}
        restored = {symbol: value for value, symbol in carried.items()}
        amend(
            releases,
            reset={**counts, **restored, self._following: sp.Integer(index)},
            turn=Turn.AFTER_ANSWERS,
        )
        gate.exits.append(self)
        return timer, in_turn(Turn.AT_ONCE, holds), releases

    def simplify(self, shortcut: Shortcut) -> Shortcut:
        """Jobs that are only counted need no tickets, unless another queue sends jobs to the same gate."""
        changes: Changes = dict(shortcut.changes)
        timers = dict(shortcut.timers)
        for gate, (timer, holds, releases) in self._holds.items():
            changes |= {holds: {}, releases: {}}
            if len(gate.exits) == 1:
                counts = {s: value for s, value in releases._rule.reset.items() if s not in shortcut.hidden}
                changes[holds] = {"start": {}, "carry": {}}
                changes[releases] = {"when": gate.has_room & (gate.held > 0), "take": None, "reset": counts}
                timers[timer] = IDLE
        return dataclasses.replace(shortcut, changes=changes, timers=timers)
