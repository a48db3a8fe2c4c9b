"""Stacks and heaps of ints, and the agenda of alarms."""

from __future__ import annotations

import math

from hyipa.engine.compiling import compiled
from hyipa.engine.records import Array
from hyipa.engine.state import PathState


@compiled
def push(stack: Array[int], item: int) -> None:
    stack[0] += 1
    stack[stack[0]] = item


@compiled
def pop(stack: Array[int]) -> int:
    stack[0] -= 1
    return stack[stack[0] + 1]


@compiled
def heap_push(heap: Array[int], item: int) -> None:
    heap[0] += 1
    place = heap[0]
    while place > 1 and heap[place >> 1] > item:
        heap[place] = heap[place >> 1]
        place >>= 1
    heap[place] = item


@compiled
def heap_pop(heap: Array[int]) -> int:
    least, last = heap[1], heap[heap[0]]
    size = heap[0] - 1
    heap[0] = size
    place, child = 1, 2
    while child <= size:
        if child < size and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= last:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child
    heap[place] = last
    return least


@compiled
def from_now(path: PathState, delay: float) -> tuple[float, float]:
    """A time as the sum of two floats, so that a million delays add up with no drift."""
    high = path.now + delay
    if high == math.inf:
        return high, 0.0
    part = high - path.now
    low = (path.now - (high - part)) + (delay - part) + path.now_low
    total = high + low
    return total, low - (total - high)


@compiled
def rank(path: PathState, item: int, key: float) -> None:
    """Put an alarm in its place in the tournament tree, whose winner is due first."""
    keys, winners = path.keys, path.winners
    keys[item] = key
    node = path.tables.leaves + item
    while node > 1:
        rival = winners[node ^ 1]
        if keys[rival] < key:
            item, key = rival, keys[rival]
        node >>= 1
        winners[node] = item


@compiled
def set_alarm(path: PathState, item: int, high: float, low: float, width: float) -> None:
    alarm = path.alarms[item]
    alarm.high, alarm.low, alarm.width = high, low, width
    rank(path, item, high - width)


@compiled
def clear_alarm(path: PathState, item: int) -> None:
    if path.keys[item] != math.inf:
        rank(path, item, math.inf)
