"""How often a replay warns that a log departs from its laws: `python benchmarks/wrong_laws.py [SEEDS]`."""

import sys
import warnings
from collections import Counter

import hyipa as hy
from timing import ROOT, heading, row

sys.path.insert(0, str(ROOT / "tests"))
from drawn_models import MODELS, bare_log

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 50
FIRST_SEED = 1000
CASES = [(1, 10), (1, 100), (1, 1000), (1.25, 100), (1.25, 1000), (2, 100)]

if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.IPAWarning)
    heading(f"{len(MODELS)} models", "Factor on the parameter", "Horizon", "Logs", "Warned", "Noted only")
    derived = [(model := make(), hy.derive(model)) for make in MODELS.values()]
    for factor, horizon in CASES:
        count: Counter[str] = Counter()
        for index, (model, estimator) in enumerate(derived):
            for seed in range(SEEDS if factor == 1 and horizon < 1000 else max(SEEDS // 10, 1)):
                log = bare_log(model, estimator, horizon, FIRST_SEED * (index + 1) + seed, factor)
                if len(log):
                    chance = min(law["chance"] for law in estimator.run(log, horizon).fit["laws"])
                    count["warned" if chance < 1e-4 else "noted" if chance < 1e-2 else "passed"] += 1
        row(str(factor), horizon, count.total(), count["warned"], count["noted"])
