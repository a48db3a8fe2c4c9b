"""Queues with classes, patience, shifts, batches and blocking, path by path."""

import math
import pickle

import networkx as nx
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
import random_queues
from hyipa import blocks


@pytest.fixture
def model():
    return hy.Automaton()


def at(model, *times, **options):
    gaps = [later - earlier for earlier, later in zip((0, *times), times, strict=False)]
    return blocks.arrivals(model, f"at {times}", hy.Sequence([*gaps, math.inf]), **options)


def times_of(path, transition):
    return [event.time for event in path.events if event.name == transition.name]


@pytest.mark.parametrize(("seed", "queues"), [(1, 2), (4, 2), (5, 3), (8, 3)])
def test_a_random_network_agrees_with_a_plain_simulator(seed, queues):
    costs = random_queues.compare(seed, queues)
    assert all(
        sum(costs[f"{i} {kind}"] for i in range(queues)) > 0 for kind in ("leaves", "abandons", "lost")
    )


def test_a_seed_gives_the_same_path_however_the_queue_is_served():
    def costs(servers, **options):
        model = hy.Automaton()
        count = model.parameter("c", 2, integer=True) if servers == "parameter" else servers
        queue = blocks.Queue(model, "q", hy.Gamma(2, 0.7), servers=count, size=6, initial=3, **options)
        queue.receive(blocks.arrivals(model, "source", hy.Exponential(mean=1)))
        queue.route({queue: 0.2}, blocking=bool(options))
        model.cost("sojourn", on={queue.leaves: queue.sojourn})
        model.cost("waiting", rate=queue.waiting, final=queue.lost + queue.abandoned)
        return dict(hy.simulate(model, 200, rng=1, wrt=[]).costs)

    assert costs("parameter") == approx(costs(2)) == costs(2, preemptive=True)


def test_a_later_class_leaves_an_earlier_path_alone(model):
    queue = blocks.Queue(model, "q", 2, initial=2)
    model.cost("sojourn", on={queue.leaves: queue.sojourn})
    before = hy.simulate(model, 9)
    queue.receive(at(model, 1), priority=-1)
    twin, again = pickle.loads(pickle.dumps((model, queue)))
    twin.cost("wait", on={again.starts: again.wait})
    twin.cost("so far", on={again.starts: again.sojourn})
    assert dict(hy.simulate(twin, 9).costs) == {"sojourn": 2 + 3 + 6, "wait": 0 + 1 + 4, "so far": 0 + 1 + 4}
    assert times_of(pickle.loads(pickle.dumps(before)), queue.leaves) == [2, 4]


def test_of_jobs_that_come_together_the_urgent_one_starts_and_the_first_never_waits(model):
    queue = blocks.Queue(model, "q", 1)
    both = at(model, 1)
    queue.receive(both, priority=1, service=5)
    queue.receive(both)
    queue.receive(at(model, 8))
    model.cost("alarms", on={model.transition(on=hy.rises(queue.waiting - 0.5)): 1})
    path = hy.simulate(model, 10)
    assert (times_of(path, queue.leaves), path.costs["alarms"]) == ([2, 7, 9], 1)


@pytest.mark.parametrize("is_paced", [False, True])
def test_jobs_that_finish_as_their_servers_go_are_not_interrupted(model, is_paced):
    servers = model.signal("servers", hy.Trace([0, 0.3, 5], [3, 0, 3]))
    rate = model.constant("rate", 1) if is_paced else 1
    queue = blocks.Queue(model, "q", 0.2, servers=servers, rate=rate, preemptive=True)
    queue.receive(at(model, 0.1, batch=4))
    assert times_of(hy.simulate(model, 9), queue.leaves) == approx([0.3, 0.3, 0.3, 5.2])


def test_patience_runs_only_while_a_job_waits(model):
    patience = model.parameter("patience", 3.0)
    queue = blocks.Queue(model, "q", 2, preemptive=True)
    queue.receive(at(model, 0.5), priority=1, patience=patience)
    queue.receive(at(model, 0.25))
    queue.receive(at(model, 3), service=9)
    model.cost("when", on={queue.abandons: hy.t})
    model.cost("times", on={queue.abandons: 10 * queue.wait + queue.sojourn})
    path = hy.simulate(model, 20)
    assert (path.costs["when"], path.gradient["when"]["patience"]) == approx((3 + (3 - 1.75), 1))
    assert (path.costs["times"], times_of(path, queue.starts)) == (33.75, [0.25, 2.25, 3])


def test_servers_that_vary_smoothly_are_rounded_down(model):
    slope = model.parameter("slope", 0.5)
    queue = blocks.Queue(
        model, "q", 3, servers=2.5 - sp.Abs(slope * hy.t - 1) * 2, initial=2, preemptive=True
    )
    model.cost("waiting", rate=queue.waiting)
    path = hy.simulate(model, 3.2)
    # One server from 0.25 / slope, and two from 0.75 / slope to 1.25 / slope.
    assert (path.costs["waiting"], path.gradient["waiting"]["slope"]) == approx((2 + 0.7, 1))


def test_a_priority_may_read_what_the_job_brings(model):
    length = model.state("length")
    sizes = model.transition(on=at(model, 1, 2, 3, 4), reset={length: hy.Sequence([5, 3, 1, 2])})
    queue = blocks.Queue(model, "q")
    queue.receive(sizes, priority=length, service=length)
    assert times_of(hy.simulate(model, 20), queue.leaves) == [6, 7, 9, 12]


def test_each_job_of_a_batch_sees_those_before_it(model):
    a, b = blocks.Queue(model, "a", 9, size=2), blocks.Queue(model, "b", 9, patience=8)
    comes = at(model, 1, batch=7)
    a.receive(comes, a.jobs <= b.jobs)
    b.receive(comes, a.jobs > b.jobs)
    path = hy.simulate(model, 2)
    assert [path.state(count) for count in (a.jobs, a.lost, b.jobs, b.waiting)] == [2, 3, 2, 1]


def test_jobs_that_finish_together_do_not_share_one_place(model):
    last = blocks.Queue(model, "last", 2, size=1)
    first, second = (blocks.Queue(model, name, 1, servers=2, initial=2) for name in ("first", "second"))
    for queue in (first, second):
        queue.route({last: 1}, blocking=True)
    path = hy.simulate(model, 20)
    assert (times_of(path, last.leaves), path.state(last.lost)) == ([3, 5, 7, 9], 0)


def test_a_deadlock_lasts(model):
    a, b = (blocks.Queue(model, name, time, size=1, initial=1) for name, time in (("a", 1), ("b", 2)))
    a.route({b: 1}, blocking=True)
    b.route({a: 1}, blocking=True)
    model.cost("blocked", rate=a.blocked + b.blocked, final=a.served + b.served)
    assert hy.simulate(model, 10).costs["blocked"] == 9 + 8


def test_a_network_takes_the_options_from_its_graph(model):
    graph = nx.DiGraph([("a", "b")])
    graph.add_node("a", service=1, initial=4, patience=3.5, blocking=True)
    graph.add_node("b", service=3, size=1)
    queues = blocks.queueing_network(model, graph)
    path = hy.simulate(model, 20)
    assert (times_of(path, queues["b"].leaves), path.state(queues["a"].abandoned)) == ([4, 7], 2)


def test_a_service_drawn_at_a_rate_that_then_changes_is_warned_of(model):
    rate = model.signal("rate", hy.Trace([0, 1], [0.01, 5]))
    blocks.Queue(model, "q", hy.Exponential(rate=rate), initial=3, patience=50)
    with pytest.warns(hy.ModelWarning, match="rate changes during the wait"):
        hy.simulate(model, 10, rng=1)


def test_derive_says_why_it_refuses(model):
    queue = blocks.Queue(model, "q", model.parameter("service", 1.0), initial=2)
    model.cost("wait", on={queue.starts: queue.wait})
    with pytest.raises(hy.ModelError, match="a log does not say which item is taken"):
        hy.derive(model)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda m: blocks.arrivals(m, "a"), "neither `every` nor `rate`"),
        (lambda m: blocks.arrivals(m, "a", 1, rate=1), "both `every` and `rate`"),
        (lambda m: blocks.arrivals(m, "a", rate=-1), "rate of source 'a'.* 0 or more"),
        (lambda m: blocks.arrivals(m, "a", 1, batch=1.5), "whole number"),
        (lambda m: blocks.Queue(m, "q", 1, patience=-1), "patience of queue 'q'.* 0 or more"),
        (lambda m: blocks.Queue(m, "q", 1, preemptive="restart"), "True or False"),
        (lambda m: blocks.Queue(m, "q", 1, servers=hy.Poisson(2)), "Make the draw a signal"),
        (lambda m: blocks.Queue(m, "q", 1).receive(at(m, 1), priority="high"), "priority of a job"),
        (lambda m: blocks.Queue(m, "q").receive(at(m, 1)), "no service time"),
        (lambda m: blocks.Queue(m, "q", initial=1), "no `service`"),
        (lambda m: blocks.Queue(m, "q", 1).route({"r": 1}), "not a queue"),
    ],
)
def test_bad_options_are_refused(model, declare, words):
    with pytest.raises(hy.ModelError, match=words):
        declare(model)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda m: at(m, 1, batch=hy.Uniform(1, 2)), "part of a job"),
        (lambda m: at(m, 1, batch=hy.Sequence([-1])), "batch of source .* is negative"),
        (lambda m: blocks.Queue(m, "q", 1, servers=1 - hy.t), "`servers` of queue 'q'.* is negative"),
        (lambda m: blocks.Queue(m, "q", 1, patience=hy.Sequence([-1]), initial=1), "negative"),
    ],
)
def test_bad_values_end_the_path(model, declare, words):
    declare(model)
    with pytest.raises(hy.SimulationError, match=words):
        hy.simulate(model, 3)
