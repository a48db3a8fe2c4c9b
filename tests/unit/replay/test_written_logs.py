"""Logs as other programs write them, from plain simulators whose differences give the right gradients."""

import functools
import io
import math
from random import Random

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from dsl_models import load
from hyipa.replay.precision import Precision

HORIZON = 120


@functools.cache
def machine():
    """The stock starts on the kink of its cost."""
    model = hy.Automaton("machine")
    level, stock = model.parameter("level", 3.0), model.state("stock", 0.0)
    up, rest, down = model.mode("up", {stock: 1}), model.mode("rest"), model.mode("down", {stock: -1})
    model.transition(up, rest, when=stock >= level, name="reaches")
    model.transition([up, rest], down, rate=0.2, name="fails")
    model.transition(down, up, rate=0.7, name="mended")
    model.cost("held", rate=sp.Max(stock, 0))
    return hy.derive(model)


def by_hand(level):
    chance, time, stock, speed, held, rows = Random(2), 0.0, 0.0, 1, 0.0, []
    switch = chance.expovariate(0.2)
    while True:
        end = min(time + level - stock if speed == 1 else math.inf, switch, HORIZON)
        later = stock + speed * (end - time)
        held += (max(later, 0) ** 2 - max(stock, 0) ** 2) / 2 * speed if speed else stock * (end - time)
        time, stock = end, later
        if time == HORIZON:
            return pd.DataFrame(rows, columns=["time", "event", "stock"]), held
        event, speed = ("reaches", 0) if time < switch else ("mended", 1) if speed < 0 else ("fails", -1)
        switch = time + chance.expovariate(0.2 if speed > 0 else 0.7) if speed else switch
        rows.append((time, event, stock))


LOG, SLOPE = by_hand(3)[0], (by_hand(3 + 1e-6)[1] - by_hand(3 - 1e-6)[1]) / 2e-6


def test_the_model_tells_the_initial_side_of_a_kink():
    assert machine().run(LOG, HORIZON).gradient["held"]["level"] == approx(SLOPE)


@pytest.mark.parametrize(
    ("log", "resolution"),
    [
        (LOG.to_csv(float_format="%g"), 1e-3),
        (LOG.to_csv(float_format="%.4g"), 0.1),
        (LOG.astype({"time": "float32"}).to_csv(), 2.0**-17),
        (LOG.astype({"time": "float32"}), 2.0**-17),
    ],
    ids=["six digits", "four digits", "single as text", "single"],
)
def test_times_that_lose_a_decimal_as_they_grow(log, resolution):
    result = machine().run(io.StringIO(log) if isinstance(log, str) else log, HORIZON, midrun=False)
    assert result.resolution == approx(resolution)
    assert abs(result.gradient["held"]["level"] - SLOPE) <= result.uncertainty["held"]["level"] < SLOPE


@pytest.mark.parametrize(
    ("times", "resolution"),
    [([20.001, *range(30, 2000, 10)], 0.001), (np.round(np.arange(1, 400) * math.pi, 2), 0.01)],
)
def test_round_numbers_and_fixed_decimals_are_no_significant_digits(times, resolution):
    precision = Precision(None, None, [])
    precision.note(np.array(times, float), {})
    assert precision.resolution == approx(resolution)


def test_a_component_with_neither_rows_nor_values_is_warned_of():
    log = pd.DataFrame({"time": [0.7, 1.9, 2.3], "event": "alpha"})
    with pytest.warns(hy.IPAWarning, match="no row for 'starts'.* each jump of 'alpha', with its value"):
        hy.derive(load("fluid_queue")).run(log)


@functools.cache
def inspection():
    model = hy.Automaton("inspection")
    job = model.timer("job", initial=model.parameter("first", 1.0))
    work, rework, pack = model.mode("work"), model.mode("Rework"), model.mode("pack")
    model.transition(work, {rework: 0.3, pack: 0.7}, on=job, name="judges")
    model.transition(rate=3, name="calls")
    model.cost("spent", rate={rework: 3, pack: 1})
    return hy.derive(model)


@pytest.mark.parametrize(("cell", "slope"), [("rework", -3), (" Pack", -1), ("1", -3)])
def test_a_random_target_by_name(cell, slope):
    log = io.StringIO(f"time,event,mode after\n0.5,calls,NA\n1,judges,{cell}\n1.5,calls,\n")
    assert inspection().run(log).gradient["spent"]["first"] == slope


def test_a_name_that_is_no_mode_is_refused():
    with pytest.raises(hy.DataError, match=r"row 2: 'mode after' is 'pakc', which is no mode.*'pack'"):
        inspection().run(io.StringIO("time,event,mode after\n1,judges,pakc\n"))


def test_a_busy_log_on_whole_ticks_asks_for_its_resolution():
    calls = np.floor(np.cumsum(np.random.default_rng(0).exponential(1 / 3, 150))) + 2
    log = pd.DataFrame({"time": [1, *calls], "event": ["judges", *["calls"] * 150], "mode after": 1})
    with pytest.warns(hy.IPAWarning) as caught:
        inspection().run(log)
    assert any("keep to steps of 1," in str(each.message) for each in caught)
    assert inspection().run(log, resolution=1).gradient["spent"]["first"] == -3


def test_observe_takes_the_first_row_of_an_event_a_little_late():
    """The stock stands at the level from time 3 to 5, and so is higher by a unit for each unit of that."""
    online = machine().online(resolution=0.01)
    online.observe(3.004, "reaches")
    assert online.gradient(5)["held"]["level"] == approx(2, abs=0.01)


def test_observe_follows_times_that_lose_a_decimal():
    online = machine().online()
    for time, event, stock in LOG.itertuples(index=False):
        online.observe(float(f"{time:g}"), event, stock=stock)
    assert online.gradient(HORIZON)["held"]["level"] == approx(SLOPE, rel=1e-3)
