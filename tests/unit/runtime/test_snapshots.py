import numpy as np
import pytest
from pytest import approx

import hyipa as hy
from dsl_models import load
from hyipa.runtime.paths import LivePath

RATES = np.array([0.5, 1.0, 2.0, 3.0])


@pytest.fixture
def decays(monkeypatch):
    """A path of x = exp(−k t) for each rate, and a list that grows with each further run."""
    model = hy.Automaton()
    for i, rate in enumerate(RATES):
        x = model.state(f"x{i}", 1)
        model.flow(x, -model.parameter(f"k{i}", rate) * x)
    path, runs, start = hy.simulate(model, 3), [], LivePath.__init__
    monkeypatch.setattr(LivePath, "__init__", lambda *given: runs.append(start(*given)))
    return path, runs


@pytest.mark.parametrize(("stagger", "run_count"), [(0, 1), (0.1, 4)])
def test_all_sensitivities_take_one_further_run_for_each_array_of_times(decays, stagger, run_count):
    path, runs = decays
    for i, j in np.ndindex(4, 4):
        times = np.array([[2.0, 0.0], [3.0, 0.7 + stagger * i]])
        exact = -times * np.exp(-RATES[i] * times) * (i == j)
        assert path.sensitivity(f"x{i}", f"k{j}", times) == approx(exact, abs=1e-13)
    assert len(runs) == run_count


def test_all_states_take_two_further_runs(decays):
    path, runs = decays
    for i, rate in enumerate(RATES):
        assert path.state(f"x{i}", [1, 2]) == approx(np.exp([-rate, -2 * rate]), rel=1e-12)
    assert len(runs) == 2


@pytest.mark.parametrize(
    "name", ["delayed_feedback_queue", "neuron", "bouncing_ball", "transfer_line", "tcp"]
)
def test_they_are_those_of_the_whole_history_also_at_events(name):
    few, many = (hy.simulate(load(name), 12, rng=1) for _ in range(2))
    times = np.array([*(event.time for event in few.events[:40]), *np.linspace(0, few.time, 9)])
    for state in few._job.program.declared.states:
        for parameter in few._lanes:
            whole = many.sensitivity(state, parameter, np.tile(times, 300))[: len(times)]
            assert few.sensitivity(state, parameter, times) == approx(whole, rel=1e-8, abs=1e-10)
