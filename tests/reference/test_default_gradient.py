"""With no option, `estimate` and `sweep` give the derivative of the mean, and IPA's own numbers where it is sound."""

import concurrent.futures
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, stats

import exact_gradients as cases
import hyipa as hy
from dsl_models import load
from hyipa import blocks


def entry(model, horizon, cost="cost", parameter="theta", **options):
    return hy.estimate(model, horizon, **{"rng": 1, **options}).gradient[cost][parameter]


def assert_covers(found, exact, within):
    assert abs(found.mean - exact) < 3.5 * found.stderr, found
    assert 0 < found.stderr < within * abs(exact), found


@pytest.mark.parametrize(
    "make", [each for each in cases.CLASSIC + cases.FURTHER if each is not cases.finite_queue_long]
)
def test_the_default_is_right_where_ipa_is_not(make):
    case = make()
    found = entry(case.model, case.horizon, paths=200 if case.horizon > 10 else 1000)
    assert found.method != "ipa"
    assert_covers(found, case.exact, within=0.2)


@pytest.mark.parametrize("at", [0, 1e-5, -0.02, 293, -1e6])
@pytest.mark.parametrize("method", ["auto", "finite-difference"])
def test_it_does_not_matter_where_a_level_has_its_zero(at, method):
    case = cases.threshold(at)
    assert_covers(entry(case.model, case.horizon, method=method, paths=4000), case.exact, within=1)


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("fluid_queue", 100),
        ("deadline_buffer", 50),
        ("single_server_queue", 100),
        ("intersection", 100),
        ("transfer_line", 50),
    ],
)
def test_a_sound_model_keeps_the_numbers_of_ipa(name, horizon):
    model = load(name)
    auto, ipa = (hy.estimate(model, horizon, paths=300, rng=2, method=method) for method in ("auto", "ipa"))
    assert auto.to_pandas().equals(ipa.to_pandas())
    for cost, row in auto.gradient.items():
        for parameter, each in row.items():
            assert (each.method, each.stderr) == ("ipa", ipa.gradient[cost][parameter].stderr)
            assert "unchecked" not in each.reason


def test_only_the_entries_that_jump_are_replaced():
    model = hy.Automaton()
    level, weight, idle = (model.parameter(name, 1.0) for name in ("level", "weight", "idle"))
    x = model.state("x", hy.Normal(1, 0.5))
    model.cost("fine", final=weight * hy.indicator(x > level))
    model.cost("excess", final=sp.Max(x - level, 0) + 0 * idle)
    gradient = hy.estimate(model, 1, rng=1).gradient
    replaced = {
        (cost, name) for cost, row in gradient.items() for name, each in row.items() if each.method != "ipa"
    }
    assert replaced == {("fine", "level")}
    assert_covers(gradient["fine"]["level"], -stats.norm.pdf(0, scale=0.5), within=0.05)
    assert "cannot jump" in gradient["fine"]["weight"].reason
    assert "does not reach" in gradient["excess"]["idle"].reason


def test_a_jump_is_laid_to_the_parameter_that_moves_it():
    model = hy.Automaton()
    levels = [model.parameter(f"level{i}", 1.0 + i) for i in range(6)]
    draws = [model.state(f"x{i}", hy.Uniform(0, 8)) for i in range(6)]
    kinks = sum(sp.Max(x - level, 0) for x, level in zip(draws, levels, strict=True))
    model.cost("cost", final=kinks + 3 * hy.indicator(draws[4] > levels[4]))
    gradient = hy.estimate(model, 1, paths=4000, rng=1).gradient["cost"]
    assert [name for name, each in gradient.items() if each.method != "ipa"] == ["level4"]
    assert_covers(gradient["level4"], -3 / 8 - 3 / 8, within=0.05)


def test_a_step_of_the_mean_some_way_off_does_no_harm():
    model = hy.Automaton()
    theta = model.parameter("theta", 1.0)
    model.cost("cost", final=theta * model.state("x", hy.Uniform()) + 5 * hy.indicator(theta > 1.05))
    found = entry(model, 1)
    assert found.method == "ipa"
    assert_covers(found, 0.5, within=0.05)


def test_a_scored_draw_beside_a_moving_event_keeps_its_estimator():
    model = hy.Automaton()
    theta = model.parameter("theta", 0.4)
    rings = model.transition(on=model.timer("clock", initial=theta), stop=True)
    model.cost("cost", rate=1, on={rings: hy.Bernoulli(theta)})
    found = entry(model, 1)
    assert found.method == "ipa"
    assert_covers(found, 2.0, within=0.05)


def test_a_scored_draw_hides_no_jump():
    model = hy.Automaton()
    theta = model.parameter("theta", 0.4)
    model.cost(
        "cost",
        final=model.state("coin", hy.Bernoulli(theta))
        + 3 * hy.indicator(model.state("x", hy.Uniform()) > theta),
    )
    assert_covers(entry(model, 1), -2.0, within=0.1)


@pytest.mark.parametrize("value", [0.0, 1e-4, 1.0])
def test_a_parameter_on_or_near_its_bound(value):
    model = hy.Automaton()
    theta = model.parameter("theta", value, bounds=(0, 1))
    model.cost("cost", final=hy.indicator(model.state("x", hy.Exponential(mean=1)) < theta + 0.2))
    assert_covers(entry(model, 1), math.exp(-value - 0.2), within=0.15)


def test_very_sensitive_paths_give_way_to_differences():
    """The phase of the switch's cycle drifts, so its sample derivative is huge, though unbiased."""
    model = load("delayed_switch")
    found, plain = (entry(model, 200, method=method) for method in ("auto", "ipa"))
    wide = entry(model, 200, method="finite-difference", step=0.1, rng=5, paths=4000)
    assert found.stderr < plain.stderr / 10
    assert abs(found.mean - wide.mean) < 4 * math.hypot(found.stderr, wide.stderr) + 0.01 * abs(wide.mean)


def test_a_slope_too_rare_to_be_seen_has_an_interval():
    model = hy.Automaton()
    model.cost("cost", final=sp.Max(model.state("x", hy.Normal()) - model.parameter("theta", 4.5), 0))
    found = entry(model, 1, rng=2)
    assert found.mean == 0
    assert found.low < -stats.norm.sf(4.5) < found.high


def test_precision_is_not_met_by_a_pilot_of_zeros():
    model = hy.Automaton()
    model.cost("cost", final=hy.indicator(model.state("x", hy.Uniform()) < 1e-3))
    assert_covers(hy.estimate(model, 1, precision=0.1, rng=0).costs["cost"], 1e-3, within=0.06)


def test_a_mean_with_an_infinite_slope_warns():
    model = hy.Automaton()
    theta = model.parameter("theta", 0.0, bounds=(0, 1))
    model.cost("cost", final=sp.sqrt(theta) * model.state("x", hy.Uniform(1, 2)))
    with pytest.warns(hy.IPAWarning, match="no derivative"):
        entry(model, 1)


def test_a_call_too_small_to_probe_says_so():
    result = hy.estimate(load("fluid_queue"), 100, paths=8, rng=1)
    assert result.gradient["workload"]["theta"].reason.startswith("unchecked")
    assert "ipa: unchecked" in repr(result)


def test_the_result_is_the_same_on_any_workers():
    case = cases.rush_hour()
    with concurrent.futures.ProcessPoolExecutor(1) as pool:
        results = [
            entry(case.model, case.horizon, paths=400, **options)
            for options in ({"workers": 1}, {"workers": 3}, {"executor": pool})
        ]
    results.append(pickle.loads(pickle.dumps(results[0])))
    for other in results[1:]:
        assert np.array_equal(other.samples, results[0].samples)
        assert (other.stderr, other.method, other.reason) == (
            results[0].stderr,
            results[0].method,
            results[0].reason,
        )


def test_the_costs_are_those_of_the_seed_s_ordinary_paths():
    case = cases.finite_queue(20)
    auto, ipa = (hy.estimate(case.model, 20, paths=100, rng=3, method=method) for method in ("auto", "ipa"))
    assert np.array_equal(auto.costs["cost"].samples, ipa.costs["cost"].samples)
    assert len(auto.gradient["cost"]["theta"].samples) == 100
    assert ipa.gradient["cost"]["theta"].mean == 0


def test_a_sweep_has_the_slopes_of_the_mean():
    case = cases.age_replacement()
    result = hy.sweep(case.model, "cost", case.horizon, values=[0.5, 1.0], rng=1)
    for age, slope in zip(result.values, result.gradient["cost"]["theta"], strict=True):
        assert_covers(slope, 4 * stats.weibull_min.pdf(age, 2.5), within=0.05)
    assert "the sample cost jumps" in repr(result)


def test_a_cost_that_reads_a_job_s_sojourn_keeps_the_queue_s_own_form():
    """In M/M/1/1 a job that is admitted stays for 1 / rate. The first arrives at t = 1, and one at each t after."""
    model = hy.Automaton()
    queue = blocks.Queue(model, "queue", hy.Exponential(rate=model.parameter("theta", 1.5)), size=1)
    queue.receive(blocks.arrivals(model, "source", 1), when=hy.t < 10.5)
    model.cost("cost", on={queue.leaves: queue.sojourn})
    exact = cases.derivative(lambda rate: (1 + 9 * (1 - math.exp(-rate))) / rate, 1.5)
    assert_covers(entry(model, 60), exact, within=0.08)


def test_a_clock_that_hardly_fires_still_has_its_slope():
    model = hy.Automaton()
    rate, up, down = model.parameter("theta", 0.0), model.mode("up"), model.mode("down")
    model.transition(up, down, rate=rate)
    model.cost("cost", rate={down: 1}, final=5 * rate)
    for value in (0, 1e-8, 1e-5):
        assert_covers(entry(model, 10, parameters={"theta": value}), 10**2 / 2 + 5, within=0.01)


def test_a_stream_at_rate_0_has_its_slope_in_steady_state():
    model = hy.Automaton()
    queue = blocks.Queue(model, "queue", service=hy.Exponential(rate=1))
    for name, rate in (("first", 0.5), ("second", model.parameter("theta", 0.0))):
        queue.receive(blocks.arrivals(model, name, hy.Exponential(rate=rate)))
    model.cost("cost", rate=queue.jobs)
    found = hy.steady_state(model, 20_000, rng=1).gradient["cost"]["theta"]
    assert_covers(found, 1 / (1 - 0.5) ** 2, within=0.05)


@pytest.mark.parametrize("vertex", [0, 1])
def test_a_steep_parabola_neither_hides_a_jump_nor_narrows_the_step(vertex):
    model = hy.Automaton()
    date, life = model.parameter("theta", 1.0), model.state("life", hy.Exponential(mean=1))
    model.cost("cost", final=1000 * (date - vertex) ** 2 + hy.indicator(life < date))
    for seed in (1, 3, 8):
        found = entry(model, 1, rng=seed)
        assert_covers(found, 2000 * (1 - vertex) + math.exp(-1), within=0.05)
        assert found.stderr < 0.02


def test_many_levels_that_no_path_reaches_are_not_searched_one_by_one(monkeypatch):
    model = hy.Automaton()
    x = model.state("x", hy.Uniform(0, 1))
    excess = sum(sp.Max(x - model.parameter(f"level{i}", 5.0), 0) for i in range(12))
    model.cost("cost", final=model.parameter("theta", 1.0) * x + excess)
    monkeypatch.setattr("hyipa.gradients.choice.slopes_over_steps", lambda *_: pytest.fail("searched"))
    gradient = hy.estimate(model, 1, rng=1).gradient["cost"]
    assert_covers(gradient["theta"], 0.5, within=0.05)
    assert gradient["level7"].mean == 0


def test_a_count_whose_jumps_are_too_rare_to_find_is_not_left_to_ipa():
    model, rate = cases.begin("five stages", 1.0)
    done = model.state("done")
    model.transition(rate=rate, reset={done: done + 1})
    noise = model.state("noise", hy.Normal(0, 1e-3))
    model.cost("cost", final=model.parameter("price", 1.0) + noise + hy.indicator(done >= 5))
    for seed in range(6):
        assert_covers(entry(model, 1.2, paths=60, rng=seed), 1.2 * stats.poisson.pmf(4, 1.2), within=0.6)


def test_jumps_of_one_cost_do_not_hide_those_of_another():
    model, arrival = cases.begin("balking", 2.0)
    jobs, wariness = model.state("jobs"), model.parameter("wariness", 0.3)
    model.transition(rate=arrival, reset={jobs: jobs + hy.Bernoulli(sp.exp(-wariness * jobs))})
    model.transition(rate=1, when=jobs > 0, reset={jobs: jobs - 1})
    model.cost("left", on={model.transition(rate=sp.Max(jobs - 1, 0) / 5, reset={jobs: jobs - 1}): 1})
    model.cost("cost", rate=jobs)

    def area(rate):
        moves = cases.births_and_deaths(rate * np.exp(-0.3 * np.arange(30)), 1 + np.arange(30) / 5)
        return linalg.expm(15 * cases.with_cost(moves, np.arange(31)))[0, -1]

    for seed in range(8):
        assert_covers(entry(model, 15, paths=300, rng=seed), cases.derivative(area, 2.0), within=0.2)


@pytest.mark.parametrize("period", [1.1, 1.7])
def test_a_step_does_not_span_the_ripples_of_a_mean(period):
    model, theta = cases.begin("inspections", period)
    up, down, due = model.mode("up"), model.mode("down"), model.timer("due", initial=theta)
    model.transition(up, down, rate=0.3)
    model.transition(None, up, on=due, start={due: theta})
    model.cost("cost", rate={down: 1})
    count = 20 // period
    exact = count * (math.exp(-0.3 * (20 - count * period)) - math.exp(-0.3 * period))
    assert_covers(entry(model, 20), exact, within=0.5)


def test_a_cost_that_no_path_sees_vary_is_not_taken_for_exact():
    model, order = cases.begin("stock-outs", 6.5)
    model.cost("cost", final=order + 500 * sp.Max(model.state("demand", hy.Exponential(mean=1)) - order, 0))
    results = (hy.estimate(model, 1, paths=400, rng=seed) for seed in range(12))
    unseen = [each.gradient["cost"]["theta"] for each in results if each.costs["cost"].stderr == 0]
    assert unseen
    for found in unseen:
        assert_covers(found, 1 - 500 * math.exp(-6.5), within=1.5)


def test_a_cost_with_little_noise_does_not_narrow_the_step_of_another():
    model, level = cases.begin("two costs", 1.0)
    draw = model.state("draw", hy.Normal())
    model.cost("cost", final=hy.indicator(draw > level))
    model.cost("steady", final=sp.exp(3 * level) + 1e-5 * hy.indicator(draw > level))
    assert_covers(entry(model, 1), -stats.norm.pdf(1), within=0.05)
