"""A slip in a declaration is refused with the user's line and the fix."""

import math
from types import SimpleNamespace

import pytest
import sympy as sp

import hyipa as hy


@pytest.fixture
def m():
    model, other = hy.Automaton(), hy.Automaton()
    x = model.state("level")
    return SimpleNamespace(
        model=model,
        x=x,
        theta=model.parameter("theta", 1.0),
        clock=model.timer("clock"),
        busy=model.mode("busy"),
        fills=model.transition(when=x > 1, stop=True, name="fills"),
        other=other,
        foreign=other.parameter("theta", 1.0),
    )


def place_of(function, offset=0):
    return rf"\(test_model_checks.py, line {function.__code__.co_firstlineno + offset}\)"


# Each slip is written on one line, which the message must name.
SLIPS = {
    "undeclared symbol": (
        lambda m: m.model.transition(when=m.x >= sp.Symbol("cap")),
        r"'cap', which is undeclared. Add model.parameter\('cap'",
    ),
    "undeclared symbol in a draw": (
        lambda m: m.model.state("y", hy.Uniform(0, sp.Symbol("cap"))),
        "'cap', which is undeclared",
    ),
    "undeclared symbol in a process": (
        lambda m: m.model.signal("u", hy.Jumps(1, every=sp.Symbol("gap"))),
        "'gap', which is undeclared",
    ),
    "undeclared symbol in an edge": (
        lambda m: m.model.transition(on=hy.rises(sp.Symbol("cap"))),
        "'cap', which is undeclared",
    ),
    "own symbol for time": (lambda m: m.model.cost("c", rate=sp.Symbol("t")), "use hy.t"),
    "plain namesake": (lambda m: m.model.cost("c", rate=sp.Symbol("theta")), "foreign.*Use the symbol"),
    "foreign symbol": (lambda m: m.model.cost("c", rate=m.foreign), "another model. Declare it on this"),
    "foreign mode": (lambda m: m.other.cost("c", rate={m.busy: 1}), "'busy' of another model. Use this"),
    "foreign transition": (lambda m: m.other.transition(on=m.fills), "'fills' of another model. Use this"),
    "mode of another component": (
        lambda m: m.model.component("a").transition(m.busy, when=m.x > 0),
        "another component.*mode.active",
    ),
    "duplicate parameter": (lambda m: m.model.parameter("theta", 2), r"duplicate.*line \d+.*another name"),
    "state named as a parameter": (lambda m: m.model.state("theta"), "duplicate.*another name"),
    "duplicate mode": (lambda m: m.model.mode("busy"), "duplicate.*another name"),
    "duplicate transition": (lambda m: m.model.transition(on=m.clock, name="fills"), "duplicate"),
    "duplicate cost": (lambda m: [m.model.cost("c"), m.model.cost("c")], "duplicate"),
    "duplicate component": (lambda m: [m.model.component("a"), m.model.component("a")], "duplicate"),
    "empty name": (lambda m: m.model.state(""), "Give some printable text"),
    "equals as a guard": (lambda m: m.model.transition(when=m.x == m.theta), r"bool False.*sympy.Eq\(a, b\)"),
    "not equals as a guard": (lambda m: m.model.transition(when=m.x != m.theta), "bool True.*sympy.Eq"),
    "bool as an invariant": (lambda m: m.model.mode("a", invariant=m.x == 0), "Python bool.*sympy.Eq"),
    "bool in an indicator": (lambda m: hy.indicator(m.x == 0), "Python bool.*sympy.Eq"),
    "quantity as a guard": (lambda m: m.model.transition(when=m.x - 1), "not a condition.*comparison"),
    "mode as a guard": (lambda m: m.model.transition(when=m.busy), "Write mode.active"),
    "condition as a rate": (lambda m: m.model.cost("c", rate=m.x > 1), r"hy.indicator\(level > 1\)"),
    "condition as an event": (lambda m: m.model.transition(on=m.x > 1), "goes in `when`"),
    "condition in an edge": (lambda m: hy.rises(m.x > 1), r"Write hy.rises\(level - 1\)"),
    "no trigger": (lambda m: m.model.transition(m.busy, m.busy), "Give when=condition, on=event"),
    "text as an expression": (lambda m: m.model.cost("c", rate="level"), "Give a number or an expression"),
    "draw in a flow": (lambda m: m.model.mode("a", flow={m.x: hy.Normal(0, 1)}), r"Normal\(0, 1\).*hy.Jumps"),
    "draw in a guard": (lambda m: m.model.transition(when=m.x > hy.Uniform(0, 1)), "draw.*in a state"),
    "draw in a running cost": (lambda m: m.model.cost("c", rate=hy.Uniform(0, 1)), "draw.*hy.Jumps"),
    "draw in an output": (lambda m: m.model.output("y", hy.Uniform(0, 1)), "draw.*hy.Jumps"),
    "draw in a timer rate": (lambda m: m.model.timer("y", rate=hy.Uniform(0, 1)), "draw.*hy.Jumps"),
    "draw as a signal": (lambda m: m.model.signal("u", hy.Uniform(0, 1)), "bare draw.*hy.Jumps"),
    "special function": (
        lambda m: m.model.mode("a", flow={m.x: sp.besselj(0, m.x)}),
        "besselj.*cannot be compiled. Write it with.*exp",
    ),
    "unknown function": (lambda m: m.model.cost("c", rate=sp.Function("f")(m.x)), "f.*cannot be compiled"),
    "derivative": (lambda m: m.model.cost("c", rate=sp.Derivative(m.x, hy.t)), "cannot be compiled"),
    "complex number": (lambda m: m.model.cost("c", rate=sp.sqrt(-1) * m.x), "not real"),
    "outside its bounds": (
        lambda m: m.model.parameter("p", 3, bounds=(0, 2)),
        r"is 3, outside its bounds \(0, 2\). Change the value",
    ),
    "reversed bounds": (lambda m: m.model.parameter("p", 1, bounds=(2, 0)), "lower one first"),
    "infinite parameter": (lambda m: m.model.parameter("p", math.inf), "inf.*Give a finite number"),
    "constant that is NaN": (lambda m: m.model.constant("c", math.nan), "nan.*Give a finite number"),
    "symbolic parameter": (lambda m: m.model.parameter("p", m.theta), "not a number. Give a real"),
    "misspelt symbol": (lambda m: m.model.cost("c", rate=sp.Symbol("thetta")), "Did you mean 'theta'"),
    "misspelt state": (lambda m: m.model.mode("a", flow={"levle": 1}), "Did you mean 'level'"),
    "misspelt mode": (lambda m: m.model.transition("bussy", on=m.clock), "Did you mean 'busy'"),
    "misspelt event": (lambda m: m.model.transition(on="clok"), "Did you mean 'clock'"),
    "misspelt transition": (lambda m: m.model.cost("c", on={"fils": 1}), "Did you mean 'fills'"),
    "flow of a parameter": (lambda m: m.model.mode("a", flow={m.theta: 1}), "not a state.*model.state"),
    "start of a state": (lambda m: m.model.transition(on=m.clock, start={m.x: 1}), "not a timer"),
    "negative timer": (lambda m: m.model.timer("y", initial=-1), "-1. Give 0 or more"),
    "target probabilities": (lambda m: m.model.transition(None, {m.busy: 0.5}, on=m.clock), "sum to 0.5"),
    "unnamed exponential": (lambda m: hy.Exponential(2), r"Write Exponential\(mean="),
    "reversed uniform": (lambda m: hy.Uniform(2, 1), "lower end must not exceed"),
    "negative deviation": (lambda m: hy.Normal(0, -1), "must not be negative"),
    "bernoulli above one": (lambda m: hy.Bernoulli(1.5), "1.5. Give one between 0 and 1"),
    "choice probabilities": (lambda m: hy.Choice([1, 2], [0.5, 0.6]), "must sum to 1"),
    "no samples": (lambda m: hy.Empirical([]), "Give at least one"),
    "no holding time": (lambda m: hy.Jumps(1, every=0), "Give a positive time"),
    "bad generator": (lambda m: hy.MarkovModulated([0, 1], [[0, 1], [1, -1]]), "row 0 sums to 1.*diagonal"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_slip_is_refused_at_its_line(m, name):
    slip, message = SLIPS[name]
    with pytest.raises(hy.ModelError, match=f"{place_of(slip)}.*{message}"):
        slip(m)


def test_refused_declaration_leaves_no_trace(m):
    with pytest.raises(hy.ModelError):
        m.model.cost("total", rate=m.foreign)
    with pytest.raises(hy.ModelError):
        m.model.mode("other", flow={m.x: 1, m.theta: 1})
    m.model.cost("total", rate=m.theta + m.x)
    assert hy.simulate(m.model, 2).costs == {"total": 2}


def test_algebraic_loop_names_its_outputs():
    def declare(model):
        a = model.output("a")
        model.define(a, 1 + model.output("b", 2 * a))
        return model

    message = rf"{place_of(declare, 1)}.*algebraic loop: 'a' -> 'b' -> 'a'.*put a state in it"
    with pytest.raises(hy.ModelError, match=message):
        hy.simulate(declare(hy.Automaton()), 1)


def test_output_that_is_never_defined_is_refused(m):
    m.model.output("y")
    with pytest.raises(hy.ModelError, match=r"'y' \(test_model_checks.py, line \d+\).*model.define"):
        hy.simulate(m.model, 1)


def test_unreachable_mode_warns_and_the_model_still_runs(m):
    def declare():
        m.model.transition(m.model.mode("island"), m.busy, on=m.clock)

    declare()
    with pytest.warns(
        hy.ModelWarning, match=rf"'island' {place_of(declare, 1)}.*unreachable.*Add a transition"
    ):
        path = hy.simulate(m.model, 1)
    assert path.time == 1


def test_misspelt_method_or_function_suggests_the_near_one(m):
    with pytest.raises(AttributeError, match="Did you mean 'parameter'"):
        m.model.paramter("p", 1)
    with pytest.raises(AttributeError, match="Did you mean 'Uniform'"):
        hy.uniform(0, 1)
