"""A kernel that branches, and that may give up and leave its path to the engine."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator

from llvmlite import ir

from hyipa.codegen.instructions import FLAG, REAL, intrinsic, real
from hyipa.codegen.operands import Operand
from hyipa.codegen.scalars import Kernel
from hyipa.native import GAVE_UP


class CautiousKernel(Kernel):
    """Its vectors have `lanes` derivatives. `entry` builds a block that its owner must end, ahead of `first`."""

    def __init__(self, module: ir.Module, name: str, lanes: int) -> None:
        super().__init__(module, name, [])
        self.vector = ir.VectorType(REAL, max(lanes, 1))
        self.no_tangent = ir.Constant(self.vector, None)
        self.entry = self.builder
        self.give_up = self.block()
        ir.IRBuilder(self.give_up).ret(real(GAVE_UP))
        self.builder = ir.IRBuilder(self.block())
        self.first = self.builder.block

    def block(self) -> ir.Block:
        return self.function.append_basic_block()

    def by_rule(
        self, formula: Callable[..., Operand], *values: ir.Value, cancellation: float = 0.0
    ) -> ir.Value:
        """Emit a formula of `event_rule`."""
        return formula(*(Operand(self, value, cancellation) for value in values)).value

    def compare(self, left: ir.Value, relation: str, right: ir.Value | float) -> ir.Value:
        return self.builder.fcmp_ordered(
            relation, left, right if isinstance(right, ir.Value) else real(right)
        )

    def all_of(self, *flags: ir.Value) -> ir.Value:
        return functools.reduce(self.builder.and_, flags, FLAG(1))

    def any_of(self, flags: Iterable[ir.Value]) -> ir.Value:
        return functools.reduce(self.builder.or_, flags, FLAG(0))

    def any_lane(self, vector: ir.Value) -> ir.Value:
        bits = self.builder.bitcast(
            self.builder.fcmp_unordered("!=", vector, self.no_tangent), ir.IntType(self.vector.count)
        )
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def smaller(self, one: ir.Value, other: ir.Value) -> ir.Value:
        """The other, if the one is NaN."""
        return self.builder.select(self.compare(one, "<", other), one, other)

    def is_finite(self, number: ir.Value) -> ir.Value:
        return self.compare(self.magnitude(number), "<", math.inf)

    def sign(self, number: ir.Value) -> ir.Value:
        return intrinsic(self.builder, "copysign", real(1), number)

    def give_up_unless(self, flag: ir.Value) -> None:
        self.give_up_if(self.builder.not_(flag))

    def leave_if(self, flag: ir.Value, target: ir.Block, likely: bool | None = None) -> None:
        rest = self.block()
        branch = self.builder.cbranch(flag, target, rest)
        if likely is not None:
            branch.set_weights([999, 1] if likely else [1, 999])
        self.builder.position_at_end(rest)

    def give_up_if(self, flag: ir.Value) -> None:
        self.leave_if(flag, self.give_up, likely=False)

    @contextlib.contextmanager
    def rarely(self, flag: ir.Value) -> Iterator[None]:
        known = dict(self.known)
        with self.builder.if_then(flag, likely=False):
            yield
        self.known = known
