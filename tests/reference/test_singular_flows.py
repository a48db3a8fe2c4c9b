"""Torricelli's outflow: sqrt(v - h0) falls at the rate k/2, until the tank is dry."""

import math

import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy

K, H0 = 0.5, 2.0
SINGULAR = "singular at .*not a fault of the log"


def tank(start, law=sp.sqrt, inflow=0):
    model = hy.Automaton()
    k, h0, v = model.parameter("k", K), model.parameter("h0", H0), model.state("v", start)
    model.mode("only", {v: inflow - k * law(sp.Max(v - h0, 0))})
    model.cost("end", final=v)
    return model, v


def log(*rows, side=-1):
    """`side` is the sign of v - h0 at the start."""
    return pd.DataFrame(rows, columns=["time", "event", "v"]).assign(**{"initial side of v = h0": side})


@pytest.mark.parametrize(
    "law", [sp.sqrt, lambda u: sp.sqrt(19.6 * u), lambda u: u**0.3, lambda u: sp.acos(1 - u / 9)]
)
def test_the_dry_side_has_no_infinite_term(law):
    estimator = hy.derive(tank(1.0, law, inflow=0.1)[0])
    assert "zoo" not in str(estimator)
    assert "infty" not in estimator.to_latex()
    assert estimator.run(log((10, "v > h0", H0)), 5).gradient["end"] == {"k": 0, "h0": 0}


def test_a_kink_of_the_outflow_is_crossed_only_on_the_wet_side():
    model, v = tank(4.0)
    model.cost("low", rate=sp.Piecewise((1, sp.sqrt(sp.Max(v - 2, 0)) < 1), (0, True)))
    estimator = hy.derive(model)
    assert "zoo" not in str(estimator)
    # v falls to 3 at the time 2 (sqrt(2) - 1) / k.
    gradient = estimator.run(hy.simulate(model, 3).to_pandas(), 3).gradient
    assert gradient["low"]["k"] == approx(2 * (math.sqrt(2) - 1) / K**2)


def test_a_replay_is_right_up_to_the_singular_point_and_refuses_it():
    estimator = hy.derive(tank(4.0)[0])
    rows, root = log((2 * math.sqrt(2) / K, "v < h0", H0), side=1), math.sqrt(2) - K * 5 / 2
    assert estimator.run(rows, 5).gradient["end"] == approx({"k": -5 * root, "h0": 1 - root / math.sqrt(2)})
    with pytest.raises(hy.DataError, match=SINGULAR):
        estimator.run(rows, 10)


@pytest.mark.parametrize("measured", [H0, H0 + 0.01])
def test_so_it_does_from_below(measured):
    with pytest.raises(hy.DataError, match=SINGULAR):
        hy.derive(tank(1.0, inflow=1)[0]).run(log((1, "v > h0", measured)), 2, tolerance=0.02)


def test_so_it_does_at_a_guard():
    model = hy.Automaton()
    v = model.state("v", 4.0)
    wet = model.mode("wet", {v: -model.parameter("k", K) * sp.sqrt(v)})
    model.transition(wet, model.mode("dry"), when=v <= 0, name="dries")
    model.cost("area", rate=v)
    with pytest.raises(hy.DataError, match=SINGULAR):
        hy.derive(model).run(log((4 / K, "dries", 0)), 10)


def test_a_jump_over_the_singular_point_replays():
    model, v = tank(1.0)
    model.transition(on=model.timer("wait", initial=1), reset={v: 6}, name="fills")
    root = 2 - K * 2 / 2
    gradient = hy.derive(model).run(log((1, "fills", 1), (1, "v > h0", 6)), 3).gradient
    assert gradient["end"] == approx({"k": -2 * root, "h0": 1 - root / 2})


def test_a_finite_slope_replays_through_the_kink():
    model, _ = tank(1.0, lambda u: sp.sqrt(u + 1e-4) - 1e-2, inflow=1)

    def end(k):
        return hy.simulate(model, 3, parameters={"k": k}).state("v", 3)

    gradient = hy.derive(model).run(hy.simulate(model, 3).to_pandas(), 3).gradient
    assert gradient["end"]["k"] == approx((end(K + 1e-4) - end(K - 1e-4)) / 2e-4, rel=1e-6)
