"""The tandem of N buffers, each size in a process of its own so that its memory is its own."""

from __future__ import annotations

import resource
import subprocess
import sys
import time

import numpy as np

import hyipa as hy
import tandem_models
from timing import heading, microseconds, row


def measure(form: str, stages: int) -> None:
    hy.simulate(hy.Automaton(), 1)
    began = time.perf_counter()
    model = getattr(tandem_models, form)(stages)
    hy.estimate(model, 1, paths=1)
    ready, paths = time.perf_counter() - began, max(2, 2000 // stages)
    for wrt in (None, []):
        hy.estimate(
            model, 1000, paths=12 * paths, workers=1, wrt=wrt, method="ipa"
        )  # Long enough for a network loop.
    full, bare = (
        microseconds(lambda wrt=wrt: hy.estimate(model, 1000, paths=paths, rng=1, workers=1, wrt=wrt), paths)
        / 1e3
        for wrt in (None, [])
    )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    import by_hand

    hand = microseconds(lambda: by_hand.tandem(np.random.default_rng(1), paths, 1000.0, stages), paths) / 1e3
    cells = (f"{full:.2f}", f"{full / bare:.2f}", f"{full / hand:.1f}", f"{ready:.1f}", f"{memory:.0f}")
    row(form.replace("_", " "), stages, *cells)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        heading(
            "Tandem",
            "Written",
            "N",
            "ms a path",
            "Over no gradient",
            "Over by hand",
            "Declared and compiled, s",
            "MB",
        )
        for form in ("with_blocks", "plain"):
            for stages in (10, 100, 1000):
                subprocess.run([sys.executable, __file__, form, str(stages)], check=True)
