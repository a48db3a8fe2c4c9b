"""Models whose long-run slope one path's sample derivative gets wrong. Each gives (model, horizon, d c/d p)."""

import math

import sympy as sp

import hyipa as hy
from hyipa import blocks


def ticking(model, every, name="clock"):
    clock = model.timer(name, initial=every)
    return model.transition(on=clock, start={clock: every})


def queue_of(model, arrivals, service, **options):
    queue = blocks.Queue(model, "q", service, **options)
    queue.receive(blocks.arrivals(model, "source", arrivals))
    return queue


def renewals():
    """One every 2p on average."""
    model = hy.Automaton()
    model.cost("c", on={ticking(model, model.parameter("p", 0.5) * hy.Uniform(1, 3)): 1})
    return model, 2e4, -1 / (2 * 0.5**2)


def availability():
    """Up for p on average, and down for 1: a share p / (1 + p)."""
    model = hy.Automaton()
    model.cost(
        "c", rate=model.signal("up", hy.OnOff(1, 0, on=hy.Exponential(mean=model.parameter("p", 3.0)), off=1))
    )
    return model, 1e5, 1 / 16


def sojourn():
    """A ratio: 1 / (1 - p) in M/M/1 with arrivals at rate p."""
    model = hy.Automaton()
    queue = queue_of(model, hy.Exponential(rate=model.parameter("p", 0.4)), hy.Exponential(rate=1))
    total, served = (
        model.cost("total", on={queue.leaves: queue.sojourn}),
        model.cost("n", on={queue.leaves: 1}),
    )
    model.cost("c", final=total / sp.Max(served, 1))
    return model, 1e5, 1 / 0.6**2


def erlang_loss():
    """A single server with no room to wait loses p / (1 + p) of the jobs, whatever the law of service."""
    model = hy.Automaton()
    busy, done = model.state("busy"), model.timer("done")
    comes = ticking(model, hy.Exponential(rate=1))
    model.cost("c", on={model.transition(on=comes, when=busy > 0.5): 1})
    service = model.parameter("p", 1.0) * hy.Uniform(0, 2)
    model.transition(on=comes, when=busy < 0.5, reset={busy: 1}, start={done: service})
    model.transition(on=done, reset={busy: 0})
    return model, 3e4, 1 / 4


def long_buffer():
    """Jobs in M/M/1/12, which is seldom full, in the mean service time."""
    model = hy.Automaton()
    queue = queue_of(model, hy.Exponential(rate=1), hy.Exponential(mean=model.parameter("p", 0.7)), size=12)
    model.cost("c", rate=queue.jobs)
    load = sp.Symbol("load")
    jobs = load / (1 - load) - 13 * load**13 / (1 - load**13)
    return model, 1e5, float(jobs.diff(load).subs(load, 0.7))


def rare_fines():
    """Among many events, an inspection every 200 finds a uniform reading above p."""
    model = hy.Automaton()
    limit = model.parameter("p", 0.5)
    fine = 200 * hy.indicator(hy.Uniform(0, 1) > limit)
    charges = {ticking(model, hy.Exponential(rate=1)): limit, ticking(model, 200, "inspection"): fine}
    model.cost("c", on=charges)
    return model, 1e5, 1 - 1


def retries():
    """An attempt takes 1 and fails with chance p, which adds a repair of 2."""
    model = hy.Automaton()
    attempt = 1 + 2 * hy.Bernoulli(model.parameter("p", 0.25))
    model.cost("c", on={ticking(model, attempt): 1})
    return model, 3e4, -2 / 1.5**2


def sawtooth():
    """A level rises at rate 1 and drops to 0 at p, so its mean is p / 2. A batch is 150 periods."""
    model = hy.Automaton()
    level = model.state("level")
    model.flow(level, 1)
    model.transition(when=level >= model.parameter("p", 2.0), reset={level: 0})
    model.cost("c", rate=level)
    return model, 1e4, 0.5


def shaken():
    """x' = -x + sin(p t) has the mean square 1 / (2 + 2 p^2). There is no event, and a batch is 30 periods."""
    model = hy.Automaton()
    x = model.state("x")
    model.flow(x, -x + sp.sin(model.parameter("p", 2.0) * hy.t))
    model.cost("c", rate=x**2)
    return model, 1000 * math.pi, -2 / 25


def duty_cycle():
    """On for 1 in every p, by the calendar."""
    model = hy.Automaton()
    model.cost("c", rate=hy.indicator(sp.Mod(hy.t, model.parameter("p", 4.0)) < 1))
    return model, 4e3, -1 / 16


def two_clocks():
    """Two streams of jobs, of which p quickens one: M/M/1 with the load (p + 0.3) / 2."""
    model = hy.Automaton()
    queue = queue_of(model, hy.Exponential(rate=model.parameter("p", 0.7)), hy.Exponential(rate=2))
    queue.receive(blocks.arrivals(model, "other", hy.Exponential(rate=0.3)))
    model.cost("c", rate=queue.jobs)
    return model, 4e4, 2.0


def backlog():
    """Renewals that only begin once a backlog is cleared, which takes half of the default warm-up."""
    model = hy.Automaton()
    clock = model.timer("clock", initial=1000)
    every = model.parameter("p", 0.5) * hy.Uniform(1, 3)
    model.cost("c", on={model.transition(on=clock, start={clock: every}): 1})
    return model, 2e4, -2.0


CASES = [renewals, availability, sojourn, backlog, sawtooth, shaken, duty_cycle, two_clocks]
CASES += [erlang_loss, long_buffer, rare_fines, retries]
