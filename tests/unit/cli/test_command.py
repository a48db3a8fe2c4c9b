"""The verbs `simulate` and `estimate`."""

import json
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from pytest import approx

import hyipa as hy

QUEUE = Path(__file__).parents[3] / "dsl" / "fluid_queue.py"
TANK = """\
import hyipa as hy
model = hy.Automaton("tank")
size = model.parameter("size", 6.0, bounds=(1, 10))
speed = model.constant("speed", 2.0)
x = model.state("x")
model.mode("filling", flow={x: speed}, invariant=x >= -1)
model.transition(when=x >= size, stop=True, name="fills")
model.cost("duration", final=hy.t)
"""
AWKWARD_NAMES = ["[bold]tank[/]", "[/red]", r"$\frac$", "_a$b$", ":smile:", "[link=x]y"]
AWKWARD = """\
import hyipa as hy
title, parameter, state, mode, event, cost = {names!r}
model = hy.Automaton(title)
x = model.state(state)
model.mode(mode, flow={{x: model.parameter(parameter, 2.0)}})
model.transition(when=x >= 1, stop=True, name=event)
model.cost(cost, final=hy.t)
"""


@pytest.fixture
def run(command):
    """Runs the command in a folder that holds tank.py."""
    Path("tank.py").write_text(TANK)
    return command


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_simulate_prints_costs_gradient_and_events(run):
    status, out, err = run("simulate tank.py --horizon 9 --seed 1")
    assert (status, err) == (0, "")
    assert {"duration 3", "d duration/d size 0.5", "3 fills endogenous 0.5"} <= set(rows(out))


def test_estimate_prints_each_cost_and_gradient_with_an_interval(run):
    status, out, err = run("estimate tank.py --horizon 9 --seed 1 --paths 10")
    assert (status, err) == (0, "")
    assert rows(out)[0] == "tank: 10 paths, horizon 9, seed 1"
    assert {"duration 3 0 3 to 3", "d duration/d size 0.5 0 0.5 to 0.5 ipa: unchecked"} <= set(rows(out))


def test_simulate_as_json_with_settings(run):
    result = json.loads(run("simulate tank.py --horizon 9 --json --set size=8 --set speed=4")[1])
    assert (result["time"], result["costs"]) == (2, {"duration": 2})
    assert result["gradient"] == {"duration": {"size": 0.25}}
    assert result["events"] == [
        {"time": 2, "name": "fills", "kind": "endogenous", "time_gradient": {"size": 0.25}}
    ]


def test_estimate_as_json_agrees_with_the_call(run):
    result = json.loads(run("estimate --horizon 50 --seed 4 --paths 20 --set theta=1 --json", QUEUE)[1])
    called = hy.estimate(hy.load(QUEUE), 50, paths=20, rng=4, parameters={"theta": 1}).gradient["loss"][
        "theta"
    ]
    expected = {name: getattr(called, name) for name in ("mean", "stderr", "low", "high", "method", "reason")}
    assert result["gradient"]["loss"]["theta"] == expected


def test_json_has_null_for_an_unknown_error(run):
    result = json.loads(run("estimate tank.py --horizon 9 --paths 1 --json")[1])
    assert result["costs"]["duration"] == {"mean": 3, "stderr": None, "low": None, "high": None}


def test_unseeded_run_prints_the_seed_that_repeats_it(run):
    first = run("simulate --horizon 20 --json", QUEUE)[1]
    assert run("simulate --horizon 20 --json", QUEUE, "--seed", json.loads(first)["seed"])[1] == first


def test_prints_and_warnings_of_the_file_stay_out_of_the_json(run):
    Path("tank.py").write_text(TANK + "print('hello')\nmodel.mode('island')\n")
    status, out, err = run("simulate tank.py --horizon 9 --json")
    assert (status, json.loads(out)["time"]) == (0, 3)
    assert err.startswith("hello\nwarning: mode 'island' (tank.py, line 10)")


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_plot_is_saved(run, name, start):
    assert run("simulate tank.py --horizon 9 --plot", name)[0] == 0
    assert Path(name).read_bytes().startswith(start)


def test_names_with_markup_stay_text(run):
    Path("awkward.py").write_text(AWKWARD.format(names=AWKWARD_NAMES))
    title, parameter, state, mode, event, cost = AWKWARD_NAMES
    with plt.rc_context({"svg.fonttype": "none"}):
        simulated = run("simulate awkward.py --horizon 9 --plot a.svg")[1]
    estimated = run("estimate awkward.py --horizon 9 --paths 2")[1]
    assert all(name in text for name in (title, parameter, cost) for text in (simulated, estimated))
    assert event in simulated
    assert {title, state, mode, event} <= {
        text.strip() for text in ElementTree.parse("a.svg").getroot().itertext()
    }


@pytest.mark.parametrize("verb", ["simulate", "estimate"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tnak.py --horizon 9", "Did you mean 'tank.py'"),
        ("broken.py --horizon 9", "broken.py, line 9"),
        ("tank.py --horizon -1", "(on the command line) is -1"),
        ("tank.py --horizon nan", "not finite"),
        ("tank.py --horizon 9 --set sise=2", "Did you mean 'size'"),
        ("tank.py --horizon 9 --set [/red]=2", "'[/red]'"),
        ("tank.py --horizon 9 --set size", "--set theta=2.5"),
        ("tank.py --horizon 9 --set size=big", "Give a number"),
        ("tank.py --horizon 9 --set size=11", "outside its bounds"),
        ("tank.py --horizon 9 --set size=2 --set size=3", "twice"),
        ("tank.py --horizon 9 --wrt speed", "not a parameter"),
        ("tank.py --horizon 9 --set speed=-1 --json", "'filling' (tank.py, line 6)"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, verb, arguments, message):
    Path("broken.py").write_text(TANK + "1 / 0\n")
    status, out, err = run(f"{verb} {arguments}")
    assert (status, out) == (2, "")
    (line,) = err.splitlines()
    assert line.startswith("error: ")
    assert message in line


@pytest.mark.parametrize(
    ("line", "culprit"),
    [
        ("simulate tank.py", "--horizon"),
        ("simulate tank.py --horizon soon", "--horizon"),
        ("simulate tank.py --horizon 9 --seed -1", "--seed"),
        ("simulate tank.py --horizon 9 --plot a.txt", ".png"),
        ("simulate tank.py --horizon 9 --plot nowhere/a.png", "folder that exists"),
        ("estimate tank.py --horizon 9 --paths 0", "--paths"),
        ("simulat tank.py", "simulat"),
    ],
)
def test_bad_usage_exits_2_and_names_the_culprit(run, line, culprit):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert culprit in err.splitlines()[-1]


def test_help_lists_the_verbs_and_says_that_a_model_is_executed(run):
    status, out, _ = run("--help")
    assert status == 0
    assert all(word in out for word in ("simulate", "estimate", "executed"))


def test_estimate_says_when_bias_is_unchecked(run):
    assert "ipa: unchecked" in run("estimate tank.py --horizon 9 --method ipa")[1]
    _, output, _ = run("estimate tank.py --horizon 9 --check")
    assert "consistent" in output
    assert "unchecked" not in output


def test_estimate_gives_second_derivatives_when_asked(run):
    Path("cube.py").write_text(
        "import hyipa as hy\nmodel = hy.Automaton()\nmodel.cost('c', final=model.parameter('a', 2.0) ** 3)\n"
    )
    assert "d2 c/d a d a" in run("estimate cube.py --horizon 1 --hessian")[1]
    entry = json.loads(run("estimate cube.py --horizon 1 --hessian --json")[1])["hessian"]["c"]["a"]["a"]
    assert (entry["mean"], entry["method"]) == (pytest.approx(12), "finite-difference")


def test_check_gives_verdicts_and_a_witness_as_json(run):
    Path("counted.py").write_text(QUEUE.read_text() + 'model.cost("count", on={"fills": 1})\n')
    status, output, _ = run("check counted.py --horizon 50 --seed 1 --paths 2000 --json")
    result = json.loads(output)
    assert status == 0
    assert [row["theta"] for row in result["verdict"].values()] == ["consistent", "consistent", "biased"]
    assert result["evidence"]["count"]["theta"]["witness"]["event"] == "fills"


def test_finite_differences_from_the_shell(run):
    _, output, _ = run("estimate tank.py --horizon 9 --method finite-difference --json")
    assert json.loads(output)["gradient"]["duration"]["size"]["mean"] == approx(0.5)
