"""Prints once, with an index, whatever the estimator of a miniature says alike of several members."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import sympy as sp

from hyipa.derivation.like.members import MARK, NUMBER, in_words, marked_in
from hyipa.derivation.like.selection import Selection
from hyipa.display.formulas import Notated, Over, Text
from hyipa.display.tree import Node, pieces_of, rewritten, with_operands

_LETTERS = "ij"
_INDEX = re.compile(f"([{NUMBER}_ ]?)({MARK.pattern})")

Bound = tuple[int, ...]
"""The members for which the index letters stand."""


class NotAlike(Exception):
    """A rule names one member of a shortened run from afar, so it need not hold for those left out."""


class Folder:
    def __init__(self, selection: Selection) -> None:
        self.selection, self.listed = selection, selection.likeness.members.listed
        self._near = 2 * selection.likeness.reach
        self._many = self._near + 2
        """What names so many members is about them all, and not about one and its neighbours."""
        self._in_piece = functools.cache(self._find_members)

    def __call__(self, document: Node) -> Node:
        return _renamed(self._inside(document, ()), self.selection, lambda member: self._from(None, member))

    def _find_members(self, piece: Any) -> frozenset[int]:
        if isinstance(piece, str) or piece.is_Symbol:
            return frozenset(self.selection.kept[place] for place in marked_in(getattr(piece, "name", piece)))
        return frozenset().union(*map(self._in_piece, piece.args))

    def _members(self, part: Any, bound: Bound) -> frozenset[int]:
        return frozenset().union(*map(self._in_piece, pieces_of(part))).difference(bound)

    def _subject(self, part: Any, bound: Bound) -> int | None:
        """The member that a part is about, if it is about one."""
        tag = getattr(part, "tag", None)
        if tag in ("grid", "section"):
            candidates = [part.head]
        elif tag == "row":
            subjects = {self._subject(line, bound) for cell in part.parts[1:2] for line in cell.parts}
            if not self._members(part.parts[0], bound) and len(subjects) == 1 and None not in subjects:
                return subjects.pop()
            (first, *_), *others = (cell.parts or [None] for cell in part.parts)
            is_equation = first and not others and isinstance(first.parts[0], sp.Eq)
            candidates = [*([first.parts[0].lhs] if is_equation else []), part.parts[0], part]
        else:
            pieces = part.parts if tag else [part]
            candidates = [
                side for each in pieces for side in (each.args if isinstance(each, sp.Eq) else [each])
            ]
        for each in candidates:
            if members := self._members(each, bound):
                # Several lines or items are more likely to be about as many members than about neighbours.
                most = self._near // 2 + 1 if isinstance(each, Node) else self._many - 1
                return max(members) if len(members) <= most else None
        return None

    def _inside(self, part: Any, bound: Bound) -> Any:
        if isinstance(part, str) or len(bound) == len(_LETTERS):
            return part
        if len(self._members(part, bound)) < (self._many if bound else 1):
            return part
        if isinstance(part, Node):
            if part.tag in ("row", "line", "paragraph"):
                return part._replace(parts=tuple(self._inside(each, bound) for each in part.parts))
            return part._replace(parts=tuple(self._folded(part.parts, bound, _for_each)))
        if (part.is_Add or part.is_Mul) and part.is_commutative:
            return with_operands(part, self._folded(part.args, bound, functools.partial(_over, part)))
        return with_operands(part, [self._inside(arg, bound) for arg in part.args])

    def _folded(self, parts: tuple[Any, ...], bound: Bound, for_each: Callable[[Any, str], Any]) -> list[Any]:
        groups: dict[Any, list[tuple[Any, int | None, Any]]] = {}
        repeats: Counter[Any] = Counter()
        for number, part in enumerate(parts):
            if (member := self._subject(part, bound)) is None:
                groups[number] = [(part, None, None)]
                continue
            inner = self._inside(part, (*bound, member))
            template = _renamed(inner, self.selection, functools.partial(self._relative, bound, member))
            repeats[template, member] += 1
            key = template, repeats[template, member], self.listed[member].family
            groups.setdefault(key, []).append((part, member, inner))
        folded = []
        for key, group in groups.items():
            members = [member for _, member, _ in group if member is not None]
            if len(members) < (self._many if bound else 1):
                folded += [self._inside(part, bound) for part, _, _ in group]
            elif len(members) > 1 or len(self.selection.stands_for[members[0]]) > 1:
                folded.append(for_each(key[0], self._range(members, bound)))
            else:
                folded.append(
                    _renamed(group[0][2], self.selection, functools.partial(self._from, members[0]))
                )
        return folded

    def _range(self, members: list[int], bound: Bound) -> str:
        kinds = self.selection.likeness.kinds
        others = [each for each in bound if kinds[each] in {kinds[member] for member in members}]
        real = [each for member in (*members, *others) for each in self.selection.stands_for[member]]
        words = in_words([self.listed[each].number for each in real])
        return f"{_LETTERS[len(bound)]} = {words}" + f" but {_LETTERS[0]}" * bool(others)

    def _relative(self, bound: Bound, subject: int, member: int) -> str | int | None:
        """A member's index in terms of that of `subject`; or, where no such index holds, the member itself."""
        if member == subject:
            return _LETTERS[len(bound)]
        if bound:
            return None
        offset = self.selection.offset(subject, member)
        if abs(offset) <= self._near:
            real = self.listed[subject + offset] if 0 <= subject + offset < len(self.listed) else None
            if real and real.family == self.listed[subject].family:
                return f"{_LETTERS[0]}{offset:+}"
            if len(self.selection.stands_for[subject]) > 1:
                raise NotAlike
        return self._from(subject, member)

    def _from(self, subject: int | None, member: int) -> int:
        """The member of the whole model that a rule of `subject` means."""
        if subject is not None and abs(offset := self.selection.offset(subject, member)) <= self._near:
            return (subject + offset) % len(self.listed)
        if member in self.selection.shortened:
            raise NotAlike
        return member


def _over(whole: sp.Expr, term: sp.Expr, indices: str) -> sp.Expr:
    return Over(Text("Σ" if whole.is_Add else "Π"), term, Text(indices))


def _for_each(part: Node, indices: str) -> Node:
    if part.tag == "section":
        return part._replace(head=f"{part.head}, for {indices}")
    if part.tag == "paragraph":
        return part._replace(parts=(f"For {indices}: ", *part.parts))
    if part.tag == "row" and len(part.parts) == 1:
        lines = (Node("line", (f"For {indices}:",)), *part.parts[0].parts)
        return part._replace(parts=(Node("cell", lines),))
    if part.tag == "row":
        first = Node("cell", (*part.parts[0].parts, Node("line", (f"for {indices}",))))
        return part._replace(parts=(first, *part.parts[1:]))
    return part._replace(parts=(*part.parts, f" (for {indices})"))


def _renamed(part: Any, selection: Selection, index_of: Callable[[int], str | int | None]) -> Any:
    """`index_of` gives for each kept member an index, a member of the whole model, or None to leave its mark."""

    def name(match: re.Match[str]) -> str:
        (place,) = marked_in(match[2])
        index, joint = index_of(selection.kept[place]), match[1]
        if isinstance(index, int):
            member = selection.likeness.members.listed[index]
            return f"[{member.number}]" if joint == NUMBER else joint + member.label
        return match[0] if index is None else f"{joint.strip(NUMBER + '_')}[{index}]"

    @functools.cache
    def renamed(piece: Any) -> Any:
        if isinstance(piece, str):
            return _INDEX.sub(name, piece)
        if isinstance(piece, Notated):
            return piece.renamed(
                lambda text: renamed(text).strip("[]") if MARK.fullmatch(text) else renamed(text)
            )
        return with_operands(piece, [*map(renamed, piece.args)])

    return rewritten(part, renamed)
