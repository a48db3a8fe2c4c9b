"""Queues, a network and reactions, as a user would declare them."""

from __future__ import annotations

import hyipa as hy
from hyipa import blocks

ONWARD = {1: 0.5, 3: 0.3}
"""In the network, the chance of going so many stations further round the ring."""

# Gene, its bound form, mRNA, protein and dimer: each reaction's rate constant, reactants and changes.
SPECIES = {"gene": 10, "bound": 0, "rna": 0, "protein": 0, "dimer": 0}
REACTIONS = (
    (2.0, ["gene"], {"rna": 1}),
    (5.0, ["rna"], {"protein": 1}),
    (0.01, ["protein", "protein"], {"protein": -2, "dimer": 1}),
    (0.5, ["dimer"], {"protein": 2, "dimer": -1}),
    (0.02, ["gene", "dimer"], {"gene": -1, "dimer": -1, "bound": 1}),
    (1.0, ["bound"], {"gene": 1, "dimer": 1, "bound": -1}),
    (1.0, ["rna"], {"rna": -1}),
    (1.0, ["protein"], {"protein": -1}),
)


def station(servers: int, size: int | None, load: float) -> hy.Automaton:
    """M/M/c/K, with the gradient in the mean service time."""
    model = hy.Automaton("station")
    mean = model.parameter("mean", load * servers)
    queue = blocks.Queue(model, "queue", hy.Exponential(mean=mean), servers=servers, size=size)
    queue.receive(blocks.arrivals(model, "source", hy.Exponential(mean=1)))
    model.cost("sojourn", on={queue.leaves: queue.sojourn})
    model.cost("length", rate=queue.jobs)
    return model


def jackson(stations: int) -> hy.Automaton:
    """Every station has arrivals from outside, a load of 0.7, and its own mean service time as a parameter."""
    model = hy.Automaton("network")
    queues = [
        blocks.Queue(model, f"station{i}", hy.Exponential(mean=model.parameter(f"mean{i}", 0.7)))
        for i in range(stations)
    ]
    for i, queue in enumerate(queues):
        queue.receive(blocks.arrivals(model, f"source{i}", hy.Exponential(mean=5)))
        queue.route({queues[(i + ahead) % stations]: chance for ahead, chance in ONWARD.items()})
    model.cost("length", rate=sum(queue.jobs for queue in queues))
    return model


def reactions() -> hy.Automaton:
    """Each reaction is a timer that runs at its propensity, and each rate constant is a parameter."""
    model = hy.Automaton("reactions")
    counts = {name: model.state(name, initial) for name, initial in SPECIES.items()}
    for i, (constant, reactants, changes) in enumerate(REACTIONS):
        propensity = model.parameter(f"k{i}", constant)
        for place, name in enumerate(reactants):
            propensity *= counts[name] - reactants[:place].count(name)
        timer = model.timer(f"reaction{i}", rate=propensity, initial=hy.Exponential(mean=1))
        reset = {counts[name]: counts[name] + change for name, change in changes.items()}
        model.transition(on=timer, reset=reset, start={timer: hy.Exponential(mean=1)}, name=f"fires{i}")
    model.cost("dimers", rate=counts["dimer"])
    return model
