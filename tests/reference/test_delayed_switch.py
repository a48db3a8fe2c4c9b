"""The delayed switch against the event table of Cassandras, Wardi, Panayiotou and Yao (2010, section 3).

The table is corrected in two places: τ′ of a fall to 0 while waiting divides by lambda, and C is charged
until x falls through b, also while resetting.
"""

import math
from collections import Counter

import numpy as np
import pytest

import hyipa as hy
from dsl_models import load, load_edited
from reference.by_hand import Firing, Steps, assert_same_firings, close_to

DECLARED = {"theta": 1.5, "a": 0.3, "u": 2.0, "b": 2.0, "c": 3.0, "C": 5.0}
WORKED = {"theta": 1.0, "u": 3.0, "b": 2.0, "c": 3.0, "C": 5.0}
TARGETS = {
    "commands": "waiting",
    "exceeds": "violating",
    "subsides": "normal",
    "recovers": "resetting",
    "switches": "resetting",
    "restarts": "normal",
}
ROWS = {
    ("normal", "commands"),
    ("waiting", "exceeds"),
    ("waiting", "subsides"),
    ("violating", "recovers"),
    ("waiting", "switches"),
    ("violating", "switches"),
    ("resetting", "falls through b"),
    ("resetting", "restarts"),
}
CHARGE_ONLY_WHILE_VIOLATING = ("hy.indicator(x >= b)", "hy.indicator(violating.active)")


def with_delays(delays, *substitutions):
    return load_edited("delayed_switch", ("hy.Uniform(0, 0.8)", f"hy.Sequence({delays})"), *substitutions)


class SwitchByHand:
    """One path in closed form, with x′ as `dx` and the cost's derivative from the table."""

    def __init__(self, inflow, delays, horizon, theta, a, u, b, c, C):
        self.theta, self.a, self.u, self.b, self.c, self.C = theta, a, u, b, c, C
        self.delays = iter(delays)
        self.mode, self.time, self.x, self.dx = "normal", 0.0, 0.0, 0.0
        self.above_b, self.expiry, self.command_shift = False, math.inf, None
        self.cost = self.derivative = 0.0
        self.firings, self.rows = [], Counter()
        while self.time < horizon:
            rate = inflow.at(self.time)
            due = [(self.time + self.time_to(level, way, rate), name) for name, level, way in self.exits()]
            due += [(self.expiry, "switches"), (min(inflow.next_jump(self.time), horizon), "")]
            time, name = min(due)
            self.flow_until(time, rate)
            if name:
                self.fire(name, rate)

    def exits(self):
        """Each event that x can cause, with its level and direction."""
        return {
            "normal": [("commands", self.theta, 1)],
            "waiting": [("exceeds", self.b, 1), ("subsides", 0, -1)],
            "violating": [("recovers", self.b, -1)],
            "resetting": [("falls through b", self.b, -1) if self.above_b else ("restarts", 0, -1)],
        }[self.mode]

    def time_to(self, level, direction, rate):
        if self.mode == "resetting":
            return (level - self.x) / (rate - self.u)
        speed_now, speed_there = self.a * self.x + rate, self.a * level + rate
        if min(direction * speed_now, direction * speed_there) <= 0:
            return math.inf
        return math.log(speed_there / speed_now) / self.a

    def flow_until(self, time, rate):
        span = time - self.time
        if self.mode == "resetting":
            area, area_derivative = (self.x + (rate - self.u) * span / 2) * span, self.dx * span
            self.x += (rate - self.u) * span
        else:
            rest, growth = -rate / self.a, math.expm1(self.a * span)
            area, area_derivative = rest * span + (self.x - rest) * growth / self.a, self.dx * growth / self.a
            self.x += (self.x - rest) * growth
            self.dx += self.dx * growth
        self.cost += (self.c + self.C * self.above_b) * span - area
        self.derivative -= area_derivative
        self.time = time

    def fire(self, name, rate):
        a, u, b = self.a, self.u, self.b
        match name:
            case "commands":
                shift = self.command_shift = (1 - self.dx) / (a * self.theta + rate)
                self.expiry = self.time + next(self.delays)
            case "exceeds":
                shift = -self.dx / (a * b + rate)
                self.derivative -= self.C * shift
            case "subsides":
                shift = -self.dx / rate
            case "recovers":
                shift = -self.dx / (a * b + rate)
                self.dx += (a * b + u) * shift
                self.derivative += self.C * shift
            case "switches":
                shift = self.command_shift
                self.dx += (a * self.x + u) * shift
            case "falls through b":
                shift = -self.dx / (rate - u)
                self.derivative += self.C * shift
            case "restarts":
                shift = -self.dx / (rate - u)
                self.dx *= rate / (rate - u)
        self.rows[self.mode, name] += 1
        self.above_b = name == "exceeds" or (name == "switches" and self.above_b)
        if name in ("subsides", "recovers", "switches"):
            self.expiry = math.inf
        if name in TARGETS:
            self.mode = TARGETS[name]
            self.firings.append(Firing(name, self.time, [shift]))


def assert_follows_the_table(path, by_hand):
    assert_same_firings(path, by_hand.firings, TARGETS, ["theta"])
    assert path.state("x") == close_to(by_hand.x)
    assert path.sensitivity("x", "theta") == close_to(by_hand.dx)
    assert path.costs["cost"] == close_to(by_hand.cost)
    assert path.gradient["cost"]["theta"] == close_to(by_hand.derivative)


def test_every_row_of_the_event_table_on_random_paths():
    horizon, rows = 25.0, Counter()
    delays = np.random.default_rng(0).exponential(1.2, 60).tolist()
    model = with_delays(delays)
    for seed in range(300):
        rng = np.random.default_rng(seed)
        settings = WORKED | {"theta": rng.uniform(0.5, 1.6), "a": rng.choice([-0.2, 0.1])}
        inflow = Steps.random(rng, -1.8, 2.8, horizon)
        signals = {"lambda": inflow.trace()}
        path = hy.simulate(model, horizon, parameters=settings, signals=signals)
        by_hand = SwitchByHand(inflow, delays, horizon, **settings)
        assert_follows_the_table(path, by_hand)
        rows += by_hand.rows
    assert set(rows) == ROWS
    assert min(rows.values()) >= 10


def test_table_holds_on_the_inflow_and_delays_that_the_model_draws():
    for seed in range(30):
        path = hy.simulate(load("delayed_switch"), 30, rng=seed)
        delays = path.state("delay", [event.time for event in path.events if event.name == "commands"])
        assert_follows_the_table(path, SwitchByHand(Steps.drawn_on(path, "lambda"), delays, 30, **DECLARED))


def test_expiry_is_induced_and_moves_with_its_command():
    for seed in range(30):
        events = hy.simulate(load("delayed_switch"), 30, rng=seed).events
        commands = [event for event in events if event.name == "commands"]
        expiries = [event for event in events if event.name == "switches"]
        assert len(expiries) >= 3
        for command, expiry in zip(commands, expiries, strict=False):
            assert (command.kind, expiry.kind) == ("endogenous", "induced")
            assert expiry.time_gradient["theta"] == close_to(command.time_gradient["theta"])


ALTERNATING = Steps([0, 2, 3, 6, 8, 10, 11], [2, -1, 2, -1, 2, -1, 2])


@pytest.mark.parametrize(
    ("a", "inflow", "delays", "horizon", "charged_above_b", "charged_while_violating"),
    [
        (0.1, Steps.constant(1), [0.5] * 9, 10, [22.536977, -2.560563], [22.536977, -2.560563]),
        (0.1, Steps.constant(1), [1.5] * 9, 10, [29.350239, -0.527532], [25.449356, -6.336703]),
        (-0.2, ALTERNATING, [1, 0.25, 3, 3, 3], 12, [35.052155, 1.371294], [32.488385, 2.431213]),
    ],
    ids=["short delay", "long delay", "all four cycle types"],
)
def test_deterministic_results(a, inflow, delays, horizon, charged_above_b, charged_while_violating):
    def cost_and_derivative(model):
        path = hy.simulate(model, horizon, parameters=WORKED | {"a": a}, signals={"lambda": inflow.trace()})
        return [path.costs["cost"], path.gradient["cost"]["theta"]]

    as_in_equation_44 = with_delays(delays, CHARGE_ONLY_WHILE_VIOLATING)
    assert cost_and_derivative(with_delays(delays)) == pytest.approx(charged_above_b, abs=1e-6)
    assert cost_and_derivative(as_in_equation_44) == pytest.approx(charged_while_violating, abs=1e-6)
