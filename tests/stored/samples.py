"""One of everything that a user can store.

The files beside this one were written by release 0.1.0, with `python samples.py` in this folder. Never write
them again: a later release gets a folder of its own.
"""

import gzip
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy as sp

import hyipa as hy

HORIZON = 12.3
NUMBER = r"-?\d+\.\d+"
SEARCH = {"rng": 1, "method": "robbins-monro", "iterations": 4, "paths": 8, "check": False}
COMMAND = ["estimate", "tank.py", "--horizon", "5", "--seed", "1", "--paths", "8", "--json"]


def tank():
    """Its places are relative, so that a pickle holds no folder's name."""
    names = {}
    exec(compile(Path("tank.py").read_text("utf-8"), "tank.py", "exec"), names)
    return names["model"]


def plant():
    model = hy.Automaton("plant")
    speed = model.parameter("speed", 1.57, bounds=(0.5, 3))
    trace = model.signal("trace", hy.Trace([0, 2, 5], [1.0, 2.5, 0.5]))
    bursts = model.signal("bursts", hy.OnOff(1, on=hy.Empirical([0.7, 1.3]), off=hy.Gamma(2, 0.5)))
    weather = model.signal("weather", hy.MarkovModulated([0, 0.4], [[-1, 1], [2, -2]]))
    machine = hy.blocks.Machine(model, "press", speed, up=hy.Exponential(mean=4), down=0.6)
    buffer = hy.blocks.Buffer(model, "bin", trace + bursts + weather, machine.capacity, size=2)
    queue = hy.blocks.Queue(model, "desk", hy.Exponential(mean=1 / speed), size=3)
    queue.receive(hy.blocks.arrivals(model, "calls", hy.Exponential(mean=1)))
    net = hy.blocks.PetriNet(model, "net")
    net.transition("moves", [net.place("here", 1)], [net.place("there")], delay=speed)
    edge = hy.rises(buffer.level - 1)
    alarm = model.transition(on=edge, name="alarm")
    model.cost("held", rate=buffer.level + queue.jobs, on={alarm: 1})
    return model, [machine, buffer, queue, net, edge, alarm, buffer.full, speed, hy.t, hy.Choice([1, speed])]


def kinked():
    """Its estimator holds every kind of term."""
    model = hy.Automaton("kinked")
    a = model.parameter("a", 1.2)
    x = model.state("x", hy.Gamma(2, a))
    u = model.signal("u", hy.Jumps(hy.Empirical([1, 2, 4]), every=hy.Exponential(mean=1)))
    model.flow(x, sp.Max(u - a, 0) - sp.Piecewise((1, (x > 1) & (u < 3)), (0.1, True)) * sp.Abs(u - 1.5))
    model.cost("area", rate=x)
    return model


def threshold():
    model = hy.Automaton("threshold")
    level = model.parameter("level", 1.0)
    x = model.state("x", hy.Uniform(0, 0.5))
    model.flow(x, 1)
    model.cost("count", on={model.transition(when=x >= level, reset={x: 0}, name="clears"): 1})
    return model


def delayed(timed_by):
    """A delay whose time is an output, a state, or a signal that changes only while nothing enters."""
    model = hy.Automaton("delayed")
    a = model.parameter("a", 1.3)
    flow = model.signal("flow", hy.Trace([0, 1, 2, 4, 5.5], [2.0, 3.0, 0.0, 2.5, 0.0]))
    if timed_by == "signal":
        time = a * model.signal("slowness", hy.Trace([0, 3, 7], [1.0, 1.2, 0.7]))
    else:
        time = getattr(model, timed_by)("time", a)
    buffer = hy.blocks.Buffer(model, "bin", hy.blocks.delay(model, "pipe", flow, time), 0.9)
    model.cost("held", rate=buffer.level)
    return model


def dispatched(by):
    """Two queues whose conditions could disturb one another, but do not."""
    model = hy.Automaton("dispatched")
    a = model.parameter("a", 1.3)
    first, second = (hy.blocks.Queue(model, name, hy.Exponential(mean=a), size=4) for name in "pq")
    if by == "arrivals":
        event = hy.blocks.arrivals(model, "calls", hy.Exponential(mean=a / 2))
    else:
        x = model.state("x", 0)
        model.flow(x, 1)
        event = model.transition(when=x >= a / 2, reset={x: 0}, name="batch")
    first.receive(event, first.jobs < 2)
    second.receive(event, (second.jobs < 3) & (first.jobs < 5))
    model.cost("held", rate=first.jobs + 2 * second.jobs)
    return model


LOGGED = {
    "tank": tank,
    "delay_by_output": lambda: delayed("output"),
    "delay_by_state": lambda: delayed("state"),
    "delay_by_signal": lambda: delayed("signal"),
    "queues_by_arrivals": lambda: dispatched("arrivals"),
    "queues_by_level": lambda: dispatched("level"),
}


def failure(model, **options):
    try:
        hy.simulate(model, HORIZON, rng=1, **options)
    except hy.Error as error:
        return error


def of_models():
    model = tank()
    path, used = (hy.simulate(model, HORIZON, rng=7) for _ in range(2))
    log, _ = used.to_pandas(), used.sensitivity("x", "size", 3)
    estimator, rich = hy.derive(model, wrt=["size"], parameters={"size": 1.0}), hy.derive(kinked())
    replay, _ = estimator.run(log, HORIZON), (str(estimator), str(rich))
    estimate = hy.estimate(model, 5, paths=100, rng=1)
    risks = [hy.Quantile("held", 0.5), hy.TailMean("held", 0.5), hy.Distorted("held", np.sqrt)]
    tuner = hy.Tuner(model, "held", step=0.1, constraints="size <= 4")
    tuner.tell(gradient={"size": 1.0})
    regulator = hy.Regulator(2, 1)
    regulator.update(1, 2)
    surge = hy.Trace([0, 2.7], [2.1, 0.3])
    factory, parts = plant()
    return {
        "model": model,
        "plant": factory,
        "parts": parts,
        "plant path": hy.simulate(factory, HORIZON, rng=2),
        "path": path,
        "used path": used,
        "events": used.events,
        "event": used.events[3],
        "estimate": estimate,
        "risks": risks,
        "risk": estimate.risk(risks[1]),
        "steady": hy.steady_state(model, 3000, batches=5, rng=1),
        "sweep": hy.sweep(model, "held", 5, values=[1, 2], paths=8, rng=1),
        "check": hy.check(threshold(), 2.7, paths=400, rng=1),
        "estimator": estimator,
        "rich estimator": rich,
        "rules": [rich.events, rich.flows],
        "replay": replay,
        "online": estimator.online(),
        "objective": hy.objective(model, "held", 5, paths=8, rng=1),
        "optimum": hy.minimize(model, "held", 5, integers=["size"], signals={"inflow": surge}, **SEARCH),
        "run": hy.regulate(model, "held", 20, set_point=0.5, iterations=2, rng=1),
        "tuner": tuner,
        "regulator": regulator,
        "failure": failure(model, max_events=5),
        "refusal": failure(model, parameters={"sise": 1}),
    }


def of_jobs_and_chains():
    discrete, markov = hy.discrete, hy.markov
    jobs = discrete.draw_jobs(300, service=1.0, rate=0.8, rng=1)
    moves, p = np.array([[0.5, 0.5], [0.2, 0.8]]), sp.Symbol("p")
    absorbing = markov.Chain(np.eye(2), [1, 2])
    _ = absorbing.classes
    network = markov.ClosedNetwork([[0, 1], [1, 0]], np.sqrt, 2, cost=np.dot)
    _ = network.states
    return {
        "jobs": jobs,
        "buffer": discrete.buffer_sensitivity(jobs.arrivals, 1.0, 3),
        "curve": discrete.loss_curve(jobs.arrivals, jobs.services, [1, 2]),
        "sojourn": discrete.mean_sojourn(jobs.arrivals, jobs.services, batches=4),
        "perturbation": discrete.finite_perturbation(jobs.arrivals, jobs.services, 0.1),
        "deadlines": discrete.deadline_sensitivity(jobs.arrivals, 1.0, 3, 2.0, batches=4),
        "chain": markov.Chain(moves, [1, 2]),
        "absorbing chain": absorbing,
        "symbolic chain": markov.Chain([[1 - p, p], [0.2, 0.8]], [1, 2], parameters={p: 0.5}),
        "network": network,
        "event model": markov.EventModel([[1.0], [1.0]], [[moves, moves[::-1]]], np.ones((2, 1, 2))),
        "solution": markov.policy_iteration([moves, moves[::-1]], [[1, 2], [2, 1]]),
        "rate solution": markov.ClosedNetwork([[0, 1], [1, 0]], [1.0, 2.0], 2).policy_iteration([1, 2]),
        "chain estimate": markov.estimate_chain(markov.Chain(moves, [1, 2]).simulate(400, rng=1), [1, 2]),
    }


def write():

    pickles, printed = {}, {}
    for name, value in (of_jobs_and_chains() | of_models()).items():
        try:
            pickles[name] = pickle.dumps(value)
            printed[name] = re.findall(NUMBER, repr(value)) if "0x" not in repr(value) else []
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"{name} does not pickle: {error}")
    Path("pickles.gz").write_bytes(gzip.compress(pickle.dumps(pickles), mtime=0))
    Path("printed.json").write_text(json.dumps({k: " ".join(v) for k, v in printed.items()}))
    results = {}
    for name, build in LOGGED.items():
        path = hy.simulate(build(), HORIZON, rng=7)
        path.to_pandas().to_csv(f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
        results[name] = [path.costs["held"], *path.gradient["held"].values()]
    Path("seeds.json").write_text(json.dumps(results))
    hy.minimize(tank(), "held", 5, checkpoint="checkpoint.json", **SEARCH)
    output = subprocess.check_output([sys.executable, "-m", "hyipa", *COMMAND])
    Path("estimate.json").write_bytes(output)


if __name__ == "__main__":
    exec(
        compile(Path("samples.py").read_text("utf-8"), "samples.py", "exec"), names := {"__name__": "samples"}
    )
    names["write"]()
