"""Finds the members of a model that are declared alike, but for their index and their numbers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from hyipa.derivation.like.members import FEWEST_ALIKE, MARK, Home, Members
from hyipa.derivation.like.outlines import (
    Entries,
    Named,
    Serial,
    declared_things,
    is_nameable,
    is_unordered,
    key_of,
    look_of,
    parts_of,
)
from hyipa.model.declarations import Declarations, Mode, Part
from hyipa.model.symbols import ModelSymbol

_FARTHEST_NEIGHBOUR, _MOST_NEIGHBOURS = 3, 2


class Outline(NamedTuple):
    """A declaration or a piece of one. Those of one `kind` differ only in their member and their numbers."""

    kind: int
    thing: Any
    parts: tuple[Outline, ...]

    def leaves(self) -> Iterator[Any]:
        pending = [self]
        while pending:
            if (each := pending.pop()).parts:
                pending.extend(reversed(each.parts))
            else:
                yield each.thing


class Piece(NamedTuple):
    """What belongs to a member: a declaration of its own, or its term at a `site` in one that all share."""

    owner: Any
    site: tuple[int, ...] | None
    outline: Outline


class Likeness:
    """Members of one `kinds[position]` are alike. `reach` is the farthest that one reads along the row of members."""

    def __init__(self, declared: Declarations, wrt: tuple[ModelSymbol, ...]) -> None:
        self.declared, self.things, self._wrt = declared, declared_things(declared), set(wrt)
        keys = [key for key in self.things if key is not None]
        names = [key.name for key in keys]
        modes = [mode.name for part in declared.parts for mode in part.modes]
        is_markable = not MARK.search("".join([declared.name, *names, *modes]))
        self.members = Members(names * is_markable, {part.name for part in declared.parts[1:]})
        self.homes: dict[Any, Home] = {
            key: self.members.homes[key.name] for key in keys if key.name in self.members.homes
        }
        self.reach = 0
        self.pieces: list[list[Piece]] = [[] for _ in self.members.listed]
        self._kinds: dict[Any, int] = {}
        self._mentioned: dict[sp.Basic, frozenset[Any]] = {}
        if self.homes:
            self._share_what_many_read()
            self._outline_members()
        self.kinds = [self._kind_of(position) for position in range(len(self.pieces))]
        self.alike: dict[int, list[int]] = defaultdict(list)
        for position, kind in enumerate(self.kinds):
            self.alike[kind].append(position)

    def __bool__(self) -> bool:
        """Whether enough members with rules of their own are alike for an index to be worth its while."""
        owners = (
            [piece.owner for piece in self.pieces[each[0]] if piece.site is None] for each in self._many()
        )
        return any(key not in self.declared.settings for keys in owners for key in keys)

    def _many(self) -> list[list[int]]:
        return [positions for positions in self.alike.values() if len(positions) >= FEWEST_ALIKE]

    def _mentions(self, thing: Any) -> frozenset[Any]:
        if isinstance(thing, Named):
            return frozenset([key_of(thing)])
        if not isinstance(thing, sp.Basic):
            return frozenset().union(*map(self._mentions, parts_of(thing)))
        if thing not in self._mentioned:
            self._mentioned[thing] = frozenset().union(*map(self._mentions, thing.args))
        return self._mentioned[thing]

    def _share_what_many_read(self) -> None:
        """What is read from afar or by many, as an agent is by its targets, belongs to no member."""
        readers: dict[Any, set[int]] = defaultdict(set)
        for key, home in self.homes.items():
            for read in self._mentions(self.things[key]):
                if read in self.homes and self.homes[read].position != home.position:
                    readers[read].add(self.members.offset(home.position, self.homes[read].position))
        for key, offsets in readers.items():
            if len(offsets) > _MOST_NEIGHBOURS or max(map(abs, offsets)) > _FARTHEST_NEIGHBOUR:
                del self.homes[key]

    def _outline_members(self) -> None:
        for key, thing in self.things.items():
            if key in self.homes:
                position = self.homes[key].position
                self.pieces[position].append(Piece(key, None, self._outline(thing, position)))
            else:
                for site, position, term in self._terms(thing, ()):
                    self.pieces[position].append(Piece(key, site, self._outline(term, position)))

    def positions_in(self, thing: Any) -> set[int]:
        return {self.homes[key].position for key in self._mentions(thing) if key in self.homes}

    def holder(self, whole: Any, part: Any) -> int | None:
        """The member whose term this is, if it is one: a sum or a product can do without any of its terms."""
        if not isinstance(whole, sp.Add | sp.Mul | Entries) or not (positions := self.positions_in(part)):
            return None
        last = max(positions)
        if isinstance(whole, sp.Mul) and part.is_Add and len(positions) >= FEWEST_ALIKE:
            return None
        return last if all(abs(self.members.offset(last, each)) <= 1 for each in positions) else None

    def _terms(self, thing: Any, site: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], int, Any]]:
        """A member that is read outside any sum has a site of its own, and so is like no other."""
        if isinstance(thing, Named):
            yield from (((*site, -1), position, thing) for position in self.positions_in(thing))
        for number, part in enumerate(parts_of(thing)):
            if (position := self.holder(thing, part)) is not None:
                yield site, position, part
            elif self.positions_in(part):
                yield from self._terms(part, (*site, number))

    def _outline(self, thing: Any, position: int) -> Outline:
        parts = [self._outline(part, position) for part in parts_of(thing)]
        if parts:
            if is_unordered(thing):
                parts.sort(key=lambda part: part.kind)
            look = (type(thing), *(part.kind for part in parts))
        elif isinstance(thing, Named):
            look = self._look_of_name(thing, position)
        else:
            look = ("number",) if is_nameable(thing) else ("leaf", look_of(thing))
        return Outline(self._kinds.setdefault(look, len(self._kinds)), thing, tuple(parts))

    def _look_of_name(self, named: Named, position: int) -> tuple[Any, ...]:
        key = key_of(named)
        local = named.name.removeprefix(key.name.removesuffix("mode")) if isinstance(named, Mode) else None
        if (home := self.homes.get(key)) is None:
            return type(named), key, local
        offset, listed = self.members.offset(position, home.position), self.members.listed
        self.reach = max(self.reach, abs(offset))
        is_next = (
            home.position == position + offset and listed[home.position].family == listed[position].family
        )
        return type(named), getattr(key, "role", None), home[1:], local, offset, is_next

    def _kind_of(self, position: int) -> int:
        own, shared = [], []
        for piece in self.pieces[position]:
            if piece.site is None:
                is_integer = getattr(self.declared.settings.get(piece.owner), "is_integer", None)
                own.append((self._look_of_name(piece.owner, position), is_integer, piece.owner in self._wrt))
            else:
                shared.append(piece)
        shared.sort(key=lambda piece: (getattr(piece.owner, "name", ""), piece.site, piece.outline.kind))
        pieces = self.pieces[position] = [*(p for p in self.pieces[position] if p.site is None), *shared]
        # Two places may hold one draw, and two transitions be rivals.
        first: dict[Any, int] = {}
        identities = [
            first.setdefault(
                leaf if isinstance(leaf, Serial) else (type(leaf) is Part or id(leaf)), len(first)
            )
            for piece in pieces
            for leaf in piece.outline.leaves()
            if isinstance(leaf, Serial | Part)
        ]
        look = (
            self.members.listed[position].family,
            tuple(own),
            tuple((piece.owner, piece.site) for piece in shared),
            tuple(piece.outline.kind for piece in pieces),
            tuple(identities),
        )
        return self._kinds.setdefault(look, len(self._kinds))
