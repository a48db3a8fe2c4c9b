"""Transitions with a rate, against closed forms."""

import math
import pickle

import numpy as np
import pytest

import hyipa as hy
from hyipa.calculus.coupling import memoryless_timers
from hyipa.runtime.program import program_of


def assert_near(statistic, exact):
    assert abs(statistic.mean - exact) < 4 * statistic.stderr < 0.2 * abs(exact)


def machine():
    model = hy.Automaton("machine")
    wear = model.parameter("wear", 0.5)
    up, down = model.mode("up"), model.mode("down")
    fails = model.transition(up, down, rate=wear, name="fails")
    model.transition(down, up, rate=2)
    model.cost("downtime", rate={down: 1})
    model.cost("lateness", rate={down: hy.t})
    model.cost("failures", on={fails: 1})
    return model


def test_a_rate_applies_only_in_the_source():
    def downtime(wear):
        total = wear + 2
        return wear / total * (5 - (1 - math.exp(-5 * total)) / total)

    result = hy.estimate(machine(), 5, paths=4000, rng=1)
    slope = (downtime(0.5001) - downtime(0.4999)) / 0.0002
    assert_near(result.costs["downtime"], downtime(0.5))
    assert_near(result.gradient["downtime"]["wear"], slope)
    assert_near(result.gradient["failures"]["wear"], 5 - downtime(0.5) - 0.5 * slope)


def test_a_rate_follows_time_while_its_condition_holds_and_is_heard():
    model = hy.Automaton()
    opens = model.parameter("opens", 1.0)
    count = model.state("count")
    call = model.transition(rate=hy.t - 0.5, when=hy.t > opens)
    model.component("desk").transition(on=call, reset={count: count + 1})
    model.cost("calls", final=count)
    result = hy.estimate(model, 3, paths=4000, rng=2)
    assert_near(result.costs["calls"], (2.5**2 - 0.5**2) / 2)
    assert_near(result.gradient["calls"]["opens"], -0.5)


def test_a_rate_reads_a_state_and_feeds_a_queue():
    model = hy.Automaton()
    alive = model.state("alive", 10)
    dies = model.transition(rate=0.3 * alive, reset={alive: alive - 1})
    queue = hy.blocks.Queue(model, "queue", service=100)
    admits = queue.receive(dies, when=alive >= 0)
    model.cost("waiting", on={admits: 1})
    assert_near(hy.estimate(model, 2, rng=3).costs["waiting"], 10 * (1 - math.exp(-0.6)))


def test_its_timer_is_memoryless_and_hidden():
    model = pickle.loads(pickle.dumps(machine()))
    assert len(memoryless_timers(program_of(model._declared, {}).core)) == 2
    log = hy.simulate(model, 20, rng=1).to_pandas()
    assert list(log.columns) == ["time", "event"]
    assert set(log["event"]) == {"fails", "down -> up"}
    assert "at rate wear" in model.to_dot()
    assert "hazard" not in model.to_dot() + model._repr_markdown_()


def test_a_log_gives_the_gradient_of_its_path():
    path = hy.simulate(machine(), 20, rng=4)
    replayed = hy.derive(machine()).run(path.to_pandas(), 20)
    assert path.gradient["lateness"]["wear"] != 0
    assert replayed.gradient["lateness"]["wear"] == pytest.approx(path.gradient["lateness"]["wear"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rate": 1, "on": "fails"}, "both `on` and `rate`"),
        ({"rate": -1}, "0 or more"),
        ({"rate": np.inf}, "finite"),
        ({"rate": hy.Uniform(0, 1)}, "draw"),
    ],
)
def test_bad_rates_are_refused(arguments, words):
    with pytest.raises(hy.ModelError, match=words):
        machine().transition(**arguments)


def test_a_rate_that_turns_negative_names_its_transition():
    model = hy.Automaton()
    model.transition(rate=1 - hy.t, name="fades")
    with pytest.raises(hy.SimulationError, match=r"transition 'fades'.* is negative"):
        hy.simulate(model, 2, rng=1)
