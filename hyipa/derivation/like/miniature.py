"""A model with most of its like members left out, and symbols for the numbers in which they differ."""

from __future__ import annotations

import itertools
import string
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from hyipa.derivation.like.likeness import Likeness, Outline
from hyipa.derivation.like.members import NUMBER, mark
from hyipa.derivation.like.outlines import Named, is_nameable, key_of, parts_of, with_parts
from hyipa.derivation.like.selection import Selection
from hyipa.model.declarations import CostDeclaration, Declarations, Mode, Part, Setting, Transition
from hyipa.model.symbols import ModelSymbol


class Numbers:
    """The numbers that differ among like members. Those that are equal or opposite in each member share a name."""

    def __init__(self, likeness: Likeness) -> None:
        self.values: dict[str, dict[int, float]] = defaultdict(dict)
        """For each name, its value in each member that has it."""
        self.places: dict[str, dict[Any, None]] = defaultdict(dict)
        self.names: dict[int, list[tuple[str, int] | None]] = {}
        """For each kind of member, the name and the sign of each of its numbers, or None where all agree."""
        taken = {symbol.name.rpartition(".")[2].rstrip("0123456789_") for symbol in likeness.declared.places}
        owners: dict[str, int] = {}
        for kind, positions in likeness.alike.items():
            family = likeness.members.listed[positions[0]].family
            rows = [list(_numbers_of(likeness, position)) for position in positions]
            unused = (
                name for name in _letters() if name not in taken and owners.setdefault(name, family) == family
            )
            given: dict[tuple[float, ...], str] = {}
            self.names[kind] = []
            for column in zip(*rows, strict=True):
                values = [value for _, value in column]
                if len(set(values)) == 1:
                    self.names[kind].append(None)
                    continue
                sign = -1 if (sum(values) or values[0]) < 0 else 1
                if (signed := tuple(sign * value for value in values)) not in given:
                    given[signed] = next(unused)
                    self.values[given[signed]] |= zip(positions, signed, strict=True)
                self.places[given[signed]][column[0][0]] = None
                self.names[kind].append((given[signed], sign))


def _numbers_of(likeness: Likeness, position: int) -> Iterator[tuple[Any, float]]:
    for piece in likeness.pieces[position]:
        yield from ((piece.owner, float(leaf)) for leaf in piece.outline.leaves() if is_nameable(leaf))


def _letters() -> Iterator[str]:
    letters = [each for each in string.ascii_lowercase[2:] if each not in "efgijklost"]
    return (letter * length for length in itertools.count(1) for letter in letters)


class Miniature:
    """`declared` is a model of its own, in whose names a mark stands for each index."""

    def __init__(
        self,
        selection: Selection,
        numbers: Numbers,
        settings: dict[ModelSymbol, float],
        wrt: tuple[ModelSymbol, ...],
    ) -> None:
        self.selection, self.likeness, self.numbers = selection, selection.likeness, numbers
        self._marks = {position: mark(place) for place, position in enumerate(selection.kept)}
        self._copies: dict[Any, Any] = {}
        whole = self.likeness.declared
        self.declared = Declarations(whole.name, whole.owner)
        self.settings = {self._copy(s): value for s, value in settings.items() if self._is_kept(s)}
        self.wrt = tuple(self._copy(symbol) for symbol in wrt if self._is_kept(symbol))
        self.across: dict[ModelSymbol, tuple[int, dict[int, float]]] = {}
        """For each setting of a member: that member, and the setting's value in every member that has it."""
        self._compare_settings(settings)
        self._own: dict[Any, Any] = {}
        self._terms: dict[tuple[Any, tuple[int, ...]], list[Any]] = defaultdict(list)
        for position in selection.kept:
            self._copy_member(position)
        for key, thing in self.likeness.things.items():
            if self._is_kept(key):
                self._declare(key, self._own[key] if key in self._own else self._shared(key, thing, ()))
        self.declared.parts = [self._copy(part) for part in whole.parts if self._is_kept(part.symbol)]

    def _is_kept(self, key: Any) -> bool:
        return key not in self.likeness.homes or self.likeness.homes[key].position in self._marks

    def _compare_settings(self, settings: dict[ModelSymbol, float]) -> None:
        by_stem: dict[Any, dict[int, float]] = defaultdict(dict)
        for symbol, value in settings.items():
            if home := self.likeness.homes.get(symbol):
                by_stem[home[1:]][home.position] = value
                if self._is_kept(symbol):
                    self.across[self._copy(symbol)] = home.position, by_stem[home[1:]]

    def _copy_member(self, position: int) -> None:
        names = iter(self.numbers.names[self.likeness.kinds[position]])

        def copied(outline: Outline) -> Any:
            thing = outline.thing
            if isinstance(thing, Named):
                return self._copy(thing, position)
            if is_nameable(thing) and (named := next(names)):
                return named[1] * self._number(named[0], position)
            return with_parts(thing, [*map(copied, outline.parts)])

        for owner, site, outline in self.likeness.pieces[position]:
            if site is None:
                self._own[owner] = copied(outline)
            else:
                self._terms[owner, site].append(copied(outline))

    def _number(self, name: str, position: int) -> ModelSymbol:
        symbol = ModelSymbol(name + NUMBER + self._marks[position], "constant", self.declared.owner)
        self.settings[symbol] = value = self.numbers.values[name][position]
        self.declared.settings[symbol] = Setting(value, (value, value))
        self.across[symbol] = position, self.numbers.values[name]
        return symbol

    def _shared(self, owner: Any, thing: Any, site: tuple[int, ...]) -> Any:
        """A declaration that belongs to no member, with the terms of those that are kept."""
        if isinstance(thing, Named):
            return self._copy(thing)
        parts = [
            self._shared(owner, part, (*site, number))
            for number, part in enumerate(parts_of(thing))
            if self.likeness.holder(thing, part) is None
        ]
        return with_parts(thing, parts + self._terms[owner, site])

    def _copy(self, named: Any, reader: int | None = None) -> Any:
        """Where members are left out, a `reader` finds its neighbour among those that are kept."""
        name = named.name
        if home := self.likeness.homes.get(key_of(named)):
            position = home.position if reader is None else self.selection.neighbour(reader, home.position)
            end = len(home.before) + len(self.likeness.members.listed[home.position].label)
            name = home.before + self._marks[position] + name[end:]
        if isinstance(named, ModelSymbol):
            return ModelSymbol(name, named.role, named.owner)
        identity: Any = (type(named), name)
        if isinstance(named, Part):  # A block makes a part of its own for transitions that are rivals.
            identity = self._copy(named.symbol, reader) if type(named) is Part else named
        if identity not in self._copies:
            if isinstance(named, Part):
                self._copies[identity] = Part(name, self._copy(named.symbol, reader))
            elif isinstance(named, Mode):
                mode = Mode(name, self._copy(named._part, reader), named._invariant, named._place)
                mode._index, self._copies[identity] = named._index, mode
            else:
                self._copies[identity] = Transition(name, named._rule)
        return self._copies[identity]

    def _declare(self, key: Any, thing: Any) -> None:
        whole, declared = self.likeness.declared, self.declared
        if key is None:
            declared.requirements = tuple(thing)
            return
        copy = self._copy(key)
        if isinstance(key, Transition):
            copy._rule = thing
            declared.transitions.append(copy)
            return
        declared.places[copy] = whole.places[key]
        if key in whole.settings:
            declared.settings[copy] = whole.settings[key]
        elif key in whole.costs:
            declared.costs[copy] = CostDeclaration(thing[0], dict(thing[1]), thing[2])
        elif key.role == "mode":
            for mode, invariant in thing[1:]:
                mode._invariant = invariant
                mode._part.modes.append(mode)
                mode._part.initial = thing[0]
        for table in ("states", "signals", "outputs", "timers"):
            if key in getattr(whole, table):
                getattr(declared, table)[copy] = thing
