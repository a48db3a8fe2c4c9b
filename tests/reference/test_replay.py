"""Replaying a simulated log gives the simulated gradient, which other tests hold against formulas."""

import contextlib
import warnings

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from dsl_models import load
from reference.test_express_loop import MODELS, TIED, random_model

READ_AN_UNANSWERED_TIMER = (0, 8)
"""The random models with a cost that reads the timer, which can expire without a transition."""

UNDERIVED = {"call_centre": "in order of rank", "tcp": "the whole past", "whole_part_line": "is an integer"}


def assert_same(replayed, simulated, costs=None):
    for cost in costs or simulated:
        scale = max(map(abs, simulated[cost].values()))
        assert dict(replayed[cost]) == approx(dict(simulated[cost]), rel=1e-7, abs=1e-8 * (1 + scale))


@pytest.mark.parametrize(("name", "reason"), UNDERIVED.items())
def test_a_model_with_no_estimator_says_why(name, reason):
    with pytest.raises(hy.ModelError, match=reason):
        hy.derive(load(name))


@pytest.mark.parametrize("name", [name for name in MODELS if name not in UNDERIVED])
def test_every_model_replays_from_what_it_says_it_observes(name):
    model = load(name)
    estimator = hy.derive(model)
    for seed in range(3):
        path = hy.simulate(model, 40, rng=seed)
        log = path.to_pandas()
        assert_same(estimator.run(log, 40).gradient, path.gradient)
    for cost, columns in estimator.observes.items():
        assert_same(estimator.run(log[["time", "event", *columns]], 40).gradient, path.gradient, [cost])


def derived_random_model(seed):
    with warnings.catch_warnings(action="ignore", category=hy.ModelWarning):
        model = random_model(seed)
        return model, hy.derive(model)


@pytest.mark.parametrize("seed", sorted({*range(12)} - {*READ_AN_UNANSWERED_TIMER}))
def test_random_models_replay(seed):
    model, estimator = derived_random_model(seed)
    with pytest.warns(hy.IPAWarning, match="events tie") if seed in TIED else contextlib.nullcontext():
        path = hy.simulate(model, 12.3, rng=seed, max_events=2000)
    assert_same(estimator.run(path.to_pandas(), 12.3).gradient, path.gradient)


@pytest.mark.parametrize("seed", READ_AN_UNANSWERED_TIMER)
def test_the_other_random_models_are_refused_for_their_timer(seed):
    with pytest.raises(hy.ModelError, match=r"reads timer 'timer'.*would not show all of its expiries"):
        derived_random_model(seed)[1].online()


@pytest.mark.parametrize("concurrent", [False, True])
@pytest.mark.parametrize(
    "draw",
    [
        lambda p: hy.Exponential(rate=p),
        lambda p: hy.Uniform(p / 2, p),
        lambda p: hy.LogNormal(p - 1, p / 4),
        lambda p: hy.Weibull(p, p),
        lambda p: hy.Gamma(2, p),
        lambda p: hy.Pareto(3 * p, 1),
    ],
)
def test_durations_need_only_be_seen_not_modelled(draw, concurrent):
    model = hy.Automaton()
    n, timer = model.state("n"), model.timer("timer", concurrent=concurrent)
    tick = model.signal("tick", hy.Jumps(1, every=hy.Exponential(mean=2)))
    model.transition(on=tick, start={timer: draw(model.parameter("p", 1.2))}, name="sends")
    model.transition(on=timer, reset={n: n + 1}, name="arrives")
    model.cost("area", rate=n**2)
    path = hy.simulate(model, 40, rng=1)
    assert_same(hy.derive(model).run(path.to_pandas(), 40).gradient, path.gradient)


def replayed_slope(model, horizon):
    return hy.derive(model).run(hy.simulate(model, horizon, rng=1).to_pandas(), horizon).gradient["c"]["p"]


def test_an_initial_value_and_a_first_timer_that_read_a_kink():
    model = hy.Automaton()
    p, rung = model.parameter("p", 1.5), model.state("rung")
    u = model.signal("u", sp.Piecewise((p**2, hy.t < 5), (100 * p, True)))
    model.transition(on=model.timer("bell", initial=u), reset={rung: 1})
    model.cost("c", rate=rung, final=3 * model.state("x", u))
    assert replayed_slope(model, 6) == approx((3 - 1) * 2 * 1.5)


def test_a_kink_of_a_relay_that_slides():
    model = hy.Automaton()
    x = model.state("x", 1)
    push = model.output("push", model.parameter("p", 3.0) * sp.sign(x))
    model.flow(x, 1 - push)
    model.cost("c", rate=sp.Abs(push))
    assert replayed_slope(model, 7) == approx(7)


def test_a_chain_whose_rate_reads_a_state():
    """The wear p t**2 / 2 at the failure is a fixed draw, so the failure moves by -t / (2 p)."""
    model = hy.Automaton()
    wear = model.state("wear")
    model.flow(wear, model.parameter("p", 2.0))
    model.cost("c", rate=model.signal("failed", hy.MarkovModulated([0, 1], [[-wear, wear], [0, 0]])))
    failure = 9 - hy.simulate(model, 9, rng=1).costs["c"]
    assert replayed_slope(model, 9) == approx(failure / 4)


def test_a_long_table_of_the_state_that_it_moves_is_refused():
    model = hy.Automaton()
    x = model.state("x", model.parameter("p", 0.5))
    model.flow(x, sp.Piecewise(*[(row, x < row) for row in range(1, 40)], (40, True)))
    model.cost("c", final=x)
    with pytest.raises(hy.ModelError, match=r"jumps at 39 levels.*a mode of its own"):
        hy.derive(model)
