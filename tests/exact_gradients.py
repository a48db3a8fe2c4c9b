"""Models on which plain IPA is wrong, each with the exact derivative of the mean of "cost" in "theta".

The answers come from closed forms, renewal arguments, and the forward equations of Markov chains.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import integrate, linalg, stats

import hyipa as hy
from hyipa import blocks


class Case(NamedTuple):
    model: hy.Automaton
    horizon: float
    exact: float
    scale: float
    """What a change of the parameter is measured against: its value, unless it is a level."""


def derivative(function, at):
    step = 1e-4 * abs(at)
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def births_and_deaths(births, deaths):
    moves = np.diag(births, 1) + np.diag(deaths, -1)
    return moves - np.diag(moves.sum(axis=1))


def with_cost(generator, rates):
    """A generator with one more column, in which its exponential adds up a cost."""
    return np.pad(np.column_stack([generator, rates]), ((0, 1), (0, 0)))


def poisson_source(model, rate, name="source"):
    return blocks.arrivals(model, name, hy.Exponential(rate=rate))


def reaction(model, name, rate, change):
    clock = model.timer(f"{name} clock", rate=rate, initial=hy.Exponential(mean=1))
    return model.transition(on=clock, reset=change, start={clock: hy.Exponential(mean=1)}, name=name)


def begin(name, value):
    model = hy.Automaton(name)
    return model, model.parameter("theta", value)


def finite_queue(horizon=100):
    """Jobs lost by M/M/1/5, in the service rate."""
    model, rate = begin("finite queue", 1.0)
    queue = blocks.Queue(model, "queue", hy.Exponential(rate=rate), size=5)
    queue.receive(poisson_source(model, 0.9))
    model.cost("cost", final=queue.lost)

    def lost(mu):
        generator = with_cost(births_and_deaths([0.9] * 5, [mu] * 5), 0.9 * (np.arange(6) == 5))
        return linalg.expm(horizon * generator)[0, -1]

    return Case(model, horizon, derivative(lost, 1.0), 1.0)


def finite_queue_long():
    return finite_queue(1000)


def gene():
    """Protein at the end, in the rate at which its messenger decays (Anderson, 2012)."""
    model, decay = begin("gene", 0.25)
    rna, protein = model.state("rna"), model.state("protein")
    reaction(model, "transcription", 2, {rna: rna + 1})
    reaction(model, "translation", 10 * rna, {protein: protein + 1})
    reaction(model, "rna decay", decay * rna, {rna: rna - 1})
    reaction(model, "protein decay", protein, {protein: protein - 1})
    model.cost("cost", final=protein)

    def mean(k):
        return 20 / k * (1 - math.exp(-30) - (math.exp(-30 * k) - math.exp(-30)) / (1 - k))

    return Case(model, 30, derivative(mean, 0.25), 0.25)


def shifts():
    """The area under a queue whose server works for theta hours in every 10."""
    model, hours = begin("shifts", 6.0)
    queue = blocks.Queue(
        model, "queue", hy.Exponential(mean=0.3), rate=hy.indicator(sp.Mod(hy.t, 10) < hours)
    )
    queue.receive(poisson_source(model, 1))
    model.cost("cost", rate=queue.jobs)
    working, resting = (
        with_cost(births_and_deaths([1] * 70, [mu] * 70), np.arange(71)) for mu in (1 / 0.3, 0)
    )

    def area(on):
        day = linalg.expm(on * working) @ linalg.expm((10 - on) * resting)
        return np.linalg.matrix_power(day, 5)[0, -1]

    return Case(model, 50, derivative(area, 6.0), 6.0)


def chain_at_a_date():
    """The value of a chain of three states at t = 3, in one of its rates."""

    def generator(rate):
        return [[-rate - 1, rate, 1], [1, -1, 0], [2, 0, -2]]

    model, rate = begin("chain", 1.0)
    model.cost("cost", final=model.signal("value", hy.MarkovModulated([0, 1, 5], generator(rate))))
    return Case(
        model, 3, derivative(lambda r: linalg.expm(3 * np.array(generator(r)))[0] @ [0, 1, 5], 1.0), 1.0
    )


def threshold(at=293.0):
    """A chance, in a level whose value says nothing of its scale."""
    model, level = begin("threshold", at)
    reading = model.state("reading", hy.Normal(at, 0.1))
    model.cost("cost", final=level - at + hy.indicator(reading > level) / 2)
    return Case(model, 1, 1 - stats.norm.pdf(0, scale=0.1) / 2, 0.1)


def overflows():
    """How many of 20 fills, each uniform between 1 and 2, overflow a tank of size theta."""
    model, size = begin("overflows", 1.4)
    level = model.state("level")
    fill, day = model.timer("fill", initial=hy.Uniform(1, 2)), model.timer("day", initial=3)
    filling, full, idle = model.mode("filling", {level: 1}), model.mode("full"), model.mode("idle")
    model.cost("cost", on={model.transition(filling, full, when=level >= size): 1})
    model.transition([filling, full], idle, on=fill, reset={level: 0})
    model.transition(idle, filling, on=day, start={day: 3, fill: hy.Uniform(1, 2)})
    return Case(model, 59.5, -20.0, 1.4)


def age_replacement():
    """The first part is replaced at age theta for 1, or for 5 if it fails before."""
    model, age = begin("age replacement", 0.8)
    fails = model.transition(on=model.timer("life", initial=hy.Weibull(2.5)), stop=True)
    planned = model.transition(on=model.timer("plan", initial=age), stop=True)
    model.cost("cost", on={fails: 5, planned: 1})
    return Case(model, 10, 4 * stats.weibull_min.pdf(0.8, 2.5), 0.8)


def renewals():
    """How many gamma lifetimes of shape 3 end by t = 20, in their scale."""
    model, scale = begin("renewals", 0.5)
    model.cost("cost", on={blocks.arrivals(model, "parts", hy.Gamma(3, scale)): 1})
    shapes = 3 * np.arange(1, 100)
    return Case(model, 20, derivative(lambda s: stats.gamma.cdf(20, shapes, scale=s).sum(), 0.5), 0.5)


def outbreak():
    """How many of 12 people an epidemic from one case has reached by t = 4, in the rate of infection."""
    model, contact = begin("outbreak", 0.2)
    healthy, ill = model.state("healthy", 11), model.state("ill", 1)
    reaction(model, "infection", contact * healthy * ill, {healthy: healthy - 1, ill: ill + 1})
    reaction(model, "recovery", ill, {ill: ill - 1})
    model.cost("cost", final=12 - healthy)
    states = [(s, i) for s in range(12) for i in range(13 - s)]

    def reached(beta):
        moves = np.zeros((len(states), len(states)))
        for row, (s, i) in enumerate(states):
            for target, rate in (((s - 1, i + 1), beta * s * i), ((s, i - 1), i)):
                if rate:
                    moves[row, states.index(target)] = rate
        chances = linalg.expm(4 * (moves - np.diag(moves.sum(axis=1))))[states.index((11, 1))]
        return chances @ [12 - s for s, _ in states]

    return Case(model, 4, derivative(reached, 0.2), 0.2)


def rare_breach():
    """A cost that rises with a dyke's height, and a fine in the 2% of years in which a flood tops it."""
    model, height = begin("rare breach", 3.0)
    flood, price = model.state("flood", hy.Exponential(mean=0.75)), model.state("price", hy.Uniform(0.5, 1.5))
    model.cost("cost", final=price * height + 100 * hy.indicator(flood > height))
    return Case(model, 1, 1 - 100 * math.exp(-4) / 0.75, 3.0)


def root_of_excess():
    """The sample derivative is unbiased, but its variance is infinite."""
    model, level = begin("root of excess", 0.5)
    draw = model.state("draw", hy.Uniform())
    model.cost("cost", final=sp.Piecewise(((draw - level) ** 0.2, draw > level), (0, True)))
    return Case(model, 1, -(0.5**0.2), 0.5)


def rush_hour():
    """Calls lost by two lines, at a rate that rises and falls, in the height of its peak."""
    model, peak = begin("rush hour", 2.0)
    lines = blocks.Queue(model, "lines", hy.Exponential(mean=1), servers=2, size=2)
    lines.receive(reaction(model, "calls", 1 + peak * sp.sin(sp.pi * hy.t / 8) ** 2, {}))
    model.cost("cost", final=lines.lost)

    def lost(height):
        def forward(t, chances):
            rate = 1 + height * math.sin(math.pi * t / 8) ** 2
            return chances @ with_cost(births_and_deaths([rate] * 2, [1, 2]), [0, 0, rate])

        return integrate.solve_ivp(forward, (0, 8), [1, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[-1, -1]

    return Case(model, 8, derivative(lost, 2.0), 2.0)


def late_jobs():
    """How many of the first 10 jobs of M/D/infinity, with a random set-up, take more than theta."""
    model, deadline = begin("late jobs", 1.5)
    shop = blocks.Queue(model, "shop", 0.5 + hy.LogNormal(0, 0.5), servers=math.inf)
    shop.receive(poisson_source(model, 1), when=shop.jobs + shop.served < 10)
    model.cost("cost", on={shop.leaves: hy.indicator(shop.sojourn > deadline)})
    return Case(model, 60, -10 * stats.lognorm.pdf(1.0, 0.5), 1.5)


def reorder():
    """(s, S) inventory in S - s. A cycle lasts 1 + theta days in the mean."""
    model, gap = begin("reorder", 2.0)
    stock, day = model.state("stock", 1 + gap), model.timer("day", initial=1)
    sale = model.transition(on=day, reset={stock: stock - hy.Exponential(mean=1)}, start={day: 1})
    order = model.transition(on=sale, when=stock < 1, reset={stock: 1 + gap})
    model.cost("cost", rate=stock, on={order: 10 + 4 * sp.Max(-stock, 0)})
    return Case(model, 1e5, derivative(lambda g: (11 + 4 / math.e + 2 * g + g * g / 2) / (1 + g), 2.0), 2.0)


def preemption():
    """Jobs of low priority present, in their mean service time."""
    model, mean = begin("preemption", 0.4)
    urgent = blocks.Queue(model, "urgent", hy.Exponential(mean=0.3))
    other = blocks.Queue(model, "other", hy.Exponential(mean=mean), rate=hy.indicator(sp.Eq(urgent.jobs, 0)))
    urgent.receive(poisson_source(model, 1, "urgent source"))
    other.receive(poisson_source(model, 1))
    model.cost("cost", rate=other.jobs)
    return Case(model, 3e5, derivative(lambda s: (s + (0.3**2 + s**2) / (0.7 - s)) / 0.7, 0.4), 0.4)


def throughput():
    """Two machines with blocking, in the first one's mean time, which stretches the whole path."""
    model, mean = begin("throughput", 1.0)
    net = blocks.PetriNet(model, "line")
    first, second, room = net.place("first", 1), net.place("second", 1), net.place("room", 2)
    made, stored = net.place("made"), net.place("stored")
    net.transition("makes", first, made, delay=hy.Exponential(mean=mean))
    net.transition("stores", [made, room], [stored, first])
    finishes = net.transition("finishes", [stored, second], [second, room], delay=hy.Exponential(mean=1))
    model.cost("cost", on={finishes: 1})
    return Case(model, 1e5, derivative(lambda m: 1 - 1 / sum(m**-k for k in range(4)), 1.0), 1.0)


def arrival_rate():
    """Jobs in M/M/1, whose sample derivative grows with time."""
    model, rate = begin("arrival rate", 0.5)
    queue = blocks.Queue(model, "queue", hy.Exponential(rate=1))
    queue.receive(poisson_source(model, rate))
    model.cost("cost", rate=queue.jobs)
    return Case(model, 2e5, 1 / (1 - 0.5) ** 2, 0.5)


def dosing():
    """The mean amount of a drug is dose / (k interval). Nothing is random."""
    model, interval = begin("dosing", 12.0)
    amount = model.state("amount")
    dose, uptake = model.timer("dose", initial=0), model.timer("uptake", concurrent=True)
    model.flow(amount, -amount / 10)
    model.transition(on=dose, start={dose: interval, uptake: 13})
    model.transition(on=uptake, reset={amount: amount + 100})
    model.cost("cost", rate=amount)
    return Case(model, 1e5, -1000 / 12**2, 12.0)


def baulking():
    """Jobs present, in the chance of joining a long queue."""
    model, chance = begin("baulking", 0.5)
    queue, joins = blocks.Queue(model, "queue", hy.Exponential(rate=1)), model.state("joins")
    willing = sp.Piecewise((1, queue.jobs < 3), (chance, queue.jobs < 7), (0, True))
    decides = model.transition(on=poisson_source(model, 1.2), reset={joins: hy.Bernoulli(willing)})
    queue.receive(decides, sp.Eq(joins, 1))
    model.cost("cost", rate=queue.jobs)

    def mean(p):
        return np.average(np.arange(8), weights=np.cumprod([1, *[1.2] * 3, *[1.2 * p] * 4]))

    return Case(model, 2e5, derivative(mean, 0.5), 0.5)


CLASSIC = [finite_queue, finite_queue_long, gene, shifts, chain_at_a_date, threshold, overflows]
FURTHER = [age_replacement, renewals, outbreak, rare_breach, root_of_excess, rush_hour, late_jobs]
STEADY = [reorder, preemption, throughput, arrival_rate, dosing, baulking]
