"""Small logs whose gradients can be worked out by hand.

At the light, the k-th red comes k later for each unit of green. A queue that has grown at 1/2 for a time s since
then has d waiting/d green = -k s / 2, and one that has emptied again adds nothing.
"""

import functools
import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hyipa as hy
from dsl_models import DSL, load
from hyipa import blocks
from hyipa.replay.lane import Rows

CYCLE = [(20, "red"), (20, "road.starts"), (30, "green"), (40, "road.empties")]
CONTROLLER = [(20, "red"), (30, "green"), (50, "red")]


@functools.cache
def light():
    model = hy.Automaton("light")
    green = model.parameter("green", 20.0)
    phase = model.timer("phase", initial=green)
    go, stop = model.mode("go"), model.mode("stop")
    model.transition(go, stop, on=phase, start={phase: 10}, name="red")
    model.transition(stop, go, on=phase, start={phase: green}, name="green")
    arrivals = model.signal("arrivals", hy.Jumps(hy.Uniform(0.2, 0.6), every=1000))
    model.cost("waiting", rate=blocks.Buffer(model, "road", arrivals, hy.indicator(go.active)).level)
    return hy.derive(model)


@functools.cache
def derived(name):
    return hy.derive(load(name))


def frame(rows, **columns):
    return pd.DataFrame(rows, columns=["time", "event"]).assign(**columns)


def at_light(rows, horizon, arrivals=0.5, **options):
    return light().run(frame(rows, arrivals=arrivals), horizon, **options)


def slope(result):
    return result.gradient["waiting"]["green"]


@pytest.mark.parametrize("options", [{}, {"resolution": 0.01}])
def test_a_caused_row_that_is_late_joins_its_cause(options):
    result = at_light([(20, "red"), (20.001, "road.starts"), *CYCLE[2:]], 45, **options)
    assert (slope(result), result.fit["moved"]) == (0, 1)
    assert result.resolution == options.get("resolution", 0.001)
    assert 0 < result.uncertainty["waiting"]["green"] < 10 * result.resolution


def test_a_late_row_is_refused_if_the_clock_is_said_to_be_exact():
    with pytest.raises(hy.DataError, match=r"row 2.*at time 20\.001.*has 'road\.starts' at time 20,"):
        at_light([(20, "red"), (20.001, "road.starts"), *CYCLE[2:]], 45, resolution=0)


def test_a_tie_is_put_in_causal_order():
    assert slope(at_light([CYCLE[1], CYCLE[0], *CYCLE[2:]], 45)) == 0
    assert slope(at_light([CYCLE[1], CYCLE[0]], 26)) == -3


def test_the_model_implies_the_events_of_a_component_with_no_rows():
    result = at_light(CONTROLLER, 55)
    assert slope(result) == -5
    assert result.fit["filled"] == {"road.starts": 2, "road.empties": 1}
    assert "Filled in from the model: 2 'road.starts'" in repr(result)


def test_nothing_is_filled_in_from_a_rate_that_changes_unseen():
    with pytest.raises(hy.DataError, match="does not determine"):
        at_light(CONTROLLER, 55, arrivals=[0.5, 0.3, 0.5])


def test_an_overdue_timer_is_filled_in_or_refused():
    assert slope(at_light([*CYCLE, (60, "green")], 60)) == -10
    with pytest.raises(hy.DataError, match=r"row 1: 'red' at time 47 .* has 'red' at time 20"):
        at_light([(47, "red"), (47, "road.starts"), (49, "green"), (51, "road.empties")], 55)
    with pytest.raises(hy.DataError, match=r"'green' at time 29 .* is due at time 30"):
        at_light([*CYCLE[:2], (29, "green")], 35)
    with pytest.raises(hy.DataError, match=r"its end.*earlier horizon"):
        at_light(CYCLE, 500)


def test_events_one_at_a_time_are_checked_and_filled_in():
    online = light().online(resolution=0.01)
    for time, event in [(20, "red"), (20.004, "road.starts"), (30.002, "green")]:
        online.observe(time, event, arrivals=0.5)
    with pytest.raises(hy.DataError, match=r"is due at time 50\.002"):
        online.observe(45, "red", arrivals=0.5)
    online.observe(50, "red", arrivals=0.5)
    assert online.gradient(55)["waiting"]["green"] == approx(-5, abs=0.01)


def room(**errors):
    """It cools from 20 to 19 towards 4, and warms to 21 towards 34."""
    heats = 5 * math.log(16 / 15)
    rows = [(heats, "heats"), (heats + 5 * math.log(15 / 13), "rests")]
    return frame(rows, outside=4.0, x=np.array([19, 21]) * errors.get("scale", 1) + errors.get("shift", 0))


def test_a_guard_that_does_not_hold_is_refused_with_both_values():
    with pytest.raises(hy.DataError, match=r"row 1: 'heats'.*x is 66\.2, and its guard is at 19\."):
        derived("thermostat").run(room(scale=1.8, shift=32))


@pytest.mark.parametrize("tolerance", [0.05, {"x": 0.05}])
def test_noise_needs_a_tolerance(tolerance):
    estimator, log = derived("thermostat"), room(shift=np.array([0.04, -0.03]))
    with pytest.raises(hy.DataError, match="tolerance"):
        estimator.run(log)
    noisy, exact = estimator.run(log, 1.5, tolerance=tolerance), estimator.run(room(), 1.5)
    # The heater's time on is 5 log((35 - s) / (33 - s)) at the set point s.
    assert exact.gradient["energy"]["setpoint"] == approx(6 * 5 * (1 / 13 - 1 / 15))
    error = abs(noisy.gradient["discomfort"]["band"] - exact.gradient["discomfort"]["band"])
    assert 0 < error < noisy.uncertainty["discomfort"]["band"] < 1
    assert noisy.fit["gaps"]["x"] == approx(0.04)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"resolution": -1}, "`resolution`.*is -1"),
        ({"resolution": "fine"}, "`resolution`"),
        ({"tolerance": {"X": 1}}, "Did you mean 'x'"),
        ({"tolerance": math.nan}, "`tolerance`"),
        ({"midrun": "yes"}, "`midrun`"),
    ],
)
def test_bad_options(options, reason):
    with pytest.raises(hy.ModelError, match=reason):
        derived("thermostat").run(room(), **options)


def test_a_log_that_begins_mid_run_counts_from_where_the_state_is_known():
    log = frame([(2, "fills"), (3, "drains"), (6, "empties"), (7, "starts"), (9, "fills")])
    with pytest.warns(hy.IPAWarning, match="begins mid-run.*from t = 2, where the state is first known\\."):
        result = derived("fluid_queue").run(log, 10)
    assert (result.start, result.gradient) == (2, {"loss": {"theta": -1}, "workload": {"theta": 5}})
    with pytest.raises(hy.DataError, match="the mode is 'empty'"):
        derived("fluid_queue").run(log, 10, midrun=False)


def test_a_clock_that_never_forgets_is_changed_from_the_start_of_the_log():
    log = [(1005, "red"), (1015, "green"), (1035, "red"), (1045, "green"), (1065, "red")]
    with pytest.raises(hy.DataError, match="midrun=True"):
        at_light(log, 1069)
    with pytest.warns(
        hy.IPAWarning, match="from t = 1005.*made there.*'road.mode' is taken to begin as at time 0"
    ):
        assert slope(at_light(log, 1069, midrun=True)) == approx(-4)


@pytest.mark.parametrize(
    ("before", "after", "words"), [(1, 0, "first row comes only at t = "), (0, 1, "last row is at t = 19,")]
)
def test_a_silence_at_either_end_is_noted_and_a_long_one_gives_a_warning(before, after, words):
    def replayed(silence):
        names = ["starts", "fills", "drains", "empties"] * 5
        log = frame(zip(np.arange(20) + before * silence, names, strict=True))
        return " ".join(repr(derived("fluid_queue").run(log, log["time"].max() + after * silence)).split())

    assert words not in replayed(1)
    assert words in replayed(1.5)
    with pytest.warns(hy.IPAWarning, match=words):
        replayed(3)


def test_a_silence_within_the_longest_gap_says_what_it_hides():
    """x′ is 1 from each fill to the next emptying, which is 2 in each cycle of 4. The last goes on for 4 more."""
    log = frame(zip(range(18), (["starts", "fills", "drains", "empties"] * 5)[:18], strict=True))
    log.loc[4:, "time"] += 5
    printed = " ".join(repr(derived("fluid_queue").run(log, 26)).split())
    assert "hold about 3 rows, and it takes d workload/d theta from 8 to 12." in printed
    assert "last row" not in repr(derived("fluid_queue").run(log, 22.5))


def test_a_lost_first_row_is_filled_in_if_the_log_is_said_to_begin_at_time_0():
    model = load("hedging_point")
    path = hy.simulate(model, 30, rng=1)
    log = path.to_pandas().assign(**{"initial side of stock = 0": 1}).iloc[1:]
    with pytest.warns(hy.IPAWarning, match="seems that the log begins mid-run.* only lacks an early row"):
        derived("hedging_point").run(log, 30)
    result = derived("hedging_point").run(log, 30, midrun=False)
    assert (result.fit["filled"], result.gradient["cost"]) == (
        {"catches up": 1},
        approx(path.gradient["cost"]),
    )


def test_a_restart_at_a_guard_lets_that_event_move():
    """It comes d b later, with x higher by as much. Falling at 2, x is then higher by 3 d b."""
    model = hy.Automaton("tank")
    b, x = model.parameter("b", 4.0), model.state("x", 0)
    up, down = model.mode("up", flow={x: 1}), model.mode("down", flow={x: -2})
    model.transition(up, down, when=x >= b, name="top")
    model.transition(down, up, when=x <= 0, name="bottom")
    model.cost("level", rate=x)
    with pytest.warns(hy.IPAWarning, match="from t = 100, .*made there"):
        result = hy.derive(model).run(frame([(100, "top")], x=4.0), 101, midrun=True)
    assert result.gradient["level"]["b"] == approx(3)


def test_a_column_with_few_values_is_as_rough_as_another_with_the_same_decimals():
    model = hy.Automaton("pump")
    top, x = model.parameter("top", 5.0), model.state("x", 0)
    inflow = model.signal("q", hy.Jumps(hy.Uniform(0.5, 1.5), every=hy.Exponential(mean=1)))
    off, on = model.mode("off", flow={x: inflow}), model.mode("on")
    model.transition(off, on, when=x >= top, name="starts")
    model.cost("energy", rate=hy.indicator(on.active))
    times = np.arange(1, 10) * math.pi / 6
    rows = [*((time, "q") for time in times), (5 / 0.94, "starts")]
    log = frame(rows, q=0.9, x=[*(0.94 * times).round(1), 5], **{"q initial": 0.9})
    result = hy.derive(model).run(log, 6)
    assert result.tolerance == approx({"x": 0.05, "q": 0.05, "q initial": 0.05})
    assert abs(result.gradient["energy"]["top"] + 1 / 0.94) < result.uncertainty["energy"]["top"] < 0.3


def test_an_event_that_the_first_row_shows_at_time_0_is_filled_in():
    """Both open at 0, and x grows at p from then."""
    model = hy.Automaton("valves")
    p, x = model.parameter("p", 1.0), model.state("x", 0)
    supply = model.signal("supply", hy.OnOff(2.0, 0.2, on=hy.Exponential(mean=9), off=1))
    for name, flow in (("first", {x: p}), ("second", {})):
        valve = model.component(name)
        valve.transition(valve.mode("shut"), valve.mode("open", flow=flow), when=supply > 1, name="opens")
    model.cost("level", rate=x)
    result = hy.derive(model).run(frame([(0, "second.opens")], supply=2.0), 2)
    assert (result.start, result.gradient["level"]["p"]) == (0, approx(2))


def feedback_rows(first_obeys):
    """Two messages, due at 1.7 and 1.72."""
    rows = [(0, "starts", 2, 1), (1, "warns", 2, 1), (1.01, "alpha", 0, 1), (1.02, "clears", 0, 1)]
    rows += [(first_obeys, "obeys", 0, 1), (1.73, "obeys", 0, 0.3)]
    cells = pd.DataFrame(rows, columns=["time", "event", "alpha", "share"])
    return cells.assign(order=[1, 1, 1, 1, 0.3, 1])


def test_an_expiry_that_is_logged_nearer_to_the_next_one_loses_no_instance():
    """The source is silent when the messages come, so x′ stays 0."""
    result = derived("delayed_feedback_queue").run(feedback_rows(1.715), 1.9, resolution=0.02)
    assert result.gradient["workload"] == {"theta": 0, "delay": 0}


def test_an_exported_estimator_keeps_its_instances_after_a_refused_event():
    exec(derived("delayed_feedback_queue").to_python(), module := {})
    estimator = module["Estimator"]()
    estimator.observe(0, "starts", alpha=2, share=1)
    estimator.observe(1, "warns", alpha=2, share=1)
    with pytest.raises(KeyError):
        estimator.observe(1.7, "obeys")
    estimator.observe(1.7, "obeys", alpha=2, share=1, order=0.3)
    # The inflow drops by 1.4, and later by as much as either parameter grows.
    assert estimator.gradient(2.7)["workload"] == approx({"theta": 1.4, "delay": 1.4})


def test_a_row_that_may_be_doubled_is_counted_with_a_warning():
    log = frame([(0, "arrives"), (0, "serves"), (1, "arrives"), (1, "arrives")])
    with pytest.warns(hy.IPAWarning, match="repeat the one before"):
        derived("single_server_queue").run(log)
    assert derived("single_server_queue").run(log.assign(n=[0, 1, 1, 1])).fit["doubled"] == 1


@pytest.mark.parametrize(
    ("step", "resolution"),
    [(0.1, 0.1), (0.001, 0.001), (1 / 60, 1 / 60), (5, 5), (0.25, 0.25), (1 / 12, 1 / 12), (math.pi, 0)],
)
def test_the_resolution_is_read_from_the_times(step, resolution):
    times = step * np.random.default_rng(1).integers(1, 30, 40).cumsum()
    log = frame(zip(times, ["starts", "fills", "drains", "empties"] * 10, strict=True))
    assert derived("fluid_queue").run(log).resolution == approx(resolution)


@pytest.mark.parametrize("name", ["delayed_feedback_queue", "intersection", "single_server_queue"])
def test_a_long_log_is_taken_in_bulk_and_checked_all_the_same(name, monkeypatch):
    horizon = 1500.3 if name == "intersection" else 200.3
    path, hasten, taken = hy.simulate(load(name), horizon, rng=1), Rows.hasten, []

    def counted(rows, run, start, stop):
        taken.append(hasten(rows, run, start, stop) - start)
        return start + taken[-1]

    monkeypatch.setattr(Rows, "hasten", counted)
    log = path.to_pandas()
    caused = log.index[log["time"].diff() == 0][-3]
    for rows in (log, log.drop(index=caused)):
        result = derived(name).run(rows, horizon)
        assert result.gradient == {cost: approx(dict(row)) for cost, row in path.gradient.items()}
        assert sum(result.fit["filled"].values()) == len(log) - len(rows)
    assert sum(taken) > 0.9 * 2 * (len(log) - 205)
    with pytest.raises(hy.DataError, match=f"row {caused + 1}"):
        derived(name).run(log.assign(time=log["time"] + 1e-4 * (log.index == caused)), horizon)


def test_the_command(command, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO(room(shift=0.01).to_csv(index=False)))
    code, out, _ = command("replay --json --resolution 0.001 --tolerance x=0.02", DSL / "thermostat.py")
    report = json.loads(out)
    assert (code, report["resolution"], report["tolerance"], report["start"]) == (0, 0.001, {"x": 0.02}, 0)
    assert report["uncertainty"]["energy"]["band"] > 0
    assert report["fit"]["gaps"]["x"] == approx(0.01)
    code, _, error = command("replay --tolerance much", DSL / "thermostat.py")
    assert code != 0
    assert "--tolerance was given 'much'" in error
