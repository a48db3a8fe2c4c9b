"""Timers that run down at a rate: their odometers, their expiries, and the check that no rate is negative."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus.core import Action, Kind, Origin, Timer, Use
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.terms import ALWAYS, Negation, Select, equals
from hyipa.native import NEGLIGIBLE_RATE


def pace(surfaces: Surfaces, name: str, timer: Timer, rate: sp.Expr) -> None:
    """Run a timer down at `rate`. The path fails if a step begins with the odometer going backwards."""
    idle = equals(timer.pending, 0)
    surfaces.core.flows[timer.odometer] = Select(idle, 0, rate)
    excess = Select(idle, -1, timer.odometer - timer.level)
    reached = Continuous(surfaces, {}, timer.origin, None).sign_in(excess, 0, 1, Use.GUARD, ALWAYS)
    for kind in (Kind.EXPIRY, Kind.LATE_EXPIRY)[: 1 + timer.concurrent]:
        expiry = Action(name, kind, timer.origin, condition=reached, expires=timer)
        expiry.complaint = _complaint(timer.origin)
        surfaces.core.actions.append(expiry)


def watch_rate(surfaces: Surfaces, origin: Origin, rate: sp.Expr, idle: sp.Expr) -> None:
    """Fail when `rate` turns negative, even within a step, unless the test `idle` holds."""
    margin = Select(idle, 1, rate + NEGLIGIBLE_RATE)
    holds = Continuous(surfaces, {}, origin, None).signed(margin, 0, 1, Use.INVARIANT, ALWAYS)
    failure = Action("negative rate", Kind.FAILURE, origin, condition=Negation(holds))
    failure.complaint = _complaint(origin)
    surfaces.core.actions.append(failure)


def _complaint(origin: Origin) -> str:
    return (
        f"a rate of {origin} is negative, or about to be. Correct the rate or, "
        "if nothing should happen while it is below 0, write Max(0, rate)"
    )
