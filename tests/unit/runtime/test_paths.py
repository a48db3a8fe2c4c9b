"""A path as a value: pausing, copying, ending early and comparing."""

import functools
import math
import warnings

import numpy as np
import pytest
import sympy as sp
from hypothesis import HealthCheck, given, settings

import hyipa as hy
from hyipa.engine import codes
from hyipa.errors import Error
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, prepare
from hyipa.runtime.paths import LivePath
from reference.random_automata import declare, systems


def job_of(model, horizon=10.0, seed=1, **parameters):
    return prepare(model, horizon, seed, parameters, None, None, RTOL, MAX_EVENTS)


def every(model, period, name="tick", **effects):
    timer = model.timer(f"{name}_clock", initial=period)
    return model.transition(on=timer, start={timer: period}, name=name, **effects)


def parcels(model, p):
    """Some 20 instances are pending, so their buffer grows several times. Once, all are cancelled."""
    trip, stock = model.timer("trip", concurrent=True), model.state("stock")
    load = model.carried("load", trip)
    sent = every(model, hy.Exponential(mean=p / 8))
    model.transition(on=sent, start={trip: hy.Exponential(mean=3 * p)}, carry={load: p * hy.t})
    model.transition(on=trip, reset={stock: stock + load})
    model.transition(on=hy.rises(hy.t - 6), cancel=[trip])
    model.cost("held", rate=stock)


def sliding(model, p):
    x = model.state("x", 1.0)
    model.flow(x, 2 * sp.sin(hy.t) - p * sp.sign(x))
    model.cost("area", rate=sp.Max(x, 0.2))


def ties(model, p):
    x = model.state("x")
    model.flow(x, 1)
    first = every(model, p, "first", reset={x: x / 2})
    every(model, 1.25, "second", reset={x: x + 1})
    model.transition(on=first, reset={x: x - p})
    model.cost("area", rate=x)


def stiff(model, p):
    x = model.state("x")
    model.flow(x, -1e5 * p * (x - sp.cos(hy.t)))
    model.cost("passages", rate=x, on={model.transition(on=hy.rises(x)): hy.t})
    every(model, 0.9)


def many_parameters(model, p):
    x = model.state("x")
    model.flow(x, p - x**2)
    for k in range(18):
        every(model, model.parameter(f"period{k}", 3 + math.sqrt(k)), f"kick{k}", reset={x: x / 2})
    model.cost("area", rate=x)


def stop(model, p):
    x = model.state("x")
    model.flow(x, p)
    wear = model.timer("wear", rate=x, initial=1)
    model.transition(on=wear, start={wear: hy.Exponential(mean=2)})
    model.transition(when=x >= 9, stop=True)
    model.cost("end", rate=x, final=hy.t)


MODELS = [parcels, sliding, ties, stiff, many_parameters, stop]


@functools.cache
def job_for(build):
    model = hy.Automaton()
    build(model, model.parameter("p", 1.25))
    return job_of(model)


def bits(path):
    return path.end().rows.tobytes()


def assert_copies_end_alike(job):
    unpaused = LivePath(job)
    expected = bits(unpaused)
    original, reused = LivePath(job), LivePath(job, 7)
    for event in range(unpaused.event_count + 1):
        original.run(event=event)
        assert original.event_count >= event
        for twin in (original.copy(), original.copy(into=reused)):
            assert twin.has_same_future_as(original) != original.memory.has_failed
            assert bits(twin) == expected
    assert bits(original) == expected
    return unpaused


@pytest.mark.parametrize("build", MODELS)
def test_copy_at_any_event_ends_with_the_same_bits(build):
    path = assert_copies_end_alike(job_for(build))
    assert path.event_count >= 5
    assert not path.memory.has_failed


def echoes(model, p):
    x = model.state("x", 1)
    noise = model.signal("noise", hy.Jumps(hy.Normal(0, 1), every=hy.Exponential(mean=p)))
    model.flow(x, noise - x - model.delayed("earlier", x + noise, p) / 2)
    model.cost("area", rate=x**2)


def test_copy_takes_the_past_of_a_delay_with_it():
    job = job_for(echoes)
    expected, original, reused = bits(LivePath(job)), LivePath(job), LivePath(job, 7)
    for time in range(10):
        original.run(until=time)
        assert bits(original.copy()) == bits(original.copy(into=reused)) == expected


def test_the_past_that_a_delay_keeps_does_not_grow_with_the_horizon():
    """Late in a path, the rounding of times must not keep pieces from being joined."""
    path = LivePath(job_for(echoes).changed(horizon=10_000.0, max_events=10**6))
    path.end()
    assert not path.memory.has_failed
    assert path.memory.segment_room <= 256


@settings(max_examples=6, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(systems())
def test_copies_of_random_automata_end_with_the_same_bits(system):
    with warnings.catch_warnings(action="ignore", category=hy.ModelWarning):
        assert_copies_end_alike(job_of(declare(system), system.horizon).changed(max_events=200))


@pytest.mark.parametrize("build", MODELS)
def test_copy_ended_early_has_the_costs_of_that_horizon(build):
    job = job_for(build)
    path = LivePath(job)
    for time in (0.0, 0.37, 2.5, 6.1, 9.9):
        path.run(until=time)
        early, short = path.copy().end(at=time), LivePath(job.changed(horizon=time)).end()
        assert early.costs == pytest.approx(short.costs, rel=1e-8, abs=1e-12)
        assert early.derivatives == pytest.approx(short.derivatives, rel=1e-7, abs=1e-9)
    assert bits(path) == bits(LivePath(job))


def test_ending_on_an_event_that_moves_with_a_parameter_is_doubted():
    model = hy.Automaton()
    model.cost("ticks", on={every(model, model.parameter("p", 2.0)): 1})
    path = LivePath(job_of(model))
    path.run(until=2)
    assert path.copy().end(at=2).rows[0, codes.DOUBT] == codes.AT_HORIZON
    assert path.copy().end(at=3).rows[0, codes.DOUBT] == codes.NO_DOUBT


def test_instances_expire_in_order():
    durations = np.random.default_rng(0).permutation(200) + 1.0
    model = hy.Automaton()
    trip, sent = model.timer("trip", concurrent=True), model.state("sent")
    model.transition(when=sent < 199.5, reset={sent: sent + 1}, start={trip: hy.Sequence(durations)})
    model.transition(on=trip)
    assert [event.time for event in hy.simulate(model, 300).events if event.time] == sorted(durations)


@functools.cache
def forgetful():
    """Each constant but the price gives one initial value, and is read no more."""
    model = hy.Automaton()
    defaults = {"count": 0, "area": 0, "level": 0, "weight": 1, "wait": 5, "work": 5}
    initial = {name: model.constant(f"{name}0", value) for name, value in defaults.items()}
    count, area, level, weight = (model.state(name, initial[name]) for name in list(defaults)[:4])
    model.flow(level, 1)
    model.flow(area, level)
    tick = every(model, 1, reset={count: count + 1})
    model.transition(on=model.timer("wait", initial=initial["wait"]), reset={level: 0})
    model.transition(on=model.timer("work", rate=1 + level, initial=initial["work"]), reset={level: 1})
    model.cost("c", on={tick: level}, final=weight * count + area + model.constant("price", 1) * level)
    return model


def paused(model, time, **parameters):
    path = LivePath(job_of(model, **parameters))
    path.run(until=time)
    return path


@pytest.mark.parametrize("name", ["count0", "area0", "level0", "weight0", "wait0", "work0", "price"])
def test_only_what_has_accrued_may_differ(name):
    one, other = paused(forgetful(), 1), paused(forgetful(), 1, **{name: 6})
    assert one.has_same_future_as(other) == other.has_same_future_as(one) == (name in ("count0", "area0"))


def test_futures_differ_with_the_seed_the_time_and_the_place_in_an_instant():
    job = job_for(parcels)
    assert not LivePath(job, 0).has_same_future_as(LivePath(job, 1))
    assert not LivePath(job).has_same_future_as(LivePath(job.changed(horizon=11.0)))
    path = LivePath(job_for(ties))
    for event in range(1, 12):
        earlier = path.copy()
        path.run(event=event)
        assert not path.has_same_future_as(earlier)


def test_a_first_draw_that_only_a_final_cost_reads_is_part_of_the_future():
    model = hy.Automaton()
    model.cost("c", final=model.state("prize", hy.Exponential(mean=1)))
    assert not LivePath(job_of(model), 0).has_same_future_as(LivePath(job_of(model), 1))


def test_instances_are_compared_in_their_order_of_expiry():
    model = hy.Automaton()
    trip, last = model.timer("trip", concurrent=True), model.state("last")
    load, previous = model.carried("load", trip), None
    for k in range(3):
        wait, weight = (
            model.state(f"{n}{k}", model.constant(f"{n}_{k}", v)) for n, v in (("d", 5), ("w", k))
        )
        trigger = previous or model.timer("go", initial=1)
        previous = model.transition(
            on=trigger, start={trip: wait}, carry={load: weight}, reset={wait: 0, weight: 0}
        )
    model.transition(on=trip, reset={last: load})
    model.cost("c", final=last)

    def alike(one, other):
        return paused(model, 2, **one).has_same_future_as(paused(model, 2, **other))

    assert alike({"d_0": 3}, {"d_1": 3, "w_0": 1, "w_1": 0})
    assert not alike({}, {"w_1": 2, "w_2": 1})
    assert not alike({}, {"d_2": 6})


def test_misuse_is_refused_and_harms_nothing():
    job = job_for(ties)
    path, ended, stranger = LivePath(job), LivePath(job), LivePath(job_for(stop))
    path.run(until=4)
    expected = bits(ended)
    recording = job.new_memory()
    recording.log_events(10)
    for misuse, message in [
        (lambda: path.copy(into=stranger), "program"),
        (lambda: path.copy(into=LivePath(job.changed(wrt=()))), "wrt"),
        (lambda: path.has_same_future_as(stranger), "program"),
        (lambda: path.end(at=1), "cannot end at t = 1"),
        (lambda: path.end(at=11), "cannot end at t = 11"),
        (lambda: path.end(at=math.nan), "cannot end"),
        (lambda: path.run(until=math.nan), "cannot run"),
        (lambda: path.extend(20), "has not ended"),
        (lambda: ended.extend(5), "cannot be extended"),
        (ended.run, "has ended"),
        (ended.end, "has ended"),
        (ended.copy().end, "has ended"),
        (LivePath(job, 0, recording).copy, "keeps a log"),
    ]:
        with pytest.raises(Error, match=message):
            misuse()
    assert bits(path) == expected
