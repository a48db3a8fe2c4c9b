"""Models with many like members, in rows, rings and stars."""

import networkx as nx
import sympy as sp

import hyipa as hy
from hyipa import blocks


def _rate(low=0.6):
    return hy.Jumps(hy.Uniform(low, 1.6), every=hy.Exponential(mean=5))


def tandem(count, service=None, unlimited=()):
    model = hy.Automaton("tandem")
    flow, losses = model.signal("alpha", _rate(0)), []
    for i in range(count):
        beta = model.signal(f"beta{i}", _rate()) if service is None else service(i)
        size = None if i in unlimited else model.parameter(f"size{i}", 2 + i / 8)
        buffer = blocks.Buffer(model, f"stage{i}", flow, beta, size)
        flow = buffer.outflow
        losses.append(buffer.overflow)
    model.cost("loss", rate=sp.Add(*losses))
    return model


def tanks(count, ring=False):
    """With no components. Each drains into the next."""
    model = hy.Automaton("tanks")
    k, levels = model.parameter("k", 0.5), [model.state(f"x{i}", 1) for i in range(count)]
    for i, x in enumerate(levels):
        model.flow(x, k * (sp.sqrt(levels[i - 1]) if i or ring else 1) - k * sp.sqrt(x))
    model.cost("stored", rate=sp.Add(*levels))
    return model


def heaters(names, low=lambda i: 18, power=lambda i: 2, shared=False):
    """Each room has a thermostat. With `shared`, the cost is the square of their total."""
    model, rooms = hy.Automaton("heaters"), []
    for i, name in enumerate(names):
        room = model.component(name)
        x, top, bottom = room.state("x", 19), room.parameter("top", 21), room.constant("bottom", low(i))
        off, on = room.mode("off", {x: -1}), room.mode("on", {x: power(i)})
        room.transition(off, on, when=x <= bottom, name="lights")
        room.transition(on, off, when=x >= top, name="rests")
        rooms.append(x)
    model.cost("warmth", rate=sp.Add(*rooms) ** (2 if shared else 1))
    return model


def sources(count):
    """All feed one buffer, and each adds a fixed 1 to its inflow, so the rules hold their number."""
    model, total = hy.Automaton("sources"), 0
    x, size = model.state("x"), model.parameter("size", 5)
    for i in range(count):
        source = model.component(f"source{i}")
        off, on = source.mode("off"), source.mode("on")
        wait = source.timer("wait", initial=hy.Exponential(mean=1))
        source.transition(off, on, on=wait, start={wait: source.parameter("burst", 1)}, name="begins")
        source.transition(on, off, on=wait, start={wait: hy.Exponential(mean=1)}, name="ends")
        total += source.output("rate", {on: 2})
    model.flow(x, total)
    model.transition(when=x >= size, reset={x: 0}, name="ships")
    model.cost("stock", rate=x)
    return model


def line(count):
    model = hy.Automaton("line")
    life = {"up": hy.Exponential(mean=10), "down": hy.Exponential(mean=1)}
    machines = [blocks.Machine(model, f"m{i}", 1, **life) for i in range(count + 1)]
    sizes = [model.parameter(f"size{i}", 2) for i in range(1, count + 1)]
    buffers = blocks.line(model, "b", [each.capacity for each in machines], sizes)
    model.cost("output", rate=buffers[-1].outflow)
    return model


def path_network(count):
    model, graph = hy.Automaton("network"), nx.path_graph(count, nx.DiGraph)
    for node in graph:
        graph.nodes[node].update(service=1 + node / 16, size=model.parameter(f"size{node}", 2))
    graph.nodes[0]["inflow"] = model.signal("alpha", _rate(0))
    model.cost("work", rate=sp.Add(*(each.level for each in blocks.fluid_network(model, graph).values())))
    return model
