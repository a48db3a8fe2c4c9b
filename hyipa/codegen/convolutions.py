"""The inner loop of a Taylor kernel: several sums over j of a[j] b[k - j], side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

from hyipa.codegen.instructions import REAL, REALS, VECTOR, WHOLE, real, spread, whole

_MOST_ABREAST = 6
"""One sum alone waits for each of its additions. Many more than this run out of registers."""


class Convolution(NamedTuple):
    """In the "weighted" kind each term is multiplied by p j + q, and in the "vector" kind b holds vectors."""

    a: ir.Value
    b: ir.Value
    p: ir.Value = real(0)
    q: ir.Value = real(0)


def convolve(
    build: ir.IRBuilder, kind: str, wanted: Sequence[Convolution], k: ir.Value, count: ir.Value
) -> list[ir.Value]:
    """Each is summed from j = `count` down to 1."""
    sums: list[ir.Value] = []
    for start in range(0, len(wanted), _MOST_ABREAST):
        batch = wanted[start : start + _MOST_ABREAST]
        arguments = [value for each in batch for value in each[: 4 if kind == "weighted" else 2]]
        results = build.call(define_convolution(build.module, kind, len(batch)), [k, count, *arguments])
        sums += [build.extract_value(results, i) for i in range(len(batch))]
    return sums


def define_convolution(module: ir.Module, kind: str, abreast: int) -> ir.Function:
    name = f"convolution.{kind}.{abreast}"
    if name in module.globals:
        return module.globals[name]
    result = VECTOR if kind == "vector" else REAL
    operands = [REALS, REALS, REAL, REAL] if kind == "weighted" else [REALS, REALS]
    results = ir.LiteralStructType([result] * abreast)
    function = ir.Function(module, ir.FunctionType(results, [WHOLE, WHOLE, *operands * abreast]), name)
    function.linkage = "internal"
    function.attributes.add("alwaysinline")
    k, count, *arguments = function.args
    entry, check, body, done = (function.append_basic_block() for _ in range(4))
    build = ir.IRBuilder(entry)
    build.branch(check)
    build.position_at_end(check)
    j, totals = build.phi(WHOLE), [build.phi(result) for _ in range(abreast)]
    build.cbranch(build.icmp_signed(">", j, whole(0)), body, done)
    build.position_at_end(body)
    for i, total in enumerate(totals):
        a, b, p, q = Convolution(*arguments[i * len(operands) :][: len(operands)])
        left = build.load(build.gep(a, [j]))
        if kind == "weighted":
            left = build.fmul(left, build.fadd(build.fmul(p, build.sitofp(j, REAL)), q))
        right = build.load(build.gep(build.bitcast(b, result.as_pointer()), [build.sub(k, j)]), align=8)
        product = build.fmul(spread(build, left) if kind == "vector" else left, right, flags=["contract"])
        total.add_incoming(ir.Constant(result, None), entry)
        total.add_incoming(build.fadd(total, product, flags=["contract"]), body)
    j.add_incoming(count, entry)
    j.add_incoming(build.sub(j, whole(1)), body)
    build.branch(check)
    build.position_at_end(done)
    packed = ir.Constant(results, ir.Undefined)
    for i, total in enumerate(totals):
        packed = build.insert_value(packed, total, i)
    build.ret(packed)
    return function
