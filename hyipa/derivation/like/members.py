"""Sorts a model's names into members: all that carries one index, such as `stage3.x`, `beta3` and `size3`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

FEWEST_ALIKE = 3
_MARKS = 0x20000
"""In a miniature, a member's index is one rare ideograph, which can be found again in any text, even quoted."""
MARK = re.compile("[\U00020000-\U0002a6d6]")
NUMBER = "\U0002a700"
"""Stands before the mark in the name of a number that differs among members."""


def mark(position: int) -> str:
    return chr(_MARKS + position)


def marked_in(text: str) -> frozenset[int]:
    return frozenset(ord(each) - _MARKS for each in MARK.findall(text))


class Member(NamedTuple):
    family: int
    label: str
    """Its index as its names have it."""
    number: int
    """The label, where labels are consecutive numbers. Otherwise its place in the family, from 1."""


class Home(NamedTuple):
    """A name is `before`, the label of the member at `position`, and `after`."""

    position: int
    before: str
    after: str


def _readings(name: str, components: set[str]) -> Iterator[tuple[str, str, str]]:
    """Each way to read a part of the name as an index: a number, or the name of a component."""
    for match in re.finditer(r"[0-9]+(?:[_, ]+[0-9]+)+|[0-9]+|[^\W\d_]+", name):
        if match[0][0] in "0123456789" or match[0] in components:
            yield name[: match.start()], match[0], name[match.end() :]


class Members:
    """`listed` has them in order, family after family. `homes` has each name that belongs to one."""

    def __init__(self, names: list[str], components: set[str]) -> None:
        # What follows the dot is left out, so that all of a component goes to one member.
        readings = {
            name: [((a, c.partition(".")[0]), a, label, c) for a, label, c in _readings(name, components)]
            for name in names
        }
        possible: dict[tuple[str, str], set[str]] = defaultdict(set)
        for stem, _, label, _ in (each for ways in readings.values() for each in ways):
            possible[stem].add(label)
        chosen = {
            name: max(ways, key=lambda way: len(possible[way[0]])) for name, ways in readings.items() if ways
        }
        labels: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        for stem, _, label, _ in chosen.values():
            labels[stem][label] = None
        families, family_of = _families(labels)
        self.listed = [member for each in enumerate(families) for member in _indexed(*each)]
        positions = {(each.family, each.label): position for position, each in enumerate(self.listed)}
        self.homes = {
            name: Home(positions[family_of[stem], label], before, after)
            for name, (stem, before, label, after) in chosen.items()
            if stem in family_of
        }

    def offset(self, origin: int, position: int) -> int:
        """Round the shorter way, so that the ends of a ring are neighbours."""
        return shorter_way(position - origin, len(self.listed))


def shorter_way(offset: int, count: int) -> int:
    return (offset + (count - 1) // 2) % count - (count - 1) // 2


def _families(
    labels: dict[tuple[str, str], dict[str, None]],
) -> tuple[list[dict[str, None]], dict[tuple[str, str], int]]:
    """Stems with many labels in common are one family. The labels of each family, and the family of each stem."""
    families: list[dict[str, None]] = []
    family_of = {}
    for stem in sorted(labels, key=lambda stem: -len(labels[stem])):
        if len(own := labels[stem]) < FEWEST_ALIKE:
            break
        fits = (i for i, each in enumerate(families) if _belong_together(own, each))
        family_of[stem] = next(fits, len(families))
        if family_of[stem] == len(families):
            families.append({})
        families[family_of[stem]] |= own
    return families, family_of


def _belong_together(few: dict[str, None], many: dict[str, None]) -> bool:
    return 4 * len(few.keys() & many.keys()) > len(many)


def _indexed(family: int, labels: dict[str, None]) -> list[Member]:
    if all(re.fullmatch("0|[1-9][0-9]{0,8}", label) for label in labels):
        numbers = sorted(map(int, labels))
        if numbers[-1] - numbers[0] == len(numbers) - 1:
            return [Member(family, str(number), number) for number in numbers]
    return [Member(family, label, place) for place, label in enumerate(labels, start=1)]


def in_words(indices: list[int]) -> str:
    """Such as "2 to 999", "1 to 99 in steps of 2" or "0 to 9, 11, 13 to 20"."""
    rest, spans = sorted(indices), []
    while rest:
        step, count = rest[1] - rest[0] if len(rest) > 1 else 1, 1
        while count < len(rest) and rest[count] - rest[count - 1] == step:
            count += 1
        if count < (3 if step == 1 else 5):
            count = 1
            spans.append(str(rest[0]))
        else:
            spans.append(f"{rest[0]} to {rest[count - 1]}" + f" in steps of {step}" * (step > 1))
        rest = rest[count:]
    return ", ".join(spans)
