"""A model whose log names many kinks. Release 0.1.0 wrote kinks.csv and kinks.json, by `python kinks.py`."""

import json
from pathlib import Path

import sympy as sp

import hyipa as hy

HORIZON = 20.0

model = hy.Automaton("shuttle")
turn, reach = model.parameter("turn", 3.0), model.parameter("reach_1", 0.8)
speed = model.signal("alpha", hy.Jumps(hy.Uniform(0.5, 2), every=hy.Exponential(mean=2)))
x = model.state("x", 0.25)
out, back = model.mode("out", {x: speed}), model.mode("back", {x: -1.5})
model.transition(out, back, when=x >= turn)
model.transition(back, out, when=x <= -1)
model.cost("seen", rate=sp.Max(0, 1 - sp.Abs(x - 1.51) / reach))
model.cost("held", rate=sp.Max(x, 0) + 2 * hy.indicator(2 * x >= turn + 2.2))

if __name__ == "__main__":
    path = hy.simulate(model, HORIZON, rng=7)
    path.to_pandas().to_csv("kinks.csv", index=False)
    Path("kinks.json").write_text(json.dumps(path.gradient) + "\n", "utf-8")
