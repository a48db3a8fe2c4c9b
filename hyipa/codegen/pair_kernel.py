"""A kernel that keeps a path, a copy of it, the state in which the two parted, and that before a date."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import sympy as sp
from llvmlite import ir

from hyipa.calculus.core import Core, Timer
from hyipa.calculus.phantoms import DICE
from hyipa.codegen import randomness
from hyipa.codegen.express_kernel import ExpressKernel
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, real, whole
from hyipa.model.symbols import t
from hyipa.native import EXPRESS_HEAD

MAIN, COPY, SAVED, EARLIER = range(4)


class PairKernel(ExpressKernel):
    """`get`, `put` and `value` are of the side last turned to. Time, and what is put by `share`, belong to all."""

    def __init__(self, module: ir.Module, core: Core, slots: Mapping[Hashable, int]) -> None:
        self._side = MAIN
        super().__init__(module, core, slots, 0)
        # The sides lie in the workspace. In registers, they take LLVM a time that grows as the model's square.
        self._places: dict[Hashable, int] = {}
        self._room = 2 * len(core.origins) + len(core.actions) + 16
        self.reserved += 4 * self._room
        self._copies: list[tuple[ir.Block, int | None, int]] = []
        self.copy(None, MAIN)
        for block in [self.settle, self.finale, *self.firing.values()]:
            self.function.blocks.remove(block)
        for mode, (_, initial) in core.modes.items():
            self.put(mode, real(initial))

    def turn_to(self, side: int) -> None:
        self._side, self.known = side, {}

    def each_of(self, sides: Iterable[int]) -> Iterator[int]:
        for side in sides:
            self.turn_to(side)
            yield side

    def cell(self, key: Hashable, kind: ir.Type = REAL) -> ir.Value:
        if key in (t, "events"):
            return super().cell(("shared", key), kind)
        place = self._places.setdefault(key, len(self._places))
        assert place < self._room
        return self._address(self._side, place, kind)

    def _address(self, side: int, place: int, kind: ir.Type) -> ir.Value:
        return self.builder.bitcast(
            self.at(self.work, EXPRESS_HEAD + side * self._room + place), kind.as_pointer()
        )

    def shared(self, key: Hashable, kind: ir.Type = REAL) -> ir.Value:
        return self.builder.load(super().cell(("shared", key), kind))

    def share(self, key: Hashable, value: ir.Value) -> None:
        self.builder.store(value, super().cell(("shared", key), value.type))

    def add_to(self, key: Hashable, amount: ir.Value) -> None:
        self.share(key, self.builder.fadd(self.shared(key), amount))

    def copy(self, source: int | None, target: int) -> None:
        """With no source, zeros. The block is filled last, once all cells are known."""
        block, rest = self.block(), self.block()
        self.builder.branch(block)
        ir.IRBuilder(block).branch(rest)
        self._copies.append((block, source, target))
        self.begin(rest)

    def counter(self) -> ir.Value:
        """The stream that picks the steps."""
        return super().cell(DICE, WHOLE)

    def uniform(self) -> ir.Value:
        return randomness.uniform(self.builder, self.counter())

    def stream(self, symbol: sp.Symbol) -> ir.Value:
        return self.cell("dice", WHOLE)

    def deal_dice(self, sides: Sequence[int]) -> None:
        """The draws of this instant are the same on these sides, and have no tie to any other instant's."""
        key = self.builder.bitcast(randomness.lineage(self.builder, self.counter()), WHOLE)
        for _ in self.each_of(sides):
            self.put("dice", key)
        self.turn_to(MAIN)

    @contextlib.contextmanager
    def when(self, flag: ir.Value) -> Iterator[None]:
        """A body that ends in a branch does not come back."""
        side = self._side
        with self.builder.if_then(flag):
            yield
        self.turn_to(side)

    def larger(self, one: ir.Value, other: ir.Value) -> ir.Value:
        """NaN if either is."""
        is_first = self.builder.or_(
            self.compare(one, ">", other), self.builder.fcmp_unordered("uno", one, one)
        )
        return self.builder.select(is_first, one, other)

    def checked_total(self, numbers: Iterable[ir.Value]) -> ir.Value:
        total = self.total(numbers)
        self.give_up_unless(self.compare(total, "<", math.inf))
        return total

    def due_time(self, timer: Timer) -> ir.Value:
        is_idle = self.compare(self.get(timer.pending), "==", 0)
        return self.builder.select(is_idle, real(math.inf), self.get(timer.level))

    def give_up_if_a_timer_is_due(self) -> None:
        """One that is started at 0 expires in a step of no length."""

    def count_events(self, count: ir.Value) -> None:
        """Steps are the measure of work, so a firing only counts towards an endless instant."""
        firings = self.builder.add(self.shared("firings", WHOLE), count)
        self.share("firings", firings)
        self.give_up_if(self.builder.icmp_signed(">", firings, whole(100_000)))

    def count_steps(self, count: int) -> None:
        super().count_events(whole(count))
        self.share("firings", whole(0))

    def complete(self, resume: ir.Block) -> int:
        """Returns the size of the workspace."""
        byte, size = ir.IntType(8), whole(8 * len(self._places))
        fill = self.module.declare_intrinsic("llvm.memset", [byte.as_pointer(), WHOLE])
        copy = self.module.declare_intrinsic("llvm.memcpy", [byte.as_pointer(), byte.as_pointer(), WHOLE])
        for block, source, target in self._copies:
            self.builder.position_at_start(block)
            routine, content = (fill, byte(0)) if source is None else (copy, self._address(source, 0, byte))
            self.builder.call(routine, [self._address(target, 0, byte), content, size, FLAG(0)])
        return self.close_at(resume)
