"""One phase of an actuated traffic signal, for the log of its controller: see docs/logs.md.

Each vehicle joins a queue, which flows off during the green. `extra` ends every green later and starts none
later, so the cycle keeps its length. The laws serve only to simulate: a replay takes the times from the log.
"""

import hyipa as hy

model = hy.Automaton("signal phase")
extra = model.parameter("extra", 0.0)  # seconds
saturation = model.constant("saturation", 1.055)  # vehicles a second: two lanes of 1,900 an hour
queue = model.state("queue", 0.0)
headway = model.timer("headway", initial=hy.Exponential(mean=4.5))
cycle = model.timer("cycle", initial=hy.Uniform(0, 40))
split = model.timer("split")

red = model.mode("red")
flowing = model.mode("flowing", flow={queue: -saturation})
clear = model.mode("clear")

car = model.transition(
    on=headway, reset={queue: queue + 1}, start={headway: hy.Exponential(mean=4.5)}, name="car"
)
green = {cycle: hy.Uniform(60, 90), split: hy.Uniform(25, 55) + extra}
model.transition(None, flowing, on=cycle, start=green, name="green")
model.transition([flowing, clear], red, on=split, name="yellow")
model.transition(flowing, clear, when=queue <= 0, name="clears")
model.transition(clear, flowing, on=car, name="forms")

model.cost("delay", rate=queue)  # vehicle-seconds
