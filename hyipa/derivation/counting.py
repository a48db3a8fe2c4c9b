"""Says in words which values a derivative takes, and which counters and stopwatches make up a gradient."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from hyipa.derivation.cases import Case, Where, read_by
from hyipa.derivation.causes import Substitution
from hyipa.derivation.equations import Equations
from hyipa.derivation.event_rows import Row
from hyipa.derivation.rules import simplified
from hyipa.derivation.system import prime
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_MOST_VALUES, _MOST_COMBINATIONS, _MOST_TALLIES = 4, 64, 8


class Tally(NamedTuple):
    """`weight` for each event of `row` (a counter), or for each unit of time (a stopwatch), that finds `when`."""

    weight: sp.Expr
    row: Row | None
    where: list[Where]
    when: Substitution


class Latch(NamedTuple):
    """A derivative that is `first` until one of some events, and `then` ever after."""

    first: sp.Expr
    then: sp.Expr
    rows: list[Row]


class Counting:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._reduction = equations, equations.plan.reduction
        self._fixed = {*equations.system.settings, *equations.instants.seeds}
        self._setters: dict[ModelSymbol, list[Row]] = defaultdict(list)
        for row in equations.rows:
            for variable in row.updates:
                self._setters[variable].append(row)
        self.values = {v: found for v in self._reduction.states if (found := self._values(v))}
        """For each derivative that has few values: those in each mode of its owner, or under None."""
        self.latches = {v: latch for v in self.values if (latch := self._latch(v))}

    def _is_fixed(self, value: sp.Expr) -> bool:
        return self._fixed.issuperset(symbols_in(value))

    def _first(self, variable: ModelSymbol) -> list[sp.Expr]:
        return [case.value for case in self._equations.start.get(variable, [Case(sp.S.Zero, [])])]

    def _values(self, variable: ModelSymbol) -> dict[int | None, frozenset[sp.Expr]]:
        by_mode, owner = self._reduction.values[variable], self._reduction.owners[variable]
        if None not in by_mode.values():
            found = {index: values or frozenset() for index, values in by_mode.items()}
            return (
                found
                if len(self._equations.system.values_of(owner)) > 1
                else {None: found[next(iter(found))]}
            )
        if variable in self._equations.rates or variable in self._equations.instants.driven:
            return {}
        given = {case.value for row in self._setters[variable] for case in row.updates[variable]} - {variable}
        given.update(self._first(variable))
        return (
            {None: frozenset(given)} if len(given) <= _MOST_VALUES and all(map(self._is_fixed, given)) else {}
        )

    def _latch(self, variable: ModelSymbol) -> Latch | None:
        rows, first = self._setters[variable], self._first(variable)
        given = {case.value for row in rows for case in row.updates[variable]}
        if len(first) != 1 or len(given) != 1 or given == {*first} or not self._is_fixed(*given):
            return None
        return Latch(first[0], given.pop(), rows) if None in self.values[variable] else None

    def tallies(self, cost: str) -> list[Tally] | None:
        """The derivative of what a cost accrues, as counters and stopwatches; None if it is not just those."""
        equations = self._equations
        own = prime(equations.regions.costs[cost])
        if own in equations.instants.driven or own in equations.start:
            return None
        amounts: list[tuple[Row | None, list[Case]]] = [(None, equations.rates.get(own, []))]
        for setter in self._setters[own]:
            amounts.append((setter, [Case(case.value - own, case.where) for case in setter.updates[own]]))
        found: list[Tally] = []
        for row, cases in amounts:
            for case in cases:
                if case.value != 0 and len(cases) > 1 and not case.where:
                    return None
                for when, weight in self._weights(case, row):
                    if not self._is_fixed(weight):
                        return None
                    found += [Tally(weight, row, case.where, when)] if weight != 0 else []
        found.sort(key=lambda tally: tally.row is None and tally.weight.could_extract_minus_sign())
        return found if len(found) <= _MOST_TALLIES else None

    def _weights(self, case: Case, row: Row | None) -> Iterator[tuple[Substitution, sp.Expr]]:
        """Its value for each combination of the derivatives that it reads."""
        reads = [each for each in read_by([case]) if each in self.values]
        options = [sorted(self._found(each, case.where, row), key=sp.default_sort_key) for each in reads]
        combinations = list(itertools.islice(itertools.product(*options), _MOST_COMBINATIONS + 1))
        if len(combinations) > _MOST_COMBINATIONS:
            yield {}, case.value
            return
        for values in combinations:
            when = dict(zip(reads, values, strict=True))
            yield when, simplified(case.value.xreplace(when))

    def _found(self, variable: ModelSymbol, places: list[Where], row: Row | None) -> set[sp.Expr]:
        by_mode, owner = self.values[variable], self._reduction.owners[variable]
        modes: set[Any] = set(by_mode)
        if owner is not None and None not in by_mode:
            choice = self._equations.regions.modes[owner]
            modes &= {index for where in places or [{}] for index in where.get(choice, modes)}
            modes &= set(row.sources) if row and row.event_type.mode == owner else modes
        return {value for index in modes for value in by_mode[index]}
