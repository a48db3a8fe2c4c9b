"""Budgets, the gradient that a search chooses, and the evidence behind its status."""

import functools
import json
import math
import warnings

import pytest
import sympy as sp
from pytest import approx
from scipy import stats

import hyipa as hy
from dsl_models import load
from hyipa.sampling import runs
from known_optima import deadline, newsvendor, tasks

METHODS = ["adaptive", "robbins-monro", "fixed-sample"]


@pytest.fixture
def counted(monkeypatch):
    counts, run_paths = [], runs.run_paths

    def counting(job, first, count, *others):
        counts.append(count)
        return run_paths(job, first, count, *others)

    monkeypatch.setattr(runs, "run_paths", counting)
    return counts


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"integers": "due"},
        {"gradient": "finite-difference"},
        {"constraints": "cost <= 4"},
    ],
)
@pytest.mark.filterwarnings("ignore:The result misses", "ignore:The search ended worse")
def test_a_budget_counts_every_path(options, counted):
    model = deadline()
    for budget in (3, 17, 130, 700):
        counted.clear()
        assert hy.minimize(model, "cost", 1, rng=1, budget=budget, **options).paths == sum(counted) <= budget


def test_a_budget_counts_the_calls_of_a_function():
    calls = []

    def bowl(p, rng):
        calls.append(p)
        return p["x"] ** 2, 2 * p["x"] + rng.normal()

    result = hy.minimize(bowl, parameters={"x": 5}, rng=1, budget=400)
    assert result.paths == len(calls) <= 400
    assert result.parameters["x"] == approx(0, abs=0.15)


def test_a_budget_too_small_for_an_estimate_is_refused():
    with pytest.raises(hy.ModelError, match=r"`budget`.*is 500.*Give 801 or more"):
        hy.minimize(deadline(), hy.TailMean("cost", 0.95), 1, budget=500)


def test_many_small_steps_solve_a_noisy_convex_problem():
    result = hy.minimize(tasks(), "cost", 1, rng=1, budget=3000)
    assert list(result.parameters.values()) == approx([math.sqrt(k) for k in range(1, 7)], rel=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_the_way_to_a_far_limit_keeps_off_the_poles_at_the_bounds(seed):
    """The means keep their proportions. One that touched its bound would cost 100 or more."""
    result = hy.minimize(tasks(), "cost", 1, rng=seed, constraints="time <= 8", budget=3000)
    roots = sum(map(math.sqrt, range(1, 7)))
    assert result.cost.mean == approx(8 + roots**2 / 8, rel=0.05)
    assert result.history["cost"].max() < 100


@pytest.mark.parametrize("method", ["adaptive", "robbins-monro"])
def test_the_default_gradient_sees_jumps(method):
    result = hy.minimize(deadline(), "cost", 1, rng=1, method=method, budget=10_000, paths=8)
    assert result.parameters["due"] == approx(math.log(10), abs=0.25)


def test_jumps_that_begin_far_from_the_start_are_found():
    result = hy.minimize(deadline(bounds=(0, 60)), "cost", 1, rng=1, parameters={"due": 55}, budget=20_000)
    assert result.parameters["due"] == approx(math.log(10), abs=0.25)


def test_the_plain_objective_sees_jumps():
    cost, slope = hy.objective(deadline(), "cost", 1, rng=1, paths=20_000)([1.0])
    assert (cost, slope[0]) == approx((1 + 10 / math.e, 1 - 10 / math.e), rel=0.06)


def test_a_biased_gradient_does_not_converge():
    options = {"parameters": {"due": 0.5}, "bounds": {"due": (0.5, 12)}, "method": "fixed-sample"}
    with pytest.warns(hy.IPAWarning):
        result = hy.minimize(deadline(), "cost", 1, rng=1, gradient="ipa", **options)
    assert result.status == "stalled"
    assert result.slope["due"].high < 0
    assert "slope in due" in str(result)


@pytest.mark.parametrize("method", METHODS)
def test_a_search_cut_short_gives_the_slope_that_remains(method):
    result = hy.minimize(
        tasks(),
        "cost",
        1,
        rng=1,
        method=method,
        budget=60 if method == "fixed-sample" else 2000,
        iterations=1,
    )
    slope, exact = result.slope["mean6"], 1 - 6 / result.parameters["mean6"] ** 2
    assert result.status == "out of budget"
    assert slope.mean == approx(exact, abs=5 * slope.stderr)


@pytest.mark.parametrize(
    "options", [{}, {"method": "robbins-monro", "paths": 20}, {"method": "fixed-sample"}]
)
def test_a_search_that_arrives_says_so(options):
    model, horizon, _ = newsvendor(1, 1)
    assert hy.minimize(model, "cost", horizon, rng=1, **options).status == "converged"


def test_a_hilltop_is_no_minimum():
    model = hy.Automaton()
    model.cost("cost", final=sp.cos(model.parameter("angle", 0.0, bounds=(-4, 4))))
    assert hy.minimize(model, "cost", 1, method="fixed-sample").status == "stalled"
    result = hy.minimize(model, "cost", 1)
    assert (abs(result.parameters["angle"]), result.status) == (approx(math.pi), "converged")


def test_a_flat_start_is_left():
    options = {"parameters": {"theta": 20}, "constraints": "loss <= 1.5"}
    result = hy.minimize(load("fluid_queue"), "workload", 30, rng=1, **options)
    assert (result.limited["loss"].mean, result.status) == (approx(1.5, rel=0.05), "converged")


def test_a_limit_on_a_chance_within_a_budget():
    model = hy.Automaton()
    sizes = [model.parameter(name, 300.0, bounds=(0, None)) for name in "ab"]
    shortfalls = [model.state(f"demand{k}", hy.Normal(100, 30)) - size for k, size in enumerate(sizes)]
    model.cost("price", final=sum(sizes))
    model.cost("short", final=hy.indicator(sp.Max(*shortfalls) > 0))
    result = hy.minimize(model, "price", 1, rng=1, constraints="short <= 0.1", budget=10_000)
    assert result.cost.mean == approx(2 * stats.norm(100, 30).ppf(math.sqrt(0.9)), rel=0.03)


@pytest.mark.parametrize("zero", [0, 10_000])
@pytest.mark.parametrize(("noise", "method"), [(0, "adaptive"), (0.1, "adaptive"), (0.1, "robbins-monro")])
def test_it_matters_little_where_zero_lies(zero, noise, method):
    model = hy.Automaton()
    miss = (
        model.parameter("a", zero + 1.0)
        - zero
        - 0.128
        + model.state("u", hy.Normal(0, noise) if noise else 0)
    )
    model.cost("cost", final=sp.sqrt(0.1 + miss**2) + (model.parameter("b", 1.0) - 2) ** 2)
    result = hy.minimize(
        model, "cost", 1, rng=1, method=method, budget=3000, paths=5 if method == "robbins-monro" else None
    )
    assert result.parameters["a"] - zero == approx(0.128, abs=0.015 if noise else 1e-6)
    assert result.parameters["b"] == approx(2, abs=0.015 if noise else 1e-6)


def test_differences_too_ignore_where_zero_lies():
    result = hy.minimize(deadline(10_000, bounds=(0, None)), "cost", 1, rng=1, budget=20_000)
    assert result.parameters["due"] - 10_000 == approx(math.log(10), abs=0.3)


def test_a_search_by_differences_resumes_to_the_same_result(tmp_path, monkeypatch):
    model, options = deadline(), {"rng": 1, "budget": 1500}
    whole, run_paths, calls = hy.minimize(model, "cost", 1, **options), runs.run_paths, iter(range(10**6))

    def interrupting(*arguments):
        if next(calls) == 250:
            raise KeyboardInterrupt
        return run_paths(*arguments)

    monkeypatch.setattr(runs, "run_paths", interrupting)
    cut, resumed = (hy.minimize(model, "cost", 1, checkpoint=tmp_path / "run", **options) for _ in range(2))
    assert cut.status == "interrupted"
    assert (str(resumed), resumed.history.values.tolist()) == (str(whole), whole.history.values.tolist())


def test_a_search_of_version_1_goes_on_from_its_false_optimum(tmp_path):
    history, file = [[5.0, 5.1, 16], [2.6, 3.3, 16], [0.2, 8.4, 32]], tmp_path / "run"
    memory = {"paths": 64, "radius": 0.4, "calm": 5, "curvature": [[7.5]]}
    state = {
        "x": [0.0],
        "history": history,
        "memory": memory,
        "effort": 900.0,
        "converged": True,
        "done": True,
    }
    task = {"cost": "cost", "start": {"due": 5.0}, "method": ["adaptive", "ipa", None, None, None, None]}
    file.write_text(
        json.dumps({"format": "hyipa checkpoint", "version": 1, "task": task, "seed": 4, "state": state})
    )
    result = hy.minimize(deadline(), "cost", 1, checkpoint=file, budget=10_000)
    assert result.history.values[:3].tolist() == history
    assert result.parameters["due"] == approx(math.log(10), abs=0.25)
    assert json.loads(file.read_text())["version"] == 2


@functools.cache
def inspections():
    """Each costs 4, and wear costs the time since the last: 4 / period + period / 2 in the mean."""
    model = hy.Automaton()
    period, age = model.parameter("period", 6.0, bounds=(0.5, 8)), model.state("age")
    model.flow(age, model.signal("pace", hy.Jumps(hy.Uniform(0.5, 1.5), every=hy.Exponential(mean=1))))
    inspects = model.transition(when=age >= period, reset={age: 0}, name="inspects")
    model.cost("cost", rate=age, on={inspects: 4})
    model.cost("count", on={inspects: 1})
    return model


def test_a_running_path_steps_by_a_sound_gradient():
    result = hy.minimize_online(inspections(), "cost", 100, iterations=150, rng=1)
    assert result.parameters["period"] == approx(math.sqrt(8), rel=0.12)


def test_a_regulator_holds_a_count():
    result = hy.regulate(inspections(), "count", 400, set_point=0.25, iterations=30, rng=1)
    assert result.history["period"][10:].mean() == approx(4, rel=0.05)


def test_a_tuner_warns_of_bias():
    model = inspections()
    start = {"period": 3}
    log = hy.simulate(model, 100, rng=1, parameters=start).to_pandas()
    with pytest.warns(hy.IPAWarning, match="biased for d cost/d period"):
        hy.Tuner(model, "cost", parameters=start).tell(log, 100)
    with warnings.catch_warnings(action="error"):
        hy.Tuner(model, "cost", parameters=start, gradient="ipa").tell(log, 100)
