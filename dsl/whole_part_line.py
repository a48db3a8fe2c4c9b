"""A transfer line with whole parts: four unreliable machines, and a few places between each and the next.

A machine works while it is up, has a part to take, and has a place to put it. It fails only at work.
The gradient in each `places` is the gain from one more place.
"""

import sympy as sp

import hyipa as hy

model = hy.Automaton("whole-part line")
speeds = [1.3, 1.0, 1.1, 1.5]  # parts in a unit of time
repairs = [2.0, 6.0, 5.0, 1.0]  # mean times
failure = model.constant("failure", 0.05)

gaps = range(1, len(speeds))
places = [model.parameter(f"places{i}", 4, bounds=(1, 12), integer=True) for i in gaps]
parts = [model.state(f"parts{i}", 0) for i in gaps]

for i, (speed, repair) in enumerate(zip(speeds, repairs, strict=True)):
    can_work, moves = sp.true, {}
    if i > 0:
        can_work &= parts[i - 1] > 0
        moves[parts[i - 1]] = parts[i - 1] - 1
    if i < len(parts):
        can_work &= parts[i] < places[i]
        moves[parts[i]] = parts[i] + 1
    machine = model.component(f"machine{i + 1}")
    up, down = machine.mode("up"), machine.mode("down")
    finishes = machine.transition(up, when=can_work, rate=speed, reset=moves, name="finishes")
    machine.transition(up, down, when=can_work, rate=failure, name="fails")
    machine.transition(down, up, rate=1 / repair, name="is repaired")

model.cost("output", on={finishes: 1})  # of the last machine
model.cost("stock", rate=sum(parts))
