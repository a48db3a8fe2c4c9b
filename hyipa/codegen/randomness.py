"""Emits random variates from a stream, which is one 64-bit counter."""

from __future__ import annotations

import math

from llvmlite import ir

from hyipa.codegen.instructions import REAL, WHOLE, call, real, whole

# SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's mixing constants.
_STREAM_STEP = 0x9E3779B97F4A7C15
_STREAM_MIX = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))

# The ziggurat of Marsaglia and Tsang (2000): 256 layers of equal area under exp(-x).
_LAYERS = 256
_TAIL = 7.69711747013104972


def _next_bits(build: ir.IRBuilder, state: ir.Value) -> ir.Value:
    bits = build.add(build.load(state), whole(_STREAM_STEP))
    build.store(bits, state)
    for shift, factor in _STREAM_MIX:
        bits = build.mul(build.xor(bits, build.lshr(bits, whole(shift))), whole(factor))
    return build.xor(bits, build.lshr(bits, whole(31)))


def _unit(build: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    middle = build.fadd(build.sitofp(build.lshr(bits, whole(12)), REAL), real(0.5))
    return build.fmul(middle, real(2.0**-52))


def uniform(build: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """A number strictly between 0 and 1."""
    return _unit(build, _next_bits(build, state))


def lineage(build: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """Random bits that read as a finite number."""
    return build.bitcast(build.and_(_next_bits(build, state), whole(~(1 << 62))), REAL)


def readdress(
    build: ir.IRBuilder, state: ir.Value, key: ir.Value, seen: ir.Value, name: ir.Value
) -> ir.Value:
    """Begin a stream anew under a lineage, unless that is the one that it has last `seen`."""
    bits = build.bitcast(name, WHOLE)
    is_new = build.icmp_unsigned("!=", build.load(seen), bits)
    build.store(bits, seen)
    build.store(build.select(is_new, build.xor(build.load(key), bits), build.load(state)), state)
    return state


def exponential(build: ir.IRBuilder, state: ir.Value) -> ir.Value:
    """An exponential number with mean 1."""
    function = build.module.globals.get("exponential") or _define_exponential(build.module)
    return build.call(function, [state])


def _layer_widths() -> list[float]:
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(area / widths[-1] + math.exp(-widths[-1])))
    return [*widths, 0.0]


def _define_exponential(module: ir.Module) -> ir.Function:
    table = ir.GlobalVariable(module, ir.ArrayType(REAL, _LAYERS + 1), "ziggurat")
    table.initializer, table.global_constant, table.linkage = (
        table.value_type(_layer_widths()),
        True,
        "internal",
    )
    function = ir.Function(module, ir.FunctionType(REAL, [WHOLE.as_pointer()]), "exponential")
    function.linkage = "internal"
    function.attributes.add("alwaysinline")
    entry, attempt, accept = (function.append_basic_block() for _ in range(3))
    build, (state,) = ir.IRBuilder(entry), function.args
    build.branch(attempt)
    build.position_at_end(attempt)
    bits = _next_bits(build, state)
    layer = build.and_(bits, whole(_LAYERS - 1))
    outer, inner = (build.load(build.gep(table, [whole(0), build.add(layer, whole(i))])) for i in (0, 1))
    x = build.fmul(_unit(build, bits), outer)
    with build.if_then(build.fcmp_ordered(">=", x, inner), likely=False):
        u = uniform(build, state)
        with build.if_then(build.icmp_signed("==", layer, whole(0))):
            build.ret(build.fsub(real(_TAIL), call(build, "log", u)))
        bottom, top, curve = (call(build, "exp", build.fneg(each)) for each in (outer, inner, x))
        height = build.fadd(bottom, build.fmul(u, build.fsub(top, bottom)))
        build.cbranch(build.fcmp_ordered("<", height, curve), accept, attempt)
    build.branch(accept)
    build.position_at_end(accept)
    build.ret(x)
    return function
