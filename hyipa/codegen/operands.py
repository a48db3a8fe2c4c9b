"""LLVM values with Python's operators, so that a formula written for SymPy emits instructions."""

from __future__ import annotations

from dataclasses import dataclass, replace

from llvmlite import ir

from hyipa.codegen.instructions import real
from hyipa.codegen.scalars import Kernel


@dataclass(frozen=True)
class Operand:
    """A number or a vector of derivatives. A number that meets a vector is spread over its lanes."""

    kernel: Kernel
    value: ir.Value
    cancellation: float = 0.0
    """A vector that is added to, and shrinks below this share of itself, becomes exactly zero."""

    def __neg__(self) -> Operand:
        return replace(self, value=self.kernel.builder.fneg(self.value))

    def __add__(self, other: Operand) -> Operand:
        if self._is_zero_vector():
            return replace(self, value=other.value)
        return self._flushed(self.kernel.builder.fadd(*self._beside(other)))

    def __sub__(self, other: Operand) -> Operand:
        return self._flushed(self.kernel.builder.fsub(*self._beside(other)))

    def __mul__(self, other: Operand) -> Operand:
        return replace(self, value=self.kernel.builder.fmul(*self._beside(other)))

    def __truediv__(self, other: Operand) -> Operand:
        return replace(self, value=self.kernel.builder.fdiv(*self._beside(other)))

    def _is_zero_vector(self) -> bool:
        return isinstance(self.value, ir.Constant) and self.value == ir.Constant(self.kernel.vector, None)

    def _beside(self, other: Operand) -> list[ir.Value]:
        values = [self.value, other.value]
        if self.value.type == other.value.type:
            return values
        return [each if each.type == self.kernel.vector else self.kernel.spread(each) for each in values]

    def _flushed(self, total: ir.Value) -> Operand:
        kernel, build = self.kernel, self.kernel.builder
        if self.cancellation and self.value.type == kernel.vector:
            noise = build.fmul(kernel.magnitude(self.value), kernel.spread(real(self.cancellation)))
            cancels = build.fcmp_ordered("<", kernel.magnitude(total), noise)
            total = build.select(cancels, ir.Constant(kernel.vector, None), total)
        return replace(self, value=total)
