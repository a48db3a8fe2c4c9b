"""What a jump process does at an instant whose time τ a parameter moves.

For a while τ′ dθ, each clock then fires before the instant's actions, and not after them. That adds to the derivative
τ′ [r⁻ (L with a firing just before − L) − r⁺ (L with a firing just after − L)].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from hyipa.calculus.core import Effect, Role, Timer
from hyipa.calculus.dates import DATES, differs, is_met_apart
from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.jump_process import HORIZON, SIMULTANEOUS, JumpProcess
from hyipa.calculus.terms import AllOf, AnyOf, Negation, NonNegative, Positive, Select, equals
from hyipa.model.symbols import ModelSymbol, t


@dataclass
class MovedDates:
    shifts: Gradient
    """For each parameter, the variable that is τ′ within such an instant, and else 0."""
    ties: Gradient
    """For each parameter, a variable that becomes 1 if it parts two dates that coincide, or a date and the horizon."""
    earlier_rates: dict[Timer, ModelSymbol]
    opening: list[list[Effect]]
    closing: list[Effect]


def moved_dates(process: JumpProcess, slopes: Callable[[sp.Expr], Gradient]) -> MovedDates:
    """Within an instant, the slope of a variable that moves is its total one, x′ + f τ′."""
    core, shifts = process.core, slopes(t)
    ties = {parameter: core.variable("tie", "flag", DATES) for parameter in shifts}
    earlier_rates = {clock: core.variable("earlier rate", "state", DATES) for clock in process.rates}
    latest = t * SIMULTANEOUS
    is_due = {
        timer: AllOf(Negation(equals(timer.pending, 0)), NonNegative(latest - timer.level))
        for timer in process.deadlines
    }
    first = {earlier_rates[clock]: rate for clock, rate in process.rates.items()}
    second, last = {}, {}
    for parameter, shift in shifts.items():
        own = {timer: slopes(timer.level).get(parameter, sp.S.Zero) for timer in is_due}
        first[shift], last[shift] = sp.S.Zero, sp.S.Zero
        for timer, slope in own.items():
            first[shift] = Select(is_due[timer], slope, first[shift])
        parted = [AllOf(is_due[timer], differs(slope, shift)) for timer, slope in own.items()]
        parted.append(AllOf(NonNegative(latest - HORIZON), differs(shift)))
        second[ties[parameter]] = Select(AnyOf(*parted), 1, ties[parameter])
        for variable in process.integrals:
            slope, flow = slopes(variable)[parameter], core.flows[variable]
            second[slope], last[slope] = slope + flow * shift, slope - flow * shift
        for g, plans, _ in process.dated:
            is_tied = is_met_apart(g, slopes(g).get(parameter, sp.S.Zero))
            plans.effects += _stores({ties[parameter]: Select(is_tied, 1, ties[parameter])})
    return MovedDates(shifts, ties, earlier_rates, [_stores(first), _stores(second)], _stores(last))


def _stores(values: dict[ModelSymbol, sp.Expr]) -> list[Effect]:
    return [Effect(Role.STORE, variable, value) for variable, value in values.items()]


def split(earlier: sp.Expr, later: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The rate that both sides share, whose two firings differ only in order, and the excess of the earlier side."""
    return Select(Positive(earlier - later), later, earlier), earlier - later
