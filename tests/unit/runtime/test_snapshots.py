import numpy as np
import pytest
from pytest import approx

import hyipa as hy
from dsl_models import load
from hyipa.runtime.paths import LivePath


def test_all_sensitivities_at_given_times_take_one_further_run(monkeypatch):
    model = hy.Automaton()
    rates = np.array([0.5, 1.0, 2.0])
    for i, rate in enumerate(rates):
        x = model.state(f"x{i}", 1)
        model.flow(x, -model.parameter(f"k{i}", rate) * x)
    path, times, runs = hy.simulate(model, 3), np.array([[2.0, 0.0], [3.0, 0.7]]), []
    start = LivePath.__init__
    monkeypatch.setattr(LivePath, "__init__", lambda *given: runs.append(start(*given)))
    for i, j in np.ndindex(3, 3):
        exact = -times * np.exp(-rates[i] * times) * (i == j)
        assert path.sensitivity(f"x{i}", f"k{j}", times) == approx(exact, abs=1e-13)
    assert len(runs) == 1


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
