"""Emits the searches that turn a uniform number into an outcome. The outcome rises with the number."""

from __future__ import annotations

from llvmlite import ir

from hyipa.codegen.instructions import REAL, REALS, WHOLE, intrinsic, real, whole

_NEGLIGIBLE, _DEVIATIONS = 1e-18, 9
"""Less than that share of a count's probability lies so many standard deviations below its mean."""

_MOST_TERMS = 2.0**25
"""Ends the search where the arguments are not valid; the path then fails on its requirements."""


def _declare(module: ir.Module, name: str, arguments: list[ir.Type]) -> tuple[ir.Function, ir.IRBuilder]:
    function = ir.Function(module, ir.FunctionType(REAL, arguments), name)
    function.linkage = "internal"
    return function, ir.IRBuilder(function.append_basic_block())


def position(build: ir.IRBuilder, address: ir.Value, count: ir.Value, u: ir.Value) -> ir.Value:
    """The index of the last of `count` rising numbers at `address` that is at most `u`."""
    function = build.module.globals.get("position") or _define_position(build.module)
    table = build.inttoptr(build.fptosi(address, WHOLE), REALS)
    return build.call(function, [table, build.fptosi(count, WHOLE), u])


def _define_position(module: ir.Module) -> ir.Function:
    function, build = _declare(module, "position", [REALS, WHOLE, REAL])
    table, count, u = function.args
    entry, loop, done = build.block, function.append_basic_block(), function.append_basic_block()
    build.branch(loop)
    build.position_at_end(loop)
    low, length = build.phi(WHOLE), build.phi(WHOLE)
    half = build.lshr(length, whole(1))
    middle, rest = build.add(low, half), build.sub(length, half)
    found = build.select(build.fcmp_ordered("<=", build.load(build.gep(table, [middle])), u), middle, low)
    for variable, first, following in ((low, whole(0), found), (length, count, rest)):
        variable.add_incoming(first, entry)
        variable.add_incoming(following, loop)
    build.cbranch(build.icmp_signed(">", rest, whole(1)), loop, done)
    build.position_at_end(done)
    build.ret(build.sitofp(found, REAL))
    return function


def count_quantile(build: ir.IRBuilder, a: ir.Value, b: ir.Value, u: ir.Value) -> ir.Value:
    """The u-quantile of the count with P(k) / P(k − 1) = b / k − a, for a in [0, 1] (Panjer, 1981)."""
    function = build.module.globals.get("count_quantile") or _define_count_quantile(build.module)
    return build.call(function, [a, b, u])


def _define_count_quantile(module: ir.Module) -> ir.Function:
    """The masses are summed twice, first for their total, so that no factorial is needed."""
    function, build = _declare(module, "count_quantile", [REAL] * 3)
    a, b, u = function.args
    mean = build.fdiv(build.fsub(b, a), build.fadd(real(1), a))
    deviation = intrinsic(build, "sqrt", build.fdiv(mean, build.fadd(real(1), a)))
    lowest = build.fsub(mean, build.fmul(real(_DEVIATIONS), deviation))
    first = intrinsic(build, "maxnum", intrinsic(build, "floor", lowest), real(0))

    def sum_up_to(goal: ir.Value) -> tuple[ir.Value, ir.Value]:
        entry, loop, done = build.block, function.append_basic_block(), function.append_basic_block()
        build.branch(loop)
        build.position_at_end(loop)
        terms, mass, total = (build.phi(REAL) for _ in range(3))
        more = build.fadd(terms, real(1))
        k = build.fadd(first, more)
        next_mass = build.fmul(mass, build.fdiv(build.fsub(b, build.fmul(a, k)), k))
        for variable, start, following in (
            (terms, real(0), more),
            (mass, real(1), next_mass),
            (total, real(1), build.fadd(total, next_mass)),
        ):
            variable.add_incoming(start, entry)
            variable.add_incoming(following, loop)
        matters = build.fcmp_ordered(">", next_mass, build.fmul(real(_NEGLIGIBLE), total))
        is_short = build.fcmp_ordered("<", total, goal)
        may_go_on = build.fcmp_ordered("<", more, real(_MOST_TERMS))
        build.cbranch(build.and_(build.and_(matters, is_short), may_go_on), loop, done)
        build.position_at_end(done)
        return terms, total

    _, total = sum_up_to(real(float("inf")))
    terms, _ = sum_up_to(build.fmul(u, total))
    build.ret(build.fadd(first, terms))
    return function
