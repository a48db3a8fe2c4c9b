"""Chooses rows by the values in their cells."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hyipa.data.cells import UNDECODED, Cells, OpenTable, flags, folded
from hyipa.errors import DataError, ModelWarning, warn_user

_LISTED = 12
_STRAY_MARKS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\u200b]|(?<=[^\W\d])[.,;:!]+$")
"""A terminal's colours, control characters, and the punctuation after a word."""


def listed(wanted: Any) -> list[Any]:
    return list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]


def loosely(value: Any) -> str | float:
    """Cells are compared without case or stray spaces, and 16 is 16.0."""
    text = folded(str(value))
    with contextlib.suppress(ValueError):
        if abs(number := float(text)) < 2**53:
            return number
    return text


def unmarked(text: str) -> str:
    return _STRAY_MARKS.sub("", text)


def warn_of_near_miss(
    cells: Cells, texts: list[str], which: np.ndarray, wanted: Collection[str | float]
) -> None:
    """A row must not be lost in silence for a stray mark."""
    for k, text in enumerate(texts):
        if (plain := unmarked(text)) != text and loosely(plain) in wanted and loosely(text) not in wanted:
            problem = f"which does not count as {plain!r}. If it should, give both."
            warn_user(str(cells.error((which == k).argmax(), problem)), ModelWarning)
            return


def distinct(cells: Cells) -> tuple[list[str], np.ndarray]:
    """The different texts, with "" for an empty cell, and the position of each cell's among them."""
    encoded = cells.text.fill_null("").dictionary_encode()
    texts, positions = encoded.dictionary, encoded.indices.to_numpy()
    cells.refuse(flags(pc.match_substring(texts, UNDECODED))[positions], "which is not valid text.")
    return texts.to_pylist(), positions


class Where:
    """Keeps the rows that have a wanted value in each of some columns."""

    def __init__(self, table: OpenTable, where: Mapping[str, Any]) -> None:
        self._table = table
        self._wanted = {
            table.require(str(name), "where"): {loosely(each): each for each in listed(wanted)}
            for name, wanted in where.items()
        }
        if len(self._wanted) < len(where):
            raise DataError(
                f"{table.source} has one column that is named twice in {list(where)}. Name it once."
            )
        self._unseen = {position: dict(wanted) for position, wanted in self._wanted.items()}
        self._examples: dict[int, dict[str, None]] = {position: {} for position in self._wanted}
        self.positions = list(self._wanted)

    def kept(self, block: Mapping[int, Cells]) -> np.ndarray:
        kept = np.ones(len(next(iter(block.values())).rows), bool)
        for position, wanted in self._wanted.items():
            texts, which = distinct(block[position])
            keys = [loosely(text) for text in texts]
            for key in keys:
                self._unseen[position].pop(key, None)
            if len(self._examples[position]) <= _LISTED:
                self._examples[position].update(
                    dict.fromkeys(itertools.islice(filter(None, texts), _LISTED + 1))
                )
            warn_of_near_miss(block[position], texts, which, wanted)
            kept &= np.array([key in wanted for key in keys])[which]
        return kept

    def require_all_seen(self) -> None:
        for problem in self.unseen():
            raise DataError(problem)

    def unseen(self) -> Iterator[str]:
        """A sentence for each wanted value that no row has had."""
        for position, unseen in self._unseen.items():
            for value in unseen.values():
                examples = list(self._examples[position])
                seen = ", ".join([*map(repr, examples[:_LISTED]), *["..."] * (len(examples) > _LISTED)])
                fix = f"Choose from {seen}." if seen else "The column is empty: name another."
                name = self._table.names[position].strip()
                yield f"{self._table.source} has no row whose {name!r} is {value!r}. {fix}"
