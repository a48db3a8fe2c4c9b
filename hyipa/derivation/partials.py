"""The partial derivatives of the flows and the guards, which the rules are made of."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.derivatives import Partials
from hyipa.derivation.equations import Equations
from hyipa.derivation.notation import Notation
from hyipa.derivation.words import Sentences
from hyipa.display.document import Grid, Heading, Paragraph, TextRun
from hyipa.display.formulas import Notated, Partial
from hyipa.model.symbols import ModelSymbol, t


def partial_derivatives(
    equations: Equations, notation: Notation, sentences: Sentences
) -> Iterator[Heading | Paragraph | Grid]:
    system, regions, write = equations.system, equations.regions, notation.lasting

    def is_wanted(symbol: ModelSymbol) -> bool:
        is_driven = symbol.role != "parameter" and symbol in system.sensitive
        return symbol == t or symbol.role == "state" or symbol in system.wrt or is_driven

    def lines(name: Notated, function: sp.Expr) -> list[TextRun]:
        partials = {
            x: equations.definition(value, sp.S.Zero) for x, value in Partials(is_wanted)(function).items()
        }
        return [
            [write.equation(Partial(name, write(variable)), cases)]
            for variable, cases in sorted(partials.items(), key=lambda each: each[0] in system.settings)
            if cases[0].value != 0
        ]

    flows: list[list[list[TextRun]]] = []
    for state, flow in regions.flows.items():
        if state in system.core.observables:
            name = notation.letters.flow(state)
            flows.append(
                [[[write.equation(name, equations.definition(regions.seen_flow(state)))]], lines(name, flow)]
            )
    guards: list[list[list[TextRun]]] = []
    name = notation.letters.guard
    for row in equations.rows:
        for way in row.ways:
            if isinstance(way.trigger, tuple):
                left, right, _ = write.conditions.sides(g := regions.g[way.trigger[0]])
                g *= write.conditions.sides(g)[2]
                guard = sp.Eq(name, write(left - right), evaluate=False)
                guards.append([[sentences.event(row)], [[guard]], lines(name, g)])
    yield Heading(2, "Partial derivatives")
    yield Paragraph(["Those in a state, a parameter or the time that are not listed are 0."])
    if flows:
        yield Grid([["Flow"], ["Partial derivatives"]], flows)
    if guards:
        yield Grid([["Event"], ["Guard"], ["Partial derivatives"]], guards)
