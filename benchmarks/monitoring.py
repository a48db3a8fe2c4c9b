"""Two agents on ellipses watch a field of targets (Lin and Cassandras 2015), beside a NumPy grid."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy as sp

import hyipa as hy
from timing import heading, row

HORIZON, GRID_STEP = 200, 0.004
GROWTH, SENSING, RANGE, START = 0.2, 6.0, 4.0, 2.0
AGENTS = np.array([[5.13, 5.21, 3.3, 2.1, 0.3], [15.13, 4.91, 3.3, 2.1, 0.5]])
"""For each: the centre, the half-axes and the tilt of its ellipse."""


def field(columns: int, rows: int) -> list[tuple[float, float]]:
    return [(20 * (i + 0.5) / columns, 10 * (j + 0.5) / rows) for i in range(columns) for j in range(rows)]


def on_ellipse(ellipse, angle, maths):
    x, y, a, b, tilt = ellipse
    cos, sin = maths.cos, maths.sin
    return (
        x + a * cos(angle) * cos(tilt) - b * sin(angle) * sin(tilt),
        y + a * cos(angle) * sin(tilt) + b * sin(angle) * cos(tilt),
    )


def declare(targets: list[tuple[float, float]]) -> hy.Automaton:
    model, places, turning = hy.Automaton("monitoring"), [], {}
    for n, values in enumerate(AGENTS.tolist()):
        names = ("x", "y", "a", "b", "tilt")
        ellipse = [model.parameter(f"{name}{n}", value) for name, value in zip(names, values, strict=True)]
        angle = model.state(f"angle{n}", 0)
        turning[angle] = 1 / sp.sqrt((ellipse[2] * sp.sin(angle)) ** 2 + (ellipse[3] * sp.cos(angle)) ** 2)
        places.append(on_ellipse(ellipse, angle, sp))
    model.mode("circling", flow=turning)
    levels = []
    for i, (u, v) in enumerate(targets):
        target = model.component(f"target{i}")
        levels.append(level := target.state("level", START))
        seen = [sp.Max(0, 1 - sp.sqrt((x - u) ** 2 + (y - v) ** 2) / RANGE) for x, y in places]
        rate = GROWTH - SENSING * (1 - (1 - seen[0]) * (1 - seen[1]))
        uncertain, known = target.mode("uncertain", flow={level: rate}), target.mode("known")
        target.transition(uncertain, known, when=level <= 0)
        target.transition(known, uncertain, when=rate > 0)
    model.cost("uncertainty", rate=sp.Add(*levels) / HORIZON)
    return model


def on_grid(targets: list[tuple[float, float]], agents: np.ndarray = AGENTS) -> float:
    """The cost alone. The arc length is inverted by table, and each running sum is reflected at 0."""
    times, places = np.arange(GRID_STEP / 2, HORIZON, GRID_STEP), []
    for ellipse in agents:
        angles = np.linspace(0, 2 * np.pi, 20_001)
        speeds = np.hypot(ellipse[2] * np.sin(angles), ellipse[3] * np.cos(angles))
        arcs = np.append(0, np.cumsum(speeds[1:] + speeds[:-1])) * angles[1] / 2
        places.append(on_ellipse(ellipse, np.interp(times % arcs[-1], arcs, angles), np))
    total = 0.0
    for u, v in targets:
        missed = [np.minimum(1, np.sqrt((x - u) ** 2 + (y - v) ** 2) / RANGE) for x, y in places]
        free = START + GRID_STEP * np.cumsum(GROWTH - SENSING * (1 - missed[0] * missed[1]))
        levels = free - np.minimum(0, np.minimum.accumulate(free))
        total += levels.sum() + (START - levels[-1]) / 2
    return total * GRID_STEP / HORIZON


def check(paths: list[hy.Path], targets: list[tuple[float, float]]) -> None:
    """The cost, and the gradient along one direction."""
    cost, way = on_grid(targets), 1e-5 * np.random.default_rng(1).normal(size=AGENTS.shape)
    change = (on_grid(targets, AGENTS + way) - on_grid(targets, AGENTS - way)) / 2
    for path in paths:
        np.testing.assert_allclose(path.costs["uncertainty"], cost, rtol=1e-5)
        slopes = list(path.gradient["uncertainty"].values())
        np.testing.assert_allclose(way.ravel() @ slopes, change, rtol=1e-2)


def seconds(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


def measure(columns: int, rows: int) -> None:
    hy.simulate(hy.Automaton(), 1)
    targets, began = field(columns, rows), time.process_time()
    model = declare(targets)
    declared = time.process_time()
    with tempfile.TemporaryDirectory() as os.environ["HYIPA_CACHE"]:
        hy.simulate(model, 1e-3)
    compiled = time.process_time()
    check([hy.simulate(model, HORIZON), hy.simulate(model, HORIZON, rtol=1e-6)], targets)
    runs = [partial(hy.simulate, model, HORIZON, **each) for each in ({}, {"rtol": 1e-6}, {"wrt": []})]
    turns = [[seconds(run) for run in (partial(on_grid, targets), *runs)] for _ in range(3)]
    grid, *spans = np.min(turns, axis=0)
    ratios = (f"{span / grid:.1f}" for span in spans)
    row(
        len(targets),
        f"{spans[0] * 1e3:.0f}",
        *ratios,
        f"{declared - began:.1f}",
        f"{compiled - declared:.1f}",
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        columns = ("Over the grid", "At `rtol=1e-6`", "With no gradient", "Declared, s", "Compiled, s")
        heading("Monitoring", "Targets", "ms a path", *columns)
        for size in (("5", "2"), ("10", "5"), ("25", "20")):
            subprocess.run([sys.executable, __file__, *size], check=True)
