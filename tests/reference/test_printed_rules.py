"""The printed estimator: read back from its text and run against the engine, and held against known results."""

import functools
import io
import re
import sys

import pytest
import sympy as sp

import hyipa as hy
from dsl_models import load
from printed_models import lot_machine
from printed_rules import Printed, Run


def hedging_point():
    """Bielecki and Kumar (1988), with the policy as they write it."""
    model = hy.Automaton("hedging point")
    z, failure = model.parameter("z", 3.0), model.parameter("q_f", 0.1)
    r, d, c_p, c_m = (model.constant(*each) for each in (("r", 2), ("d", 1), ("c_p", 1), ("c_m", 10)))
    up = model.signal("up", hy.OnOff(1, 0, on=hy.Exponential(rate=failure), off=hy.Exponential(rate=0.3)))
    x = model.state("x", 0.5)
    model.mode("running", flow={x: sp.Piecewise((r * up, x < z), (d * up, sp.Eq(x, z)), (0, True)) - d})
    model.cost("cost", rate=(c_p * sp.Max(x, 0) + c_m * sp.Max(-x, 0)) / 5000)
    return model


def lots():
    model, x, y, ends = lot_machine("lots", size=6.0, speed=1.6, first_setup=2, later_setups=2, suffix="1")
    charge = sp.Max(x - 0.3, 0) + hy.indicator(hy.t > 15.1) * y
    model.cost("workload", rate=x + y)
    model.cost("charges", on={ends: charge})
    return model


def barriers():
    """Two buffers in tandem, written with kinks and no modes."""
    model = hy.Automaton("barriers")
    alpha = model.signal("alpha", hy.Jumps(hy.Uniform(0, 2), every=hy.Exponential(mean=2)))
    x, y = model.state("x1", 0.5), model.state("x2", 0.5)
    first, second = model.parameter("b1", 1.2), model.parameter("b2", 1.05)
    passed = sp.Piecewise((first, x > 0), (sp.Min(alpha, first), True))
    model.flow(x, alpha - passed)
    model.flow(y, passed - sp.Piecewise((second, y > 0), (sp.Min(passed, second), True)))
    model.cost("J", rate=x + 2 * y)
    return model


def charged_chain():
    """A cost that an event charges, and whose rate it changes through a chain of outputs."""
    model = hy.Automaton("charged chain")
    level, x = model.parameter("level", 1.0), model.state("x")
    rising, falling = model.mode("rising", {x: 1}), model.mode("falling", {x: -2})
    turns = model.transition(rising, falling, when=x >= level, name="turns")
    model.transition(falling, rising, when=x <= 0, name="returns")
    price = model.output("price", 3 * model.output("load", 1 + hy.indicator(rising.active)))
    model.cost("J", rate=price, on={turns: level**2})
    return model


@functools.cache
def derived(name):
    model = globals()[name]() if name in globals() else load(name)
    return model, hy.derive(model)


HORIZONS = {
    "hedging_point": 120,
    "lots": 60,
    "two_class_buffer": 40,
    "delayed_switch": 30,
    "delayed_feedback_queue": 30,
    "bouncing_ball": 3,
    "single_server_queue": 30,
    "barriers": 20,
    "charged_chain": 5.2,
}


@pytest.mark.parametrize("name", HORIZONS)
def test_the_printed_rules_give_the_gradient_of_the_engine(name):
    model, estimator = derived(name)
    printed, path = Printed(model, estimator.to_text()), hy.simulate(model, HORIZONS[name], rng=2)
    assert any(slope for slopes in path.gradient.values() for slope in slopes.values())
    for parameter in list(next(iter(path.gradient.values())))[:3]:
        run = Run(printed, path, parameter)
        for cost, slopes in path.gradient.items():
            assert run.gradient(cost) == pytest.approx(slopes[parameter], rel=1e-4, abs=1e-6)


def test_a_misprint_would_be_noticed():
    model, estimator = derived("lots")
    path, text = hy.simulate(model, 60, rng=2), estimator.to_text()
    run = Run(Printed(model, text.replace("x₁′(τ⁻) + 1.6", "x₁′(τ⁻) - 1.6")), path, "L1")
    assert run.gradient("workload") != pytest.approx(path.gradient["workload"]["L1"], rel=1e-2)


@pytest.mark.parametrize("name", HORIZONS)
def test_no_internals_are_printed(name):
    estimator = derived(name)[1]
    for text in (estimator.to_text(partials=True), estimator.to_markdown(), estimator.to_latex()):
        assert not re.search(r"sliding_|mode ?=|\d{13}|either|weight|pending|Piecewise|Abs", text)
    assert not re.search(r"sliding_|\d{13}|running", str(estimator.events))


def test_the_hedging_point_arrives_at_the_known_result():
    estimator = hy.derive(hedging_point(), wrt="z")
    text = estimator.to_text()
    assert len(text.splitlines()) <= 40
    assert "The regions that can occur are x < 0, 0 < x < z and x = z." in text
    assert "x′ is 0 until x first reaches z, and 1 from then on." in text
    assert estimator.summary["cost"] == (
        "c_p/5000 times the time spent in x > 0 after x first reaches z, "
        "minus c_m/5000 times the time spent in x < 0 after x first reaches z"
    )


def test_the_regions_follow_the_settings():
    text = hy.derive(hedging_point(), wrt="z", parameters={"z": -1.0}).to_text()
    assert "are x < z, x = z, z < x < 0 and x > 0." in text


def test_an_event_has_one_row_whatever_its_cause():
    text = derived("lots")[1].to_text()
    assert len(re.findall("^lot ", text, re.MULTILINE)) == 1
    assert text.count("d(workload′)/dt") == 1
    for formula in ("(1 - y′(τ⁻))/1.6", "(1 - y′(τ⁻))/α₁", "τ > 15.1"):
        assert formula in text


def test_the_partial_derivatives_of_the_delayed_switch():
    """(22) and the guards of section 3.1 of Cassandras, Wardi, Panayiotou and Yao (2010)."""
    estimator = derived("delayed_switch")[1]
    text = re.sub(" +", " ", estimator.to_text(partials=True))
    assert "∂f_x/∂x = { a in normal or waiting or violating" in text
    assert "commands g = x - θ ∂g/∂x = 1\n ∂g/∂θ = -1\n" in text
    assert r"\partial" in estimator.to_latex(partials=True)
    assert "∂" not in estimator.to_text()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_a_console_without_these_letters(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(derived("lots")[1], flush=True)
    text = console.buffer.getvalue().decode(encoding).replace("\\tau", "τ")
    assert "τ'_k = T_setup'(τ-)" in text
    assert "x_1'(τ+) = " in text
    assert "\\u" not in text
