"""Random networks with every option of `blocks.Queue`, declared in hyipa and run by the plain simulator."""

import functools
import itertools
import math

import numpy as np

import hyipa as hy
from hyipa import blocks
from plain_queues import Network, Node

HORIZON = 40.0
PARAMETERS = {"work": 1.0, "patience": 1.0, "gaps": 1.0}
"""Each scales all the times of its kind."""


def times(rng, mean):
    return rng.exponential(mean, 400).tolist()


def steps(rng, levels):
    return [0.0, *np.sort(rng.uniform(0, HORIZON, 11)).tolist()], rng.choice(levels, 12).tolist()


def random_network(seed, count):
    rng = np.random.default_rng(seed)

    def maybe(chance, value):
        return value if rng.random() < chance else None

    def source():
        return {
            "gaps": times(rng, 3),
            "batches": maybe(0.4, rng.integers(0, 4, 400).tolist()),
            "priority": int(rng.integers(-1, 3)),
            "service": maybe(0.4, times(rng, 1.5)),
            "patience": maybe(0.3, times(rng, 1)),
        }

    def node():
        return {
            "service": times(rng, 1.2),
            "patience": maybe(0.6, times(rng, 3)),
            "servers": maybe(0.5, steps(rng, [0, 1, 2, 3])) or int(rng.integers(1, 4)),
            "speeds": maybe(0.4, steps(rng, [0, 1, 1.5])),
            "size": maybe(0.8, int(rng.integers(2, 7))),
            "initial": int(rng.integers(0, 3)),
            "preemptive": bool(rng.random() < 0.6),
            "blocking": bool(rng.random() < 0.7),
            "following": maybe(0.8, int(rng.integers(count))),
            "sources": [source() for _ in range(rng.integers(0, 4))],
        }

    return [node() for _ in range(count)]


def declare(network):
    model = hy.Automaton()
    scales = {name: model.parameter(name, value) for name, value in PARAMETERS.items()}

    def listed(values, scale):
        return values and scales[scale] * hy.Sequence(values)

    queues = []
    for i, node in enumerate(network):
        servers, speeds = node["servers"], node["speeds"]
        queue = blocks.Queue(
            model,
            f"q{i}",
            listed(node["service"], "work"),
            servers=servers if isinstance(servers, int) else model.signal(f"servers{i}", hy.Trace(*servers)),
            rate=model.signal(f"speed{i}", hy.Trace(*speeds)) if speeds else 1,
            patience=listed(node["patience"], "patience"),
            **{option: node[option] for option in ("size", "initial", "preemptive")},
        )
        queues.append(queue)
    # Routes come first, so that priorities must reach queues that were already joined up.
    for queue, node in zip(queues, network, strict=True):
        if node["following"] is not None:
            queue.route({queues[node["following"]]: 1}, blocking=node["blocking"])
    for i, (queue, node) in enumerate(zip(queues, network, strict=True)):
        for k, source in enumerate(node["sources"]):
            batch = hy.Sequence(source["batches"]) if source["batches"] else 1
            queue.receive(
                blocks.arrivals(model, f"s{i}{k}", listed(source["gaps"], "gaps"), batch=batch),
                priority=source["priority"],
                service=listed(source["service"], "work"),
                patience=listed(source["patience"], "patience"),
            )
    for i, queue in enumerate(queues):
        for count in ("jobs", "waiting", "blocked"):
            model.cost(f"{i} {count}", rate=getattr(queue, count))
        model.cost(f"{i} lost", final=queue.lost)
        weight = 1 + queue.priority**2
        for event in ("starts", "leaves", "abandons"):
            model.cost(f"{i} {event}", on={getattr(queue, event): weight})
            model.cost(f"{i} {event} wait", on={getattr(queue, event): weight * queue.wait})
        model.cost(f"{i} leaves sojourn", on={queue.leaves: weight * queue.sojourn})
    return model


def plain_costs(network, scales):
    def listed(values, scale):
        return values and (scales[scale] * value for value in values).__next__

    nodes = [Node(listed(each["service"], "work")) for each in network]
    plain, agenda = Network(nodes), []
    for node, each in zip(nodes, network, strict=True):
        node.patience = listed(each["patience"], "patience") or node.patience
        node.size, node.preemptive, node.blocking = (
            each["size"] or math.inf,
            each["preemptive"],
            each["blocking"],
        )
        if each["following"] is not None:
            node.following = itertools.repeat(nodes[each["following"]]).__next__
        servers = ([0.0], [each["servers"]]) if isinstance(each["servers"], int) else each["servers"]
        for name, schedule in (("servers", servers), ("speed", each["speeds"] or ([], []))):
            agenda += [
                (time, functools.partial(setattr, node, name, x)) for time, x in zip(*schedule, strict=True)
            ]
        agenda += [(0.0, functools.partial(plain.admit, node))] * each["initial"]
        for source in each["sources"]:
            own = listed(source["service"], "work"), listed(source["patience"], "patience")
            admit = functools.partial(plain.admit, node, source["priority"], *own)
            arrivals = scales["gaps"] * np.cumsum(source["gaps"])
            agenda += [
                (time, admit) for time in np.repeat(arrivals, source["batches"] or 1) if time < HORIZON
            ]
    for time, due in itertools.groupby(sorted(agenda, key=lambda each: each[0]), key=lambda each: each[0]):
        plain.run_until(time)
        for _, act in due:
            act()
    plain.run_until(HORIZON)
    return {f"{i} {name}": total for i, node in enumerate(nodes) for name, total in node.totals.items()}


def compare(seed, count):
    """Asserts that costs and sample derivatives agree, and returns the costs."""
    network = random_network(seed, count)
    path = hy.simulate(declare(network), HORIZON)

    def plain(**moved):
        costs = plain_costs(network, PARAMETERS | moved)
        return np.array([costs.get(name, 0) for name in path.costs])

    np.testing.assert_allclose(list(path.costs.values()), plain(), rtol=1e-9, atol=1e-9)
    for name in PARAMETERS:
        slopes = (plain(**{name: 1 + 1e-7}) - plain(**{name: 1 - 1e-7})) / 2e-7
        np.testing.assert_allclose(
            [row[name] for row in path.gradient.values()], slopes, rtol=1e-5, atol=1e-4
        )
    return path.costs
