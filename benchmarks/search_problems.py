"""Problems of the SimOpt testbed (Eckman, Henderson and Shashaani, 2023) at its defaults, and a traffic light.

Each model has one cost, "cost", to be lowered, and its parameters in SimOpt's order.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import stats

import hyipa as hy
from hyipa import blocks

POSITIVE = (0, None)


class Problem(NamedTuple):
    model: hy.Automaton
    horizon: float
    budget: int | None
    constraints: tuple = ()
    scored: int | None = None
    """The paths that score an ending, where the usual number would be slow."""


def activity_network(limited_nodes=""):
    """The longest path through 13 tasks, each of which costs the inverse of its mean duration."""
    model = hy.Automaton("activity network")
    tasks = ("12", "13", "23", "24", "26", "36", "45", "47", "56", "58", "69", "78", "89")
    means = {task: model.parameter(f"mean{task}", 8.0, bounds=(0.01, None)) for task in tasks}
    reached = {"1": 0}
    for node in "23456789":
        arrivals = [reached[task[0]] + hy.Exponential(mean=means[task]) for task in tasks if task[1] == node]
        reached[node] = model.state(f"reached{node}", sp.Max(*arrivals))
    model.cost("cost", final=reached["9"] + sum(1 / mean for mean in means.values()))
    for node in limited_nodes:
        model.cost(f"time{node}", final=reached[node])
    return Problem(model, 1, 10_000, tuple(f"time{node} <= 5" for node in limited_nodes))


def inventory():
    """An (s, S) policy with Poisson lead times: the daily cost of 100 days, after 20 to warm up."""
    model = hy.Automaton("inventory")
    low, extra = (model.parameter(name, 600.0, bounds=POSITIVE) for name in ("s", "extra"))
    held, position, demand = model.state("held", low), model.state("position", low), model.state("demand")
    shortfall = low + extra - position
    day, shipment = model.timer("day", initial=1), model.timer("shipment", concurrent=True)
    load = model.carried("load", shipment)
    chances = stats.poisson(6).pmf(range(30))
    lead_time = hy.Choice(range(30), list(chances / chances.sum()))
    morning = model.transition(on=day, reset={demand: hy.Exponential(mean=100)}, start={day: 1})
    sale = model.transition(on=morning, reset={held: held - demand, position: position - demand})
    order = model.transition(
        on=sale,
        when=position < low,
        reset={position: low + extra},
        start={shipment: lead_time + 0.5},
        carry={load: shortfall},
    )
    model.transition(on=shipment, reset={held: held + load})
    counts = hy.indicator(hy.t > 20.25) / 100
    holding, backlog = sp.Max(held - demand, 0), sp.Min(demand, sp.Max(demand - held, 0))
    model.cost("cost", on={sale: counts * (holding + 4 * backlog), order: counts * (36 + 2 * shortfall)})
    return Problem(model, 120.25, 1000)


def service_rate():
    """The mean sojourn of 200 jobs in an M/M/1 queue, after 50 to warm up, and the price of the server."""
    model = hy.Automaton("service rate")
    rate = model.parameter("rate", 5.0, bounds=(0.001, None))
    server = blocks.Queue(model, "server", service=hy.Exponential(rate=rate))
    server.receive(blocks.arrivals(model, "jobs", hy.Exponential(rate=1.5)))
    model.transition(when=server.served >= 250, stop=True)
    share = hy.indicator(server.served >= 50) / 200
    model.cost("cost", on={server.leaves: share * server.sojourn}, final=rate**2 / 10)
    return Problem(model, 1e6, 1000)


def newsvendor():
    """Buy at 5, sell at 9 and salvage at 1, with demand of Burr's law."""
    model = hy.Automaton("newsvendor")
    stock = model.parameter("stock", 0.0, bounds=POSITIVE)
    demand = model.state("demand", sp.sqrt(sp.exp(hy.Exponential(rate=20)) - 1))
    model.cost("cost", final=4 * stock - 8 * sp.Min(stock, demand))
    return Problem(model, 1, 1000)


def parameter_estimation():
    """The likelihood of a pair of gamma variates, the shape of the one being a multiple of the other."""
    model = hy.Automaton("parameter estimation")
    a, b = (model.parameter(name, 1.0, bounds=(0.1, 10)) for name in "ab")
    u = model.state("u", hy.Gamma(5, 1))
    v = model.state("v", hy.Gamma(2 * u, 1))
    fit = (a * u - 1) * sp.log(v) + (b - 1) * sp.log(u) - u - v - sp.loggamma(a * u) - sp.loggamma(b)
    model.cost("cost", final=-fit)
    return Problem(model, 1, 1000)


def revenue_management():
    """Stock is bought at 80, and some is kept back for two later periods with higher prices."""
    model = hy.Automaton("revenue management")
    left = bought = model.parameter("bought", 100.0, bounds=POSITIVE)
    kept = [
        model.parameter("kept1", 50.0, bounds=POSITIVE),
        model.parameter("kept2", 30.0, bounds=POSITIVE),
        0,
    ]
    season, revenue = model.state("season", hy.Exponential(mean=1)), 0
    for period, (price, mean) in enumerate([(100, 50), (300, 20), (400, 30)]):
        demand = season * hy.Exponential(mean=mean)
        sold = model.state(f"sold{period}", sp.Min(sp.Max(left - kept[period], 0), demand))
        left, revenue = left - sold, revenue + price * sold
    model.cost("cost", final=80 * bought - revenue)
    return Problem(model, 1, 10_000, ("kept1 <= bought", "kept2 <= kept1"))


def iron_ore():
    """A mine starts, stops and sells its stock at three thresholds of a price that reverts to 100."""
    model = hy.Automaton("iron ore")
    starts, stops, sells = (
        model.parameter(name, value, bounds=POSITIVE)
        for name, value in (("starts", 80.0), ("stops", 40.0), ("sells", 100.0))
    )
    price, stock, mined = model.state("price", 100), model.state("stock"), model.state("mined")
    day = model.timer("day", initial=1)
    pull = sp.sign(100 - price) * sp.Abs(100 - price) ** 0.25
    opens = model.transition(
        on=day, reset={price: sp.Min(sp.Max(price + pull + hy.Normal(0, 7.5), 0), 200)}, start={day: 1}
    )
    works = (stock < 7000) & (((mined > 0) & (price >= stops)) | ((mined <= 0) & (price >= starts)))
    output = sp.Piecewise((100, works), (0, True))
    mines = model.transition(on=opens, reset={mined: output, stock: stock + output})
    closes = model.transition(on=mines, reset={stock: sp.Piecewise((0, price >= sells), (stock, True))})
    takings = sp.Piecewise((stock * price, price >= sells), (-stock, True))
    model.cost("cost", on={closes: (100 * mined - takings) / 1000})
    return Problem(model, 364.5, 1000)


def dual_sourcing():
    """Order-up-to levels for a dear supplier who delivers at once, and a cheap one who takes two days."""
    model = hy.Automaton("dual sourcing")
    fast, slow = (
        model.parameter(name, value, bounds=POSITIVE, integer=True)
        for name, value in (("fast", 50), ("slow", 80))
    )
    stock, due, later = model.state("stock", 40), model.state("due"), model.state("later")
    day = model.timer("day", initial=1)
    rushed = sp.Max(fast - stock - due, 0)
    ordered = sp.Max(slow - stock - due - later - rushed, 0)
    demand = sp.Max(sp.floor(hy.Normal(30, 10) + 0.5), 0)
    trades = model.transition(
        on=day, reset={stock: stock + rushed + due - demand, due: later, later: ordered}, start={day: 1}
    )
    closes = model.transition(on=trades)
    keeping = 5 * sp.Max(stock, 0) + 495 * sp.Max(-stock, 0)
    model.cost("cost", on={trades: (110 * rushed + 100 * ordered) / 1000, closes: keeping / 1000})
    return Problem(model, 1000.5, 1000)


def facility_sizing():
    """The least capacity at three sites, with correlated demands, of which any runs out at most one time in 20."""
    model = hy.Automaton("facility sizing")
    sizes = [model.parameter(f"size{site}", 300.0, bounds=POSITIVE) for site in range(3)]
    shocks = [model.state(f"shock{site}", hy.Normal(0, 1)) for site in range(3)]
    mixing = np.linalg.cholesky([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])
    demands = 100 + mixing @ shocks
    # SimOpt draws again when a demand is negative, so such paths count as meeting the limit exactly.
    is_drawn = hy.indicator(sp.Min(*demands) >= 0)
    runs_out = hy.indicator(sp.Max(*(demands - sizes)) > 0)
    model.cost("cost", final=sum(sizes))
    model.cost("stockout", final=0.05 + is_drawn * (runs_out - 0.05))
    return Problem(model, 1, 10_000, ("stockout <= 0.05",))


def ambulances():
    """Where to base two of five ambulances in a square town: the mean time to reach a call, over a day."""
    model = hy.Automaton("ambulances")
    bases = [(15, 15), (5, 15), (5, 5)]
    bases += [[model.parameter(f"{axis}{base}", 6.0, bounds=(0, 20)) for axis in "xy"] for base in (3, 4)]
    # Calls are answered in order, so each one's wait follows from when the ambulances are next free.
    free = [model.state(f"free{base}") for base in range(5)]
    east, north, scene, leaves = (model.state(name) for name in ("east", "north", "scene", "leaves"))
    place = {east: 20 * sp.sqrt(hy.Uniform(0, 1)), north: 20 * sp.sqrt(hy.Uniform(0, 1))}
    calls = model.transition(
        rate=0.1, reset=place | {scene: hy.Exponential(mean=10), leaves: sp.Max(hy.t, sp.Min(*free))}
    )
    ways = [model.state(f"way{base}") for base in range(5)]
    distances = [abs(east - x) + abs(north - y) for x, y in bases]
    offers = [far + 100 * hy.indicator(when > leaves) for far, when in zip(distances, free, strict=True)]
    asks = model.transition(on=calls, reset=dict(zip(ways, offers, strict=True)))
    nearest = model.state("nearest")
    picks = model.transition(on=asks, reset={nearest: sp.Min(*ways)})
    back, is_taken, returns = leaves + 2 * nearest + scene, sp.false, {}
    for way, when in zip(ways, free, strict=True):
        returns[when] = sp.Piecewise((back, (way <= nearest) & ~is_taken), (when, True))
        is_taken |= way <= nearest
    sends = model.transition(on=picks, reset=returns)
    counts = hy.indicator(leaves < 1440)
    total, answered = model.state("total"), model.state("answered")
    model.transition(
        on=sends, reset={total: total + counts * (leaves - hy.t + nearest), answered: answered + counts}
    )
    model.cost("cost", final=total / answered)
    return Problem(model, 1440, 1000)


def substitutes():
    """Ten products, bought at 5 and sold at 9 to 30 customers, who each take their favourite among those in stock."""
    model = hy.Automaton("substitutes")
    levels = [model.parameter(f"level{product}", 3.0, bounds=POSITIVE) for product in range(10)]
    stocks = [model.state(f"stock{product}", level) for product, level in enumerate(levels)]
    customer, luck = model.timer("customer", initial=1), model.state("luck")
    comes = model.transition(on=customer, reset={luck: hy.Uniform(0, 1)}, start={customer: 1})
    # Gumbel utilities make the choice a logit.
    weights = [np.exp(product) * hy.indicator(stock > 0) for product, stock in enumerate(stocks)]
    sums = [0, *(model.state(f"sum{product}") for product in range(10))]
    looks = model.transition(on=comes, reset={sums[k]: sum(weights[:k]) for k in range(1, 11)})
    pick = luck * sums[-1]
    sales = [hy.indicator((sums[k] <= pick) & (pick < sums[k + 1])) for k in range(10)]
    buys = model.transition(on=looks, reset={s: s - sale for s, sale in zip(stocks, sales, strict=True)})
    model.cost("cost", on={buys: -9 * hy.indicator(sums[-1] > 0)}, final=5 * sum(levels))
    return Problem(model, 30.5, 1000, scored=200)


def contamination():
    """The least effort at five stages of a food chain that keeps each one clean four times in five."""
    model = hy.Automaton("contamination")
    efforts = [model.parameter(f"effort{stage}", 1.0, bounds=(0, 1)) for stage in range(5)]
    levels = [model.state("level0", hy.Beta(1, 30))]
    for stage, effort in enumerate(efforts[1:], 1):
        spread = hy.Beta(1, 5.67) * (1 - effort) * (1 - levels[-1])
        levels.append(model.state(f"level{stage}", spread + (1 - hy.Beta(1, 0.429) * effort) * levels[-1]))
    model.cost("cost", final=sum(efforts))
    for stage, level in enumerate(levels):
        model.cost(f"dirty{stage}", final=hy.indicator(level > 0.1))
    return Problem(model, 1, 10_000, tuple(f"dirty{stage} <= 0.2" for stage in range(5)), 20_000)


def traffic_light():
    """One crossing under quasi-dynamic control (Fleck, Cassandras and Geng, 2016): the mean of its two queues."""
    model = hy.Automaton("traffic light")

    def pair(name, values, bounds):
        return [
            model.parameter(f"{name}{road}", value, bounds=bounds) for road, value in enumerate(values, 1)
        ]

    shortest, longest = pair("shortest", (12.3, 10.7), (5, 20)), pair("longest", (30.9, 28.1), (20.5, 60))
    busy = pair("busy", (6.2, 4.1), (0.5, 20))
    queues, age = [model.state("queue1"), model.state("queue2")], model.state("age")
    green = [model.mode(name, flow={age: 1}) for name in ("green1", "green2")]
    for own, other, peak in ((0, 1, 0.9), (1, 0, 0.6)):
        inflow = model.signal(
            f"inflow{own + 1}", hy.Jumps(hy.Uniform(0, peak), every=hy.Exponential(mean=10))
        )
        draining = sp.Piecewise((inflow - 1, queues[own] > 0), (0, True))
        model.flow(queues[own], {green[own]: draining, green[other]: inflow})
        gives_way = (age >= shortest[own]) & (queues[own] < busy[own]) & (queues[other] >= busy[other])
        for reason in (age >= longest[own], gives_way):
            model.transition(green[own], green[other], when=reason, reset={age: 0})
    model.cost("cost", rate=sum(queues) / 2000)
    return Problem(model, 2000, None)


PROBLEMS = {
    "SAN-1": activity_network,
    "SSCONT-1": inventory,
    "MM1-1": service_rate,
    "CNTNEWS-1": newsvendor,
    "PARAMESTI-1": parameter_estimation,
    "RMITD-1": revenue_management,
    "IRONORECONT-1": iron_ore,
    "DUALSOURCING-1": dual_sourcing,
    "FACSIZE-1": facility_sizing,
    "SAN-2": lambda: activity_network(limited_nodes="68"),
    "AMBULANCE-1": ambulances,
    "DYNAMNEWS-1": substitutes,
    "CONTAM-2": contamination,
    "traffic-light": traffic_light,
}
