"""Models with many like members, in rows, rings and stars."""

import sympy as sp

import hyipa as hy
from hyipa import blocks


def _rate(low=0.6):
    return hy.Jumps(hy.Uniform(low, 1.6), every=hy.Exponential(mean=5))


def tandem(count):
    model = hy.Automaton("tandem")
    flow, levels = model.signal("alpha", _rate(0)), []
    for i in range(count):
        beta = model.signal(f"beta{i}", _rate())
        size = model.parameter(f"size{i}", 2 + i / 8)
        buffer = blocks.Buffer(model, f"stage{i}", flow, beta, size)
        flow = buffer.outflow
        levels.append(buffer.level)
    model.cost("work", rate=sp.Add(*levels))
    return model


def tanks(count, ring=False):
    """With no components. Each drains into the next."""
    model = hy.Automaton("tanks")
    k, levels = model.parameter("k", 0.5), [model.state(f"x{i}", 1) for i in range(count)]
    for i, x in enumerate(levels):
        model.flow(x, k * (sp.sqrt(levels[i - 1]) if i or ring else 1) - k * sp.sqrt(x))
    model.cost("stored", rate=sp.Add(*levels))
    return model


def heaters(names, power=lambda i: 2):
    """Each room has a thermostat."""
    model, rooms = hy.Automaton("heaters"), []
    for i, name in enumerate(names):
        room = model.component(name)
        x, top, bottom = room.state("x", 19), room.parameter("top", 21), room.constant("bottom", 18)
        off, on = room.mode("off", {x: -1}), room.mode("on", {x: power(i)})
        room.transition(off, on, when=x <= bottom, name="lights")
        room.transition(on, off, when=x >= top, name="rests")
        rooms.append(x)
    model.cost("warmth", rate=sp.Add(*rooms))
    return model
