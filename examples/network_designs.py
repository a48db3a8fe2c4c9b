"""Three designs, each beside where it starts: buffers in a line, green times, and patrols' turning points."""

import matplotlib.pyplot as plt

import hyipa as hy
from studies import finish, model

BUDGET = "size1 + size2 + size3 + size4 + size5 = 24"
DESIGNS = {
    "transfer_line": ("output", 1000, {"maximize": True, "constraints": BUDGET}),
    "intersection": ("waiting", 600, {}),
    "patrol": ("uncertainty", 60, {}),
}


def study(seed=1, budget=20_000):
    _, axes = plt.subplots(2, len(DESIGNS), figsize=(15, 6), sharex="col", layout="constrained")
    results = {}
    for column, (name, (cost, horizon, options)) in zip(axes.T, DESIGNS.items(), strict=True):
        network = model(name)
        best = hy.minimize(network, cost, horizon, rng=seed, budget=budget, **options)
        first = hy.estimate(network, horizon, paths=budget // 10, rng=seed, wrt=[]).costs[cost]
        print(f"{best}\nAt the start, {cost} was {first}.\n")
        best.plot(column)
        results[name] = first, best
    return results


if __name__ == "__main__":
    finish(study)
