"""Components run in parallel, read each other and synchronise on transitions."""

import numpy as np
import pytest
from pytest import approx

import hyipa as hy


def add_tank(model, name, size, inflow):
    tank = model.component(name)
    capacity, x = tank.parameter("size", size), tank.state("x")
    filling, full = tank.mode("filling", flow={x: inflow}), tank.mode("full")
    fills = tank.transition(filling, full, when=x >= capacity, name="fills")
    tank.cost("filling", rate={filling: 1})
    return tank.output("spill", {full: inflow}), full, fills


def test_names_get_the_prefix_and_each_component_has_its_own_mode():
    model = hy.Automaton()
    add_tank(model, "a", 1.0, 1)
    add_tank(model, "b", 6.0, 2)
    path = hy.simulate(model, 9, parameters={"b.size": 8})
    assert [(event.time, event.name) for event in path.events] == [(1, "a.fills"), (4, "b.fills")]
    assert (path.state("a.mode", 2), path.state("b.mode", 2)) == ("a.full", "b.filling")
    assert path.state("b.x", 2) == approx(4)
    assert path.gradient["b.filling"] == approx({"a.size": 0, "b.size": 0.5})


def test_components_nest():
    model = hy.Automaton()
    add_tank(model.component("plant"), "a", 3.0, 2)
    assert hy.simulate(model, 9).gradient["plant.a.filling"] == approx({"plant.a.size": 0.5})


def test_perturbation_travels_down_a_cascade_of_outputs():
    model, inflow = hy.Automaton(), 2
    for i in range(12):
        inflow, _, _ = add_tank(model, f"tank{i}", 1.0 + i, inflow)
    path = hy.simulate(model, 100)
    assert [path.costs[f"tank{i}.filling"] for i in range(12)] == approx(np.cumsum(np.arange(1, 13)) / 2)
    jacobian = np.array([list(row.values()) for row in path.gradient.values()])
    assert jacobian == approx(np.tril(np.full((12, 12), 0.5)))


def test_guard_may_read_the_modes_of_other_components():
    model = hy.Automaton()
    (_, a_full, _), (_, b_full, _) = add_tank(model, "a", 1.0, 1), add_tank(model, "b", 6.0, 2)
    model.transition(when=a_full.active & b_full.active, stop=True)
    last = hy.simulate(model, 9).events[-1]
    assert (last.time, last.kind) == (3, "induced")
    assert last.time_gradient == approx({"a.size": 0, "b.size": 0.5})


def test_firing_moves_one_transition_in_each_component():
    model = hy.Automaton()
    _, _, fills = add_tank(model, "a", 3.0, 2)
    for name in "bc":
        listener = model.component(name)
        listener.transition(on=fills, name="first")
        listener.transition(on=fills, name="second")
    events = hy.simulate(model, 9).events
    assert [event.name for event in events] == ["a.fills", "b.first", "c.first"]
    assert [event.time_gradient["a.size"] for event in events] == approx([0.5] * 3)


@pytest.mark.parametrize("source", ["timer", "signal"])
def test_expiry_or_jump_moves_one_transition_in_each_component(source):
    model = hy.Automaton()
    event = model.timer("e", initial=1) if source == "timer" else model.signal("e", hy.Trace([0, 1], [0, 1]))
    for name in "bc":
        listener = model.component(name)
        listener.transition(on=event, name="first")
        listener.transition(on=event, name="second")
    assert [e.name for e in hy.simulate(model, 9).events if e.name != "e"] == ["b.first", "c.first"]


def test_firing_is_lost_on_a_component_in_another_mode():
    model = hy.Automaton()
    _, _, fills = add_tank(model, "a", 1.0, 1)
    listener = model.component("b")
    asleep, awake = listener.mode("asleep"), listener.mode("awake")
    listener.transition(asleep, awake, when=hy.t >= 2, name="wakes")
    listener.transition(awake, on=fills, name="hears")
    assert [event.name for event in hy.simulate(model, 9).events] == ["a.fills", "b.wakes"]


def test_component_may_reset_a_state_and_start_a_timer_of_another():
    model = hy.Automaton()
    p = model.parameter("p", 2.0)
    a, b = model.component("a"), model.component("b")
    x, clock = a.state("x"), a.timer("clock")
    a.mode("running", flow={x: 1})
    a.transition(on=clock, stop=True)
    b.transition(on=hy.rises(x - p), reset={x: 10}, start={clock: p})
    model.cost("end", final=x + hy.t)  # 10 + 3 p
    path = hy.simulate(model, 9)
    assert (path.costs["end"], path.gradient["end"]["p"]) == approx((16, 3))


def test_twin_components_draw_independently():
    model = hy.Automaton()
    a, b = (model.component(name).signal("u", hy.Jumps(hy.Normal(0, 1), every=1)) for name in "ab")
    model.cost("product", rate=a * b)
    assert hy.simulate(model, 10_000, rng=1).costs["product"] == approx(0, abs=400)
