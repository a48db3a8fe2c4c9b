"""Rates that change while something waits: followed, warned of, or refused when negative."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import integrate, linalg

import hyipa as hy
from hyipa import blocks


@pytest.fixture
def model():
    return hy.Automaton()


def covers(found, right):
    return abs(found.mean - right) <= 4 * found.stderr < 0.2 * abs(right)


def test_a_chain_whose_rates_read_time_solves_the_forward_equation(model):
    def generator(a, time):
        return [[-a * time - 1, a * time, 1], [time, -time, 0], [0, 0, 0]]

    def mean_area(a):
        def forward(time, y):
            return [*(y[:3] @ np.array(generator(a, time))), y[:3] @ [0, 1, 3]]

        return integrate.solve_ivp(forward, (0, 2), [1, 0, 0, 0], rtol=1e-10, atol=1e-12).y[3, -1]

    chain = hy.MarkovModulated([0, 1, 3], generator(model.parameter("a", 2.0), hy.t))
    model.cost("area", rate=model.signal("u", chain))
    result = hy.estimate(model, 2, paths=40_000, rng=1)
    assert covers(result.costs["area"], mean_area(2))
    assert covers(result.gradient["area"]["a"], (mean_area(2.001) - mean_area(1.999)) / 0.002)


def test_a_chain_follows_a_signal_that_starts_at_zero(model):
    load = model.signal("load", hy.Trace([0, 1], [0, 2]))
    model.cost("down", final=model.signal("u", hy.MarkovModulated([0, 1], [[-load, load], [1, -1]])))
    right = linalg.expm(0.5 * np.array([[-2, 2], [1, -1]]))[0, 1]
    assert covers(hy.estimate(model, 1.5, paths=10_000, rng=1).costs["down"], right)


def test_chances_that_jump_put_the_gradient_in_doubt(model):
    load, a = model.signal("load", hy.Trace([0, 1], [1, 5])), model.parameter("a", 1.0)
    model.signal("u", hy.MarkovModulated([0, 1, 2], [[-a - load, a, load], [0, 0, 0], [0, 0, 0]]))
    with pytest.warns(hy.IPAWarning, match="chances that jump"):
        hy.simulate(model, 9, rng=1)


def test_the_log_of_a_chain_with_changing_rates_replays(model):
    wear = model.state("wear", 0.5)
    model.flow(wear, model.parameter("a", 1.0))
    model.cost("down", rate=model.signal("u", hy.MarkovModulated([0, 1], [[-wear, wear], [2, -2]])))
    path = hy.simulate(model, 5, rng=1)
    assert len(path.events) > 3
    assert hy.derive(model).run(path.to_pandas(), 5).gradient["down"]["a"] == approx(
        path.gradient["down"]["a"]
    )


def ticking(model, duration):
    clock = model.timer("clock", initial=duration)
    return model.transition(on=clock, start={clock: duration})


FROZEN = {
    "signal": lambda m, r: ticking(m, hy.Exponential(rate=r)),
    "mean": lambda m, r: ticking(m, hy.Exponential(mean=1 / r)),
    "time": lambda m, r: ticking(m, hy.Exponential(rate=1 + hy.t)),
    "from zero": lambda m, r: ticking(m, hy.Exponential(rate=r - 1)),
    "output": lambda m, r: blocks.arrivals(m, "source", hy.Exponential(rate=m.output("y", sp.Min(r, 2)))),
    "holding time": lambda m, r: m.signal("u", hy.Jumps(1, every=hy.Exponential(rate=r))),
    "off time": lambda m, r: m.signal("u", hy.OnOff(1, on=0.01, off=hy.Exponential(rate=r))),
    "service": lambda m, r: blocks.Queue(m, "q", hy.Exponential(rate=r), initial=20),
}


@pytest.mark.parametrize("case", FROZEN)
def test_a_rate_that_changes_after_its_draw_is_warned_of(model, case):
    FROZEN[case](model, model.signal("r", hy.Trace([0, 2], [1, 3])))
    with pytest.warns(hy.ModelWarning, match=r"test_changing_rates.py.*rate=.*Exponential\(mean=1\)"):
        hy.simulate(model, 4, rng=1)


def test_a_long_path_is_warned_of_a_frozen_rate(model):
    rate = model.signal("r", hy.OnOff(3, 1, on=1, off=1))
    model.cost("count", on={ticking(model, hy.Exponential(rate=rate)): 1})
    with pytest.warns(hy.ModelWarning, match="keeps the rate"):
        hy.steady_state(model, 1000, rng=1)


def test_a_rate_that_changes_past_the_horizon_is_no_fault(model):
    rate = model.signal("r", hy.Trace([0, 2], [1, 3]))
    model.cost("count", on={ticking(model, hy.Exponential(rate=rate)): 1})
    assert covers(hy.estimate(model, 2, paths=2000, rng=1).costs["count"], 2)


def test_a_clock_that_is_restarted_at_each_change_is_no_fault(model):
    rate = model.signal("r", hy.Trace([0, 2], [1, 3]))
    model.cost("count", on={ticking(model, hy.Exponential(rate=rate)): 1})
    model.transition(on=rate, start={"clock": hy.Exponential(rate=rate)})
    assert covers(hy.estimate(model, 4, paths=2000, rng=1).costs["count"], 8)


@pytest.mark.parametrize("by_follower", [False, True])
def test_gillespies_method_is_no_fault(model, by_follower):
    n = model.state("n", 1)
    clock = model.timer("clock", initial=hy.Exponential(rate=n))
    start = None if by_follower else {clock: hy.Exponential(rate=n + 1)}
    birth = model.transition(on=clock, reset={n: n + 1}, start=start)
    if by_follower:
        model.transition(on=birth, start={clock: hy.Exponential(rate=n)})
    model.cost("n", final=n)
    assert covers(hy.estimate(model, 1, paths=4000, rng=1).costs["n"], math.e)


@pytest.mark.parametrize("run", [hy.simulate, lambda *given: hy.estimate(*given, paths=4, rng=1)])
@pytest.mark.parametrize(
    ("rate", "time"),
    [
        (lambda m: m.parameter("k", -1.0), 0),
        (lambda m: m.signal("r", hy.Trace([0, 2, 3], [1, -1, 1])), 2),
        (lambda m: 2 - hy.t, 2),
        (lambda m: (hy.t - 2) ** 2 - 0.01, 1.9),
    ],
)
def test_a_negative_rate_stops_the_path(model, run, rate, time):
    model.transition(on=model.timer("clock", rate=rate(model), initial=99))
    with pytest.raises(hy.SimulationError, match=r"'clock' \(test_changing_rates.py.*negative") as raised:
        run(model, 5)
    assert raised.value.time == approx(time, abs=1e-6)


def test_a_negative_number_is_refused_as_a_rate(model):
    with pytest.raises(hy.ModelError, match="has the rate -2"):
        model.timer("clock", rate=-2)


def test_one_negative_rate_of_a_chain_stops_the_path(model):
    small, large = (1 - hy.t) / 1000, hy.t / 1000
    model.signal("u", hy.MarkovModulated([0, 1, 2], [[-small - large, small, large], [0, 0, 0], [0, 0, 0]]))
    with pytest.raises(hy.SimulationError, match=r"'u'.*negative") as raised:
        hy.simulate(model, 5, rng=1)
    assert raised.value.time == approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda m: 1e8 * (1 + sp.cos(hy.t)), 1e8 * (20 + math.sin(20))),
        (lambda m: 1e8 * hy.t**2 - 6e8 * hy.t + 9e8, 1e8 * (17**3 + 27) / 3),
        (lambda m: sp.Max(0, 2 - hy.t), 2),
        (lambda m: m.signal("r", hy.Trace([0, 1, 2], [3, 0.3 - 0.1 - 0.2, 0])), 3),
    ],
)
def test_a_rate_may_reach_zero(model, rate, area):
    model.timer("clock", rate=rate(model), initial=2 * area)
    assert hy.simulate(model, 20).state("clock") == approx(area)


def test_a_rate_may_be_negative_for_no_time_or_while_its_timer_is_idle(model):
    n = model.state("n", 1)
    dips = model.transition(on=model.timer("once", rate=2 - hy.t, initial=1.5), reset={n: -1})
    model.transition(on=dips, reset={n: 2})
    model.timer("clock", rate=n, initial=10)
    assert hy.simulate(model, 4).state("clock") == approx(3)


def test_a_rate_that_moves_only_at_later_settings_is_warned_of(model):
    growth, rate = model.parameter("growth", 0.0), model.state("rate", 1)
    model.flow(rate, growth)
    model.cost("count", on={blocks.arrivals(model, "source", hy.Exponential(rate=rate)): 1})
    for seed in range(9):
        hy.estimate(model, 1, paths=32, rng=seed, workers=1)
    with pytest.warns(hy.ModelWarning, match="changes during the wait"):
        hy.estimate(model, 1, paths=32, rng=1, workers=1, parameters={"growth": 5})
