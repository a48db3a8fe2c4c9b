"""Points at which slopes mislead. A search must leave them, or at least not call them converged."""

import math

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from known_optima import lottery, price, repair, saddle

TRAPS = [(price, 1, 5), (lottery, 1, 0.5), (repair, 30, 0.5), (saddle, 1, 1)]


@pytest.mark.parametrize(("build", "horizon", "best"), TRAPS)
def test_the_default_search_leaves_a_trap(build, horizon, best):
    result = hy.minimize(build(), "cost", horizon, rng=1, budget=4000)
    assert [abs(value) for value in result.parameters.values()] == approx(
        [best] * len(result.parameters), rel=0.2
    )


@pytest.mark.parametrize("options", [{"method": "robbins-monro", "step": 1e-9}, {"method": "fixed-sample"}])
@pytest.mark.parametrize(("build", "horizon", "best"), TRAPS)
def test_a_search_that_stays_in_a_trap_has_not_converged(build, horizon, best, options):
    result = hy.minimize(
        build(), "cost", horizon, rng=1, gradient="ipa", check=False, iterations=1, paths=2, **options
    )
    assert all(abs(value - best) > 0.4 for value in result.parameters.values())
    assert result.status != "converged"


@pytest.mark.parametrize("options", [{"method": "fixed-sample", "budget": 1000}, {"iterations": 3}])
def test_a_length_from_the_plateau_does_not_blind_the_verdict(options):
    result = hy.minimize(price(), "cost", 1, rng=1, **options)
    assert result.status != "converged" or result.parameters["ask"] == approx(5, abs=0.5)


def test_a_few_paths_that_sell_nothing_do_not_show_a_plateau_to_be_endless():
    with pytest.warns(hy.IPAWarning, match="biased"):
        result = hy.minimize(price(), "cost", 1, rng=0, method="fixed-sample", gradient="ipa", budget=1000)
    assert (result.parameters["ask"], result.status) == (40, "stalled")


def test_a_crease_is_no_minimum():
    """From a = b = 2, each parameter alone makes it worse, and both together better."""
    model = hy.Automaton()
    a, b = model.parameter("a", 2.0), model.parameter("b", 2.0, bounds=(-1, 2.3))
    model.cost("cost", final=10 * abs(a - b) + abs(a + b - 1))
    assert (
        hy.minimize(model, "cost", 1, method="robbins-monro", step=1e-12, iterations=1).status != "converged"
    )
    assert list(hy.minimize(model, "cost", 1).parameters.values()) == approx([0.5, 0.5], abs=1e-3)


def test_stairs_are_descended():
    model = hy.Automaton()
    model.cost("cost", final=(sp.floor(model.parameter("a", 7.3, bounds=(-20, 20))) - 2) ** 2)
    result = hy.minimize(model, "cost", 1)
    assert (math.floor(result.parameters["a"]), result.status) == (2, "converged")


def test_an_endless_slope_warns():
    model = hy.Automaton()
    model.cost("cost", final=-model.parameter("a", 1.0))
    with pytest.warns(hy.ModelWarning, match="moves 'a' without end"):
        assert hy.minimize(model, "cost", 1).status != "converged"


def test_a_noisy_comparison_leaves_a_whole_number_where_the_search_put_it():
    model = hy.Automaton()
    stock = model.parameter("stock", 2, integer=True, bounds=(0, None))
    model.cost("cost", final=(stock - model.state("demand", hy.Poisson(30))) ** 2)
    for seed in range(4):
        assert hy.minimize(model, "cost", 1, rng=seed, budget=1000).parameters["stock"] == approx(30, abs=1)


def test_a_lone_bound_gives_the_scale_wherever_zero_lies():
    def ending(zero):
        model = hy.Automaton()
        mean = model.parameter("mean", zero + 8, bounds=(zero + 0.25, None)) - zero
        model.cost("cost", final=model.state("took", hy.Exponential(mean=mean)) + 4 / mean)
        return hy.minimize(model, "cost", 1, rng=1, budget=200).parameters["mean"] - zero

    near, far = ending(0), ending(10_000)
    assert (near, far) == (approx(2, rel=0.15), approx(near, rel=1e-3))
