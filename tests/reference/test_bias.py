"""`check` on models whose bias is known, and the two remedies in `estimate`."""

import math

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from bias_cases import BIASED, SOUND, case
from dsl_models import load


def checked(name):
    model, horizon, options = case(name)
    return hy.check(model, horizon, rng=1, **options)


def within_error(statistic, value, slack=0):
    return abs(statistic.mean - value) <= 4 * statistic.stderr + slack


@pytest.mark.parametrize("name", SOUND)
def test_sound_models_are_consistent(name):
    result = checked(name)
    assert set(result.to_pandas()["verdict"]) == {"consistent"}
    assert all(row["theta"].witness is None for row in result.evidence.values())


@pytest.mark.parametrize("name", BIASED)
def test_biased_models_come_with_a_witness_that_replays(name):
    model, horizon, options = case(name)
    ((cost, row),) = checked(name).evidence.items()
    ((parameter, finding),) = row.items()
    assert finding.verdict == "biased"
    assert "finite-difference" in finding.advice
    witness = finding.witness
    below, above = (
        hy.simulate(
            model,
            horizon,
            rng=1,
            path=witness.path,
            signals=options.get("signals"),
            parameters={**options.get("parameters", {}), parameter: witness.value * side},
        ).costs[cost]
        for side in (1 - 1e-8, 1 + 1e-8)
    )
    assert above - below == approx(witness.jump, rel=1e-4)
    assert abs(witness.jump) > 1e-3


@pytest.mark.parametrize(
    ("name", "cost", "bias", "slack"),
    [
        ("switch, input of either sign", "cost", 1.210, 0.062),
        ("hard deadline, random", "hard", 0.1274 - 0.2596, 0.004),
        ("failure before a date", "early", -0.3032653299, 0),
    ],
)
def test_the_size_of_the_bias(name, cost, bias, slack):
    assert within_error(checked(name).evidence[cost]["theta"].bias, bias, slack)


def test_the_witness_names_the_event():
    assert checked("count of overflows").evidence["count"]["theta"].witness.event == "fills"
    assert "change order" in checked("loss in a finite queue").evidence["loss"]["mean"].witness.change


def test_wiggles_within_the_bracket_are_not_bias():
    model = hy.Automaton()
    phase = model.state("phase", hy.Uniform(0, 0.1))
    model.cost("wave", final=sp.sin(150 * model.parameter("a", 1.0) + phase))
    found = hy.check(model, 1, rng=1).evidence["wave"]["a"]
    assert found.verdict == "consistent"
    assert abs(found.bias.mean) < 0.02 * abs(found.difference.mean)


def test_curvature_is_not_bias():
    model = hy.Automaton()
    x = model.state("x", 1 + hy.Uniform(0, 1e-6))
    model.flow(x, model.parameter("rate", 1.0) * x)
    model.cost("x", final=x)
    assert hy.check(model, 30, rng=1).verdict["x"]["rate"] == "consistent"


def test_a_jump_of_the_mean_nearby_is_not_bias_here():
    result = hy.check(load("deadline_buffer"), 50, rng=1, parameters={"theta": 1.03}, costs="hard")
    assert result.verdict["hard"]["theta"] == "consistent"


@pytest.mark.filterwarnings("ignore::hyipa.IPAWarning")
@pytest.mark.parametrize("room", [3.0, 3.5])
def test_a_capacity_in_whole_jobs_is_biased(room):
    model = hy.Automaton()
    size, n = model.parameter("size", room), model.state("n")
    tick = model.signal("tick", hy.Jumps(0, every=hy.Exponential(mean=1)))
    model.transition(on=tick, when=n < size, reset={n: n + 1})
    model.cost("admitted", final=n)
    assert hy.check(model, 5, rng=1).verdict["admitted"]["size"] == "biased"


def coin_tossing(p):
    model = hy.Automaton()
    chance, prize = model.parameter("p", p), model.parameter("prize", 2.0)
    timer = model.timer("toss", initial=1)
    toss = model.transition(on=timer, start={timer: 1})
    model.cost("won", on={toss: prize * chance * hy.Bernoulli(chance)})
    return model


def test_a_discrete_draw_gets_its_likelihood_ratio_term():
    gradient = hy.estimate(coin_tossing(0.3), 5.5, paths=40_000, rng=1).gradient["won"]
    assert within_error(gradient["p"], 5 * 2 * 2 * 0.3)
    assert gradient["p"].stderr < 0.05
    assert within_error(gradient["prize"], 5 * 0.3**2)


@pytest.mark.parametrize("p", [0.3, 0.99])
def test_check_accepts_the_likelihood_ratio_term(p):
    assert set(hy.check(coin_tossing(p), 5.5, rng=1).verdict["won"].values()) == {"consistent"}


def test_a_certain_outcome_warns():
    with pytest.warns(hy.IPAWarning, match="never sampled"):
        hy.estimate(coin_tossing(1.0), 5.5, paths=5)


def test_a_branch_whose_chance_depends_on_the_state():
    model = hy.Automaton()
    rate, x = model.parameter("rate", 0.5), model.state("x")
    going, good, bad = model.mode("going", {x: rate}), model.mode("good"), model.mode("bad")
    decides = model.timer("decides", initial=model.parameter("when", 1.5))
    model.transition(going, {good: sp.exp(-x), bad: 1 - sp.exp(-x)}, on=decides)
    model.cost("good time", rate={good: 1})
    gradient = hy.estimate(model, 4, paths=60_000, rng=1).gradient["good time"]
    chance = math.exp(-0.75)
    assert within_error(gradient["rate"], -1.5 * chance * 2.5, 1e-9)
    assert within_error(gradient["when"], -0.5 * chance * 2.5 - chance, 1e-9)


def test_rates_of_a_markov_input_that_compete():
    model = hy.Automaton()
    a = model.parameter("a", 1.0)
    generator = [[-a - 2, a, 2], [0, 0, 0], [0, 0, 0]]
    model.cost("first", rate=model.signal("u", hy.MarkovModulated([0, 1, 0], generator)))
    mean = a / (a + 2) * (2 - (1 - sp.exp(-2 * (a + 2))) / (a + 2))
    result = hy.estimate(model, 2, paths=60_000, rng=1)
    assert within_error(result.gradient["first"]["a"], float(mean.diff(a).subs(a, 1)))


def test_finite_differences_see_jumps():
    model, horizon, _ = case("failure before a date")
    result = hy.estimate(model, horizon, paths=400_000, rng=1, method="finite-difference")
    assert within_error(result.gradient["early"]["theta"], 0.3032653299)
    assert result.gradient["early"]["theta"].stderr < 0.01


@pytest.mark.parametrize(("p", "step", "slope"), [(2, None, 12), (2, 0.5, 12.25), (3, {"p": 1}, 19)])
def test_finite_differences_keep_within_bounds(p, step, slope):
    model = hy.Automaton()
    model.cost("cube", final=model.parameter("p", p, bounds=(0, 3)) ** 3)
    result = hy.estimate(model, 1, paths=2, method="finite-difference", step=step)
    assert (result.costs["cube"].mean, result.gradient["cube"]["p"].mean) == approx((p**3, slope))


def test_a_misspelt_method_is_refused():
    with pytest.raises(hy.ModelError, match="Did you mean 'finite-difference'"):
        hy.estimate(load("fluid_queue"), 1, method="finite_differences")


def test_a_kink_at_a_level_far_from_zero_is_no_bias():
    model = hy.Automaton()
    excess = model.state("x", hy.Normal(10_000, 1)) - model.parameter("level", 10_001.0)
    model.cost("excess", final=sp.Max(excess, 0))
    assert hy.check(model, 1, rng=1).verdict["excess"]["level"] == "consistent"


@pytest.mark.parametrize("tilt", [0, 5])
def test_a_cliff_too_steep_for_any_path_to_stand_on_is_no_kink(tilt):
    model = hy.Automaton()
    level = model.parameter("level", 1.0)
    cliff = (1 + sp.tanh((model.state("x", hy.Normal(1, 0.2)) - level) / 1e-6)) / 2
    model.cost("cost", final=cliff + tilt * level)
    assert hy.check(model, 1, rng=0).verdict["cost"]["level"] != "consistent"
    found = hy.estimate(model, 1, rng=0).gradient["cost"]["level"]
    assert found.mean == pytest.approx(tilt - 1 / (0.2 * math.sqrt(2 * math.pi)), abs=0.3)
