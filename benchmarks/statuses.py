"""How often each search says "converged", and how often wrongly, where the mean cost has a closed form.

python benchmarks/statuses.py [SEEDS]
"""

import sys
import warnings
from math import exp, log, sqrt

import hyipa as hy
from timing import ROOT, heading, row

sys.path.insert(0, str(ROOT / "tests"))
import known_optima as known

SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
FALSE_FROM = 0.01
"""A claim is false if the mean cost lies further above its least than this share."""

# The model, its horizon, its mean cost, and where that is least.
PROBLEMS = [
    (known.deadline(), 1, lambda due: due + 10 * exp(-due), [log(10)]),
    (known.tasks(), 1, lambda *m: sum(x + k / x for k, x in enumerate(m, 1)), [*map(sqrt, range(1, 7))]),
    (known.newsvendor(1, 1)[0], 1, lambda stock: stock - 10 + 50 * exp(-stock / 10), [10 * log(5)]),
    (known.price(), 1, lambda ask: -ask * max(1 - ask / 10, 0), [5]),
    (known.lottery(), 1, lambda chance: 3 * chance**2 - 3 * chance, [0.5]),
    (known.repair(), 30, lambda rate: 4 * rate + ((1 - exp(-30 * rate)) / rate if rate else 30), [0.5]),
    (known.saddle(), 1, lambda a, b: a**4 + b**4 + a**2 + b**2 - 6 * a * b, [1, 1]),
]
EFFORTS = [{"budget": 1000}, {"budget": 30_000, "iterations": 200}, {"iterations": 3}]


def endings(method, gradient):
    """Whether each search converged, and by what share its cost exceeds the least."""
    for model, horizon, mean, best in PROBLEMS:
        for options in ({"rng": seed, **effort} for effort in EFFORTS for seed in SEEDS):
            found = hy.minimize(model, "cost", horizon, method=method, gradient=gradient, **options)
            excess = (mean(*found.parameters.values()) - mean(*best)) / abs(mean(*best))
            yield found.status == "converged", excess


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = "Runs", "End over 1% off", '"converged"', "Of these, over 1% off", "The furthest off"
    heading("Statuses", "`method`", "`gradient`", *columns)
    for method in ("adaptive", "robbins-monro", "fixed-sample"):
        for gradient in ("auto", "ipa"):
            runs = list(endings(method, gradient))
            claims = [excess for has_converged, excess in runs if has_converged]
            off, false = (
                sum(excess > FALSE_FROM for _, excess in runs),
                sum(each > FALSE_FROM for each in claims),
            )
            counts = map(str, (len(runs), off, len(claims), false))
            row(f'`"{method}"`', f'`"{gradient}"`', *counts, f"{max(claims, default=0):.2%}")
