"""Timers: rates, restarts, cancellation, concurrent instances and carried values."""

import math

import numpy as np
import pytest
from pytest import approx

import hyipa as hy


def firings(path, name):
    """One row for each firing: its time and its derivative in p."""
    return np.array([(e.time, e.time_gradient["p"]) for e in path.events if e.name == name]).reshape(-1, 2)


def at(model, *times):
    return model.signal(f"at {times}", hy.Trace([0, *times], range(len(times) + 1)))


@pytest.fixture
def model():
    return hy.Automaton()


@pytest.fixture
def p(model):
    return model.parameter("p", 2.0)


def test_timer_with_an_initial_value_counts_down_and_expires_once(model, p):
    model.transition(on=model.timer("clock", rate=p, initial=p**3), name="rings")
    path = hy.simulate(model, 20)
    assert firings(path, "rings") == approx(np.array([[4, 4]]))
    assert path.state("clock", [0, 1, 3, 5]) == approx([8, 6, 2, 0])
    assert path.sensitivity("clock", "p", [0, 1, 3, 5]) == approx([12, 11, 9, 0])


def test_timer_without_an_initial_value_waits_to_be_started(model, p):
    model.transition(on=model.timer("clock"), name="rings")
    assert not hy.simulate(model, 20).events


def test_rate_may_depend_on_state(model, p):
    x = model.state("x", 1)
    model.mode("growing", flow={x: p * x})
    model.transition(on=model.timer("work", rate=x, initial=3), name="done")
    # The timer expires at log(1 + 3 p) / p.
    expected = [[math.log(7) / 2, 3 / 14 - math.log(7) / 4]]
    assert firings(hy.simulate(model, 2), "done") == approx(np.array(expected))


def test_rate_may_depend_on_mode_and_pauses_in_modes_not_listed(model, p):
    slow, paused, fast = (model.mode(name) for name in ("slow", "paused", "fast"))
    model.transition(slow, paused, when=hy.t >= p)
    model.transition(paused, fast, when=hy.t >= 5)
    model.transition(on=model.timer("work", rate={slow: 1, fast: 4}, initial=10), name="done")
    path = hy.simulate(model, 20)
    assert firings(path, "done") == approx(np.array([[7, -0.25]]))
    assert (path.state("work", 4), path.sensitivity("work", "p", 4)) == approx((8, -1))


def test_starting_again_restarts(model, p):
    clock = model.timer("clock")
    model.transition(on=at(model, 1, 2.5), start={clock: p})
    model.transition(on=clock, name="rings")
    assert firings(hy.simulate(model, 20), "rings") == approx(np.array([[4.5, 1]]))


def test_timer_that_restarts_itself_accumulates_its_derivative(model, p):
    clock = model.timer("clock", initial=hy.Exponential(mean=p))
    model.transition(on=clock, start={clock: hy.Exponential(mean=p)}, name="rings")
    times, slopes = firings(hy.simulate(model, 200, rng=1), "rings").T
    assert 60 < len(times) < 140
    assert slopes == approx(times / 2)


@pytest.mark.parametrize("concurrent", [False, True])
def test_cancel_drops_everything_pending_and_allows_a_new_start(model, p, concurrent):
    clock = model.timer("clock", concurrent=concurrent)
    model.transition(on=at(model, 1, 1.5, 6), start={clock: p})
    model.transition(on=at(model, 2), cancel=[clock])
    model.transition(on=clock, name="rings")
    path = hy.simulate(model, 20)
    assert firings(path, "rings") == approx(np.array([[8, 1]]))
    assert (path.state("clock", 2.5), path.sensitivity("clock", "p", 2.5)) == (0, 0)


def test_timer_started_at_zero_expires_in_the_same_instant(model, p):
    clock = model.timer("clock")
    model.transition(on=hy.rises(hy.t - p**2), start={clock: 0})
    model.transition(on=clock, name="rings")
    assert firings(hy.simulate(model, 20), "rings") == approx(np.array([[4, 4]]))


def test_guard_and_cost_may_read_a_timer(model, p):
    clock = model.timer("clock", initial=3 * p)
    model.transition(on=hy.falls(clock - p), name="warns")
    model.cost("area", rate=clock)  # 9 p^2 / 2
    path = hy.simulate(model, 20)
    assert firings(path, "warns") == approx(np.array([[4, 2]]))
    assert (path.costs["area"], path.gradient["area"]["p"]) == approx((18, 18))


def test_concurrent_instances_overtake_and_carry_their_own_values(model, p):
    trip = model.timer("trip", concurrent=True)
    load, delivered = model.carried("load", trip), model.state("delivered")
    model.transition(on=at(model, 1, 2, 3), start={trip: p * hy.Sequence([4, 1, 2])}, carry={load: p * hy.t})
    model.transition(on=trip, reset={delivered: load}, name="arrives")
    path = hy.simulate(model, 20)
    assert firings(path, "arrives") == approx(np.array([[4, 1], [7, 2], [9, 4]]))
    assert path.state("delivered", [5, 8, 10]) == approx([4, 6, 2])
    assert path.sensitivity("delivered", "p", [5, 8, 10]) == approx([2, 3, 1])
    assert path.state("trip", [0.5, 1.5, 2.5, 5, 8, 10]) == approx([0, 7.5, 1.5, 2, 1, 0])
    assert path.sensitivity("trip", "p", [0.5, 1.5, 2.5, 5, 8, 10]) == approx([0, 4, 1, 2, 4, 0])


def test_carried_value_moves_with_the_time_of_its_start(model, p):
    trip = model.timer("trip", concurrent=True)
    stamp = model.carried("stamp", trip)
    model.transition(on=hy.rises(hy.t - p), start={trip: 1}, carry={stamp: hy.t**2})
    model.cost("total", on={model.transition(on=trip): stamp})
    path = hy.simulate(model, 20)
    assert (path.costs["total"], path.gradient["total"]["p"]) == approx((4, 4))


def test_concurrent_instances_share_a_varying_rate(model, p):
    trip = model.timer("trip", rate=2 * p * hy.t, concurrent=True)
    model.transition(on=at(model, 1, 2), start={trip: 16})
    model.transition(on=trip, name="arrives")
    times = np.sqrt(np.array([1, 4]) + 16 / 2)
    assert firings(hy.simulate(model, 20), "arrives") == approx(np.column_stack([times, -2 / times]))


def test_instances_due_together_each_expire(model):
    trip = model.timer("trip", concurrent=True)
    model.transition(on=at(model, 1, 2, 3), start={trip: 5 - hy.t})
    model.cost("arrivals", on={model.transition(on=trip): 1})
    assert hy.simulate(model, 20).costs["arrivals"] == 3


def test_thousands_of_instances_pend_at_once(model, p):
    starts, lengths = np.arange(1, 5001), np.random.default_rng(1).uniform(3000, 9000, 5000)
    trip = model.timer("trip", concurrent=True)
    sent = model.carried("sent", trip)
    tick = model.signal("tick", hy.Trace(np.arange(5001), np.zeros(5001)))
    model.transition(on=tick, start={trip: p * hy.Sequence(lengths)}, carry={sent: hy.t})
    model.cost("travel", on={model.transition(on=trip, name="arrives"): hy.t - sent})
    path = hy.simulate(model, 30_000)
    order = np.argsort(starts + 2 * lengths)
    assert firings(path, "arrives") == approx(np.column_stack([starts + 2 * lengths, lengths])[order])
    assert path.costs["travel"] == approx(2 * lengths.sum())
    assert path.gradient["travel"]["p"] == approx(lengths.sum())


def test_pending_instances_do_not_leak_into_the_next_path(model, p):
    trip = model.timer("trip", concurrent=True)
    model.transition(on=model.signal("tick", hy.Jumps(0, every=1)), start={trip: 50.25})
    model.cost("arrivals", on={model.transition(on=trip): 1})
    assert hy.estimate(model, 60.5, paths=4, workers=1).costs["arrivals"].samples.tolist() == [10] * 4


def test_negative_duration_during_a_run_is_an_error(model, p):
    clock = model.timer("clock")
    model.transition(on=at(model, 1), start={clock: -p})
    with pytest.raises(hy.SimulationError, match=r"t = 1.*'clock'.*p = 2"):
        hy.simulate(model, 20)
