"""When a transition fires, in what order, and what kind of event it is."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


@pytest.fixture
def model():
    return hy.Automaton()


def names(path):
    return [event.name for event in path.events]


def times_of(path, name):
    return [event.time for event in path.events if event.name == name]


def test_condition_that_holds_at_the_start_fires_at_time_zero(model):
    x = model.state("x", 3)
    model.transition(when=x > 0, reset={x: x - 1}, name="steps")
    path = hy.simulate(model, 1)
    assert times_of(path, "steps") == [0, 0, 0]
    assert path.state("x", 0) == 0


@pytest.mark.parametrize("power", [0, 1, 2, 5])
@pytest.mark.parametrize(("direction", "end"), [(1, 1), (-1, 0)])
@pytest.mark.parametrize("relation", [sp.Le, sp.Lt])
def test_first_nonzero_derivative_decides_on_a_boundary(model, relation, direction, end, power):
    x = model.state("x")
    model.mode("moving", flow={x: direction * hy.t**power})
    model.transition(when=relation(x, 0), stop=True)
    assert hy.simulate(model, 1).time == end


@pytest.mark.parametrize(("relation", "end"), [(sp.Le, 0), (sp.Lt, 1), (sp.Eq, 0), (sp.Ne, 1)])
def test_state_resting_on_a_boundary_meets_only_a_closed_condition(model, relation, end):
    model.transition(when=relation(model.state("x"), 0), stop=True)
    assert hy.simulate(model, 1).time == end


def test_ball_that_has_just_bounced_does_not_bounce_again(model):
    e, h, v = model.parameter("e", 0.5), model.state("h", 1), model.state("v")
    model.mode("flying", flow={h: v, v: -2}, invariant=h >= 0)
    model.transition(when=h <= 0, reset={v: -e * v})
    events = hy.simulate(model, 2.6).events  # at 1, 1 + 2 e and 1 + 2 e + 2 e^2
    assert [event.time for event in events] == approx([1, 2, 2.5])
    assert [event.time_gradient["e"] for event in events] == approx([0, 2, 4])


@pytest.mark.parametrize(
    ("edge", "turns"), [(hy.rises, [2, 4]), (hy.falls, [1, 3]), (hy.crosses, [1, 2, 3, 4])]
)
def test_edge_by_flow(model, edge, turns):
    model.transition(on=edge(sp.sin(model.parameter("w", 2.0) * hy.t)))
    events, expected = hy.simulate(model, 7).events, np.array(turns) * math.pi / 2
    assert [event.time for event in events] == approx(expected)
    assert [event.time_gradient["w"] for event in events] == approx(-expected / 2)


@pytest.mark.parametrize(("edge", "times"), [(hy.rises, [3]), (hy.falls, [2]), (hy.crosses, [2, 3])])
def test_edge_by_jump_ignores_the_starting_sign(model, edge, times):
    model.transition(on=edge(model.signal("u", hy.Trace([0, 1, 2, 3], [1, 2, -1, 5]))), name="edge")
    assert times_of(hy.simulate(model, 4), "edge") == times


def test_edge_belongs_to_its_transition_alone(model):
    edge = hy.rises(hy.t - 1)
    model.transition(on=edge, name="first")
    model.transition(on=edge, name="second")
    assert names(hy.simulate(model, 2)) == ["first", "second"]


def test_edge_still_fires_after_an_earlier_transition_undoes_it(model):
    x = model.state("x")
    model.mode("rising", flow={x: 1})
    model.transition(when=x >= 1, reset={x: 0}, name="wraps")
    model.transition(on=hy.rises(x - 1), name="notices")
    assert names(hy.simulate(model, 2.5)) == ["wraps", "notices"] * 2


def test_edge_fires_at_most_once_an_instant(model):
    x = model.state("x", -1)
    model.transition(on=model.timer("wait", initial=1), reset={x: 1}, name="kicks")
    model.transition(on=hy.crosses(x), reset={x: -x}, name="flips")
    path = hy.simulate(model, 2)
    assert names(path) == ["kicks", "flips"]
    assert path.state("x") == -1


def test_edge_passed_in_another_mode_is_not_remembered(model):
    early, late = model.mode("early"), model.mode("late")
    model.transition(early, late, when=hy.t >= 2, name="switches")
    model.transition(late, on=hy.rises(hy.t - 1), name="notices")
    assert names(hy.simulate(model, 3)) == ["switches"]


def test_when_is_tested_at_the_moment_of_on(model):
    tick = model.signal("tick", hy.Jumps(0, every=1))
    model.transition(on=tick, when=(hy.t > 1.5) & (hy.t < 3.5), name="inside")
    model.transition(on=model.timer("early", initial=0.5), when=hy.t > 0.7, name="missed")
    path = hy.simulate(model, 5)
    assert (times_of(path, "inside"), times_of(path, "missed")) == ([2, 3], [])


def test_equality_on_a_moving_quantity_is_a_crossing(model):
    model.transition(when=sp.Eq(sp.cos(hy.t), model.parameter("p", 0.5)))
    events = hy.simulate(model, 6).events
    assert [event.time for event in events] == approx([math.pi / 3, 5 * math.pi / 3])
    assert [event.time_gradient["p"] for event in events] == approx([-2 / 3**0.5, 2 / 3**0.5])


def test_equality_on_a_counter_is_a_plain_condition(model):
    n = model.state("n")
    model.transition(on=model.signal("tick", hy.Jumps(0, every=1)), reset={n: n + 1})
    model.transition(when=sp.Eq(n, 3), stop=True)
    assert hy.simulate(model, 9).time == 3


@pytest.mark.parametrize(("join", "time", "slopes"), [(sp.And, 2, [0, 1]), (sp.Or, 1, [1, 0])])
def test_compound_guard_moves_with_the_part_that_decides(model, join, time, slopes):
    a, b = model.parameter("a", 1.0), model.parameter("b", 2.0)
    model.transition(when=join(hy.t >= a, hy.t >= b), stop=True)
    (event,) = hy.simulate(model, 9).events
    assert (event.time, *event.time_gradient.values()) == approx((time, *slopes))


def test_transitions_fire_in_the_order_declared_each_seeing_the_last(model):
    x = model.state("x", 1)
    model.transition(when=(hy.t >= 1) & (x < 3), reset={x: 5 * x}, name="multiplies")
    model.transition(when=(hy.t >= 1) & (x < 3), reset={x: 100}, name="is disabled")
    model.transition(when=(hy.t >= 1) & (x < 6), reset={x: x + 2}, name="adds")
    path = hy.simulate(model, 2)
    assert (names(path), path.state("x")) == (["multiplies", "adds"], 7)


def test_order_declared_holds_across_timers_signals_and_conditions(model):
    x = model.state("x")
    clock, u = model.timer("clock", initial=1), model.signal("u", hy.Trace([0, 1], [0, 1]))
    model.transition(when=(hy.t >= 1) & (x < 1), reset={x: 10 * x + 1})
    model.transition(on=u, reset={x: 10 * x + 2})
    model.transition(on=clock, reset={x: 10 * x + 3})
    assert hy.simulate(model, 2).state("x") == 123


def test_one_expiry_does_not_move_a_component_twice(model):
    a, b, c = (model.mode(name) for name in "abc")
    clock = model.timer("clock", initial=1)
    model.transition(a, b, on=clock)
    model.transition(b, c, on=clock)
    assert hy.simulate(model, 2).state("mode") == "b"


def test_right_hand_sides_see_the_state_before_the_transition(model):
    x, y, clock = model.state("x", 1), model.state("y", model.parameter("p", 5.0)), model.timer("clock")
    model.transition(on=hy.rises(hy.t - 1), reset={x: y, y: x}, start={clock: y})
    path = hy.simulate(model, 2)
    assert [path.state(name, 1) for name in ("x", "y", "clock")] == approx([5, 1, 5])
    assert [path.sensitivity(name, "p", 1) for name in ("x", "y", "clock")] == approx([1, 0, 1])


def test_every_term_of_the_jump_rule(model):
    p, x = model.parameter("p", 2.0), model.state("x")
    before, after = model.mode("before", flow={x: p}), model.mode("after", flow={x: -3})
    model.transition(before, after, when=x + hy.t >= p**2 + 2, reset={x: x**2 + p * hy.t}, name="jumps")
    tau = (p**2 + 2) / (p + 1)
    end = (p * tau) ** 2 + p * tau - 3 * (5 - tau)
    path = hy.simulate(model, 5)
    assert path.events[0].time_gradient["p"] == approx(float(tau.diff(p).subs(p, 2)))
    assert path.state("x") == approx(float(end.subs(p, 2)))
    assert path.sensitivity("x", "p") == approx(float(end.diff(p).subs(p, 2)))


@pytest.mark.parametrize(
    "trigger",
    [
        lambda model: {"on": model.timer("clock", initial=2)},
        lambda model: {"on": model.signal("u", hy.Trace([0, 2], [0, 1]))},
        lambda model: {"on": hy.rises(hy.t - 2)},
        lambda model: {"when": hy.t >= 2, "stop": True},
    ],
    ids=["timer", "signal", "edge", "condition"],
)
def test_event_due_at_the_horizon_fires_and_the_path_is_right_continuous(model, trigger):
    x = model.state("x")
    model.transition(reset={x: 1}, **trigger(model))
    model.cost("end", final=x)
    path = hy.simulate(model, 2)
    assert path.costs["end"] == 1
    assert path.state("x", [2 - 1e-9, 2]).tolist() == [0, 1]


def test_kinds_of_event(model):
    p, x = model.parameter("p", 3.0), model.state("x")
    u, delay = model.signal("u", hy.Trace([0, 1], [0, 2])), model.timer("delay")
    idle, busy, done = model.mode("idle"), model.mode("busy", flow={x: u}), model.mode("done")
    model.transition(idle, busy, when=u > 1, name="starts")
    fills = model.transition(busy, done, when=x >= p, start={delay: 1}, name="fills")
    model.transition(on=fills, name="echoes")
    model.transition(on=delay, name="follows")
    assert [(e.name, e.kind, e.time, e.time_gradient["p"]) for e in hy.simulate(model, 9).events] == [
        ("u", "exogenous", 1, 0),
        ("starts", "induced", 1, 0),
        ("fills", "endogenous", 2.5, 0.5),
        ("echoes", "induced", 2.5, 0.5),
        ("follows", "induced", 3.5, 0.5),
    ]


def test_leaving_an_invariant_names_the_mode_the_time_and_the_values(model):
    x = model.state("x")
    model.mode("filling", flow={x: 2}, invariant=x <= model.parameter("cap", 3.0))
    with pytest.raises(
        hy.SimulationError, match=r"t = 1.5.*'filling'.*test_firing.py.*cap = 3, x = 3"
    ) as raised:
        hy.simulate(model, 9)
    assert raised.value.time == approx(1.5)
    assert raised.value.path.state("x", 1) == approx(2)


def test_jump_out_of_an_invariant_is_an_error(model):
    x = model.state("x")
    model.mode("low", invariant=x <= 1)
    model.transition(on=model.timer("wait", initial=2), reset={x: 7})
    with pytest.raises(hy.SimulationError, match=r"t = 2.*'low'.*x = 7"):
        hy.simulate(model, 9)


def test_invariant_may_be_broken_within_an_instant(model):
    x = model.state("x")
    model.mode("low", invariant=x <= 1)
    model.transition(on=model.timer("wait", initial=2), reset={x: 7})
    model.transition(when=x > 1, reset={x: x - 2})
    assert hy.simulate(model, 9).state("x") == 1
