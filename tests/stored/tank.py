import hyipa as hy

model = hy.Automaton("tank")
size = model.parameter("size", 1.0, bounds=(1, 5))
inflow = model.signal("inflow", hy.Jumps(hy.Uniform(0, 3), every=hy.Exponential(mean=1)))
x = model.state("x", 0.0)
empty, busy, full = model.mode("empty"), model.mode("busy", flow={x: inflow - 1.4}), model.mode("full")
model.transition(empty, busy, when=inflow > 1.4, name="starts")
model.transition(busy, empty, when=x <= 0, name="empties")
model.transition(busy, full, when=x >= size, name="fills")
model.transition(full, busy, when=inflow < 1.4, name="drains")
model.cost("held", rate=x)
