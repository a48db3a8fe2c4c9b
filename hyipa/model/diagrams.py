"""A model as boxes and arrows of plain text, and those as Graphviz DOT."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator

import sympy as sp

from hyipa.display.diagram import Box, Diagram, dot_label, dot_statements
from hyipa.display.document import TextRun, plain_line
from hyipa.model.declarations import Part
from hyipa.model.description import Description
from hyipa.model.walks import symbols_in

_LINE_WIDTH = 36


def _lines(runs: Iterable[TextRun]) -> list[str]:
    texts = (plain_line(run).replace(" >= ", " ≥ ").replace(" <= ", " ≤ ") for run in runs)
    return [line for text in texts for line in textwrap.wrap(text, _LINE_WIDTH, subsequent_indent="  ")]


def automaton(description: Description, part: Part) -> Diagram:
    """The modes of one component, and its transitions."""
    shared = description.flows(part, None)
    diagram = Diagram(part.name)
    for index, mode in enumerate(part.modes):
        lines = _lines([*description.flows(part, mode), *shared, *description.invariant(mode)])
        diagram.boxes.append(Box(description.local(mode.name, part), lines, index == part.initial))
    if not part.modes:
        diagram.boxes.append(Box(part.name, _lines(shared), is_initial=True))

    def extra_box(title: str) -> int:
        for index in range(max(len(part.modes), 1), len(diagram.boxes)):
            if diagram.boxes[index].title == title:
                return index
        diagram.boxes.append(Box(title, []))
        return len(diagram.boxes) - 1

    for transition in description.transitions[part]:
        rule = transition._rule
        guard, name = description.guard(rule), description.local(transition.name, part)
        is_unnamed = " -> " in name or name.startswith(("when ", "on ", "at rate "))
        sources = [mode._index for mode in rule.sources] or [
            extra_box("any mode") if len(part.modes) > 1 else 0
        ]
        for source in sources:
            targets = {mode._index: p for mode, p in rule.targets.items()}
            for target, p in (targets or {extra_box("end of path") if rule.stop else source: 1}).items():
                runs = [*([] if is_unnamed else [[f"{name}:"]]), *guard, *description.effects(rule)]
                runs += [] if p == 1 else [["probability ", description.shown(p)]]
                lines = diagram.arrows.setdefault((source, target), [])
                lines += [""] * bool(lines) + _lines(runs)
    return diagram


def _read_by(description: Description, part: Part) -> Iterator[Part]:
    expressions = [value for _, _, value in description.equations[part]]
    for transition in description.transitions[part]:
        rule = transition._rule
        expressions += [
            *rule.reset.values(),
            *rule.start.values(),
            *rule.carry.values(),
            *rule.targets.values(),
        ]
        expressions += [rule.when, rule.rate, rule.take, getattr(rule.on, "expression", rule.on)]
        if cause := getattr(rule.on, "_rule", None):
            yield cause.part
    for expression in expressions:
        for symbol in sorted(symbols_in(expression), key=str) if isinstance(expression, sp.Basic) else ():
            # The model's own settings and inputs are read everywhere, and their arrows would hide the others.
            owner, is_given = (
                description.owner(symbol),
                symbol.role in ("parameter", "constant", "signal", "time"),
            )
            if not (is_given and owner is description.declared.parts[0]):
                yield owner


def _links(description: Description) -> tuple[list[Part], list[tuple[int, int]]]:
    """The components that take part, and (i, j) wherever the j-th reads something of the i-th."""
    parts = description.declared.parts
    pairs = [(source, part) for part in parts for source in _read_by(description, part) if source is not part]
    sources = {source for source, _ in pairs}
    shown = [part for part in parts if part in sources or description.has_dynamics(part)]
    index = {part: position for position, part in enumerate(shown)}
    return shown, list(dict.fromkeys((index[source], index[part]) for source, part in pairs))


def network(description: Description) -> Diagram:
    """A box for each component, and an arrow to each that reads it."""
    parts, links = _links(description)
    boxes = [
        Box(part.name, textwrap.wrap(", ".join(description.local(m.name, part) for m in part.modes), 20)[:4])
        for part in parts
    ]
    return Diagram(description.declared.name, boxes, {link: [] for link in links})


def to_dot(description: Description) -> str:
    """A network has a cluster for each component, and dashed arrows between them."""
    declared = description.declared
    lines = [f"label={dot_label(declared.name)};", "compound=true;", "node [shape=box, style=rounded];"]
    if len(declared.parts) == 1:
        lines += dot_statements(automaton(description, declared.parts[0]), "m")
    else:
        parts, links = _links(description)
        for index, part in enumerate(parts):
            inner = [
                f"label={dot_label(part.name)};",
                *dot_statements(automaton(description, part), f"c{index}m"),
            ]
            lines += [f"subgraph cluster{index} {{", *(f"  {line}" for line in inner), "}"]
        lines += [f"c{i}m0 -> c{j}m0 [style=dashed, ltail=cluster{i}, lhead=cluster{j}];" for i, j in links]
    return "digraph {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"
