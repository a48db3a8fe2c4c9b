"""Queues with exponential times, each with the exact means of its costs from the forward equations of a chain.

A chain is given by `moves(state, values, time)`, which yields (rate, next state), and `rates(state, values, time)`.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg

import hyipa as hy
from hyipa import blocks


class Case(NamedTuple):
    model: hy.Automaton
    start: Any
    moves: Any
    rates: Any
    times: tuple = (0, 20)
    """From 0 to the horizon. The chain is homogeneous between them."""

    def means(self, values):
        states, index, pieces = [self.start], {self.start: 0}, list(itertools.pairwise(self.times))
        entries = []
        for state in states:
            for piece, (time, _) in enumerate(pieces):
                for rate, target in self.moves(state, values, time):
                    if rate > 0 and target not in index:
                        index[target] = len(states)
                        states.append(target)
                    entries += [(piece, index[state], index[target], rate)] if rate > 0 else []
        count, names = len(states), list(self.rates(self.start, values, 0))
        generators = np.zeros((len(pieces), count + len(names), count + len(names)))
        for piece, source, target, rate in entries:
            generators[piece, source, target] += rate
            generators[piece, source, source] -= rate
        law = np.eye(count + len(names))[0]
        for generator, (begin, end) in zip(generators, pieces, strict=True):
            generator[:count, count:] = [list(self.rates(each, values, begin).values()) for each in states]
            law = law @ linalg.expm(generator * (end - begin))
        return dict(zip(names, law[count:], strict=True))

    def slopes(self, values, name):
        value = values[name]
        low, high = (value, value + 1) if isinstance(value, int) else (value * 0.9999, value * 1.0001)
        below, above = (self.means(values | {name: end}) for end in (low, high))
        return {cost: (above[cost] - below[cost]) / (high - low) for cost in below}


def begin(**values):
    model = hy.Automaton()
    return model, *(model.parameter(name, x, integer=isinstance(x, int)) for name, x in values.items())


def erlang_a():
    """M/M/c/K+M."""
    values = {"arrival": 3.0, "service": 1.0, "impatience": 0.5, "servers": 3}
    model, arrival, service, impatience, servers = begin(**values)
    patience = hy.Exponential(rate=impatience)
    queue = blocks.Queue(model, "q", hy.Exponential(rate=service), servers=servers, size=8, patience=patience)
    queue.receive(blocks.arrivals(model, "source", rate=arrival))
    model.cost("waiting", rate=queue.waiting)
    model.cost("abandoned", final=queue.abandoned)

    def moves(n, v, time):
        yield v["arrival"] * (n < 8), n + 1
        yield v["service"] * min(n, v["servers"]) + v["impatience"] * max(n - v["servers"], 0), n - 1

    def rates(n, v, time):
        waiting = max(n - v["servers"], 0)
        return {"waiting": waiting, "abandoned": v["impatience"] * waiting}

    return Case(model, 0, moves, rates), values


def shifts():
    """Servers and arrivals follow a schedule, and jobs come in pairs. The state is (jobs, busy servers)."""
    values = {"arrival": 1.2, "service": 1.0, "impatience": 0.4}
    model, arrival, service, impatience = begin(**values)
    times, staff, loads = (0, 4, 8, 11, 15), (3, 1, 0, 2), (1, 1.5, 0.5, 1)
    servers, load = (model.signal(n, hy.Trace(times[:-1], x)) for n, x in (("staff", staff), ("load", loads)))
    options = {"servers": servers, "size": 7, "patience": hy.Exponential(rate=impatience)}
    queue = blocks.Queue(model, "q", hy.Exponential(rate=service), **options)
    queue.receive(blocks.arrivals(model, "source", rate=arrival * load, batch=2))
    model.cost("waiting", rate=queue.waiting)
    model.cost("lost", final=queue.lost)

    def busy_in(state, time):
        jobs, busy = state
        return min(jobs, max(staff[times.index(time)], busy))

    def moves(state, v, time):
        jobs, busy = state[0], busy_in(state, time)
        yield 1e7 * (busy != state[1]), (jobs, busy)
        yield v["arrival"] * loads[times.index(time)], (min(jobs + 2, 7), busy)
        yield v["service"] * busy, (jobs - 1, busy - 1)
        yield v["impatience"] * (jobs - busy), (jobs - 1, busy)

    def rates(state, v, time):
        lost = v["arrival"] * loads[times.index(time)] * max(state[0] - 5, 0)
        return {"waiting": state[0] - busy_in(state, time), "lost": lost}

    return Case(model, (0, 0), moves, rates, times), values


def classes():
    """Pre-emptive classes with their own service and patience, on servers that break down."""
    values = {"urgent": 0.8, "slow": 0.7, "impatience": 0.3, "failure": 0.2}
    model, urgent, slow, impatience, failure = begin(**values)
    servers = model.signal("up", hy.MarkovModulated([2, 1], [[-failure, failure], [1, -1]]))
    queue = blocks.Queue(model, "q", hy.Exponential(rate=2), servers=servers, size=5, preemptive=True)
    queue.receive(blocks.arrivals(model, "urgent", rate=urgent))
    own = {"service": hy.Exponential(rate=slow), "patience": hy.Exponential(rate=impatience)}
    queue.receive(blocks.arrivals(model, "routine", rate=1), priority=1, **own)
    model.cost("jobs", rate=queue.jobs)
    model.cost("routine", on={queue.leaves: hy.indicator(sp.Eq(queue.priority, 1))})

    def in_service(first, second, up):
        return min(first, up), min(second, max(up - first, 0))

    def moves(state, v, time):
        (first, second, up), busy = state, in_service(*state)
        yield v["urgent"] * (first + second < 5), (first + 1, second, up)
        yield first + second < 5, (first, second + 1, up)
        yield 2 * busy[0], (first - 1, second, up)
        yield v["slow"] * busy[1] + v["impatience"] * (second - busy[1]), (first, second - 1, up)
        yield v["failure"] if up == 2 else 1, (first, second, 3 - up)

    def rates(state, v, time):
        return {"jobs": state[0] + state[1], "routine": v["slow"] * in_service(*state)[1]}

    return Case(model, (0, 0, 2), moves, rates), values


def merge():
    """Two queues block on a third. The state is the three numbers of jobs, and who is held back, in order."""
    values = {"first": 1.5, "last": 1.1, "share": 0.7, "room": 2}
    model, first, last, share, room = begin(**values)
    a = blocks.Queue(model, "a", hy.Exponential(rate=first), size=3, servers=2)
    b = blocks.Queue(model, "b", hy.Exponential(rate=1), size=2)
    c = blocks.Queue(model, "c", hy.Exponential(rate=last), size=room)
    for name, queue, chance in (("to a", a, share), ("to b", b, 1)):
        queue.receive(blocks.arrivals(model, name, rate=0.8))
        queue.route({c: chance}, blocking=True)
    model.cost("blocked", rate=a.blocked)
    model.cost("served", final=b.served)

    def changed(jobs, **steps):
        return tuple(n + steps.get(name, 0) for n, name in zip(jobs, "abc", strict=True))

    def moves(state, v, time):
        jobs, held = state
        for name, n, size, servers, rate, chance in (
            ("a", jobs[0], 3, 2, v["first"], v["share"]),
            ("b", jobs[1], 2, 1, 1, 1),
        ):
            finishing = rate * (min(n, servers) - held.count(name))
            yield 0.8 * (n < size), (changed(jobs, **{name: 1}), held)
            yield finishing * (1 - chance), (changed(jobs, **{name: -1}), held)
            has_room = jobs[2] < v["room"]
            yield (
                finishing * chance,
                (changed(jobs, **{name: -1}, c=1), held) if has_room else (jobs, held + name),
            )
        yield v["last"] * (jobs[2] > 0), (changed(jobs, **{held[:1] or "c": -1}), held[1:])

    def rates(state, v, time):
        jobs, held = state
        passing = jobs[1] > 0 and jobs[2] < v["room"]
        return {"blocked": held.count("a"), "served": passing + v["last"] * held.startswith("b")}

    return Case(model, ((0, 0, 0), ""), moves, rates), values
