"""Seeds, streams and common random numbers."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import hyipa as hy


@pytest.fixture(scope="module")
def queue():
    return hy.load(Path(__file__).parents[3] / "dsl" / "fluid_queue.py")


def workload(model, rng):
    return hy.simulate(model, 50, rng=rng).costs["workload"]


@pytest.mark.parametrize("seed", [0, 7, np.int64(7), 2**63, 2**100])
def test_one_seed_gives_one_path_and_the_next_another(queue, seed):
    assert workload(queue, seed) == workload(queue, seed) != workload(queue, seed + 1)


@pytest.mark.parametrize(
    "make", [np.random.default_rng, np.random.SeedSequence, np.random.PCG64, lambda n: [n, 1]]
)
def test_rng_takes_what_default_rng_takes(queue, make):
    assert workload(queue, make(3)) == workload(queue, make(3)) != workload(queue, make(4))


def test_reused_generator_moves_on(queue):
    generator = np.random.default_rng(3)
    assert workload(queue, generator) != workload(queue, generator)


def test_unseeded_paths_differ_and_report_their_seed(queue):
    first, second = hy.simulate(queue, 50), hy.simulate(queue, 50)
    assert first.seed != second.seed
    assert hy.simulate(queue, 50, rng=first.seed).costs == first.costs


def test_global_random_state_is_left_alone(queue):
    before = np.random.get_state()
    hy.estimate(queue, 50, paths=3)
    np.testing.assert_equal(np.random.get_state(), before)


def test_declaring_the_model_again_gives_the_same_path(queue):
    again = hy.load(Path(__file__).parents[3] / "dsl" / "fluid_queue.py")
    assert workload(again, 1) == workload(queue, 1)


@pytest.mark.parametrize("workers", [2, 5, None])
def test_results_do_not_depend_on_workers(queue, workers):
    alone, shared = (hy.estimate(queue, 500, paths=301, rng=1, workers=n) for n in (1, workers))
    assert shared.to_pandas().equals(alone.to_pandas())


def test_each_path_has_its_number(queue):
    few, many = (hy.estimate(queue, 50, paths=n, rng=1).costs["workload"].samples for n in (3, 50))
    assert few.tolist() == many[:3].tolist()
    assert few.tolist() == [hy.simulate(queue, 50, rng=1, path=n).costs["workload"] for n in range(3)]
    assert len(set(many)) == 50


def test_neighbouring_seeds_share_no_path(queue):
    first, second = (hy.estimate(queue, 50, paths=50, rng=n).costs["workload"].samples for n in (1, 2))
    assert not set(first) & set(second)


def test_longer_horizon_extends_the_same_path(queue):
    short, long = (hy.simulate(queue, horizon, rng=1) for horizon in (20, 50))
    assert long.state("workload", 20) == approx(short.costs["workload"])


def test_finite_difference_under_one_seed_matches_each_sample_derivative(queue):
    low, mid, high = (
        hy.estimate(queue, 50, paths=20, rng=1, parameters={"theta": 2 + h}) for h in (-1e-6, 0, 1e-6)
    )
    for cost in ("loss", "workload"):
        difference = (high.costs[cost].samples - low.costs[cost].samples) / 2e-6
        assert mid.gradient[cost]["theta"].samples == approx(difference, abs=1e-5)


def test_site_keeps_its_numbers_however_often_another_draws():
    model = hy.Automaton()
    model.signal("busy", hy.Jumps(hy.Gamma(2), every=model.constant("gap", 1.0)))
    model.cost("total", rate=model.signal("u", hy.Jumps(hy.Uniform(0, 1), every=hy.Exponential(mean=1))))
    rare, often = (hy.simulate(model, 20, rng=1, parameters={"gap": gap}) for gap in (7, 0.01))
    assert often.costs["total"] == approx(rare.costs["total"])


def test_replacing_one_signal_keeps_the_numbers_of_the_others():
    model = hy.Automaton()
    model.signal("first", hy.Jumps(hy.Uniform(0, 1), every=hy.Exponential(mean=1)))
    model.cost("total", rate=model.signal("u", hy.Jumps(hy.Uniform(0, 1), every=hy.Exponential(mean=1))))
    assert hy.simulate(model, 20, rng=1, signals={"first": 3}).costs == approx(
        hy.simulate(model, 20, rng=1).costs
    )


def test_failure_names_the_same_path_for_any_workers_and_can_be_replayed():
    model = hy.Automaton()
    x = model.state("x", hy.Uniform(0, 1))
    model.mode("low", invariant=x < 0.99)
    messages = set()
    for workers in (1, 3):
        with pytest.raises(hy.SimulationError, match=r"path \d+ of seed 1") as raised:
            hy.estimate(model, 1, paths=5000, rng=1, workers=workers)
        messages.add(str(raised.value))
    (message,) = messages
    number = int(message.split("--path ")[1].rstrip("."))
    with pytest.raises(hy.SimulationError, match="'low'"):
        hy.simulate(model, 1, rng=1, path=number)
