"""Ratios that are 0/0 on some paths. With N Poisson of mean r, E[N | N > 0] = r / (1 - exp(-r))."""

import math

import numpy as np
import pytest
import sympy as sp

import hyipa as hy


def calls():
    model = hy.Automaton("calls")
    rate = model.parameter("rate", 1.0, (0.3, 3))
    count = model.state("count")
    call = model.transition(rate=rate, reset={count: count + 1})
    odd_numbers = model.cost("square", on={call: 2 * count + 1})
    ratio = model.cost("ratio", final=odd_numbers / count)
    model.cost("net", final=ratio - 0.75 * rate)
    return model


def mean(rate):
    return rate / -math.expm1(-rate)


def slope(rate):
    return (mean(rate + 1e-5) - mean(rate - 1e-5)) / 2e-5


def assert_near(statistic, exact):
    assert abs(statistic.mean - exact) < 4 * statistic.stderr < 0.5 * abs(exact)


@pytest.mark.parametrize("method", ["auto", "finite-difference"])
def test_the_mean_and_its_derivative_are_over_the_defined_paths(method):
    with pytest.warns(hy.IPAWarning, match="0/0") as caught:
        result = hy.estimate(calls(), 1, paths=40_000, rng=1, method=method)
    empty = int((result.costs["square"].samples == 0).sum())
    assert f"cost 'ratio' on {empty:,}, cost 'net' on {empty:,} of 40,000" in str(caught[0].message)
    assert len(result.costs["ratio"].samples) == 40_000
    assert_near(result.costs["ratio"], mean(1))
    assert_near(result.costs["net"], mean(1) - 0.75)
    assert_near(result.gradient["ratio"]["rate"], slope(1))
    with pytest.raises(hy.ModelError, match="risk"):
        result.risk(hy.TailMean("ratio", 0.5))


def test_which_paths_count_may_move_though_no_event_does():
    model = hy.Automaton()
    level = model.parameter("level", 0.5)
    excess = sp.Max(model.state("x", hy.Uniform(0, 1)) - level, 0)
    model.cost("excess", final=model.cost("second", rate=excess**2) / model.cost("first", rate=excess))
    with pytest.warns(hy.IPAWarning, match="0/0"):
        result = hy.estimate(model, 1, paths=4000, rng=1)
    assert_near(result.gradient["excess"]["level"], -0.5)


def test_one_path_gives_nan_and_so_do_paths_that_are_all_undefined():
    with pytest.warns(hy.IPAWarning, match="0/0"):
        path = hy.simulate(calls(), 1e-9, rng=1)
    assert np.isnan([path.costs["ratio"], path.gradient["net"]["rate"]]).all()
    assert path.costs["square"] == len(path.events) == 0
    with pytest.warns(hy.IPAWarning, match="on 100 of 100"):
        assert math.isnan(hy.estimate(calls(), 1e-9, paths=100, rng=1).gradient["ratio"]["rate"].mean)


def test_a_sweep_a_check_and_a_search_go_on():
    with pytest.warns(hy.IPAWarning, match="0/0 in this sweep"):
        swept = hy.sweep(calls(), "ratio", 1, values=[0.5, 2], rng=1)
    assert_near(swept.costs["ratio"][0], mean(0.5))
    assert_near(swept.gradient["ratio"]["rate"][1], slope(2))
    with pytest.warns(hy.IPAWarning, match="0/0"):
        assert hy.check(calls(), 1, rng=1, costs="ratio", paths=4000).verdict["ratio"]["rate"] == "biased"
    with pytest.warns(hy.IPAWarning, match="0/0 in this search"):
        best = hy.minimize(
            calls(), "ratio", 1, rng=1, gradient="finite-difference", iterations=12, paths=2000
        )
    assert best.parameters["rate"] < 0.5


@pytest.mark.parametrize("final", [lambda x: (x + 1) / x, lambda x: sp.sqrt(x - 1) / (x + 1)])
def test_other_values_that_are_no_number_are_errors(final):
    model = hy.Automaton()
    model.cost("bad", final=final(model.state("x", hy.Bernoulli(0.5))))
    with pytest.raises(hy.SimulationError, match="NaN or infinite"):
        hy.estimate(model, 1, rng=1)
