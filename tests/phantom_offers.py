"""Asks the phantom estimator alone for its offers, and holds them against exact values."""

import numpy as np
import pytest

from hyipa.gradients import phantoms
from hyipa.gradients.offers import Wanted
from hyipa.runtime.arguments import prepare
from hyipa.sampling.runs import runner


def offers(model, horizon, paths=2000):
    job = prepare(model, horizon, 1, None, None, None, 1e-14, 10**9)
    costs = dict.fromkeys(job.wrt, np.arange(len(job.program.core.costs)))
    found = phantoms.offers(Wanted(job, paths, costs, runner(1, None), 10.0))
    return {parameter.name: offer for parameter, offer in found.items()}


def assert_estimates(offer, *exact):
    for entry, predicted, value in zip(offer.deliver(), offer.errors, exact, strict=True):
        assert entry.method == "phantoms"
        assert abs(entry.mean - value) <= 4 * entry.stderr + 1e-9
        assert entry.stderr < 0.05 * abs(value)
        assert entry.stderr == pytest.approx(predicted, rel=0.6, abs=1e-9)


def slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5
