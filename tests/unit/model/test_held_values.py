"""What is taken once and then kept: a Sequence's place, a parameter's value, and a result's model."""

import math
import pickle

import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy


@pytest.fixture
def model():
    return hy.Automaton()


def test_a_sequence_that_sets_one_timer_is_taken_in_order(model):
    gaps = hy.Sequence([2, 5, 1, math.inf])
    bell = model.timer("bell", initial=gaps)
    tick, tock = model.mode("tick"), model.mode("tock")
    model.transition(tick, tock, on=bell, start={bell: gaps})
    model.transition(tock, tick, on=bell, start={bell: gaps})
    model.cost("ticking", rate={tick: 1})
    assert [event.time for event in hy.simulate(model, 30).events] == [2, 7, 8]
    assert hy.estimate(model, 30, paths=2).costs["ticking"].mean == 3


def test_a_sequence_in_a_chain_gives_a_value_at_each_visit(model):
    chain = hy.MarkovModulated([hy.Sequence(range(1, 99)), 0], [[-1, 1], [1, -1]])
    model.signal("u", chain)
    assert hy.simulate(model, 20, rng=1).to_pandas()["u"][:6].tolist() == [0, 2, 0, 3, 0, 4]


def test_a_sequence_that_sets_two_quantities_is_warned_of(model):
    values = hy.Sequence([1, 2])
    model.state("x", values)
    model.state("y", values)
    with pytest.warns(hy.ModelWarning, match="both state 'x'.*state 'y'.*once for each"):
        assert hy.simulate(model, 1).state("y") == 1


def test_the_listener_of_a_signal_that_an_expression_replaces_is_warned_of(model):
    model.transition(on=model.signal("u", hy.Jumps(1, every=1)), name="hears")
    with pytest.warns(hy.ModelWarning, match=r"'hears'.*never fires.*hy.Trace"):
        hy.simulate(model, 3, signals={"u": sp.floor(hy.t)})
    assert not hy.simulate(model, 3, signals={"u": 4}).events


def sampled(model, p):
    x = model.state("x")
    model.transition(on=model.signal("tick", hy.Jumps(0, every=1)), reset={x: p})
    return x


def delayed(model, p):
    line, x = model.timer("line", concurrent=True), model.state("x")
    sent = model.carried("sent", line)
    model.transition(on=model.signal("tick", hy.Jumps(0, every=0.13)), start={line: 5}, carry={sent: p})
    model.transition(on=line, reset={x: sent})
    return x


HOLDERS = {
    "jumps": lambda m, p: m.signal("u", hy.Jumps(p, every=50)),
    "jumps as the interval ends": lambda m, p: m.signal("u", hy.Jumps(p, every=1)),
    "on and off": lambda m, p: m.signal("u", hy.OnOff(p, on=9, off=1)),
    "chain": lambda m, p: m.signal("u", hy.MarkovModulated([p, 0], [[-0.01, 0.01], [1, -1]])),
    "initial state": lambda m, p: m.state("x", m.signal("u", 2 * p)),
    "timer": lambda m, p: m.timer("long", initial=100 * p),
    "sample and hold": sampled,
    "delay line": delayed,
}


@pytest.mark.parametrize("case", HOLDERS)
def test_a_running_path_that_holds_an_old_parameter_is_warned_of(model, case):
    held = HOLDERS[case](model, model.parameter("p", 4.0, bounds=(1, 5)))
    model.cost("miss", rate=(held - 2) ** 2)
    with pytest.warns(hy.IPAWarning, match="earlier interval.*Make the interval long"):
        hy.minimize_online(model, "miss", 1, iterations=30, rng=1)


def test_a_value_that_is_soon_renewed_is_no_fault(model):
    p = model.parameter("p", 4.0, bounds=(1, 5))
    model.cost("level", rate=model.signal("u", hy.Jumps(p, every=1)))
    assert hy.regulate(model, "level", 20, set_point=2).parameters["p"] == approx(2)


def test_a_tuner_is_warned_of_a_state_that_no_event_renews(model):
    model.cost("miss", rate=(model.state("x", model.parameter("p", 4.0)) - 2) ** 2)
    model.transition(on=model.signal("tick", hy.Jumps(0, every=1)), name="hears")
    tuner = hy.Tuner(model, "miss")
    with pytest.warns(hy.IPAWarning, match="state 'x'.*earlier interval"):
        for end in range(1, 6):
            tuner.tell(pd.DataFrame({"time": end, "event": ["tick", "hears"]}), end)


def pickled(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("stored", [pickled, lambda result: result])
def test_results_keep_the_model_that_they_came_from(model, stored):
    p, x, y = model.parameter("p", 2.0), model.state("x"), model.state("y")
    model.mode("rising", flow={x: p}, invariant=x <= 10)
    model.cost("area", rate=x + y)
    path, estimator, tuner = hy.simulate(model, 3), hy.derive(model), hy.Tuner(model, "area", step=0.1)
    with pytest.raises(hy.SimulationError) as raised:
        hy.simulate(model, 9)

    model.flow(y, p)
    model.start(model.mode("resting"))
    model.transition("resting", "rising", when=hy.t >= 1)
    model.parameter("q", 1.0)
    assert hy.simulate(model, 3).state("x") == 4

    assert (stored(path).state("x"), stored(path).state("y"), stored(path).state("mode")) == (6, 0, "rising")
    assert stored(raised.value).path.state("x") == approx(10)
    with pytest.raises(hy.ModelError, match="'q'"):
        stored(estimator).prime("q")
    tuner = stored(tuner)
    tuner.tell(pd.DataFrame({"time": [], "event": []}), 2)
    assert tuner.ask()["p"] == approx(1.9)
