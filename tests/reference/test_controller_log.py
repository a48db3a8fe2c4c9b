"""A signal controller's raw log, against a queue that is stepped through by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hyipa as hy

EXAMPLE = Path(__file__).parents[2] / "examples" / "signal_phase"
SATURATION = 1.055


def delay(log, extra, horizon):
    """With each green `extra` seconds longer."""
    seconds = (pd.to_datetime(log.TimeStamp) - pd.to_datetime(log.TimeStamp).min()).dt.total_seconds()
    changes = [(t, "car") for t in seconds[(log.EventId == 82) & log.Parameter.isin([16, 17])]]
    changes += [(t, "green") for t in seconds[(log.EventId == 1) & (log.Parameter == 6)]]
    changes += [(t + extra, "yellow") for t in seconds[(log.EventId == 8) & (log.Parameter == 6)]]
    queue = now = total = outflow = 0.0
    for time, change in [*sorted(each for each in changes if each[0] < horizon), (horizon, "end")]:
        span = min(time - now, queue / outflow) if outflow else time - now
        total += (queue - outflow * span / 2) * span
        queue, now = queue - outflow * span + (change == "car"), time
        outflow = {"green": SATURATION, "yellow": 0.0}.get(change, outflow)
    return total


def made_up(seed, cycles=25):
    """To a tenth of a second, so that some vehicles tie with a change of the light."""
    rng = np.random.default_rng(seed)
    greens = 20 + 75 * np.arange(cycles) + rng.uniform(-5, 5, cycles)
    rows = [(0, 11, 6), *((t, 1, 6) for t in greens), *((t + rng.uniform(25, 50), 8, 6) for t in greens)]
    rows += [(t, 82, rng.choice([16, 17, 2])) for t in rng.uniform(0, 75 * cycles, 25 * cycles)]
    log = pd.DataFrame(sorted(rows), columns=["TimeStamp", "EventId", "Parameter"])
    return log.assign(
        TimeStamp=pd.Timestamp("2025-05-06") + pd.to_timedelta((log.TimeStamp * 10).round() * 100, "ms")
    )


@pytest.fixture(scope="module")
def estimator():
    return hy.derive(hy.load(EXAMPLE.with_suffix(".py")))


def slopes(log, horizon, step=1e-5):
    """From the left and from the right."""
    shorter, same, longer = (delay(log, extra, horizon) for extra in (-step, 0, step))
    return (same - shorter) / step, (longer - same) / step


@pytest.mark.parametrize("seed", [None, 2])
def test_the_slope_of_the_delay_in_the_length_of_the_green(estimator, seed):
    source = EXAMPLE.with_suffix(".csv") if seed is None else made_up(seed)
    result = estimator.run(source, options=EXAMPLE.with_suffix(".toml"))
    log = pd.read_csv(source) if seed is None else source
    assert slopes(log, result.horizon) == approx((result.gradient["delay"]["extra"],) * 2, rel=1e-5)


def test_the_figures_in_the_manual():
    page, log = (
        (EXAMPLE.parents[1] / "docs" / "logs.md").read_text("utf-8"),
        pd.read_csv(EXAMPLE.with_suffix(".csv")),
    )
    assert f"d delay/d extra   {slopes(log, 204.6)[0]:.3f} " in page
    assert f"two seconds save {delay(log, 0, 204.6) - delay(log, 2, 204.6):.0f} " in page


@pytest.mark.parametrize("extra", [2, -3])
def test_a_finite_change_of_the_green(estimator, extra):
    result = estimator.run(log := made_up(11), options=EXAMPLE.with_suffix(".toml"), change={"extra": extra})
    assert result.change["until"] == result.horizon
    assert result.change["before"]["delay"] == approx(delay(log, 0, result.horizon))
    assert result.change["after"]["delay"] == approx(delay(log, extra, result.horizon))


def test_a_finite_change_from_the_shell(command):
    model, file, options = map(EXAMPLE.with_suffix, (".py", ".csv", ".toml"))
    _, output, _ = command("replay --json --change extra=2", model, file, "--options", options)
    right = delay(pd.read_csv(file), 2, 204.6) - delay(pd.read_csv(file), 0, 204.6)
    assert json.loads(output)["change"]["difference"]["delay"] == approx(right)
    status, _, errors = command("replay --change xtra=2", model, file, "--options", options)
    assert status and "Did you mean 'extra'?" in errors


def test_a_vehicle_in_the_tenth_of_a_second_of_a_yellow_leaves_the_slope_in_doubt(estimator):
    result = estimator.run(log := made_up(11), options=EXAMPLE.with_suffix(".toml"))
    left, right = slopes(log, result.horizon)
    assert result.gradient["delay"]["extra"] == approx(left, abs=1e-3)
    assert result.uncertainty["delay"]["extra"] >= left - right > 80
