"""The estimator of a model with like members, derived from a few of them and printed with an index.

Miniatures of two lengths must print the very same, once each is written for the whole model. So a rule that
depends on how many members there are, or on how far along a member is, is never taken to hold for all.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator

from hyipa.derivation.like.folding import Folder, NotAlike
from hyipa.derivation.like.likeness import Likeness
from hyipa.derivation.like.members import in_words
from hyipa.derivation.like.miniature import Miniature, Numbers
from hyipa.derivation.like.selection import Selection
from hyipa.display.document import Document
from hyipa.display.formulas import Notated
from hyipa.display.tree import Node, as_tree, pieces_of
from hyipa.model.symbols import ModelSymbol

_LONGER_BY = (0, 1, 2, 3, 4, 10, 11)
_MOST_LISTED = 60


class Indexed:
    def __init__(
        self, likeness: Likeness, settings: dict[ModelSymbol, float], wrt: tuple[ModelSymbol, ...]
    ) -> None:
        self.likeness, self.numbers = likeness, Numbers(likeness)
        self._settings, self._wrt = settings, wrt
        self._shortest = max(2 * likeness.reach + 1, 2)
        self._miniatures: dict[int | None, Miniature] = {}

    def miniature(self, length: int | None) -> Miniature:
        if length not in self._miniatures:
            selection = Selection(self.likeness, length)
            self._miniatures[length] = Miniature(selection, self.numbers, self._settings, self._wrt)
        return self._miniatures[length]

    def smallest(self) -> Miniature | None:
        """None if the whole model is hardly longer than the two miniatures that would have to be derived."""
        kept = len(Selection(self.likeness, self._shortest + 1).kept)
        return self.miniature(self._shortest) if 3 * kept < 2 * len(self.likeness.kinds) else None

    def document(self, derived: Callable[[Miniature], Document]) -> Node:
        """From the whole model, if no miniature will do."""
        whole = self.shortened(derived) or self._folded(None, derived)
        assert whole is not None
        return self._explained(whole)

    def shortened(self, derived: Callable[[Miniature], Document]) -> Node | None:
        shorter = None
        for length in (self._shortest + more for more in _LONGER_BY if self.smallest()):
            if not self.miniature(length).selection.shortened:
                break
            longer = self._folded(length, derived)
            if longer is not None and longer == shorter:
                return longer
            shorter = longer
        return None

    def _folded(self, length: int | None, derived: Callable[[Miniature], Document]) -> Node | None:
        miniature = self.miniature(length)
        with contextlib.suppress(NotAlike):
            return Folder(miniature.selection)(as_tree(derived(miniature)))
        return None

    def _explained(self, document: Node) -> Node:
        text = " ".join(_names_in(document))
        notes = [*self._numbering(text), *self._numbers(text)]
        paragraphs = [Node("paragraph", tuple(note)) for note in notes]
        return document._replace(parts=(*document.parts[:1], *paragraphs, *document.parts[1:]))

    def _numbering(self, text: str) -> Iterator[list[object]]:
        listed, stems = self.likeness.members.listed, dict[int, str]()
        for home in self.likeness.homes.values():
            if f"{home.before.rstrip('_')}[" in text:
                stems.setdefault(listed[home.position].family, home.before)
        for family, stem in stems.items():
            members = [each for each in listed if each.family == family]
            if any(each.label != str(each.number) for each in members):
                names = [stem + each.label for each in members]
                shown = names if len(names) <= 6 else [*names[:3], "...", names[-1]]
                order = f"{', '.join(shown)}, in the order of their declaration"
                yield [f"{stem.rstrip('_')}[1] to {stem.rstrip('_')}[{len(names)}] are {order}."]

    def _numbers(self, text: str) -> Iterator[list[object]]:
        listed, homes = self.likeness.members.listed, self.likeness.homes
        for name, values in self.numbers.values.items():
            if not re.search(rf"(?<![\w.]){name}\[", text):
                continue
            owners = self.numbers.places[name]
            places = (
                f"{homes[o].before.rstrip('_')}[i]{homes[o].after}" if o in homes else o.name
                for o in owners
                if o
            )
            positions = sorted(values)
            given = ", ".join(f"{values[each]:.10g}" for each in positions[:_MOST_LISTED])
            yield [
                Notated(f"{name}[i]"),
                f" is a number in the declaration of {' and '.join(map(repr, dict.fromkeys(places)))}. ",
                f"For i = {in_words([listed[each].number for each in positions])} it is {given}",
                ", and so on." if len(positions) > _MOST_LISTED else ".",
            ]


def _names_in(document: Node) -> Iterator[str]:
    seen, pending = set(), list(pieces_of(document))
    while pending:
        if (piece := pending.pop()) not in seen:
            seen.add(piece)
            if isinstance(piece, str) or piece.is_Symbol:
                yield getattr(piece, "name", piece)
            else:
                pending.extend(piece.args)
