"""Phantoms in a parameter that moves a date, against products of matrix exponentials."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy import linalg

import exact_gradients as cases
import hyipa as hy
from phantom_offers import assert_estimates, offers, slope

ROOM = 12


def span(arrival, service, time, price=0.0):
    """Its last column holds the area under a queue over `time`, and a price for that time."""
    moves = cases.births_and_deaths([arrival] * ROOM, [service] * ROOM)
    return linalg.expm(time * cases.with_cost(moves, price + np.arange(ROOM + 1)))


def queue(model, arrival, service, serving=None):
    jobs = model.state("jobs")
    model.transition(rate=arrival, when=jobs < ROOM, reset={jobs: jobs + 1})
    model.transition(serving, rate=service, when=jobs > 0, reset={jobs: jobs - 1})
    return jobs


def test_the_length_of_a_shift():
    case = cases.shifts()
    assert_estimates(offers(case.model, case.horizon)["theta"], case.exact)


def test_the_phases_of_a_light_and_its_rate():
    model = hy.Automaton()
    green, red, rate = (
        model.parameter("green", 3.0),
        model.parameter("red", 1.5),
        model.parameter("rate", 1.0),
    )
    go, halt, clock = model.mode("go"), model.mode("halt"), model.timer("clock", initial=green)
    model.transition(go, halt, on=clock, start={clock: red})
    model.transition(halt, go, on=clock, start={clock: green})
    model.cost("cost", rate=queue(model, rate, 2.5, go) + model.output("price", {go: 0.5}))

    def cost(g=3.0, r=1.5, a=1.0):
        cycle = span(a, 2.5, g, 0.5) @ span(a, 0, r)
        return (cycle @ cycle @ span(a, 2.5, 11 - 2 * (g + r), 0.5))[0, -1]

    found = offers(model, 11, 25_000)
    assert_estimates(found["green"], slope(lambda g: cost(g=g), 3.0))
    assert_estimates(found["red"], slope(lambda r: cost(r=r), 1.5))
    assert_estimates(found["rate"], slope(lambda a: cost(a=a), 1.0))


def test_a_date_that_removes_jobs_at_random_and_charges_for_the_time():
    model = hy.Automaton()
    date, done, waiting = model.parameter("date", 2.0), model.state("done"), model.state("waiting")
    model.transition(rate=1 + hy.t / 2, reset={waiting: waiting + 1})
    kept = {waiting: waiting * hy.Bernoulli(0.25), done: 1}
    clears = model.transition(when=(hy.t >= date) & (done < 1), reset=kept)
    model.cost("left", final=waiting)
    model.cost("charge", on={clears: waiting * hy.t})
    model.cost("area", rate=waiting)
    arrived = 2 + 2**2 / 4
    assert_estimates(offers(model, 3, 8000)["date"], -0.75 * 2, 2 * 2 + arrived, 0.75 * (arrived - 2))


def inspections(period):
    model, theta = cases.begin("inspections", period)
    up, down, due = model.mode("up"), model.mode("down"), model.timer("due", initial=theta)
    model.transition(up, down, rate=model.parameter("failure", 0.3))
    model.transition(None, up, on=due, start={due: theta})
    model.cost("cost", rate={down: 1})
    return model


def test_the_period_of_inspections():
    exact = 3 * (math.exp(-0.3 * (8 - 3 * 2.6)) - math.exp(-0.3 * 2.6))
    assert_estimates(offers(inspections(2.6), 8, 8000)["theta"], exact)


def test_a_period_inside_a_floor():
    model, period = cases.begin("pulses", 3.0)
    model.cost("count", on={model.transition(rate=2 * hy.indicator(sp.Mod(hy.t, period) < period / 2)): 1})
    # The fourth pulse is cut short by the horizon, so the time spent in pulses is 10 − 1.5 period.
    assert_estimates(offers(model, 10)["theta"], -3)


def test_a_date_that_ties_with_the_horizon_is_not_served():
    assert list(offers(inspections(2.0), 8)) == ["failure"]


@pytest.mark.parametrize("other", [2.0, hy.Uniform(1, 3)])
def test_a_date_that_may_swap_with_another_is_not_served(other):
    model, date = cases.begin("a race", 2.0)
    jobs = queue(model, model.parameter("arrival", 1.0), 0.5)
    model.transition(on=model.timer("first", initial=date), reset={jobs: 0})
    model.transition(on=model.timer("second", initial=other), reset={jobs: jobs + 3})
    model.cost("cost", rate=jobs)
    assert list(offers(model, 4)) == ["arrival"]
