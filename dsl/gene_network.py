"""A toggle switch: the proteins of two genes each hold back the making of the other, molecule by molecule.

A count at the end moves only in whole steps, so its plain IPA is 0, and `estimate` takes another estimator.
"""

import hyipa as hy

model = hy.Automaton("gene network")
strength = model.parameter("strength", 10.0, bounds=(1.0, 30.0))  # of the first gene; the second has 8
threshold = model.parameter("threshold", 3.0, bounds=(0.5, 20.0))  # the molecules that halve a gene's rate
decay = model.parameter("decay", 1.0, bounds=(0.1, 5.0))
u, v = model.state("u", 0), model.state("v", 0)

for protein, repressor, most in ((u, v, strength), (v, u, 8)):
    making = most / (1 + (repressor / threshold) ** 2)
    model.transition(rate=making, reset={protein: protein + 1}, name=f"{protein} is made")
    model.transition(rate=decay * protein, reset={protein: protein - 1}, name=f"{protein} decays")

model.cost("u at the end", final=u)
model.cost("time that u leads", rate=hy.indicator(u > v))
