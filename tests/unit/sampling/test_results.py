"""What `simulate` and `estimate` return: look-ups, statistics, tables and plots."""

import io
import math

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot must not be shown"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def tank():
    """x rises at speed 1, then at 2 from time 1, and is emptied for good on reaching 5, at time 3."""
    model = hy.Automaton("tank")
    size, x = model.parameter("size", 5.0), model.state("x")
    u = model.signal("u", hy.Trace([0, 1], [1, 2]))
    filling, closed = model.mode("filling", flow={x: u}), model.mode("closed")
    model.output("inflow", {filling: u})
    model.transition(filling, closed, when=x >= size, reset={x: 0}, name="dumps")
    model.cost("area", rate=x)
    return hy.simulate(model, 4, rng=1), x, size


@pytest.fixture(scope="module")
def noise():
    model = hy.Automaton("noise")
    model.cost("value", final=model.state("x", hy.Normal(3, model.parameter("spread", 2.0))))
    return model


def test_results_are_plain_floats(tank):
    path = tank[0]
    values = [path.costs["area"], path.gradient["area"]["size"], path.time, path.state("x", 2)]
    values += [path.sensitivity("x", "size", 2), path.events[1].time, path.events[1].time_gradient["size"]]
    assert values == approx([6.5, 2.5, 4, 3, 0, 3, 0.5])
    assert {type(value) for value in values} == {float}


def test_times_may_be_unsorted_and_of_any_shape(tank):
    assert tank[0].state("x", [[2, 0.5], [3, 1]]) == approx(np.array([[3, 0.5], [0, 1]]))
    assert tank[0].state("x", []).shape == (0,)


def test_symbols_are_accepted_as_keys(tank):
    path, x, size = tank
    assert (path.state(x, 2), path.sensitivity(x, size, 2), path.gradient["area"][size]) == approx(
        (3, 0, 2.5)
    )


@pytest.mark.parametrize("time", [-0.1, 4.1, math.nan])
def test_time_outside_the_path_is_refused(tank, time):
    with pytest.raises(hy.ModelError, match=r"test_results.py, line \d+.*from 0 to 4"):
        tank[0].state("x", time)


@pytest.mark.parametrize(
    ("look_up", "near"),
    [
        (lambda path: path.costs["aera"], "area"),
        (lambda path: path.gradient["area"]["sise"], "size"),
        (lambda path: path.state("inflw", 1), "inflow"),
        (lambda path: path.sensitivity("x", "Size", 1), "size"),
        (lambda path: path.events[0].time_gradient["sise"], "size"),
    ],
)
def test_misspelt_key_suggests_the_near_one(tank, look_up, near):
    with pytest.raises(KeyError, match=f"Did you mean '{near}'"):
        look_up(tank[0])


def test_event_log_has_the_values_that_each_event_finds(tank):
    log = tank[0].to_pandas()
    assert list(log.columns[:2]) == ["time", "event"]
    assert log[["time", "event", "x", "u"]].values.tolist() == [[1, "u", 1, 2], [3, "dumps", 5, 2]]
    assert log["inflow"][1] == 2


def test_event_log_tells_apart_the_events_of_one_instant():
    model = hy.Automaton()
    n = model.state("time", 3)
    model.transition(when=(hy.t >= 1) & (n > 0), reset={n: n - 1}, name="steps")
    log = hy.simulate(model, 2).to_pandas()
    assert log.values.tolist() == [[1, "steps", 3], [1, "steps", 2], [1, "steps", 1]]


def test_event_log_of_a_path_without_events_is_empty(noise):
    log = hy.simulate(noise, 1, rng=1).to_pandas()
    assert (list(log.columns), len(log)) == (["time", "event", "x"], 0)


def test_path_prints_its_costs_and_gradient(tank):
    rows = [line.split() for line in str(tank[0]).splitlines()]
    assert ["area", "6.5"] in rows
    assert ["d", "area/d", "size", "2.5"] in rows


def test_plot_shows_states_modes_events_and_sensitivities(tank):
    states, modes, events, slopes = tank[0].plot()
    times, values = states.lines[0].get_data()
    assert np.interp([0.5, 2, 3.5], times, values) == approx([0.5, 3, 0])
    assert values.max() == approx(5)
    assert [label.get_text() for label in modes.get_yticklabels()] == ["filling", "closed"]
    assert {label.get_text() for label in events.get_yticklabels()} == {"u", "dumps"}
    assert [line.get_label() for line in slopes.lines] == ["d x/d size"]


def test_plot_draws_on_the_axes_given(tank):
    _, ax = plt.subplots()
    assert tank[0].plot(ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["x"]


def test_plot_of_an_empty_model_can_be_saved():
    picture = io.BytesIO()
    hy.simulate(hy.Automaton(), 1).plot()[0].figure.savefig(picture, format="png", dpi=20)
    assert picture.getvalue().startswith(b"\x89PNG")


def test_statistics_follow_from_the_samples(noise):
    result = hy.estimate(noise, 1, paths=10, rng=1)
    for statistic in (result.costs["value"], result.gradient["value"]["spread"]):
        mean, stderr = np.mean(statistic.samples), np.std(statistic.samples, ddof=1) / math.sqrt(10)
        assert (statistic.mean, statistic.stderr) == approx((mean, stderr))
        # Student's t with 9 degrees of freedom.
        assert (statistic.low, statistic.high) == approx(
            (mean - 2.2621571628 * stderr, mean + 2.2621571628 * stderr)
        )


def test_interval_covers_the_mean_95_times_in_100(noise):
    statistics = [hy.estimate(noise, 1, paths=5, rng=seed).costs["value"] for seed in range(1000)]
    assert np.mean([each.low < 3 < each.high for each in statistics]) == approx(0.95, abs=0.025)


def test_one_path_has_no_interval(noise):
    result = hy.estimate(noise, 1, paths=1, rng=1)
    assert math.isnan(result.costs["value"].stderr)
    assert "needs 2 paths" in str(result)


def test_samples_as_a_table(noise):
    table = hy.estimate(noise, 1, paths=10, rng=1).to_pandas()
    assert table.shape == (10, 2)
    assert table["d value/d spread"].to_numpy() == approx((table["value"].to_numpy() - 3) / 2)


@pytest.mark.parametrize("progress", [False, True])
def test_progress_never_reaches_standard_output(noise, capsys, monkeypatch, progress):
    hy.simulate(noise, 1, rng=1)
    capsys.readouterr()
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    hy.estimate(noise, 1, paths=10, rng=1, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "10 paths" in err) == ("", progress)


def test_doubt_across_many_paths_warns_once_with_a_count():
    model = hy.Automaton()
    model.cost("root", final=sp.sqrt(model.parameter("p", 0.0)))
    with pytest.warns(hy.IPAWarning, match="7 of 7 paths") as caught:
        hy.estimate(model, 1, paths=7, rng=1)
    assert [warning.filename for warning in caught if warning.category is hy.IPAWarning] == [__file__]
