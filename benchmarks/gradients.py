"""The default gradient on models with exact answers: how often it covers them, and what it costs.

Name sections to run only those: coverage, precision, cost, free.
"""

from __future__ import annotations

import collections
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import scipy.stats

from timing import ROOT, heading, microseconds, model, row

sys.path.append(str(ROOT / "tests"))

import exact_gradients as cases
import hyipa as hy
import phantoms_by_hand
import tandem_models

SEEDS = 100
PATHS = collections.defaultdict(lambda: 1000, finite_queue_long=100, gene=100, finite_queue=300, shifts=300)
PRECISE = (cases.threshold, cases.overflows)
BY_HAND = {
    cases.finite_queue: lambda seed: phantoms_by_hand.finite_queue(0.9, 1.0, 5, 100.0, 3000, seed),
    cases.finite_queue_long: lambda seed: phantoms_by_hand.finite_queue(0.9, 1.0, 5, 1000.0, 300, seed),
    cases.gene: lambda seed: phantoms_by_hand.gene(0.25, 2, 10, 1, 30.0, 1000, seed),
}


def entry(result: object) -> object:
    return result.gradient["cost"]["theta"]


def coverage_row(
    make: Callable[[], cases.Case], run: Callable[[cases.Case, int], object], size: object
) -> None:
    case = make()
    entries = [entry(run(case, seed)) for seed in range(SEEDS)]
    methods = collections.Counter(each.method for each in entries)
    row(
        make.__name__,
        size,
        f"{case.exact:.4g}",
        sum(each.low <= case.exact <= each.high for each in entries),
        f"{statistics.median(each.stderr for each in entries) / abs(case.exact):.2%}",
        sum(each.low == each.high for each in entries),
        ", ".join(f"{method} {count}" for method, count in methods.most_common()),
    )


def coverage() -> None:
    columns = ("Exact", "Covered", "Std. error", "Zero width", "Estimators")
    heading(f"Coverage of the 95% interval over {SEEDS} seeds", "Model", "Paths", *columns)
    for make in cases.CLASSIC + cases.FURTHER:
        paths = PATHS[make.__name__]
        coverage_row(make, lambda c, seed, n=paths: hy.estimate(c.model, c.horizon, paths=n, rng=seed), paths)
    for make in cases.STEADY:
        coverage_row(make, lambda c, seed: hy.steady_state(c.model, c.horizon, rng=seed), "steady state")


def precision() -> None:
    def run(case: cases.Case, seed: int) -> object:
        return hy.estimate(case.model, case.horizon, precision=0.003, rng=seed)

    # A call that ends at the million paths allowed says so, and its interval is held to the same test.
    warnings.filterwarnings("ignore", "After 1,000,000 paths", hy.IPAWarning)
    heading("With precision=0.003", "Model", "", "Exact", "Covered", "Std. error", "Zero width", "Estimators")
    for make in PRECISE:
        coverage_row(make, run, "")


def seconds_to_one_percent(run: Callable[[int], float], exact: float) -> float:
    """`run` gives a standard error for a seed. Time and variance are each a mean over three seeds."""
    run(0)
    began = time.process_time()
    variance = statistics.mean(run(seed) ** 2 for seed in (1, 2, 3))
    return (time.process_time() - began) / 3 * variance / (0.01 * exact) ** 2


def cost_row(make: Callable[[], cases.Case]) -> float:
    """Differences run on enough paths that their fixed costs, and the noise in their variance, are small."""
    case = make()
    paths = min(max(int(200_000 / case.horizon), 1000), 50_000)

    def error(seed: int, **options: object) -> float:
        return entry(hy.estimate(case.model, case.horizon, rng=seed, workers=1, **options)).stderr

    options = {"method": "finite-difference", "step": 0.01 * case.scale, "paths": paths}
    plain = seconds_to_one_percent(lambda seed: error(seed, **options), case.exact)
    auto = seconds_to_one_percent(error, case.exact)
    hand = ""
    if by_hand := BY_HAND.get(make):
        hand = f"{seconds_to_one_percent(lambda seed: scipy.stats.sem(by_hand(seed)), case.exact):.2g}"
    row(make.__name__, f"{plain:.2g}", f"{auto:.2g}", f"{plain / auto:.3g}", hand)
    return plain / auto


def cost() -> None:
    columns = ("Model", "Differences of 1%, s", "Default, s", "Times less", "Phantoms by hand, s")
    heading("Time to a standard error of 1%", *columns)
    for name, group in (("the first seven", cases.CLASSIC), ("the other seven", cases.FURTHER)):
        gains = [cost_row(make) for make in group]
        row(f"Geometric mean of {name}", "", "", f"{statistics.geometric_mean(gains):.3g}", "")


def free() -> None:
    heading("Where IPA is sound", "Model", "Paths", "IPA, ms", "Default over IPA", "Same bits")
    for name, automaton, horizon, paths in (
        ("queue", model("fluid_queue"), 1000, 1000),
        ("single server", model("single_server_queue"), 1000, 1000),
        ("neuron, with nothing random", model("neuron"), 1000, 1000),
        ("transfer line", model("transfer_line"), 1000, 1000),
        ("tandem 100", tandem_models.with_blocks(100), 1000, 100),
        ("tandem 1000", tandem_models.with_blocks(1000), 100, 100),
        ("queue, too small to probe", model("fluid_queue"), 10, 4),
    ):
        calls = [
            lambda a=automaton, h=horizon, n=paths, m=method: hy.estimate(
                a, h, paths=n, rng=1, workers=1, method=m
            )
            for method in ("ipa", "auto")
        ]
        plain, auto = (microseconds(call, repeats=3) for call in calls)
        is_same = calls[0]().to_pandas().equals(calls[1]().to_pandas())
        row(name, paths, f"{plain / 1000:.3g}", f"{auto / plain:.2f}", "yes" if is_same else "no")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (coverage, precision, cost, free)}
    for name in sys.argv[1:] or sections:
        sections[name]()
