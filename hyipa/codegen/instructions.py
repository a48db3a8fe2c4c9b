"""LLVM types, constants and the smallest idioms."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

from llvmlite import ir

from hyipa.native import LANES

REAL, WHOLE, FLAG = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
REALS = REAL.as_pointer()
VECTOR = ir.VectorType(REAL, LANES)


def real(number: float) -> ir.Constant:
    return ir.Constant(REAL, float(number))


def whole(number: int) -> ir.Constant:
    return ir.Constant(WHOLE, number)


@functools.cache
def picks(*lanes: int) -> ir.Constant:
    """Which lanes a shuffle takes. Those of its second vector follow those of its first."""
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))


def call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """Call a function that returns what its first argument is."""
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments
    )


def intrinsic(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    kind = arguments[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    return call(builder, f"llvm.{name}.{suffix}", *arguments)


def spread(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType = VECTOR) -> ir.Value:
    """A vector with `number` in every lane."""
    empty, lane = ir.Constant(kind, ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, number, ir.Constant(lane, 0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(lane, kind.count), None))


@contextlib.contextmanager
def counting(builder: ir.IRBuilder, first: int, last: ir.Value) -> Iterator[ir.Value]:
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(WHOLE)
    index.add_incoming(whole(first), before)
    yield index
    index.add_incoming(builder.add(index, whole(1)), builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", index, last), body, after)
    builder.position_at_end(after)
