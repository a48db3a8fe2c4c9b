"""Finds the routines that can share their code, so that a thousand like stations compile as one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hyipa.codegen.network.plans import Call, Index


class Code(NamedTuple):
    """A plan in which each `Index` is a position in `terms`.

    There a member's own number is an offset, plus the entry in a column of its row of `table`, if it has a column.
    """

    plan: Any
    terms: list[tuple[int, int | None]]
    table: np.ndarray


class Routines:
    def __init__(self) -> None:
        self._members: dict[tuple[type, Any], tuple[int, dict[tuple[int, ...], int]]] = {}

    def add(self, plan: Any) -> Call:
        numbers: list[int] = []
        code, members = self._members.setdefault(
            (type(plan), _with_positions(plan, numbers)), (len(self._members), {})
        )
        return Call(code, Index(members.setdefault(tuple(numbers), len(members))))

    def codes(self) -> list[Code]:
        """A routine comes after those that it calls."""
        return [_code(plan, list(members)) for (_, plan), (_, members) in self._members.items()]


def _with_positions(plan: Any, numbers: list[int]) -> Any:
    if type(plan) is Index:
        numbers.append(plan)
        return Index(len(numbers) - 1)
    if isinstance(plan, tuple):
        return tuple.__new__(type(plan), [_with_positions(part, numbers) for part in plan])
    return plan


def _code(plan: Any, members: list[tuple[int, ...]]) -> Code:
    """Numbers that keep their distance from member to member share a column."""
    numbers = np.array(members, np.int32).reshape(len(members), -1)
    columns: dict[tuple[int, ...], int] = {}
    terms = [
        (offset, columns.setdefault(tuple(shifts), len(columns)) if any(shifts) else None)
        for offset, shifts in zip(numbers[0].tolist(), (numbers - numbers[0]).T.tolist(), strict=True)
    ]
    return Code(plan, terms, np.array(list(columns), np.int32).reshape(-1, len(members)).T)
