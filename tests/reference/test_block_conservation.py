"""Blocks neither make nor lose the jobs and the fluid that pass through them."""

import math
import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from hyipa import blocks


@pytest.fixture
def model():
    return hy.Automaton()


def event(model, kind):
    """An event that occurs at times 1, 2 and 3, and the number of times that it does at each."""
    if kind == "signal":
        return model.signal("s", hy.Trace([0, 1, 2, 3], [0, 1, 2, 3])), 1
    if kind == "edge":
        return hy.rises(-(hy.t - 1) * (hy.t - 1.5) * (hy.t - 2) * (hy.t - 2.5) * (3 - hy.t)), 1
    timer, left = model.timer("tick", initial=1), model.state("left")
    ticks = model.transition(on=timer, start={timer: 1}, reset={left: 3})
    if kind == "burst":
        return model.transition(when=left > 0, reset={left: left - 1}), 3
    return timer if kind == "timer" else ticks, 1


def counts(path, *queues):
    return [(path.state(queue.jobs), path.state(queue.lost)) for queue in queues]


KINDS = ["timer", "signal", "edge", "transition", "burst"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_job_joins_one_of_three_queues(model, kind):
    on, repeats = event(model, kind)
    a, b, c = queues = [blocks.Queue(model, name, 100) for name in "abc"]
    a.receive(on, (a.jobs <= b.jobs) & (a.jobs <= c.jobs))
    b.receive(on, (b.jobs < a.jobs) & (b.jobs <= c.jobs))
    c.receive(on, (c.jobs < a.jobs) & (c.jobs < b.jobs))
    assert counts(hy.simulate(model, 3.5), *queues) == [(repeats, 0)] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_that_does_not_fit_is_partly_lost(model, kind):
    on, repeats = event(model, kind)
    queue = blocks.Queue(model, "q", 100, size=5)
    for _ in range(4):
        queue.receive(on)
    assert counts(hy.simulate(model, 3.5), queue) == [(5, 12 * repeats - 5)]


@pytest.mark.parametrize("how", ["listener", "level", "output"])
def test_conditions_that_read_what_an_admission_leads_to(model, how):
    on, _ = event(model, "transition")
    a, b = (blocks.Queue(model, name, 100) for name in "ab")
    busy = model.output("busy") if how == "output" else model.state("busy")
    if how == "level":
        model.transition(when=a.jobs > busy, reset={busy: 1 + busy})
    a.receive(on, busy < 1)
    if how == "listener":
        model.component("other").transition(on=on, reset={busy: 1})
    b.receive(on, busy >= 1)
    if how == "output":
        model.define(busy, a.jobs)
    assert counts(hy.simulate(model, 3.5), a, b) == [(1, 0), (2, 0)]


def test_conditions_that_cannot_disturb_each_other_add_no_event(model):
    on, _ = event(model, "transition")
    for queue in [blocks.Queue(model, name, 100) for name in "ab"]:
        queue.receive(on, queue.jobs < 2)
    names = {each.name.split(".")[1] for each in hy.simulate(model, 3.5).events if each.name[0] in "ab"}
    assert names == {"admits", "draws", "books"}


def test_a_later_call_leaves_an_earlier_path_alone(model):
    on, _ = event(model, "transition")
    a, b = (blocks.Queue(model, name, 100) for name in "ab")
    a.receive(on, a.jobs < 2)
    path = hy.simulate(model, 3.5)
    b.receive(on, a.jobs >= 2)
    assert counts(pickle.loads(pickle.dumps(path)), a, b) == [(2, 0), (0, 0)]


def test_a_departure_is_both_routed_and_fed_back(model):
    a, b = blocks.Queue(model, "a", 1, initial=1, size=1), blocks.Queue(model, "b", 100)
    a.receive(a.leaves)
    a.route({b: 1})
    assert counts(hy.simulate(model, 3.5), a, b) == [(1, 0), (3, 0)]


@pytest.mark.parametrize("seed", range(5))
def test_a_random_network_of_queues_keeps_its_jobs(model, seed):
    rng = np.random.default_rng(seed)
    queues = [
        blocks.Queue(model, name, hy.Exponential(mean=1), servers=rng.integers(1, 3), size=rng.integers(2, 6))
        for name in "abc"
    ]
    comes = blocks.arrivals(model, "source", hy.Choice([0, 1, 2]))
    batch = rng.integers(1, 4)
    for on in [comes] * batch + [queues[0].leaves]:
        one, other = rng.choice(queues, 2)
        shorter = one.jobs <= other.jobs + rng.integers(-1, 2) if one is not other else one.jobs < 2
        one.receive(on, shorter)
        other.receive(on, ~shorter)
    queues[1].route(dict(zip(queues, [0.25, 0.25, 0.5], strict=True)))
    model.cost("in", on={comes: batch})
    model.cost("kept", final=queues[2].served + sum(each.jobs + each.lost for each in queues))
    costs = hy.simulate(model, 200, rng=seed).costs
    assert costs["kept"] == costs["in"] > 100


@pytest.mark.parametrize("seed", range(4))
def test_a_random_network_of_buffers_keeps_its_fluid(model, seed):
    rng = np.random.default_rng(seed)
    lag, rates = model.parameter("lag", 1.3), [*rng.uniform(0, 3, 8), 0]
    traffic = model.signal("traffic", hy.Jumps(hy.Uniform(0.1, 4), every=hy.Exponential(mean=1)))
    times = [0.7, lag, lag * hy.Exponential(mean=2), traffic, traffic * hy.Uniform(0, 2)]
    graph = nx.DiGraph()
    for node in range(4):
        graph.add_node(node, service=rng.uniform(1, 2), size=rng.uniform(0.5, 2))
    graph.nodes[0]["inflow"] = model.signal("in", hy.Trace(range(9), rates))
    for node in range(3):
        for head in {node + 1, rng.integers(node + 1, 4)}:
            graph.add_edge(node, head, delay=times[rng.integers(5)])
    buffers = blocks.fluid_network(model, graph)
    model.cost("out", rate=buffers[3].outflow + sum(each.overflow for each in buffers.values()))
    path = hy.simulate(model, 150, rng=seed)
    assert (path.costs["out"], path.gradient["out"]["lag"]) == approx((sum(rates), 0), abs=1e-9)


def test_fluid_takes_the_time_that_holds_as_it_enters(model):
    slow = model.parameter("slow", 4.5)
    time = sp.Piecewise((slow, hy.t <= 2), (1, True))
    leaving = blocks.delay(model, "road", sp.Piecewise((0.1, hy.t <= 5), (0, True)), time)
    model.cost("moment", rate=hy.t * leaving)
    path = hy.simulate(model, 10)
    # What enters in (0, 2) arrives in (4.5, 6.5), and what enters in (2, 5) arrives in (3, 6).
    assert list(path.state(leaving, [2.5, 3.5, 5, 7])) == [0, 0.1, 0.2, 0]
    assert (path.costs["moment"], path.gradient["moment"]["slow"]) == approx((2.45, 0.2))


def test_a_random_time_shifts_a_pulse_by_its_mean(model):
    pulse = model.signal("pulse", hy.Trace([0, 1, 3], [0, 0.5, 0]))
    leaving = blocks.delay(model, "road", pulse, hy.Exponential(mean=model.parameter("mean", 2.0)))
    model.cost("moment", rate=hy.t * leaving)
    slope = hy.estimate(model, 100, paths=4000, rng=1).gradient["moment"]["mean"]
    assert slope.mean == approx(1, abs=4 * slope.stderr)


@pytest.mark.parametrize("as_output", [False, True])
def test_a_delay_that_is_tuned_on_line(model, as_output):
    lag, inside = model.parameter("lag", 2.0, bounds=(0.1, 9)), model.state("inside")
    flow = model.signal("flow", hy.OnOff(2, 1, on=hy.Exponential(mean=1), off=hy.Exponential(mean=1)))
    model.flow(
        inside, flow - blocks.delay(model, "road", flow, model.output("time", lag) if as_output else lag)
    )
    model.cost("miss", rate=(inside - 6) ** 2)
    if as_output:
        # By Little's law the road holds 1.5 times its lag.
        run = hy.minimize_online(model, "miss", 50, iterations=60, rng=1, step=0.05)
        assert run.parameters["lag"] == approx(4, abs=0.3)
    else:
        with pytest.raises(hy.SimulationError, match="as an output"):
            hy.minimize_online(model, "miss", 50, rng=1)


def stepping(model, *values):
    return model.signal("u", hy.Trace(range(len(values)), values))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda m: blocks.Queue(m, "q", hy.Sequence([3, -1]), initial=2), "negative service"),
        (lambda m: blocks.Queue(m, "q", 1, size=m.parameter("k", -1)), "size of queue 'q'.*negative"),
        (lambda m: blocks.Buffer(m, "b", stepping(m, 1, -1), 2), "inflow of buffer 'b'.*negative"),
        (lambda m: blocks.Buffer(m, "b", 1, 2 - hy.t), "service of buffer 'b'.*negative"),
        (lambda m: blocks.Buffer(m, "b", 1, 2, m.parameter("k", -1)), "size of buffer 'b'.*negative"),
        (lambda m: blocks.Buffer(m, "b", 1, 2, initial=m.parameter("k", -1)), "initial level.*negative"),
        (lambda m: blocks.Buffer(m, "b", 3, 2, 1, initial=2), "above its size"),
        (lambda m: blocks.Buffer(m, "b", 3, 1, stepping(m, 1, 2)), "not its size"),
        (lambda m: blocks.Buffer(m, "b", 3, 1, stepping(m, 1, 0.5)), "not its size"),
        (lambda m: blocks.Machine(m, "m", stepping(m, 1, -1), up=9, down=1), "rate of machine.*negative"),
        (lambda m: blocks.delay(m, "d", 1, stepping(m, 1, -1)), "negative"),
        (lambda m: blocks.delay(m, "d", sp.sin(hy.t) + 1, stepping(m, 1, 2)), "flow is not constant"),
        (lambda m: blocks.delay(m, "d", hy.t, hy.Uniform(1, 2)), "flow is not constant"),
        (lambda m: blocks.delay(m, "d", 1, hy.t / 2 + stepping(m, 1, 2)), "has a time that jumps"),
    ],
)
def test_what_goes_wrong_on_a_path_is_refused(model, slip, message):
    slip(model)
    with pytest.raises(hy.SimulationError, match=message):
        hy.simulate(model, 5, rng=1)


def test_a_size_may_change_while_there_is_room(model):
    size = model.output("size", 2 * stepping(model, 1, 2))
    model.cost("lost", rate=blocks.Buffer(model, "b", 2, 1, size, initial=0.5).overflow)
    assert hy.simulate(model, 5).costs["lost"] == approx(1.5)


def test_a_rate_may_touch_zero(model):
    model.cost("out", rate=blocks.Buffer(model, "b", 1 + sp.cos(hy.t), 3).outflow)
    assert hy.simulate(model, 4 * math.pi).costs["out"] == approx(4 * math.pi)
