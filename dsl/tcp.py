"""TCP flows through a router that marks packets early, with their true delay (Misra, Gong and Towsley, 2000).

A window grows by one packet each round trip, and halves at each mark. Marks take a round trip to come back, and
that time moves with the queue. Packets and seconds are the units.
"""

import sympy as sp

import hyipa as hy

model = hy.Automaton("TCP with early marking")
slope = model.parameter("slope", 1e-4, bounds=(1e-5, 1e-2))  # of the chance of a mark, in the queue
threshold = model.parameter("threshold", 50.0, bounds=(5.0, 150.0))  # the queue at which marks begin
propagation = model.parameter("propagation", 0.2, bounds=(0.01, 1.0))
flows, capacity = model.constant("flows", 60), model.constant("capacity", 3750)
window, queue = model.state("window", 14), model.state("queue", 100)

round_trip = model.output("round trip", propagation + queue / capacity)
chance = sp.Min(1, sp.Max(0, slope * (queue - threshold)))
marks = model.delayed("marks", chance * window / round_trip, round_trip)
surplus = flows * window / round_trip - capacity

model.flow(window, 1 / round_trip - window * marks / 2)
busy, idle = model.mode("busy", flow={queue: surplus}), model.mode("idle")
model.transition(busy, idle, when=queue <= 0)
model.transition(idle, busy, when=surplus > 0)

model.cost("waiting", rate=queue / capacity)
model.cost("unused", rate={idle: -surplus / capacity})
