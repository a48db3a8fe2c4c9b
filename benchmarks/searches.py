"""The default search on SimOpt's problems at their budgets, beside SimOpt's solvers: the table of docs/comparison.md.

python benchmarks/searches.py [--seeds 10] [--peers peers.jsonl] [PROBLEM...]

with_simopt.py writes the file of peers. Every ending, ours or theirs, is scored on the same further paths.
"""

import argparse
import json
import time
from collections import Counter
from pathlib import Path

import numpy as np

import hyipa as hy
from search_problems import PROBLEMS


def scores(problem, endings, names):
    """The mean cost of the endings with its standard error, and the mean of any limited cost."""
    paths = problem.scored or (400_000 if problem.horizon == 1 else 2000)
    table = []
    for ending in endings:
        values = dict(zip(names, ending, strict=True))
        for name, setting in problem.model._declared.settings.items():
            if setting.is_integer:
                values[name.name] = round(values[name.name])
            values[name.name] = max(values[name.name], setting.bounds[0])
        found = hy.estimate(problem.model, problem.horizon, paths=paths, rng=10**6, parameters=values, wrt=[])
        table.append([cost.mean for cost in found.costs.values()])
    costs, *limited = np.transpose(table)
    error = costs.std() / np.sqrt(max(len(costs) - 1, 1))
    return f"{costs.mean():.5g} ± {error:.2g}" + "".join(
        f", limited cost {each.mean():.3g}" for each in limited
    )


def compare(name, seeds, peers):
    problem, began = PROBLEMS[name](), time.process_time()
    options = {"budget": problem.budget, "constraints": problem.constraints}
    results = [
        hy.minimize(problem.model, "cost", problem.horizon, rng=seed, **options) for seed in range(seeds)
    ]
    seconds, names = (time.process_time() - began) / seeds, list(results[0].parameters)
    ours = scores(problem, [each.parameters.values() for each in results], names)
    statuses = dict(Counter(each.status for each in results))
    print(
        f"{name}: hyipa {ours}; at most {max(each.paths for each in results):,} paths, {seconds:.1f} s, {statuses}"
    )
    for peer in peers:
        if peer["problem"] == name:
            print(
                f"    {peer['solver']} {scores(problem, peer['endings'], names)}, {len(peer['endings'])} runs"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peers", type=Path)
    arguments = parser.parse_args()
    lines = arguments.peers.read_text().splitlines() if arguments.peers else []
    for name in arguments.problems:
        compare(name, arguments.seeds, list(map(json.loads, lines)))
