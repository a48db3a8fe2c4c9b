"""How often sampled levels are within their uncertainty: `python benchmarks/sampled_levels.py [SEEDS [MODEL ...]]`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hyipa as hy

READINGS = 100
CASES = [  # The model, the interval between readings, and their noise.
    ("fluid_queue", 0.2, 0),
    ("fluid_queue", 1.5, 0),
    ("fluid_queue", 0.5, 0.02),
    ("fluid_queue_service_rate", 0.5, 0),
    ("deadline_buffer", 0.5, 0),
    ("delayed_feedback_queue", 0.3, 0),
    ("two_class_buffer", 0.4, 0),
    ("thermostat", 0.1, 0),
    ("thermostat", 0.3, 0),
    ("intersection", 2, 0),
    ("traffic_light", 2, 0),
    ("patrol", 0.5, 0),
    ("hedging_point", 0.5, 0),
    ("../tests/fluid_line", 0.3, 0),
]


def worst_ratio(
    model: hy.Automaton, estimator: Any, interval: float, noise: float, seed: int
) -> float | None:
    """The largest error over its uncertainty, or None if the readings are refused."""
    times, rng = interval * np.arange(READINGS + 1), np.random.default_rng(seed)
    path = hy.simulate(model, times[-1], rng=seed)
    moving = [symbol.name for symbol, state in model._declared.states.items() if state.flow]
    levels = {name: path.state(name, times) + rng.uniform(-noise, noise, len(times)) for name in moving}
    try:
        found = estimator.run(pd.DataFrame({"time": times, **levels}), tolerance=noise or None)
    except hy.DataError:
        return None
    return max(
        abs(found.gradient[cost][name] - slope) / (found.uncertainty[cost][name] + 1e-5 * (1 + abs(slope)))
        for cost, row in path.gradient.items()
        for name, slope in row.items()
    )


def main(seeds: int, names: list[str]) -> None:
    warnings.simplefilter("ignore")
    for name, interval, noise in (case for case in CASES if case[0] in names or not names):
        model = hy.load(Path(__file__).parents[1] / f"dsl/{name}.py")
        estimator = hy.derive(model)
        outcomes = [
            worst_ratio(model, estimator, interval, noise, seed) for seed in range(3000, 3000 + seeds)
        ]
        ratios = np.array([each for each in outcomes if each is not None] or [np.nan])
        print(
            f"{Path(name).name}, every {interval}, noise {noise}: {(ratios <= 1).sum()} within, "
            f"{(ratios > 1).sum()} outside, "
            f"{outcomes.count(None)} refused; error over uncertainty {np.median(ratios):.2f} in the median, "
            f"{ratios.max():.2f} at most",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5, sys.argv[2:])
