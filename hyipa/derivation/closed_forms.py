"""The solutions between events that are short enough to print."""

from __future__ import annotations

import sympy as sp

from hyipa.derivation.algebra import size
from hyipa.derivation.cases import Case, Where, overlaps
from hyipa.derivation.causes import Substitution
from hyipa.derivation.equations import Equations
from hyipa.derivation.readable import Larger, Smaller
from hyipa.derivation.solutions import matrix_form, solve
from hyipa.derivation.system import is_prime
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_MOST_COUPLED = 6
_LARGEST_SOLUTION = 60


def coupled(equations: Equations, variable: ModelSymbol, places: list[Where]) -> Substitution | None:
    """The rates of a variable and of all that moves it, if each has one value throughout these places."""
    rates: Substitution = {}
    pending = [variable]
    while pending:
        each = pending.pop()
        rate = (equations.instants.rates if is_prime(each) else equations.regions.flows).get(each)
        if rate is None or each in rates:
            continue
        leaves = equations.leaves(rate) or []
        values = {x for situation, x in leaves if any(overlaps(where, situation) for where in places or [{}])}
        if len(values) != 1 or len(rates) == _MOST_COUPLED or any(x.has(Larger, Smaller) for x in values):
            return None
        rates[each] = values.pop()
        pending += symbols_in(rates[each])
    return {each: rate for each, rate in rates.items() if rate != 0}


def solution(equations: Equations, variable: ModelSymbol) -> list[Case] | None:
    """Its value after a time, in each case of its rate."""
    found = []
    for case in equations.rates[variable]:
        if case.value == 0:
            found.append(Case(variable, case.where))
            continue
        rates = coupled(equations, variable, case.where)
        solved = rates and solve(rates, equations.system.vanishes)
        if not solved or size(solved[variable]) > _LARGEST_SOLUTION:
            return None
        found.append(Case(solved[variable], case.where))
    return found


def linear_system(equations: Equations, variable: ModelSymbol) -> tuple[list[ModelSymbol], sp.Matrix] | None:
    """As `matrix_form`, if the rates that a variable depends on are the same everywhere."""
    rates = coupled(equations, variable, [])
    return matrix_form(rates) if rates else None
