"""Models whose printed estimators several tests or benchmarks read."""

import hyipa as hy


def lot_machine(name, *, size, speed, first_setup, later_setups, suffix=""):
    """One machine sets up, and then works on a lot, at the inflow's rate if it has no backlog.

    Returns the model, which has no cost yet, the backlog, the part of the lot that is done, and the end of a lot.
    """
    model = hy.Automaton(name)
    lot, setup = model.parameter(f"L{suffix}", size), model.timer("setup", initial=first_setup)
    alpha = model.signal(f"alpha{suffix}", hy.Jumps(hy.Uniform(0.5, 1.5), every=hy.Exponential(mean=5)))
    x, y = model.state(f"x{suffix}"), model.state("y")
    idle, busy = model.mode("setting", {x: alpha}), model.mode("serving", {x: alpha - speed, y: speed})
    starved = model.mode("starved", {y: alpha})
    model.transition(idle, busy, on=setup, name="ready")
    model.transition(busy, starved, when=x <= 0, name="empty")
    ends = model.transition(
        [busy, starved], idle, when=y >= lot, reset={y: 0}, start={setup: later_setups}, name="lot"
    )
    return model, x, y, ends


def nested(depth):
    """Its flow doubles in length with each level."""
    model = hy.Automaton()
    gain, x = model.parameter("p", 0.9), model.state("x", 0.2)
    flow = x
    for _ in range(depth):
        flow = flow * (gain - flow)
    model.flow(x, flow)
    model.cost("area", rate=x)
    return model
