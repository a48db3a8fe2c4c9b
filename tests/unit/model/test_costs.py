"""Running, per-event and final costs, and stops."""

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


@pytest.fixture
def tank():
    """x = 2 t until it reaches p = 3, at time p / 2. Then it stays."""
    model = hy.Automaton()
    p, x = model.parameter("p", 3.0), model.state("x")
    filling, full = model.mode("filling", flow={x: 2}), model.mode("full")
    return model, p, x, filling, model.transition(filling, full, when=x >= p)


def value_and_slope(model, cost, horizon=4):
    path = hy.simulate(model, horizon)
    return path.costs[cost], path.gradient[cost]["p"]


def test_running_cost(tank):
    model, _, x, _, _ = tank
    model.cost("area", rate=x)  # 4 p - p^2 / 4
    assert value_and_slope(model, "area") == approx((9.75, 2.5))


def test_running_cost_by_mode_has_its_boundary_term(tank):
    model, _, x, filling, _ = tank
    model.cost("area", rate={filling: x})  # p^2 / 4
    assert value_and_slope(model, "area") == approx((2.25, 1.5))


def test_event_cost_moves_with_the_event(tank):
    model, _, x, _, fills = tank
    model.cost("fee", on={fills: x * hy.t})  # p^2 / 2
    assert value_and_slope(model, "fee") == approx((4.5, 3))


def test_three_kinds_add_up(tank):
    model, p, x, filling, fills = tank
    model.cost("all", rate={filling: 1}, on={fills: p**2}, final=x * hy.t)  # p / 2 + p^2 + 4 p
    assert value_and_slope(model, "all") == approx((22.5, 10.5))


def test_event_cost_sees_the_state_before_the_reset():
    model = hy.Automaton()
    x = model.state("x", model.parameter("p", 3.0))
    model.cost("dumped", on={model.transition(on=model.timer("wait", initial=1), reset={x: 0}): x})
    assert value_and_slope(model, "dumped") == approx((3, 1))


def test_ratio_and_weighted_sum_of_costs(tank):
    model, p, x, filling, _ = tank
    area, time = model.cost("area", rate=x), model.cost("time", rate={filling: 1})
    model.cost("ratio", final=area / time)  # 8 - p / 2
    model.cost("sum", final=area + p * time)  # 4 p + p^2 / 4
    assert value_and_slope(model, "ratio") == approx((6.5, -0.5))
    assert value_and_slope(model, "sum") == approx((14.25, 5.5))


def test_final_reads_the_whole_of_an_earlier_cost(tank):
    model, _, x, _, _ = tank
    first = model.cost("first", rate=1, final=x)
    model.cost("second", final=first**2)  # (4 + p)^2
    assert value_and_slope(model, "second") == approx((49, 14))


def test_cost_so_far_can_be_read_at_any_time(tank):
    model, _, x, _, fills = tank
    model.cost("area", rate=x, on={fills: 10})
    path = hy.simulate(model, 4)
    assert path.state("area", [1, 2]) == approx([1, 13.75])
    assert path.sensitivity("area", "p", [1, 2]) == approx([0, 0.5])


def test_guard_may_read_a_cost(tank):
    model, _, x, _, _ = tank
    model.transition(when=model.cost("area", rate=x) >= 6, stop=True)
    model.cost("duration", final=hy.t)  # 6 / p + p / 4
    assert value_and_slope(model, "duration") == approx((2.75, 0.25 - 6 / 9))
    assert value_and_slope(model, "area") == approx((6, 0))


def test_guard_may_count_firings_through_a_cost():
    model = hy.Automaton()
    tick = model.signal("tick", hy.Jumps(0, every=model.parameter("p", 0.5)))
    model.transition(when=model.cost("count", on={model.transition(on=tick): 1}) >= 3, stop=True)
    model.cost("duration", rate=1)
    assert value_and_slope(model, "duration") == approx((1.5, 3))


@pytest.fixture
def stopping():
    """Stops at time sqrt(p) = 2, with x = p and y = p^(3/2) / 3 before y is doubled."""
    model = hy.Automaton()
    p, x, y = model.parameter("p", 4.0), model.state("x"), model.state("y")
    model.mode("running", flow={x: 2 * hy.t, y: x})
    return model, x, y, model.transition(when=x >= p, reset={y: 2 * y}, stop=True, name="stops")


def test_stop_ends_the_path(stopping):
    model = stopping[0]
    model.transition(on=model.timer("late", initial=3))
    path = hy.simulate(model, 4)
    assert path.time == approx(2)
    assert [event.name for event in path.events] == ["stops"]


def test_costs_after_a_stop_use_the_total_derivative(stopping):
    model, x, y, stops = stopping
    model.cost("running", rate=x)
    model.cost("event", on={stops: y})
    model.cost("final", final=y)
    model.cost("discount", final=sp.log(hy.t))
    assert value_and_slope(model, "running") == approx((8 / 3, 1))
    assert value_and_slope(model, "event") == approx((8 / 3, 1))
    assert value_and_slope(model, "final") == approx((16 / 3, 2))
    assert value_and_slope(model, "discount")[1] == approx(1 / 8)


def test_horizon_before_the_stop_ends_the_path(stopping):
    model = stopping[0]
    model.cost("duration", final=hy.t)
    assert value_and_slope(model, "duration", horizon=1) == (1, 0)


def test_stop_at_time_zero_still_pays_the_final_cost():
    model = hy.Automaton()
    x = model.state("x", model.parameter("p", 3.0))
    model.transition(when=x > 0, stop=True)
    model.cost("total", rate=1, final=x**2)
    assert value_and_slope(model, "total") == approx((9, 6))


def test_division_by_zero_is_an_error_that_names_the_cost():
    model = hy.Automaton()
    x = model.state("x", 1)
    model.cost("ratio", final=model.cost("area", rate=x) / model.cost("count"))
    with pytest.raises(hy.SimulationError, match=r"'ratio' \(test_costs.py, line \d+\).*division by zero"):
        hy.simulate(model, 1)
