"""The optimisers against optima in closed form."""

import functools
import json
import math
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import optimize, stats

import hyipa as hy
from bias_cases import finite_queue
from dsl_models import load
from known_optima import hedging_point, newsvendor, service_rate, throw


@pytest.mark.parametrize(("end", "C", "U"), [(0, 1e6, 1e-6), (1, 1e-6, 1e6)])
@pytest.mark.parametrize("problem", [service_rate, newsvendor, hedging_point, throw])
def test_the_defaults_need_no_tuning(problem, end, C, U):
    model, horizon, best = problem(C, U)
    (setting,) = model._declared.settings.values()
    budget = 6000 if horizon == 1 else 1000
    result = hy.minimize(model, "cost", horizon, rng=1, parameters={"p": setting.bounds[end]}, budget=budget)
    assert result.parameters["p"] == approx(best * U, rel=0.03)
    assert result.history["p"][0] == setting.bounds[end]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "robbins-monro", "paths": 20},
        {"method": "robbins-monro", "paths": 20, "step": lambda i: 20 / i**0.7, "clip": 3, "average": True},
        {"method": "fixed-sample", "paths": 20_000},
        {"gradient": "finite-difference", "budget": 50_000},
        {"gradient": lambda p, rng: 5 * np.mean(rng.exponential(10, 50) < p["p"]) - 4, "iterations": 25},
    ],
)
def test_every_method_and_source_finds_the_newsvendor_s_stock(options):
    model, horizon, best = newsvendor(1, 1)
    result = hy.minimize(model, "cost", horizon, rng=1, **options)
    assert result.parameters["p"] == approx(best, rel=0.04)
    assert result.cost.mean == approx(best, abs=4 * result.cost.stderr + 0.02)


def test_the_plain_objective_drives_scipy():
    model, horizon, best = throw(1, 1)
    f = hy.objective(model, "cost", horizon)
    assert optimize.minimize(f, f.start, jac=True, bounds=f.bounds).x[0] == approx(best, rel=1e-5)


@functools.cache
def two_waits(noisy):
    """The mean of `wait` is 1 / a + 4 / b."""
    model = hy.Automaton()
    a, b = (model.parameter(name, 5.0, bounds=(0.2, 30)) for name in "ab")
    noise = model.state("noise", hy.Exponential(mean=1) if noisy else 1)
    return model, a, b, model.cost("wait", final=noise / a + 4 / b), model.cost("price", final=a + b)


@pytest.mark.parametrize(
    ("noisy", "method"), [(True, "adaptive"), (False, "adaptive"), (False, "fixed-sample")]
)
def test_a_budget_and_a_limit_on_another_cost(noisy, method):
    model, a, b, wait, _ = two_waits(noisy)
    budget = 40_000 if noisy else None
    as_text = [] if noisy else [("wait", "a + b = 6"), ("price", "2*wait<=3")]
    for cost, constraint in [("wait", a + b <= 6), ("price", wait <= 1.5), *as_text]:
        result = hy.minimize(model, cost, 1, rng=1, constraints=[constraint], method=method, budget=budget)
        assert dict(result.parameters) == approx({"a": 2, "b": 4}, rel=0.02 if noisy else 1e-4)


def test_a_limit_out_of_reach_warns():
    with pytest.warns(hy.ModelWarning, match="misses 'wait <= 0.01'"):
        hy.minimize(two_waits(False)[0], "price", 1, constraints="wait <= 0.01")


def test_whole_numbers_under_a_budget():
    options = {"constraints": "a + b <= 10", "integers": ["a", "b"], "budget": 5000}
    result = hy.minimize(two_waits(True)[0], "wait", 1, rng=1, **options)
    assert result.parameters == {"a": 3, "b": 7}
    (swap,) = (each for each in result.neighbours if each.parameters == {"a": 4, "b": 6})
    assert swap.difference.mean == approx(1 / 4 + 4 / 6 - 1 / 3 - 4 / 7, abs=4 * swap.difference.stderr)


def test_a_function_needs_no_model():
    def bowl(p, rng):
        return -((p["x"] - 3) ** 2) + rng.normal(), {"x": -2 * (p["x"] - 3) + rng.normal()}

    assert hy.minimize(bowl, parameters={"x": 100}, maximize=True, rng=1).parameters["x"] == approx(
        3, rel=0.03
    )


def test_a_biased_gradient_warns_first():
    model, horizon, _ = finite_queue()
    with pytest.warns(hy.IPAWarning, match="biased for d loss/d mean"):
        hy.minimize(model, "loss", horizon, rng=1, iterations=2, gradient="ipa")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "a + bb <= 1"}, "cannot be read.*Did you mean 'b'"),
        ({"constraints": "a + b <= 0.1"}, "no point that meets"),
        ({"constraints": "__import__('os') <= 1"}, "cannot be read"),
        ({"integers": "c"}, "not being optimised"),
        ({"bounds": {"a": (0, 5)}}, "outside its bounds"),
        ({"step": 0.1}, "robbins-monro"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
    ],
)
def test_slips(options, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.minimize(two_waits(False)[0], "wait", 1, **options)


@functools.cache
def exponential_cost(theta):
    model = hy.Automaton()
    scale = model.parameter("theta", theta, bounds=(0.2, 10))
    model.cost("loss", final=model.state("x", hy.Exponential(mean=1)) * scale + 4 / scale)
    return model


RISKS = [
    (hy.Quantile("loss", 0.9), math.log(10)),
    (hy.TailMean("loss", 0.9), math.log(10) + 1),
    (hy.Distorted("loss", lambda chance: 1 - (1 - chance) ** 2), 1.5),
]


@pytest.mark.parametrize(("measure", "of_exponential"), RISKS)
def test_risk_measures_and_their_minima(measure, of_exponential):
    risk = hy.estimate(exponential_cost(2), 1, paths=100_000, rng=1).risk(measure)
    for statistic, exact in (
        (risk.value, 2 * of_exponential + 2),
        (risk.gradient["theta"], of_exponential - 1),
    ):
        assert statistic.mean == approx(exact, abs=4 * statistic.stderr)
        assert statistic.stderr < 0.02 * exact
    best = hy.minimize(exponential_cost(2), measure, 1, rng=1, parameters={"theta": 8}, iterations=14)
    assert best.parameters["theta"] == approx(2 / math.sqrt(of_exponential), rel=0.03)


def test_a_quantile_moves_with_a_probability():
    model = hy.Automaton()
    p = model.parameter("p", 0.3)
    model.cost("loss", final=model.state("x", hy.Normal(0, 1) + 2 * hy.Bernoulli(p)))
    q = optimize.brentq(lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x - 2) - 0.8, 0, 5)
    exact = (stats.norm.cdf(q) - stats.norm.cdf(q - 2)) / (
        0.7 * stats.norm.pdf(q) + 0.3 * stats.norm.pdf(q - 2)
    )
    slope = hy.estimate(model, 1, paths=200_000, rng=1).risk(hy.Quantile("loss", 0.8)).gradient["p"]
    assert slope.mean == approx(exact, abs=4 * slope.stderr)


def test_one_continuing_path_finds_the_service_rate():
    model, _, best = service_rate(1, 1)
    result = hy.minimize_online(model, "cost", 300, rng=1, parameters={"p": 9})
    assert result.parameters["p"] == approx(best, rel=0.03)
    assert result.history["time"].is_monotonic_increasing


def test_a_running_buffer_is_never_cut_below_its_content():
    model = load("fluid_queue")
    result = hy.minimize_online(
        model, "workload", 50, iterations=60, rng=1, average=False, parameters={"theta": 10}
    )
    assert result.parameters["theta"] == 0.1


def test_a_real_system_drives_the_tuner_from_its_log():
    model, _, best = service_rate(1, 1)
    tuner = hy.Tuner(model, "cost", parameters={"p": 8})
    for period in range(120):
        tuner.tell(
            hy.simulate(model, 200, rng=period, parameters=tuner.ask()).to_pandas(), 200, restarted=True
        )
    assert tuner.best["p"] == approx(best, rel=0.05)


def test_the_tuner_follows_one_log_across_periods():
    import pandas as pd

    tuner = hy.Tuner(load("fluid_queue"), "workload", step=1.0)
    tuner.tell(pd.DataFrame({"time": [1, 3], "event": ["starts", "fills"]}), 4)
    with pytest.raises(hy.DataError, match="row 2"):
        tuner.tell(pd.DataFrame({"time": [5, 6], "event": ["drains", "starts"]}), 8)
    tuner.tell(pd.DataFrame({"time": [5, 6], "event": ["drains", "empties"]}), 8)
    assert tuner.ask()["theta"] == approx(2 - 1 / 4 - 2 / 4)


def test_the_regulator_is_newton_s_method():
    regulator = hy.Regulator(4, 1)
    inputs = [regulator.update(regulator.value**2, 2 * regulator.value) for _ in range(4)]
    assert inputs == approx([2.5, 2.05, 2.0006098, 2.0000001], abs=1e-6)


@pytest.mark.parametrize("error", [0.7, 1.3])
def test_the_regulator_bears_a_wrong_slope(error):
    regulator = hy.Regulator(4, 1)
    for _ in range(20):
        regulator.update(regulator.value**2, error * 2 * regulator.value)
    assert regulator.value**2 == approx(4, abs=1e-6)


def interrupted_after(calls):
    def bowl(p, rng):
        if (count := next(calls, None)) == "stop":
            raise KeyboardInterrupt(count)
        return p["x"] ** 2, 2 * p["x"] + rng.normal()

    return bowl


@pytest.mark.parametrize(("method", "calls"), [("adaptive", 200), ("robbins-monro", 120)])
def test_ctrl_c_returns_the_best_so_far_and_the_run_resumes(method, calls, tmp_path):
    options = {"parameters": {"x": 50}, "method": method, "iterations": 30, "paths": 4}
    whole = hy.minimize(interrupted_after(iter([])), rng=1, **options)
    cut = hy.minimize(
        interrupted_after(iter([1] * calls + ["stop"])), rng=1, checkpoint=tmp_path / "run", **options
    )
    assert cut.status == "interrupted"
    assert abs(cut.parameters["x"]) < 50
    resumed = hy.minimize(interrupted_after(iter([])), checkpoint=tmp_path / "run", **options)
    assert (resumed.parameters, resumed.cost.mean) == (whole.parameters, whole.cost.mean)
    assert resumed.history.equals(whole.history)


def test_a_killed_command_resumes_to_the_same_result(tmp_path, command):
    file, model = tmp_path / "run.json", Path(__file__).parents[2] / "dsl" / "fluid_queue_service_rate.py"
    options = "--cost=loss --horizon=150 --seed=1 --json --method=robbins-monro --paths=100 --iterations=200"
    arguments = [model, "--constraint=theta + 10*beta <= 15", *options.split()]
    resuming = [*arguments, f"--checkpoint={file}"]
    program = [sys.executable, "-m", "hyipa", "optimize", *resuming]
    with subprocess.Popen(program, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not file.exists():
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert not json.loads(file.read_text())["state"]["done"]
    (status, resumed, _), (_, whole, _) = command("optimize", *resuming), command("optimize", *arguments)
    assert (status, resumed) == (0, whole)


@functools.cache
def hills():
    model = hy.Automaton()
    a = model.parameter("a", 1.7, bounds=(0, 10))
    model.cost("cost", final=a + 2 * sp.sin(2.3 * a))
    return model


@pytest.mark.parametrize("start", [0.8, 1.5, 1.9, 2.3, 3.0, 4.5, 5.0, 7.4])
def test_a_step_over_a_hill_is_taken_back(start):
    best = hy.minimize(hills(), "cost", 1, parameters={"a": start})
    a = best.parameters["a"]
    assert best.cost.mean <= start + 2 * np.sin(2.3 * start)
    assert a == 0 or 1 + 4.6 * np.cos(2.3 * a) == approx(0, abs=1e-4)


def test_a_search_that_ends_worse_says_so():
    with pytest.warns(hy.IPAWarning, match="ended worse than it began"):
        hy.minimize(hills(), "cost", 1, method="robbins-monro", step=0.8, iterations=1)


def test_a_checkpoint_warns_of_an_edited_model(tmp_path):
    def resume(best):
        model = hy.Automaton()
        model.cost("cost", final=(model.parameter("a", 1.0) - best) ** 2)
        return hy.minimize(model, "cost", 1, checkpoint=tmp_path / "run")

    assert resume(3).parameters == resume(3).parameters
    with pytest.warns(hy.ModelWarning, match="'cost' was 4 and is 16"):
        resume(5)


def test_a_checkpoint_of_version_1_opens(tmp_path):
    state = {
        "x": [2.0],
        "history": [[3.0, 9.0, 1]],
        "memory": {"count": 1},
        "effort": 0,
        "converged": False,
        "done": False,
    }
    stored = {
        "format": "hyipa checkpoint",
        "version": 1,
        "task": {"model": "<lambda>"},
        "seed": 5,
        "state": state,
    }
    (tmp_path / "run").write_text(json.dumps(stored))
    options = {"method": "robbins-monro", "step": 0.25, "iterations": 2, "checkpoint": tmp_path / "run"}
    assert hy.minimize(lambda p, _: (0, 2 * p["x"]), parameters={"x": 3}, **options).parameters == {"x": 1}


@pytest.mark.parametrize(
    ("content", "message"), [(None, "horizon was 10.0, not 11.0"), ("my notes", "not a checkpoint")]
)
def test_another_run_s_file_is_left_alone(content, message, tmp_path):
    model, file = throw(1, 1)[0], tmp_path / "run"
    file.write_text(content) if content else hy.minimize(model, "cost", 10, checkpoint=file)
    before = file.read_bytes()
    with pytest.raises(hy.DataError, match=message):
        hy.minimize(model, "cost", 11, checkpoint=file)
    assert file.read_bytes() == before


def test_a_valley_of_very_different_scales():
    model = hy.Automaton()
    a, b = (
        model.parameter("a", -1.2e-6, bounds=(-2e-6, 2e-6)) * 1e6,
        model.parameter("b", 1e6, bounds=(-1e6, 3e6)) / 1e6,
    )
    model.cost("cost", final=sp.expand(100 * (b - a**2) ** 2 + (1 - a) ** 2))
    assert list(hy.minimize(model, "cost", 1).parameters.values()) == approx([1e-6, 1e6], rel=1e-3)


@pytest.mark.parametrize("start", [0.1, 20])
def test_the_least_buffer_that_meets_a_limit_on_loss(start):
    result = hy.minimize(
        load("fluid_queue"), "workload", 200, rng=1, constraints="loss <= 10", parameters={"theta": start}
    )
    assert result.limited["loss"].mean == approx(10, rel=0.03)
