"""What a loose `rtol` buys, and what it costs in accuracy, on smooth flows."""

from __future__ import annotations

import time

import numpy as np
import sympy as sp

import hyipa as hy
from timing import ROOT, heading, row

RTOLS = (1e-14, 1e-10, 1e-6)


def pendulum(pushes: float) -> hy.Automaton:
    model = hy.Automaton("pendulum")
    stiffness, damping = model.parameter("stiffness", 1.0), model.parameter("damping", 1.0)
    push = model.signal("push", hy.Jumps(hy.Uniform(-0.5, 0.5), every=hy.Exponential(rate=pushes)))
    angle, speed = model.state("angle", 1), model.state("speed", 0)
    model.mode("swinging", flow={angle: speed, speed: push - stiffness * sp.sin(angle) - damping * speed})
    model.cost("cost", rate=angle**2 + sp.exp(-(speed**2)))
    return model


def dense_network(size: int) -> hy.Automaton:
    model, weights = hy.Automaton("network"), np.random.default_rng(1).normal(size=(size, size)) / size**0.5
    states = [model.state(f"x{i}", 0.5) for i in range(size)]
    for i, state in enumerate(states):
        inputs = sp.Add(*(float(w) * sp.tanh(x) for w, x in zip(weights[i], states, strict=True)))
        model.flow(state, sp.sin(hy.t) + inputs - model.parameter(f"leak{i}", 1.0) * state)
    model.cost("cost", rate=states[0] ** 2)
    return model


def timed(model: hy.Automaton, horizon: float, rtol: float) -> tuple[float, np.ndarray]:
    began = time.process_time()
    (slopes,) = hy.simulate(model, horizon, rng=1, rtol=rtol).gradient.values()
    return time.process_time() - began, np.array(list(slopes.values()))


if __name__ == "__main__":
    heading("A loose rtol", "Model", "Default, ms", "Times faster at 1e-10", "At 1e-6", "Error there")
    for name, model, horizon in (
        ("Pendulum, seldom pushed", pendulum(0.2), 5000),
        ("Pendulum, pushed 20 times in a unit of time", pendulum(20), 500),
        ("Neuron, with a guard", hy.load(ROOT / "dsl/neuron.py"), 1000),
        ("30 densely coupled states", dense_network(30), 30),
    ):
        turns = [[timed(model, horizon, rtol) for rtol in RTOLS] for _ in range(7)]
        default, *loose = np.min([[span for span, _ in turn] for turn in turns], axis=0)
        exact, rough = turns[0][0][1], turns[0][-1][1]
        error = np.abs(rough - exact).max() / np.abs(exact).max()
        row(name, f"{default * 1e3:.1f}", *(f"{default / each:.1f}" for each in loose), f"{error:.0e}")
