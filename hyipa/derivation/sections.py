"""The estimator as a document."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from hyipa.derivation.chances import moving_chances
from hyipa.derivation.presentation import Presentation, equation, listed
from hyipa.derivation.solutions import matrix_form
from hyipa.derivation.system import ELAPSED, TAU, is_prime, prime
from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun
from hyipa.model.symbols import t


def _mathematics(part: object) -> Iterator[sp.Basic]:
    if isinstance(part, sp.Basic):
        yield part
    elif isinstance(part, list | tuple):
        for each in part:
            yield from _mathematics(each)


class Sections:
    def __init__(self, shown: Presentation) -> None:
        self.shown, self.plan, self.system, self.rules = shown, shown.plan, shown.system, shown.rules

    def document(self, observes: dict[str, list[str]]) -> Document:
        wrt = self.system.wrt
        if len(wrt) == 1:
            meaning = ["A prime is the derivative in ", wrt[0], "."]
        else:
            meaning = [
                "A prime is the derivative in any one parameter, whose own prime is 1. Those of the others are 0."
            ]
        starts = [
            [equation(self.shown.plain(v), self.shown.plain(x))]
            for v, x in self.rules.start.updates.items()
            if is_prime(v) and x != 0
        ]
        beginning = [" Derivatives start at 0", *([", but for ", *listed(starts)] if starts else []), "."]
        blocks: list[Heading | Paragraph | Grid] = [
            Heading(1, f"IPA estimator of {self.system.core.name}"),
            Paragraph([*meaning, *beginning]),
        ]
        in_chances = moving_chances(self.system.core)
        if unseen := [[parameter] for parameter in wrt if parameter in in_chances]:
            warning = ". This estimator misses that part of the gradient, which hy.estimate adds."
            blocks.append(Paragraph(["The chances of a draw move with ", *listed(unseen, " and "), warning]))
        blocks += [
            Heading(2, "Gradients"),
            Grid([["Cost"], ["Derivative"], ["Must be measured"]], [*self._cost_rows(observes)]),
        ]
        for state, by_mode in self.shown.values().items():
            cases = [
                [*listed([[v] for v in values], " or "), f" in {mode!r}" if mode else ""]
                for mode, values in by_mode.items()
            ]
            blocks.append(Paragraph([self.shown.primes[state], " is ", *listed(cases, ", and "), "."]))
        for component, (flows, events) in self._by_component().items():
            suffix = f": {component}" if component else ""
            if flows:
                headings: list[TextRun] = [
                    ["In"],
                    ["Rate of change"],
                    ["After a time ", self.shown.naming(ELAPSED)],
                ]
                blocks += [Heading(2, f"Between events{suffix}"), Grid(headings, flows)]
            if events:
                blocks += [
                    Heading(2, f"At events{suffix}"),
                    Grid([["Event"], ["Kind"], [self.shown.naming(TAU)], ["Then"]], events),
                ]
        if self.plan.passed_on:
            blocks += [Heading(2, "Between components"), *self._passing_on()]
        used = {symbol for piece in _mathematics(blocks) for symbol in piece.free_symbols}
        if legend := list(dict.fromkeys(map(tuple, self.shown.naming.legend(used)))):
            blocks.insert(2, Paragraph(["Here ", *listed(legend, ", and "), "."]))
        return blocks

    def _cost_rows(self, observes: dict[str, list[str]]) -> Iterator[list[list[TextRun]]]:
        for cost in self.plan.gradients:
            gradient, summary = self.shown.gradient(cost), self.shown.summary(cost)
            own = self.shown.plain(prime(self.shown.costs[cost]))
            lines: list[TextRun] = [] if gradient == own else [[gradient, " at the end"]]
            if summary is not None:
                lines.append([own, " is ", *summary] if lines else summary)
            yield [
                [[cost]],
                lines or [[gradient, ", by the rules below"]],
                [[", ".join(observes[cost]) or "nothing"]],
            ]

    def _by_component(self) -> dict[str, tuple[list[list[list[TextRun]]], list[list[list[TextRun]]]]]:
        parts: dict[str, tuple[list[list[list[TextRun]]], list[list[list[TextRun]]]]] = defaultdict(
            lambda: ([], [])
        )
        for flow, rule in self.shown.flows.items():
            rates: list[TextRun] = [
                [f"d/d{self.shown.naming(t)} ", equation(*each)] for each in rule.rates.items()
            ]
            if rule.solutions is not None:
                later: list[TextRun] = [
                    [variable, " becomes ", value] for variable, value in rule.solutions.items()
                ]
            elif (linear := matrix_form(rule.rates)) and not linear[1].has(self.shown.naming(t)):
                vector = sp.ImmutableMatrix([*linear[0], 1])
                later = [
                    [
                        sp.exp(
                            sp.MatMul(self.shown.naming(ELAPSED), sp.ImmutableMatrix(linear[1])),
                            evaluate=False,
                        ),
                        " times ",
                        vector,
                    ]
                ]
            else:
                later = [["no closed form"]]
            name = (flow.mode or next(iter(flow.rates))).name
            parts[name.rpartition(".")[0]][0].append(
                [[[", ".join(rule.modes) or "every mode"]], rates, later]
            )
        for case, event in self.shown.events.items():
            lines: list[TextRun] = [
                [self.shown.primes[name], " becomes ", value] for name, value in event.after.items()
            ]
            lines += [
                [self.shown.plain(prime(self.shown.costs[name])), " gains ", value]
                for name, value in event.jumps.items()
            ]
            tau: TextRun = (
                ["that of its cause"]
                if event.time_gradient == self.shown.naming(TAU)
                else [event.time_gradient]
            )
            action, mode = case.event_type.action, case.event_type.mode
            part = getattr(action.rivals, "symbol", action.rivals) if action else mode
            where: list[TextRun] = [["in " + ", ".join(event.modes)]] if event.modes else []
            parts[getattr(part, "name", "").rpartition(".")[0]][1].append(
                [[[event.event], *where], [[event.kind]], [tau], lines]
            )
        return parts

    def _passing_on(self) -> Iterator[Paragraph | Grid]:
        yield Paragraph(
            ["An event also changes these outputs, and with them the derivatives that they drive."]
        )
        outputs = [
            [[[y]], [[self.shown.plain(value)]], [[self.shown.plain(self.plan.definitions[prime(y)])]]]
            for y, value in self.system.outputs.items()
        ]
        yield Grid([["Output"], ["Value"], ["Derivative"]], outputs)
        jumps = [
            [[[self.shown.plain(variable)]], [[self.shown.plain(jump)]]]
            for variable, jump in self.plan.passed_on.items()
        ]
        yield Grid([["Derivative"], ["Gains"]], jumps)
