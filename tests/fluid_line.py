"""Two buffers in a row, so that one signal drives two levels."""

import hyipa as hy
from hyipa import blocks

model = hy.Automaton("fluid line")
alpha = model.signal("alpha", hy.Jumps(hy.Uniform(0, 2.4), every=hy.Exponential(mean=1)))
one = blocks.Buffer(model, "one", alpha, 1.3, size=model.parameter("first", 1.5))
two = blocks.Buffer(model, "two", one.outflow, 1.0, size=model.parameter("second", 1.0))
model.cost("stock", rate=one.level + two.level)
model.cost("output", rate=two.outflow)
