"""Means and gradients of one network of queues, from hyipa's default estimators and from differences of Ciw's runs.

python benchmarks/with_ciw.py [RUNS]

Jobs pass a desk, a bench and a dock. The desk has two classes with their own patience, a rush and batches, and it is
blocked when the bench is full. At the bench, urgent jobs interrupt others. The dock has shifts and breakdowns.
"""

import sys
import time

import ciw
import numpy as np
import sympy as sp

import hyipa as hy
from hyipa import blocks
from timing import heading, row

HORIZON = 30
VALUES = {"load": 1.0, "bench time": 1.4, "patience": 3.0, "clerks": 2}
SHIFTS, RUSH, CREWS = [0, 10, 20], [0.4, 1.2, 0.6], [1, 3, 2]
COSTS = ["jobs at the desk", "jobs at the bench", "jobs at the dock", "urgent waits", "abandoned", "lost"]
STEP = 0.1
"""Ciw's differences reach this share of a parameter to either side."""


def declare():
    model = hy.Automaton("desk, bench and dock")
    load, bench_time, patience, clerks = (
        model.parameter(name, value, integer=isinstance(value, int)) for name, value in VALUES.items()
    )
    rush, crew = model.signal("rush", hy.Trace(SHIFTS, RUSH)), model.signal("crew", hy.Trace(SHIFTS, CREWS))
    power = model.signal("power", hy.OnOff(1, 0, on=hy.Exponential(mean=8), off=hy.Uniform(0.5, 2)))
    desk = blocks.Queue(
        model, "desk", hy.Gamma(2, 0.5), servers=clerks, size=6, patience=hy.Weibull(2, patience)
    )
    bench = blocks.Queue(
        model, "bench", bench_time * hy.Uniform(0.2, 1.8), servers=2, size=3, preemptive=True
    )
    dock = blocks.Queue(model, "dock", hy.LogNormal(-0.2, 0.5), servers=crew * power, preemptive=True)
    urgent = blocks.arrivals(model, "urgent", rate=load * rush)
    routine = blocks.arrivals(model, "routine", hy.Exponential(rate=load / 2), batch=hy.Choice([1, 2, 3]))
    desk.receive(urgent, service=hy.Exponential(mean=0.6), patience=hy.Uniform(0.5, 2))
    desk.receive(routine, priority=1)
    desk.route({bench: 0.8}, blocking=True)
    dock.receive(bench.leaves)
    for name, queue in zip(COSTS, (desk, bench, dock), strict=False):
        model.cost(name, rate=queue.jobs)
    model.cost("urgent waits", on={desk.leaves: desk.wait * hy.indicator(sp.Eq(desk.priority, 0))})
    model.cost("abandoned", final=desk.abandoned)
    model.cost("lost", final=desk.lost)
    return model


def dock_schedule(rng):
    """Ciw has no breakdowns, so each run draws them into its schedule."""
    switches = np.cumsum(np.column_stack([rng.exponential(8, 60), rng.uniform(0.5, 2, 60)]))
    begins = np.union1d(SHIFTS, switches[switches < HORIZON])
    crews = np.array(CREWS)[np.searchsorted(SHIFTS, begins, side="right") - 1]
    is_on = np.searchsorted(switches, begins, side="right") % 2 == 0
    return ciw.Schedule((crews * is_on).tolist(), [*begins[1:].tolist(), 2 * HORIZON], preemption="resume")


def ciw_network(values, rng):
    laws, load, work = ciw.dists, values["load"], values["bench time"]
    later = [laws.Uniform(0.2 * work, 1.8 * work), laws.Lognormal(-0.2, 0.5)]
    rush = laws.PoissonIntervals([load * each for each in RUSH], [*SHIFTS[1:], HORIZON], HORIZON)
    single, routing = laws.Deterministic(1), [[0.0, 0.8, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    kept = {"urgent": {"urgent": 1.0, "routine": 0.0}, "routine": {"urgent": 0.0, "routine": 1.0}}
    merged = dict.fromkeys(kept, kept["urgent"])
    return ciw.create_network(
        arrival_distributions={
            "urgent": [rush, None, None],
            "routine": [laws.Exponential(load / 2), None, None],
        },
        batching_distributions={
            "urgent": [single] * 3,
            "routine": [laws.Pmf([1, 2, 3], [1 / 3] * 3), single, single],
        },
        service_distributions={
            "urgent": [laws.Exponential(1 / 0.6), *later],
            "routine": [laws.Gamma(2, 0.5), *later],
        },
        reneging_time_distributions={
            "urgent": [laws.Uniform(0.5, 2), None, None],
            "routine": [laws.Weibull(values["patience"], 2), None, None],
        },
        priority_classes=({"urgent": 0, "routine": 1}, [False, "resume", False]),
        class_change_matrices=[kept, merged, kept],
        routing=dict.fromkeys(kept, routing),
        number_of_servers=[values["clerks"], 2, dock_schedule(rng)],
        queue_capacities=[6 - values["clerks"], 1, float("inf")],
    )


def ciw_costs(values, seed):
    ciw.seed(seed)
    run = ciw.Simulation(
        ciw_network(values, np.random.default_rng([seed, 1])), tracker=ciw.trackers.NodePopulation()
    )
    run.simulate_until_max_time(HORIZON)
    times, populations = zip(*run.statetracker.history, strict=True)
    records = [each for each in run.get_all_records() if each.node == 1]
    kinds = [each.record_type for each in records]
    waits = [r.waiting_time for r in records if r.record_type == "service" and r.customer_class == "urgent"]
    areas = np.diff([*times, HORIZON]) @ np.array(populations)
    return [*areas, sum(waits), kinds.count("renege"), kinds.count("rejection")]


def ciw_samples(runs):
    """[run, cost] of the costs, and then of their slopes in each parameter."""

    def at(**moved):
        return np.array([ciw_costs(VALUES | moved, seed) for seed in range(runs)])

    nominal = at()
    yield nominal
    for name, value in VALUES.items():
        if isinstance(value, int):
            yield at(**{name: value + 1}) - nominal
        else:
            yield (at(**{name: value * (1 + STEP)}) - at(**{name: value * (1 - STEP)})) / (2 * STEP * value)


def main(runs):
    began = time.process_time()
    result = hy.estimate(declare(), HORIZON, paths=runs, rng=1, workers=1)
    between = time.process_time()
    peers = list(ciw_samples(runs))
    seconds = between - began, time.process_time() - between
    heading(f"Beside Ciw {ciw.__version__}, {runs:,} runs", "Quantity", "hyipa", "Ciw", "z", "Estimator")
    scores, ratios = [], []
    for k, cost in enumerate(COSTS):
        entries = {
            cost: result.costs[cost],
            **{f"d/d {name}": result.gradient[cost][name] for name in VALUES},
        }
        for (name, ours), samples in zip(entries.items(), peers, strict=True):
            mean, error = samples[:, k].mean(), samples[:, k].std(ddof=1) / runs**0.5
            scores.append((ours.mean - mean) / np.hypot(ours.stderr, error))
            ratios += [error / ours.stderr] if name != cost else []
            cells = f"{ours.mean:.3f} ± {ours.stderr:.3f}", f"{mean:.3f} ± {error:.3f}", f"{scores[-1]:.1f}"
            row(name, *cells, getattr(ours, "method", ""))
    print(f"\nOf {len(scores)} z-scores, the largest is {np.abs(scores).max():.1f} in size", end=" ")
    print(f"and the root mean square {np.sqrt(np.mean(np.square(scores))):.2f}.")
    print(f"Ciw's errors in the gradient are a median {np.median(ratios):.1f} times hyipa's.")
    print("CPU time: hyipa {:.0f} s, Ciw {:.0f} s.".format(*seconds))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
