"""The rules in the user's own terms, as plain SymPy, and as a document."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from hyipa.calculus import terms
from hyipa.calculus.core import two_sides
from hyipa.derivation.chances import moving_chances
from hyipa.derivation.naming import DRAW, Naming, unprimed
from hyipa.derivation.plan import Flow, Plan
from hyipa.derivation.reduction import Tally
from hyipa.derivation.rules import EventCase, simplified
from hyipa.derivation.singularities import where_nonzero
from hyipa.derivation.solutions import matrix_form, solve
from hyipa.derivation.system import ELAPSED, TAU, is_prime, prime
from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun
from hyipa.display.mathematics import plain_math
from hyipa.model.symbols import ModelSymbol, t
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


def _equation(left: sp.Expr, right: sp.Expr) -> sp.Eq:
    return sp.Eq(left, right, evaluate=False)


def _listed(runs: Sequence[TextRun], last: str = " and ") -> list[object]:
    separators = [""] + [", "] * (len(runs) - 2) + [last]
    return [piece for separator, run in zip(separators, runs, strict=False) for piece in (separator, *run)]


def _mathematics(part: object) -> Iterator[sp.Basic]:
    if isinstance(part, sp.Basic):
        yield part
    elif isinstance(part, list | tuple):
        for each in part:
            yield from _mathematics(each)


class Presentation:
    def __init__(self, plan: Plan, naming: Naming) -> None:
        self._shown = naming
        self._primes: dict[str, sp.Symbol] = {}
        self.plan, self.system, self.rules = plan, plan.system, plan.rules
        self.costs = {symbol.name: symbol for symbol in self.system.core.observables if symbol.role == "cost"}
        self._wholes = {share: self.costs[name] for share, name in self.rules.cost_of.items()}
        self._wholes |= {prime(share): prime(whole) for share, whole in self._wholes.items()}
        self.events: dict[EventCase, EventRule] = {}
        namesakes: dict[str, list[EventRule]] = defaultdict(list)
        for case in self.rules.cases:
            if (rule := self._event_rule(case)) and rule not in namesakes[rule.event]:
                namesakes[rule.event].append(rule)
                self.events[case] = rule
        self.flows = {flow: self._flow_rule(flow) for flow in plan.flows()}

    def plain(self, node: sp.Expr) -> sp.Expr:
        """With SymPy's own Piecewise and conditions, and whole costs for their shares."""
        if isinstance(node, terms.Select):
            return sp.Piecewise(
                (self.plain(node.args[1]), self._condition(node.args[0])), (self.plain(node.args[2]), True)
            )
        if isinstance(node, terms.Test):
            return sp.Piecewise((1, self._condition(node)), (0, True))
        if not node.args:
            return self._shown(self._wholes.get(node, node)) if node.is_Symbol else node
        if node.is_Pow and node.exp.is_negative:
            return self.plain(where_nonzero(node.base)) ** self.plain(node.exp)
        function = {terms.Magnitude: sp.Abs, terms.Floor: sp.floor}.get(type(node))
        if isinstance(node, terms.RANDOM):
            return self._shown(DRAW)
        return (function or node.func)(*map(self.plain, node.args))

    def _key(self, derivative: ModelSymbol) -> str:
        """The name under which a derivative is listed."""
        name = str(self._shown(unprimed(derivative)).name)
        self._primes[name] = self._shown(derivative)
        return name

    def _condition(self, test: sp.Expr) -> sp.Basic:
        if isinstance(test, terms.Between):
            variable, low, high = test.args
            if variable in self.system.core.modes:
                names = self.system.core.modes[variable][0][low : high + 1]
                return sp.Or(*(sp.Eq(self._shown(variable), sp.Symbol(name, real=True)) for name in names))
            if variable in self.system.surfaces:
                surface = self.system.surfaces[variable]
                low, high = (-high, -low) if surface.reversed else (low, high)
                relation = {(1, 1): ">", (0, 1): ">=", (-1, -1): "<", (-1, 0): "<=", (0, 0): "=="}[
                    int(low), int(high)
                ]
                return self._relation(
                    -self.system.g[surface] if surface.reversed else self.system.g[surface], relation
                )
            variable = self.plain(variable)
            return sp.Eq(variable, low) if low == high else (variable >= low) & (variable <= high)
        if isinstance(test, terms.Positive | terms.NonNegative):
            return self._relation(test.args[0], ">" if isinstance(test, terms.Positive) else ">=")
        junction = {terms.AllOf: sp.And, terms.AnyOf: sp.Or, terms.Negation: sp.Not}.get(type(test))
        return junction(*map(self._condition, test.args)) if junction else sp.Ne(self.plain(test), 0)

    def _relation(self, g: sp.Expr, relation: str) -> sp.Basic:
        if g.has(terms.Select):
            # SymPy would fold the inner cases into the outer ones, which can take minutes.
            return sp.Symbol(f"{plain_math(self.plain(g))} {relation} 0")
        return sp.Rel(*map(self.plain, two_sides(g)), relation)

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
        for each in case.instances:
            names = [self._key(prime(variable)) for variable in (each.timer.level, *each.timer.carried)]
            after |= dict(zip(names, map(self.plain, each.derivatives), strict=True))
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

    def summary(self, cost: str) -> TextRun | None:
        tallies = self.plan.reduction.tallies(cost)
        if tallies is None or (not tallies and self._gradient(cost) != 0):
            return None
        return _listed([list(self._tally(each)) for each in tallies], ", plus ") or ["0"]

    def _gradient(self, cost: str) -> sp.Expr:
        """The shares of a cost all enter alike, so one of them stands for the whole."""
        gradient = self.plan.gradients[cost]
        shares = [symbol for symbol in terms.symbols_in(gradient) if symbol in self._wholes]
        standing = {self._wholes[share]: share for share in shares}.values()
        return self.plain(gradient.xreplace({share: sp.S.Zero for share in shares if share not in standing}))

    def _tally(self, tally: Tally) -> Iterator[object]:
        yield from {1: [], -1: ["minus "]}.get(tally.weight, [self.plain(tally.weight), " times "])
        yield f"the number of {tally.event!r} events" if tally.event else "the time spent"
        if tally.modes:
            yield " in " + " or ".join(map(repr, tally.modes))
        if tally.when:
            yield " that find " if tally.event else " with "
            yield from _listed([[_equation(*map(self.plain, each))] for each in tally.when.items()])

    def document(self, observes: dict[str, list[str]]) -> Document:
        wrt = self.system.wrt
        if len(wrt) == 1:
            meaning = ["A prime is the derivative in ", wrt[0], "."]
        else:
            meaning = [
                "A prime is the derivative in any one parameter, whose own prime is 1. Those of the others are 0."
            ]
        starts = [
            [_equation(self.plain(v), self.plain(x))]
            for v, x in self.rules.start.updates.items()
            if is_prime(v) and x != 0
        ]
        beginning = [" Derivatives start at 0", *([", but for ", *_listed(starts)] if starts else []), "."]
        blocks: list[Heading | Paragraph | Grid] = [
            Heading(1, f"IPA estimator of {self.system.core.name}"),
            Paragraph([*meaning, *beginning]),
        ]
        in_chances = moving_chances(self.system.core)
        if unseen := [[parameter] for parameter in wrt if parameter in in_chances]:
            warning = ". This estimator misses that part of the gradient, which hy.estimate adds."
            blocks.append(Paragraph(["The chances of a draw move with ", *_listed(unseen, " and "), warning]))
        blocks += [
            Heading(2, "Gradients"),
            Grid([["Cost"], ["Derivative"], ["Must be measured"]], [*self._cost_rows(observes)]),
        ]
        for state, by_mode in self.values().items():
            cases = [
                [*_listed([[v] for v in values], " or "), f" in {mode!r}" if mode else ""]
                for mode, values in by_mode.items()
            ]
            blocks.append(Paragraph([self._primes[state], " is ", *_listed(cases, ", and "), "."]))
        for component, (flows, events) in self._by_component().items():
            suffix = f": {component}" if component else ""
            if flows:
                headings: list[TextRun] = [
                    ["In"],
                    ["Rate of change"],
                    ["After a time ", self._shown(ELAPSED)],
                ]
                blocks += [Heading(2, f"Between events{suffix}"), Grid(headings, flows)]
            if events:
                blocks += [
                    Heading(2, f"At events{suffix}"),
                    Grid([["Event"], ["Kind"], [self._shown(TAU)], ["Then"]], events),
                ]
        if self.plan.passed_on:
            blocks += [Heading(2, "Between components"), *self._passing_on()]
        used = {symbol for piece in _mathematics(blocks) for symbol in piece.free_symbols}
        if legend := list(dict.fromkeys(map(tuple, self._shown.legend(used)))):
            blocks.insert(2, Paragraph(["Here ", *_listed(legend, ", and "), "."]))
        return blocks

    def _cost_rows(self, observes: dict[str, list[str]]) -> Iterator[list[list[TextRun]]]:
        for cost in self.plan.gradients:
            gradient, summary = self._gradient(cost), self.summary(cost)
            own = self.plain(prime(self.costs[cost]))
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
        for flow, rule in self.flows.items():
            rates: list[TextRun] = [
                [f"d/d{self._shown(t)} ", _equation(*each)] for each in rule.rates.items()
            ]
            if rule.solutions is not None:
                later: list[TextRun] = [
                    [variable, " becomes ", value] for variable, value in rule.solutions.items()
                ]
            elif (linear := matrix_form(rule.rates)) and not linear[1].has(self._shown(t)):
                vector = sp.ImmutableMatrix([*linear[0], 1])
                later = [
                    [
                        sp.exp(
                            sp.MatMul(self._shown(ELAPSED), sp.ImmutableMatrix(linear[1])), evaluate=False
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
        for case, event in self.events.items():
            lines: list[TextRun] = [
                [self._primes[name], " becomes ", value] for name, value in event.after.items()
            ]
            lines += [
                [self.plain(prime(self.costs[name])), " gains ", value] for name, value in event.jumps.items()
            ]
            tau: TextRun = (
                ["that of its cause"] if event.time_gradient == self._shown(TAU) else [event.time_gradient]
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
            [[[y]], [[self.plain(value)]], [[self.plain(self.plan.definitions[prime(y)])]]]
            for y, value in self.system.outputs.items()
        ]
        yield Grid([["Output"], ["Value"], ["Derivative"]], outputs)
        jumps = [
            [[[self.plain(variable)]], [[self.plain(jump)]]] for variable, jump in self.plan.passed_on.items()
        ]
        yield Grid([["Derivative"], ["Gains"]], jumps)
