"""Each study in examples/ reproduces its result."""

import matplotlib.pyplot as plt
import pytest
from pytest import approx

import deadline_buffer_size
import network_designs
import queue_size
import regulation
import switch_threshold


@pytest.fixture(autouse=True)
def draws_a_plot():
    plt.close("all")
    yield
    assert any(ax.lines for ax in plt.gcf().axes)
    plt.close("all")


def test_the_size_of_the_md1k_queue():
    for result in queue_size.study().values():
        assert 6.3 < result.iterate["k"] < 6.65
        assert result.parameters == {"k": 7}


def test_the_size_of_the_deadline_buffer():
    result = deadline_buffer_size.study()
    assert 5.4 < result.iterate["K"] < 5.6
    assert result.parameters == {"K": 6}


def test_the_switch_s_threshold_is_the_grid_s():
    result, best_on_grid = switch_threshold.study()
    assert result.parameters["theta"] == approx(best_on_grid, abs=0.06)


def test_each_design_beats_its_start():
    results = network_designs.study(budget=1500)
    even, line = results.pop("transfer_line")
    assert sum(line.parameters.values()) == approx(24)
    assert line.cost.low > even.high
    assert all(best.cost.high < first.low for first, best in results.values())


def test_throughput_returns_to_its_set_point_after_each_shift():
    for run in regulation.study().values():
        settled = run.history["cost"].to_numpy().reshape(3, 10)[:, 4:]
        assert settled.mean(axis=1) == approx([regulation.SET_POINT] * 3, rel=0.02)
