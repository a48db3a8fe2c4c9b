"""Problems whose optimum has a closed form. C and U are the units of the cost and of the parameter."""

import functools
import math

import sympy as sp

import hyipa as hy


@functools.cache
def service_rate(C, U):
    """M/M/1: 1 / (mu - 1) + mu / 4 is least at mu = 3."""
    model = hy.Automaton("M/M/1 with a service cost")
    mu = model.parameter("p", 2 * U, bounds=(1.1 * U, 10 * U)) / U
    n, service = model.state("n"), model.timer("service")
    model.transition(on=model.signal("tick", hy.Jumps(0, every=hy.Exponential(mean=1))), reset={n: n + 1})
    idle, busy = model.mode("idle"), model.mode("busy")
    model.transition(idle, busy, when=n > 0, start={service: hy.Exponential(rate=mu)})
    model.transition(busy, idle, on=service, reset={n: n - 1})
    model.cost("cost", rate=C * (n + mu / 4) / 500)
    return model, 500, 3


@functools.cache
def newsvendor(C, U):
    """With exponential demand, stock the 4/5 quantile."""
    model = hy.Automaton("newsvendor")
    stock = model.parameter("p", 2 * U, bounds=(0.1 * U, 100 * U)) / U
    demand = model.state("demand", hy.Exponential(mean=10))
    model.cost("cost", final=C * (sp.Max(stock - demand, 0) + 4 * sp.Max(demand - stock, 0)))
    return model, 1, 10 * math.log(5)


@functools.cache
def hedging_point(C, U):
    """An unreliable machine (Bielecki and Kumar, 1988): the shortfall is positive with chance 0.2 / 1.2 * 2."""
    model = hy.Automaton("hedging point")
    z = model.parameter("p", 2 * U, bounds=(0.05 * U, 15 * U)) / U
    up = model.signal("up", hy.OnOff(1, 0, on=hy.Exponential(rate=0.2), off=hy.Exponential(rate=1)))
    x = model.state("x")
    model.flow(x, 2 * up * hy.indicator(x < z) - 1)
    model.cost("cost", rate=C * (sp.Max(x, 0) + 19 * sp.Max(-x, 0)) / 2000)
    return model, 2000, math.log(20 / 3) / 0.8


@functools.cache
def throw(C, U):
    """A ball flies farthest at 45 degrees."""
    model = hy.Automaton("throw")
    angle = model.parameter("p", 0.3 * U, bounds=(0.05 * U, 1.5 * U)) / U
    x, h, v = model.state("x"), model.state("h"), model.state("v", 10 * sp.sin(angle))
    model.mode("flying", {x: 10 * sp.cos(angle), h: v, v: -9.81})
    model.transition(when=h <= 0, stop=True)
    model.cost("cost", final=-C * x)
    return model, 10, math.pi / 4


@functools.cache
def deadline(zero=0.0, bounds=(0, 12)):
    """Slack costs 1 and lateness 10, so the mean is slack + 10 exp(-slack): least at log 10. IPA sees only the 1."""
    model = hy.Automaton()
    slack = model.parameter("due", zero + 5, bounds=bounds) - zero
    model.cost(
        "cost", final=abs(slack) + 10 * hy.indicator(model.state("work", hy.Exponential(mean=1)) > slack)
    )
    return model


@functools.cache
def tasks():
    """Task k costs its duration and k over its mean, which is best at the root of k."""
    model = hy.Automaton()
    means = [model.parameter(f"mean{k}", 8.0, bounds=(0.01, None)) for k in range(1, 7)]
    durations = [model.state(f"took{k}", hy.Exponential(mean=mean)) for k, mean in enumerate(means)]
    model.cost("cost", final=sum(durations) + sum(k / mean for k, mean in enumerate(means, 1)))
    model.cost("time", final=sum(durations))
    return model


@functools.cache
def price():
    """A buyer pays up to a uniform sum below 10, so the best price is 5. Above 10 nothing is ever sold."""
    model = hy.Automaton()
    ask = model.parameter("ask", 40.0, bounds=(0, 100))
    model.cost("cost", final=-ask * hy.indicator(model.state("worth", hy.Uniform(0, 10)) > ask))
    return model


@functools.cache
def lottery():
    """The mean is 3 (chance - 1/2)^2 and a constant, but near 0 no path wins."""
    model = hy.Automaton()
    chance = model.parameter("chance", 1e-6, bounds=(0, 1))
    prize = 4 * model.state("wins", hy.Bernoulli(chance))
    model.cost("cost", final=chance + 3 * chance**2 - prize + model.state("noise", hy.Normal(0, 1)))
    return model


@functools.cache
def repair():
    """The downtime is 1 / rate in the mean, so with 4 for each unit of rate, 1/2 is best. Near 0 no repair ends."""
    model = hy.Automaton()
    rate, down = model.parameter("rate", 1e-6, bounds=(0, None)), model.mode("down")
    model.transition(down, model.mode("up"), rate=rate)
    model.cost("cost", rate={down: 1}, final=4 * rate)
    return model


@functools.cache
def saddle():
    """The origin is a minimum along each axis. The true minima are a = b = 1 and a = b = -1."""
    model = hy.Automaton()
    a, b = model.parameter("a", 0.0), model.parameter("b", 0.0)
    model.cost("cost", final=a**4 + b**4 + a**2 + b**2 - 6 * a * b + model.state("noise", hy.Normal(0, 1)))
    return model
