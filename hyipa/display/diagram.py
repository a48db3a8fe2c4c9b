"""Boxes and arrows of plain text, and their statements in Graphviz DOT."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass
class Box:
    title: str
    lines: list[str]
    is_initial: bool = False


@dataclass
class Diagram:
    title: str
    boxes: list[Box] = field(default_factory=list)
    arrows: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    """The lines on the arrow between two boxes, which stands for all the transitions between them."""


def dot_label(*lines: str) -> str:
    escaped = (line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def dot_statements(diagram: Diagram, prefix: str) -> Iterator[str]:
    for index, box in enumerate(diagram.boxes):
        yield f"{prefix}{index} [label={dot_label(box.title, *box.lines)}{', peripheries=2' * box.is_initial}];"
    for (source, target), lines in diagram.arrows.items():
        yield f"{prefix}{source} -> {prefix}{target} [label={dot_label(*lines)}];"
