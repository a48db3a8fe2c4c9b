"""hyipa beside hand-derived loops and peers, on one core, through `estimate` at its default settings.

Peers are given the inputs of hyipa's first path, and must give its gradient. Hand-derived loops draw their own,
and must agree in the mean.
"""

from __future__ import annotations

import os

import numpy as np

import by_hand
import hyipa as hy
import tandem_models
import with_diffrax
import with_heyoka
import with_scipy
from timing import heading, microseconds, model, row

NEURON_GRADIENT = [
    -26732.7029484777,
    -3603.36427712612,
    -4.79014086243995,
    107.532424261107,
    -55.983294726482,
]


class Workload:
    def __init__(self, name: str, automaton: hy.Automaton, horizon: float, paths: int) -> None:
        self.name, self.paths = name, paths
        self.run = lambda: hy.estimate(
            automaton, horizon, paths=max(paths, 2), rng=1, workers=1, method="ipa"
        )
        self.slopes = [each for row in self.run().gradient.values() for each in row.values()]
        self.first_path = hy.simulate(automaton, horizon, rng=1)

    def inputs(self, signal: str) -> tuple[np.ndarray, np.ndarray]:
        jumps = [event.time for event in self.first_path.events if event.name == signal]
        return np.array([*jumps, np.inf]), self.first_path.state(signal, [0, *jumps])

    def beside(self, peer: str, run, paths: int = 1, repeats: int = 5) -> None:
        """The two are timed in turns, so that a change in the machine's load falls on both."""
        ours, theirs = np.min(
            [(microseconds(self.run, self.paths, 1), microseconds(run, paths, 1)) for _ in range(repeats)],
            axis=0,
        )
        ratio = f"{theirs / ours:,.1f} times faster" if theirs > ours else f"{ours / theirs:.1f} times slower"
        row(self.name, f"{ours:,.1f}", peer, f"{theirs:,.1f}", ratio)

    def beside_peer(self, peer: str, run, tolerance: float, paths: int = 20) -> None:
        np.testing.assert_allclose(np.ravel(run()), [each.samples[0] for each in self.slopes], rtol=tolerance)
        self.beside(peer, lambda: [np.asarray(run()) for _ in range(paths)], paths, 5 if paths > 1 else 1)

    def beside_hand(self, run, columns: slice) -> None:
        theirs = run(np.random.default_rng(1), self.paths)[:, columns].mean(axis=0)
        assert all(
            abs(each.mean - value) <= 8 * each.stderr for each, value in zip(self.slopes, theirs, strict=True)
        )
        self.beside("Hand-derived Numba loop", lambda: run(np.random.default_rng(1), self.paths), self.paths)


def queue() -> None:
    work = Workload("queue", model("fluid_queue"), 1000, 4000)
    ends, rates = work.inputs("alpha")
    work.beside_hand(lambda rng, paths: by_hand.queue(rng, paths, 1000.0), slice(2, 4))
    work.beside_peer("diffrax", lambda: with_diffrax.queue(ends, rates), 1e-8)
    work.beside_peer(
        "SciPy, differences",
        lambda: with_scipy.difference(lambda x: with_scipy.queue(ends, rates, x), 2.0),
        1e-4,
        1,
    )


def switch() -> None:
    work = Workload("switch", model("delayed_switch"), 200, 1000)
    inputs = (*work.inputs("lambda"), work.first_path.to_pandas()["delay duration"].dropna().to_numpy())
    work.beside_hand(lambda rng, paths: by_hand.switch(rng, paths, 200.0), slice(1, 2))
    work.beside_peer("diffrax", lambda: with_diffrax.switch(*inputs), 1e-4)
    work.beside_peer(
        "SciPy, differences",
        lambda: with_scipy.difference(lambda x: with_scipy.switch(*inputs, x), 1.5, 1e-7),
        1e-3,
        1,
    )


def neuron() -> None:
    # Nothing in it is random, so a call runs one path however many it is asked for.
    work, start = Workload("neuron", model("neuron"), 1000, 1), with_heyoka.PARAMETERS
    np.testing.assert_allclose([each.mean for each in work.slopes], NEURON_GRADIENT, rtol=1e-8)
    work.beside_peer("heyoka, jumps derived by hand", with_heyoka.neuron(1000.0), 1e-8, 100)
    work.beside_peer("diffrax", lambda: with_diffrax.neuron(start), 1e-7)

    def differences() -> list[float]:
        return [
            with_scipy.difference(lambda x, unit=unit: with_scipy.neuron(start + x * unit), 0)
            for unit in np.eye(5)
        ]

    work.beside_peer("SciPy, differences", differences, 1e-3, 1)


def tandem() -> None:
    work = Workload("tandem 100", tandem_models.with_blocks(100), 1000, 60)
    work.beside_hand(lambda rng, paths: by_hand.tandem(rng, paths, 1000.0, 100), slice(1, None))


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    heading("Time for a path", "Workload", "hyipa, µs", "Beside", "Its time, µs", "hyipa is")
    for workload in (queue, switch, neuron, tandem):
        workload()
