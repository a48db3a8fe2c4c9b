"""Replays of sampled levels, beside the paths that they were sampled from."""

import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hyipa as hy
from dsl_models import DSL, load
from hyipa import blocks

HUMP = [0, 0.95, 1.9, 2, 1, 0]


@functools.cache
def loaded(name):
    model = load(name)
    return model, hy.derive(model)


def queue_levels(levels, *arguments, times=None, **options):
    frame = pd.DataFrame({"time": times or range(len(levels)), "x": levels})
    return loaded("fluid_queue")[1].run(frame, *arguments, **options)


@pytest.mark.parametrize(
    ("name", "interval", "noise", "seed"),
    [
        ("fluid_queue", 1, 0, 2),
        ("fluid_queue", 0.25, 0.01, 3),
        ("thermostat", 0.1, 0, 6),
    ],
)
def test_the_true_gradient_is_within_the_uncertainty(name, interval, noise, seed):
    model, estimator = loaded(name)
    times = interval * np.arange(51)
    path = hy.simulate(model, times[-1], rng=seed)
    levels = path.state("x", times) + np.random.default_rng(seed).uniform(-noise, noise, len(times))
    result = estimator.run(pd.DataFrame({"time": times, "x": levels}), tolerance=noise or None)
    for cost, row in path.gradient.items():
        for parameter, slope in row.items():
            assert abs(result.gradient[cost][parameter] - slope) <= result.uncertainty[cost][parameter] + 1e-6


def test_one_signal_that_drives_two_levels():
    model = hy.load(Path(__file__).parents[1] / "fluid_line.py")
    times = 0.3 * np.arange(24)
    path = hy.simulate(model, times[-1], rng=0)
    levels = {name: path.state(name, times) for name in ("one.level", "two.level")}
    result = hy.derive(model).run(pd.DataFrame({"time": times, **levels}))
    for name, slope in path.gradient["stock"].items():
        assert abs(result.gradient["stock"][name] - slope) <= result.uncertainty["stock"][name] + 1e-6


@functools.cache
def unreliable(kind):
    model = hy.Automaton("unreliable")
    speed, stock = model.parameter("speed", 2.0), model.state("stock", hy.Uniform(0, 5))
    if kind == "timers":
        machine = blocks.Machine(model, "mill", speed, up=hy.Weibull(2, 5), down=2.25)
        model.flow(stock, machine.capacity - 1)
    else:
        up, down = model.mode("up", flow={stock: speed - 1}), model.mode("down", flow={stock: -1})
        model.transition(up, down, rate=speed / 10 if kind == "worn" else 0.2, name="fails")
        repairs = model.transition(down, up, rate=0.5, name="resumes")
        model.cost("bills", on={repairs: hy.Exponential(mean=3)})
    model.cost("last", final=stock)
    return hy.derive(model)


@pytest.mark.parametrize("kind", ["rates", "timers", "worn"])
def test_readings_date_failures_and_repairs_unless_a_parameter_moves_them(kind):
    """It is down from 2.25 to 4.5. The derivative of the last stock is the time that it was up."""
    frame = pd.DataFrame({"time": range(7), "stock": [3, 4, 5, 4.5, 3.5, 3.5, 4.5]})
    if kind == "worn":
        with pytest.raises(hy.DataError, match=r"no guard tells the draw 'fails'.*no parameter moves"):
            unreliable(kind).run(frame)
    else:
        result = unreliable(kind).run(frame)
        assert result.gradient["last"]["speed"] == pytest.approx(3.75, abs=1e-4)
        assert list(result.fit["filled"].values()) == [1, 1]


def test_one_busy_period():
    result = pickle.loads(pickle.dumps(queue_levels(HUMP)))
    assert (result.gradient["loss"]["theta"], result.uncertainty["loss"]["theta"]) == pytest.approx((-1, 0))
    # At the slope so far it fills at 2 + 0.1 / 0.95, and empties by 5. It may have filled as late as 3.
    assert 2.8 < result.gradient["workload"]["theta"] <= 3 - 0.1 / 0.95
    assert 0.85 < result.uncertainty["workload"]["theta"] < 3
    assert queue_levels(HUMP, 3.5).gradient["workload"]["theta"] == pytest.approx(1.5 - 0.1 / 0.95)


def test_readings_that_only_just_reach_a_boundary():
    result = queue_levels([0, 1, 2, 1, 0, 1, 2, 2])
    assert (result.gradient["loss"]["theta"], result.fit["filled"]["empties"]) == (pytest.approx(-2), 1)


def test_a_touch_between_readings_is_stated():
    result = queue_levels([0, 0.9, 1.8, 1.85, 1, 0.2, 0])
    assert (result.gradient["loss"]["theta"], result.uncertainty["loss"]["theta"] >= 1) == (0, True)
    assert result.fit["possible"]["fills"] == [0, 1]


@pytest.mark.parametrize(
    ("levels", "message", "loss"),
    [
        ([1, 0.5, 0, 0.9, 1.8, 2, 1.5], "from t = 2", -1),
        ([0, 0.8, 1.5, 1.5, 1.5, 0.7, 0], r"x rests at 1\.5 in 2 intervals", 0),
        ([0, 1.8, 2, 2, 1], "its law gives", -1),
    ],
)
def test_what_is_warned_of(levels, message, loss):
    with pytest.warns(hy.IPAWarning, match=message):
        assert queue_levels(levels).gradient["loss"]["theta"] == pytest.approx(loss)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([0, 0.9, 1.8, 2.7], {}, r"row 4: no path .* x = 2\.7"),
        ([0, 0.9, 1.8], {"times": [0, 1, 9]}, "row 3: it comes 8 after"),
        ([0, 0.9, 0.5], {"times": [0, 1, 1]}, "read twice"),
        ([1, 1.5, 1], {}, "never reads the model's initial state"),
        (HUMP, {"horizon": 6}, "from time 0 to 5"),
    ],
)
def test_what_is_refused(levels, options, message):
    with pytest.raises(hy.DataError, match=message):
        queue_levels(levels, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("inventory", "no guard tells the draw 'demand'"),
        ("deadline_buffer_varying_deadline", "'d' drives none"),
    ],
)
def test_randomness_that_levels_do_not_show_is_refused(name, message):
    model, estimator = loaded(name)
    with pytest.raises(hy.DataError, match=message):
        estimator.run(pd.DataFrame({"time": [0, 1], next(iter(model._declared.states)).name: [0, 0]}))


def test_events_under_another_name_are_not_taken_for_readings_in_silence():
    def replayed(**columns):
        return loaded("fluid_queue")[1].run(pd.DataFrame({"time": range(6), "x": HUMP, **columns}))

    with pytest.raises(hy.DataError, match=r"column 'what' has the event 'fills'.*event='what'"):
        replayed(what=["", "", "", "Fills", "", ""])
    for codes in (["ON", "ON", "ON", "HIGH", "OK", "OFF"], [1, 7, 7, 2, 3, 4]):
        with pytest.warns(hy.IPAWarning, match="column 'what' may hold events"):
            replayed(what=codes)
    assert "'row', 'site', 'heat'" in repr(replayed(row=range(6), site="A", heat=np.sqrt(range(6))))


def test_the_command(command):
    Path("levels.csv").write_text("t,Level\n" + "".join(f"{k},{x}\n" for k, x in enumerate(HUMP)))
    status, output, _ = command(f"replay {DSL}/fluid_queue.py levels.csv --column x=Level --json")
    assert (status, json.loads(output)["gradient"]["loss"]["theta"]) == (0, pytest.approx(-1))
