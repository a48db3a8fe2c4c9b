"""How long the express loop may wait for a surface: until its next root, or for ever."""

from __future__ import annotations

import math

from llvmlite import ir

from hyipa.codegen.instructions import intrinsic, real
from hyipa.codegen.registers import RegisterKernel
from hyipa.codegen.series_arithmetic import Polynomial, time_derivative, value_at

DELICATE = 2.0**-36
"""Far wider than the engine's own tolerance, so that whatever it would treat specially is left to it."""

_NEVER = real(math.inf)


def quadratic_root(kernel: RegisterKernel, series: Polynomial, watched: ir.Value, size: ir.Value) -> ir.Value:
    """The first positive root of a line or a parabola. `size` is that of what cancels in series[0]."""
    build = kernel.builder
    candidates = [build.fdiv(build.fneg(series[0]), series[1])]
    if len(series) > 2:
        square = build.fmul(series[1], series[1])
        discriminant = build.fsub(square, build.fmul(build.fmul(real(4), series[0]), series[2]))
        noise = build.fmul(real(2.0**-30), build.fadd(square, build.fmul(kernel.magnitude(series[2]), size)))
        kernel.give_up_if(
            kernel.all_of(
                watched,
                kernel.compare(kernel.magnitude(discriminant), "<", noise),
                kernel.compare(series[0], "!=", 0),
            )
        )
        root = intrinsic(build, "copysign", intrinsic(build, "sqrt", discriminant), series[1])
        half = build.fmul(real(-0.5), build.fadd(series[1], root))
        candidates = [build.fdiv(half, series[2]), build.fdiv(series[0], half)]
    wait = _NEVER
    for candidate in candidates:
        wait = build.select(kernel.all_of(watched, kernel.compare(candidate, ">", 0)), candidate, wait)
    return wait


def series_root(kernel: RegisterKernel, series: Polynomial, watched: ir.Value, size: ir.Value) -> ir.Value:
    """The first root of a series within the cell "reach", which it shortens to that root or to what it is sure of."""
    build = kernel.builder
    attempt, monotone, newton, found, done = (kernel.block() for _ in range(5))
    kernel.put("root", _NEVER)
    build.cbranch(watched, attempt, done)

    build.position_at_end(attempt)
    reach = kernel.get("reach")
    bend = build.fmul(value_at(kernel, [kernel.magnitude(each) for each in series[2:]], reach), reach)
    swing = build.fmul(build.fadd(bend, kernel.magnitude(series[1])), reach)
    clear = kernel.compare(
        build.fsub(kernel.magnitude(series[0]), swing), ">", build.fmul(real(DELICATE), size)
    )
    kernel.leave_if(build.or_(clear, kernel.compare(swing, "==", 0)), done)
    slopes = time_derivative(kernel, series)
    turn = build.fmul(value_at(kernel, [kernel.magnitude(each) for each in slopes[1:]], reach), reach)
    kernel.leave_if(kernel.compare(kernel.magnitude(series[1]), ">", build.fmul(real(1.2), turn)), monotone)
    kernel.put("reach", build.fmul(real(0.5), reach))
    kernel.give_up_if(build.not_(kernel.compare(reach, ">", build.fmul(real(2.0**-30), kernel.scale))))
    build.branch(attempt)

    build.position_at_end(monotone)
    end = value_at(kernel, series, reach)
    kernel.leave_if(
        build.or_(
            kernel.compare(series[0], "==", 0), kernel.compare(kernel.sign(end), "==", kernel.sign(series[0]))
        ),
        done,
    )
    kernel.put("root", build.fmul(reach, build.fdiv(series[0], build.fsub(series[0], end))))
    kernel.put("tries", real(0))
    build.branch(newton)

    build.position_at_end(newton)
    s = kernel.get("root")
    change = build.fdiv(value_at(kernel, series, s), value_at(kernel, slopes, s))
    kernel.put("root", s := build.fsub(s, change))
    kernel.put("tries", tries := build.fadd(kernel.get("tries"), real(1)))
    kernel.give_up_if(kernel.compare(tries, ">", 20))
    build.cbranch(
        kernel.compare(kernel.magnitude(change), "<=", build.fmul(real(2.0**-27), s)), found, newton
    )

    build.position_at_end(found)
    kernel.give_up_if(kernel.compare(s, ">", reach))
    kernel.put("reach", s)
    build.branch(done)
    build.position_at_end(done)
    return kernel.get("root")
