"""What release 0.1.0 stored still opens, and what is stored today names nothing that may move."""

import copy
import gzip
import importlib
import io
import json
import os
import pickle
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hyipa as hy
from hyipa import storage
from hyipa.storage import formats, released
from stored import kinks, samples

FOLDER = Path(samples.__file__).parent
PICKLES = pickle.loads(gzip.decompress((FOLDER / "pickles.gz").read_bytes()))
PRINTED = json.loads((FOLDER / "printed.json").read_text("utf-8"))
SEEDS = json.loads((FOLDER / "seeds.json").read_text("utf-8"))


class Spy(pickle.Unpickler):
    """Notes the names of hyipa's that a pickle holds."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names = set()

    def find_class(self, module, name):
        if module.startswith("hyipa"):
            self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def pickled_again(value):
    spy = Spy(pickle.dumps(value))
    twin = spy.load()
    assert spy.names == {"hyipa.storage.restore"}, "add the others to hyipa/storage/formats.py"
    return twin


@pytest.fixture(params=[lambda value: value, pickled_again, copy.deepcopy], ids=["old", "again", "copied"])
def opened(request):
    return lambda name: request.param(pickle.loads(PICKLES[name]))


@pytest.fixture(autouse=True)
def beside_the_model(monkeypatch, tmp_path):
    shutil.copy(FOLDER / "tank.py", tmp_path)
    monkeypatch.chdir(tmp_path)


def totals(result):
    return [result.costs["held"], *result.gradient["held"].values()]


def test_pickles_open_where_hyipa_is_not_yet_imported():
    script = (
        "import gzip, pickle, sys; pickles = pickle.load(gzip.open(sys.argv[1]));"
        "print(pickle.loads(pickles['event']).name, len([pickle.loads(each) for each in pickles.values()]))"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(hy.__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", script, FOLDER / "pickles.gz"], env=environment)
    assert printed.decode().split() == [pd.read_csv(FOLDER / "tank.csv.gz").event[3], str(len(PICKLES))]


@pytest.mark.parametrize("name", PICKLES)
def test_everything_prints_the_numbers_that_it_did(name):
    value = pickle.loads(PICKLES[name])
    for each in (value, pickled_again(value)):
        found = [float(number) for number in re.findall(samples.NUMBER, repr(each))]
        assert all(approx(float(number)) in found for number in PRINTED[name].split())


@pytest.mark.parametrize("name", ["path", "used path"])
def test_a_path_has_its_history(opened, name):
    path, log = opened(name), pd.read_csv(FOLDER / "tank.csv.gz")
    assert totals(path) == SEEDS["tank"]
    pd.testing.assert_frame_equal(path.to_pandas(), log, check_dtype=False)
    assert path.state("x", log.time[5]) == approx(log.x[5])
    assert [event.name for event in opened("events")] == list(log.event)


def test_results_plot(opened):
    import matplotlib.pyplot as plt

    for name in ("used path", "sweep", "optimum", "run"):
        assert np.ravel(opened(name).plot())[0].lines
    plt.close("all")


def test_models_run_and_grow(opened):
    assert totals(hy.simulate(opened("model"), samples.HORIZON, rng=7)) == approx(SEEDS["tank"])
    plant, path = opened("plant"), opened("plant path")
    assert totals(hy.simulate(plant, samples.HORIZON, rng=2)) == approx(totals(path))
    assert len(list(path.events)) == len(path.to_pandas()) > 0
    queue = opened("parts")[2]
    assert queue.receive(queue.leaves, queue.jobs < 1).name == "desk.admits 2"


def test_an_estimator_is_derived_afresh(opened):
    estimator, log = opened("estimator"), pd.read_csv(FOLDER / "tank.csv.gz")
    assert estimator.run(log, samples.HORIZON).gradient["held"]["size"] == approx(SEEDS["tank"][1])
    assert opened("replay").gradient["held"]["size"] == approx(SEEDS["tank"][1])


def test_results_go_on(opened):
    estimate = opened("estimate")
    assert estimate.risk(opened("risks")[1]).value.mean == approx(opened("risk").value.mean)
    assert opened("check").evidence["count"]["level"].witness.jump != 0
    assert opened("failure").path.events[-1].time <= opened("failure").time
    tuner, fresh = opened("tuner"), hy.Tuner(samples.tank(), "held", step=0.1, constraints="size <= 4")
    fresh.tell(gradient={"size": 1.0})
    for each in (tuner, fresh):
        each.tell(gradient={"size": -3.0})
    assert tuner.ask() == approx(fresh.ask())
    assert opened("regulator").update(1, 2) == approx(2)


def test_chains_are_solved(opened):
    for name in ("chain", "symbolic chain"):
        assert opened(name).stationary == approx([2 / 7, 5 / 7])
    assert opened("absorbing chain").average == approx([1, 2])
    assert opened("network").stationary == approx(np.array([1, 2**0.5, 1]) / (2 + 2**0.5))


def test_all_that_is_made_today_names_the_loader_alone():
    made = samples.of_jobs_and_chains() | samples.of_models()
    made["queues"] = samples.dispatched("level")
    for name in made.keys() - {"online", "objective"}:
        assert type(pickled_again(made[name])) is type(made[name]), name


def test_every_result_and_subclass_is_in_the_table():
    for module in pkgutil.walk_packages(hy.__path__, "hyipa."):
        if not module.name.startswith(("hyipa.engine", "hyipa.__main__")):
            importlib.import_module(module.name)
    listed = {formats.find(name) for name in formats.HOMES}
    classes = [each for each in listed if isinstance(each, type)]
    assert all(each.__reduce_ex__.__module__ == "hyipa.storage" for each in classes), "mark it @stored"
    heirs = {
        heir for each in classes for heir in each.__subclasses__() if heir.__module__.startswith("hyipa")
    }
    assert heirs <= listed
    surface = (FOLDER.parent / "public_surface.txt").read_text("utf-8")
    public = re.findall(r" result (\w+)$|\.([A-Z]\w+)(?=\.)", surface, re.MULTILINE)
    assert {"".join(each) for each in public} <= {each.__name__ for each in classes}


def test_every_released_name_is_found():
    for module, entries in [*released.KEPT.items(), *released.DISCARDED.items()]:
        for entry in entries.split():
            assert callable(getattr(importlib.import_module(f"hyipa.{module}"), entry.split("=")[0]))


def test_an_error_names_the_loader_alone_under_dask():
    importlib.import_module("distributed")
    assert len(pickled_again(pickle.loads(PICKLES["failure"])).path.events) > 0


def test_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        content = pickle.dumps(hy.Regulator(2, 1))
    with pytest.raises(hy.DataError, match="Upgrade hyipa"):
        pickle.loads(content)


def test_an_upgrade_reaches_older_pickles_of_subclasses(monkeypatch):
    older = pickle.dumps(hy.Automaton())
    monkeypatch.setattr(storage, "UPGRADES", [(storage.VERSION + 1, "Component", formats.gains(unit="s"))])
    monkeypatch.setattr(storage, "VERSION", storage.VERSION + 1)
    assert pickle.loads(older).unit == "s"
    assert not hasattr(pickled_again(hy.Automaton()), "unit")


class Line(hy.Automaton):
    __slots__ = ("length",)


def test_a_users_subclass_stays_itself():
    line = Line("line")
    line.length = 3
    for twin in (pickled_again(line), copy.copy(line)):
        assert (type(twin), twin.name, twin.length) == (Line, "line", 3)


@pytest.mark.parametrize("read", [lambda path: path.events[-1], lambda path: path.state("x", 1)])
def test_a_path_that_reruns_differently_says_so(read):
    path = pickle.loads(PICKLES["used path"])
    path._job.settings.update(
        dict.fromkeys(path._job.wrt, 3.0)
    )  # As a correction would, this changes the rerun.
    with pytest.warns(hy.IPAWarning, match="comes out differently"):
        read(path)
    assert totals(path) == SEEDS["tank"]


def test_a_path_opens_although_its_model_is_refused(monkeypatch):
    def refuse(declared):
        raise hy.ModelError("the model is not valid.")

    monkeypatch.setattr("hyipa.runtime.program.check_structure", refuse)
    path = pickled_again(pickle.loads(PICKLES["path"]))
    assert totals(path) == SEEDS["tank"] and repr(path).startswith("tank")
    with pytest.raises(hy.ModelError, match="cannot be run again"):
        path.to_pandas()


@pytest.mark.parametrize("name", samples.LOGGED)
def test_a_seed_gives_the_same_events_and_their_log_replays(name):
    model, log = samples.LOGGED[name](), pd.read_csv(FOLDER / f"{name}.csv.gz")
    path = hy.simulate(model, samples.HORIZON, rng=7)
    assert totals(path) == approx(SEEDS[name])
    assert [event.name for event in path.events] == list(log.event)
    replay = hy.derive(model).run(log, samples.HORIZON)
    assert list(replay.gradient["held"].values()) == approx(SEEDS[name][1:])


def test_a_log_replays_under_the_names_that_its_kinks_had():
    replay = hy.derive(kinks.model).run(FOLDER / "kinks.csv", kinks.HORIZON)
    for cost, row in json.loads((FOLDER / "kinks.json").read_text("utf-8")).items():
        assert dict(replay.gradient[cost]) == approx(row)


def test_a_checkpoint_is_taken_up():
    shutil.copy(FOLDER / "checkpoint.json", ".")
    resumed = hy.minimize(samples.tank(), "held", 5, checkpoint="checkpoint.json", **samples.SEARCH)
    stored = json.loads((FOLDER / "checkpoint.json").read_text("utf-8"))["state"]["history"]
    assert len(resumed.history) == len(stored) > 0
    assert resumed.parameters == approx(hy.minimize(samples.tank(), "held", 5, **samples.SEARCH).parameters)


def test_json_keeps_its_keys_and_values(command):
    def within(old, new):
        if isinstance(old, dict):
            return all(within(old[key], new[key]) for key in old)
        return new == approx(old)

    _, printed, _ = command(" ".join(samples.COMMAND), "--method", "ipa")  # The default of that release.
    assert within(json.loads((FOLDER / "estimate.json").read_text("utf-8")), json.loads(printed))
