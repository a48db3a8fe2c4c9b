"""The time to a first result, in a process that finds only the engine cached, and then in a second one."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import sympy as sp

import hyipa as hy
import monitoring
import stiff_models
import tandem_models
from hyipa import cache
from timing import heading, row


def nested(depth: int) -> hy.Automaton:
    model = hy.Automaton()
    p, x = model.parameter("p", 1.0), model.state("x", 0.1)
    rate = x
    for _ in range(depth):
        rate = p * rate * (1 - rate)
    model.flow(x, rate)
    model.cost("x", rate=x)
    return model


def dense(states: int) -> hy.Automaton:
    model, rng = hy.Automaton(), np.random.default_rng(0)
    x = [model.state(f"x{i}", rng.normal()) for i in range(states)]
    p = [model.parameter(f"p{i}", rng.uniform(0.5, 1.5)) for i in range(states)]
    for i, weights in enumerate(rng.normal(size=(states, states)) / 5):
        drive = sp.Add(*(w * a * b for w, a, b in zip(weights, p, x, strict=True)))
        model.flow(x[i], sp.tanh(drive) - p[i] * x[i])
    model.cost("energy", rate=sum(each**2 for each in x))
    return model


MODELS = {
    "A flow nested 24 deep": lambda: nested(24),
    "30 densely coupled states": lambda: dense(30),
    "Cascade of 24": lambda: stiff_models.cascade(24).model(),
    "Chain of 1000": lambda: stiff_models.chain(1000).model(),
    "50 targets": lambda: monitoring.declare(monitoring.field(10, 5)),
    "Tandem of 1000, with blocks": lambda: tandem_models.with_blocks(1000),
}


def start(name: str) -> None:
    """Prints the process's CPU time after each stage, and the result."""
    simulate, imported = hy.simulate, time.process_time()
    model = MODELS[name]()
    declared = time.process_time()
    result = str(simulate(model, 1e-3, rng=1, wrt=[]))
    print(json.dumps([imported, declared - imported, time.process_time() - declared, result]))


def measure(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(max(cache.folder().glob("engine-*"), key=os.path.getmtime), folder)
        command, environment = [sys.executable, __file__, name], os.environ | {"HYIPA_CACHE": folder}
        (*first, result), (*second, again) = (
            json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)
        )
    assert result == again
    seconds = (f"{each:.2f}" for each in (*first, second[-1]))
    row(name, *seconds, f"{second[-1] / first[-1]:.2f}", f"{sum(second) / sum(first):.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        start(sys.argv[1])
    else:
        hy.simulate(hy.Automaton(), 1)
        seconds = ("Imports, s", "Declared, s", "Compiled, s", "Second process, s")
        heading("Start-up", "Model", *seconds, "Second over first", "With imports and declaring")
        for name in MODELS:
            measure(name)
