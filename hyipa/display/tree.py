"""A document as one kind of node, so that it can be compared, searched and rewritten as a whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp

from hyipa.display.document import Document, Grid, Heading, Paragraph, TextRun


class Joint(str):
    """Text that begins, divides or ends a list within a line."""


_BEGIN, _END = Joint(), Joint()


def listed(runs: Sequence[TextRun], last: str = " and ") -> list[object]:
    joints = [_BEGIN, *[Joint(", ")] * (len(runs) - 2), Joint(last)]
    pieces = [piece for joint, run in zip(joints, runs, strict=False) for piece in (joint, *run)]
    return [*pieces, _END] if runs else []


class Node(NamedTuple):
    """The `parts` of a section are its blocks, of a grid its rows, then come cells, lines, and pieces or lists."""

    tag: str
    parts: tuple[Any, ...]
    head: Any = None
    """The title of a section, the headings of a grid, or the last joint of a list."""


def as_tree(document: Document) -> Node:
    """The document begins with its title."""
    title, blocks, start = document[0], [], 1
    assert isinstance(title, Heading)
    while start < len(document):
        block, end = document[start], start + 1
        if isinstance(block, Heading):
            while end < len(document) and getattr(document[end], "level", 9) > block.level:
                end += 1
            blocks.append(as_tree(document[start:end]))
        elif isinstance(block, Paragraph):
            blocks.append(Node("paragraph", _line(block.run).parts))
        else:
            rows = [tuple(Node("cell", tuple(map(_line, cell))) for cell in row) for row in block.rows]
            headings = Node("cell", tuple(map(_line, block.headings)))
            blocks.append(Node("grid", tuple(Node("row", row) for row in rows), headings))
        start = end
    return Node("section", tuple(blocks), title.text)


def _line(run: TextRun) -> Node:
    return _up_to_joint(iter(run))[0]


def _up_to_joint(pieces: Iterator[Any]) -> tuple[Node, Joint]:
    parts = []
    for piece in pieces:
        if piece is _BEGIN:
            items, joint, last = [], _BEGIN, " and "
            while joint is not _END:
                last = str(joint) or last
                item, joint = _up_to_joint(pieces)
                items.append(item)
            parts.append(Node("list", tuple(items), last))
        elif isinstance(piece, Joint):
            return Node("line", tuple(parts)), piece
        else:
            parts.append(piece)
    return Node("line", tuple(parts)), _END


def as_document(section: Node, level: int = 1) -> list[Heading | Paragraph | Grid]:
    blocks: list[Heading | Paragraph | Grid] = [Heading(level, section.head)]
    for block in section.parts:
        if block.tag == "section":
            blocks += as_document(block, level + 1)
        elif block.tag == "paragraph":
            blocks.append(Paragraph(_run(block)))
        else:
            rows = [[[*map(_run, cell.parts)] for cell in row.parts] for row in block.parts]
            blocks.append(Grid([*map(_run, block.head.parts)], rows))
    return blocks


def _run(line: Node) -> list[object]:
    runs = (
        listed([*map(_run, each.parts)], each.head) if isinstance(each, Node) else [each]
        for each in line.parts
    )
    return [piece for run in runs for piece in run]


def pieces_of(part: Any) -> Iterator[Any]:
    """Its text and its mathematics, in order."""
    if isinstance(part, Node):
        for each in (part.head, *part.parts):
            yield from pieces_of(each)
    elif part is not None:
        yield part


def rewritten(part: Any, rule: Callable[[Any], Any]) -> Any:
    """With `rule` applied to each piece of text or mathematics."""
    if isinstance(part, Node):
        return Node(part.tag, tuple(rewritten(each, rule) for each in part.parts), rewritten(part.head, rule))
    return None if part is None else rule(part)


def with_operands(node: sp.Basic, operands: list[Any]) -> sp.Basic:
    """A formula is arranged for reading, so SymPy must not arrange it again."""
    if tuple(operands) == node.args:
        return node
    if isinstance(node, sp.Add | sp.Mul) and len(operands) == 1:
        return operands[0]
    is_eager = isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Piecewise | sp.Rel)
    return node.func(*operands, evaluate=False) if is_eager else node.func(*operands)
