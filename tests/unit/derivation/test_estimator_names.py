"""The symbols that a derivation invents are never mistaken for the user's."""

import pytest
import sympy as sp

import hyipa as hy


def draining(*names):
    model = hy.Automaton()
    rate, *_ = [model.parameter(name, 3.0) for name in names]
    x = model.state("x", 10)
    model.mode("only", {x: -rate * x})
    model.cost("h", rate=rate * x)
    return hy.derive(model, wrt=rate), rate, x


@pytest.mark.parametrize(
    ("names", "elapsed"), [(["r"], "s"), (["s"], "s_1"), (["s_"], "s_1"), (["s", "s1"], "s_2")]
)
def test_elapsed_time(names, elapsed):
    estimator, rate, x = draining(*names)
    assert estimator.elapsed.name == elapsed
    assert estimator.flows[0].solutions[x] == x * sp.exp(-rate * estimator.elapsed)
    shown = elapsed.replace("_1", "₁").replace("_2", "₂")
    assert f"After a time {shown}\n" in estimator.to_text()
    assert (f"{shown} is the time since" in estimator.to_text()) == (elapsed != "s")
    for page in (estimator.to_markdown(), estimator.to_latex().replace(r"\displaystyle ", "")):
        assert f"After a time ${sp.latex(sp.Symbol(elapsed))}$" in page


@pytest.mark.parametrize("name", ["tau", "τ", "τ'"])
def test_the_derivative_of_an_event_s_time(name):
    model = hy.Automaton()
    x, y, speed = model.state("x"), model.state("y"), model.parameter(name, 2.0)
    first, second = model.mode("first", {x: speed}), model.mode("second", {y: 1})
    hits = model.transition(first, second, when=x >= 1, name="hits")
    other = model.component("other")
    z = other.state("z")
    other.transition(other.mode("off"), other.mode("on", {z: 1}), on=hits, name="follows")
    model.cost("end", final=z)
    estimator = hy.derive(model)
    rule = next(each for each in estimator.events if each.event == "other.follows")
    assert estimator.tau.name == "tau_1'"
    assert rule.time_gradient == estimator.tau
    assert rule.after["other.z"] == -estimator.tau
    assert "other.z′(σ⁺) = -σ′ₖ" in estimator.to_text()
    assert r"\sigma'_{k}" in estimator.to_latex()


def test_time_and_primes():
    model = hy.Automaton()
    x, speed, gain = model.state("x"), model.state("x'", 1), model.parameter("t", 2.0)
    model.mode("only", {x: speed, speed: gain**2 * hy.t})
    model.cost("end", final=x)
    estimator = hy.derive(model)
    assert estimator.prime(x).name == "(x)'"
    assert estimator.flows[0].rates[estimator.prime(x)] == estimator.prime(speed)
    for words in ("dx′′/dt₁ = 2·t·t₁", "t₁ is time", "(x)′ is the derivative of x"):
        assert words in estimator.to_text()


def test_a_draw():
    model = hy.Automaton()
    x, scale = model.state("x"), model.parameter("draw", 1.0)
    model.transition(
        on=model.timer("wait", initial=1), reset={x: scale**2 * hy.Uniform(0, 1) + hy.Uniform(0, 1)}
    )
    model.cost("end", final=x)
    assert str(hy.derive(model).events[0].after["x"]) == "2*draw*draw_1"


def test_a_signal_before_and_after_its_jump():
    model = hy.Automaton()
    x = model.state("x")
    level = model.signal("l", hy.Jumps(hy.Uniform(0, 1), every=model.parameter("p", 1.0)))
    model.mode("only", {x: level})
    model.cost("end", final=x)
    estimator = hy.derive(model)
    jump = (estimator.events[0].after["x"] - estimator.prime(x)) / estimator.tau
    assert str(sp.expand(jump)) == "l - l after"


def test_a_cost_yields_its_name_to_a_state():
    model = hy.Automaton()
    x = model.state("x", 1)
    model.flow(x, -model.parameter("b", 1.0) * x)
    model.cost("x", rate=x)
    assert "d(x cost′)/dt = x′" in hy.derive(model).to_text()


def test_names_that_would_be_spelt_alike_stay_as_declared():
    estimator, _, _ = draining("theta", "θ", "k1", "k_1")
    assert "A prime is the derivative in theta." in estimator.to_text()
    assert r"$\text{theta}$" in estimator.to_markdown()
