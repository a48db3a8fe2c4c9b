"""The rows of a signal with finitely many states are held against the jumps that it can make."""

import functools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hyipa as hy

ONE = hy.Exponential(mean=1)
LEVELS = [0.5, 2, 3]


def ladder(top, skip=0):
    return hy.MarkovModulated([0.5, 2, top], [[-1 - skip, 1, skip], [1, -2, 1], [0, 2, -2]])


SIGNALS = {
    "ladder": lambda model: ladder(3, model.constant("skip", 0)),
    "tuned ladder": lambda model: ladder(model.parameter("top", 3.0)),
    "twin values": lambda model: hy.MarkovModulated([0.5, 2, 2], [[-1, 1, 0], [0, -1, 1], [1, 0, -1]]),
    "on and off": lambda model: hy.OnOff(0.5, 2, on=ONE, off=ONE),
    "tuned on and off": lambda model: hy.OnOff(0.5, 2, on=model.parameter("on", 1.0) * ONE, off=ONE),
}


@functools.cache
def estimator(name):
    model = hy.Automaton()
    x, level = model.state("x"), model.signal("l", SIGNALS[name](model))
    model.mode("only", {x: model.parameter("v", 1.3) * level})
    model.cost("end", final=x)
    return hy.derive(model)


def slope(name, levels, phases=None, **options):
    """Each level lasts for one unit of time, so the slope is their sum."""
    log = pd.DataFrame({"time": np.arange(1, len(levels)), "event": "l", "l": levels[1:]})
    log["l initial"] = [levels[0]] + [np.nan] * (len(log) - 1)
    if "ladder" in name:
        log["l phase after"] = phases or [LEVELS.index(level) for level in levels[1:]]
    return estimator(name).run(log, len(levels), **options).gradient["end"]["v"]


CYCLES = {name: [0.5, 2, 3, 2] if "ladder" in name else [0.5, 2] for name in SIGNALS}
CYCLES["twin values"] = [0.5, 2, 2]


@pytest.mark.filterwarnings("ignore:The log departs from the law")
@pytest.mark.parametrize("cycles", [3, 400])
@pytest.mark.parametrize("name", SIGNALS)
def test_a_dropped_row_that_leaves_an_impossible_jump_is_refused(name, cycles):
    levels = CYCLES[name] * cycles + [0.5]
    assert slope(name, levels) == approx(sum(levels))
    del levels[-2]
    old = {"ladder": 3, "tuned ladder": 3, "twin values": 2}.get(name, 0.5)
    with pytest.raises(hy.DataError, match=rf"time {len(levels) - 1}\b.*'l' jumps from {old} to 0.5, but"):
        slope(name, levels)


@pytest.mark.parametrize("name", ["ladder", "tuned ladder"])
@pytest.mark.parametrize(
    ("levels", "phases", "reason"),
    [
        ([2, 3, 3], [1, 2, 2], r"jumps from 3 to 3, but state 2 \(3\) can only go to state 1 \(2\)"),
        ([2, 0.5, 3], [1, 0, 2], "jumps from 0.5 to 3"),
        ([2, 3, 2], [1, 2, 7], "is 7, and must be a whole number from 0 to 2"),
        ([2, 3, 2], [1, 2, -1], "is -1, and must be"),
        ([2, 3, 2], [1, 2, 1.5], "is 1.5, and must be"),
        ([2, 3, 2], [1, 0, 1], r"'l' is 3, and its 'l phase after' names state 0 \(0.5\)"),
        ([2, 3, 2.2], [1, 2, np.nan], r"'l' is 2.2, and its chain has only state 0 \(0.5\) or"),
    ],
)
def test_a_row_must_fit_the_chain(name, levels, phases, reason):
    with pytest.raises(hy.DataError, match=reason):
        slope(name, [0.5, *levels], phases)


def test_measured_levels_may_be_off_where_that_is_allowed():
    assert slope("ladder", [0.5, 2.04, 2.97, 2], [1, 2, 1], tolerance=0.05) == approx(7.51)
    assert slope("on and off", [0.5, 2.2, 0.4, 1.9]) == approx(5)


def test_a_row_at_time_0_may_repeat_the_initial_value():
    log = pd.DataFrame({"time": [0, 1], "event": "l", "l": [0.5, 2], "l initial": [0.5, np.nan]})
    assert estimator("on and off").run(log, 2).gradient["end"]["v"] == approx(2.5)
