"""Spoils a simulated log as real ones are spoilt, and judges a replay of it against the engine's gradient."""

import warnings

import numpy as np
import pandas as pd

import hyipa as hy

ROUNDING = 1e-7
"""Relative to the largest derivative of a cost. A replay of an exact log agrees with the engine so far."""


def amounts(log):
    """The columns of real numbers."""
    return [name for name in log.columns[2:] if (log[name].dropna() % 1 != 0).any()]


def tick(log):
    """The power of ten nearest to a thirtieth of the mean time between instants."""
    return 10.0 ** round(np.log10(log["time"].max() / log["time"].nunique() / 30))


def with_initial_values(spoilt, log):
    """They belong in the first row, whichever that is."""
    spoilt = spoilt.reset_index(drop=True)
    for name in (name for name in log.columns if "initial" in name):
        spoilt[name] = np.where(spoilt.index == 0, log[name].iloc[0], np.nan)
    return spoilt


def rounded(log, rng):
    """The resolution is left to be inferred."""
    return log.assign(time=(log["time"] / tick(log)).round() * tick(log)), {}


def late(log, rng):
    """Each row is written up to a tick late, and the log is in order of writing."""
    times = log["time"] + rng.uniform(0, tick(log), len(log))
    return with_initial_values(log.assign(time=times).sort_values("time"), log), {"resolution": tick(log)}


def swapped(log, rng):
    """The times are rounded, and the rows that share one are shuffled."""
    shuffled = rounded(log, rng)[0].iloc[rng.permutation(len(log))].sort_values("time", kind="stable")
    return with_initial_values(shuffled, log), {"resolution": tick(log)}


def dropped(log, rng):
    return log.drop(index=rng.integers(1, len(log))), {}


def doubled(log, rng):
    row = rng.integers(len(log))
    return pd.concat([log.iloc[: row + 1], log.iloc[row:]]), {}


def noisy(log, rng):
    """Each measurement is off by up to a thousandth of its column's largest."""
    sizes = {name: 1e-3 * log[name].abs().max() for name in amounts(log)}
    noise = {name: log[name] + rng.uniform(-size, size, len(log)) for name, size in sizes.items()}
    known = {name: size for name, size in sizes.items() if name in log.attrs["measured"]}
    return log.assign(**noise), {"tolerance": known}


def midrun(log, rng):
    first = rng.integers(len(log) // 8, len(log) // 4)
    return log.iloc[first:], {}


SPOILS = (rounded, late, swapped, dropped, doubled, noisy, midrun)


def table(gradient):
    return np.array([list(row.values()) for row in gradient.values()])


class Trial:
    """One path of a model, to be spoilt in several ways."""

    def __init__(self, model, estimator, horizon, seed):
        self.model, self.estimator, self.horizon, self.seed = model, estimator, horizon, seed
        self.path = hy.simulate(model, horizon, rng=seed)
        self.log = self.path.to_pandas()
        self.log.attrs["measured"] = estimator._replayable(estimator._costs).shadow.amounts

    def judge(self, spoil):
        """(verdict, uncertainty relative to the gradient, the result or the refusal)."""
        log, options = spoil(self.log, np.random.default_rng(self.seed))
        try:
            with warnings.catch_warnings(action="ignore", category=hy.IPAWarning):
                result = self.estimator.run(log, self.horizon, **options)
                found, true = table(result.gradient), table(self.path.gradient)
                if any("change of the parameters" in each for each in result._cautions):
                    return "restarted", np.nan, result
                if result.start or spoil is midrun:
                    found, true = self.since(result, log, options, found, true)
        except hy.DataError as refusal:
            return "refused", np.nan, refusal
        scale, stated = np.abs(true).max(axis=1, keepdims=True), table(result.uncertainty)
        if (np.abs(found - true) <= stated + ROUNDING * (1 + scale)).all():
            return "within", (stated / np.where(scale, scale, np.inf)).max(), result
        return "warned" if result._cautions and not result.start else "off", np.nan, result

    def since(self, result, log, options, found, true):
        """Both gradients less their values soon after the start, which leaves out what came before the log."""
        start = max(result.start, log["time"].iloc[0])
        soon = start + 1e-3 * (self.horizon - start)
        early = self.estimator.run(log, soon, **options)
        whole = hy.simulate(self.model, soon, rng=self.seed)
        # A cost that is divided by the time weighs the part before the log differently at each horizon.
        kept = np.array([[not cost.final.has(hy.t)] for cost in self.model._declared.costs.values()])
        return kept * (found - table(early.gradient)), kept * (true - table(whole.gradient))
