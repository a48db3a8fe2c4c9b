"""The event rule against closed forms, on symbols and on numbers."""

import pytest
import sympy as sp

from hyipa.calculus import event_rule

speed, level, later_speed, delay, t = sp.symbols("speed level later_speed delay t", positive=True)
ARRIVAL = level / speed
"""When x = speed t reaches the level."""

ARRIVAL_IN_SPEED = event_rule.crossing_time_derivative(ARRIVAL, speed)


def test_a_crossing_time():
    assert ARRIVAL.diff(speed) == ARRIVAL_IN_SPEED


def test_a_timer_started_at_the_crossing():
    duration = delay * speed
    due = event_rule.due_time_derivative(duration.diff(speed), ARRIVAL_IN_SPEED)
    assert due == (ARRIVAL + duration).diff(speed)


def test_a_value_computed_at_the_crossing():
    value = speed * t**2
    total = event_rule.total_derivative(value.diff(speed), value.diff(t), ARRIVAL_IN_SPEED)
    assert total.subs(t, ARRIVAL) == value.subs(t, ARRIVAL).diff(speed)


def test_a_state_whose_flow_jumps():
    state = level + later_speed * (t - ARRIVAL)
    after = event_rule.derivative_after(ARRIVAL, speed, later_speed, ARRIVAL_IN_SPEED)
    assert sp.expand(after - state.diff(speed)) == 0


def test_the_same_on_numbers():
    # x = 2t reaches 6 at t = 3, and goes on as 6 + 5 (t - 6 / speed).
    shift = event_rule.crossing_time_derivative(3.0, 2.0)
    assert event_rule.derivative_after(3.0, 2.0, 5.0, shift) == pytest.approx(5 * 6 / 2**2)
