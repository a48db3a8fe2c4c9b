"""Queues, networks, reactions and fluid models beside hand-derived loops, on one core.

The loops draw their own numbers, so each cost and each derivative must agree with hyipa's in the mean.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable

import numpy as np

import by_hand
import hyipa as hy
import job_models
import jobs_by_hand
import tandem_models
from timing import heading, microseconds, model, row


def compare(
    name: str, automaton: hy.Automaton, horizon: float, paths: int, loop: Callable, *arguments: object
) -> None:
    """A loop that does not count its events is timed by the path."""

    def ours() -> hy.Estimate:
        return hy.estimate(automaton, horizon, paths=paths, rng=1, workers=1, method="ipa")

    def theirs() -> np.ndarray:
        return loop(np.random.default_rng(1), paths, float(horizon), *arguments)

    found, samples = ours(), theirs()
    means = [*found.costs.values(), *(each for slopes in found.gradient.values() for each in slopes.values())]
    for mean, column in zip(means, samples.T, strict=False):
        error = np.hypot(mean.stderr, column.std(ddof=1) / np.sqrt(paths))
        assert abs(mean.mean - column.mean()) <= 5 * error, (name, mean, column.mean())
    counts_events = samples.shape[1] > len(means)
    share = samples[:, -1].sum() / 1000 if counts_events else paths
    mine, other = np.min([[microseconds(run, share, 1) for run in (ours, theirs)] for _ in range(4)], axis=0)
    unit = "ns an event" if counts_events else "µs a path"
    row(name, unit, f"{mine:,.1f}", f"{other:,.1f}", f"{mine / other:.1f}")


def reaction_tables() -> tuple[np.ndarray, ...]:
    names, reactions = list(job_models.SPECIES), job_models.REACTIONS
    reactants = [[*map(names.index, each), -1][:2] for _, each, _ in reactions]
    changes = [[each.get(name, 0.0) for name in names] for *_, each in reactions]
    affected = np.full((len(reactions),) * 2, -1)
    for i, (*_, changed) in enumerate(reactions):
        readers = [j for j, (_, read, _) in enumerate(reactions) if changed.keys() & set(read)]
        affected[i, : len(readers)] = readers
    tables = list(job_models.SPECIES.values()), [each[0] for each in reactions], reactants, changes
    return (*map(np.array, tables), affected)


WORKLOADS = {
    "M/M/1": lambda: (job_models.station(1, None, 0.8), 5000, 400, jobs_by_hand.station, 1, np.inf, 0.8),
    "M/M/20/40": lambda: (job_models.station(20, 40, 0.95), 5000, 200, jobs_by_hand.station, 20, 40.0, 19.0),
    "Jackson network": lambda: (job_models.jackson(10), 1000, 150, jobs_by_hand.jackson, 10),
    "Reactions": lambda: (job_models.reactions(), 10, 1000, jobs_by_hand.reactions, *reaction_tables()),
    "switch": lambda: (model("delayed_switch"), 200, 3000, by_hand.switch),
    "tandem 100": lambda: (tandem_models.with_blocks(100), 1000, 60, by_hand.tandem, 100),
}

if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    heading("Jobs and reactions", "Workload", "Unit", "hyipa", "By hand", "Ratio")
    for name in sys.argv[1:] or WORKLOADS:
        compare(name, *WORKLOADS[name]())
