"""Logs made at known values of a parameter that only a draw reads."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import hyipa as hy
from drawn_models import MODELS, bare_log, kicked
from dsl_models import load
from hyipa.replay.lane import Rows


@functools.cache
def derived(name):
    model = MODELS[name]()
    return model, hy.derive(model)


def replayed(name, p):
    model, estimator = derived(name)
    return estimator.run(bare_log(model, estimator, 600, 1, p), 600)


@pytest.mark.parametrize("name", MODELS)
def test_another_value_is_found_and_the_right_one_passes(name):
    assert sum(law["draws"] for law in replayed(name, 1).fit["laws"]) > 150
    for p in (0.6, 1.6):
        with pytest.warns(hy.IPAWarning, match="departs from the law of .* at p = 1: .* It fits p = "):
            assert replayed(name, p).fit["laws"][-1]["fits"] == {"p": approx(p, rel=0.15)}


@pytest.mark.parametrize("name", ["cancelled", "paced", "phases"])
def test_a_coarse_clock_raises_no_alarm(name):
    model, estimator = derived(name)
    laws = estimator.run(bare_log(model, estimator, 60, 1, 1).round({"time": 1})).fit["laws"]
    assert min(law["chance"] for law in laws) > 0.01


def test_the_bulk_loop_notes_the_same_draws(monkeypatch):
    fast = replayed("unheard", 1).fit["laws"]
    monkeypatch.setattr(Rows, "hasten", lambda self, run, start, stop: start)
    assert replayed("unheard", 1).fit["laws"] == [{**fast[0], "chance": approx(fast[0]["chance"])}]


def jobs(durations):
    ends = np.cumsum(np.add(durations, 0.1)) - 0.1
    times = np.column_stack([ends, ends + 0.1]).ravel()
    return pd.DataFrame({"time": times, "event": ["ends", "begins"] * len(ends)})


@functools.cache
def plain_jobs():
    model = hy.Automaton("jobs")
    p = model.parameter("p", 1.0)
    job = model.timer("job", initial=hy.Uniform(0, 2 * p))
    busy, idle = model.mode("busy"), model.mode("idle")
    model.transition(busy, idle, on=job, name="ends")
    model.transition(idle, busy, rate=10, start={job: hy.Uniform(0, 2 * p)}, name="begins")
    model.cost("work", rate={busy: 1})
    return hy.derive(model)


def test_one_draw_outside_the_support_is_enough():
    with pytest.warns(hy.IPAWarning, match=r"timer 'job' at p = 1: .* 1 of the draws.* 2\.5 at time 3\.6"):
        plain_jobs().run(jobs([1, 2.5]), resolution=0)
    with pytest.warns(hy.IPAWarning, match=r"the first is over 3 at time 4\.1"):
        plain_jobs().run(jobs([1]), 4.1, resolution=0)
    assert plain_jobs().run(jobs([1, 2.5]), resolution=0.3).fit["laws"][0]["outside"] == 0


def test_another_shape_is_not_blamed_on_the_parameter():
    durations = 2 * stats.beta(4, 4).rvs(400, random_state=0)
    with pytest.warns(hy.IPAWarning, match="No value of one setting"):
        plain_jobs().run(jobs(durations))


def test_a_stream_warns_once():
    online = plain_jobs().online()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for time, event in jobs(np.random.default_rng(0).uniform(0, 1, 100)).itertuples(index=False):
            online.observe(time, event)
            online.gradient()
    assert ["It fits p = 0." in str(each.message) for each in caught] == [True]


def test_a_law_that_the_gradient_does_not_read_is_left_alone():
    queue = load("single_server_queue")
    log = hy.simulate(queue, 300, rng=0, parameters={"rate": 0.5}).to_pandas()
    assert [law["of"] for law in hy.derive(queue).run(log).fit["laws"]] == ["timer 'service'"]
    shifted = kicked(lambda p: 1, lambda p: hy.Normal(p, 1))
    log = hy.simulate(shifted, 50, rng=0, parameters={"p": 3}).to_pandas()
    assert hy.derive(shifted).run(log).fit["laws"] == []


def test_a_draw_with_no_law_is_said_to_be_taken_on_trust():
    model = kicked(lambda p: 1, lambda p: p * hy.Sequence([1, 2], repeat=True))
    result = hy.derive(model).run(hy.simulate(model, 5, rng=0).to_pandas())
    assert "does not confirm the law of state 'x'" in " ".join(repr(result).split())
