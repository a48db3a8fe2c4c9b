"""The exported module is laid out for a reader, and no step of that changes what it computes."""

import ast
import math
import random
import re
import types

import pytest
import sympy as sp

import hyipa as hy
from dsl_models import load
from hyipa.calculus.terms import Magnitude, Positive, Select
from hyipa.derivation.python_layout import WIDTH, branches, laid_out
from hyipa.derivation.python_statements import assignments
from hyipa.derivation.python_text import PythonText
from hyipa.model.symbols import ModelSymbol

X, Y, Z = VARIABLES = [ModelSymbol(name, "state", 0) for name in ("x", "θ", "async")]
NAMES = ["x", "theta", "async_"]


def printer():
    core = types.SimpleNamespace(modes={})
    return PythonText(types.SimpleNamespace(core=core, surfaces={}, measured=set()))


def random_formula(rng, depth, point, made):
    """An expression, and its value at the point by plain arithmetic. Parts repeat."""
    if made and rng.random() < 0.2:
        return rng.choice(made)
    if depth == 0:
        number = sp.Rational(rng.randint(-9, 9) or 1, rng.choice([1, 2, 3, 25, 70001]))
        return rng.choice([*point.items(), (number, float(number))])
    (a, u), (b, v), (c, w) = (random_formula(rng, depth - 1, point, made) for _ in range(3))
    made.append(
        rng.choice(
            [
                (a - b + c, u - v + w),
                (-a * b, -u * v),
                (a / (2 + b**2), u / (2 + v * v)),
                (c / sp.sqrt(1 + a**2) ** 3, w / math.sqrt(1 + u * u) ** 3),
                (sp.sin(a), math.sin(u)),
                (Magnitude(-a * b), abs(u * v)),
                (Select(Positive(a + sp.Rational(1, 997)), b, c), v if u + 1 / 997 > 0 else w),
            ]
        )
    )
    return made[-1]


@pytest.mark.parametrize("seed", range(25))
def test_random_simultaneous_assignments_keep_their_values(seed):
    rng, made = random.Random(seed), []
    point = {variable: rng.uniform(-2, 2) for variable in VARIABLES}
    formulas = {variable: random_formula(rng, 3, point, made) for variable in VARIABLES}
    formulas[X] = (X - formulas[X][0], point[X] - formulas[X][1])
    lines = assignments(printer(), {variable: formula for variable, (formula, _) in formulas.items()}, False)
    source = laid_out(lines)
    assert ast.dump(ast.parse(source)) == ast.dump(ast.parse("\n".join(lines)))
    assert max(map(len, source.splitlines())) <= WIDTH
    state = types.SimpleNamespace(**dict(zip(NAMES, point.values(), strict=True)))
    exec(source, {"self": state, "math": math})
    assert list(vars(state).values()) == pytest.approx([value for _, value in formulas.values()], rel=1e-7)


def test_a_repeated_part_of_a_branch_that_is_not_taken_is_not_worked_out():
    ratio = sp.log((X + Y + Z) / X)
    lines = assignments(
        printer(), {Y: Select(Positive(X), ratio, 1), Z: Select(Positive(X), ratio, 2)}, False
    )
    state = types.SimpleNamespace(x=0.0, theta=5.0, async_=5.0)
    exec(laid_out(lines), {"self": state, "math": math})
    assert (state.theta, state.async_) == (1, 2)


def test_what_all_branches_do_is_said_once_unless_its_place_matters():
    first, second = ["a = b", "c = 1", "b = 2"], ["a = b", "c = 1", "b = 3"]
    assert branches([("p", first), ("q", second)], exhaustive=True) == [
        *["if p:", "    a = b", "    b = 2"],
        *["else:", "    a = b", "    b = 3"],
        "c = 1",
    ]


@pytest.mark.parametrize("name", ["delayed_switch", "thermostat", "delayed_feedback_queue", "traffic_light"])
def test_a_module_has_short_lines_and_no_dead_code(name):
    source = hy.derive(load(name)).to_python()
    assert max(map(len, source.splitlines())) <= WIDTH
    assert not re.search(r"\+= -|\+= 0$|if not \S+ ==|\d{12} ?/|^\s*pass$", source, re.MULTILINE)
    for function in methods(source):
        names = [node for node in ast.walk(function) if isinstance(node, ast.Name)]
        unread = {n.id for n in names} - {n.id for n in names if isinstance(n.ctx, ast.Load)}
        assert unread.isdisjoint({"t", "s", "tau", "term_1"})


def methods(source):
    rules = next(node for node in ast.parse(source).body if isinstance(node, ast.ClassDef))
    return rules.body[1:]


def test_variables_may_have_the_names_that_the_module_uses():
    model = hy.Automaton()
    theta = model.parameter("cause", 0.5)
    names = ["math", "values", "s", "exp_1", "self", "await"]
    states = [model.state(name, 1.0) for name in names]
    model.mode("only", {x: -theta * x**2 for x in states})
    model.cost("total", final=sum(states))
    # x = 1 / (1 + theta t)
    assert hy.derive(model).online().gradient(2)["total"]["cause"] == pytest.approx(-6 * 2 / 2**2)
