"""SimOpt's solvers, at their defaults, on its own problems: a line of JSON for each pair, for searches.py to score.

python benchmarks/with_simopt.py RUNS PROBLEM... > peers.jsonl

It needs `simoptlib`, and not hyipa.
"""

import json
import sys

from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

SOLVERS = ("ASTRODF", "NELDMD", "ADAM", "STRONG", "SPSA")
FOR_LIMITS = ("FCSA", "RNDSRCH")


def endings(solver, problem, runs):
    history, _ = run_solver(solver_directory[solver](), problem, runs, n_jobs=1)
    return [list(map(float, each)) for each in history.sort_values("step").groupby("mrep")["solution"].last()]


if __name__ == "__main__":
    for name in sys.argv[2:]:
        problem = problem_directory[name]()
        for solver in FOR_LIMITS if problem.n_stochastic_constraints else SOLVERS:
            line = {"problem": name, "solver": solver, "endings": endings(solver, problem, int(sys.argv[1]))}
            print(json.dumps(line), flush=True)
