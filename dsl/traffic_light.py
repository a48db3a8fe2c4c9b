"""A quasi-dynamic traffic light, which knows only whether each queue is long.

A green lasts between its shortest and its longest time. It ends early once its own queue is short and the other
is long.
"""

import hyipa as hy
from hyipa import blocks

model = hy.Automaton("traffic light")
roads = ("main", "side")
shortest = model.constant("shortest", 8.0)  # seconds
longest = [model.parameter(f"{road}_longest", 23.0, bounds=(10.0, 90.0)) for road in roads]
long_queue = [model.parameter(f"{road}_long_queue", 4.0, bounds=(0.5, 20.0)) for road in roads]

age = model.state("age", 0)  # of the present green
greens = [model.mode(f"{road} green", flow={age: 1}) for road in roads]
queues = []
for road, green, most in zip(roads, greens, (0.9, 0.6), strict=True):
    traffic = model.signal(f"{road} traffic", hy.Jumps(hy.Uniform(0, most), every=hy.Exponential(mean=10)))
    queues.append(blocks.Buffer(model, road, traffic, hy.indicator(green.active)).level)

for own, other in ((0, 1), (1, 0)):
    gives_way = (age >= shortest) & (queues[own] < long_queue[own]) & (queues[other] >= long_queue[other])
    model.transition(greens[own], greens[other], when=gives_way | (age >= longest[own]), reset={age: 0})

model.cost("waiting", rate=sum(queues))
