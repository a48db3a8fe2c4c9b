"""Parts that are stepped with their own copies of upstream states, against the same model as one group."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import hyipa as hy
from hyipa.calculus import one_way
from hyipa.calculus.lowering import lower
from hyipa.engine.tables import GroupRow
from hyipa.runtime import linking_flows

TARGETS = 9


@pytest.fixture
def at_any_cost(monkeypatch):
    """So that small models will do."""
    monkeypatch.setattr(one_way, "_LEAST_GAIN", 0.01)


def add_counters(model, x, places):
    """Each adds up how far x lies above its place."""
    totals = [model.state(f"total{i}", 0) for i in range(len(places))]
    for total, place in zip(totals, places, strict=True):
        model.flow(total, sp.Max(0, x - place))
    model.cost("totals", final=sum(totals))


def patrol():
    """The agent turns at a wall that is also the edge of a target's range, and is thrown back at random."""
    model = hy.Automaton()
    speed, left, gain = (
        model.parameter("speed", 1.1),
        model.parameter("left", 1.3),
        model.parameter("gain", 2.0),
    )
    x = model.state("x", left + hy.Uniform(0, 1))
    out, back = model.mode("out", flow={x: speed}), model.mode("back", flow={x: -speed})
    model.transition(out, back, when=x >= 11)
    model.transition(back, out, when=x <= left)
    model.transition(back, out, rate=0.05, reset={x: x * hy.Uniform(0.8, 1)})
    levels = []
    for i in range(TARGETS):
        target = model.component(f"target{i}")
        levels.append(level := target.state("level", 1.0))
        rate = 0.23 - gain * sp.Max(0, 1 - (x - (i + 2)) ** 2 / 4)
        rising, cleared = target.mode("rising", flow={level: rate}), target.mode("cleared")
        target.transition(rising, cleared, when=level <= 0)
        target.transition(cleared, rising, when=rate > 0, reset={level: x / 100})
    model.cost("uncertainty", rate=sum(levels))
    return model


def balanced():
    """Only its switches keep x from running away, so a copy that missed them would soon be lost."""
    model = hy.Automaton()
    x, edge = model.state("x", 0), model.parameter("edge", 1.0)
    up, down = model.mode("up", flow={x: x + 2}), model.mode("down", flow={x: x - 2})
    model.transition(up, down, when=x >= edge)
    model.transition(down, up, when=x <= -edge)
    add_counters(model, x, np.linspace(-0.93, 0.87, TARGETS))
    return model


def copies_in(model):
    return len(one_way.Split(lower(model._declared, {})).originals)


@pytest.mark.parametrize("declare", [patrol, balanced])
def test_the_parts_follow_the_path_of_the_whole(declare, monkeypatch, at_any_cost):
    model = declare()
    assert copies_in(model) == TARGETS
    paths = [hy.simulate(model, 100, rng=seed) for seed in range(3)]
    monkeypatch.setattr(one_way, "FEWEST_PARTS", 1000)
    model = declare()
    assert copies_in(model) == 0
    for seed, path in enumerate(paths):
        whole = hy.simulate(model, 100, rng=seed)
        assert [(e.name, e.kind) for e in path.events] == [(e.name, e.kind) for e in whole.events]
        for ours, theirs in zip(path.events, whole.events, strict=True):
            assert ours.time == pytest.approx(theirs.time, abs=1e-10)
            assert ours.time_gradient == pytest.approx(theirs.time_gradient, abs=1e-8)
        for name, cost in whole.costs.items():
            assert path.costs[name] == pytest.approx(cost, rel=1e-10)
            assert path.gradient[name] == pytest.approx(whole.gradient[name], rel=1e-9)
        times = np.linspace(0, 100, 7)
        assert path.state("x", times) == pytest.approx(whole.state("x", times), abs=1e-10)


def test_copies_that_events_renew_keep_their_accuracy_at_a_loose_rtol(at_any_cost):
    """Each swing from -edge to edge takes log((2 + edge) / (2 - edge))."""
    path = hy.simulate(balanced(), 20, rtol=1e-3)
    turns = [event.time for event in path.events if "up" in event.name]
    assert turns == pytest.approx(np.log(1.5) + np.log(3) * np.arange(18), abs=1e-9)


@pytest.mark.parametrize("speed", [3, 1e7])
def test_like_groups_that_share_a_room_keep_their_own_series(speed, monkeypatch):
    """Each x follows a level that one clock switches for all, and its cost is the integral of x² exp(x)."""
    monkeypatch.setattr(linking_flows, "LEAST_SPARED", 1)
    model, total = hy.Automaton(), 0
    level, clock = model.state("level", 1), model.timer("clock", initial=model.parameter("when", 1.0))
    model.transition(on=clock, reset={level: 0})
    for i in range(3):
        x, area = model.state(f"x{i}", 0), model.state(f"area{i}", 0)
        model.flow(x, speed * (i + 2) * (level - x))
        model.flow(area, x**2 * sp.exp(x))
        total += area
    model.cost("area", final=total)
    path = hy.simulate(model, 2)
    assert len({row["room"] for row in path._job.program.linked.arena.rows[GroupRow] if row["kept"]}) == 1
    tops = 1 - np.exp(-speed * np.arange(2, 5.0))
    ends = tops * np.exp(-speed * np.arange(2, 5.0))
    # The decay adds the integral of x exp(x) / rate from its end to its top, and both move with `when`.
    slopes = tops * np.exp(tops) - ends * np.exp(ends) * ends / tops
    assert path.gradient["area"]["when"] == pytest.approx(sum(slopes), rel=1e-9)


def test_parts_that_read_an_oscillator_have_the_closed_form():
    model = hy.Automaton()
    size, places = model.parameter("size", 1.5), np.linspace(0.05, 1.4, 24)
    x, v = model.state("x", 0), model.state("v", size)
    model.mode("swinging", flow={x: v, v: -x})
    add_counters(model, x, places)
    assert copies_in(model) == 2 * 23
    path = hy.simulate(model, 20 * np.pi)
    half_arcs = np.arccos(places / 1.5)
    assert path.costs["totals"] == pytest.approx(
        20 * sum(1.5 * np.sin(half_arcs) - places * half_arcs), 1e-11
    )
    assert path.gradient["totals"]["size"] == pytest.approx(20 * sum(np.sin(half_arcs)), 1e-11)


@pytest.mark.parametrize(
    "flows",
    [
        pytest.param(lambda m, x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 3 * z), id="chaos"),
        pytest.param(lambda m, x, y, z: (y, x - x**3 + sp.sin(hy.t), 0), id="forced chaos"),
        pytest.param(lambda m, x, y, z: (y, z, abs(x) - y - 0.6 * z - 1), id="chaos by a kink"),
        pytest.param(lambda m, x, y, z: (x - 2 * sp.sign(x), 0, 0), id="a relay"),
        pytest.param(lambda m, x, y, z: (-m.delayed("past", x, 1.0), 0, 0), id="a delay"),
    ],
)
def test_states_whose_copies_might_stray_are_not_copied(flows, at_any_cost):
    model = hy.Automaton()
    states = [model.state(name, 0.5) for name in "xyz"]
    model.mode("moving", flow=dict(zip(states, flows(model, *states), strict=True)))
    add_counters(model, states[0], np.linspace(0.1, 0.9, TARGETS))
    assert copies_in(model) == 0


def test_what_is_skipped_of_a_jacobian_is_not_missed():
    model = hy.Automaton()
    a, x, y = model.parameter("a", 1.3), model.state("x", 0.1), model.state("y", 0)
    flows = [
        1 / sp.sqrt(a + sp.sin(x) ** 2),
        sp.Max(0, sp.sin(a * x)) * sp.Max(0, sp.cos(x + y)) - sp.tanh(a * y),
    ]
    model.mode("moving", flow=dict(zip([x, y], flows, strict=True)))
    model.cost("y", final=y)
    rates = sp.lambdify([hy.t, [x, y], a], flows)

    def end(value):
        return solve_ivp(rates, (0, 12), [0.1, 0], "DOP853", args=[value], rtol=1e-12, atol=1e-13).y[1, -1]

    slope = (end(1.3001) - end(1.2999)) / 2e-4
    assert hy.simulate(model, 12).gradient["y"]["a"] == pytest.approx(slope, rel=1e-4)
