"""An (s, S) inventory: once stock and orders together fall below s, an order brings them up to S.

Demand that cannot be met waits. A small change of s or S can move an order from one customer to the next,
so the sample cost jumps, and plain IPA misses what orders cost.
"""

import sympy as sp

import hyipa as hy

model = hy.Automaton("inventory")
low = model.parameter("s", 3.0, bounds=(0.0, 6.0))
high = model.parameter("S", 8.0, bounds=(6.0, 30.0))
lead_time = model.constant("lead_time", 1.5)

stock = model.state("stock", high)  # negative for a backlog
position = model.state("position", high)  # stock, and all that is on order
demand = model.state("demand", hy.Exponential(mean=1))  # of the next customer
delivery = model.timer("delivery", concurrent=True)
amount = model.carried("amount", delivery)

sale = {stock: stock - demand, position: position - demand, demand: hy.Exponential(mean=1)}
model.transition(rate=2, reset=sale, name="sells")
orders = model.transition(
    when=position < low,
    reset={position: high},
    start={delivery: lead_time},
    carry={amount: high - position},
    name="orders",
)
model.transition(on=delivery, reset={stock: stock + amount}, name="receives")

model.cost("cost", rate=sp.Max(stock, 0) + 9 * sp.Max(-stock, 0), on={orders: 20})
