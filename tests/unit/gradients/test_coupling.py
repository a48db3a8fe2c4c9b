"""The coupled lowering has the model's own law, and keeps two runs in step."""

import math

import numpy as np
import pytest
import sympy as sp

import exact_gradients as cases
import hyipa as hy
from hyipa import blocks
from hyipa.calculus.coupling import TICK_PERIOD, memoryless_timers
from hyipa.calculus.variants import coupled
from hyipa.runtime.arguments import prepare
from hyipa.runtime.running import run_paths


def job_of(model, horizon, period=None):
    job = prepare(model, horizon, 1, None, None, [], 1e-14, 10**6)
    return job if period is None else job.variant(coupled, {TICK_PERIOD: period})


def tangle():
    """Batches drawn in one instant, a shared draw, instances with loads, a chain, and a draw at a root."""
    model = hy.Automaton()
    rate = model.signal("rate", hy.MarkovModulated([0.5, 2], [[-1, 1], [2, -2]]))
    queue = blocks.Queue(model, "queue", hy.Gamma(2, 0.2), servers=2, size=4, rate=rate)
    source = cases.poisson_source(model, 1)
    for _ in range(2):
        queue.receive(source)
    wear = model.state("wear")
    model.flow(wear, queue.jobs)
    mends = model.transition(when=wear >= 3, reset={wear: hy.Uniform(0, 2)})
    model.cost("sojourn", on={queue.leaves: queue.sojourn})
    model.cost("lost", final=queue.lost**2)
    model.cost("mends", on={mends: hy.Bernoulli(0.3)}, final=wear)
    return model, 12


def servers():
    model = hy.Automaton()
    queue = blocks.Queue(
        model, "queue", 2 * hy.Exponential(rate=3), servers=3, initial=5, rate=1 + sp.sin(hy.t) / 2
    )
    queue.receive(cases.poisson_source(model, 3))
    queue.route({queue: 0.25})
    model.cost("area", rate=queue.jobs)
    model.cost("served", final=queue.served**2)
    return model, 6


@pytest.mark.parametrize("make", [tangle, servers])
def test_the_law_is_the_model_s_own(make):
    model, horizon = make()
    plain = run_paths(job_of(model, horizon), 0, 3000).costs
    for period in (math.inf, 0.7):
        other = run_paths(job_of(model, horizon, period), 0, 3000).costs
        error = np.sqrt((plain.var(axis=0) + other.var(axis=0)) / 3000)
        assert (np.abs(plain.mean(axis=0) - other.mean(axis=0)) < 4 * error).all()
        assert np.allclose(plain.std(axis=0), other.std(axis=0), rtol=0.15)


def test_ticks_bring_reactions_back_in_step():
    case = cases.gene()

    def variance(job):
        (decay,) = (symbol for symbol in job.settings if symbol.name == "theta")
        low, high = (run_paths(job.at(decay, value), 0, 150).costs for value in (0.24, 0.26))
        return (high - low).var()

    assert variance(job_of(case.model, 30, 0.2)) < variance(job_of(case.model, 30)) / 2.5


def test_a_timer_is_not_drawn_again_if_its_draw_is_known_or_has_memory():
    model = hy.Automaton()
    names = ("plain", "read", "shifted", "mixed")
    timers = {
        name: model.timer(name, initial=hy.Exponential(mean=1) + (name == "shifted") * 1) for name in names
    }
    model.transition(on=timers["plain"], start={timers["plain"]: hy.Exponential(rate=2), timers["mixed"]: 1})
    model.cost("cost", rate=timers["read"])
    found = memoryless_timers(job_of(model, 1).program.core)
    assert [timer.origin.label for timer in found] == ["timer 'plain'"]
