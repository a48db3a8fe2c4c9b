"""Models with designs whose mean costs are known exactly. Each gives (model, horizon, designs, means)."""

import itertools

import numpy as np
import sympy as sp
from scipy.linalg import expm

import hyipa as hy
from hyipa import blocks


def drawn(name, cost, **draws):
    """A model whose cost is `cost(k, *draws)`, for an integer k."""
    model = hy.Automaton(name)
    k = model.parameter("k", 0, integer=True)
    model.cost("cost", final=cost(k, *(model.state(key, law) for key, law in draws.items())))
    return model


def numbered(count):
    return [{"k": k} for k in range(count)]


def _birth_death(births, deaths, rates, horizon):
    """The mean integral of `rates[state]` from state 0, by the exponential of the bordered generator."""
    size = len(rates)
    bordered = np.zeros((size + 1, size + 1))
    generator = np.diag(births, 1) + np.diag(deaths, -1)
    bordered[:size, :size] = generator - np.diag(generator.sum(axis=1))
    bordered[:size, size] = rates
    return expm(bordered * horizon)[0, size]


def servers():
    """M/M/c/K, with 10 numbers of servers and 10 of waiting places."""
    model = hy.Automaton("call centre")
    staff = model.parameter("servers", 1, (1, None), integer=True)
    places = model.parameter("places", 0, (0, None), integer=True)
    jobs = model.state("jobs")
    model.transition(rate=4, reset={jobs: sp.Min(jobs + 1, staff + places)})
    model.transition(rate=sp.Min(jobs, staff), reset={jobs: jobs - 1})
    model.cost("cost", rate=2 * staff + 0.4 * places + jobs + 20 * hy.indicator(jobs >= staff + places))

    def mean(servers, places):
        jobs = np.arange(servers + places + 1)
        rates = 2 * servers + 0.4 * places + jobs + 20 * (jobs == jobs[-1])
        return _birth_death(np.full(jobs[-1], 4), np.minimum(jobs[1:], servers), rates, 10)

    designs = [{"servers": c, "places": w} for c in range(1, 11) for w in range(10)]
    return model, 10, designs, np.array([mean(**design) for design in designs])


def buffers():
    """Two M/M/1/K queues, with 10 sizes each."""
    model, loads = hy.Automaton("two buffers"), {"a": 0.9, "b": 0.6}
    lost = room = 0
    for name, load in loads.items():
        size = model.parameter(name, 1, (1, None), integer=True)
        queue = blocks.Queue(model, f"queue {name}", hy.Exponential(rate=1), size=size)
        queue.receive(blocks.arrivals(model, f"source {name}", hy.Exponential(rate=load)))
        lost, room = lost + queue.lost, room + size
    model.cost("cost", final=lost + 0.4 * room)

    def mean(load, size):
        losses = load * (np.arange(size + 1) == size)
        return _birth_death(np.full(size, load), np.ones(size), losses, 20) + 0.4 * size

    designs = [dict(zip(loads, sizes, strict=True)) for sizes in itertools.product(range(1, 11), repeat=2)]
    means = [sum(mean(loads[name], size) for name, size in design.items()) for design in designs]
    return model, 20, designs, np.array(means)


def unrelated(count=100, spacing=0.05):
    """Evenly spaced means, with noises of variance 1 that are uncorrelated, so that common paths do not help."""

    def cost(k, angle):
        return spacing * k + sp.sqrt(2) * sp.cos((k + 1) * angle)

    model = drawn("unrelated", cost, angle=hy.Uniform(0, 2 * np.pi))
    return model, 1, numbered(count), spacing * np.arange(count)


def rare_failures(count=100, noise=0):
    """Each guard costs 0.1, and cuts by 40% the chance, at first 1 in 500, of a loss of 1000."""

    def cost(k, luck):
        scatter = noise * sp.cos(2 * sp.pi * (k + 1) * luck)
        return 0.1 * k + scatter + 1000 * hy.indicator(luck < 0.002 * 0.6**k)

    guards = np.arange(count)
    return (
        drawn("rare failures", cost, luck=hy.Uniform(0, 1)),
        1,
        numbered(count),
        0.1 * guards + 2 * 0.6**guards,
    )


def rare_failures_in_noise(count=100):
    """The same, under a small noise of each design's own, so that the first paths look decisive."""
    return rare_failures(count, noise=0.1)


def heavy_tail(count=100):
    """Insuring a share k / count of a Pareto loss with the mean 3, whose median is 1.6."""

    def cost(k, luck):
        share = k / count
        return (1 - share) * luck ** (-2 / 3) + 2 * share + share**2

    shares = np.arange(count) / count
    return drawn("heavy tail", cost, luck=hy.Uniform(0, 1)), 1, numbered(count), 3 - shares + shares**2
