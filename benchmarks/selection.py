"""How often `select` is right, and what it spends, on designs with exact means.

It takes 200 seeds, or as many as the first argument says. Further arguments name the problems to run.
"""

from __future__ import annotations

import sys
import time

import numpy as np
from scipy.stats import norm

import hyipa as hy
from timing import ROOT, heading, row

sys.path.insert(0, str(ROOT / "tests"))
import known_designs

SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
CONFIDENCE = 0.95
PILOT_PATHS = 2000


def wanted(*names: str) -> list[str]:
    return [name for name in names if name in (sys.argv[2:] or names)]


def even_splits(model: hy.Automaton, horizon: float, designs: list, means: np.ndarray) -> tuple[float, float]:
    """The paths of two even splits on common random numbers, both told the true means and covariances.

    With the first, the expected gaps just pass one-sided tests that share the risk, so it can say that it is
    right. With the second, the least sample mean is that of the best design often enough, with no such evidence.
    """
    options = {"paths": PILOT_PATHS, "rng": 0, "wrt": [], "workers": 1}
    runs = (hy.estimate(model, horizon, parameters=design, **options) for design in designs)
    samples = np.array([run.costs["cost"].samples for run in runs])
    best = means.argmin()
    gaps = np.delete(means - means[best], best)
    covariance = np.cov(np.delete(samples - samples[best], best, axis=0))
    quantile = norm.isf((1 - CONFIDENCE) / len(gaps))
    to_show = (quantile**2 * covariance.diagonal() / gaps**2).max()
    errors = np.random.default_rng(0).multivariate_normal(0 * gaps, covariance, 20_000, method="eigh")
    to_pick = np.quantile((errors / gaps).max(axis=1), CONFIDENCE) ** 2
    return len(designs) * to_show, len(designs) * to_pick


def share(flags: list) -> str:
    return f"{sum(flags)}/{len(flags)}"


def against_even_splits(name: str) -> None:
    model, horizon, designs, means = getattr(known_designs, name)()
    results = [hy.select(model, "cost", horizon, designs, rng=seed, workers=1) for seed in SEEDS]
    best, paths = designs[means.argmin()], np.mean([each.paths for each in results])
    splits = even_splits(model, horizon, designs, means)
    row(
        name,
        share([each.best == best for each in results]),
        share([each.cost.low <= means[designs.index(each.best)] <= each.cost.high for each in results]),
        f"{paths:,.0f}",
        *(f"{split:,.0f} ({split / paths:.1f} times)" for split in splits),
    )


def on_hard_costs(name: str, budget: int) -> None:
    model, horizon, designs, means = getattr(known_designs, name)(10)
    results = [
        hy.select(model, "cost", horizon, designs, budget=budget, rng=seed, workers=1) for seed in SEEDS
    ]
    best = designs[means.argmin()]
    row(
        name,
        f"{budget:,}",
        share([best in each.contenders for each in results]),
        share([means[designs.index(each.best)] - means.min() <= each.regret for each in results]),
        share([each.status == "selected" and each.best != best for each in results]),
    )


def among_thousands(budget: int) -> None:
    model, horizon, designs, _ = known_designs.unrelated(5000, spacing=0.002)
    hy.select(model, "cost", horizon, designs, budget=budget, rng=0)
    began = time.process_time()
    results = [
        hy.select(model, "cost", horizon, designs, budget=budget, rng=seed, workers=1) for seed in SEEDS
    ]
    seconds = (time.process_time() - began) / len(SEEDS)
    ranks = np.array([[design["k"] + 1 for design in each.shortlist] for each in results])
    row(f"{budget:,}", f"{np.median(ranks[:, 0]):g}", share(list(ranks.min(axis=1) <= 50)), f"{seconds:.2f}")


if __name__ == "__main__":
    splits = "Even split that shows it", "Even split that only picks it"
    heading("100 designs, no budget", "Problem", "Right", "Cost in its interval", "Mean paths", *splits)
    for name in wanted("servers", "buffers", "unrelated"):
        against_even_splits(name)
    heading("10 designs", "Problem", "Budget", "Best is a contender", "Regret holds", "Wrongly selected")
    for name in wanted("rare_failures", "rare_failures_in_noise", "heavy_tail"):
        for budget in (10_000, 100_000):
            on_hard_costs(name, budget)
    heading("5,000 designs", "Budget", "Median rank of `best`", "Shortlist meets the top 1%", "Seconds")
    for budget in (5000, 50_000) if wanted("thousands") else ():
        among_thousands(budget)
