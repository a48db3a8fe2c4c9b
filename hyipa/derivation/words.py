"""The estimator's sentences: the names of events and regions, and a gradient as counters and stopwatches."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import sympy as sp

from hyipa.calculus.core import Kind, Surface
from hyipa.calculus.terms import is_random
from hyipa.derivation.cases import merged, split
from hyipa.derivation.counting import Counting, Latch, Tally
from hyipa.derivation.equations import Equations
from hyipa.derivation.event_rows import Row
from hyipa.derivation.naming import unprimed
from hyipa.derivation.notation import Notation
from hyipa.derivation.regions import ON, Choice, Situation
from hyipa.derivation.scenes import is_reached
from hyipa.display.document import TextRun
from hyipa.display.tree import listed


class Sentences:
    def __init__(self, equations: Equations, notation: Notation) -> None:
        self._equations, self._notation, self._write = equations, notation, notation.lasting
        self._counting = Counting(equations)
        self._namesakes: dict[object, list[Row]] = defaultdict(list)
        for row in equations.rows:
            self._namesakes[row.event_type.kink or row.event_type.name].append(row)

    def event(self, row: Row) -> TextRun:
        event_type = row.event_type
        is_alone = len(self._namesakes[event_type.kink or event_type.name]) < 2
        if event_type.kink is not None:
            surface, direction = event_type.crossings[0]
            is_only_way = not is_reached(self._equations.regions, surface, direction)
            return self._write.conditions.crossing(surface, 0 if is_only_way else direction)
        if event_type.action is None or event_type.action.kind != Kind.INPUT:
            return [event_type.name]
        signal, value = next((v, x) for v, x in event_type.writes.items() if v.role == "signal")
        run = [self._write(signal), " jumps"]
        if is_alone or event_type.condition == 1:
            return run
        if not is_random(value):
            return [*run, " to ", self._write(value)]
        return [*run, f" from its state {event_type.condition.args[1]}"]

    def _quoted(self, row: Row) -> TextRun:
        return ["'", *self.event(row), "'"] if row.event_type.kink else [repr(row.event_type.name)]

    def values(self) -> Iterator[TextRun]:
        write, owners = self._write, self._equations.plan.reduction.owners
        for variable, by_mode in self._counting.values.items():
            if latch := self._counting.latches.get(variable):
                until = [write(latch.first), " until ", *self._first(latch), ", and "]
                yield [write(variable), " is ", *until, write(latch.then), " from then on."]
            elif unprimed(variable) in self._equations.system.core.observables:
                cases = []
                for index, values in sorted(by_mode.items(), key=lambda each: each[0] or 0):
                    where = (
                        ""
                        if index is None
                        else f" in {self._notation.mode_names(owners[variable], [index])!r}"
                    )
                    options = [[write(value)] for value in sorted(values, key=sp.default_sort_key)]
                    cases.append([*listed(options, " or "), where])
                yield [write(variable), " is ", *listed(cases, ", and "), "."]

    def _first(self, latch: Latch) -> TextRun:
        if len(latch.rows) == 1 and latch.rows[0].event_type.kink:
            quantity, *rest = self.event(latch.rows[0])
            return [quantity, " first", *rest]
        return ["the first ", *listed([self._quoted(row) for row in latch.rows], " or "), " event"]

    def summary(self, cost: str) -> TextRun | None:
        tallies = self._counting.tallies(cost)
        if tallies is None or (not tallies and self._equations.instants.gradients[cost] != 0):
            return None
        run: list[Any] = []
        for tally in tallies:
            is_negative = tally.weight.could_extract_minus_sign()
            run += [", " * bool(run) + ("minus " if is_negative else "plus " * bool(run))]
            size = -tally.weight if is_negative else tally.weight
            shown = [self._write(size)] if not size.is_Add else ["(", self._write(size), ")"]
            run += [*([] if size == 1 else [*shown, " times "]), *self._tally(tally)]
        return run or ["0"]

    def _tally(self, tally: Tally) -> Iterator[Any]:
        yield from (
            ["the number of ", *self._quoted(tally.row), " events"] if tally.row else ["the time spent"]
        )
        if tally.where:
            yield from [" ", self._write.conditions.condition(tally.where)]
        (variable, value), *others = tally.when.items() or [(None, None)]
        if not others and not tally.row and variable and (latch := self._counting.latches.get(variable)):
            yield from [" after " if value == latch.then else " before ", *self._first(latch)]
        elif tally.when:
            yield " that find " if tally.row else " with "
            pairs = (map(self._write, each) for each in tally.when.items())
            yield from listed([[sp.Eq(*pair, evaluate=False)] for pair in pairs])

    def regions(self, used: set[Surface]) -> Iterator[TextRun]:
        """For each quantity that has one of these kinks, the regions in which it can spend time, from the lowest."""
        regions = self._equations.regions
        parallel: dict[object, dict[Choice, int]] = defaultdict(dict)
        for surface, choice in regions.kinks.items():
            level = regions.signs.level(regions.readable.with_extremes(regions.g[surface]))
            parallel[level[0] if level else surface][choice] = level[2] if level else 1
        for directions in parallel.values():
            if used.isdisjoint(choice.subject for choice in directions):
                continue
            leaves = split(
                sp.S.Zero, self._equations.lasting, functools.partial(_height, directions), by=directions
            )
            leaves = sorted(leaves or [], key=lambda leaf: leaf[1])
            cases = merged(leaves)
            if len(cases) > 1 and all(len(case.where) == 1 for case in cases):
                places = [self._write.conditions.place(case.where[0])[1:] for case in cases]
                yield listed([["(", *each, ")"] if " and " in each else each for each in places])


def _height(directions: dict[Choice, int], _: sp.Expr, situation: Situation) -> sp.Expr:
    """The place of a region among those of parallel kinks."""
    return sp.Integer(
        sum(turn * situation[each] for each, turn in directions.items() if situation[each] not in ON)
    )
