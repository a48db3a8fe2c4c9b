import math

import pytest
import sympy as sp

import hyipa as hy


@pytest.mark.parametrize(
    ("write", "spelling"),
    [
        (lambda x: max(x, 0), r"sympy\.Max"),
        (lambda x: min(2 * x - 1, hy.t), r"sympy\.Min"),
        (lambda x: 1 if x > 3 else 0, r"sympy\.Piecewise"),
        (lambda x: 0 < x < 1, r"\(a < x\) & \(x < b\)"),
        (lambda x: max(hy.Normal(0, 1), 0), r"sympy\.Max"),
        (lambda x: math.exp(-x / 2), r"sympy\.exp"),
        (lambda x: int(x / 2), r"sympy\.floor"),
    ],
)
def test_the_message_gives_the_place_and_the_spelling(write, spelling):
    with pytest.raises(hy.ModelError, match=rf"test_python_builtins\.py, line \d+.*{spelling}") as caught:
        write(hy.Automaton().state("x"))
    assert isinstance(caught.value, TypeError)


def test_a_joined_condition_is_not_taken_for_true_in_silence():
    x = hy.Automaton().state("x")
    with pytest.warns(hy.ModelWarning, match=r"sympy\.Piecewise.* takes it for true"):
        assert (x > 0) & (x < 1)
    y = sp.Symbol("y")
    assert (y > 0) & (y < 1)


def test_other_uses_of_sympy_are_left_alone():
    hy.Automaton()
    assert float(sp.sqrt(4) / 8) == 0.25
    with pytest.raises(TypeError, match="truth value of Relational"):
        max(sp.Symbol("y"), 0)
