"""Means that move in steps, and exact slopes that hold only over a tiny range."""

import inspect
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from scipy.stats import poisson

import hyipa as hy


def seats(price=0):
    """Poisson calls of mean 6 take seats while fewer than `size` are taken."""
    model = hy.Automaton("seats")
    size, taken = model.parameter("size", 5.0), model.state("taken")
    model.transition(rate=1, when=taken < size, reset={taken: taken + 1})
    model.cost("gain", final=taken - price * size)
    return model


def ticks():
    """The count is floor(horizon / period)."""
    model = hy.Automaton("ticks")
    period = model.parameter("period", 3.0)
    clock = model.timer("clock", initial=period)
    model.cost("count", on={model.transition(on=clock, start={clock: period}): 1})
    return model


@pytest.mark.parametrize("price", [0, 0.25])
@pytest.mark.parametrize(
    ("size", "words", "exact"),
    [(5.0, "from 4.5 to 5.5", poisson.sf(5, 6)), (5.2, "from 4.5 to 6.5", poisson.sf([5, 6], 6).mean())],
)
def test_a_real_size_has_the_slope_between_treads(price, size, words, exact):
    result = hy.estimate(seats(price), 6, rng=1, parameters={"size": size})
    entry = result.gradient["gain"]["size"]
    assert abs(entry.mean - (exact - price)) < 4 * entry.stderr < 0.07
    assert words in " ".join(str(result).split())


def test_steps_that_lie_far_off_leave_zero():
    entry = hy.estimate(seats(), 6, rng=1, parameters={"size": 60.5}).gradient["gain"]["size"]
    assert (entry.mean, entry.method) == (0, "ipa")


def test_a_count_with_nothing_random():
    entry = hy.estimate(ticks(), 10).gradient["count"]["period"]
    assert entry.mean == pytest.approx((2 - 4) / ((10 / 3 + 5) / 2 - (2 + 2.5) / 2), rel=1e-4)
    assert (len(entry.samples), entry.stderr) == (1000, 0)
    assert "the exact slope, 0, holds from 2.5 to 3.33333" in entry.reason
    assert hy.estimate(ticks(), 3001).gradient["count"]["period"].mean == pytest.approx(-3001 / 9, rel=1e-3)


def test_a_few_paths_are_unchecked_unless_that_is_the_default():
    assert hy.estimate(ticks(), 10, paths=2).gradient["count"]["period"].reason.startswith("unchecked")
    assert hy.sweep(ticks(), "count", 10, values=[3]).gradient["count"]["period"][0].mean < 0


def test_a_slope_that_holds_is_kept_though_the_cost_bends_fast():
    model = hy.Automaton()
    speed = model.parameter("speed", 1.0)
    x = model.state("x")
    model.mode("turning", flow={x: speed})
    model.transition(when=x >= 1e6, stop=True)
    model.cost("wave", final=sp.sin(x))
    entry = hy.estimate(model, 1000).gradient["wave"]["speed"]
    assert (entry.method, entry.mean) == ("ipa", pytest.approx(1000 * math.cos(1000)))


def test_a_recorded_queue_with_losses_has_its_slope_over_a_stated_range():
    gaps = np.random.default_rng(1).exponential(1, 2000)

    def busy_time(service):
        free_at = total = 0.0
        for arrival in np.cumsum(gaps):
            if arrival >= free_at:
                free_at, total = arrival + service, total + service
        return total

    model = hy.Automaton()
    service = model.parameter("service", 1.0)
    arrivals = hy.blocks.arrivals(model, "calls", every=hy.Sequence([*gaps, math.inf]))
    idle, busy = model.mode("idle"), model.mode("busy")
    work = model.timer("work")
    model.transition(idle, busy, on=arrivals, start={work: service})
    model.transition(busy, idle, on=work)
    model.cost("busy time", rate={busy: 1})
    entry = hy.estimate(model, gaps.sum() + 5).gradient["busy time"]["service"]
    low, high = map(float, entry.reason.partition(";")[0].split()[-3::2])
    assert (low, high) == pytest.approx((0.99, 1.01), abs=0.005)
    assert entry.mean == pytest.approx((busy_time(high) - busy_time(low)) / (high - low), rel=1e-3)
    assert f"the exact slope, {busy_time(1):.0f}, holds" in entry.reason


def test_the_command_examines_its_one_path(tmp_path):
    file = tmp_path / "ticks.py"
    file.write_text(f"import hyipa as hy\n{inspect.getsource(ticks)}\nmodel = ticks()")
    command = [sys.executable, "-m", "hyipa", "estimate", file, "--horizon", "10", "--json"]
    printed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert printed["paths"] == 1
    assert "slope from 2.25 to 4.16667" in printed["gradient"]["count"]["period"]["reason"]


def test_steps_are_found_in_one_of_many_parameters():
    """A tank is emptied each time that it fills, so it counts about the horizon times the sum of its inflows."""
    model = hy.Automaton()
    x, count = model.state("x", 0), model.state("count", 0)
    model.flow(x, sum((i + 1) * model.parameter(f"k{i}", 1) for i in range(17)))
    model.transition(when=x >= 1, reset={x: 0, count: count + 1})
    model.cost("count", final=count)
    slopes = hy.estimate(model, 3.1).gradient["count"]
    assert [slopes[f"k{i}"].mean for i in (0, 16)] == pytest.approx([3.1, 17 * 3.1], rel=0.05)


def test_parameters_that_are_moved_together_still_show_their_steps(monkeypatch):
    """Each count is floor(horizon / period), whose trend is -horizon / period²."""
    monkeypatch.setattr("hyipa.gradients.one_path._SLIGHT_EFFORT", 0)
    model = hy.Automaton()
    periods = [model.parameter(name, x) for name, x in {"a": 1.0001, "b": 2.001, "c": 4.001}.items()]
    rings = []
    for period in periods:
        clock = model.timer(f"{period} clock", initial=period)
        rings.append(model.transition(on=clock, start={clock: period}))
    model.cost("flat", on={rings[0]: 1}, final=1e6 * periods[1] + periods[0])
    model.cost("sloped", on=dict.fromkeys(rings, 1), final=sum(periods))
    gradient = hy.estimate(model, 4000.5).gradient
    assert gradient["flat"]["a"].mean == pytest.approx(-4000, rel=0.03)
    assert [entry.mean for entry in gradient["sloped"].values()] == pytest.approx(
        [-4000, -1000, -250], rel=0.05
    )
