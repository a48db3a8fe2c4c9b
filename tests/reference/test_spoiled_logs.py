"""A spoilt log gives the engine's gradient within its stated uncertainty. benchmarks/spoiled.py tries every model."""

import pytest

import hyipa as hy
from dsl_models import load
from spoiled_logs import SPOILS, Trial, dropped, midrun


@pytest.mark.parametrize(
    ("name", "horizon"),
    [("deadline_buffer_varying_deadline", 20.3), ("delayed_feedback_queue", 20.3), ("intersection", 150.3)],
)
def test_no_spoilt_log_is_silently_off(name, horizon):
    trial = Trial(load(name), hy.derive(load(name)), horizon, seed=1)
    for spoil in SPOILS:
        verdict, width, result = trial.judge(spoil)
        assert verdict in {dropped: ("within", "refused"), midrun: ("within", "restarted", "refused")}.get(
            spoil, ("within",)
        ), result
        assert not width > 0.5
