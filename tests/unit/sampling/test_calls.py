"""The options that `simulate` and `estimate` share."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import hyipa as hy

QUEUE = Path(__file__).parents[3] / "dsl" / "fluid_queue.py"


@pytest.fixture(scope="module")
def tank():
    """The time to fill is size / (speed * gain)."""
    model = hy.Automaton()
    size, speed = model.parameter("size", 6.0, bounds=(1, 10)), model.parameter("speed", 2.0)
    gain, x = model.constant("gain", 1.0), model.state("x")
    model.mode("filling", flow={x: speed * gain})
    model.transition(when=x >= size, stop=True)
    model.cost("duration", final=hy.t)
    return model, size, gain


def test_parameters_overrides_by_name_or_symbol_for_one_call(tank):
    model, size, gain = tank
    for parameters in ({"size": 8, "gain": 4}, {size: np.float32(8), gain: np.int64(4)}):
        path = hy.simulate(model, 9, parameters=parameters)
        assert path.gradient["duration"] == approx({"size": 1 / 8, "speed": -1 / 2})
        assert hy.estimate(model, 9, paths=2, parameters=parameters).costs["duration"].mean == approx(1)
    assert hy.simulate(model, 9).time == approx(3)


def test_changing_a_setting_does_not_recompile(tank, monkeypatch):
    model = tank[0]
    hy.simulate(model, 9)
    monkeypatch.setattr("hyipa.native.Library.__init__", lambda *_: pytest.fail("compiled again"))
    assert hy.simulate(model, 9, parameters={"size": 2, "gain": 0.25}).time == approx(4)


def test_wrt_selects_and_orders_parameters(tank):
    model, size, _ = tank
    assert hy.simulate(model, 9, wrt=["speed"]).gradient["duration"] == approx({"speed": -1.5})
    both = hy.simulate(model, 9, wrt=["speed", size]).gradient["duration"]
    assert list(both.items()) == [("speed", -1.5), ("size", 0.5)]
    assert list(hy.estimate(model, 9, paths=2, wrt=[size]).gradient["duration"]) == ["size"]


def test_empty_wrt_gives_the_same_costs_and_no_derivative():
    model = hy.load(QUEUE)
    plain = hy.simulate(model, 50, rng=1, wrt=[])
    assert plain.costs == approx(hy.simulate(model, 50, rng=1).costs, rel=1e-13)
    assert plain.gradient == {"loss": {}, "workload": {}}
    assert hy.estimate(model, 50, paths=2, rng=1, wrt=[]).gradient == plain.gradient


@pytest.mark.parametrize("count", [9, 70, 520])
def test_many_parameters(count):
    # x decays from 1 at the rate k = sum of w_i p_i, and so reaches 1 / 2 at log(2) / k.
    model, weights = hy.Automaton(), np.arange(1, count + 1) / count**2
    rate = sum(w * model.parameter(f"p{i}", 1.0) for i, w in enumerate(weights))
    x = model.state("x", 1)
    model.mode("decaying", flow={x: -rate * x})
    model.transition(when=x <= 0.5, stop=True)
    model.cost("duration", final=hy.t)
    expected = -math.log(2) * weights / weights.sum() ** 2
    assert list(hy.simulate(model, 9).gradient["duration"].values()) == approx(expected, rel=1e-10)
    last = f"p{count - 1}"
    assert hy.simulate(model, 9, wrt=[last]).gradient["duration"] == approx({last: expected[-1]})


def test_horizon_of_zero_gives_the_initial_state(tank):
    path = hy.simulate(tank[0], 0)
    assert (path.time, path.state("x", 0), path.costs["duration"]) == (0, 0, 0)


@pytest.mark.parametrize("call", [hy.simulate, hy.estimate])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "is -1. Give 0 or more"),
        ({"horizon": math.inf}, "not finite"),
        ({"horizon": "9"}, "not a number"),
        ({"parameters": {"sise": 2}}, "'sise'.*Did you mean 'size'"),
        ({"parameters": {"size": 11}}, r"11, outside its bounds \(1, 10\).*widen"),
        ({"parameters": {"gain": math.nan}}, "not finite"),
        ({"parameters": [2, 3]}, "Give a dict"),
        ({"signals": {"u": 1}}, "'u', which is not a signal"),
        ({"wrt": ["sped"]}, "Did you mean 'speed'"),
        ({"wrt": ["gain"]}, "'gain', which is not a parameter"),
        ({"rng": -1}, "is -1. Give a whole number"),
        ({"rng": 1.5}, "is 1.5. Give a whole number"),
        ({"rtol": 0}, "is 0. Give a value from"),
    ],
)
def test_bad_argument_names_the_line_and_the_fix(tank, call, options, message):
    with pytest.raises(hy.ModelError, match=rf"test_calls.py, line \d+\).*{message}"):
        call(tank[0], **{"horizon": 9, **options})


@pytest.mark.parametrize("options", [{"paths": 0}, {"paths": 2.5}, {"workers": 0}])
def test_counts_must_be_whole_and_positive(tank, options):
    with pytest.raises(hy.ModelError, match="Give a whole number, 1 or more"):
        hy.estimate(tank[0], 9, **options)


def test_file_name_in_place_of_a_model_points_to_load():
    with pytest.raises(hy.ModelError, match=r"hy\.load"):
        hy.simulate("queue.py", 9)


def test_event_limit_ends_a_path_and_says_how_to_raise_it():
    with pytest.raises(hy.SimulationError, match=r"limit of 20 events.*raise max_events"):
        hy.simulate(hy.load(QUEUE), 1000, rng=1, max_events=20)


def test_errors_share_one_base():
    assert all(issubclass(each, hy.Error) for each in (hy.ModelError, hy.DataError, hy.SimulationError))
    assert issubclass(hy.ZenoError, hy.SimulationError)
    assert issubclass(hy.IPAWarning, Warning)
