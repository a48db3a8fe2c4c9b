"""Means and default gradients of queues of jobs, against Markov chains and the formulas of Erlang and Cobham."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import integrate

import hyipa as hy
import queue_cases as cases
from dsl_models import load
from hyipa import blocks


def assert_agrees(entry, expected, share):
    """Within its noise, and that noise is below a share of the value."""
    assert entry.mean == approx(expected, abs=3.5 * entry.stderr)
    assert entry.stderr < share * abs(expected)


@pytest.fixture(autouse=True)
def without_the_express_loop(monkeypatch):
    """On so few paths, it would take longer to compile than the engine takes to run them."""
    monkeypatch.setattr("hyipa.runtime.program.compile_express", lambda *_: None)


@pytest.mark.parametrize(
    ("declare", "wrt"),
    [
        (cases.erlang_a, ["impatience", "servers"]),
        (cases.shifts, ["arrival"]),
        (cases.classes, ["slow"]),
        (cases.merge, ["last"]),
    ],
)
def test_a_queue_follows_its_markov_chain(declare, wrt):
    case, values = declare()
    result = hy.estimate(case.model, case.times[-1], paths=400, rng=1, wrt=wrt)
    for cost, mean in case.means(values).items():
        assert_agrees(result.costs[cost], mean, 0.05)
    for name in wrt:
        for cost, slope in case.slopes(values, name).items():
            assert_agrees(result.gradient[cost][name], slope, 0.25)


@pytest.mark.parametrize("preemptive", [False, True])
def test_two_classes_wait_as_cobham_says(preemptive):
    model = hy.Automaton()
    work, queue = model.parameter("work", 1.0), blocks.Queue(model, "q", preemptive=preemptive)
    queue.receive(blocks.arrivals(model, "routine", rate=0.3), priority=2, service=0.8)
    queue.receive(blocks.arrivals(model, "urgent", rate=0.2), priority=1, service=hy.Uniform(0, 2 * work))
    model.cost("waiting", on={queue.leaves: queue.wait * hy.indicator(sp.Eq(queue.priority, 2))})
    load, residual = 0.2 * work, (0.2 * 4 / 3 * work**2 + 0.3 * 0.8**2) / 2
    waiting = 0.3 * (residual / (1 - load - 0.3 * 0.8) + int(preemptive) * 0.8 * load) / (1 - load)
    result = hy.steady_state(model, 30_000, rng=1)
    assert_agrees(result.costs["waiting"], float(waiting.subs(work, 1)), 0.04)
    assert_agrees(result.gradient["waiting"]["work"], float(waiting.diff(work).subs(work, 1)), 0.08)


def test_the_call_centre_follows_its_forward_equations():
    """A state is the callers in service, and the premium and the ordinary ones who wait."""

    def missed(agents):
        room = 20 - agents
        states = [(busy, 0, 0) for busy in range(agents)]
        states += [(agents, i, j) for i in range(room + 1) for j in range(room + 1 - i)]
        coming, going = np.zeros((2, len(states) + 1, len(states) + 1))
        for k, (busy, i, j) in enumerate(states):
            joined = [(busy + 1, 0, 0)] * 2 if busy < agents else [(busy, i + 1, j), (busy, i, j + 1)]
            served = (busy, i - 1, j) if i else (busy, 0, j - 1) if j else (busy - 1, 0, 0)
            leaving = [(served, busy / 4), ((busy, i - 1, j), i / 2), ((busy, i, j - 1), j / 3)]
            for generator, moves in ((coming, zip(joined, (1 / 4, 3 / 4), strict=True)), (going, leaving)):
                for target, rate in moves:
                    if target in states:
                        generator[states.index(target), k] += rate
                        generator[k, k] -= rate
            coming[-1, k], going[-1, k] = i + j == room, 3 * i / 2 + j / 3

        def change(time, law):
            return 1.5 * (1 - np.cos(2 * np.pi * time / 480) / 2) * (coming @ law) + going @ law

        return integrate.solve_ivp(change, (0, 160), np.eye(len(going))[0]).y[-1, -1]

    result = hy.estimate(load("call_centre"), 160, paths=200, rng=1, wrt=["agents"])
    now = missed(6)
    assert_agrees(result.costs["missed"], now, 0.05)
    assert_agrees(result.gradient["expense"]["agents"], 0.5 * 160 + 5 * (missed(7) - now), 0.1)
