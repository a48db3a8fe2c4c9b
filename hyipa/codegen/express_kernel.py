"""What the parts of the express loop share: the blocks between which it jumps, and its clock."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import sympy as sp
from llvmlite import ir

from hyipa import native
from hyipa.calculus.core import Action, Core, Surface, Timer, Use
from hyipa.calculus.dependencies import exogenous_timers
from hyipa.calculus.shapes import state_order
from hyipa.calculus.terms import ALWAYS, AnyOf
from hyipa.codegen.exponentials import growth_rate
from hyipa.codegen.instructions import REAL, WHOLE, real, whole
from hyipa.codegen.registers import RegisterKernel
from hyipa.model.symbols import t

SIMULTANEOUS = 2.0**-45
"""Two times that differ by less than this share of themselves are one instant."""


def in_use(surface: Surface, *uses: Use) -> sp.Expr:
    """The test of whether a surface is watched now, for one of `uses` or for any."""
    return AnyOf(*(modes.test if modes else ALWAYS for modes, use in surface.uses if not uses or use in uses))


class ExpressKernel(RegisterKernel):
    """`scale` is the horizon. `settle` follows every change, and leads to an action's `firing` or to a step."""

    def __init__(self, module: ir.Module, core: Core, slots: Mapping[Hashable, int], lanes: int) -> None:
        super().__init__(module, "express", core, slots, lanes)
        self.moving = [surface for surface in core.surfaces if core.moves(surface.g)]
        self.clocks = [timer for timer in core.timers if timer.odometer == t]
        self.is_exact = state_order(core.flows) is not None
        self.growth_rate = (
            None if self.is_exact else growth_rate(core.flows, [each.g for each in self.moving])
        )
        self.known_modes: dict[sp.Symbol, sp.Integer] = {}
        """In a copy of the code for one mode, that mode."""
        self.exogenous = exogenous_timers(core)
        self.settle, self.finale, self.pause = self.block(), self.block(), self.block()
        self.firing = {action: self.block() for action in core.actions}

    def head(self, place: int) -> ir.Value:
        """An entry at the head of the workspace, as the caller left it."""
        return self.entry.load(self.entry.gep(self.work, [whole(place)]))

    def is_watched(self, surface: Surface) -> ir.Value:
        return self.test(in_use(surface))

    def may_be_watched(self, surface: Surface) -> bool:
        return in_use(surface).xreplace(self.known_modes) != 0

    def listeners(self, cause: Action | Timer) -> list[Action]:
        return [action for action in self.core.actions if cause in (action.after or ())]

    def count_events(self, count: ir.Value) -> None:
        self.put("events", self.builder.add(self.get("events", WHOLE), count))

    def resolution(self) -> ir.Value:
        """The width of the present instant."""
        return self.builder.fadd(self.builder.fmul(real(SIMULTANEOUS), self.get(t)), self.get("root width"))

    def is_within_instant(self, wait: ir.Value) -> ir.Value:
        return self.compare(wait, "<=", self.resolution())

    def until(self, time: ir.Value) -> ir.Value:
        return self.builder.fsub(self.builder.fsub(time, self.get(t)), self.get("now low"))

    def until_expiry(self, timer: Timer) -> ir.Value:
        stopped = self.compare(self.get(timer.pending), "==", 0)
        return self.builder.select(stopped, real(math.inf), self.get(("remaining", timer)))

    def give_up_if_a_timer_is_due(self) -> None:
        self.give_up_if(self.any_of(self.is_within_instant(self.until_expiry(each)) for each in self.clocks))

    def pause_if_asked(self) -> None:
        pause_at = self.entry.fptosi(self.head(native.EXPRESS_PAUSE_AT), WHOLE)
        is_due = self.builder.icmp_signed(">=", self.get("events", WHOLE), pause_at)
        self.leave_if(is_due, self.pause, likely=False)

    def report(self, outcome: int) -> None:
        self.store(real(1), self.work, native.EXPRESS_UNDERWAY)
        self.store(self.get(t), self.work, native.EXPRESS_NOW)
        self.store(self.builder.sitofp(self.get("events", WHOLE), REAL), self.work, native.EXPRESS_EVENTS)
        self.builder.ret(real(outcome))

    def close_at(self, resume: ir.Block) -> int:
        """Emit the pause, after which the loop goes on at `resume`. Returns the size of the workspace."""
        self.begin(self.pause)
        self.report(native.PAUSED)
        resumed = self.entry.fcmp_ordered("!=", self.head(native.EXPRESS_UNDERWAY), real(0))
        return self.close(resumed, self.pause, resume)
