"""Second derivatives against closed forms."""

import math
import pickle

import pytest
import sympy as sp
from pytest import approx
from scipy import stats

import hyipa as hy
from dsl_models import load


def assert_near(entry, exact, precision, slack=0.0):
    assert entry.mean == approx(exact, abs=4 * entry.stderr + slack * abs(exact))
    assert 0 < entry.stderr < precision * abs(exact)


def test_the_mean_length_of_mm1():
    model = hy.Automaton()
    rate, mean, n = model.parameter("rate", 0.8), model.parameter("mean", 0.5), model.state("n")
    arrival, service = model.timer("arrival", initial=hy.Exponential(rate=rate)), model.timer("service")
    idle, busy = model.mode("idle"), model.mode("busy")
    model.transition(on=arrival, reset={n: n + 1}, start={arrival: hy.Exponential(rate=rate)})
    model.transition(idle, busy, when=n > 0, start={service: hy.Exponential(mean=mean)})
    model.transition(busy, idle, on=service, reset={n: n - 1})
    model.cost("length", rate=n / 500)
    hessian = hy.estimate(model, 500, paths=800, rng=1, hessian=True).hessian["length"]
    exact = rate * mean / (1 - rate * mean)
    for p, q in [(rate, rate), (rate, mean), (mean, mean)]:
        value = float(exact.diff(p, q).subs({rate: 0.8, mean: 0.5}))
        assert_near(hessian[p.name][q.name], value, 0.2, slack=0.03)
    assert hessian["rate"]["mean"] is hessian["mean"]["rate"]


def test_the_loss_of_a_fluid_queue_with_an_on_off_source():
    """The level moves at ±1, and has the density C exp(-x / 2) in each state of the source."""
    size = sp.Symbol("size")
    decay = sp.exp(-size / 2)
    loss = decay / 1.5 / (1 + decay / 1.5 + 4 * (1 - decay))
    source = hy.MarkovModulated([0, 2], [[-1, 1], [1.5, -1.5]])
    options = {"parameters": {"beta": 1}, "signals": {"alpha": source}}
    result = hy.estimate(load("fluid_queue"), 1000, paths=500, rng=1, hessian=True, **options)
    entry = result.hessian["loss"]["theta"]["theta"]
    assert_near(entry, 1000 * float(loss.diff(size, 2).subs(size, 2)), 0.05, slack=0.01)
    assert (entry.method, entry.reason.partition(";")[0]) == ("finite-difference", "of IPA's derivatives")


@pytest.mark.parametrize(("method", "error"), [("auto", 1e-6), ("finite-difference", 1e-5)])
@pytest.mark.parametrize("paths", [1, 100])
def test_a_flow_with_no_draw_is_accurate(paths, method, error):
    model = hy.Automaton()
    a, b = model.parameter("a", 0.7), model.parameter("b", 300.0)
    x = model.state("x", sp.sqrt(b))
    model.flow(x, -a * x)
    model.cost("x", final=x)
    hessian = hy.estimate(model, 2, paths=paths, method=method, hessian=True).hessian["x"]
    for p, q in [(a, a), (a, b), (b, b)]:
        exact = (sp.sqrt(b) * sp.exp(-2 * a)).diff(p, q).subs({a: 0.7, b: 300})
        assert hessian[p.name][q.name].mean == approx(float(exact), rel=error)


@pytest.mark.parametrize("level", [1e-6, 500.0])
def test_each_cost_gets_its_own_step(level):
    model = hy.Automaton()
    a, x = model.parameter("a", level), model.state("x", hy.Normal(level - 1, 1))
    model.cost("smooth", final=sp.exp(a - level))
    model.cost("kink", final=sp.Max(x - a, 0))
    model.cost("jump", final=hy.indicator(x > a))
    hessian = hy.estimate(model, 1, paths=20_000, rng=1, hessian=True).hessian
    assert_near(hessian["smooth"]["a"]["a"], 1, 1e-5)
    assert_near(hessian["kink"]["a"]["a"], stats.norm.pdf(1), 0.1)
    assert_near(hessian["jump"]["a"]["a"], stats.norm.pdf(1), 0.3)


def test_a_count_that_jumps_in_both_parameters():
    model = hy.Automaton()
    a, b = model.parameter("a", 1.0), model.parameter("b", 2.0)
    x, y = model.state("x", hy.Exponential(mean=1)), model.state("y", hy.Exponential(mean=2))
    model.cost("both", final=hy.indicator((x < a) & (y < b)))
    hessian = hy.estimate(model, 1, paths=50_000, rng=1, hessian=True).hessian["both"]
    assert_near(hessian["a"]["b"], math.exp(-2) / 2, 0.2)
    assert_near(hessian["a"]["a"], -math.exp(-1) * (1 - math.exp(-1)), 0.3)


def test_a_jump_whose_weight_is_zero_still_has_a_mixed_derivative():
    model = hy.Automaton()
    weight, level = model.parameter("weight", 0.0), model.parameter("level", 0.5)
    model.cost("c", final=weight * hy.indicator(model.state("x", hy.Uniform()) < level))
    assert_near(
        hy.estimate(model, 1, paths=5000, rng=1, hessian=True).hessian["c"]["weight"]["level"], 1, 0.1
    )


def test_a_chance_is_differenced_with_its_likelihood_ratio_term():
    model = hy.Automaton()
    model.cost("c", final=model.state("x", hy.Bernoulli(model.parameter("p", 0.6) ** 2)))
    assert_near(hy.estimate(model, 1, paths=20_000, rng=1, hessian=True).hessian["c"]["p"]["p"], 2, 0.15)


def test_an_entry_with_no_room_is_loud():
    model = hy.Automaton()
    a = model.parameter("a", 1.0, bounds=(1, 2))
    model.cost("c", final=hy.indicator(model.state("x", hy.Normal()) > a))
    with pytest.warns(hy.IPAWarning, match="d2 c/d a d a is NaN.*on a bound"):
        assert math.isnan(hy.estimate(model, 1, rng=1, hessian=True).hessian["c"]["a"]["a"].mean)


def test_a_kink_of_the_mean_is_loud():
    model = hy.Automaton()
    model.cost("c", final=sp.Max(model.parameter("a", 1.0) - 1, 0))
    with pytest.warns(hy.IPAWarning) as caught:
        hy.estimate(model, 1, paths=1, hessian=True)
    assert any("changes abruptly" in str(each.message) for each in caught)


def test_it_is_printed_tabled_and_pickled_and_leaves_the_gradient_alone():
    model = hy.Automaton()
    a, b, _ = (model.parameter(name, 2.0) for name in "abc")
    model.cost("c1", final=a**2 * b * model.state("x", hy.Uniform(0, 2)))
    plain, result = (hy.estimate(model, 1, rng=1, hessian=wanted) for wanted in (False, True))
    assert plain.hessian is None
    assert plain.to_pandas().equals(result.to_pandas()[plain.to_pandas().columns])
    assert result.to_pandas()["d2 c1/d a d b"].mean() == approx(4, rel=0.05)
    assert "d2 c1/d a d b" in str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert result.hessian["c1"]["c"]["a"].mean == result.hessian["c1"]["b"]["b"].mean == 0


def test_an_integer_has_no_second_derivative():
    model = hy.Automaton()
    k, a = model.parameter("k", 3, integer=True), model.parameter("a", 2.0)
    model.cost("c", final=k * a**3 * model.state("x", hy.Uniform(0, 2)))
    result = hy.estimate(model, 1, rng=1, hessian=True)
    assert list(result.hessian["c"]) == list(result.risk(hy.TailMean("c", 0.5)).gradient) == ["a"]
    assert_near(result.hessian["c"]["a"]["a"], 36, 0.05)


def test_a_ratio_whose_defined_paths_move():
    """Given x < a, the mean of x ** 3 is a ** 3 / 4."""
    model = hy.Automaton()
    x = model.state("x", hy.Uniform(0, 2))
    count = model.cost("count", final=hy.indicator(x < model.parameter("a", 1.0)))
    model.cost("ratio", final=model.cost("sum", final=x**3 * count) / count)
    with pytest.warns(hy.IPAWarning, match="0/0"):
        result = hy.estimate(model, 1, paths=40_000, rng=1, hessian=True)
    assert_near(result.hessian["ratio"]["a"]["a"], 1.5, 0.2)


def test_a_cost_that_moves_in_steps_is_loud():
    model = hy.Automaton()
    model.cost("c", final=sp.floor(model.parameter("a", 3.2)) * model.state("x", hy.Uniform()))
    with pytest.warns(hy.IPAWarning, match="moves in steps"):
        assert math.isnan(hy.estimate(model, 1, rng=1, hessian=True).hessian["c"]["a"]["a"].mean)
