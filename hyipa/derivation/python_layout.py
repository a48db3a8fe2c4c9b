"""Builds lines of Python, and lays them out as a formatter would. A line is a whole statement until then."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator

Lines = list[str]

WIDTH = 110
_INDENT = "    "
_TEXT = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|#.*""")
_HEAD = re.compile(r"(if|elif|return) |[\w., ]+ [-+]?= ")
_ASSIGNMENT = re.compile(r"\s*(?:([\w., ]+) [-+]?= |heapq.heappush\(([\w.]+))")
_BREAKS = [
    re.compile(pattern)
    for pattern in (
        r"(?<=,) ",
        r" (?=if |else )",
        r" (?=or )",
        r" (?=and )",
        r" (?=[<>=!]=? )",
        r" (?=[-+] )",
        r" (?=[*/] )",
    )
]
"""Where a line may break, from the loosest operator to the tightest."""


def indented(lines: Iterable[str]) -> Lines:
    return [_INDENT + line if line else "" for line in lines]


def block(head: str, body: Iterable[str]) -> Lines:
    return [head, *indented(list(body) or ["pass"])]


def refusal(condition: str, reason: str) -> Lines:
    return block(f"if {condition}:", [f"raise ValueError({reason!r})"])


def docstring(text: str) -> str:
    return '"""' + text.replace("\\", "\\\\").replace('"', '\\"') + '"""'


def words(*lines: str) -> set[str]:
    """The names that some lines of code use."""
    return {word for line in lines for word in re.findall(r"\w+", _TEXT.sub("", line))} - {"self"}


def branches(cases: list[tuple[str, Lines]], exhaustive: bool) -> Lines:
    """A chain of tests, of which at most one holds. What all the cases of an exhaustive one do is said once."""
    bodies = [list(body) for _, body in cases]
    common = _take_common_end(bodies) if exhaustive else []
    chain = [(test, body) for (test, _), body in zip(cases, bodies, strict=True) if body]
    if exhaustive and len(cases) == 1:
        return [*bodies[0], *common]
    lines: Lines = []
    for i, (test, body) in enumerate(chain):
        is_last = exhaustive and i == len(cases) - 1
        lines += block("else:" if is_last else f"{'elif' if i else 'if'} {test}:", body)
    return lines + common


def _take_common_end(bodies: list[Lines]) -> Lines:
    """Removes the assignments that every body can make last, and returns them."""
    common: Lines = []
    for line in reversed(list(bodies[0]) if len(bodies) > 1 else []):
        if all(body.count(line) == 1 and _can_wait(line, body[body.index(line) + 1 :]) for body in bodies):
            common.insert(0, line)
            for body in bodies:
                body.remove(line)
    return common


def _can_wait(line: str, later: Lines) -> bool:
    def targets(*lines: str) -> set[str]:
        return words(*(found[1] or found[2] for each in lines if (found := _ASSIGNMENT.match(each))))

    written = targets(line)
    if not written or line.startswith(" "):
        return False
    return written.isdisjoint(words(*later)) and targets(*later).isdisjoint(words(line))


def laid_out(lines: Iterable[str]) -> str:
    return "\n".join(piece for line in lines for piece in _laid_out(line))


def _laid_out(line: str) -> Iterator[str]:
    code = line.lstrip(" ")
    indent = line[: len(line) - len(code)]
    if code.startswith('"""'):
        yield from [line] if len(line) <= WIDTH else [*_filled(code[:-3], indent), indent + '"""']
        return
    code = _TEXT.sub(_double_quoted, code)
    if len(indent + code) <= WIDTH:
        yield indent + code
        return
    if comment := next((text for text in _TEXT.finditer(code) if text[0].startswith("#")), None):
        yield from _filled(comment[0][2:], indent + "# ")
        code = code[: comment.start()].rstrip()
    if code:
        yield from _statement(code, indent)


def _filled(text: str, indent: str) -> Lines:
    lines = textwrap.wrap(text, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return [indent + line for line in lines]


def _double_quoted(text: re.Match[str]) -> str:
    return f'"{text[0][1:-1]}"' if text[0].startswith("'") and '"' not in text[0] else text[0]


def _statement(code: str, indent: str) -> Lines:
    if len(indent + code) > WIDTH and (head := _HEAD.match(code)):
        value, colon = code[head.end() :].removesuffix(":"), ":" * code.endswith(":")
        if len(_pieces(value)) > 1 and not _is_scaled_bracket(value):
            return [f"{indent}{head[0]}(", *_expression(value, indent + _INDENT), f"{indent}){colon}"]
    return _opened(code, indent)


def _expression(code: str, indent: str, is_whole: bool = True) -> Lines:
    """Within brackets. `is_whole` says that it fills them, so that a list may end in a comma."""
    if len(indent + code) <= WIDTH:
        return [indent + code]
    pieces = _pieces(code)
    if len(pieces) == 1 or _is_scaled_bracket(code):
        return _opened(code, indent)
    if is_whole and pieces[0].endswith(",") and not code.endswith(","):
        pieces[-1] += ","
    return [line for piece in pieces for line in _expression(piece, indent, False)]


def _is_scaled_bracket(code: str) -> bool:
    """As `a * (...)` is, which reads best with its bracket opened."""
    return bool(re.fullmatch(r"(\S{1,20} [*/] ){1,2}\(_{50,}\)", _outline(code)))


def _opened(code: str, indent: str) -> Lines:
    """With the contents of its longest bracket on lines of their own."""
    spans = [found.span() for found in re.finditer(r"(?<=[({])_+|(?<![\w\]]\[)(?<=\[)_+", _outline(code))]
    if len(indent + code) <= WIDTH or not spans:
        return [indent + code]
    start, end = max(spans, key=lambda span: span[1] - span[0])
    return [indent + code[:start], *_expression(code[start:end], indent + _INDENT), indent + code[end:]]


def _pieces(code: str) -> Lines:
    """The code, cut at its loosest operator outside brackets."""
    outline = _outline(code)
    for pattern in _BREAKS:
        if cuts := [found.start() for found in pattern.finditer(outline)]:
            return [code[start + 1 : end] for start, end in itertools.pairwise([-1, *cuts, len(code)])]
    return [code]


def _outline(code: str) -> str:
    """The code with its strings, and all that is inside brackets, blanked by underscores."""
    depth, outline = 0, []
    for character in _TEXT.sub(lambda text: "_" * len(text[0]), code):
        depth -= character in ")]}"
        outline.append("_" if depth else character)
        depth += character in "([{"
    return "".join(outline)
