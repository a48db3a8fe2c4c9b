"""The estimator as a document."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.core import Surface
from hyipa.derivation.cases import Case, read_by
from hyipa.derivation.chances import moving_chances
from hyipa.derivation.closed_forms import linear_system, solution
from hyipa.derivation.equations import Equations
from hyipa.derivation.event_rows import Row
from hyipa.derivation.naming import Naming
from hyipa.derivation.notation import Notation
from hyipa.derivation.partials import partial_derivatives
from hyipa.derivation.system import ELAPSED, TAU, prime
from hyipa.derivation.ways import CAUSE, flow_symbol
from hyipa.derivation.words import Sentences
from hyipa.display.document import Grid, Heading, Paragraph, TextRun
from hyipa.display.formulas import Notated, Rate
from hyipa.display.tree import listed
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

Block = Heading | Paragraph | Grid
Cells = list[list[TextRun]]


def _mathematics(part: object) -> Iterator[sp.Basic]:
    if isinstance(part, sp.Basic):
        yield part
    elif isinstance(part, list | tuple):
        for each in part:
            yield from _mathematics(each)


def _component(symbol: object) -> str:
    return str(getattr(symbol, "name", "")).rpartition(".")[0]


class Sections:
    def __init__(self, equations: Equations, naming: Naming) -> None:
        self.equations, self.system, self.instants = equations, equations.system, equations.instants
        self.notation = Notation(equations, naming)
        self.letters, self.write = self.notation.letters, self.notation.lasting
        self.sentences = Sentences(equations, self.notation)
        self._time = self.letters.event_time.name

    def document(self, observes: dict[str, list[str]], partials: bool) -> list[Block]:
        blocks: list[Block] = [
            Heading(2, "Gradients"),
            Grid([["Cost"], ["Derivative"], ["Must be measured"]], [*self._cost_rows(observes)]),
            *map(Paragraph, self.sentences.values()),
            *self._between_events(),
            *self._outputs(),
            *self._at_events(),
            *(partial_derivatives(self.equations, self.notation, self.sentences) if partials else ()),
        ]
        return [Heading(1, f"IPA estimator of {self.system.core.name}"), *self._opening(blocks), *blocks]

    def _opening(self, blocks: list[Block]) -> Iterator[Block]:
        wrt, write = self.system.wrt, self.write
        if len(wrt) == 1:
            run = ["A prime is the derivative in ", write(wrt[0]), "."]
        else:
            run = [
                "A prime is the derivative in any one parameter, whose own prime is 1. Those of the others are 0."
            ]
        starts = [
            self.notation.at_time("0").equation(
                self.letters.of(v).at("new" if v in self.instants.kept else "0"), cases
            )
            for v, cases in self.equations.start.items()
        ]
        is_short = len(starts) < 4 and not any(each.rhs.is_Piecewise for each in starts)
        exceptions = (
            [", but for ", *listed([[each] for each in starts])] if is_short else [", but for those below"]
        )
        run += [" Derivatives start at 0", *(exceptions if starts else []), "."]
        used = {symbol for piece in _mathematics([blocks, starts]) for symbol in piece.atoms(Notated)}
        if (tau := self.letters.of(TAU)) in used:
            run += [" An event comes at a time ", self.letters.event_time, ", whose derivative is ", tau, "."]
        if (cause := self.letters.of(CAUSE)) in used:
            run += [" If another event causes it, ", cause, " is that of the event that began the instant."]
        yield Paragraph(run)
        if legend := list(self.letters.legend(used)):
            yield Paragraph(["Here ", *listed(legend, ", and "), "."])
        in_chances = moving_chances(self.system.core)
        if unseen := [[write(parameter)] for parameter in wrt if parameter in in_chances]:
            warning = ". This estimator misses that part of the gradient, which hy.estimate adds."
            yield Paragraph(["The chances of a draw move with ", *listed(unseen), warning])
        if any(each.argument == "due" for each in used):
            yield Paragraph(
                [
                    "Each instance of a timer keeps its own derivatives: (new) marks those of the one that starts, "
                    "and (due) those of the one that expires."
                ]
            )
        for regions in self.sentences.regions(self._kinks()):
            yield Paragraph(["The regions that can occur are ", *regions, "."])
        if starts and not is_short:
            yield Grid([["At the start"]], [[[[each]]] for each in starts])

    def _kinks(self) -> set[Surface]:
        """Those that a case or an event names."""
        equations = self.equations
        found = {row.event_type.kink for row in equations.rows if row.event_type.kink}
        every = [*equations.rates.values(), *equations.outputs.values()]
        every += [cases for row in equations.rows for cases in (row.tau, *row.updates.values())]
        choices = (choice for cases in every for case in cases for where in case.where for choice in where)
        return found | {choice.subject for choice in choices if isinstance(choice.subject, Surface)}

    def _cost_rows(self, observes: dict[str, list[str]]) -> Iterator[Cells]:
        sides = {
            name
            for v, name in self.system.initial_columns.items()
            if v.role in ("flag", "mode") and name.startswith("initial")
        }
        for cost, value in self.instants.gradients.items():
            own, summary = prime(self.equations.regions.costs[cost]), self.sentences.summary(cost)
            cases = self.equations.definition(value, is_lasting=False)
            gradient = self.write.equation(own, cases).rhs
            lines: list[TextRun] = [[gradient, " at the end"]] if value not in (own, 0) else []
            lines += [
                ["with the ", self.letters.of(TAU), " of the event that stops the path, or 0"]
            ] * value.has(TAU)
            if lines and summary is None and value.has(own):
                lines.append(["where ", self.write(own), " leaves out the final cost"])
            if summary is not None:
                lines.append([self.write(own), " is ", *summary] if lines else summary)
            measured = [name for name in observes[cost] if name not in sides]
            measured += ["the region at time 0"] * (len(measured) < len(observes[cost]))
            yield [
                [[cost]],
                lines or [[gradient, " at the end"]],
                [listed([[name] for name in measured], ", ") or ["nothing"]],
            ]

    def _between_events(self) -> Iterator[Block]:
        equations, write, letters = self.equations, self.write, self.letters
        regions = equations.regions
        parts: dict[str, tuple[list[Cells], list[Cells]]] = defaultdict(lambda: ([], []), {"": ([], [])})
        sides = {flag for surface in regions.kinks for flag in (surface.side, surface.sliding)}
        for state in regions.flows:
            flow, is_declared = (
                regions.seen_flow(state),
                state.role == "state" and state in self.system.core.observables,
            )
            if state in equations.named_flows or (is_declared and not sides.isdisjoint(symbols_in(flow))):
                left = letters.flow(state) if state in equations.named_flows else Rate(write(state), write(t))
                parts[_component(state)][0].append([[[write.equation(left, equations.definition(flow))]]])
        solved: set[ModelSymbol] = set()
        for variable, cases in equations.rates.items():
            rates, later = parts[_component(variable)]
            rates.append([[[write.equation(Rate(write(variable), write(t)), cases)]]])
            # A rate that stays as it is needs no solution.
            moves = any(
                each == t or each in equations.rates or each in regions.flows for each in read_by(cases)
            )
            if moves and variable.role != "prime of cost" and variable not in solved:
                later += [[[line]] for line in self._later(variable, solved)]
        for component, (rates, later) in parts.items():
            if rates:
                yield Heading(2, "Between events" + f": {component}" * bool(component))
                yield Grid([["Rate of change"]], rates)
            if later:
                yield Grid([["After a time ", write(ELAPSED)]], later)

    def _later(self, variable: ModelSymbol, in_systems: set[ModelSymbol]) -> list[TextRun]:
        """From any time t to t + s, with no event between."""
        write, of = self.write, self.letters.of
        time, later = of(t).text, f"{of(t).text} + {of(ELAPSED).text}"
        if cases := solution(self.equations, variable):
            return [[self.notation.at_time(time).equation(of(variable).at(later), cases, variable)]]
        if linear := linear_system(self.equations, variable):
            in_systems.update(linear[0])
            then, now = (
                sp.ImmutableMatrix([*(of(v).at(each) for v in linear[0]), 1]) for each in (later, time)
            )
            matrix = sp.ImmutableMatrix(linear[1].applyfunc(write))
            return [[then, " = ", sp.exp(sp.MatMul(write(ELAPSED), matrix), evaluate=False), " ", now]]
        return []

    def _outputs(self) -> Iterator[Block]:
        if outputs := self.equations.outputs:
            yield Heading(2, "Outputs")
            yield Grid(
                [["At any time"]], [[[[self.write.equation(self.write(y), x)]]] for y, x in outputs.items()]
            )

    def _at_events(self) -> Iterator[Block]:
        parts: dict[str, list[Cells]] = defaultdict(list, {"": []})
        for row in self.equations.rows:
            parts[_component(row.event_type.part)].append(self._event(row))
        if driven := self.instants.driven:
            write = self.notation.at_event(())
            jumps = {v: v + (flow_symbol(x) - flow_symbol(x, True)) * TAU for v, x in driven.items()}
            rules: list[TextRun] = [
                [write.equation(self._after(v), [Case(x, [])], v)] for v, x in jumps.items()
            ]
            parts[""].append([[["any event, unless its"], ["own rule gives them"]], [], rules])
        for component, rows in parts.items():
            if rows:
                yield Heading(2, "At events" + f": {component}" * bool(component))
                yield Grid([["Event"], ["Kind"], ["Rule"]], rows)
        if any(parts.values()):
            yield from [Heading(2, "At other events")] * any(parts.keys() - {""})
            yield Paragraph(list(self._other_events()))
        elif self.equations.rates or self.equations.start:
            yield Paragraph(["No event changes a derivative."])

    def _other_events(self) -> Iterator[object]:
        yield (
            "No other event changes a derivative"
            + " but by the rule for any event" * bool(self.instants.driven)
            + "."
        )
        still = (row.event_type.name for row in self.equations.still if not row.event_type.kink)
        if names := [[repr(name)] for name in dict.fromkeys(still)]:
            yield from [" ", sp.Eq(self.letters.of(TAU), 0, evaluate=False), " at ", *listed(names), "."]
        if names := [[repr(each.name)] for each in self.equations.impossible]:
            yield from [" At these settings ", *listed(names), " cannot occur."]

    def _after(self, variable: ModelSymbol) -> Notated:
        return self.letters.of(variable).at("new" if variable in self.instants.kept else f"{self._time}⁺")

    def _event(self, row: Row) -> Cells:
        event_type = row.event_type
        write = self.notation.at_event(event_type.writes)
        name = [self.sentences.event(row)]
        if row.sources != [None] and len(row.sources) < len(self.system.values_of(event_type.mode)):
            name.append(["in " + self.notation.mode_names(event_type.mode, row.sources)])
        rules: list[TextRun] = [[write.equation(self.letters.of(TAU), row.tau)]]
        rules += [[write.equation(self._after(v), cases, v)] for v, cases in row.updates.items()]
        return [name, [[kind] for kind in dict.fromkeys(way.kind for way in row.ways)], rules]
