"""The rules in the user's own terms, as plain SymPy: what the attributes of an `Estimator` hold."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import sympy as sp

from hyipa.derivation.naming import Naming, unprimed
from hyipa.derivation.plain import Plain
from hyipa.derivation.plan import Flow, Plan
from hyipa.derivation.rules import EventCase, simplified
from hyipa.derivation.solutions import solve
from hyipa.derivation.system import TAU, is_prime, prime
from hyipa.model.symbols import ModelSymbol
from hyipa.storage import stored


@stored
@dataclass(frozen=True)
class EventRule:
    """What one event does to the derivatives, when it comes about in one way.

    Attributes
    ----------
    event, modes, kind
        Its name, the modes in which this rule holds (none for all), and as `Event.kind`.
    time_gradient
        τ′. It is `estimator.tau` itself if the event inherits τ′ from its cause in the same instant.
    after
        For each state or timer whose derivative changes, the new derivative, which may use `estimator.tau`.
    jumps
        For each cost whose derivative jumps, the jump.
    """

    event: str
    modes: tuple[str, ...]
    kind: str
    time_gradient: sp.Expr
    after: dict[str, sp.Expr]
    jumps: dict[str, sp.Expr]


@stored
@dataclass(frozen=True)
class FlowRule:
    """Some coupled equations between events.

    Attributes
    ----------
    modes
        Where they hold; none for everywhere.
    rates
        The time derivative of each quantity, such as `estimator.prime("x")`. A cost's is what this group adds.
    solutions
        Each quantity a time `estimator.elapsed` later, or None if there is no closed form.
    """

    modes: tuple[str, ...]
    rates: dict[sp.Symbol, sp.Expr]
    solutions: dict[sp.Symbol, sp.Expr] | None


class Presentation:
    def __init__(self, plan: Plan, naming: Naming) -> None:
        self.naming = naming
        self.plan, self.system, self.rules = plan, plan.system, plan.rules
        self.costs = {symbol.name: symbol for symbol in self.system.core.observables if symbol.role == "cost"}
        self._wholes = {share: self.costs[name] for share, name in self.rules.cost_of.items()}
        self._wholes |= {prime(share): prime(whole) for share, whole in self._wholes.items()}
        self.plain = Plain(self.system, naming, self._wholes)
        self.events: dict[EventCase, EventRule] = {}
        namesakes: dict[str, list[EventRule]] = defaultdict(list)
        for case in self.rules.cases:
            if (rule := self._event_rule(case)) and rule not in namesakes[rule.event]:
                namesakes[rule.event].append(rule)
                self.events[case] = rule
        self.flows = {flow: self._flow_rule(flow) for flow in plan.flows()}

    def _key(self, derivative: ModelSymbol) -> str:
        """The name under which a derivative is listed."""
        return str(self.naming(unprimed(derivative)).name)

    def _mode_names(
        self, mode: ModelSymbol | None, indices: list[int | None], even_all: bool = False
    ) -> tuple[str, ...]:
        if mode is None or (len(indices) == len(self.system.values_of(mode)) and not even_all):
            return ()
        return tuple(self.system.core.modes[mode][0][index or 0] for index in indices)

    def _event_rule(self, case: EventCase) -> EventRule | None:
        event_type, tau = case.event_type, case.tau
        if (
            event_type.kink
            and not case.crossing
            and self.rules.causes.inducers[event_type] <= {self.system.start}
        ):
            return None
        if event_type.timer is not None and tau == TAU:
            tau = self.rules.expiries[event_type.timer].tau
        after: dict[str, sp.Expr] = {}
        jumps: dict[str, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for variable, value in self.plan.updates[case].items():
            if variable in self._wholes and is_prime(variable):
                jumps[variable.name[:-1]] += value - variable
            elif is_prime(variable):
                after[self._key(variable)] = self.plain(value)
        after |= {self._key(v): self.plain(x) for each in case.instances for v, x in each.kept.items()}
        costs = {name: self.plain(jump) for name, total in jumps.items() if (jump := simplified(total)) != 0}
        return EventRule(
            event_type.name,
            self._mode_names(event_type.mode, case.sources),
            case.kind,
            self.plain(tau),
            after,
            costs,
        )

    def _flow_rule(self, flow: Flow) -> FlowRule:
        def merged(values: dict[ModelSymbol, sp.Expr], are_totals: bool) -> dict[sp.Symbol, sp.Expr]:
            result: dict[sp.Symbol, sp.Expr] = {}
            for variable, value in values.items():
                whole = self.plain(variable)
                again = result.get(whole, whole) - whole if are_totals else result.get(whole, 0)
                result[whole] = self.plain(value) + again
            return result

        solutions = solve(flow.rates, lambda exponent: self.system.number(exponent) == 0)
        solutions = solutions and merged(solutions, True)
        return FlowRule(self._mode_names(flow.mode, flow.sources), merged(flow.rates, False), solutions)

    def values(self) -> dict[str, dict[str | None, list[sp.Expr]]]:
        found = {}
        for symbol, by_mode in self.plan.reduction.values.items():
            owner = self.plan.reduction.owners[symbol]
            if None not in by_mode.values():
                found[self._key(symbol)] = {
                    next(iter(self._mode_names(owner, [index], True)), None): sorted(
                        map(self.plain, values or ()), key=sp.default_sort_key
                    )
                    for index, values in sorted(by_mode.items(), key=lambda each: each[0] or 0)
                }
        return found
