"""Replaying a simulated log gives the simulated gradient, which other tests hold against formulas."""

import contextlib
import warnings

import pytest
from pytest import approx

import hyipa as hy
from dsl_models import load
from reference.test_express_loop import MODELS, TIED, random_model

READ_AN_UNANSWERED_TIMER = (0, 8)
"""The random models with a cost that reads the timer, which can expire without a transition."""


def assert_same(replayed, simulated, costs=None):
    for cost in costs or simulated:
        scale = max(map(abs, simulated[cost].values()))
        assert dict(replayed[cost]) == approx(dict(simulated[cost]), rel=1e-7, abs=1e-8 * (1 + scale))


@pytest.mark.parametrize("name", MODELS)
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
