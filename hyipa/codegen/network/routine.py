"""The kernel of one routine: its places, its calls, and the queue of the turns that a round still has to take."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import sympy as sp
from llvmlite import ir

from hyipa.calculus.shapes import Shape
from hyipa.codegen.cautious import CautiousKernel
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, real, whole
from hyipa.codegen.network.plans import Call, Formula, Guard, Index, Trigger
from hyipa.codegen.network.sharing import Code
from hyipa.codegen.network.workspace import NOW_LOW, Workspace
from hyipa.model.symbols import ModelSymbol
from hyipa.native import EXPRESS_EVENTS

SHORT = ir.IntType(32)
_BYTE = ir.IntType(8)

GOES_ON, STOPS, RINGS = range(0, -3, -1)
"""What a routine returns, unless it gives up. Once the set-up is over, the clocks that are due at 0 ring."""


def constant_table(module: ir.Module, name: str, content: bytes) -> ir.Value:
    """A pointer to 32-bit numbers."""
    table = ir.GlobalVariable(module, ir.ArrayType(_BYTE, len(content)), name)
    table.initializer, table.global_constant = table.value_type(bytearray(content)), True
    table.linkage, table.align = "internal", 8
    return table.bitcast(SHORT.as_pointer())


def lowest_bit(build: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return build.cttz(bits, FLAG(1))


@functools.lru_cache(1024)
def _rebuilt(shape: Shape) -> tuple[list[ModelSymbol], list[sp.Expr]]:
    return shape.rebuild()


class Routine(CautiousKernel):
    """Its last argument says which member of its code it is. `memory` is the workspace, and `scale` the horizon."""

    def __init__(self, module: ir.Module, name: str, space: Workspace, code: Code | None = None) -> None:
        super().__init__(module, name, space.span)
        self.entry.branch(self.first)
        self.entry.position_at_start(self.entry.block)
        self.space, self.memory, self.member = space, self.work, self.width
        self.due_signs: list[Call] = []
        self.due_guards: list[Guard] = []
        self.tangent_rows: dict[sp.Symbol, ir.Value] = {}
        self.stretch: ir.Value = whole(0)
        """In a row, where the derivatives that are now worked on begin."""
        self._slots: dict[sp.Symbol, Index] = {}
        self._terms, self._columns = code.terms if code else [], []
        if code and code.table.size:
            table, count = constant_table(module, f"{name}.table", code.table.tobytes()), code.table.shape[1]
            own = self.at(table, self.builder.mul(self.member, whole(count)))
            self._columns = [self.builder.sext(self.load(own, column), WHOLE) for column in range(count)]

    def number(self, index: Index) -> ir.Value:
        offset, column = self._terms[index]
        return whole(offset) if column is None else self.builder.add(self._columns[column], whole(offset))

    def _address(self, base: ir.Value, index: Index, further: int = 0) -> ir.Value:
        offset, column = self._terms[index]
        shifted = base if column is None else self.builder.gep(base, [self._columns[column]])
        return self.builder.gep(shifted, [whole(offset + further)])

    def same(self, one: Index, other: Index) -> bool:
        """Whether they are equal in every member."""
        return self._terms[one] == self._terms[other]

    def variable(self, slot: Index) -> ir.Value:
        return self._address(self.values, slot)

    def read(self, slot: Index) -> ir.Value:
        return self.builder.load(self.variable(slot))

    def cell(self, index: Index, further: int = 0) -> ir.Value:
        return self._address(self.memory, index, further)

    def fixed(self, place: int | ir.Value) -> ir.Value:
        """A cell that is the same for all routines."""
        return self.at(self.memory, int(place) if isinstance(place, int) else place)

    def get(self, cell: ir.Value, kind: ir.Type = REAL) -> ir.Value:
        return self.builder.load(self.builder.bitcast(cell, kind.as_pointer()), align=8)

    def put(self, cell: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self.builder.bitcast(cell, value.type.as_pointer()), align=8)

    def add_to(self, cell: ir.Value, amount: int) -> ir.Value:
        """Returns what the whole-valued cell held before."""
        before = self.get(cell, WHOLE)
        self.put(cell, self.builder.add(before, whole(amount)))
        return before

    def is_(self, left: ir.Value, relation: str, right: ir.Value | int) -> ir.Value:
        """`compare`, for whole numbers."""
        return self.builder.icmp_signed(relation, left, whole(right) if isinstance(right, int) else right)

    def is_set(self, cell: ir.Value) -> ir.Value:
        return self.is_(self.get(cell, WHOLE), "!=", 0)

    def either(self, flag: ir.Value, one: ir.Value, other: ir.Value) -> ir.Value:
        """A selection that LLVM is not to turn into a branch."""
        chosen = self.builder.select(flag, one, other)
        chosen.set_metadata("unpredictable", self.module.add_metadata([]))
        return chosen

    def local(self, initial: ir.Value) -> ir.Value:
        cell = self.entry.alloca(initial.type)
        self.builder.store(initial, cell)
        return cell

    @contextlib.contextmanager
    def when(self, flag: ir.Value | None) -> Iterator[None]:
        """None for always."""
        with contextlib.nullcontext() if flag is None else self.builder.if_then(flag):
            yield

    @contextlib.contextmanager
    def repeating(self) -> Iterator[Callable[[ir.Value], None]]:
        """The body is given a function that leaves the loop if a flag holds."""
        top, end = self.block(), self.block()
        self.builder.branch(top)
        self.builder.position_at_end(top)
        yield lambda flag: self.leave_if(flag, end)
        self.builder.branch(top)
        self.builder.position_at_end(end)

    def return_if(self, flag: ir.Value) -> None:
        with self.builder.if_then(flag):
            self.builder.ret(real(GOES_ON))

    def bind(self, formula: Formula, inputs: Sequence[ModelSymbol]) -> None:
        """Have these symbols stand for the inputs of a formula."""
        self._slots, self.known = dict(zip(inputs, formula.slots, strict=True)), {}

    def place(self, symbol: sp.Symbol) -> ir.Value:
        return self.variable(self._slots[symbol])

    def tangent_of(self, symbol: sp.Symbol) -> ir.Value:
        return self.lanes_of(self.tangent_rows[symbol])

    def lanes_of(self, row: ir.Value) -> ir.Value:
        return self.get(self.at(row, self.stretch), self.vector)

    def holds(self, test: Formula) -> ir.Value:
        inputs, (expression,) = _rebuilt(test.shape)
        self.bind(test, inputs)
        return self.test(expression)

    def now(self) -> tuple[ir.Value, ir.Value]:
        return self.load(self.values, 0), self.get(self.fixed(NOW_LOW))

    def from_now(self, delay: ir.Value, may_be_endless: bool = True) -> tuple[ir.Value, ir.Value]:
        """As the engine's `from_now`."""
        build, (now, now_low) = self.builder, self.now()
        high = build.fadd(now, delay)
        part = build.fsub(high, now)
        lost = build.fadd(build.fsub(now, build.fsub(high, part)), build.fsub(delay, part))
        low = build.fadd(lost, now_low)
        if may_be_endless:
            low = build.select(self.compare(delay, "<", math.inf), low, real(0))
        total = build.fadd(high, low)
        return total, build.fsub(low, build.fsub(total, high))

    def count_event(self) -> None:
        events = self.fixed(EXPRESS_EVENTS)
        self.put(events, self.builder.fadd(self.get(events), real(1)))

    def run(self, code: int, member: ir.Value) -> ir.CallInstr:
        function = self.module.globals[f"routine{code}"]
        return self.builder.call(
            function, [self.values, self.slots, self.memory, self.out, self.scale, member]
        )

    def call(self, call: Call) -> None:
        outcome = self.run(call.code, self.number(call.member))
        self.give_up_if(self.compare(outcome, "!=", GOES_ON))

    def queue(self, turn: Index, wanted: ir.Value | None = None) -> None:
        """It branches, so that the processor can guess the next turn and need not wait for `wanted`."""
        build, number = self.builder, self.number(turn)
        with self.when(wanted):
            for level in self.space.levels:
                flag, number = (
                    build.shl(whole(1), build.and_(number, whole(63))),
                    build.lshr(number, whole(6)),
                )
                is_top = level == self.space.levels[-1]
                word = self.fixed(level if is_top else build.add(whole(int(level)), number))
                self.put(word, build.or_(self.get(word, WHOLE), flag))

    def next_turn(self) -> ir.Value:
        """Take the first turn off the queue, which is not empty."""
        build, number, words = self.builder, whole(0), []
        for level in reversed(self.space.levels):
            cell = self.fixed(build.add(whole(int(level)), number))
            words.append((cell, bits := self.get(cell, WHOLE)))
            number = build.add(build.shl(number, whole(6)), lowest_bit(build, bits))
        emptied = whole(1)
        for cell, bits in reversed(words):
            self.put(cell, rest := build.and_(bits, build.sub(bits, emptied)))
            emptied = build.zext(self.is_(rest, "==", 0), WHOLE)
        return number

    def trigger(self, triggers: Iterable[Trigger]) -> None:
        for pending, turn in triggers:
            self.add_to(self.cell(pending), 1)
            self.queue(turn)

    def reconsider(self, guards: Iterable[Guard]) -> None:
        """An action tests its guard again in its turn, so none is ever taken off the queue."""
        for test, turn in guards:
            self.queue(turn, self.holds(test))
