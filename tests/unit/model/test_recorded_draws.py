"""`with_draws`, `hy.Column` and `--draw`."""

import io
import json
import math
import pickle
from pathlib import Path

import pytest
from scipy import stats

import hyipa as hy
from hyipa import blocks

QUEUE = Path(__file__).parents[3] / "dsl/single_server_queue.py"
LAWS = {
    "Exponential": (lambda p: hy.Exponential(rate=p), lambda p: stats.expon(scale=1 / p)),
    "Uniform": (lambda p: hy.Uniform(p / 4, p**2), lambda p: stats.uniform(p / 4, p**2 - p / 4)),
    "Normal": (lambda p: hy.Normal(p, 1 / p), lambda p: stats.norm(p, 1 / p)),
    "LogNormal": (lambda p: hy.LogNormal(p - 1, p), lambda p: stats.lognorm(p, scale=math.exp(p - 1))),
    "Weibull": (lambda p: hy.Weibull(p, 3 / p), lambda p: stats.weibull_min(p, scale=3 / p)),
    "Pareto": (lambda p: hy.Pareto(p, p / 2), lambda p: stats.pareto(p, scale=p / 2)),
    "Gamma": (lambda p: hy.Gamma(3, p), lambda p: stats.gamma(3, scale=p)),
    "Triangular": (lambda p: hy.Triangular(0, p / 4, p), lambda p: stats.triang(0.25, scale=p)),
}


def test_a_recorded_value_keeps_its_quantile():
    model = hy.Automaton()
    p = model.parameter("p", 2.0)
    for name, (draw, _) in LAWS.items():
        model.cost(name, final=model.state(name + "x", draw(p)))
    path = hy.simulate(model.with_draws({name + "x": [1.3] for name in LAWS}), 1, parameters={"p": 2.5})
    for name, (_, twin) in LAWS.items():
        low, value, high = (twin(at).ppf(twin(2.0).cdf(1.3)) for at in (2.5 - 1e-5, 2.5, 2.5 + 1e-5))
        assert path.costs[name] == pytest.approx(value), name
        assert path.gradient[name]["p"] == pytest.approx((high - low) / 2e-5), name


def test_what_the_values_cannot_follow_is_held():
    model = hy.Automaton()
    p, shape, hidden, scale = (model.parameter(name, 0.5) for name in ("p", "shape", "hidden", "scale"))
    mean = model.state("mean", hidden)
    x = model.state("x", hy.Bernoulli(p) + hy.Gamma(shape, scale) + hy.Exponential(mean=mean))
    model.cost("sum", final=x)
    with pytest.warns(hy.ModelWarning, match="'x#3' reads 'mean'"):
        recorded = pickle.loads(pickle.dumps(model.with_draws({"x#1": [1], "x#2": [2], "x#3": [4]})))
    with pytest.warns(hy.ModelWarning, match="has no derivative"):
        path = hy.simulate(recorded, 1)
    assert (path.costs["sum"], path.gradient["sum"]) == (7, {"scale": 4})
    for name in ("p", "shape", "hidden"):
        with pytest.raises(hy.ModelError, match="cannot follow it"):
            hy.simulate(recorded, 1, wrt=name)
        with pytest.raises(hy.ModelError, match=r"Leave it at 0\.5"):
            hy.simulate(recorded, 1, wrt="scale", parameters={name: 0.6})
    assert list(model.draws()) == ["x#1", "x#2", "x#3"]
    assert "Gamma" in model.draws()["x#2"]


def test_a_block_queue_on_recorded_arrivals_and_services():
    model = hy.Automaton()
    mean, rate = model.parameter("mean", 1.0), model.parameter("rate", 1.0)
    queue = blocks.Queue(model, "desk", hy.Exponential(mean=mean))
    queue.receive(blocks.arrivals(model, "door", rate=rate))
    model.cost("sojourns", on={queue.leaves: queue.sojourn})
    times = hy.Column(io.StringIO("came\n6\n1\n2\n"), "came", kind="times", sort=True)
    path = hy.simulate(model.with_draws({"door.arrives": times, "desk.work": [2, 1, 1]}), 20)
    # Only the second job waits. It comes 1 / rate after the first.
    assert path.costs["sojourns"] == pytest.approx(5)
    assert path.gradient["sojourns"] == pytest.approx({"mean": 6, "rate": 1})


def test_a_wait_passes_only_while_its_transition_is_enabled():
    model = hy.Automaton()
    rate = model.parameter("rate", 2.0)
    level = model.signal("level", hy.Jumps(hy.Uniform(), every=hy.Exponential(mean=1)))
    up, down = model.mode("up"), model.mode("down")
    model.transition(up, down, rate=rate, when=level > 0.5, name="fails")
    model.transition(down, up, rate=1, name="mends")
    model.cost("down", rate={down: 1})
    waits = {
        "fails": [3, 0, math.inf],
        "mends": [1, 20, 1],
        "level": [1, 0, 1],
        "level.every": [1, 4, math.inf],
    }
    path = hy.simulate(model.with_draws(waits), 10)
    assert [event.time for event in path.events if event.name in ("fails", "mends")] == pytest.approx(
        [7, 8, 8]
    )
    assert path.gradient["down"]["rate"] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n", {}, "Name that of the values"),
        ("a,b\n1,2\n,3\n", {"column": "a"}, "row 3: 'a' is empty"),
        ("time,b\n1,2\n0,\n", {"sort": True}, "row 3: 'b' is empty"),
        (
            "time,b\n1,2\n",
            {"kind": "gaps", "column": "b", "time": "time"},
            "names 'b' and `time` names 'time'",
        ),
        ("time\n1\n2\n", {"kind": "gaps", "start": 1.5}, "row 2: its time is before time 0"),
        ("time,b\n1,2\n", {"time": "time", "start": 1.5}, "row 2: its time is before time 0"),
        *((f"b\n{cell}\n1\n2\n", {}, "row 2: 'b' is") for cell in ("NaN", "#DIV/0!", "about 3", "n/a")),
        ("b\n2\n", {"kind": "gaps", "column": "c"}, "which `column` names"),
        ("b\n2\n", {"time_unit": "min"}, "`time_unit` is for times"),
        ("b\n2\n", {"where": "b=2"}, "`where` is 'b=2'"),
        ("a,b\n1,x\n2,\n", {"kind": "labels", "column": "b"}, "row 3: 'b' is empty"),
        ("time\n-1\n2\n", {"kind": "times"}, "before time 0"),
        ("a\n1\n", {"kind": "rates"}, "kind='values'"),
    ],
)
def test_a_column_that_is_refused(text, options, message):
    with pytest.raises(hy.DataError, match=message):
        hy.Column(io.StringIO(text), **options)


def test_a_blank_among_the_values_of_a_single_column():
    with pytest.warns(hy.ModelWarning, match="row 4 is blank"):
        assert str(hy.Column(io.StringIO("Services\ntook\n1\n\n2\n"))).startswith("Sequence(<2 values>")


def test_the_command(command):
    Path("jobs.csv").write_text("time,took\n5,1\n0,2\n1,1\n")
    line = f"estimate {QUEUE} --horizon 10 --set jobs=3 --json --sort --draw service=jobs.csv"
    status, output, _ = command(f"{line} --draw arrival=jobs.csv --kind arrival:gaps")
    answer = json.loads(output)
    assert (status, answer["paths"]) == (0, 1)
    assert answer["costs"]["sojourn"]["mean"] == pytest.approx(5 / 3)
    assert answer["gradient"]["sojourn"]["mean"]["mean"] == pytest.approx(2 / 0.5)
    assert "'arrival' is Exponential(rate=rate)" in command(f"{line} --draw other=jobs.csv")[2]
    assert "--window is for a signal" in command(f"{line} --window 5")[2]
    assert "--kind gaps applies to no file" in command(f"{line} --kind gaps --kind service:values")[2]


@pytest.mark.parametrize("option", [{"sheet": 2}, {"dates": "dmy"}, {"timezone": "UTC"}])
def test_an_option_that_cannot_apply_to_the_file(option):
    readers = [
        lambda file: hy.Column(file, "time", kind="times", **option),
        lambda file: hy.Trace.read(file, kind="rates", **option),
        lambda file: hy.discrete.replay_jobs(file, **option),
    ]
    for read in readers:
        with pytest.warns(hy.ModelWarning, match=f"`{min(option)}` is .*, but .* Leave it out"):
            read(io.StringIO("time,duration\n0,1\n1,1\n"))
