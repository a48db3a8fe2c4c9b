"""Recorded targets, routes, and jumps of a chain."""

import io
import json
import pickle
from pathlib import Path

import pytest

import hyipa as hy
from hyipa import blocks

INSPECTION = """
import hyipa as hy
model = hy.Automaton()
p, fix = model.parameter("p", 0.5), model.parameter("fix", 2.0)
clock = model.timer("clock", initial=1)
test, scrap, rework = model.mode("test"), model.mode("scrap"), model.mode("rework")
model.transition(test, {rework: p, scrap: 1 - p}, on=clock, start={clock: fix}, name="judges")
model.transition([scrap, rework], test, on=clock, start={clock: 1})
model.cost("rework", rate={rework: 1})
"""


def inspection():
    exec(INSPECTION, names := {})
    return names["model"], names["rework"]


def test_a_target_takes_modes_by_name():
    model, rework = inspection()
    assert model.draws() == {"judges.target": "one of 'scrap', 'rework'"}
    recorded = pickle.loads(pickle.dumps(model.with_draws({"judges.target": [rework, " Scrap", 2]})))
    with pytest.warns(hy.ModelWarning, match="'p' has no derivative"):
        path = hy.simulate(recorded, 8.5)
    assert path.state("mode", [2, 5, 8]).tolist() == ["rework", "scrap", "rework"]
    assert (path.costs["rework"], path.gradient["rework"]) == (3.5, {"fix": 1 - 2})
    assert hy.derive(recorded, wrt="fix").run(path.to_pandas(), 8.5).gradient == path.gradient
    with pytest.raises(hy.ModelError, match="cannot follow"):
        hy.simulate(recorded, 8.5, parameters={"p": 0.6})
    with pytest.raises(hy.SimulationError, match="has used all 3 values"):
        hy.simulate(recorded, 20, wrt=[])


@pytest.mark.parametrize("values", [["scrap", "test"], ["scrap", "1"], [1, 0], [1, 1.5], [1, None]])
def test_what_is_no_outcome_is_refused(values):
    with pytest.raises(hy.ModelError, match="as value 2, which is none of its outcomes"):
        inspection()[0].with_draws({"judges.target": values})


def test_the_command_reads_labels_for_a_choice(command):
    Path("model.py").write_text(INSPECTION)
    Path("parts.csv").write_text("part,verdict\n1,rework\n2,scrap\n3,rework\n")
    line = "estimate model.py --horizon 8.5 --json --draw judges.target=parts.csv --column verdict"
    answer = json.loads(command(line)[1])
    assert (answer["paths"], answer["costs"]["rework"]["mean"]) == (1, 3.5)


@pytest.mark.parametrize("blocking", [False, True])
def test_a_route_takes_queues_by_name(blocking):
    model = hy.Automaton()
    desk = blocks.Queue(model, "desk", 1, initial=4)
    east, west = (blocks.Queue(model, name, 100, size=9) for name in ("east", "west"))
    desk.route({east: 0.3, west: 0.3}, blocking=blocking)
    model.cost("east", rate=east.jobs)
    model.cost("west", rate=west.jobs)
    assert model.draws() == {"desk.following": "one of 'east', 'west', 'exit'"}
    labels = hy.Column(io.StringIO("to\nwest\nexit\neast\n"), "to", kind="labels")
    path = hy.simulate(model.with_draws({"desk.following": [*labels, west]}), 10)
    assert path.costs == {"east": 7, "west": 9 + 6}


def chain(rates):
    model = hy.Automaton()
    pace, bias = model.parameter("pace", 2.0), model.parameter("bias", 1.0)
    model.cost("sum", rate=model.signal("a", hy.MarkovModulated([1, 10, 100], rates(pace, bias))))
    return model


def test_the_stays_of_a_chain_follow_its_rates_and_its_choices_hold_theirs():
    model = chain(lambda pace, bias: [[-2 * pace, pace, pace], [bias, -bias - 1, 1], [0, 3, -3]])
    recorded = model.with_draws({"a.every": [1, 2, 3, 4, 50], "a.next": [2, 1, 0, 1]})
    path = hy.simulate(recorded, 20, parameters={"pace": 4}, wrt="pace")
    # The stays in state 0 last 5 * 2 / pace in all, and what they lose goes to state 1.
    assert path.costs["sum"] == pytest.approx(2.5 + 200 + 10 * 15.5)
    assert path.gradient["sum"]["pace"] == pytest.approx(-10 / 4**2 * (1 - 10))
    with pytest.raises(hy.ModelError, match=r"'bias'.* has no derivative"):
        hy.simulate(recorded, 20, wrt="bias")
    for states, position in ([2, 0], 2), ([0, 1], 1), (hy.Sequence([1, 2, 1], repeat=True), 4):
        with pytest.raises(hy.ModelError, match=f"value {position}, but the chain cannot jump there"):
            model.with_draws({"a.next": states})


def test_the_stays_of_a_chain_whose_rates_move_pass_while_it_can_jump():
    model = chain(
        lambda pace, _: [[-(on := pace * hy.indicator(hy.t > 2)), on, 0], [0, -hy.t, hy.t], [0, 0, 0]]
    )
    assert list(model.draws()) == ["a.every"]
    with pytest.warns(hy.ModelWarning, match="do not follow"):
        recorded = model.with_draws({"a.every": [1, 2]})
    assert hy.simulate(recorded, 6, wrt=[]).costs["sum"] == pytest.approx(3 + 20 + 100)


def test_a_draw_among_the_rates_of_a_chain():
    model = chain(lambda *_: [[-(rate := hy.Uniform(1, 2)), rate, 0], [0, 0, 0], [0, 0, 0]])
    assert hy.simulate(model.with_draws({"a.rates": [0]}), 5).costs["sum"] == 5


def test_a_chain_with_no_choice_and_recorded_stays_has_nothing_random(command):
    Path("model.py").write_text(
        "import hyipa as hy\nmodel = hy.Automaton()\np = model.parameter('p', 1.0)\n"
        "model.cost('on', rate=model.signal('a', hy.MarkovModulated([0, 1], [[-p, p], [1, -1]])))"
    )
    Path("stays.csv").write_text("stay\n1\n2\n3\n40\n")
    answer = json.loads(command("estimate model.py --horizon 10 --json --draw a.every=stays.csv")[1])
    assert (answer["paths"], answer["costs"]["on"]["mean"], answer["gradient"]["on"]["p"]["mean"]) == (
        1,
        6,
        4,
    )
