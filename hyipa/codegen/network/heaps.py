"""The instances of concurrent timers: their pool, and binary heaps of their addresses, counted from 1."""

from __future__ import annotations

from typing import NamedTuple

from llvmlite import ir

from hyipa.codegen.instructions import REALS, WHOLE, whole
from hyipa.codegen.network.routine import Routine
from hyipa.codegen.network.workspace import FREE_INSTANCE, HIGH, NEW_INSTANCE, ORDER, POOL_END


def field(kernel: Routine, instance: ir.Value, place: int) -> ir.Value:
    return kernel.at(kernel.builder.inttoptr(instance, REALS), place)


def allocate(kernel: Routine) -> ir.Value:
    build, free = kernel.builder, kernel.fixed(FREE_INSTANCE)
    with kernel.rarely(build.not_(kernel.is_set(free))):
        new = kernel.add_to(kernel.fixed(NEW_INSTANCE), 8 * kernel.space.instance_size)
        kernel.give_up_if(kernel.is_(new, "==", kernel.get(kernel.fixed(POOL_END), WHOLE)))
        release(kernel, new)
    instance = kernel.get(free, WHOLE)
    kernel.put(free, kernel.get(field(kernel, instance, ORDER), WHOLE))
    return instance


def release(kernel: Routine, instance: ir.Value) -> None:
    """All but its order stays as it is until the next `allocate`."""
    kernel.put(field(kernel, instance, ORDER), kernel.get(kernel.fixed(FREE_INSTANCE), WHOLE))
    kernel.put(kernel.fixed(FREE_INSTANCE), instance)


class Heap(NamedTuple):
    """Ordered by the fields in `keys`, and then by age. If it has a field `place`, any instance can be removed."""

    kernel: Routine
    entries: ir.Value
    keys: tuple[int, ...] = (HIGH,)
    place: int | None = None

    def at(self, place: ir.Value) -> ir.Value:
        return self.kernel.get(self.kernel.at(self.entries, place), WHOLE)

    def top(self) -> ir.Value:
        """That of an empty heap is the last instance that it had."""
        return self.at(whole(1))

    def insert(self, instance: ir.Value, count: ir.Value) -> None:
        """`count` includes it."""
        place = self.kernel.local(count)
        self._raise(instance, place)

    def remove(self, instance: ir.Value | None, count: ir.Value) -> None:
        """None for the top. `count` includes it.

        The hole sinks to the bottom, and the last instance rises from there, which is seldom far (Floyd, 1964).
        """
        kernel, build = self.kernel, self.kernel.builder
        is_top = instance is None or self.place is None
        place = kernel.local(
            whole(1) if is_top else kernel.get(field(kernel, instance, self.place or 0), WHOLE)
        )
        last = self.at(count)
        with kernel.when(None if is_top else kernel.is_(last, "!=", instance)):
            with kernel.repeating() as leave_if:
                hole = build.load(place)
                leave_if(kernel.is_(left := build.shl(hole, whole(1)), ">=", count))
                one, other = self.at(left), self.at(build.add(left, whole(1)))
                # The right child may be the last instance, which has left. It is then the hole's true heir.
                goes_right = self._goes_first(other, one)
                self._put(kernel.either(goes_right, other, one), hole)
                build.store(build.add(left, build.zext(goes_right, WHOLE)), place)
            with kernel.when(kernel.is_(build.load(place), "<", count)):
                self._raise(last, place)

    def _raise(self, instance: ir.Value, place: ir.Value) -> None:
        kernel, build = self.kernel, self.kernel.builder
        with kernel.repeating() as leave_if:
            leave_if(kernel.is_(hole := build.load(place), "==", 1))
            parent = self.at(above := build.lshr(hole, whole(1)))
            leave_if(build.not_(self._goes_first(instance, parent)))
            self._put(parent, hole)
            build.store(above, place)
        self._put(instance, build.load(place))

    def _put(self, instance: ir.Value, place: ir.Value) -> None:
        self.kernel.put(self.kernel.at(self.entries, place), instance)
        if self.place is not None:
            self.kernel.put(field(self.kernel, instance, self.place), place)

    def _goes_first(self, one: ir.Value, other: ir.Value) -> ir.Value:
        kernel, build = self.kernel, self.kernel.builder
        ages = [kernel.get(field(kernel, each, ORDER), WHOLE) for each in (one, other)]
        first = kernel.is_(ages[0], "<", ages[1])
        for key in reversed(self.keys):
            mine, theirs = (kernel.get(field(kernel, each, key)) for each in (one, other))
            first = build.or_(
                kernel.compare(mine, "<", theirs), build.and_(kernel.compare(mine, "<=", theirs), first)
            )
        return first
