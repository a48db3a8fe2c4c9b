"""The process CPU time of deriving and printing an estimator, each model in a process of its own."""

from __future__ import annotations

import itertools
import subprocess
import sys
import time

import sympy as sp

import hyipa as hy
import tandem_models
from timing import ROOT, heading, model, row

sys.path.insert(0, str(ROOT / "tests"))
from printed_models import nested


def watched_field(targets: int) -> hy.Automaton:
    """Two sensors circle over a grid. A target's backlog grows, and falls while a sensor is in range."""
    field, sensors, backlogs = hy.Automaton("watched field"), [], []
    for name, east in (("west", 5), ("east", 15)):
        sensor = field.component(name)
        centre, radius = sensor.parameter("centre", east), sensor.parameter("radius", 3)
        angle = sensor.state("angle")
        sensor.flow(angle, 1 / radius)
        sensors.append((centre + radius * sp.cos(angle), 5 + radius * sp.sin(angle)))
    for i, (x, y) in zip(range(targets), itertools.product(range(1, 40, 2), range(1, 10, 2)), strict=False):
        target = field.component(f"target{i}")
        backlog = target.state("backlog", 2)
        missed = sp.Mul(*(sp.Min(1, sp.sqrt((u - x) ** 2 + (v - y) ** 2) / 4) for u, v in sensors))
        busy, clear = target.mode("busy", {backlog: 6 * missed - 5}), target.mode("clear")
        target.transition(busy, clear, when=backlog <= 0)
        target.transition(clear, busy, when=6 * missed > 5)
        backlogs.append(backlog)
    field.cost("backlog", rate=sp.Add(*backlogs))
    return field


def pulse() -> hy.Automaton:
    automaton = hy.Automaton("pulse")
    leak, x = automaton.parameter("leak", 0.3), automaton.state("x")
    automaton.flow(x, sp.exp(-(((hy.t - 41) / 0.5) ** 2)) - leak * x)
    automaton.cost("area", rate=x)
    return automaton


MODELS = {
    "Tandem with blocks, 3 stages": lambda: tandem_models.with_blocks(3),
    "Tandem with blocks, 1,000 stages": lambda: tandem_models.with_blocks(1000),
    "Plain tandem, 1,000 stages": lambda: tandem_models.plain(1000),
    "Two sensors, 2 targets": lambda: watched_field(2),
    "Two sensors, 50 targets": lambda: watched_field(50),
    "A flow nested 24 deep": lambda: nested(24),
    "A narrow pulse": pulse,
    "`dsl/traffic_light.py`": lambda: model("traffic_light"),
}


def measure(name: str) -> None:
    repr(hy.derive(model("thermostat")))
    automaton = MODELS[name]()
    began = time.process_time()
    text = repr(hy.derive(automaton))
    row(name, f"{time.process_time() - began:.1f}", len(text.splitlines()))


def measure_export(stages: int) -> None:
    estimator, began = hy.derive(tandem_models.with_blocks(stages)), time.process_time()
    estimator.to_python()
    row(stages, f"{time.process_time() - began:.1f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        heading("Deriving", "Model", "Derived and printed, s", "Lines")
        for name in MODELS:
            subprocess.run([sys.executable, __file__, name], check=True)
        heading("Exporting a tandem", "Stages", "s")
        for stages in (25, 50):
            measure_export(stages)
