"""The express loop against the engine, on random models full of ties and traps."""

import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import hyipa as hy
from compiled_loops import outcome
from dsl_models import load
from hyipa.runtime.arguments import prepare

MODELS = sorted(file.stem for file in (Path(__file__).parents[2] / "dsl").glob("*.py"))
LEFT_TO_THE_ENGINE = (
    *("closed_jackson_network", "deadline_buffer_varying_service", "delayed_feedback_queue", "neuron"),
    *("patrol", "single_server_queue", "transfer_line", "two_class_buffer"),
    *("call_centre", "inventory", "tcp", "whole_part_line"),
)
PINNED_MODELS = 15
TIED = (4,)
"""The random models with a tie on every path, at which the express loop gives up."""


def random_model(seed, linear=False):
    rng, model = random.Random(seed), hy.Automaton()

    def number():
        return rng.choice([1, 2, 0.5, rng.uniform(0.3, 2), rng.uniform(0.3, 2)])

    p, q = (model.parameter(name, number()) for name in "pq")
    every = rng.choice([hy.Exponential(mean=1), hy.Exponential(mean=q), hy.Uniform(0.2, 1), 1])
    u = model.signal(
        "u", hy.Jumps(rng.choice([hy.Uniform(-2, 2), hy.Choice([-1, 0, 1]), p * hy.Normal()]), every)
    )
    x, v, n = model.state("x", rng.choice([0, p, hy.Uniform(-1, 1)])), model.state("v"), model.state("n")
    modes = [model.mode(name) for name in "abc"]
    y = model.output("y", {mode: rng.choice([u, u - q, sp.Max(u, 0), p]) for mode in modes[:2]})
    model.flow(x, {mode: rng.choice([y, u, -q, u + v, 0, p * u]) for mode in modes})
    model.flow(v, -q * v - rng.choice([0, x, p]) if linear else {modes[0]: rng.choice([0, -1, u])})
    timer = model.timer(
        "timer", rate=rng.choice([1, 2, q, {modes[1]: p}]), initial=rng.choice([None, number()])
    )
    transitions = []
    for i in range(rng.randint(3, 6)):
        g = rng.choice([x, x - p, x + number(), x + v - q, u, u - q, n - 2, hy.t - 3 * q, y - 0.3])
        trigger = rng.choice(
            [
                {"when": g >= 0},
                {"when": g < 0},
                {"when": (g > 0) & (u > 0)},
                {"on": timer},
                {"on": u, "when": g > 0},
            ]
            + [{"on": edge(g)} for edge in (hy.rises, hy.falls, hy.crosses)]
            + [{"on": each} for each in transitions[-1:]]
        )
        reset = rng.choice(
            [{}, {x: 0}, {x: x - number()}, {v: -v / 2}, {n: n + 1}, {x: p * hy.Uniform(-1, 1), v: x}]
        )
        timing = rng.choice(
            [{}, {}, {"start": {timer: rng.choice([q, hy.Uniform(0, p)])}}, {"cancel": [timer]}]
        )
        stop = i > 2 and rng.random() < 0.1
        transitions.append(
            model.transition(modes[i % 3], modes[(i + 1) % 3], reset=reset, stop=stop, **trigger, **timing)
        )
    model.cost("rate", rate=rng.choice([x, x**2, sp.Abs(x), hy.indicator(x > p), y * x, timer]))
    model.cost("amounts", on={transitions[0]: x + hy.t, transitions[1]: hy.Bernoulli(p / 4)}, final=x * v + y)
    return model


def one_growing_state(seed):
    """All is linear in x, so the loop uses closed forms."""
    rng, model = random.Random(seed), hy.Automaton()
    p, q = (model.parameter(name, rng.uniform(0.5, 1.5)) for name in "pq")
    u, x = model.signal("u", hy.Jumps(hy.Uniform(0.5, 2), hy.Exponential(mean=q))), model.state("x", p / 3)
    timer = model.timer("timer")
    rises = model.mode("rises", {x: rng.choice([0.3, p / 2, -q / 9, 1e-9 * p]) * x + u})
    falls = model.mode("falls", {x: rng.choice([0, -2, -p * u]) * x - q})
    model.transition(rises, falls, when=x >= p + 1, start={timer: hy.Uniform(0, 2 * q)})
    model.transition(falls, rises, when=2 * x <= q - 1, cancel=[timer])
    model.transition(falls, rises, on=timer, reset={x: rng.choice([x, x / 2])})
    model.cost("cost", rate=rng.choice([x, p * x + q, sp.Abs(x - 1), hy.indicator(x > 1) * u]), final=x**2)
    return model


def compare(job):
    """Returns how many paths the express loop finished."""
    finished = 0
    for path in range(20):
        express, is_finished = outcome(job, path)
        engine, is_bypassed = outcome(job.changed(express=False), path)
        express, engine = np.delete([express, engine], [1, 2], axis=1)
        np.testing.assert_allclose(express, engine, rtol=1e-7, atol=1e-9 * (1 + np.abs(engine).max()))
        assert not is_bypassed
        finished += is_finished
    return finished


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYIPA_RANDOM_MODELS", PINNED_MODELS))))
@pytest.mark.parametrize("linear", [False, True])
def test_both_loops_give_the_same_costs_derivatives_and_doubts(seed, linear):
    with warnings.catch_warnings(action="ignore", category=hy.ModelWarning):
        job = prepare(random_model(seed, linear), 12.3, seed, None, None, None, 1e-14, 2000)
    finished = compare(job)
    if seed < PINNED_MODELS:
        assert finished == (0 if seed in TIED else 20)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYIPA_RANDOM_MODELS", 3))))
def test_closed_forms_agree_with_the_series_of_the_engine(seed):
    assert compare(prepare(one_growing_state(seed), 12.3, seed, None, None, None, 1e-14, 2000)) == 20


@pytest.mark.parametrize("name", MODELS)
def test_which_example_models_the_express_loop_finishes(name):
    job = prepare(load(name), 40, 1, None, None, None, 1e-14, 10**6)
    paths = (
        range(20) if job.program.express(len(job.wrt)) else ()
    )  # Or else the network loop might take them.
    assert sum(outcome(job, path)[1] for path in paths) == (0 if name in LEFT_TO_THE_ENGINE else 20)
