"""The alarms of a network loop, in a tournament tree. A node holds its winner's key and number."""

from __future__ import annotations

import functools
import math

from llvmlite import ir

from hyipa.codegen.instructions import REAL, WHOLE, real, whole
from hyipa.codegen.network.routine import Routine

_MOST_SCANNED = 12
"""So few alarms are only kept in the leaves, and all are looked at for each round."""

_Entrant = tuple[ir.Value, ir.Value]
"""The bits of a key, and its alarm. No key is negative, so the bits are in their order, and are selected sooner."""


def _is_scanned(kernel: Routine) -> bool:
    return kernel.space.alarm_count <= _MOST_SCANNED


def _leaf(kernel: Routine, alarm: ir.Value) -> ir.Value:
    return kernel.builder.add(alarm, whole(1 << kernel.space.depth))


def _all_keys(kernel: Routine) -> list[ir.Value]:
    leaves = [_leaf(kernel, whole(alarm)) for alarm in range(max(kernel.space.alarm_count, 1))]
    return [kernel.get(_node(kernel, leaf), WHOLE) for leaf in leaves]


def _node(kernel: Routine, number: ir.Value) -> ir.Value:
    return kernel.at(kernel.fixed(kernel.space.tree), kernel.builder.shl(number, whole(1)))


def _times(kernel: Routine, alarm: ir.Value) -> ir.Value:
    return kernel.at(kernel.fixed(kernel.space.alarms), kernel.builder.shl(alarm, whole(2)))


def clear_all(kernel: Routine) -> None:
    build, count = kernel.builder, kernel.local(whole(2 << kernel.space.depth))
    with kernel.repeating() as leave_if:
        build.store(node := build.sub(build.load(count), whole(1)), count)
        leave_if(kernel.is_(node, "==", 0))
        kernel.put(_node(kernel, node), real(math.inf))


def _winner(kernel: Routine, one: _Entrant, other: _Entrant) -> _Entrant:
    wins = kernel.is_(other[0], "<", one[0])
    return kernel.either(wins, other[0], one[0]), kernel.either(wins, other[1], one[1])


def rank(kernel: Routine, alarm: ir.Value, key: ir.Value) -> None:
    build, node = kernel.builder, _leaf(kernel, alarm)
    if _is_scanned(kernel):
        kernel.put(_node(kernel, node), key)
        return
    entrant = build.bitcast(key, WHOLE), alarm
    for level in range(kernel.space.depth + 1):
        if level:
            rival = _node(kernel, build.xor(node, whole(1)))
            entrant = _winner(
                kernel, entrant, (kernel.get(rival, WHOLE), kernel.get(kernel.at(rival, 1), WHOLE))
            )
            node = build.lshr(node, whole(1))
        cell = _node(kernel, whole(1) if level == kernel.space.depth else node)
        kernel.put(cell, entrant[0])
        kernel.put(kernel.at(cell, 1), entrant[1])


def set_alarm(
    kernel: Routine,
    alarm: ir.Value,
    time: tuple[ir.Value, ir.Value],
    width: ir.Value | None = None,
    is_wanted: ir.Value | None = None,
) -> None:
    """`width` is how uncertain the time is. An alarm that is not wanted is cleared."""
    times = _times(kernel, alarm)
    for place, each in enumerate(time if width is None else (*time, width)):
        kernel.store(each, times, place)
    key = time[0] if width is None else kernel.builder.fsub(time[0], width)
    rank(kernel, alarm, key if is_wanted is None else kernel.either(is_wanted, key, real(math.inf)))


def first(kernel: Routine) -> tuple[ir.Value, ir.Value]:
    """The least key, and its alarm."""
    if not _is_scanned(kernel):
        root = _node(kernel, whole(1))
        return kernel.get(root), kernel.get(kernel.at(root, 1), WHOLE)
    entrants = [(bits, whole(alarm)) for alarm, bits in enumerate(_all_keys(kernel))]
    while len(entrants) > 1:
        entrants = [*entrants[2:], _winner(kernel, *entrants[:2])]
    return kernel.builder.bitcast(entrants[0][0], REAL), entrants[0][1]


def time_of(kernel: Routine, alarm: ir.Value) -> list[ir.Value]:
    """Its two parts, and its width."""
    return [kernel.load(_times(kernel, alarm), place) for place in range(3)]


def link_of(kernel: Routine, alarm: ir.Value) -> ir.Value:
    """A cell for the number of another alarm."""
    return kernel.at(_times(kernel, alarm), 3)


def has_rival(kernel: Routine, alarm: ir.Value, latest: ir.Value) -> ir.Value:
    """Whether another than the first alarm has a key up to `latest`."""
    build, bound = kernel.builder, kernel.builder.bitcast(latest, WHOLE)
    if _is_scanned(kernel):
        due = [build.zext(kernel.is_(bits, "<=", bound), WHOLE) for bits in _all_keys(kernel)]
        return kernel.is_(functools.reduce(build.add, due), ">", 1)
    leaf = _leaf(kernel, alarm)
    rivals = [build.xor(build.lshr(leaf, whole(level)), whole(1)) for level in range(kernel.space.depth)]
    return kernel.any_of(kernel.is_(kernel.get(_node(kernel, each), WHOLE), "<=", bound) for each in rivals)
