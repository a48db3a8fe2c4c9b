"""What the gradient in all 20 service rates of a line of finite queues costs, against that in one of them.

The price of an entry is the time of the call times its variance. The target is a ratio of at most 5.
Run it as `python benchmarks/many_parameters.py [paths] [horizon]`.
"""

import sys
import time

import hyipa as hy
from hyipa import blocks

STAGES, SIZE, ARRIVAL_RATE = 20, 5, 0.9
SHOWN = ("mu1", "mu10", "mu20")


def line_of_blocks(cost):
    model = hy.Automaton()
    comes, queues = blocks.arrivals(model, "source", hy.Exponential(rate=ARRIVAL_RATE)), []
    for stage in range(1, STAGES + 1):
        service = hy.Exponential(rate=model.parameter(f"mu{stage}", 1.0))
        queues.append(blocks.Queue(model, f"queue{stage}", service=service, size=SIZE))
        queues[-1].receive(comes)
        comes = queues[-1].leaves
    model.cost(cost, final=sum(queue.lost for queue in queues) if cost == "lost" else queues[-1].served)
    return model


def plain_line(cost):
    model = hy.Automaton()
    jobs = [model.state(f"jobs{stage}") for stage in range(1, STAGES + 1)]
    rates = [model.parameter(f"mu{i + 1}", 1.0) * hy.indicator(jobs[i] > 0) for i in range(STAGES)]
    charges = {}
    for stage, rate in enumerate([ARRIVAL_RATE, *rates]):
        clock = model.timer(f"clock{stage}", rate=rate, initial=hy.Exponential(mean=1))
        reset = {jobs[stage - 1]: jobs[stage - 1] - 1} if stage else {}
        is_full = hy.indicator(jobs[stage] >= SIZE) if stage < STAGES else 0
        reset |= {jobs[stage]: jobs[stage] + 1 - is_full} if stage < STAGES else {}
        moves = model.transition(on=clock, reset=reset, start={clock: hy.Exponential(mean=1)})
        charges[moves] = is_full if cost == "lost" else int(stage == STAGES)
    model.cost(cost, on=charges)
    return model


def priced(model, cost, horizon, paths, wrt):
    """Each entry and its price, and the time. A small call first leaves compiling out."""
    hy.estimate(model, horizon / 10, paths=50, wrt=wrt, rng=0, workers=1)
    start = time.process_time()
    gradient = hy.estimate(model, horizon, paths=paths, wrt=wrt, rng=1, workers=1).gradient[cost]
    seconds = time.process_time() - start
    return {name: (entry, seconds * entry.stderr**2) for name, entry in gradient.items()}, seconds


def compare(build, cost, paths, horizon):
    model = build(cost)
    together, seconds = priced(model, cost, horizon, paths, None)
    print(f"{build.__name__}, jobs {cost}: all parameters in {seconds:.1f} s")
    for name in SHOWN:
        alone, seconds = priced(model, cost, horizon, paths, [name])
        entries = (f"{e.mean:.3f} ± {e.stderr:.3f} by {e.method}" for e, _ in (together[name], alone[name]))
        ratio = together[name][1] / alone[name][1]
        print(f"  {name}: {', and alone '.join(entries)} in {seconds:.1f} s. Ratio {ratio:.1f}", flush=True)


if __name__ == "__main__":
    paths = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    horizon = float(sys.argv[2]) if len(sys.argv) > 2 else 100
    for build in (line_of_blocks, plain_line):
        for cost in ("lost", "served"):
            compare(build, cost, paths, horizon)
