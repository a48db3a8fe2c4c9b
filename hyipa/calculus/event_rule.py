"""What an event does to derivatives (Cassandras, Wardi, Panayiotou and Yao, 2010).

The printed estimator calls these on SymPy expressions, the express loop on LLVM values, and the engine
compiles them with Numba. So they use nothing but arithmetic, and this file imports nothing of the package.
Each is linear in the derivatives, which lets the engine ask for the factor of a whole row.
"""

from __future__ import annotations

from typing import Any, TypeVar

Term = TypeVar("Term", bound=Any)


def crossing_time_derivative(at_fixed_time: Term, speed: Term) -> Term:
    """τ′ = -(g_x x′ + g_θ) / (g_x f + g_t), where a guard g reaches 0."""
    return -at_fixed_time / speed


def due_time_derivative(of_duration: Term, of_event_time: Term) -> Term:
    """The τ′ of a timer's expiry, from the total derivative of its duration and the τ′ of its start."""
    return of_duration + of_event_time


def total_derivative(at_fixed_time: Term, speed: Term, of_event_time: Term) -> Term:
    """(r_x x′ + r_θ) + (r_x f⁻ + r_t) τ′, for a value r that is computed at the event."""
    return at_fixed_time + speed * of_event_time


def derivative_after(before: Term, flow_before: Term, flow_after: Term, of_event_time: Term) -> Term:
    """x′⁺ = x′⁻ - (f⁺ - f⁻) τ′. For a state that is reset, x′⁻ is the reset's total derivative and f⁻ is 0."""
    return before - (flow_after - flow_before) * of_event_time
