"""The event rule for sparse rows: the factor by which each of its formulas takes a row of derivatives."""

from __future__ import annotations

from hyipa.calculus import event_rule
from hyipa.engine.compiling import compiled

_crossing_time_derivative = compiled(event_rule.crossing_time_derivative)
_due_time_derivative = compiled(event_rule.due_time_derivative)
_total_derivative = compiled(event_rule.total_derivative)
_derivative_after = compiled(event_rule.derivative_after)


@compiled
def crossing_factor(speed: float) -> float:
    """Of g_x x′ + g_θ, in the τ′ of a root."""
    return _crossing_time_derivative(1.0, speed)


@compiled
def start_factor() -> float:
    """Of the τ′ of a timer's start, in that of its expiry."""
    return _due_time_derivative(0.0, 1.0)


@compiled
def motion_factor(speed: float) -> float:
    """Of τ′, in a total derivative."""
    return _total_derivative(0.0, speed, 1.0)


@compiled
def jump_factor(flow_before: float, flow_after: float) -> float:
    """Of τ′, in x′⁺."""
    return _derivative_after(0.0, flow_before, flow_after, 1.0)
