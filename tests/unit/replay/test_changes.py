"""`run(..., change=...)`, against the same seed at the other value."""

import functools
import warnings

import pandas as pd
import pytest
import sympy as sp

import hyipa as hy
from dsl_models import load


@functools.cache
def workshop():
    """Each constant reaches the draws in another way."""
    model = hy.Automaton("workshop")
    k = model.parameter("k", 1.0)
    scale, level, pace, chance = map(model.constant, ("scale", "level", "pace", "chance"), (1, 1, 1, 0.4))
    rates = pace * sp.Matrix([[-2, 1, 1], [1, -2, 1], [1, 1, -2]])
    load = model.signal("load", hy.MarkovModulated([0, level, 3], rates))
    x, step = model.state("x"), model.timer("step", initial=hy.Uniform(0, scale))
    model.flow(x, k * load)
    a, b, c = (model.mode(name) for name in "abc")
    goes = model.transition(
        a, {b: chance, c: 1 - chance}, on=step, start={step: hy.Weibull(2 * scale, scale)}
    )
    model.transition(b, a, on=step, start={step: hy.LogNormal(scale - 1)}, reset={x: x + scale * hy.Normal()})
    model.transition(c, a, on=step, start={step: 1})
    model.transition(rate=scale / 3, reset={x: x / 2}, start={step: hy.Exponential(mean=scale)}, name="kick")
    model.cost("cost", rate=x, on={goes: scale * hy.Uniform(1, 2)})
    return model


@functools.cache
def logged(name):
    model = workshop() if name == "workshop" else load(name)
    return model, hy.derive(model), hy.simulate(model, 30, rng=2, wrt=[]).to_pandas()


def costs(model, horizon, **parameters):
    return hy.simulate(model, horizon * (1 - 1e-11), rng=2, wrt=[], parameters=parameters).costs


@pytest.mark.parametrize(
    ("name", "change", "dropped"),
    [
        ("fluid_queue", {"theta": 0.7, "beta": 0.9}, []),
        ("single_server_queue", {"mean": 0.8}, ["arrival duration", "service duration"]),
        ("workshop", {"scale": 1.2, "level": 2, "pace": 0.8}, []),
    ],
)
def test_a_change_is_the_same_seed_at_the_other_value(name, change, dropped):
    model, estimator, log = logged(name)
    with warnings.catch_warnings(action="ignore", category=hy.IPAWarning):
        found = estimator.run(log.drop(columns=dropped), 30, change=change).change
    assert found["until"] > 25 and found["reproduced"] == found["rows"] > 20
    assert found["before"] == pytest.approx(costs(model, found["until"]))
    assert found["after"] == pytest.approx(costs(model, found["until"], **change))


def test_it_ends_where_the_other_path_needs_a_draw_that_the_log_lacks():
    log = pd.DataFrame(
        {
            "time": [0, 0, 0.1, 0.2, 0.8, 0.8, 0.85],
            "event": ["arrives", "serves", "arrives", "arrives", "leaves", "serves", "arrives"],
        }
    )
    estimator = hy.derive(load("single_server_queue"), parameters={"jobs": 10, "rate": 4})
    # The second service lasts 0.2 at least. At 0.8 of its length it starts at 0.64, and may end from 0.8 on.
    with pytest.warns(hy.IPAWarning, match=r"known only up to t = 0\.8.*end of a wait of timer 'service'"):
        change = estimator.run(log, 1, change={"mean": 0.4}).change
    assert change["difference"]["sojourn"] == pytest.approx(-0.16 / 10)
    with pytest.raises(hy.DataError, match=r"at t = 0\.2.* of 1, .* To first order only"):
        estimator.run(log, 1, change={"mean": 0.1})


@pytest.mark.parametrize(
    ("name", "edit", "change", "reason"),
    [
        ("workshop", lambda log: log, {"chance": 0.5}, "draw for 'mode' under other conditions"),
        (
            "workshop",
            lambda log: log.drop(columns="step duration"),
            {"scale": 0.7},
            "end of a wait of timer 'step'",
        ),
        ("fluid_queue", lambda log: log[["time", "event"]], {"theta": 3}, "column 'alpha initial'"),
        ("fluid_queue", lambda log: log[log["event"] != "alpha"], {"theta": 3}, "'alpha' jumps with no row"),
        (
            "fluid_queue",
            lambda log: log[log["event"].eq("empties").idxmax() :],
            {"theta": 3},
            "begins mid-run",
        ),
        ("fluid_queue", lambda log: pd.DataFrame({"time": [0, 1], "x": [0, 0.5]}), {"theta": 3}, "readings"),
    ],
)
def test_what_the_log_does_not_determine_is_refused(name, edit, change, reason):
    _, estimator, log = logged(name)
    with warnings.catch_warnings(action="ignore"), pytest.raises(hy.DataError, match=reason):
        estimator.run(edit(log), change=change)


def test_a_rounded_log_is_within_its_uncertainty():
    model, estimator, log = logged("fluid_queue")
    change = estimator.run(log.assign(time=log["time"].round(2)), 30, change={"theta": 1}).change
    right = costs(model, 30, theta=1)["workload"] - costs(model, 30)["workload"]
    assert abs(change["difference"]["workload"] - right) < change["uncertainty"]["workload"] < abs(right) / 20


def test_a_chain_with_a_parameter_among_its_values_replays():
    model = hy.Automaton()
    values = [0, model.parameter("level", 1.0), 3]
    model.cost(
        "cost", rate=model.signal("a", hy.MarkovModulated(values, [[-2, 1, 1], [1, -2, 1], [1, 1, -2]]))
    )
    log = pd.DataFrame({"time": [1, 3, 4, 7], "event": "a", "a phase after": [1, 2, 1, 0]})
    assert hy.derive(model).run(log, 9).gradient["cost"]["level"] == pytest.approx(2 + 3)
