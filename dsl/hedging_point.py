"""An unreliable machine builds stock up to a hedging point, and then just meets demand (Bielecki and Kumar, 1988)."""

import sympy as sp

import hyipa as hy

model = hy.Automaton("hedging point")
hedge = model.parameter("hedge", 2.0, bounds=(0.1, 30.0))
capacity = model.parameter("capacity", 2.5, bounds=(1.5, 10.0))
demand = model.constant("demand", 1.0)
failure, repair = model.constant("failure", 0.2), model.constant("repair", 0.6)
stock = model.state("stock", 0)  # negative for a backlog

building = model.mode("building", flow={stock: capacity - demand})
holding = model.mode("holding")
down = model.mode("down", flow={stock: -demand})

model.transition(building, holding, when=stock >= hedge, name="catches up")
model.transition([building, holding], down, rate=failure, name="fails")
model.transition(down, building, rate=repair, name="is repaired")

model.cost("cost", rate=sp.Max(stock, 0) + 10 * sp.Max(-stock, 0))
