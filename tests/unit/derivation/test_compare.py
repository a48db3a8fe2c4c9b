"""`Estimator.compare`, on formulas whose faults are known."""

import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hyipa as hy
from dsl_models import load
from hyipa.derivation import parting


@pytest.fixture(scope="module")
def queue():
    return hy.derive(load("fluid_queue"))


def by_hand(log, horizon, forgets=False):
    """x' is 1 from the first overflow of a busy period until its end."""
    loss, workload, since = 0, 0.0, None
    for time, event in zip(log.time, log.event, strict=True):
        if event == "fills" and since is None:
            loss, since = loss - 1, time
        elif event == "empties" and since is not None and not forgets:
            workload, since = workload + time - since, None
    return {"loss": loss, "workload": workload + (0 if since is None else horizon - since)}


def compared(estimator, function, horizon=60, **options):
    return estimator.compare(function, horizon, **{"paths": 6, "rng": 1, **options})


def story(comparison):
    return " ".join(repr(comparison).split())


def first_emptying_after_overflow(log):
    return log.index[(log.event == "empties") & (log.event == "fills").cummax()][0]


def test_a_right_formula_agrees(queue):
    result = compared(queue, by_hand)
    assert result and result.agrees and result.parting is None
    assert (result.paths, result.differing, result.seed) == (6, 0, 1)
    assert "agree on d loss/d theta, d workload/d theta on all 6 paths" in story(result)


def test_a_wrong_jump_is_found_at_its_event(queue):
    result = compared(queue, lambda log, _: {"loss": {"theta": -(log.event == "fills").sum()}})
    found, log = result.parting, result.parting.log
    pd.testing.assert_frame_equal(
        log, hy.simulate(load("fluid_queue"), 60, rng=1, path=found.path).to_pandas()
    )
    marks = log.event[log.event.isin(["fills", "empties"])]
    assert found.row == marks.index[(marks == "fills") & (marks.shift() == "fills")][0]
    assert (found.event, found.time, found.cost) == ("fills", log.time[found.row], "loss")
    assert found.by_hand == found.generated - 1
    assert not result and "parts at 'fills'" in story(result)
    assert pickle.loads(pickle.dumps(result)).parting == found


@pytest.mark.parametrize("in_turn", [1000, 2])
def test_a_wrong_state_derivative_is_found_after_its_event(queue, monkeypatch, in_turn):
    monkeypatch.setattr(parting, "_MOST_CUTS_IN_TURN", in_turn)
    result = compared(queue, lambda *path: {"workload": by_hand(*path, forgets=True)["workload"]})
    assert result.parting.row == first_emptying_after_overflow(result.parting.log)
    assert "in the stretch after 'empties'" in story(result)
    assert ("not every earlier event was tried" in story(result)) == (in_turn == 2)


@pytest.mark.parametrize("raises", [True, False])
def test_a_function_that_changes_its_log_or_fails_on_short_ones(queue, raises):
    def careless(log, horizon):
        if len(log) < 4:
            return log.event.iloc[3] if raises else {"loss": math.nan, "workload": 0.0}
        answer = by_hand(log, horizon, forgets=True)
        log["event"] = "overwritten"
        return answer

    result = compared(queue, careless)
    assert result.parting.row == first_emptying_after_overflow(result.parting.log)
    assert "They may part sooner" in story(result)


def test_a_function_that_ignores_its_horizon_is_told_that_the_place_may_mislead(queue):
    def whole_paths_only(log, horizon):
        return {"loss": by_hand(log, horizon, forgets=True)["loss"] + horizon - 60}

    assert "That place may mislead" in story(compared(queue, whole_paths_only, paths=12))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_no_number_is_no_agreement(queue, value):
    result = compared(queue, lambda *_: {"loss": value})
    assert not result and result.differing == 6


@pytest.mark.parametrize("horizon", [0, 1e-3])
def test_paths_on_which_nothing_happens_are_no_evidence(queue, horizon):
    result = compared(queue, by_hand, horizon)
    assert not result and result.parting is None
    assert "Nothing was tested" in story(result)


def test_an_exception_is_passed_on_with_its_path(queue):
    with pytest.raises(KeyError, match="of path 0 of seed 1"):
        compared(queue, lambda log, _: log["gamma"])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda *_: 1.0, "which of 2 costs"),
        (lambda *_: None, "has None in place of a number"),
        (lambda *_: {"loss": np.zeros(2)}, "in place of a number"),
        (lambda *_: {}, "holds no derivative"),
        (lambda *_: {"los": 0}, "Did you mean 'loss'"),
        (lambda *_: {"loss": {"beta": 0}}, "no parameter of this estimator"),
        (lambda log, _: {["loss", "workload"][len(log) % 2]: 0}, "on some paths only"),
        (by_hand(pd.DataFrame({"time": [], "event": []}), 1), "Give a function"),
    ],
)
def test_an_answer_of_the_wrong_shape_is_refused(queue, function, message):
    with pytest.raises(hy.ModelError, match=message):
        compared(queue, function)


def test_small_units_settings_a_stop_and_what_is_left_untested():
    model = hy.Automaton()
    level, speed = model.parameter("level", 1.0), model.parameter("speed", 2.0)
    model.parameter("idle", 1.0)
    x = model.state("x")
    up = model.mode("up", {x: speed})
    model.transition(up, up, when=x >= level, stop=True, name="arrives")
    model.transition(up, up, when=x <= -1, name="sinks")
    model.cost("time", rate=1e-12)
    estimator = hy.derive(model, parameters={"speed": 4.0})

    def formula(log, end, factor=1.0):
        return {"level": len(log) * factor * 1e-12 / 4, "speed": -len(log) * 1e-12 * end / 4, "idle": 0}

    result = compared(estimator, formula, paths=1)
    assert result
    assert "hardly tested: d time/d idle" in story(result) and "untested: 'sinks'" in story(result)
    wrong = compared(estimator, lambda *path: formula(*path, factor=1.0001), paths=1).parting
    assert (wrong.event, wrong.time, wrong.parameter) == ("arrives", 0.25, "level")


def test_equation_44_agrees_once_its_term_is_moved():
    page = (Path(__file__).parents[3] / "docs" / "derive.md").read_text("utf-8")
    source = page[page.index("def equation_44") : page.index('print(hy.derive(hy.load("dsl/delayed')]
    source = source.replace("C * command_tau if mode == 3 else 0.0", "0").replace(
        '        elif event == "restarts":',
        '        elif event == "x < b":\n            total -= C * x_prime / (row["lambda"] - u)\n'
        '        elif event == "restarts":',
    )
    names = {"math": math}
    exec(source, names)
    assert compared(hy.derive(load("delayed_switch")), names["equation_44"], 20)
