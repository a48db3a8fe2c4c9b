"""Pairing heaps (Fredman et al., 1986) of the instances of a timer.

`ranks` chooses the heap. With 0 it is the one in order of expiry. Otherwise it is the one in order of the first
so many carried values. Instances that tie keep the order of their starts.
"""

from __future__ import annotations

from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.records import Array
from hyipa.engine.state import Instance, PathState

_PAIR_FUEL = 16
"""In a large heap, each instance that is visited misses the cache."""


@compiled
def nodes_of(path: PathState, ranks: int) -> Array[Instance]:
    return path.ranked if ranks else path.instances


@compiled
def goes_first(path: PathState, ranks: int, one: int, other: int) -> bool:
    a, b = path.instances[one], path.instances[other]
    if not ranks and a.high != b.high:
        return a.high < b.high
    for k in range(ranks):
        mine = path.carried[one * path.tables.most_carried + k]
        theirs = path.carried[other * path.tables.most_carried + k]
        if mine != theirs:
            return mine < theirs
    return a.order < b.order


@compiled
def link(path: PathState, ranks: int, one: int, other: int) -> int:
    """Join two heaps, of which the second may be empty."""
    if other < 0:
        return one
    if goes_first(path, ranks, other, one):
        one, other = other, one
    nodes = nodes_of(path, ranks)
    top, below = nodes[one], nodes[other]
    if top.child >= 0:
        nodes[top.child].previous = other
    below.sibling, below.previous, top.child = top.child, one, other
    return one


@subroutine
def _link_siblings(path: PathState, ranks: int, first: int) -> int:
    """Join a list of heaps: in pairs from the front, and then those pairs from the back."""
    nodes, pairs, top = nodes_of(path, ranks), -1, -1
    while first >= 0:
        second = nodes[first].sibling
        rest = nodes[second].sibling if second >= 0 else -1
        pair = link(path, ranks, first, second)
        nodes[pair].sibling = pairs
        first, pairs = rest, pair
        path.scratch.fuel -= _PAIR_FUEL
    while pairs >= 0:
        rest = nodes[pairs].sibling
        pairs, top = rest, link(path, ranks, pairs, top)
    return top


@compiled
def without(path: PathState, ranks: int, top: int, instance: int) -> int:
    """Remove any instance from the heap under `top`, and return the new top."""
    nodes = nodes_of(path, ranks)
    node = nodes[instance]
    below = _link_siblings(path, ranks, node.child)
    if instance == top:
        return below
    previous = nodes[node.previous]
    if previous.child == instance:
        previous.child = node.sibling
    else:
        previous.sibling = node.sibling
    if node.sibling >= 0:
        nodes[node.sibling].previous = node.previous
    return link(path, ranks, top, below)
