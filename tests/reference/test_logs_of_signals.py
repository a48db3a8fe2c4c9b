"""A log holds what each jump sets, whether that is drawn on every branch, on some or on none."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

HORIZON = 12
CHAINS = {
    "two states": [[-1, 1], [2, -2]],
    "birth and death": [[-1, 1, 0], [1, -2, 1], [0, 2, -2]],
    "cycle": [[-1, 1, 0], [0, -1, 1], [2, 0, -2]],
    "one sure return": [[-2, 1, 1], [1, -1, 0], [1, 1, -2]],
    "absorbing": [[-1, 1, 0], [3, -4, 1], [0, 0, 0]],
}
LEVELS = [0.5, 2, 3]
ONE = hy.Exponential(mean=1)
SIGNALS = {
    **{name: hy.MarkovModulated(LEVELS[: len(rates)], rates) for name, rates in CHAINS.items()},
    "on and off": hy.OnOff(3, 1, on=ONE, off=ONE),
    "drawn when on": hy.OnOff(hy.Uniform(2, 3), 1, on=ONE, off=1),
    "drawn when off": hy.OnOff(3, hy.Choice([1, 2], [0.5, 0.5]), on=1, off=ONE),
    "sure choice": hy.Jumps(hy.Choice([1, 2], [0, 1]), every=ONE),
    "coin": hy.Jumps(hy.Bernoulli(0.5), every=ONE),
}


def area(path, log, name):
    edges = np.array([0, *log.time, HORIZON])
    return np.diff(edges) @ path.state(name, (edges[:-1] + edges[1:]) / 2)


@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal_s_row_holds_the_value_that_it_jumps_to(name):
    model = hy.Automaton()
    x, level = model.state("x"), model.signal("l", SIGNALS[name])
    model.mode("only", {x: model.parameter("v", 1.3) * level})
    model.cost("end", final=x)
    path, estimator = hy.simulate(model, HORIZON, rng=0), hy.derive(model)
    log = path.to_pandas()
    assert list(log.l) == list(path.state("l", log.time.to_numpy() + 1e-9))
    assert ("l phase after" in log) == (name in ("birth and death", "one sure return", "absorbing"))
    if "l phase after" in log:
        assert [LEVELS[int(phase)] for phase in log["l phase after"]] == list(log.l)
    assert estimator.run(log, HORIZON).gradient["end"]["v"] == approx(area(path, log, "l"))
    assert len(estimator.events) == 1


@pytest.mark.parametrize("chance", [0, 0.5, 1])
def test_targets_and_resets_that_may_be_sure(chance):
    model = hy.Automaton()
    x, speed, v = model.state("x"), model.state("speed", 1), model.parameter("v", 1.3)
    tick = model.signal("tick", hy.Jumps(1, every=ONE))
    slow, fast = model.mode("slow", {x: v * speed}), model.mode("fast", {x: 2 * v * speed})
    model.output("pace", {slow: speed, fast: 2 * speed})
    draw = hy.Choice([1, 3], [chance, 1 - chance]) + hy.Bernoulli(chance)
    model.transition(slow, {slow: chance, fast: 1 - chance}, on=tick, reset={speed: draw}, name="tries")
    model.transition(fast, slow, on=tick, reset={speed: 1}, name="rests")
    model.cost("end", final=x)
    path = hy.simulate(model, HORIZON, rng=0)
    log = path.to_pandas()
    assert hy.derive(model).run(log, HORIZON).gradient["end"]["v"] == approx(area(path, log, "pace"))


def test_a_row_must_name_a_target_that_can_follow():
    model = hy.Automaton()
    x = model.state("x", 0)
    first, slow, fast, last = (
        model.mode(name, {x: rate}) for name, rate in zip("ABCD", (1, 2, 5, 9), strict=True)
    )
    model.transition(first, {fast: 0.5, slow: 0.5}, when=x >= model.parameter("a", 1.0), name="go")
    model.transition(slow, last, when=x >= 100)
    model.cost("end", final=x)

    def replay(number):
        log = pd.DataFrame({"time": [1], "event": ["go"], "mode after": [number]})
        return hy.derive(model).run(log, 2).gradient["end"]["a"]

    assert (replay(1), replay(2)) == (1 - 2, 1 - 5)
    for number in (0, 3, -1, 1.5, 7):
        with pytest.raises(hy.DataError, match=r"must be 1 \(for 'B'\) or 2"):
            replay(number)


def test_a_kink_s_missing_row_is_filled_in():
    model = hy.Automaton()
    x = model.state("x", 0)
    rising, falling = model.mode("rising", {x: 1}), model.mode("falling", {x: -x})
    model.transition(rising, falling, when=x >= model.parameter("a", 2.0), name="go")
    model.cost("excess", rate=sp.Max(x - 1.5, 0) ** 2)
    result = hy.derive(model).run(pd.DataFrame({"time": [2], "event": ["go"], "x": [2.0]}), 2.2)
    assert result.fit["filled"] == {"x > 1.5": 1}
    # After the switch x = 2 exp(-s) and x' = 3 exp(-s).
    assert result.gradient["excess"]["a"] == pytest.approx(9 * math.expm1(-0.2) - 6 * math.expm1(-0.4))


def test_an_empty_column_leaves_a_state_to_the_model_and_a_missing_one_does_not():
    model = hy.Automaton()
    x = model.state("x", 0)
    rising, resting = model.mode("rising", {x: 1}), model.mode("resting", {x: 0})
    model.transition(rising, resting, rate=1, reset={x: model.parameter("a", 2.0) * x}, name="scales")
    model.cost("end", final=x)
    estimator, log = hy.derive(model), pd.DataFrame({"time": [1.5], "event": ["scales"]})
    assert estimator.run(log.assign(x=np.nan), 2).gradient["end"]["a"] == approx(1.5)
    with pytest.raises(hy.DataError, match="has no column 'x'"):
        estimator.run(log.assign(level=1.4), 2)
