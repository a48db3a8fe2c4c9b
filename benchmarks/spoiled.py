"""Replays spoilt logs of the models in dsl/, over 10 seeds or as many as are given, or of the models named after that.

A model whose flow has no closed form takes minutes a seed, and is left out unless it is named.
"""

from __future__ import annotations

import sys
import warnings
from collections import Counter, defaultdict

import numpy as np

import hyipa as hy
from timing import ROOT, heading, row

sys.path.insert(0, str(ROOT / "tests"))
from spoiled_logs import SPOILS, Trial

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 10
MODELS = sys.argv[2:] or sorted(file.stem for file in (ROOT / "dsl").glob("*.py"))
ROWS = 100
VERDICTS = ("within", "refused", "restarted", "warned", "off")


def horizon_of(model: hy.Automaton) -> float:
    """One that gives about `ROWS` rows, and that no regular event falls on."""
    horizon = 10 / np.pi
    while len(hy.simulate(model, horizon, rng=0).events) < ROWS and horizon < 150:
        horizon *= 1.5
    return horizon


if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.IPAWarning)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    widths, replayed = defaultdict(list), 0
    for name in MODELS:
        model = hy.load(ROOT / "dsl" / f"{name}.py")
        try:
            (estimator := hy.derive(model)).online()
        except hy.ModelError:
            continue
        if estimator._replayable(estimator._costs).is_integrated and not sys.argv[2:]:
            continue
        horizon, replayed = horizon_of(model), replayed + 1
        for seed in range(SEEDS):
            trial = Trial(model, estimator, horizon, seed)
            for spoil in SPOILS:
                verdict, width, result = trial.judge(spoil)
                counts[spoil.__name__][verdict] += 1
                widths[spoil.__name__] += [width] * (verdict == "within")
                if verdict != "within":
                    detail = result if verdict == "refused" else ""
                    print(name, seed, spoil.__name__, verdict, detail, file=sys.stderr)
    heading(f"{replayed} models, {SEEDS} seeds", "Spoilt", *VERDICTS, "Median uncertainty", "9 in 10 below")
    for spoil, count in counts.items():
        shares = np.quantile(widths[spoil] or [np.nan], [0.5, 0.9])
        row(spoil, *(count[each] for each in VERDICTS), *(f"{share:.1%}" for share in shares))
