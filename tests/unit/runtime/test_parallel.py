"""Pickles, threads, executors and a real local cluster all give the single-process result."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import sympy as sp
from dask.distributed import Client, LocalCluster

import hyipa as hy
from dsl_models import load
from hyipa.engine import binary

DSL = Path(__file__).parents[3] / "dsl"


def samples(name="delayed_feedback_queue", horizon=100, **options):
    return hy.estimate(load(name), horizon, **{"paths": 64, "rng": 1, **options}).to_pandas()


def again(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(scope="module")
def client():
    hy.simulate(hy.Automaton(), 1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("name", sorted(file.stem for file in DSL.glob("*.py")))
def test_a_pickled_model_gives_the_same_path(name):
    assert hy.simulate(again(load(name)), 30, rng=1).gradient == hy.simulate(load(name), 30, rng=1).gradient


def test_results_pickle():
    model = load("fluid_queue")
    path = hy.simulate(model, 30, rng=1, signals={"alpha": hy.Trace([0, 5], [2, 0])})
    assert (again(path).state("x", 1), again(path).events) == (0.95, path.events)
    results = [
        hy.estimate(model, 30, paths=9, rng=1),
        hy.check(model, 30, paths=50, rng=1),
        hy.minimize(model, "loss", 30, rng=1, iterations=2),
        hy.derive(model),
        hy.derive(model).run(path.to_pandas(), 30),
    ]
    assert [repr(again(each)) for each in results] == [repr(each) for each in results]


def test_an_error_pickles_with_its_path():
    model = hy.Automaton()
    model.mode("early", invariant=hy.t <= 2)
    with pytest.raises(hy.SimulationError) as raised:
        hy.simulate(model, 3)
    assert (again(raised.value).time, again(raised.value).path.time) == (2, 2)


def test_calls_from_several_threads():
    model, seeds = hy.load(DSL / "thermostat.py"), range(8)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda seed: hy.estimate(model, 200, paths=50, rng=seed).to_pandas(), seeds))
    assert all(samples("thermostat", 200, paths=50, rng=seed).equals(together[seed]) for seed in seeds)


def test_executors_of_the_standard_library():
    with ThreadPoolExecutor(2) as threads:
        assert samples(executor=threads).equals(samples())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert samples(executor=processes).equals(samples())


def test_a_cluster_gives_the_same_bits(client):
    model = load("fluid_queue")
    assert samples(executor=client).equals(samples())
    here, there = (
        hy.check(model, 30, paths=200, rng=1, executor=each).to_pandas() for each in (None, client)
    )
    assert here.equals(there)
    here, there = (
        hy.minimize(model, "loss", 30, rng=1, iterations=3, executor=each) for each in (None, client)
    )
    assert here.history.equals(there.history)


def test_a_failure_on_a_cluster_is_explained(client):
    model = hy.Automaton()
    model.mode("low", invariant=model.state("x", hy.Uniform(0, 1)) <= 0.99)
    with pytest.raises(hy.SimulationError, match=r"invariant.*path=\d+"):
        hy.estimate(model, 1, paths=2000, rng=1, executor=client)


def test_the_command_takes_a_cluster(client):
    command = [
        sys.executable,
        "-m",
        "hyipa",
        "estimate",
        DSL / "fluid_queue.py",
        "--horizon=100",
        "--seed=1",
        "--json",
    ]
    done = subprocess.run(
        [*command, f"--cluster={client.scheduler.address}"], capture_output=True, check=True
    )
    assert (
        json.loads(done.stdout)["costs"]["loss"]["mean"]
        == hy.estimate(load("fluid_queue"), 100, rng=1).costs["loss"].mean
    )


def test_a_worker_that_is_killed_part_way(client):
    victim, process = next(iter(client.run(os.getpid).items()))
    killed, finished = threading.Event(), threading.Event()

    def kill_when_busy():
        while not finished.is_set() and not client.processing().get(victim):
            time.sleep(0.005)
        if not finished.is_set():
            os.kill(process, signal.SIGKILL)
            killed.set()

    killer = threading.Thread(target=kill_when_busy)
    killer.start()
    result = samples(horizon=3e4, executor=client)
    finished.set()
    killer.join()
    assert killed.is_set()
    assert result.equals(samples(horizon=3e4))


def test_several_processes_fill_the_cache_at_once(tmp_path):
    (tmp_path / "code").write_bytes(binary._object_code())
    script = (
        "import pathlib, sys, hyipa as hy; from hyipa.engine import binary;"
        "binary._build = pathlib.Path(sys.argv[1]).read_bytes; print(hy.simulate(hy.Automaton(), 2).time)"
    )
    environment = {**os.environ, "HYIPA_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", script, tmp_path / "code"]
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(3)]
    assert [each.communicate()[0] for each in processes] == [b"2.0\n"] * 3
    assert [file.name[:6] for file in (tmp_path / "cache").iterdir() if "kernel-" not in file.name] == [
        "engine"
    ]


def test_stopping_at_a_precision():
    result = hy.estimate(load("fluid_queue"), 100, precision=0.01, rng=1)
    widths = [(each.high - each.mean) / abs(each.mean) for _, each in result._statistics()]
    assert 0.007 < max(widths) <= 0.01
    assert result.to_pandas().equals(samples("fluid_queue", paths=result.paths))
    with pytest.warns(hy.IPAWarning, match="After 300 paths"):
        hy.estimate(load("fluid_queue"), 100, precision=0.001, paths=300, rng=1)


def test_a_model_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("hyipa.codegen.kernels.MOST_OPERATIONS", 20)
    model = hy.Automaton()
    x = model.state("x")
    model.flow(x, sum(sp.sin(k * x) for k in range(1, 20)))
    with pytest.raises(hy.ModelError, match="too large to compile"):
        hy.simulate(model, 1)
