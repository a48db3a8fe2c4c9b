"""A call centre with a daily rush, two classes of caller, and callers who hang up.

Time is in minutes. Premium callers go to the front of the line, and nobody's call is interrupted. A caller who finds
all 20 lines taken is lost. `expense` weighs the agents' pay against the calls that are missed.

`check`: biased, since a caller who hangs up makes the sample cost jump. `estimate` takes other estimators.
"""

import sympy as sp

import hyipa as hy
from hyipa import blocks

model = hy.Automaton("call centre")
agents = model.parameter("agents", 6, bounds=(1, 20), integer=True)
talk = model.parameter("talk", 4.0, bounds=(1.0, 10.0))  # mean length of a call
load = model.parameter("load", 1.5, bounds=(0.1, 5.0))  # mean calls a minute

calls = load * (1 - sp.cos(2 * sp.pi * hy.t / 480) / 2)
centre = blocks.Queue(
    model, "centre", hy.Exponential(mean=talk), servers=agents, size=20, patience=hy.Exponential(mean=3)
)
centre.receive(blocks.arrivals(model, "premium", rate=calls / 4), patience=hy.Exponential(mean=2))
centre.receive(blocks.arrivals(model, "ordinary", rate=3 * calls / 4), priority=1)

is_premium = hy.indicator(sp.Eq(centre.priority, 0))
model.cost("waiting", rate=centre.waiting)
missed = model.cost("missed", on={centre.abandons: 1 + 2 * is_premium}, final=centre.lost)
model.cost("expense", rate=0.5 * agents, final=5 * missed)
