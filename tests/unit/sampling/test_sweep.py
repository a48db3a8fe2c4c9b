"""`sweep` and its verb."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import hyipa as hy
from dsl_models import DSL, load


def tank(volume=6):
    """Takes volume / rate to fill."""
    model = hy.Automaton("tank")
    level, limit = model.state("level"), model.state("limit", volume)
    model.flow(level, model.parameter("rate", 2.0))
    model.transition(when=level >= limit, stop=True)
    model.cost("duration", final=hy.t)
    return model


def test_costs_and_slopes_follow_the_closed_form():
    result = hy.sweep(tank(), "duration", 100, values=[3, 1, 2])
    assert (result.values, result.paths) == ([1, 2, 3], 1)
    assert [each.mean for each in result.costs["duration"]] == approx([6, 3, 2])
    assert [each.mean for each in result.gradient["duration"]["rate"]] == approx([-6, -1.5, -2 / 3])


def test_the_plot_has_a_band_and_tangents():
    result = hy.sweep(tank(hy.Uniform(4, 8)), None, 100, rng=1)
    _, ax = plt.subplots()
    assert result.plot(ax) is ax
    volume = result.costs["duration"][0].mean * result.values[0]
    assert (volume, len(ax.collections), len(ax.lines)) == (approx(6, abs=0.15), 1, 13)
    for rate, tangent in zip(result.values, ax.lines[1:], strict=True):
        x, y = tangent.get_data()
        assert y == approx(volume / rate - volume / rate**2 * (np.array(x) - rate))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`wrt`.*must name one parameter, not 2. Choose from"),
        ({"wrt": "thetta"}, "Did you mean 'theta'"),
        ({"wrt": "theta", "values": []}, "`values`.*is empty"),
        ({"wrt": "theta", "values": [1, 50]}, "'theta'.*50"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.sweep(load("fluid_queue_service_rate"), "loss", 10, **options)


def test_the_verb(command):
    Path("inflow.csv").write_text("time,rate\n0,2.05\n10,2.05\n")
    line = "sweep --cost loss --values 1:3:3 --signal alpha=inflow.csv --kind rates --horizon 10"
    status, out, _ = command(f"{line} --json --plot sweep.svg", DSL / "fluid_queue.py")
    result = json.loads(out)
    assert (status, result["values"], Path("sweep.svg").exists()) == (0, [1, 2, 3], True)
    assert [each["mean"] for each in result["costs"]["loss"]] == approx([9, 8, 7])
    assert ["3", "7", "-1"] in [
        row.split()[:3] for row in command(line, DSL / "fluid_queue.py")[1].splitlines()
    ]
    status, _, error = command("sweep --values 1:3 --horizon 10", DSL / "fluid_queue.py")
    assert (status, "--values is '1:3'" in error) == (2, True)
