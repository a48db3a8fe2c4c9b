"""Delay equations, against the method of steps and closed forms."""

import functools
import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from dsl_models import load
from hyipa import blocks
from method_of_steps import solve, value_and_gradient

t = hy.t


def assert_agrees(path, cost, value, gradient, tolerance=1e-8):
    assert path.costs[cost] == approx(value, rel=tolerance)
    assert {name: path.gradient[cost][name] for name in gradient} == approx(gradient, rel=tolerance, abs=1e-10)


def read(past, time, index=0, before=0.0):
    return before if time < 0 else past(time)[index]


def test_a_logistic_equation_with_its_rate_its_lag_and_its_past():
    settings = {"rate": 1.6, "lag": 1.1, "before": 0.3}
    model = hy.Automaton()
    rate, lag, before = (model.parameter(*each) for each in settings.items())
    x = model.state("x", 0.5)
    model.flow(x, rate * x * (1 - model.delayed("earlier", x, lag, before)))
    model.cost("x", final=x)

    def by_steps(rate, lag, before):
        def flow(t, x, past):
            return rate * x * (1 - read(past, t - lag, 0, before))

        return solve(flow, [0.5], 5, [lag])(5)[0]

    assert_agrees(hy.simulate(model, 5), "x", *value_and_gradient(by_steps, settings))


def test_resets_come_back_as_jumps_that_guards_resets_and_costs_read():
    settings = {"level": 1.0, "lag": 0.83}
    model = hy.Automaton()
    level, lag = (model.parameter(*each) for each in settings.items())
    x = model.state("x", 0.1)
    earlier = model.delayed("earlier", sp.sin(x), lag)
    model.flow(x, 1 + earlier / 2 - x / 3)
    fires = model.transition(when=x + earlier / 10 >= level, reset={x: earlier / 4})
    model.cost("all", rate=earlier**2, on={fires: earlier}, final=x + earlier)

    def by_steps(level, lag):
        def earlier(t, past):
            return math.sin(read(past, t - lag))

        def flow(t, x, past):
            return [1 + earlier(t, past) / 2 - x[0] / 3, earlier(t, past) ** 2]

        def guard(t, x, past):
            return x[0] + earlier(t, past) / 10 - level

        def reset(t, x, past):
            return [earlier(t, past) / 4, x[1] + earlier(t, past)]

        past = solve(flow, [0.1, 0], 3, [lag], [(guard, 1, reset)])
        return sum(past(3)) + earlier(3, past)

    path = hy.simulate(model, 3)
    assert_agrees(path, "all", *value_and_gradient(by_steps, settings, 2e-4))
    arrivals = [event for event in path.events if event.name == "earlier jumps"]
    assert arrivals[0].time == approx(0.83)
    assert arrivals[0].kind == "induced"


def test_tcp_whose_round_trip_moves_with_its_queue():
    settings = {"slope": 1e-4, "threshold": 50.0, "propagation": 0.2}

    def by_steps(slope, threshold, propagation):
        def trip(x):
            return propagation + x[1] / 3750

        def flow(t, x, past):
            then = past(max(t - trip(x), 0))
            marks = x[3] * max(slope * (then[1] - threshold), 0) * then[0] / trip(then)
            return [1 / trip(x) - x[0] * marks / 2, 60 * x[0] / trip(x) - 3750, x[1] / 3750, 0]

        first_mark = (lambda t, x, _: 1 if x[3] else t - trip(x), 1, lambda t, x, _: [*x[:3], 1])
        return solve(flow, [14, 100, 0, 0], 2, [], [first_mark], stride=0.15)(2)[2]

    assert_agrees(hy.simulate(load("tcp"), 2), "waiting", *value_and_gradient(by_steps, settings))
