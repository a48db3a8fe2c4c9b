"""Stiff flows, written so that either SymPy's symbols or CasADi's can be put in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import hyipa as hy


class Problem(NamedTuple):
    """The cost is the state `observed` at the horizon."""

    flows: Callable[[Sequence[Any], Sequence[Any]], list[Any]]
    start: list[float]
    rates: list[float]
    horizon: float
    observed: int

    def model(self) -> hy.Automaton:
        model = hy.Automaton()
        rates = [model.parameter(f"k{i}", rate) for i, rate in enumerate(self.rates)]
        states = [model.state(f"x{i}", start) for i, start in enumerate(self.start)]
        for state, flow in zip(states, self.flows(states, rates), strict=True):
            model.flow(state, flow)
        model.cost("observed", final=states[self.observed])
        return model


def robertson() -> Problem:
    """Robertson (1966)."""

    def flows(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
        slow, fast, back = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1] * x[2]
        return [back - slow, slow - back - fast, fast]

    return Problem(flows, [1, 0, 0], [0.04, 3e7, 1e4], 1e4, 0)


def enzyme() -> Problem:
    """Binding is so near its balance that the flows of the derivatives are mostly rounding error."""

    def flows(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
        a, b, c, d = x
        binding = k[1] * a * b - k[2] * c
        return [k[0] - 0.03 * a - binding, 0.01 * d - binding, binding - 0.4 * c, 0.4 * c - 0.01 * d]

    return Problem(flows, [0, 0.03, 0, 0], [1e5, 1e-3, 6e4], 3600, 3)


def absent_species() -> Problem:
    """The first state stays at 0."""

    def flows(states: Sequence[Any], k: Sequence[Any]) -> list[Any]:
        z, x, y = states
        return [-z * x / 100, k[0] - x * y - 1000 * z, k[1] * (x - y)]

    return Problem(flows, [0, 1, 0], [1, 1e4], 240, 1)


def chain(n: int) -> Problem:
    """Diffusion between closed ends, with a reaction."""

    def flows(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
        return [
            k[0] * (x[max(i - 1, 0)] - 2 * x[i] + x[min(i + 1, n - 1)]) - k[1] * x[i] ** 2 * i / n
            for i in range(n)
        ]

    return Problem(flows, [1] * n, [1e4, 1], 1, n - 1)


def cascade(tiers: int) -> Problem:
    """A made-up kinase cascade in mass action, with 5 states and 6 rates a tier. Most states start at 0.

    A ligand that decays activates the first kinase, each active kinase the next, and a phosphatase undoes each.
    """

    def flows(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
        rates = [-k[0] * x[0]] + [0] * (5 * tiers)
        for tier in range(tiers):
            idle, bound, phosphatase, held, active = range(1 + 5 * tier, 6 + 5 * tier)
            steps = (idle, 5 * tier, bound, active), (active, phosphatase, held, idle)
            for step, (substrate, catalyst, both, product) in enumerate(steps):
                on, off, turnover = (k[1 + 6 * tier + 3 * step + i] for i in range(3))
                binding, made = on * x[substrate] * x[catalyst] - off * x[both], turnover * x[both]
                rates[substrate] -= binding
                rates[catalyst] += made - binding
                rates[both] += binding - made
                rates[product] += made
        return rates

    typical = np.tile([1e3, 1e3, 2.0, 1e3, 1e3, 0.5], tiers)
    rates = typical * np.exp(np.random.default_rng(0).normal(0, 0.5, len(typical)))
    return Problem(flows, [1] + [1, 0, 0.3, 0, 0] * tiers, [0.01, *rates.tolist()], 300, 5 * tiers)
