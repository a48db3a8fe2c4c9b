"""Blocks against hand-worked paths, plain simulations and finite differences."""

import heapq
import math

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import hyipa as hy
from dsl_models import load, load_edited
from hyipa import blocks


@pytest.fixture
def model():
    return hy.Automaton()


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("transfer_line", 150),
        ("two_class_buffer", 60),
        ("intersection", 300),
        ("patrol", 40),
        ("single_server_queue", 1e5),
        ("closed_jackson_network", 1e5),
        ("reentrant_line", 40),
    ],
)
def test_network_models_match_finite_differences_path_by_path(name, horizon):
    ipa, differences = (
        hy.estimate(load(name), horizon, paths=20, rng=1, **options).to_pandas()
        for options in ({}, {"method": "finite-difference", "step": 1e-8})
    )
    assert ipa.filter(like="/d").abs().to_numpy().max() > 0.1
    np.testing.assert_allclose(ipa, differences, rtol=1e-4, atol=1e-3)


def test_a_line_blocks_and_starves(model):
    size = model.parameter("size", 2.0)
    last = model.signal("last", hy.Trace([0, 1, 10], [1, 0, 5]))
    first, second = blocks.line(model, "b", [3, 2, last], [size, 1.5])
    model.cost("in", rate=first.accepted)
    model.cost("out", rate=second.outflow)
    path = hy.simulate(model, 10.25)
    assert [path.state(each.level, 9) for each in (first, second)] == [2, 1.5]
    assert (path.costs["in"], path.costs["out"]) == approx((1 + 3.5 + 0.5, 1 + 1.25))
    assert (path.gradient["in"]["size"], path.gradient["out"]["size"]) == approx((1, 0))


def test_a_network_splits_merges_and_feeds_back_through_a_delay(model):
    share, lag = model.parameter("share", 0.5), model.parameter("lag", 2.0)
    graph = nx.DiGraph([("a", "b", {"share": share}), ("b", "a", {"delay": lag})])
    graph.add_node("a", inflow=1, service=10)
    graph.add_node("b", service=10, size=1)
    model.cost("through", rate=blocks.fluid_network(model, graph)["a"].outflow)
    path = hy.simulate(model, 5)
    # The flow through a is 1, then 1 + share, then 1 + share + share².
    assert (path.costs["through"], *path.gradient["through"].values()) == approx((6.75, 4, -1))


def test_a_machine_wears_only_as_it_is_used(model):
    load = model.parameter("load", 0.5)
    machine = blocks.Machine(model, "m", 2, up=1, down=3, wear=load)
    model.cost("capacity", rate=machine.capacity)
    path = hy.simulate(model, 4)
    assert (path.costs["capacity"], path.gradient["capacity"]["load"]) == approx((4, -8))


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (3, None), (2, 4), (math.inf, None)])
def test_each_job_s_sojourn_in_a_queue(model, servers, capacity):
    rng = np.random.default_rng(1)
    gaps, services = rng.exponential(1, 200), rng.exponential(0.9 * min(servers, 3), 200)
    queue = blocks.Queue(model, "q", hy.Sequence(services), servers=servers, size=capacity)
    queue.receive(blocks.arrivals(model, "source", hy.Sequence([*gaps, math.inf])))
    model.cost("squares", on={queue.leaves: queue.sojourn**2})
    model.cost("lost", final=queue.lost)
    free, leaving, sojourns = [0.0] * int(min(servers, 200)), [], []
    for arrival in np.cumsum(gaps):
        if sum(time > arrival for time in leaving) < (capacity or math.inf):
            leaving.append(max(heapq.heappop(free), arrival) + services[len(leaving)])
            heapq.heappush(free, leaving[-1])
            sojourns.append(leaving[-1] - arrival)
    assert dict(hy.simulate(model, 1e4).costs) == approx(
        {"squares": np.square(sojourns).sum(), "lost": 200 - len(leaving)}
    )


def test_the_busy_period_formula_path_by_path():
    model = load_edited("single_server_queue", ("hy.Exponential(mean=mean)", "mean * hy.Uniform(0, 2)"))
    for seed in range(5):
        path = hy.simulate(model, 1e5, rng=seed, parameters={"jobs": 300, "mean": 0.8})
        arrived, began, left = (
            [e.time for e in path.events if e.name == n] for n in ("arrives", "serves", "leaves")
        )
        total = run = 0
        for i in range(300):
            run = (run if i and arrived[i] < left[i - 1] else 0) + (left[i] - began[i]) / 0.8
            total += run
        assert path.gradient["sojourn"]["mean"] == approx(total / 300, rel=1e-9)


def test_the_propagation_rules_of_a_closed_network_path_by_path():
    means = np.array([1, 1 / 1.5, 1 / 2])
    for seed in range(3):
        path = hy.simulate(load("closed_jackson_network"), 1e5, rng=seed, parameters={"completions": 400})
        jobs, began, delays, change = np.array([2, 1, 1]), np.zeros(3), np.zeros((3, 3)), np.zeros(3)
        events = [
            (e.time, int(e.name[6]) - 1, e.name[8:14])
            for e in path.events
            if e.name[8:14] in ("leaves", "admits")
        ]
        for (time, m, _), (_, j, _) in zip(events[::2], events[1::2], strict=True):
            before = jobs[0]
            delays[m, m] += time - began[m]
            jobs[m], began[m] = jobs[m] - 1, time
            if jobs[j] == 0:
                delays[j], began[j] = delays[m], time
            jobs[j] += 1
            change += (before - jobs[0]) * delays[m]
        change += jobs[0] * delays[m]
        assert list(path.gradient["per completion"].values()) == approx(change / means / 400, rel=1e-9)


def test_the_product_form_elasticities():
    result = hy.estimate(
        load("closed_jackson_network"), 1e6, paths=40, rng=1, parameters={"completions": 10_000}
    )
    for cost, exact in (
        ("per completion", (1.393894, -0.245403, -0.148491)),
        ("cycle", (0.760724, 0.160592, 0.078684)),
    ):
        slopes = np.array([each.mean for each in result.gradient[cost].values()])
        assert slopes * [1, 1 / 1.5, 1 / 2] / result.costs[cost].mean == approx(exact, abs=0.015)
    assert result.costs["per completion"].mean == approx(1.043741, rel=0.01)


def long_run(model, service, **options):
    queue = blocks.Queue(model, "q", service, **options)
    queue.receive(blocks.arrivals(model, "source", hy.Exponential(rate=1)))
    total, served = (
        model.cost("total", on={queue.leaves: queue.sojourn}),
        model.cost("served", on={queue.leaves: 1}),
    )
    model.cost("sojourn", final=total / served)
    model.cost("length", rate=queue.jobs)
    return hy.steady_state(model, 3e5, rng=1)


@pytest.mark.parametrize(
    ("law", "mean", "slope"), [(lambda m: hy.Exponential(mean=m), 1, 4), (lambda m: m, 0.75, 2.5)]
)
def test_steady_state_of_a_single_server(model, law, mean, slope):
    result = long_run(model, law(model.parameter("mean", 0.5)))
    for cost in ("sojourn", "length"):
        for statistic, exact in ((result.costs[cost], mean), (result.gradient[cost]["mean"], slope)):
            assert statistic.mean == approx(exact, abs=4 * statistic.stderr)
            assert statistic.stderr < 0.02 * exact


def test_a_rate_that_grows_with_the_load(model):
    # With rate n it is an M/M/inf queue, whose mean length is the mean service time.
    result = long_run(model, hy.Exponential(mean=model.parameter("mean", 2.0)), rate=lambda jobs: jobs)
    slope = result.gradient["length"]["mean"]
    assert (result.costs["length"].mean, slope.mean) == approx((2, 1), rel=0.02)


def test_an_unstable_queue_has_no_steady_state(model):
    with pytest.warns(hy.IPAWarning, match="alike"):
        long_run(model, 1.01)


def test_batches_add_up_to_the_whole_path():
    whole = hy.simulate(load("delayed_feedback_queue"), 300, rng=3)
    batched = hy.steady_state(load("delayed_feedback_queue"), 300, warmup=0, batches=7, rng=3)
    assert 300 * batched.costs["workload"].mean == approx(whole.costs["workload"])
    assert 300 * batched.gradient["workload"]["delay"].mean == approx(whole.gradient["workload"]["delay"])


def test_an_open_network_has_its_product_form(model):
    graph = nx.DiGraph([("a", "b", {"probability": 1}), ("b", "a", {"probability": 0.25})])
    graph.add_node(
        "a", service=hy.Exponential(mean=model.parameter("mean", 0.3)), arrivals=hy.Exponential(rate=1)
    )
    graph.add_node("b", service=hy.Exponential(mean=0.4))
    model.cost("length", rate=blocks.queueing_network(model, graph)["a"].jobs)
    result = hy.steady_state(model, 2e5, rng=1)
    assert (result.costs["length"].mean, result.gradient["length"]["mean"].mean) == approx(
        (2 / 3, 4 / 3 / 0.36), rel=0.05
    )


def test_a_petri_net_with_weights_and_an_inhibitor(model):
    net = blocks.PetriNet(model, "net")
    parts, pairs = net.place("parts", 7), net.place("pairs")
    net.transition("joins", {parts: 2}, pairs, delay=model.parameter("time", 1.5), inhibitors={"pairs": 2})
    model.cost("stock", rate=pairs)
    path = hy.simulate(model, 10)
    assert (path.state(parts), path.state(pairs)) == (3, 2)
    assert (path.costs["stock"], path.gradient["stock"]["time"]) == approx((15.5, -3))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda m: blocks.split(1, [0.7, 0.7]), "add up to 1.4"),
        (lambda m: blocks.line(m, "b", [1, 2], [1, 1]), "2 machines and 2 buffers"),
        (lambda m: blocks.Buffer(m, "b", 1, 1, -2), "size of buffer 'b'.*0 or more"),
        (lambda m: blocks.Queue(m, "q", 1, servers=1.5), "whole number"),
        (lambda m: blocks.fluid_network(m, nx.Graph()), "DiGraph"),
        (lambda m: blocks.queueing_network(m, nx.DiGraph([(1, 2)])), "no attribute 'service'"),
        (lambda m: blocks.PetriNet(m, "n").transition("t", "missing"), "not a place"),
    ],
)
def test_slips_name_the_user_s_line(model, slip, message):
    with pytest.raises(hy.ModelError, match=message) as raised:
        slip(model)
    assert "test_blocks.py" in str(raised.value)


def test_split_makes_no_fluid_from_shares_that_are_expressions():
    model = hy.Automaton()
    share, other = model.parameter("share", 0.25), model.signal("other", hy.Trace([0, 2], [0.5, 0.9]))
    model.cost("passed", rate=sum(blocks.split(4, [share, other])))
    assert hy.simulate(model, 1).costs["passed"] == pytest.approx(3)
    for horizon, value in [(3, 0.25), (1, 0.6), (1, -0.1)]:
        with pytest.raises(hy.SimulationError, match="negative or add up to more than 1"):
            hy.simulate(model, horizon, parameters={"share": value})
