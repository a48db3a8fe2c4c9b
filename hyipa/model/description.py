"""A model's declarations as lines of text and mathematics, and as a document."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import sympy as sp

from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun
from hyipa.model.declarations import ByMode, Declarations, Mode, Part, Rule, Transition
from hyipa.model.pipes import with_smooth_pipes
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import is_vast, substituted, text_of

_MOST_PARTS, _MOST_ROWS, _MOST_TERMS = 6, 30, 12


class Description:
    """Sorts the declarations by the component that they belong to."""

    def __init__(self, declared: Declarations) -> None:
        self.declared = declared = with_smooth_pipes(declared, {})
        self._by_prefix = {part.symbol.name.removesuffix("mode"): part for part in declared.parts}
        self._mode_names = {
            mode.active: sp.Eq(part.symbol, sp.Symbol(self.local(mode.name, part)), evaluate=False)
            for part in declared.parts
            for mode in part.modes
        }
        self.transitions: dict[Part, list[Transition]] = defaultdict(list)
        for transition in declared.transitions:
            self.transitions[transition._rule.part].append(transition)
        self.equations: dict[Part, list[tuple[ModelSymbol, Mode | None, sp.Expr]]] = defaultdict(list)
        cases: dict[ModelSymbol, ByMode] = {symbol: state.flow for symbol, state in declared.states.items()}
        cases |= {symbol: value or {} for symbol, value in declared.outputs.items()}
        cases |= declared.peaks
        for symbol, by_mode in cases.items():
            for mode, value in by_mode.items():
                self.equations[mode._part if mode else self.owner(symbol)].append((symbol, mode, value))

    def owner(self, symbol: ModelSymbol) -> Part:
        words = symbol.name.split(".")
        prefixes = ("".join(f"{word}." for word in words[:count]) for count in reversed(range(len(words))))
        return next(self._by_prefix[prefix] for prefix in prefixes if prefix in self._by_prefix)

    @staticmethod
    def local(name: str, part: Part) -> str:
        return name.removeprefix(part.symbol.name.removesuffix("mode"))

    def has_dynamics(self, part: Part) -> bool:
        return bool(part.modes or self.transitions[part] or self.equations[part])

    def flows(self, part: Part, mode: Mode | None) -> list[TextRun]:
        """The flows and outputs in one mode, or with None those that hold in all."""
        return [
            [*_left_side(symbol, self.declared.kind_of(symbol)), self.shown(value)]
            for symbol, where, value in self.equations[part]
            if where is mode
        ]

    def invariant(self, mode: Mode) -> list[TextRun]:
        return [] if mode._invariant in (None, sp.true) else [["while ", self.shown(mode._invariant)]]

    def guard(self, rule: Rule) -> list[TextRun]:
        lines: list[TextRun] = []
        on: Any = rule.on
        if hasattr(on, "direction"):
            lines.append(
                ["as ", self.shown(on.expression), f" {('crosses', 'rises to', 'falls to')[on.direction]} 0"]
            )
        elif on is not None:
            lines.append([f"on {on.name}"])
        elif rule.rate is not None:
            lines.append(["at rate ", self.shown(rule.rate)])
        return lines + ([] if rule.when in (None, sp.true) else [["when ", self.shown(rule.when)]])

    def effects(self, rule: Rule) -> list[TextRun]:
        lines: list[TextRun] = [] if rule.take is None else [["take the first of ", rule.take]]
        lines += [[state, " := ", self.shown(value)] for state, value in rule.reset.items()]
        lines += [["start ", timer, " at ", self.shown(value)] for timer, value in rule.start.items()]
        lines += [["carry ", name, " := ", self.shown(value)] for name, value in rule.carry.items()]
        lines += [["cancel ", timer] for timer in rule.cancel]
        return lines + [["stop"]] * rule.stop

    def shown(self, expression: sp.Basic) -> sp.Basic | str:
        """With modes by name, and a long sum cut short."""
        if expression.is_Add and len(terms := expression.args) > _MOST_TERMS:
            expression = sp.Add(*terms[:_MOST_TERMS], sp.Symbol(f"({len(terms) - _MOST_TERMS:,} more terms)"))
        named = substituted(expression, self._mode_names)
        return text_of(named) if is_vast(named) else named

    def document(self) -> Document:
        blocks: list[Heading | Paragraph | Grid] = [Heading(1, self.declared.name)]
        blocks += _grid(("Quantity", "Kind", "Declared as"), list(self._quantities()))
        parts = [part for part in self.declared.parts if self.has_dynamics(part)]
        for part in parts[:_MOST_PARTS]:
            if part is not self.declared.parts[0]:
                blocks.append(Heading(2, f"Component {part.name}"))
            blocks += _grid(("Mode", "Flow", "Invariant"), list(self._modes(part)))
            blocks += _grid(("Transition", "From", "To", "Guard", "Effect"), list(self._transitions(part)))
        if len(parts) > _MOST_PARTS:
            blocks.append(Paragraph([f"{len(parts) - _MOST_PARTS:,} more components are not shown."]))
        return blocks + _grid(("Cost", "Made of"), list(self._costs()))

    def _quantities(self) -> Iterator[list[list[TextRun]]]:
        declared = self.declared
        for symbol, setting in declared.settings.items():
            low, high = setting.bounds
            bounds = f", from {low:g} to {high:g}" if math.isfinite(low) or math.isfinite(high) else ""
            kind = "integer parameter" if setting.is_integer else symbol.role
            yield [[[symbol]], [[kind]], [[f"{setting.value:.10g}{bounds}"]]]
        for symbol, process in declared.signals.items():
            yield [
                [[symbol]],
                [["signal"]],
                [[self.shown(process) if isinstance(process, sp.Basic) else _process(process)]],
            ]
        for symbol, state in declared.states.items():
            if symbol not in declared.peaks:
                yield [[[symbol]], [["state"]], [["starts at ", self.shown(state.initial)]]]
        for symbol, cases in declared.peaks.items():
            yield [[[symbol]], [["peak"]], self._by_mode("running maximum of ", cases)]
        for symbol, timer in declared.timers.items():
            lines = self._by_mode("runs at rate ", timer.rate)
            lines += [] if timer.initial is None else [["starts at ", self.shown(timer.initial)]]
            lines += [["in order of ", rank] for rank in timer.ranks]
            yield [[[symbol]], [["concurrent timer" if timer.concurrent else "timer"]], lines]

    def _modes(self, part: Part) -> Iterator[list[list[TextRun]]]:
        if shared := self.flows(part, None):
            yield [[["all"]], shared, []]
        for index, mode in enumerate(part.modes):
            name = self.local(mode.name, part) + " (initial)" * (index == part.initial)
            yield [[[name]], self.flows(part, mode), self.invariant(mode)]

    def _transitions(self, part: Part) -> Iterator[list[list[TextRun]]]:
        for transition in self.transitions[part]:
            rule = transition._rule
            sources: list[TextRun] = [[self.local(mode.name, part)] for mode in rule.sources]
            targets: list[TextRun] = [
                [self.local(mode.name, part), *([] if p == 1 else [" with probability ", self.shown(p)])]
                for mode, p in rule.targets.items()
            ]
            name = self.local(transition.name, part)
            yield [
                [[name]],
                sources or [["any"]],
                targets or [["same"]],
                self.guard(rule),
                self.effects(rule),
            ]

    def _costs(self) -> Iterator[list[list[TextRun]]]:
        for symbol, cost in self.declared.costs.items():
            lines = self._by_mode("rate ", cost.rate)
            lines += [[self.shown(amount), f" on {event.name}"] for event, amount in cost.on.items()]
            lines += [] if cost.final == 0 else [[self.shown(cost.final), " at the end"]]
            hidden = len(lines) - _MOST_TERMS
            yield [[[symbol.name]], lines[:_MOST_TERMS] + [[f"and {hidden:,} more"]] * (hidden > 0)]

    def _by_mode(self, words: str, cases: ByMode) -> list[TextRun]:
        return [
            [words, self.shown(value), f" in {mode.name}" if mode else ""]
            for mode, value in cases.items()
            if value != 0
        ]


def _left_side(symbol: ModelSymbol, kind: str) -> TextRun:
    if kind != "state":
        return [symbol, " = running maximum of " if kind == "peak" else " = "]
    return ["d", symbol, "/dt = "] if len(symbol.name) == 1 else ["d(", symbol, ")/dt = "]


def _process(process: Any) -> str:
    """SymPy pads a lone float with zeros."""
    return re.sub(r"(\.\d+?)0{4,}\b", r"\1", repr(process))


def _grid(headings: Sequence[str], rows: list[list[list[TextRun]]]) -> list[Paragraph | Grid]:
    if not rows:
        return []
    hidden = len(rows) - _MOST_ROWS
    rest = [Paragraph([f"{hidden:,} more rows are not shown."])] if hidden > 0 else []
    return [Grid([[heading] for heading in headings], rows[:_MOST_ROWS]), *rest]
