"""What `hyipa.markov` refuses, warns of and prints."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import hyipa as hy
from hyipa import markov
from hyipa.markov import Chain, ClosedNetwork, EventModel, estimate_chain, online_gradient, policy_iteration

EVEN, LOOP, STAY, F = [[0.5, 0.5], [0.5, 0.5]], [[0, 1], [1, 0]], np.eye(2), [0, 1]
T = sp.Symbol("t")

BAD_DATA = {
    "row 1 summing to 0.9": lambda: Chain([[1, 0], [0.4, 0.5]], F),
    "-0.5 in row 1, column 0": lambda: Chain(sparse.csr_array([[1, 0], [-0.5, 1.5]]), F),
    "nan in row 0, column 1": lambda: Chain([[1, np.nan], [0, 1]], F),
    r"shape \(1, 2\)": lambda: Chain([[1, 0]], F),
    r"`cost` .* shape \(3,\)": lambda: Chain(EVEN, [1, 2, 3]),
    r"cost\[1\].* is inf": lambda: Chain(EVEN, [1, np.inf]),
    "row 0 summing to 1, not 0": lambda: Chain(EVEN, F, continuous=True),
    "dP/dt.* row 0": lambda: Chain(sp.Matrix([[T, 0.5], [1, 0]]), F, parameters={T: 0.5}).gradient,
    r"P\[1\].* row 0 summing to 0": lambda: policy_iteration([EVEN, 0 * STAY], EVEN),
    "1 entries, but `cost` has 2 actions": lambda: policy_iteration([EVEN], EVEN),
    r"start\[1\].* is 2": lambda: policy_iteration([EVEN, EVEN], EVEN, start=[0, 2]),
    "all of row 0": lambda: policy_iteration([EVEN], [[np.inf], [0]]),
    r"path\[2\].* is 0.5": lambda: estimate_chain([0, 1, 0.5], F),
    "leaves state 1 in fewer": lambda: estimate_chain([0] * 99, F),
    "comes back to state 0 too seldom": lambda: estimate_chain([0] * 50 + [1] * 50, F),
    "`chance`.* row 0": lambda: EventModel([[0.5], [1]], [[EVEN]], [[[0]], [[1]]]),
    r"rates\[1\].* is 0": lambda: ClosedNetwork(LOOP, [1, 0], 2),
    "to every other": lambda: ClosedNetwork(STAY, [1, 1], 2),
    r"cost\(\[0, 2\].* is nan": lambda: ClosedNetwork(LOOP, [1, 1], 2, lambda n, rates: np.nan).average,
    r"score\[0, 0\].* is nan": lambda: online_gradient(lambda *_: (0, 1, {"p": np.nan}), 0)({"p": 1}, 1),
}
BAD_MODELS = {
    "'t'.* has no value": lambda: Chain(sp.Matrix([[1 - T, T], [1, 0]]), F),
    "opens a closed class": lambda: Chain(STAY, F).derivative(Chain(EVEN, F)),
    "can jump": lambda: Chain(sp.Matrix([[1 - T**2, T**2], [0, 1]]), F, parameters={T: 0}).gradient,
    "other kind of time": lambda: Chain(EVEN, F).difference(Chain(0 * STAY, F, continuous=True)),
    "400,000,000 entries": lambda: Chain(sparse.eye_array(20_000), np.zeros(20_000)).realization,
    "1,000,000,000 states": lambda: Chain(sparse.coo_array((10**9, 10**9)), F),
    "states, past the limit of 5,000": lambda: ClosedNetwork(np.full((10, 10), 0.1), np.ones(10), 50).average,
    "one least average": lambda: policy_iteration([STAY], [[0], [1]], least_variance=True),
    "2 closed classes": lambda: EventModel([[1], [1]], [[STAY]], [[[0]], [[1]]]).policy_iteration(),
    r"scores for \['q'\]": lambda: online_gradient(lambda *_: (0, 1, {"q": 1}), 0)({"p": 1}, 1),
    "the seed": lambda: Chain(EVEN, F).simulate(5, rng="x"),
}
DOUBTS = {
    "kink": lambda: Chain(EVEN, [0, sp.Max(T, 0)], parameters={T: 0}).gradient,
    "left only 20 times": lambda: estimate_chain([0, 0, 0, 1] * 20 + [0], F),
    "only 1 times": lambda: online_gradient(lambda state, *_: (state + 1, 1, {}), 0)({"p": 1}, 1),
}


@pytest.mark.parametrize("message", BAD_DATA | BAD_MODELS)
def test_bad_input_is_refused_with_its_place(message):
    with pytest.raises(hy.DataError if message in BAD_DATA else hy.ModelError, match=message) as caught:
        (BAD_DATA | BAD_MODELS)[message]()
    assert "test_markov_calls.py, line" in str(caught.value)


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubtful_gradient_warns(message):
    with pytest.warns(hy.IPAWarning, match=message):
        DOUBTS[message]()


def test_a_forbidden_action_is_never_taken():
    found = policy_iteration([[[0, 0], [0, 1]], LOOP], [[np.inf, 1], [5, 2]], start=[1, 0])
    assert repr(found) == "Average 1.5 at iteration 2, with policy\n[1 1]"


def test_later_edits_do_not_reach_a_chain():
    P, cost = sparse.csr_array(EVEN), np.array([0.0, 1.0])
    chain = Chain(P, cost)
    P.data[:], cost[:], chain.stationary[:], chain.potentials[:] = 0, 0, 0, 0
    assert repr(chain).startswith("Chain of 2 states: average 0.5\n")


def test_every_public_name_is_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "markov.md").read_text("utf-8")
    assert [name for name in markov.__all__ if f"`{name}(" not in page] == []
