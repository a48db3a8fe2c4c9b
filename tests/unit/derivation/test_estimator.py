"""The derived estimator's outputs, and what it refuses."""

import ast
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import hyipa as hy
from dsl_models import load

DSL = Path(__file__).parents[3] / "dsl"
QUEUE_LOG = [(1, "starts"), (3, "fills"), (4, "drains"), (6, "fills"), (7, "drains"), (9, "empties")]
QUEUE_GRADIENT = {"loss": {"theta": -1}, "workload": {"theta": 6}}


def frame(rows, *columns):
    return pd.DataFrame(rows, columns=["time", "event", *columns])


def awkward_model():
    model = hy.Automaton('"""; raise SystemExit #\\end{document}')
    level = model.parameter("θ_{%", 1.0)
    x = model.state("x'); <script>$|")
    up, down = model.mode("up & ~away", {x: model.constant("水", 2.0)}), model.mode("class", {x: -1})
    model.transition(up, down, when=x >= level, name="=it's `#1`^\\")
    model.cost("a_b[0]", rate=abs(x))
    return model


def test_the_exported_module_runs_on_the_standard_library_alone(tmp_path):
    source = hy.derive(load("fluid_queue")).to_python()
    assert len(source.splitlines()) < 140
    use = f"e = Estimator()\nfor row in {QUEUE_LOG}: e.observe(*row)\nprint(e.gradient(10))"
    (tmp_path / "run.py").write_text(source + use)
    printed = subprocess.run(
        [sys.executable, "-S", "-E", tmp_path / "run.py"], capture_output=True, check=True
    ).stdout
    assert ast.literal_eval(printed.decode()) == QUEUE_GRADIENT


def test_names_stay_text():
    model = awkward_model()
    estimator, path = hy.derive(model), hy.simulate(model, 1.2)
    assert estimator.run(path.to_pandas(), 1.2).gradient["a_b[0]"] == pytest.approx(
        dict(path.gradient["a_b[0]"])
    )
    assert "<script>" not in estimator.to_markdown()
    assert estimator.to_latex().count("\\end{document}") == 1
    assert "$" in estimator._repr_markdown_()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", [None, "delayed_switch", "deadline_buffer", "neuron"])
def test_the_latex_compiles(name, tmp_path):
    (tmp_path / "e.tex").write_text(hy.derive(load(name) if name else awkward_model()).to_latex(), "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "e.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-600:]
    assert b"Overfull" not in done.stdout


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([(1, "starts"), (2, "drains")], r"row 2.*leaves 'full', but the mode is 'busy'"),
        ([(1, "starts"), (2, "fils")], r"row 2.*Did you mean 'fills'"),
        ([(2, "starts"), (1, "fills")], "row 2"),
        ([(-1, "starts")], "row 1.*goes back"),
    ],
)
def test_a_log_that_the_model_cannot_produce(rows, reason):
    with pytest.raises(hy.DataError, match=reason):
        hy.derive(load("fluid_queue")).run(frame(rows), 10)


@pytest.mark.parametrize(
    ("log", "reason"),
    [
        (frame([(1, "commands")]), "no column 'lambda'"),
        (frame([(1, "commands", None, 1.5)], "lambda", "x"), "row 1.*'lambda'.*empty"),
        (frame([(1, "commands", -0.3 * 1.5, 1.5)], "lambda", "x"), "row 1.*no speed"),
        (
            frame([(1, "commands", 1, 1.5), (2, "exceeds", 1, 2)], "lambda", "x"),
            "row 1.*'x' is 1.5, and the model has 1.166",
        ),
    ],
)
def test_a_log_that_lacks_something(log, reason):
    with pytest.raises(hy.DataError, match=reason):
        hy.derive(load("delayed_switch")).run(log, 10)


def test_a_cost_without_its_columns_fails_only_when_asked_for():
    log = frame([(1, "starts"), (1.7, "x/beta > d"), (2, "fills")])
    gradient = hy.derive(load("deadline_buffer")).run(log, 4).gradient
    assert gradient["loss"]["theta"] == -0.25
    with pytest.raises(hy.DataError, match="no column 'alpha'"):
        gradient["hard"]


def test_rows_past_the_horizon_are_not_used():
    assert hy.derive(load("fluid_queue")).run(frame(QUEUE_LOG), 5).gradient["workload"]["theta"] == 2


def test_a_refused_event_changes_nothing_and_memory_stays_flat():
    online = hy.derive(load("fluid_queue")).online()
    for cycle in range(500):
        for time, event in QUEUE_LOG:
            online.observe(10 * cycle + time, event)
        if cycle == 0:
            size = len(pickle.dumps(vars(online._run.estimator._derivatives["theta"])))
            with pytest.raises(hy.DataError, match="'fills' at time 20"):
                online.observe(20, "fills")
    assert online.gradient(5000) == {"loss": {"theta": -500}, "workload": {"theta": 3000}}
    assert len(pickle.dumps(vars(online._run.estimator._derivatives["theta"]))) == size


def test_a_draw_that_cannot_be_seen_is_refused():
    model = hy.Automaton()
    x = model.state("x")
    noise = model.parameter("p", 1.0) * hy.Normal() + hy.Normal()
    model.transition(on=model.timer("wait", initial=1), reset={x: noise}, name="kicks")
    model.cost("x", final=x)
    with pytest.raises(hy.ModelError, match="draw made at 'kicks'"):
        hy.derive(model).online()


def hyipa(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "hyipa", *arguments], stdout=subprocess.PIPE, text=True, **options
    )


def test_replay_answers_as_events_arrive():
    with hyipa("replay", DSL / "fluid_queue.py", "-", "--follow", "--json", stdin=subprocess.PIPE) as process:
        print("time,event\n1,starts\n3,fills", file=process.stdin, flush=True)
        while (line := json.loads(process.stdout.readline()))["horizon"] < 3:
            pass
        assert line["gradient"]["loss"]["theta"] == -1
        process.communicate()
    assert process.returncode == 0


def test_derive_writes_the_format_of_its_file(tmp_path):
    with hyipa("derive", DSL / "fluid_queue.py", "--output", tmp_path / "e.py") as process:
        assert process.wait() == 0
    assert "class Estimator" in (tmp_path / "e.py").read_text("utf-8")
