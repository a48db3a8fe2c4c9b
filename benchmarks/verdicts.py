"""How often `check` gives each verdict, over 100 seeds or as many as are given, on models whose bias is known."""

from __future__ import annotations

import sys
import time
from collections import Counter

import hyipa as hy
from timing import ROOT, heading, row

sys.path.insert(0, str(ROOT / "tests"))
from bias_cases import BIASED, SOUND, case

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
WORST_FIRST = ("biased", "inconclusive", "consistent")

if __name__ == "__main__":
    heading(f"Verdicts over {SEEDS} seeds", "Model", "Truth", *WORST_FIRST, "Seconds a check")
    for name in [*SOUND, *BIASED]:
        model, horizon, options = case(name)
        began, counts = time.perf_counter(), Counter()
        for seed in range(SEEDS):
            verdicts = hy.check(model, horizon, rng=seed, **options).to_pandas()["verdict"]
            counts[min(verdicts, key=WORST_FIRST.index)] += 1
        seconds = (time.perf_counter() - began) / SEEDS
        row(
            name,
            "sound" if name in SOUND else "biased",
            *(counts[each] for each in WORST_FIRST),
            f"{seconds:.1f}",
        )
